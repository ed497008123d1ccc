"""The rule of CellML 1 that an equation may set only variables of its own component."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from cellml_compile.cellml.rules.components import is_input
from cellml_compile.cellml.rules.context import ComponentScope, File
from cellml_compile.cellml.rules.grammar import MATHML
from cellml_compile.cellml.xmltree import Element

_APPLY, _BVAR, _CI, _DIFF, _EQ, _SEMANTICS = (
    f"{{{MATHML}}}{name}" for name in ("apply", "bvar", "ci", "diff", "eq", "semantics")
)


@dataclass(frozen=True)
class Statement:
    """The names in one equation."""

    element: Element
    subject: str | None
    """The variable that stands alone on the left, or whose derivative does."""
    names: frozenset[str]
    """Other than a variable of integration."""
    differentiated: frozenset[str]


def statements(maths: Iterable[Element]) -> list[Statement]:
    """The equations in these `math` elements."""
    found = []
    for math in maths:
        for element in map(_unwrapped, math):
            if element.tag == _APPLY and len(element) > 1 and element[0].tag == _EQ:
                names = {_name(ci) for ci in element.iter(_CI) if _parent(ci).tag != _BVAR}
                rates = {_subject(apply) or "" for apply in set(map(_parent, element.iter(_DIFF)))}
                found.append(Statement(element, _subject(element[1]), frozenset(names), frozenset(rates)))
    return found


def check(file: File) -> None:
    if file.version != "2.0":
        for component in file.own_components:
            _check_component(component)


def _check_component(component: ComponentScope) -> None:
    variables = component.variables
    equations = statements(component.maths())
    subjects = Counter(equation.subject for equation in equations)
    for equation in equations:
        if not equation.names or any(name not in variables for name in equation.names):
            continue
        own = [name for name in equation.names if not is_input(variables[name])]
        if equation.subject in own or (own and equation.subject is None):
            continue
        # An input may stand on the left, so long as the equation can be solved for something else.
        if any(
            not subjects[name]
            and (name in equation.differentiated or "initial_value" not in variables[name].attrib)
            for name in own
        ):
            continue
        name = equation.subject or min(equation.names)
        component.file.error(
            equation.element,
            f'this equation sets {component.name}.{name}, which has an interface "in"',
            'Move the equation to the component that the value comes from, or make the interface "out".',
        )


def _unwrapped(element: Element) -> Element:
    while element.tag == _SEMANTICS and len(element):
        element = element[0]
    return element


def _subject(element: Element) -> str | None:
    element = _unwrapped(element)
    if element.tag == _APPLY and element.find(_DIFF) is not None:
        return next(map(_name, element.iterchildren(_CI)), None)
    return _name(element) if element.tag == _CI else None


def _name(ci: Element) -> str:
    return (ci.text or "").strip()


def _parent(element: Element) -> Element:
    parent = element.getparent()
    assert parent is not None
    return parent
