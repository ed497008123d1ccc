"""Each state's typical size, of which `atol` is a share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cellml_compile.analysis.growth import find_growth, vanish_together
from cellml_compile.analysis.saturation import half_saturations
from cellml_compile.analysis.system import System
from cellml_compile.expr.derive import derivative
from cellml_compile.expr.node import ZERO, Node, const, symbol
from cellml_compile.expr.ops import largest, select, smallest
from cellml_compile.expr.walk import dependents, postorder, substitute
from cellml_compile.kernel.routines import Routine
from cellml_compile.model.graphs import reachable

_VOLTAGE_SCALE_MV = 100.0
_UNSEEN = 1e-15
"""Without a potential, nothing says what is small. The least size is then this share of the usual one."""
_FAINTEST = 1e-200
"""No state is followed below this size, so that its rate and its error are still numbers."""
_SLACK = 10.0
"""How far the size of a state that is followed may be above its value."""


class Sizes(NamedTuple):
    least: list[float]
    """At the start of a call."""
    routine: Routine | None
    """The sizes after a step from `before` to `y`, given `peak`: the larger of each size and value."""


def _known_scales(system: System) -> dict[Node, float]:
    equations, model = system.equations, system.equations.model
    start = equations.starting_point()
    scales: dict[Node, float] = {}
    for chain in system.chains:
        sizes = [abs(start[y]) if 0 < abs(start[y]) < math.inf else 1e-6 for y in chain.states]
        scales |= dict.fromkeys(chain.states, max(sizes))
    for y in equations.rates if model.knows_scale else ():
        if y.value == model.voltage and abs(start[y]) * equations.mv_per_unit > 20:
            scales[y] = _VOLTAGE_SCALE_MV / equations.mv_per_unit
        elif system.verdicts[y].kind == "gating":
            scales[y] = 1e-3
    return scales


def _guessed_scales(system: System) -> dict[Node, float]:
    """A state that starts at zero gets a millionth of its smallest kin, until it has shown its own size."""
    variables, start = system.equations.model.variables, system.equations.starting_point()
    least: dict[str, float] = {}
    for y in system.equations.rates:
        for kin in (variables[y.value].units, "") if 0 < abs(start[y]) < math.inf else ():
            least[kin] = min(abs(start[y]), least.get(kin, math.inf))
    return {
        y: 1e-6 * max(least.get(variables[y.value].units) or least.get("", 1.0), 1e-24)
        for y in system.equations.rates
    }


def _thresholds(system: System, levels: Iterable[Node]) -> Iterable[tuple[Node, Node]]:
    """States that are compared with something that is no state, and how far from zero that is."""
    rates = system.equations.rates
    moving = {y for y, rate in rates.items() if rate is not ZERO}
    for level in levels:
        read = moving.intersection(postorder([level]))
        if len(read) == 1 and (y := read.pop()).value != system.equations.model.voltage:
            slope = derivative(level, y)
            if slope is not ZERO and slope not in dependents([slope], [y]):
                yield y, abs(substitute([level], {y: ZERO})[0] / slope)


def find_sizes(system: System, levels: Sequence[Node]) -> Sizes:
    """`levels` are zero where a condition or a reset has its edge."""
    states = tuple(system.equations.rates)
    known, guessed = _known_scales(system), _guessed_scales(system)
    growth, least = find_growth(system, known), guessed | known
    before = {y: symbol(f"$before{index}") for index, y in enumerate(states)}
    peak = {y: symbol(f"$peak{index}") for index, y in enumerate(states)}
    sizes, grouped = dict(peak), {y for group in growth.groups for y in group}

    reads = {y.value: [x.value for x in row] for y, row in system.jacobian.items()}
    for y in () if system.equations.model.knows_scale else states:
        least[y] *= _UNSEEN
        if (y in growth.amounts and y not in known) or y in grouped:
            continue
        # It may be no more than the rounding of the states that it is computed from.
        upstream = reachable(reads[y.value], reads)
        floor = (1 if y in known else 1e-6) * largest(
            [abs(x) for x in states if x.value in upstream] or [ZERO]
        )
        sizes[y] = largest([sizes[y], smallest([floor, const(least[y] / _UNSEEN)])])

    for group in growth.groups:
        values = {y: largest([abs(y), abs(before[y])]) for y in group}
        share = _SLACK * largest(values[y] / peak[y] for y in group)
        (y, *others) = group
        # What is being fed from nothing has no relative accuracy to keep.
        follows = (
            (share > 0) if others else (abs(y) > 0) & ((abs(y) <= abs(before[y])) | (system.diagonal[y] > 0))
        )
        sizes |= {
            y: select(follows & (share < 1), largest([share * peak[y], const(_FAINTEST)]), peak[y])
            for y in group
        }
    for y, edge in _thresholds(system, levels):
        # One that only decays never reaches zero, and no error may take it there.
        near = abs(y) + edge if vanish_together(system, [y]) else edge
        size = _SLACK * (abs(y) + edge) + _FAINTEST
        sizes[y] = select(near > 0, smallest([sizes[y], size]), sizes[y])
    outputs = [*system.equations.rates.values(), *system.equations.values.values()]
    for y, half in half_saturations(system.equations, outputs).items():
        size = _SLACK * (abs(y) + half) + _FAINTEST
        sizes[y] = select(abs(y) <= abs(before[y]), smallest([sizes[y], size]), sizes[y])

    inputs = {"y": states, "before": tuple(before.values()), "peak": tuple(peak.values())}
    routine = None if sizes == peak else Routine(inputs, tuple(sizes.values()))
    return Sizes([least[y] for y in states], routine)


def losable(system: System) -> list[Node]:
    """The states that grow only from what is left of them, and so stay at zero once they fall below all numbers."""
    groups = find_growth(system, _known_scales(system)).groups
    return [y for y, *others in groups if not others and vanish_together(system, [y])]
