"""CellML 2.0 resets within a fixed step.

A step looks for tests that are zero in [its start, its end). It goes back to the first such moment, by linear
interpolation, applies the resets that are due there, and takes the rest of the step from the new state.
"""

from __future__ import annotations

from collections.abc import Sequence

from cellml_compile.analysis.equations import Equations
from cellml_compile.expr.blocks import branch, repeat
from cellml_compile.expr.node import NAN, ONE, ZERO, Node
from cellml_compile.expr.ops import equal, largest, select, smallest, total
from cellml_compile.expr.symbols import DT, END_TIME, SWITCH_TIME, TIME
from cellml_compile.expr.walk import Rewriter
from cellml_compile.methods.problem import Updates

_MOST_EVENTS = 64
"""More resets than this in one step leave the states NaN, which fails the run."""
_SETTLED = 0.25
"""Interpolation leaves a test a little off zero. Unless a reset moved it, it is not met again within this share
of what is left of the step."""
_NEVER = 2.0


def _at(states: Updates, time: Node, switch_time: Node) -> Rewriter:
    return Rewriter({**states, TIME: time, SWITCH_TIME: switch_time})


def _slack(time: Node) -> Node:
    """The share of the way from `time` to the end of the step within which two moments are one."""
    return (1e-9 * DT + 4e-16 * abs(END_TIME)) / (END_TIME - time)


def _crossing(test: Node, before: Updates, time: Node, after: Updates) -> Node:
    """The share of the way from `time` to the end of the step at which a test is zero, or `_NEVER`.

    An event on the edge of two steps belongs to the second, whichever side rounding has put it on. A test that
    jumps on time may pass zero without touching it, so each side of a jump is tried on its own.
    """
    shares, slack = [], _slack(time)
    for switch_time in (time, END_TIME):
        a, b = _at(before, time, switch_time)(test), _at(after, END_TIME, switch_time)(test)
        share = select(equal(a, 0), 0, a / (a - b)) if switch_time is time else a / (a - b)
        shares.append(select((share >= -slack) & (share < 1 - slack), largest([share, ZERO]), _NEVER))
    return smallest(dict.fromkeys(shares))


def apply_resets(
    equations: Equations, states: Updates, time: Node, due: Sequence[Node]
) -> tuple[Updates, list[Node]]:
    """The states after the resets that are due and those that these set off, and which resets were met."""
    resets, size = equations.resets, len(states)
    symbols = {y.value: y for y in states}

    def turn(values: list[Node]) -> tuple[list[Node], Node]:
        current, due, met = dict(zip(states, values)), values[size : -len(resets)], values[-len(resets) :]
        now, changed = _at(current, time, time), dict(current)
        for reset, fires in sorted(zip(resets, due), key=lambda pair: -pair[0].order):
            y = symbols[reset.variable]
            changed[y] = select(fires > 0, now(reset.value), changed[y])
        then = _at(changed, time, time)
        met = [done + fires for done, fires in zip(met, due)]
        reached = [equal(then(reset.test), 0) & ~equal(now(reset.test), 0) for reset in resets]
        due = [select(zero & equal(done, 0), 1, 0) for zero, done in zip(reached, met)]
        return [*changed.values(), *due, *met], total(due) > 0

    results = repeat([*states.values(), *due, *(ZERO for _ in resets)], turn)
    return dict(zip(states, results)), [done > 0 for done in results[-len(resets) :]]


def with_resets(equations: Equations, updates: Updates) -> Updates:
    """The step, with the model's resets applied wherever in it they fall."""
    states, resets, size = list(updates), equations.resets, len(updates)
    start = {y: y for y in states}
    shares = [_crossing(reset.test, start, TIME, updates) for reset in resets]

    def turn(values: list[Node]) -> tuple[list[Node], Node]:
        time, count, before, after = *values[:2], values[2 : 2 + size], values[2 + size : 2 + 2 * size]
        shares, held = values[2 + 2 * size : -len(resets)], values[-len(resets) :]
        first = smallest([*shares, ONE])
        due = [share <= first + _slack(time) for share in shares]
        time = time + first * (END_TIME - time)
        reached = {y: a + first * (b - a) for y, a, b in zip(states, before, after)}
        there, met = apply_resets(equations, reached, time, due)
        rest = Rewriter({**there, TIME: time, DT: END_TIME - time})
        ends = {y: select(count < _MOST_EVENTS, rest(updates[y]), NAN) for y in states}
        old, new = _at(reached, time, time), _at(there, time, time)
        for index, reset in enumerate(resets):
            share = _crossing(reset.test, there, time, ends)
            unmoved = abs(new(reset.test)) <= 2 * abs(old(reset.test))
            same = (met[index] | (held[index] > 0)) & (share <= select(unmoved, _SETTLED, 0) + _slack(time))
            shares[index], held[index] = select(same, _NEVER, share), select(same, 1, 0)
        again = (smallest(shares) <= 1) & (count < _MOST_EVENTS)
        return [time, count + 1, *there.values(), *ends.values(), *shares, *held], again

    results = repeat([TIME, ZERO, *states, *updates.values(), *shares, *(ZERO for _ in resets)], turn)
    quiet = ~(smallest(shares) <= 1)
    return dict(zip(states, branch(quiet, list(updates.values()), results[2 + size : 2 + 2 * size])))
