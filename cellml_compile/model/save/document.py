"""Lays a model out in components, and writes the file.

Each variable keeps its component, and so its name. The components are siblings, each connected straight to those
whose variables it uses.
"""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from lxml import etree

from cellml_compile import __version__
from cellml_compile.cellml.annotations import HAS_TERM, annotating_id
from cellml_compile.cellml.document import Element
from cellml_compile.cellml.mathml import MATHML
from cellml_compile.errors import UsageError
from cellml_compile.expr.formula import number_text
from cellml_compile.expr.node import Node
from cellml_compile.files import check_outputs, replacing
from cellml_compile.model.measures import Measure, Measures, best
from cellml_compile.model.parts import Alias
from cellml_compile.model.role_marks import marks_of_roles
from cellml_compile.model.save.mathml import MathWriter, applied, ci, element
from cellml_compile.model.save.names import CELLML, Namespace, UnitsWriter, identifier
from cellml_compile.model.save.subset import in_subset
from cellml_compile.model.units import Spelling, Units

if TYPE_CHECKING:
    from cellml_compile.model.model import Model

_ADDED = "added"
"""The component of the variables whose names have none."""
_HEAD = b'<?xml version="1.0" encoding="UTF-8"?>\n<!-- Saved by cellml-compile '


def save(model: Model, path: object) -> None:
    if not isinstance(path, (str, os.PathLike)):
        raise UsageError(f"a model is saved to a path, not to {path!r:.60}")
    originals = [("the model's own file", source) for source in model.sources if not _was_saved(source)]
    check_outputs({"the saved model, which lacks its metadata": Path(path)}, originals)
    content = (
        _HEAD + f"{__version__} -->\n".encode() + etree.tostring(_Writer(model).root(), pretty_print=True)
    )
    with replacing(Path(path)) as draft:
        draft.write_bytes(content)


def _was_saved(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(_HEAD)) == _HEAD
    except OSError:
        return False


def _cellml(parent: Element | None, tag: str, **attributes: str) -> Element:
    if parent is None:
        return etree.Element(f"{{{CELLML}}}{tag}", attributes)
    return etree.SubElement(parent, f"{{{CELLML}}}{tag}", attributes)


def _math(parent: Element) -> Element:
    return etree.SubElement(parent, f"{MATHML}math", nsmap={None: MATHML[1:-1]})  # type: ignore[dict-item]


def _split(name: str) -> tuple[str, str]:
    component, dot, own = name.partition(".")
    return (component, own) if dot else (_ADDED, name)


class _Component:
    def __init__(self, name: str, wanted: list[str]) -> None:
        self.name, self.element = name, _cellml(None, "component", name=name)
        self.namespace = Namespace()
        self.names = self.namespace.all(wanted)
        self.variables: dict[Alias, Element] = {}
        """What it declares for each variable, in each scale."""


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model, self.draft = model, in_subset(model)
        variables = self.draft.variables
        self.units, self.spelling = UnitsWriter(), Spelling(variables.values())
        self.meanings = {
            name: replace(each.meaning or Units(), offset=0.0) for name, each in variables.items()
        }
        self.measures = Measures(lambda name: Measure(self.meanings[name], True))
        self.connections: dict[tuple[str, str], Element] = {}
        self.aliases = {name: alias for name, alias in model.aliases.items() if not alias.offset}
        self.components = self._components([*variables, *(name for name in self.aliases if "." in name)])

    def _components(self, names: list[str]) -> dict[str, _Component]:
        """Time is named after the first that has it, and the states are numbered as they come."""
        held = [_split(y)[0] for y in self.draft.rates]
        first = [home for home in [_split(self.model.time or "")[0]] if self.model.time and home not in held]
        wanted: dict[str, list[str]] = {home: [] for home in (*first, *held)}
        for home, own in map(_split, names):
            wanted.setdefault(home, []).append(own)
        identifiers = Namespace().all(wanted)
        return {home: _Component(identifiers[home], own) for home, own in wanted.items()}

    def home(self, name: str) -> _Component:
        return self.components[_split(name)[0]]

    def root(self) -> Element:
        for name in self.draft.variables:
            self.declare(self.home(name), Alias(name), self.home(name).names[_split(name)[1]])
        for name, alias in self.aliases.items():
            if "." in name and alias not in self.home(name).variables:
                self.declare(self.home(name), alias, self.home(name).names[_split(name)[1]])
        self.annotate()
        statements = {name: self.statement(name) for name in self.draft.variables}
        resets = [(self.home(reset.variable), self.reset(at)) for at, reset in enumerate(self.draft.resets)]
        blocks: dict[_Component, Element] = {}
        for name, statement in statements.items():
            if statement is not None:
                home = self.home(name)
                blocks[home] = blocks[home] if home in blocks else _math(home.element)
                blocks[home].append(statement)
        for home, reset in resets:
            home.element.append(reset)
        spaces = {None: CELLML, "cellml": CELLML}
        root = etree.Element(f"{{{CELLML}}}model", name=identifier(self.model.name), nsmap=spaces)  # type: ignore[arg-type]
        root.extend([*self.units.elements, *(each.element for each in self.components.values())])
        root.extend(self.connections.values())
        return root

    def declare(self, component: _Component, alias: Alias, name: str) -> Element:
        """A variable of a component. Unless it is the target itself, it is connected to that."""
        target, owner = alias.target, self.home(alias.target)
        units = self.units.declared(self.draft.variables[target].units, self.meanings[target])
        if alias.factor != 1:
            units = self.number_units(self.meanings[target] * Units(multiplier=1 / alias.factor))
        declared = component.variables[alias] = _cellml(component.element, "variable", name=name, units=units)
        if owner is not component:
            ends = {owner.name: owner.variables[Alias(target)], component.name: declared}
            first, second = sorted(ends)
            if (first, second) not in self.connections:
                self.connections[first, second] = _cellml(
                    None, "connection", component_1=first, component_2=second
                )
            pair = {f"variable_{at}": ends[end].get("name", "") for at, end in ((1, first), (2, second))}
            _cellml(self.connections[first, second], "map_variables", **pair)
            for end in ends.values():
                end.set("interface", "public")
        return declared

    def local(self, component: _Component, name: str) -> str:
        """What a component calls a variable, in that variable's own units."""
        if Alias(name) not in component.variables:
            self.declare(component, Alias(name), component.namespace.fresh(_split(name)[1]))
        return component.variables[Alias(name)].get("name", "")

    def number_units(self, units: Units) -> str:
        return self.units.any(units, self.spelling(units))

    def annotate(self) -> None:
        words: dict[Alias, list[str]] = {}
        for term, alias in self.aliases.items():
            if "." not in term:
                words.setdefault(alias, []).append(term)
        for name, mark in (*self.model.marks, *marks_of_roles(self.model)):
            if mark != HAS_TERM:
                words.setdefault(Alias(name), []).append(mark)
        for alias, said in words.items():
            holders = [
                each
                for each in (self.home(alias.target), *self.components.values())
                if alias in each.variables
            ]
            for holder in holders[:1]:
                declared = holder.variables[alias]
                declared.set("id", annotating_id(holder.name, declared.get("name", ""), said))

    def writer(self, name: str) -> MathWriter:
        home = self.home(name)
        return MathWriter(self.measures, lambda other: self.local(home, other), self.number_units)

    def start(self, name: str, value: Node) -> None:
        home = self.home(name)
        text = number_text(value.value) if value.op == "const" else self.local(home, value.value)
        home.variables[Alias(name)].set("initial_value", text)

    def statement(self, name: str) -> Element | None:
        """A variable's equation, if it has one. It gets its initial value too."""
        draft, writer, units = self.draft, self.writer(name), self.meanings[name]
        if (value := (draft.given if name in draft.given else draft.guesses).get(name)) is not None:
            self.start(name, value)
        if name in draft.rates:
            home, time = self.home(name), self.model.time or ""
            slope = applied("diff", element("bvar", ci(self.local(home, time))), ci(self.local(home, name)))
            return applied("eq", slope, writer.write(draft.rates[name], units / self.meanings[time]))
        if equation := draft.equations.get(name):
            sides = equation.left, equation.right
            units = best(self.measures[side] for side in sides).likeliest
            return applied("eq", *(writer.write(side, units) for side in sides))
        return None

    def reset(self, index: int) -> Element:
        """`in_subset` has made each test a variable less a value."""
        reset = self.draft.resets[index]
        home, writer, (tested, level) = (
            self.home(reset.variable),
            self.writer(reset.variable),
            reset.test.args,
        )
        names = {"variable": reset.variable, "test_variable": tested.value}
        made = _cellml(
            None, "reset", **{key: self.local(home, x) for key, x in names.items()}, order=str(reset.order)
        )
        _math(_cellml(made, "test_value")).append(writer.write(level, self.meanings[tested.value]))
        _math(_cellml(made, "reset_value")).append(writer.write(reset.value, self.meanings[reset.variable]))
        return made
