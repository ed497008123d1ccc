"""Rodas4 (Hairer and Wanner 1996): order 4, L-stable, with an estimate of order 3 and dense output.

With `W = I/(gamma h) - J`, stage `i` solves `W k_i = f(t + alpha_i h, y + sum a_ij k_j) + sum c_ij k_j / h
+ d_i h df/dt`. The step ends at the last stage's state plus its `k`, which is also the estimate of the error.
"""

from __future__ import annotations

from cellml_compile.analysis.system import System
from cellml_compile.expr.node import ZERO, symbol
from cellml_compile.expr.sparse import SparseLU
from cellml_compile.kernel.routines import Program, Routine
from cellml_compile.methods.common.adaptive import (
    jacobian_entries,
    jacobian_labels,
    moves_edges,
    rates_routine,
    time_slopes,
)
from cellml_compile.methods.common.tableaus import RODAS4
from cellml_compile.methods.registry import adaptive_method


@adaptive_method("rosenbrock", order=4, rtol=1e-6)
def rosenbrock(system: System, options: object) -> Program:
    """`linearise` gives f, df/dt and the Jacobian's entries; `factorise` and `solve` apply the inverse of W."""
    rates, entries, slopes = rates_routine(system), jacobian_entries(system), time_slopes(system)
    size, shift = len(rates.outputs), symbol("$shift")
    jacobian = {place: symbol(f"$jacobian{index}") for index, place in enumerate(entries)}
    matrix = {place: -entry for place, entry in jacobian.items()}
    matrix |= {(i, i): shift + matrix.get((i, i), ZERO) for i in range(size)}
    factors = SparseLU(size, matrix)
    stored = tuple(symbol(f"$factor{index}") for index in range(len(factors.entries)))
    right_side = tuple(symbol(f"$right{index}") for index in range(size))
    slopes = slopes if any(slope is not ZERO for slope in slopes) or moves_edges(system) else []
    in_time = [f"the slope in time of {label}" for label in rates.labels[: len(slopes)]]
    labels = (*rates.labels, *in_time, *jacobian_labels(system))
    routines = {
        "rates": rates,
        "linearise": Routine(
            rates.inputs, (*rates.outputs, *slopes, *entries.values()), optimise=True, labels=labels
        ),
        "factorise": Routine({"jacobian": tuple(jacobian.values()), "shift": (shift,)}, factors.entries),
        "solve": Routine({"factors": stored, "right": right_side}, tuple(factors.solve(right_side, stored))),
    }
    rows = [*range(size), *range(len(slopes)), *(row for row, _ in entries)]
    return Program("rosenbrock.c.j2", routines, {"tableau": RODAS4, "on_time": bool(slopes), "rows": rows})
