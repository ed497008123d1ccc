"""Rewrites a model's equations with what CellML 2.0 has, and so that a reader finds the same unknowns."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from cellml_compile.errors import UsageError
from cellml_compile.expr.formula import unwieldy_parts
from cellml_compile.expr.node import NAN, ONE, ZERO, Node, apply, const, intern, symbol
from cellml_compile.expr.ops import equal, exp, select
from cellml_compile.expr.walk import Rewriter, symbol_names
from cellml_compile.model.draft import Draft, is_plain
from cellml_compile.model.flat import Equation

if TYPE_CHECKING:
    from cellml_compile.model.model import Model

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHIFT = 10


def in_subset(model: Model) -> Draft:
    """Afterwards each initial value is a number or a name, and a test is a name less a value."""
    draft = Draft.of(model)
    _separate_constants(draft)
    _pin_roots(draft)
    if not draft.rates and model.time in symbol_names(draft.roots()):  # Only a derivative says what time is.
        clock = _named(draft, model.time, "elapsed", ZERO).value
        draft.given[clock], draft.rates[clock] = draft.equations.pop(clock).right, ONE
    for starts in (draft.given, draft.guesses):
        for name, value in starts.items():
            if value.op != "symbol" and not _is_number(value):
                starts[name] = _named(draft, name, "initial", value)
    for at, reset in enumerate(draft.resets):
        tested, level = reset.test.args if reset.test.op == "sub" else (reset.test, ZERO)
        if tested.op != "symbol":
            tested = _named(draft, reset.variable, "test", tested)
        draft.resets[at] = replace(
            reset, test=intern("sub", (tested, level)), value=_tame(draft, reset.variable, reset.value)
        )
    for name in list(draft.rates):
        draft.rates[name] = _tame(draft, name, draft.rates[name])
    for name, each in list(draft.equations.items()):
        if each.subject != name:  # A side that is a name alone would pass for what the equation defines.
            each = Equation(each.left - each.right, ZERO, each.place)
        draft.equations[name] = Equation(
            _tame(draft, name, each.left), _tame(draft, name, each.right), each.place
        )
    return draft


def _is_number(node: Node) -> bool:
    return node.op == "const" and math.isfinite(node.value)


def _separate_constants(draft: Draft) -> None:
    """A number becomes an initial value, unless an implicit equation would then take it for a guess.

    What is taken at time zero is written out, as few programs follow an initial value that names what varies.
    """
    model = draft.model
    for name, _ in model.starts:
        if name in model.rates and is_plain(model.initial[name]):
            draft.given[name] = model.initial[name]
        elif name not in model.rates and is_plain(model.equations[name]):
            del draft.given[name]
            draft.define(name, model.equations[name])
    doubtful = set(symbol_names(side for each in model.implicit for side in (each.left, each.right)))
    for name, equation in list(draft.equations.items()):
        if equation.subject == name and _is_number(equation.right) and name not in doubtful:
            draft.given[name] = draft.equations.pop(name).right


def _pin_roots(draft: Draft) -> None:
    """Where a root was found by trial, it becomes the guess, so that no reader finds another."""
    model = draft.model
    sought = [
        name for name in model.equations if name in model.iterated and not is_plain(model.equations[name])
    ]
    if not draft.guesses.keys() >= set(sought):
        draft.guesses |= {
            name: const(model[name].value) for name in sought if math.isfinite(model[name].value)
        }


def _named(draft: Draft, owner: str, purpose: str, value: Node) -> Node:
    """A new variable beside the owner, and in its units."""
    name, number = f"{owner}_{purpose}", 1
    while name in draft.variables or name in draft.model.aliases:
        name = f"{owner}_{purpose}{(number := number + 1)}"
    draft.variables[name] = replace(draft.variables[owner], name=name)
    draft.define(name, value)
    return symbol(name)


def _gamma(x: Node) -> Node:
    """For a factorial, to about 1e-14: Stirling's series at a larger argument, and reflection below a half."""
    positive = select(x < 0.5, 1 - x, x)
    z, series = positive + _SHIFT, ZERO
    for coefficient in reversed(_STIRLING):
        series = coefficient + series / (z * z)
    half = z ** (0.5 * z - 0.25)  # The whole power would overflow early.
    value = math.sqrt(math.tau) * half * exp(series / z - z)
    for step in range(_SHIFT):
        value /= positive + step
    value *= half
    whole = select(x > 0, apply("floor", value + 0.5), NAN)
    reflected = select(x < 0.5, math.pi / (apply("sin", math.pi * x) * value), value)
    return select(equal(x, apply("floor", x)), whole, reflected)


def _tame(draft: Draft, owner: str, root: Node) -> Node:
    """Without the functions that CellML 2.0 lacks, and with names for parts that are too deep or often repeated."""

    def lowered(_: Node, node: Node) -> Node:
        if node.op == "gamma":
            return _gamma(node.args[0])
        if node.op == "item":
            raise UsageError(
                f"{draft.model.file} was pickled by an earlier release. To save it, load its file again."
            )
        if node.op == "trunc":
            return select(node.args[0] < 0, apply("ceil", *node.args), apply("floor", *node.args))
        return node

    root = Rewriter(rule=lowered)(root)
    parts = set(unwieldy_parts([root]))
    return Rewriter(rule=lambda old, new: _named(draft, owner, "part", new) if old in parts else new)(root)
