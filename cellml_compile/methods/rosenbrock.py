"""Rodas5 (Di Marzo 1993): order 5, stiffly accurate, with an estimate and dense output of order 4.

With `W = I/(gamma h) - J`, stage `i` solves `W k_i = f(t + alpha_i h, y + sum a_ij k_j) + sum c_ij k_j / h
+ d_i h df/dt`. The step ends at the last stage's state plus its `k`, which is also the estimate of the error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from cellml_compile.analysis.system import System
from cellml_compile.expr.node import ZERO, Node, symbol
from cellml_compile.expr.sparse import SparseLU
from cellml_compile.kernel.routines import Program, Routine
from cellml_compile.methods.common.adaptive import (
    jacobian_entries,
    jacobian_labels,
    moves_edges,
    rates_routine,
    time_slopes,
)
from cellml_compile.methods.common.sensitivities import Request, with_sensitivities
from cellml_compile.methods.common.tableaus import RODAS4, RODAS5
from cellml_compile.methods.registry import adaptive_method

_SHIFT = symbol("$shift")
_SLACK = 25.0
"""How many times the tolerances of the states a step may err in the sensitivities."""


def _jacobian(system: System) -> dict[tuple[int, int], Node]:
    return {place: symbol(f"$jacobian{index}") for index, place in enumerate(jacobian_entries(system))}


def _factors(size: int, jacobian: Mapping[tuple[int, int], Node]) -> SparseLU:
    matrix = {place: -entry for place, entry in jacobian.items()}
    return SparseLU(size, matrix | {(i, i): _SHIFT + matrix.get((i, i), ZERO) for i in range(size)})


def _sensitivities(system: System, program: Program, request: Request) -> Program:
    """Their equation is linear, and over a step its matrix is the cubic through Lobatto's four points.

    That is too rough for order 5, so these runs take Rodas4 (Hairer and Wanner 1996), with its fewer stages.
    `matrices` weighs its changes up to the last three: for each stage within the step, and for its first slope.
    """
    nodes = [0.5 - 0.1 * math.sqrt(5), 0.5 + 0.1 * math.sqrt(5), 1.0]

    def chord(share: float) -> list[float]:
        """The weights of the change up to a share of the step, divided by that share."""
        return [math.prod((share - b) / (a - b) for b in nodes if b != a) / a for a in nodes]

    within = [[share * weight for weight in chord(share)] for share in RODAS4["alpha"] if 0 < share < 1]
    data = {
        "tableau": RODAS4,
        "leader": None,
        "nodes": nodes,
        "matrices": [*within, chord(0)],
        "substitutions": _factors(len(system.equations.rates), _jacobian(system)).substitutions(),
        "slack": _SLACK,
    }
    return with_sensitivities(system, replace(program, data={**program.data, **data}), request)


@adaptive_method("rosenbrock", order=5, rtol=1e-6, sensitivities=_sensitivities)
def rosenbrock(system: System, options: object) -> Program:
    """`linearise` gives f, df/dt and the Jacobian's entries; `factorise` and `solve` divide a sum of two by W."""
    rates, entries, slopes = rates_routine(system), jacobian_entries(system), time_slopes(system)
    size, jacobian = len(rates.outputs), _jacobian(system)
    factors = _factors(size, jacobian)
    stored = tuple(symbol(f"$factor{index}") for index in range(len(factors.entries)))
    flow, rest = (tuple(symbol(f"${part}{index}") for index in range(size)) for part in ("flow", "rest"))
    solution = factors.solve_in_strands([a + b for a, b in zip(flow, rest)], stored)
    slopes = slopes if any(slope is not ZERO for slope in slopes) or moves_edges(system) else []
    in_time = [f"the slope in time of {label}" for label in rates.labels[: len(slopes)]]
    labels = (*rates.labels, *in_time, *jacobian_labels(system))
    routines = {
        "rates": rates,
        "linearise": Routine(
            rates.inputs, (*rates.outputs, *slopes, *entries.values()), optimise=True, labels=labels
        ),
        "factorise": Routine({"jacobian": tuple(jacobian.values()), "shift": (_SHIFT,)}, factors.entries),
        "solve": Routine({"factors": stored, "flow": flow, "rest": rest}, tuple(solution)),
    }
    rows = [*range(size), *range(len(slopes)), *(row for row, _ in entries)]
    names, voltage = [y.value for y in system.equations.rates], system.equations.model.voltage
    leader = names.index(voltage) if voltage in names and system.equations.model.knows_scale else None
    data = {"tableau": RODAS5, "on_time": bool(slopes), "rows": rows, "leader": leader}
    return Program("rosenbrock.c.j2", routines, data)
