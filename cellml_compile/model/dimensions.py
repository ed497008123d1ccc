"""Finds operands whose units disagree, and truth values where numbers belong.

CellML converts units only across connections. Inside an equation millivolts and volts are added as bare
numbers, so a difference of scale is as much a fault as one of dimension.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import islice

from cellml_compile.cellml import numbers
from cellml_compile.cellml.document import Component, Document, Element
from cellml_compile.cellml.mathml import bare, identifier, local_name
from cellml_compile.cellml.rules.vocabulary import TRIGONOMETRIC
from cellml_compile.cellml.source import NAMESPACES
from cellml_compile.errors import CellMLError, Diagnostic
from cellml_compile.model.units import Units, UnitsTable, agree, loose_factor

_RELATIONS = frozenset(("eq", "neq", "gt", "lt", "geq", "leq"))
_LOGICAL = frozenset(("and", "or", "xor", "not", "implies"))
_KEEP_UNITS = frozenset(("plus", "minus", "abs", "floor", "ceiling", "min", "max", "rem"))
_TRANSCENDENTAL = TRIGONOMETRIC | {"exp", "ln", "log", "factorial"}
_QUALIFIERS = ("bvar", "degree", "logbase")
_MOST_NAMES = 40  # Of units, tried in spelling a message.
_FOLDS: dict[str, Callable[[float, float], float]] = {
    "plus": operator.add,
    "minus": operator.sub,
    "times": operator.mul,
    "divide": operator.truediv,
}


@dataclass(frozen=True)
class _Value:
    """What is known of an expression. After a fault nothing is, so that each fault is reported once."""

    units: Units | None = None
    number: float | None = None
    """Its value if it is constant, which the units of a power depend on."""
    is_truth: bool = False
    label: str = ""


_UNKNOWN = _Value()
_TRUTH = _Value(is_truth=True)
_PLAIN = _Value(Units())
_CONSTANTS = {"true": _TRUTH, "false": _TRUTH, "pi": _PLAIN, "exponentiale": _PLAIN}


def check_dimensions(document: Document, table: UnitsTable) -> list[Diagnostic]:
    """A warning for each mismatch in the equations and resets of a file's own components."""
    faults: list[Diagnostic] = []
    for component in document.components.values():
        if isinstance(component, Component):
            faults += _Checker(document, component, table).run()
    return faults


def known_units(table: UnitsTable, name: str, document: Document, component: Component) -> Units | None:
    """The units of that name, or None if their definition is missing or faulty."""
    try:
        units = table.resolve(name, document, component, component.place)
    except CellMLError:
        return None
    return None if any(base.endswith("?") for base, _ in units.dimension) else units


class _Checker:
    def __init__(self, document: Document, component: Component, table: UnitsTable) -> None:
        self.document = document
        self.component = component
        self.table = table
        self.faults: list[Diagnostic] = []
        self.units_attribute = f"{{{NAMESPACES[document.source.version]}}}units"
        self.resolved: dict[str, Units | None] = {}
        self.spellings: dict[Units, str] = {}
        left_sides = [bare(equation[1]) for equation in component.equations if len(equation) > 1]
        changing = {identifier(ci) for side in left_sides for ci in side.iter("{*}ci")}
        self.variables: dict[str, _Value] = {}
        for name, variable in component.variables.items():
            number = (
                variable.initial if isinstance(variable.initial, float) and name not in changing else None
            )
            self.variables[name] = _Value(
                self.units(variable.units), number, label=f"{name} in {variable.units}"
            )

    def run(self) -> list[Diagnostic]:
        for equation in self.component.equations:
            if len(equation) > 2 and local_name(equation[0]) == "eq":
                sides = [self.value(side) for side in list(equation)[1:]]
                self.same(
                    equation, "the sides of this equation", self.numbers(equation, "an equation", sides)
                )
        for reset in self.component.resets:
            for name, element in (
                (reset.test_variable, reset.test_value),
                (reset.variable, reset.reset_value),
            ):
                values = self.numbers(
                    element, "a reset", [self.variables.get(name, _UNKNOWN), self.value(element)]
                )
                self.same(element, "a reset's variable and its value", values)
        return self.faults

    def units(self, name: str) -> Units | None:
        if name not in self.resolved:
            self.resolved[name] = known_units(self.table, name, self.document, self.component)
        return self.resolved[name]

    def value(self, root: Element) -> _Value:
        """Walks the expression from its leaves, with a stack in place of recursion."""
        values: list[_Value] = []
        pending: list[tuple[Element, list[tuple[str, Element]] | None]] = [(bare(root), None)]
        while pending:
            element, parts = pending.pop()
            if parts is not None:
                by_role: dict[str, list[_Value]] = {}
                for (role, _), value in zip(parts, values[-len(parts) :]):
                    by_role.setdefault(role, []).append(value)
                values[-len(parts) :] = [self.combine(element, by_role)]
            elif parts := _parts(element):
                pending.append((element, parts))
                pending += [(bare(part), None) for _, part in reversed(parts)]
            else:
                values.append(self.leaf(element))
        return values[0]

    def leaf(self, element: Element) -> _Value:
        name = local_name(element)
        if name == "ci":
            return self.variables.get(identifier(element), _UNKNOWN)
        if name != "cn":
            return _CONSTANTS.get(name, _UNKNOWN)
        texts = [(text or "").strip() for text in (element.text, *(child.tail for child in element))]
        number = numbers.literal(
            element.get("type", "real"), texts, numbers.integer(element.get("base", "10")) or 0
        )
        units = element.get(self.units_attribute)
        if units is None or number is None:
            return _Value(None, number)
        return _Value(self.units(units), number, label=f"{number:g} in {units}")

    def combine(self, element: Element, parts: dict[str, list[_Value]]) -> _Value:
        operands = parts.get("operand", [])
        if local_name(element) == "piecewise":
            self.truths(element, "a <piece>", parts.get("condition", []))
            if operands and all(value.is_truth for value in operands):
                return _TRUTH
            branches = self.numbers(element, "<piecewise>", operands)
            return _Value(self.same(element, "the branches of <piecewise>", branches))
        name = local_name(element[0])
        tag = f"<{name}/>"
        if name in _LOGICAL:
            self.truths(element, tag, operands)
            return _TRUTH
        if name in ("eq", "neq") and all(value.is_truth for value in operands):
            return _TRUTH
        operands = self.numbers(element, tag, operands)
        for qualifier in ("degree", "logbase"):
            for value in self.numbers(element, f"<{qualifier}>", parts.get(qualifier, [])):
                self.plain(element, f"the {qualifier} of {tag}", value)
        if name in _RELATIONS:
            self.same(element, f"the operands of {tag}", operands)
            return _TRUTH
        if not operands:
            return _UNKNOWN
        if name in _KEEP_UNITS:
            return _Value(self.same(element, f"the operands of {tag}", operands), _fold(name, operands))
        if name in _TRANSCENDENTAL:
            self.plain(element, f"the operand of {tag}", operands[0])
            return _PLAIN
        if name == "power" and len(operands) == 2:
            self.plain(element, "an exponent", operands[1])
        return _Value(_product(name, operands, parts), _fold(name, operands))

    def numbers(self, element: Element, what: str, values: list[_Value]) -> list[_Value]:
        if any(value.is_truth for value in values):
            hint = "Other programs may refuse it. Use <piecewise> to choose a number."
            self.warn(element, f"{what} has a truth value where a number belongs", hint)
        return values

    def truths(self, element: Element, what: str, values: list[_Value]) -> None:
        if any(value.units is not None for value in values):
            hint = "Compare it with something, for example with <neq/> to 0."
            self.warn(element, f"{what} has a number where a condition belongs", hint)

    def same(self, element: Element, what: str, values: list[_Value]) -> Units | None:
        """The units that all the values share."""
        known = [(value, value.units) for value in values if value.units is not None]
        for value, units in known[1:]:
            if not agree(known[0][1], units):
                message = f"{what} differ in units: {self.describe(known[0][0])}, and {self.describe(value)}"
                self.warn(element, message, self.advice(units, known[0][1]))
                return None
        return known[0][1] if known else None

    def plain(self, element: Element, what: str, value: _Value) -> None:
        if value.units is not None and not agree(value.units, Units()):
            message = f"{what} must be dimensionless, but is {self.describe(value)}"
            self.warn(element, message, self.advice(value.units, Units()))

    def describe(self, value: _Value) -> str:
        return value.label or f"an expression in {self.spell(value.units or Units())}"

    def spell(self, units: Units) -> str:
        """In the names that the component uses, if one or two of them will do, or else in base units."""
        if units not in self.spellings:
            own = [(name, each) for name, each in islice(self.resolved.items(), _MOST_NAMES) if each]
            names = {str(each): name for name, each in reversed([("dimensionless", Units()), *own])}
            candidates = [(units, "")]
            candidates += [(units * each, f"/{name}") for name, each in own]
            candidates += [(units / each, f"*{name}") for name, each in own]
            found = (names[str(head)] + tail for head, tail in candidates if str(head) in names)
            self.spellings[units] = next(found, str(units)).replace("dimensionless/", "1/")
        return self.spellings[units]

    def advice(self, found: Units, wanted: Units) -> str:
        factor = loose_factor(found, wanted)
        if factor is None:
            return f"A factor in {self.spell(wanted / found)} is missing, or some units are declared wrongly."
        return f"They differ by a factor of {factor:g}. Nothing is converted inside an equation."

    def warn(self, element: Element, message: str, hint: str) -> None:
        place = self.document.source.place(element)
        self.faults.append(Diagnostic(place, f"in {self.component.name}, {message}", hint, "warning"))


def _parts(element: Element) -> list[tuple[str, Element]]:
    """The expressions directly inside an `apply` or a `piecewise`, each with its role."""
    name = local_name(element)
    if name == "piecewise":
        return [part for piece in element for part in zip(("operand", "condition"), piece)]
    parts: list[tuple[str, Element]] = []
    for child in list(element)[1:] if name in ("apply", "reln") else ():
        if (role := local_name(child)) not in _QUALIFIERS:
            parts.append(("operand", child))
            continue
        for inner in child:  # The degree of a derivative may stand in its <bvar>.
            parts += (
                [("degree", each) for each in inner] if local_name(inner) == "degree" else [(role, inner)]
            )
    return parts


def _product(name: str, operands: list[_Value], parts: dict[str, list[_Value]]) -> Units | None:
    """The units of an operator that multiplies powers of its operands."""
    factors: list[tuple[_Value, float | None]]
    if name == "times":
        factors = [(value, 1) for value in operands]
    elif name in ("divide", "quotient") and len(operands) == 2:
        factors = [(operands[0], 1), (operands[1], -1)]
    elif name == "power" and len(operands) == 2:
        factors = [(operands[0], operands[1].number)]
    elif name == "root":
        degree = parts["degree"][0].number if "degree" in parts else 2
        factors = [(operands[0], 1 / degree if degree else None)]
    elif name == "diff" and "bvar" in parts:
        degree = parts["degree"][0].number if "degree" in parts else 1
        factors = [(operands[0], 1), (parts["bvar"][0], -degree if degree else None)]
    else:
        return None
    product = Units()
    for value, exponent in factors:
        if value.units is None:
            return None
        if value.units != _PLAIN.units:
            if exponent is None or not math.isfinite(exponent):
                return None
            product *= value.units if exponent == 1 else value.units**exponent
    return product if 0 < abs(product.multiplier) < math.inf else None


def _fold(name: str, operands: list[_Value]) -> float | None:
    known = [value.number for value in operands if value.number is not None]
    if name not in _FOLDS or len(known) < len(operands) or (name == "divide" and 0 in known[1:]):
        return None
    return -known[0] if name == "minus" and len(known) == 1 else reduce(_FOLDS[name], known)
