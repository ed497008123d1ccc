"""What a user asks `Model.edit` for, with its names resolved and its formulas parsed."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from cellml_compile.errors import Place, UnknownNameError, UsageError, printable
from cellml_compile.expr.node import Node, const, symbol
from cellml_compile.expr.parse import KEYWORDS, parse_formula
from cellml_compile.model.parts import Alias, Variable

if TYPE_CHECKING:
    from cellml_compile.model.model import Model

Part = Literal["value", "dot", "initial"]
_CALL = re.compile(r"(dot|initial)\s*\((.*)\)")
_NEW_NAME = re.compile(r"([A-Za-z_]\w*\.)?[A-Za-z_]\w*", re.ASCII)


@dataclass(frozen=True)
class Mention:
    """A variable's value, its rate or its initial value, in the units of the name that it was called by."""

    alias: Alias
    part: Part = "value"

    @property
    def variable(self) -> str:
        return self.alias.target

    @property
    def conversion(self) -> Alias:
        return replace(self.alias, offset=0.0) if self.part == "dot" else self.alias


@dataclass(frozen=True)
class Change:
    label: str
    """The left side, as the user wrote it."""
    left: Mention
    formula: Node
    names: Mapping[str, Mention]
    """What each symbol of the formula stands for."""

    @property
    def what(self) -> str:
        return _called(self.label)

    @property
    def spelt(self) -> str:
        """The name in `label`."""
        return _split(self.label)[0]

    @property
    def builds_on_old(self) -> bool:
        left = self.left
        return any((each.variable, each.part) == (left.variable, left.part) for each in self.names.values())


def _called(label: str) -> str:
    return f"the formula for {printable(label)}"


def read_changes(model: Model, changes: object, initial: object) -> tuple[list[Change], dict[str, Variable]]:
    """The changes, and the variables that they add, whose units are not known yet."""
    given = _items(changes, "changes") + [(f"initial({key})", x) for key, x in _items(initial, "initial")]
    sides = [(label, *_split(label), formula) for label, formula in given]
    new = {
        name: Variable(name, "dimensionless", True, Place(f"{model.path} (edited)"), guessed=True)
        for _, name, part, _ in sides
        if part != "initial" and _is_new(model, name)
    }
    scope = replace(model, variables={**model.variables, **new})
    read: dict[tuple[str, Part], Change] = {}
    for label, name, part, formula in sides:
        left = Mention(_find(scope, model, name), part)
        if left.variable == model.time:
            raise UsageError(f"{model.time} is time in {model.file}, so no formula can define it")
        change = Change(label, left, *_parsed(scope, model, formula, _called(label)))
        if change.formula.op == "const" and not math.isfinite(change.formula.value):
            raise UsageError(f"{change.what} must be finite, but is {change.formula.value}")
        if (other := read.setdefault((left.variable, part), change)) is not change:
            raise UsageError(f"{other.label} and {label} both change {left.variable}\n  Keep one of them.")
    return list(read.values()), new


def _items(given: object, what: str) -> list[tuple[str, object]]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise UsageError(f"{what} must map names to formulas, as {{'g': '2 * g'}} does, not be {given!r:.60}")
    return [(key.strip(), formula) for key, formula in (given or {}).items()]


def _split(label: str) -> tuple[str, Part]:
    if call := _CALL.fullmatch(label):
        return call[2].strip().strip("`"), "dot" if call[1] == "dot" else "initial"
    return label.strip("`"), "value"


def _is_new(model: Model, name: str) -> bool:
    try:
        model.find(name)
    except UnknownNameError as error:
        if error.ambiguous:
            raise
        if not _NEW_NAME.fullmatch(name) or name in KEYWORDS:
            hint = (
                "A new one is called NAME or COMPONENT.NAME, in letters, digits and _. A rate is dot(NAME)."
            )
            raise UnknownNameError(f"{error}\n  {hint}") from None
        return True
    return False


def _find(scope: Model, model: Model, name: str) -> Alias:
    """A name keeps the meaning that it had in the `model`, whatever the `scope` adds."""
    try:
        return model.find(name)
    except UnknownNameError as error:
        if error.ambiguous:
            raise
    try:
        return scope.find(name)
    except UnknownNameError as error:
        if name in ("t", "time") and model.time and not error.ambiguous:
            return Alias(model.time)
        raise


def _parsed(scope: Model, model: Model, formula: object, what: str) -> tuple[Node, dict[str, Mention]]:
    names: dict[str, Mention] = {}

    def value(name: str) -> Node:
        names[name] = Mention(_find(scope, model, name))
        return symbol(name)

    def rate(name: str) -> Node:
        names[f"dot({name})"] = Mention(_find(scope, model, name), "dot")
        return symbol(f"dot({name})")

    if isinstance(formula, np.ndarray) and not formula.ndim:
        formula = formula.item()
    if isinstance(formula, str):
        return parse_formula(formula, value, what, rate), names
    if any(str(kind.__module__).startswith("sympy.") for kind in type(formula).__mro__):
        from cellml_compile.expr.from_sympy import from_sympy

        return from_sympy(formula, value, what), names
    if not isinstance(formula, numbers.Real):
        raise UsageError(f"{what} must be a number, text or a sympy expression, not {formula!r:.60}")
    try:
        return const(float(formula)), names
    except OverflowError:
        return const(math.inf), names
