"""Conditions on states, which an adaptive method holds still during a step, and then locates.

Each jump or kink has a level: the difference of two sides, or what is rounded to a whole number. Its mode is a
symbol that stands for the level wherever only the side matters: the edge that the level lies on, or else half way
between two edges. With the modes held, the rates are smooth.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cellml_compile.analysis.equations import Equations
from cellml_compile.analysis.guards import guards
from cellml_compile.analysis.switches import written
from cellml_compile.expr import forms
from cellml_compile.expr.node import ZERO, Node, apply, symbol
from cellml_compile.expr.ops import select
from cellml_compile.expr.symbols import TIME
from cellml_compile.expr.walk import Rewriter, dependents, postorder

_SIDED = frozenset(("lt", "le", "abs", "min", "max"))
_WHOLE = frozenset(("floor", "ceil", "trunc", "rem"))
_PARTIAL = frozenset(("sqrt", "pow", "log", "log10", "asin", "acos", "acosh", "atanh"))


@dataclass(frozen=True)
class Condition:
    mode: Node
    level: Node
    """With the modes of the conditions within it held."""
    whole: bool
    """Whether it has an edge at every whole number, and not only at zero."""
    pins: Node | None
    """The state that stands still on an edge, if nothing else moves the level."""


def magnitude(node: Node, depth: int = 5) -> Node:
    """The size of a node's terms, of which its rounding is a share."""
    if depth and node.op in ("add", "sub"):
        return magnitude(node.args[0], depth - 1) + magnitude(node.args[1], depth - 1)
    if depth and node.op in ("neg", "potential"):
        return magnitude(node.args[0], depth)
    if depth and node.op == "mul":
        return magnitude(node.args[0], depth - 1) * magnitude(node.args[1], depth - 1)
    if depth and node.op == "div":
        return magnitude(node.args[0], depth - 1) / abs(node.args[1])
    if depth and node.op == "select":
        return select(node.args[0], *(magnitude(side, depth - 1) for side in node.args[1:]))
    return abs(node)


def _level(node: Node) -> Node:
    a, b = node.args[0], node.args[-1]
    return a if len(node.args) == 1 else a / b if node.op == "rem" else a - b


def _held(node: Node, mode: Node) -> Node:
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "lt" | "le":
            return apply(node.op, mode, 0)
        case "abs":
            return select(mode < 0, -a, a)
        case "min":
            return select(mode <= 0, a, select(mode > 0, b, mode))
        case "max":
            return select(mode >= 0, a, select(mode < 0, b, mode))
        case "rem":
            return a - b * apply("trunc", mode)
    return apply(node.op, mode)


def _may_end(node: Node) -> bool:
    """Whether a function may have no value a little past where it has one."""
    if node.op == "exp":
        return any(exponent < 0 for _, exponent in forms.factors(node.args[0])[1])
    return node.op in _PARTIAL and forms.whole_exponent(node) is None


class Conditions:
    """Those under some outputs. Called with any node, it gives the node with their modes held."""

    def __init__(self, equations: Equations, outputs: Sequence[Node]) -> None:
        self.found: list[Condition] = []
        self._states = set(equations.rates)
        self._moving = {TIME, *(y for y, rate in equations.rates.items() if rate is not ZERO)}
        self._moving |= set(equations.clamped)
        self._sided: dict[frozenset[forms.Monomial], list[tuple[forms.Terms, Node]]] = {}
        self._whole: dict[Node, Node] = {}
        own, on_states = written(outputs), dependents(outputs, self._states)
        self._wanted = on_states.intersection(own) - guards(equations, own)
        self._rewriter = Rewriter(rule=self._rule)
        for output in outputs:
            self._rewriter(output)

    def __call__(self, node: Node) -> Node:
        return self._rewriter(node)

    def _rule(self, old: Node, new: Node) -> Node:
        if old.op in _SIDED | _WHOLE and new.op == old.op:
            mode = self._mode(old, new)
            return new if mode is None else _held(new, mode)
        if new is not old and (_may_end(old) or (old.op == "select" and self._keeps_off(old))):
            return select(abs(new) < math.inf, new, old)  # A step looks a little past an edge.
        return new

    def _keeps_off(self, choice: Node) -> bool:
        """Whether a choice may be what keeps a function of its own states within its domain."""
        if self(choice.args[0]) is choice.args[0]:
            return False
        sides = choice.args[1:]
        shared = dependents(sides, self._states.intersection(postorder(choice.args[:1])))
        return any(map(_may_end, shared))

    def _mode(self, old: Node, new: Node) -> Node | None:
        """Conditions with one edge share a mode, however they are spelt."""
        level, whole = _level(old), old.op in _WHOLE
        if whole and level in self._whole:
            return self._whole[level]
        form = {} if whole else forms.terms(level)
        for known, mode in self._sided.get(frozenset(form), ()):
            if 0 < abs(ratio := forms.ratio(form, known) or 0) < math.inf:
                return mode if ratio > 0 else -mode
        movers = self._moving.intersection(postorder(new.args)) if old in self._wanted else set()
        if not movers:
            return None
        mode = symbol(f"$mode{len(self.found)}")
        pins = movers.pop() if len(movers) == 1 and TIME not in movers else None
        self.found.append(Condition(mode, _level(new), whole, pins))
        if whole:
            self._whole[level] = mode
        else:
            self._sided.setdefault(frozenset(form), []).append((form, mode))
        return mode
