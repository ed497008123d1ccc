"""The values other than zero at which a state can rest, and from which a tiny departure may grow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cellml_compile.analysis.system import System
from cellml_compile.expr import forms
from cellml_compile.expr.derive import derivative
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import ONE, ZERO, Node, const
from cellml_compile.expr.signs import signs
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from cellml_compile.expr.walk import dependents, postorder, substitute

_PROBES = 32


class Rest(NamedTuple):
    state: Node
    value: Node
    """It depends on parameters alone."""


def _candidates(system: System, y: Node) -> Iterator[Node]:
    """One, the zeros of the straight lines in a rate, and the other zero of a parabola through the origin."""
    rate = system.equations.rates[y]
    yield ONE
    own = dependents([rate], [y])
    for line in (node for node in postorder([rate]) if node.op in forms.SUMS and node in own):
        slope = derivative(line, y)
        bend = derivative(slope, y)
        if slope is not ZERO and y not in postorder([bend]):
            offset, first = substitute([line, slope], {y: ZERO})
            yield -offset / first if bend is ZERO else -2 * first / bend


def _rests_of(system: System, y: Node, start: dict[Node, float]) -> Iterator[Node]:
    """The candidates at which the rate vanishes, whatever the time, the parameters and the other states."""
    equations, random = system.equations, np.random.RandomState(0)
    rate = equations.rates[y]
    probes = {
        x: random.uniform(0.5, 1, _PROBES) * (np.nan_to_num(start.get(x, 1.0)) or 1.0)
        for x in postorder([rate])
        if x.op == "symbol"
    }
    probes[TIME] = probes[SWITCH_TIME] = np.geomspace(0.37, 1e6, _PROBES, dtype=np.float64)
    fixed = {x: const(float(at[0])) for x, at in probes.items() if x not in equations.parameters}
    seen = [np.zeros(_PROBES)]
    for value in dict.fromkeys(substitute(list(_candidates(system, y)), fixed)):
        at = evaluate([value], probes)[0] + np.zeros(_PROBES)
        if not np.isfinite(at).all() or any(np.allclose(at, other, rtol=1e-9, atol=0) for other in seen):
            continue
        seen.append(at)
        there, beside = (np.abs(evaluate([rate], probes | {y: at * share})[0]) for share in (1, 0.99))
        if np.any(beside > 0) and not np.any(there > 1e-9 * beside):
            yield value


def find_rests(system: System) -> list[Rest]:
    """There are none in a model with a membrane potential, whose states are set moving in each beat."""
    equations = system.equations
    if equations.model.knows_scale:
        return []
    start, rests = equations.starting_point(), []
    for y in (y for y, verdict in system.verdicts.items() if verdict.kind != "markov"):
        if signs([system.diagonal[y]], {})[system.diagonal[y]] in (0, -1):
            continue
        with np.errstate(all="ignore"):
            values = list(_rests_of(system, y, start))
        for value in values:
            (slope,) = substitute([system.diagonal[y]], {y: value})
            if signs([slope], {})[slope] not in (0, -1):
                rests.append(Rest(y, value))
    return rests
