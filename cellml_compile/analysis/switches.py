"""What switches on time, such as a stimulus, is decided once per step, at `SWITCH_TIME`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from cellml_compile.analysis.protocol_inputs import is_bend
from cellml_compile.expr.derive import derivative
from cellml_compile.expr.functions import STEPWISE
from cellml_compile.expr.node import ZERO, Node, apply, const
from cellml_compile.expr.ops import equal, select, sign, smallest
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from cellml_compile.expr.walk import Rewriter, dependents, postorder

_PARTIAL = frozenset(("sqrt", "pow", "log", "log10", "asin", "acos", "acosh"))
_JUMPS = STEPWISE | {"rem", "abs", "min", "max"}
PULSE_SHAPES = frozenset(("exp", "tanh", "cosh", "atan", "pow"))


def written(outputs: Sequence[Node]) -> list[Node]:
    """The nodes under the outputs, but for the decisions that Newton's method takes on its way to a root."""
    found = {node for node in postorder(outputs) if node.op == "frozen"}
    nodes = postorder(outputs, stop=found)
    return [node for node in nodes if node.op not in STEPWISE or found.isdisjoint(node.args)]


def decide_at_switch_time(outputs: Sequence[Node], states: Iterable[Node]) -> Rewriter:
    """A rewriter after which only the smooth dependence on time is left on `TIME`."""
    clock = (dependents(outputs, [TIME]) - dependents(outputs, states)).intersection(written(outputs))
    at_switch = Rewriter({TIME: SWITCH_TIME})

    def rule(old: Node, new: Node) -> Node:
        if old not in clock:
            return new
        if old.op in STEPWISE:
            return at_switch(old)
        if old.op == "rem":
            return new.args[0] - new.args[1] * at_switch(apply("trunc", old.args[0] / old.args[1]))
        if old.op == "select":
            # A branch such as sqrt(t - start) has no value at a step's edge that lies before its switch.
            smooth = dependents([new], [TIME])
            if any(node.op in _PARTIAL and node in smooth for node in postorder([new])):
                return select(equal(new, new), new, at_switch(old))
        return new

    return Rewriter(rule=rule)


def _first_change(distance: Node, gap_behind: Node | None) -> Node:
    """How far time can go on before `distance` reaches zero, or falls back by `gap_behind`.

    That is exact for a straight line. A curve is followed only as far as its first three derivatives vouch.
    """
    slopes = [derivative(distance, SWITCH_TIME)]
    if gap_behind is None:
        ahead = -distance / slopes[0]
        straight, nearest = select(ahead >= 0, ahead, math.inf), abs(distance)
    else:
        straight = select(slopes[0] < 0, distance, gap_behind) / abs(slopes[0])
        nearest = smallest([distance, gap_behind])
    slopes += [derivative(slopes[0], SWITCH_TIME)]
    if slopes[1] is ZERO:
        return straight
    slopes += [derivative(slopes[1], SWITCH_TIME)]
    limits = [(nearest / abs(slope)) ** (1 / order) for order, slope in enumerate(slopes, 1)]
    return smallest(select(limit >= 0, limit, math.inf) for limit in limits)


def _landmark(argument: Node) -> Node:
    """What is zero where a smooth pulse of this argument has its edge or its peak, which no step must pass over."""
    slope = derivative(argument, SWITCH_TIME)
    return argument if derivative(slope, SWITCH_TIME) is ZERO else slope


def switches(outputs: Sequence[Node], states: Iterable[Node]) -> dict[Node, tuple[Node, Node]]:
    """For each jump, kink or pulse on time alone: a number that changes there, and a time within which it does not.

    Both are functions of `SWITCH_TIME`.
    """
    clock = dependents(outputs, [TIME, SWITCH_TIME]) - dependents(outputs, states)
    at_switch, found = Rewriter({TIME: SWITCH_TIME}), {}
    # A protocol's curve comes in short pieces, so a pulse is looked for only along its straight ones.
    straight = Rewriter({node: ZERO for node in postorder(outputs) if is_bend(node)})
    for node in written(outputs):
        if node not in clock or node.op not in _JUMPS | PULSE_SHAPES:
            continue
        a, b = at_switch(node.args[0]), at_switch(node.args[-1])
        if node.op in ("floor", "ceil", "trunc", "rem"):
            x = a / b if node.op == "rem" else a
            whole = apply("floor", x)
            found[node] = whole, _first_change(whole + 1 - x, x - whole)
        else:
            gap = _landmark(straight(a)) if node.op in PULSE_SHAPES else a if node.op == "abs" else a - b
            found[node] = sign(gap), _first_change(gap, None)
    return found


def time_to_switch(found: Iterable[tuple[Node, Node]]) -> Node:
    return smallest([const(math.inf), *(select(reach >= 0, reach, math.inf) for _, reach in found)])
