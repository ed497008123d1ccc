"""CellML 2.0 resets within a fixed step.

A step looks for tests that are zero in [its start, its end). It goes back to the first such moment, by linear
interpolation, applies the resets that are due there, and takes the rest of the step from the new state.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from cellml_compile.analysis.equations import Equations
from cellml_compile.analysis.switches import written
from cellml_compile.expr.blocks import branch, repeat
from cellml_compile.expr.functions import STEPWISE
from cellml_compile.expr.node import NAN, ONE, ZERO, Node, apply, const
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
MOST_TURNS = 10_000
"""A reset that is met this often at one moment is taken to go on without end."""


def _at(states: Updates, time: Node, switch_time: Node) -> Rewriter:
    return Rewriter({**states, TIME: time, SWITCH_TIME: switch_time})


def _slack(time: Node) -> Node:
    """The share of the way from `time` to the end of the step within which two moments are one."""
    return (1e-9 * DT + 4e-16 * abs(END_TIME)) / (END_TIME - time)


def _without_remainder(_: Node, new: Node) -> Node:
    return new.args[0] - new.args[1] * apply("trunc", new.args[0] / new.args[1]) if new.op == "rem" else new


def _crossings(test: Node, before: Updates, time: Node, after: Updates) -> tuple[list[Node], Node]:
    """The shares of the way from `time` to the end of the step at which a test is zero, or `_NEVER`; and how often
    a periodic test starts again on that way, or 1.

    An event on the edge of two steps belongs to the second, whichever side rounding has put it on. A test that
    jumps may pass zero without touching it, so each smooth piece is tried on its own: the first, the last, and of
    a periodic test the second and third.
    """
    test, slack = Rewriter(rule=_without_remainder)(test), _slack(time)
    start, end = _at(before, time, time), _at(after, END_TIME, END_TIME)
    jumps = [node for node in written([test]) if node.op in STEPWISE]
    periods = {node: end(node) - start(node) for node in jumps if not node.is_boolean}
    shares = []
    for ahead in (0, 1, 2, math.inf):
        held = {node: (end if ahead else start)(node) for node in jumps}
        for node, count in periods.items() if 0 < ahead < math.inf else ():
            held[node] = start(node) + largest([smallest([count, const(ahead)]), const(-ahead)])
        switch_time = END_TIME if ahead else time
        a, b = _at(before | held, time, switch_time)(test), _at(after | held, END_TIME, switch_time)(test)
        share = a / (a - b) if ahead else select(equal(a, 0), 0, a / (a - b))
        shares.append(select((share >= -slack) & (share < 1 - slack), largest([share, ZERO]), _NEVER))
    return list(dict.fromkeys(shares)), largest([ONE, *map(abs, periods.values())])


def apply_resets(
    equations: Equations, states: Updates, time: Node, due: Sequence[Node]
) -> tuple[Updates, list[Node]]:
    """The states after the resets that are due and those that these set off, and how often each reset was met.

    Where they set one another off without end, some count is `MOST_TURNS`.
    """
    resets, size = equations.resets, len(states)
    symbols, count = {y.value: y for y in states}, len(resets)

    def turn(values: list[Node]) -> tuple[list[Node], Node]:
        current = dict(zip(states, values))
        due, resting, met = (values[at : at + count] for at in range(size, len(values), count))
        now, changed = _at(current, time, time), dict(current)
        for reset, fires in sorted(zip(resets, due), key=lambda pair: -pair[0].order):
            y = symbols[reset.variable]
            changed[y] = select(fires > 0, now(reset.value), changed[y])
        then = _at(changed, time, time)
        met = [done + fires for done, fires in zip(met, due)]
        for index, reset in enumerate(resets):
            # Rounding leaves a test that was met a little off zero. It must go away before it can be met again.
            old, new = now(reset.test), then(reset.test)
            there = (resting[index] + due[index] > 0) | equal(old, 0)
            stays = there & (abs(new) <= 2 * abs(old))
            due[index], resting[index] = select(equal(new, 0) & ~there, 1, 0), select(stays, 1, 0)
        return [*changed.values(), *due, *resting, *met], (total(due) > 0) & (largest(met) < MOST_TURNS)

    results = repeat([*states.values(), *due, *[ZERO] * (2 * count)], turn)
    return dict(zip(states, results)), results[-count:]


def with_resets(equations: Equations, updates: Updates) -> Updates:
    """The step, with the model's resets applied wherever in it they fall."""
    states, resets, size = list(updates), equations.resets, len(updates)
    start = {y: y for y in states}
    shares = [smallest(_crossings(reset.test, start, TIME, updates)[0]) for reset in resets]

    def turn(values: list[Node]) -> tuple[list[Node], Node]:
        time, count, before, after = *values[:2], values[2 : 2 + size], values[2 + size : 2 + 2 * size]
        shares, held = values[2 + 2 * size : -len(resets)], values[-len(resets) :]
        first = smallest([*shares, ONE])
        due = [share <= first + _slack(time) for share in shares]
        time = time + first * (END_TIME - time)
        reached = {y: a + first * (b - a) for y, a, b in zip(states, before, after)}
        there, met = apply_resets(equations, reached, time, due)
        rest = Rewriter({**there, TIME: time, DT: END_TIME - time})
        ends = {
            y: select((count < _MOST_EVENTS) & (largest(met) < MOST_TURNS), rest(updates[y]), NAN)
            for y in states
        }
        old, new = _at(reached, time, time), _at(there, time, time)
        for index, reset in enumerate(resets):
            found, periods = _crossings(reset.test, there, time, ends)
            unmoved = abs(new(reset.test)) <= 2 * abs(old(reset.test))
            recent = met[index] + held[index] > 0
            settled = select(recent, select(unmoved, _SETTLED / periods, 0) + _slack(time), -1)
            shares[index] = smallest(select(share <= settled, _NEVER, share) for share in found)
            held[index] = select(smallest(found) <= settled, 1, 0)
        again = (smallest(shares) <= 1) & (count < _MOST_EVENTS)
        return [time, count + 1, *there.values(), *ends.values(), *shares, *held], again

    results = repeat([TIME, ZERO, *states, *updates.values(), *shares, *(ZERO for _ in resets)], turn)
    quiet = ~(smallest(shares) <= 1)
    return dict(zip(states, branch(quiet, list(updates.values()), results[2 + size : 2 + 2 * size])))
