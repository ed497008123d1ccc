"""The ranges that variables must keep: those of probabilities and concentrations, and annotated ones."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.analysis.system import System
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME
from cellml_compile.expr.walk import dependents

PROBABILITY_SLACK = 0.01
"""How far a probability may stray outside its range: the error of a coarse but sound step."""
_SLACK = 1e-3
"""The same for any other variable, as a share of its size."""
_PROBES = 2001
_WIDEST_MV = 150.0
_DECADES = 4


class Range(NamedTuple):
    """`value` may leave `[low, high]` by `slack`, which allows for a solver's error."""

    variable: str
    value: Node
    low: float
    high: float
    slack: float
    kind: Literal["probability", "concentration", "annotated"]


def find_ranges(system: System) -> list[Range]:
    """At most one range per variable. An annotation comes before what can be inferred."""
    start = system.equations.starting_point()
    concentrations = _concentrations(system, start)
    inferred = [*_probabilities(system, start, [found.value for found in concentrations]), *concentrations]
    return list({found.variable: found for found in (*inferred, *_annotated(system, start))}.values())


def _concentrations(system: System, start: dict[Node, float]) -> list[Range]:
    """States in moles per volume. One that starts below zero is a difference, not a concentration."""
    variables = system.equations.model.variables
    molar = {y: unit for y in system.equations.rates if (unit := variables[y.value].molar) and start[y] >= 0}
    largest = max((start[y] * unit for y, unit in molar.items()), default=0.0)
    ranges = []
    for y, unit in molar.items():
        # One that starts at or near zero shows nothing of its size, so the others stand in.
        size = max(start[y], 1e-4 * largest / unit) if start[y] else largest / unit or 1.0
        ranges.append(Range(y.value, y, 0.0, math.inf, _SLACK * size, "concentration"))
    return ranges


def _probabilities(system: System, start: dict[Node, float], concentrations: list[Node]) -> list[Range]:
    """The gates that start within [0, 1], and whose rates point inwards at both ends.

    That is probed over the whole range of all that a rate depends on, so it may depend only on the potential,
    on concentrations and on other probabilities.
    """
    equations, random = system.equations, np.random.RandomState(0)
    gates = [y for y in system.gates if 0 <= start[y] <= 1]
    probes: dict[Node, NDArray[np.float64]] = {y: random.uniform(0, 1, _PROBES) for y in gates}
    for y in concentrations:
        probes[y] = (start[y] or 1.0) * 10 ** random.uniform(-_DECADES, _DECADES, _PROBES)
    if equations.model.knows_scale and (y := symbol(equations.model.voltage or "")) in equations.rates:
        probes[y] = np.linspace(-_WIDEST_MV, _WIDEST_MV, _PROBES, dtype=np.float64) / equations.mv_per_unit
    # With no potential, a state may look like a gate only at the file's constants.
    for p in () if equations.model.knows_scale else equations.parameters:
        probes[p] = (start[p] or random.choice([-1, 1], _PROBES)) * 10 ** random.uniform(
            -_DECADES, _DECADES, _PROBES
        )

    outside = {TIME: 0.0, SWITCH_TIME: 0.0, STIMULUS: 0.0}
    parts = evaluate([part for y in gates for part in system.linear[y]], {**start, **outside, **probes})
    reset = {symbol(reset.variable) for reset in equations.resets}
    kept = []
    with np.errstate(all="ignore"):
        for y, source, slope in zip(gates, parts[::2], parts[1::2]):
            rounding = 1e-9 * np.abs(slope)
            if y not in reset and not np.any((source < -rounding) | (source + slope > rounding)):
                kept.append(y)
    while True:
        bounded = (probes.keys() - gates).union(kept)
        unbounded = [*outside, *(y for y in equations.rates if y not in bounded)]
        doubtful = dependents([equations.rates[y] for y in kept], unbounded)
        if not any(equations.rates[y] in doubtful for y in kept):
            return [Range(y.value, y, 0.0, 1.0, PROBABILITY_SLACK, "probability") for y in kept]
        kept = [y for y in kept if equations.rates[y] not in doubtful]


def _annotated(system: System, start: dict[Node, float]) -> list[Range]:
    equations, model = system.equations, system.equations.model
    # Checks see no clock, so what a protocol can drive is left out, as is what depends on time.
    levels = [signal.level for signal in equations.signals]
    driven = dependents((equations.values[name] for name in model.ranges), levels)
    ranges = []
    for name, (low, high) in model.ranges.items():
        if equations.values[name] in driven:
            continue
        if name == model.voltage:
            factor = model.mv_per_voltage_unit / equations.mv_per_unit
            low, high = low * factor, high * factor
        value = equations.values[name]
        if name in equations.constants:
            size = 0.0
        elif math.isfinite(high - low):
            size = high - low
        else:
            size = abs(float(evaluate([value], start)[0]) - (low if math.isfinite(low) else high))
            size = size if 0 < size < math.inf else 1.0
        ranges.append(Range(name, value, low, high, _SLACK * size, "annotated"))
    return ranges
