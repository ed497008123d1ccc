"""From an XML tree to a `Document`. Only faults that could change the mathematics are refused."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import TypeVar

from cellml_compile.cellml import numbers
from cellml_compile.cellml.annotations import limits_by_id, limits_of, marks_by_id, terms_by_id, terms_of
from cellml_compile.cellml.document import (
    Component,
    Declaration,
    Document,
    Element,
    Imported,
    Link,
    ReactionChange,
    ResetRule,
    UnitsDefinition,
    UnitTerm,
)
from cellml_compile.cellml.mathml import MATHML, local_name, statements
from cellml_compile.cellml.source import Source
from cellml_compile.errors import CellMLError, Diagnostic, did_you_mean

_CELLML = tuple(f"{{http://www.cellml.org/cellml/{version}#}}" for version in ("1.0", "1.1", "2.0"))
_HREF = "{http://www.w3.org/1999/xlink}href"
_UNIT_ATTRIBUTES = ("units", "prefix", "exponent", "multiplier", "offset", "id")
_T = TypeVar("_T")


def read_document(source: Source) -> Document:
    """What a file declares."""
    return _Reader(source).document()


def _optional(element: Element, name: str, default: str = "") -> str:
    """An attribute, which may also be written with the prefix of its element."""
    value = element.get(name)
    if value is None:
        value = element.get(element.tag[: element.tag.find("}") + 1] + name, default)
    return value.strip()


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.terms = terms_by_id(source.root)
        self.marks = marks_by_id(source.root, self.terms)
        self.limits = limits_by_id(source.root)
        self.warnings: list[Diagnostic] = []

    def fault(self, element: Element, message: str, hint: str = "") -> CellMLError:
        return CellMLError.at(self.source.place(element), message, hint)

    def required(self, element: Element, name: str) -> str:
        if value := _optional(element, name):
            return value
        raise self.fault(element, f"<{local_name(element)}> needs the attribute {name}")

    def children(self, parent: Element, *allowed: str) -> Iterator[tuple[str, Element]]:
        """The children that carry meaning, by name. Those of other namespaces are extensions."""
        for child in parent:
            if not isinstance(child.tag, str):
                continue
            name, ours = local_name(child), child.tag.startswith((*_CELLML, MATHML))
            if name in allowed and (ours or name == "math" or child.tag == name):
                yield name, child
            elif ours and name != "documentation":
                hint = did_you_mean(name, allowed)
                raise self.fault(child, f"<{name}> cannot be inside <{local_name(parent)}>", hint)

    def add(self, table: dict[str, _T], element: Element, entry: _T) -> None:
        name = self.required(element, "name")
        if name in table:
            kind = local_name(element)
            raise self.fault(element, f'<{kind} name="{name}"> is declared twice', "Rename or remove one.")
        table[name] = entry

    def document(self) -> Document:
        root = self.source.root
        units: dict[str, UnitsDefinition | Imported] = {}
        components: dict[str, Component | Imported] = {}
        links: list[Link] = []
        children: dict[str, list[str]] = {}
        kinds = ("units", "component", "connection", "import", "group", "encapsulation")
        for kind, element in self.children(root, *kinds):
            if kind == "units":
                self.add_units(units, element)
            elif kind == "component":
                self.add(components, element, self.component(element))
            elif kind == "connection":
                links += self.connection(element)
            elif kind == "import":
                self.add_imports(element, units, components)
            else:
                for parent, child in self.encapsulation(element):
                    children.setdefault(parent, []).append(child)
        return Document(
            name=_optional(root, "name", "model"),
            source=self.source,
            units=units,
            components=components,
            links=tuple(links),
            children={parent: tuple(names) for parent, names in children.items()},
            warnings=tuple(self.warnings),
        )

    def add_imports(
        self,
        element: Element,
        units: dict[str, UnitsDefinition | Imported],
        components: dict[str, Component | Imported],
    ) -> None:
        href = element.get(_HREF, "").strip() or self.required(element, "href")
        first, targets = len(components), set()
        for kind, item in self.children(element, "units", "component"):
            target, place = self.required(item, f"{kind}_ref"), self.source.place(item)
            if kind == "units":
                self.add(units, item, Imported(href, target, 0, place))
                continue
            apart = self.source.version == "2.0" or target in targets
            self.add(components, item, Imported(href, target, len(components) if apart else first, place))
            targets.add(target)

    def add_units(self, table: dict[str, UnitsDefinition | _T], element: Element) -> None:
        terms = tuple(self.unit_term(unit) for _, unit in self.children(element, "unit"))
        definition = UnitsDefinition(self.required(element, "name"), terms, self.source.place(element))
        earlier = table.get(definition.name)
        if not (isinstance(earlier, UnitsDefinition) and _spelling(earlier) == _spelling(definition)):
            self.add(table, element, definition)

    def unit_term(self, element: Element) -> UnitTerm:
        for name in map(str, element.attrib):
            if not name.startswith("{") and name not in _UNIT_ATTRIBUTES:
                hint = did_you_mean(name, _UNIT_ATTRIBUTES)
                raise self.fault(element, f"<unit> has no attribute {name}", hint)
        return UnitTerm(
            units=self.required(element, "units"),
            prefix=_optional(element, "prefix", "0"),
            exponent=_optional(element, "exponent", "1"),
            multiplier=_optional(element, "multiplier", "1"),
            offset=_optional(element, "offset", "0"),
            place=self.source.place(element),
        )

    def component(self, element: Element) -> Component:
        variables: dict[str, Declaration] = {}
        units: dict[str, UnitsDefinition] = {}
        equations: list[Element] = []
        changes: list[ReactionChange] = []
        resets: list[ResetRule] = []
        for kind, child in self.children(element, "variable", "math", "units", "reaction", "reset"):
            if kind == "variable":
                self.add(variables, child, self.variable(child))
            elif kind == "math":
                equations += statements(child)
            elif kind == "units":
                self.add_units(units, child)
            elif kind == "reaction":
                changes += self.reaction(child, equations)
            else:
                resets.append(self.reset(child))
        return Component(
            name=self.required(element, "name"),
            variables=variables,
            units=units,
            equations=tuple(equations),
            changes=tuple(changes),
            resets=tuple(resets),
            size=sum(1 for _ in element.iter()),
            place=self.source.place(element),
        )

    def variable(self, element: Element) -> Declaration:
        list(self.children(element))  # Refuses mathematics that was put here by mistake.
        text = _optional(element, "initial_value")
        number = numbers.real(text)
        inputs = [
            side for side in ("public_interface", "private_interface") if _optional(element, side) == "in"
        ]
        return Declaration(
            name=self.required(element, "name"),
            units=_optional(element, "units"),
            initial=(text or None) if number is None else number,
            input_interface=inputs[0] if inputs else "",
            terms=terms_of(element, self.terms),
            marks=terms_of(element, self.marks),
            limits=self.annotated_range(element),
            place=self.source.place(element),
        )

    def annotated_range(self, element: Element) -> tuple[float, float]:
        low, high = -inf, inf
        for upper, statement in limits_of(element, self.limits):
            text = (statement.text or "").strip()
            if (limit := numbers.real(text)) is None:
                message = f"the end of a range, {text!r}, is not a number, and is not checked"
                self.warnings.append(Diagnostic(self.source.place(statement), message, "", "warning"))
            else:
                low, high = (low, min(high, limit)) if upper else (max(low, limit), high)
        return low, high

    def reaction(self, element: Element, equations: list[Element]) -> list[ReactionChange]:
        """The equations that a reaction implies. Those that it writes out are added to `equations`."""
        rates: list[str] = []
        implied: list[Element] = []
        for _, reference in self.children(element, "variable_ref"):
            for _, role in self.children(reference, "role"):
                for _, math in self.children(role, "math"):
                    equations += statements(math)
                if _optional(role, "role") == "rate":
                    rates.append(self.required(reference, "variable"))
                elif _optional(role, "delta_variable") and _optional(role, "stoichiometry"):
                    implied.append(role)
        if implied and not self.warnings:
            message = "a stoichiometry implies delta = +n * rate for a reactant, and -n * rate for a product"
            hint = "That is CellML's rule: a forward reaction has a negative rate. Check the rate laws' sign."
            self.warnings.append(Diagnostic(self.source.place(element), message, hint, "warning"))
        return [self.change(role, rates) for role in implied]

    def change(self, role: Element, rates: list[str]) -> ReactionChange:
        delta, kind = _optional(role, "delta_variable"), _optional(role, "role")
        amount = numbers.real(_optional(role, "stoichiometry"))
        hint = f"Remove the stoichiometry, and write an equation for {delta}."
        if amount is None:
            raise self.fault(role, "the stoichiometry is not a number", hint)
        if len(rates) != 1:
            raise self.fault(role, f'{delta} needs one role="rate" in its reaction, not {len(rates)}', hint)
        if kind not in ("reactant", "product"):
            raise self.fault(role, "only a reactant or a product can have a delta_variable", hint)
        coefficient = amount if kind == "reactant" else -amount
        return ReactionChange(delta, coefficient, rates[0], self.source.place(role))

    def reset(self, element: Element) -> ResetRule:
        values: dict[str, list[Element]] = {"test_value": [], "reset_value": []}
        for kind, child in self.children(element, *values):
            values[kind] += [item for _, math in self.children(child, "math") for item in statements(math)]
        for kind, found in values.items():
            if len(found) != 1:
                raise self.fault(element, f"a <reset> needs one <{kind}> that holds one expression")
        order = numbers.integer(self.required(element, "order"))
        if order is None:
            raise self.fault(element, "the order of a <reset> must be an integer")
        return ResetRule(
            variable=self.required(element, "variable"),
            test_variable=self.required(element, "test_variable"),
            test_value=values["test_value"][0],
            reset_value=values["reset_value"][0],
            order=order,
            place=self.source.place(element),
        )

    def connection(self, element: Element) -> list[Link]:
        parts = list(self.children(element, "map_components", "map_variables"))
        ends = [part for kind, part in parts if kind == "map_components"] or [element]
        pairs = [part for kind, part in parts if kind == "map_variables"]
        if len(ends) > 1:
            raise self.fault(ends[1], "a <connection> has more than one <map_components>")
        return [
            Link(
                (self.required(ends[0], "component_1"), self.required(pair, "variable_1")),
                (self.required(ends[0], "component_2"), self.required(pair, "variable_2")),
                self.source.place(pair),
            )
            for pair in pairs
        ]

    def encapsulation(self, element: Element) -> Iterator[tuple[str, str]]:
        """The (parent, child) pairs of an `<encapsulation>`, or of a `<group>` with that relationship."""
        relations = [_optional(child, "relationship") for child in element if isinstance(child.tag, str)]
        if local_name(element) == "group" and "encapsulation" not in relations:
            return
        pending = [child for _, child in self.children(element, "component_ref", "relationship_ref")]
        for parent in pending:
            for _, child in self.children(parent, "component_ref"):
                yield self.required(parent, "component"), self.required(child, "component")
                pending.append(child)


def _spelling(definition: UnitsDefinition) -> list[tuple[str, ...]]:
    return sorted((t.units, t.prefix, t.exponent, t.multiplier, t.offset) for t in definition.terms)
