"""What adaptive methods are built from: rates, Jacobian, the times at which to stop, conditions and resets."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from cellml_compile.analysis.conditions import Conditions, magnitude
from cellml_compile.analysis.protocol_inputs import HELD
from cellml_compile.analysis.rests import Rest, find_rests
from cellml_compile.analysis.saturation import half_saturations
from cellml_compile.analysis.switches import PULSE_SHAPES, switches, time_to_switch
from cellml_compile.analysis.system import System
from cellml_compile.expr.derive import Differentiator
from cellml_compile.expr.node import FALSE, ONE, ZERO, Node, const, symbol
from cellml_compile.expr.ops import equal, largest, select, smallest, sqrt, total
from cellml_compile.expr.symbols import STIMULUS, TIME
from cellml_compile.expr.walk import dependents, postorder
from cellml_compile.kernel.kernel import Alarm
from cellml_compile.kernel.routines import Program, Routine
from cellml_compile.methods.common.holds import with_holds
from cellml_compile.methods.common.resets import MOST_TURNS, apply_resets
from cellml_compile.methods.common.sizes import find_sizes, losable

_WORTH_TABLES = 150
"""Levels of more operations than this, such as those of the potential's rate, are regrouped and tabulated."""


def rates_routine(system: System) -> Routine:
    rates = system.equations.rates
    labels = tuple(f"the rate of {y.value}" for y in rates)
    return Routine({"y": tuple(rates)}, tuple(rates.values()), optimise=True, labels=labels)


def jacobian_entries(system: System) -> dict[tuple[int, int], Node]:
    """The entries that are not zero, by (row, column)."""
    index = {y: position for position, y in enumerate(system.equations.rates)}
    return {(index[y], index[x]): slope for y, row in system.jacobian.items() for x, slope in row.items()}


def jacobian_labels(system: System) -> tuple[str, ...]:
    """What each of those entries is."""
    return tuple(
        f"the slope of {y.value}'s rate in {x.value}" for y, row in system.jacobian.items() for x in row
    )


def time_slopes(system: System) -> list[Node]:
    """Each rate's derivative with respect to time, between two switches."""
    slopes = Differentiator([TIME])
    return [slopes.derivative(rate, TIME) for rate in system.equations.rates.values()]


def _switches(system: System) -> Routine:
    """The time to the next switch, and then numbers that change at switches."""
    equations = system.equations
    outputs = [*equations.rates.values(), *(reset.test for reset in equations.resets)]
    found = switches(outputs, [*equations.rates, STIMULUS])
    if equations.stimulus:  # While a protocol paces, the model's own stimulus is no reason to stop.
        paced, needed = equations.signals[0].active, set(postorder(outputs, stop={equations.stimulus.value}))
        for node, (mark, reach) in found.items():
            if node not in needed:
                found[node] = select(paced, 0, mark), select(paced, math.inf, reach)
    return Routine({}, (time_to_switch(found.values()), *dict.fromkeys(mark for mark, _ in found.values())))


def located(system: System) -> Conditions:
    """The conditions on states that a step holds still."""
    equations = system.equations
    return Conditions(equations, [*equations.rates.values(), *(reset.test for reset in equations.resets)])


def moves_edges(system: System) -> bool:
    """Whether a condition on states depends on time too. A state that slides along its edge then does."""
    return TIME in postorder(condition.level for condition in located(system).found)


def _along(system: System, speeds: Mapping[Node, Node]) -> Callable[[Node], Node]:
    """The derivative of a node with respect to time, while the states move at these speeds."""
    moves = {TIME: ONE, **speeds}
    for y in speeds:
        if y.value == system.equations.model.voltage and HELD in postorder([system.diagonal[y]]):
            moves[y] = select(equal(HELD, HELD), 0, moves[y])
    slopes = Differentiator(moves)
    return lambda node: total(slope * moves[x] for x, slope in slopes.gradient(node).items())


def _longest(
    system: System, rates: Mapping[Node, Node], levels: Sequence[Node], rests: Sequence[Rest]
) -> Node:
    """The longest step that passes over no wave in a level, and over no wave or smooth pulse of a clock.

    A clock is a state whose rate does not depend on it, so nothing need shorten its steps. Nor need anything
    for a state that is at rest to within rounding, so steps keep up with the slope that may drive it away.
    """
    outputs, voltage = [*rates.values(), *levels], system.equations.model.voltage
    clocks = [y for y in rates if system.diagonal[y] is ZERO and y.value != voltage]
    timed = dependents(outputs, clocks) - dependents(outputs, set(rates) - set(clocks))
    watched, speed, limits = set(postorder(levels)), _along(system, rates), [const(math.inf)]
    for node in postorder(outputs):
        if node.op in ("sin", "cos", "tan") and (node in watched or node in timed):
            limits.append(1 / abs(speed(node.args[0])))
        elif node.op in PULSE_SHAPES and node in timed and (slope := speed(node.args[0])) is not ZERO:
            landmark = node.args[0] if speed(slope) is ZERO else slope
            ahead = -landmark / speed(landmark)
            limits.append(select(ahead > 0, (1 + 1e-6) * ahead, math.inf))
    for y, rate in system.equations.rates.items():
        # A saturated loss is a straight line, and beyond zero it is again: nothing shows the bend between.
        if y not in system.linear and (half := half_saturations(system.equations, [rate]).get(y)) is not None:
            saturated = (y > 0) & (-rates[y] > 2 * y * abs(system.diagonal[y]))
            limits.append(select(saturated, 0.8 * (y + half) / -rates[y], math.inf))
    for y, value in rests:
        if (change := abs(speed(system.diagonal[y]))) is not ZERO:
            step = largest([0.3 / sqrt(change), 0.3 * abs(system.diagonal[y]) / change])
            limits.append(select((abs(y - value) < 1e-9 * abs(value)) & (change > 0), step, math.inf))
    return smallest(dict.fromkeys(limits))


def _watching(
    system: System, held: Conditions, tests: Sequence[Node], rests: Sequence[Rest]
) -> dict[str, Routine]:
    """`levels` gives those of the conditions and the resets, and then the sizes of their terms.

    `drifts` gives the conditions' rates of change, and `turns` the rates of those and then the levels.
    """
    states, edges = tuple(system.equations.rates), [condition.level for condition in held.found]
    levels, routines = [*edges, *tests], {}
    if levels:
        costly = len(postorder(levels)) > _WORTH_TABLES and not tests
        routines["levels"] = Routine({"y": states}, (*levels, *map(magnitude, levels)), optimise=costly)
    rates = {y: held(rate) for y, rate in system.equations.rates.items()}
    if edges:
        speeds = {y: symbol(f"$speed{index}") for index, y in enumerate(states)}
        inputs = {"y": states, "speeds": tuple(speeds.values())}
        routines["drifts"] = Routine(inputs, tuple(map(_along(system, speeds), edges)))
        # The rate of the potential is long, and a switch on the potential acts on it with no lag.
        moving, voltage = _along(system, speeds), system.equations.voltage
        turns = [ZERO if voltage in postorder([x]) else moving(_along(system, rates)(x)) for x in edges]
        if any(turn is not ZERO for turn in turns):
            routines["turns"] = Routine(inputs, (*turns, *edges))
    longest = _longest(system, rates, levels, rests)
    if longest.op != "const" or longest.value < math.inf:
        routines["longest"] = Routine({"y": states}, (longest,))
    return routines


def lost_alarms(system: System) -> tuple[Alarm, ...]:
    """The adaptive loop raises these itself."""
    faint = "fell below the smallest number that can be followed, and would grow again"
    near = "came closer to a resting value than can be followed, and would leave it again"
    told = dict.fromkeys(losable(system), faint) | {y: near for y, _ in find_rests(system)}
    return tuple(Alarm(FALSE, f"{y.value} {what}", y.value) for y, what in told.items())


def with_common_routines(system: System, program: Program) -> Program:
    equations, held, rests = system.equations, located(system), find_rests(system)
    states, tests = tuple(equations.rates), [held(reset.test) for reset in equations.resets]
    levels = [*(condition.level for condition in held.found), *tests]
    routines = {
        "switches": _switches(system),
        "clamp": Routine({"y": states}, tuple(equations.clamped.get(y, y) for y in states)),
        **_watching(system, held, tests, rests),
    }
    if equations.resets:
        due = tuple(symbol(f"$due{index}") for index in range(len(equations.resets)))
        after, counts = apply_resets(equations, {y: y for y in states}, TIME, due)
        routines["reset"] = Routine({"y": states, "due": due}, (*after.values(), *counts))
    sizes = find_sizes(system, [*(c.level for c in held.found if not c.whole), *tests])
    if sizes.routine:
        routines["sizes"] = sizes.routine
    if lost := losable(system):
        routines["growth"] = Routine({"y": states}, tuple(held(system.diagonal[y]) for y in lost))
    if rests:
        slopes = (held(system.diagonal[y]) for y, _ in rests)
        routines["rests"] = Routine({"y": states}, (*(value for _, value in rests), *slopes))
    for name, routine in program.routines.items():
        routines[name] = replace(routine, outputs=tuple(map(held, routine.outputs)))
    read = set(postorder(levels))
    data = {
        "least_scales": sizes.least,
        "wholes": [int(condition.whole) for condition in held.found],
        "pins": [-1 if c.pins is None else states.index(c.pins) for c in held.found],
        "nested": any(condition.mode in read for condition in held.found),
        "resets": [states.index(symbol(reset.variable)) for reset in equations.resets],
        "rests": [states.index(y) for y, _ in rests],
        "most_turns": MOST_TURNS,
        "watched": [index for index, y in enumerate(states) if y in read],
        "watches_more_than_the_potential": any(
            y in read and y.value != equations.model.voltage for y in states
        ),
        "clamps": bool(equations.clamped),
    }
    modes = tuple(condition.mode for condition in held.found)
    return with_holds(system, replace(program, routines=routines, data={**data, **program.data}, modes=modes))
