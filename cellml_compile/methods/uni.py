"""Uniformization (Jensen 1953), as Gomes et al. (2015) apply it to ion channels.

With `q` at least the largest outflow, `P = I + A/q` has no negative entry, and `exp(A dt) y` is the mean of
`P^k y` under the Poisson weights of `q dt`. Dividing by the weights that were kept, not by `exp(q dt)`, gives
back what truncation loses, and nothing underflows. The series needs more than `q dt` terms, so past the point
where squaring a matrix is cheaper, the matrix is squared: the work grows with `log(q dt)` at most.

Where the rates depend on voltage alone, so does the whole series, and a long one goes into a table as one matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from cellml_compile.analysis.chains import NEGATIVE_RATE, outflows
from cellml_compile.analysis.probe_points import ProbePoints
from cellml_compile.expr.blocks import Transitions, branch, generator_exponential, items, matrix_times, repeat
from cellml_compile.expr.node import Node, apply, const, intern
from cellml_compile.expr.ops import frozen, largest, select, smallest, sqrt, total
from cellml_compile.expr.signs import never_negative
from cellml_compile.methods.options import MULTIPLE, Option
from cellml_compile.methods.problem import ChainStep
from cellml_compile.methods.registry import chain_solver

TOLERANCE = Option("tolerance", 1e-6, 1e-15, 0.1)
_USUAL_STEP_MS = 0.02
"""The step at which a table's cost is weighed against the series'."""
_LONGEST_SERIES = 60.0
"""In `q dt`. Its exponential still fits a float."""
_LONGEST_OPEN_SERIES = 30.0
"""The same, where it multiplies the vast occupancy of the outside."""
_LONG_CHAIN = 32
"""Past this many states, a step that is written out takes too long to build, and a dense matrix is too large."""

Flows = dict[tuple[int, int], Node]


def by_matrix(step: ChainStep) -> list[Node]:
    """With `exp(A dt)` to rounding, which costs nothing more where it is computed ahead of the run."""
    return step.times(generator_exponential(step.chain.size, step.flows, 1e-14))


def _reach(terms: int, tolerance: float) -> float:
    """The largest `q dt` for which the powers up to `terms` are enough.

    The weight that is left out is measured against the change in a step: a fixed bound would freeze a slow chain.
    """
    low, high = 0.0, terms + 1.0
    for _ in range(50):
        mean = (low + high) / 2
        left_out = math.exp((terms + 1) * math.log(mean) - mean - math.lgamma(terms + 2)) / (
            1 - mean / (terms + 2)
        )
        low, high = (mean, high) if left_out <= tolerance * min(mean, 1) else (low, mean)
    return low


@cache
def _term_bounds(tolerance: float, fewest: int) -> list[tuple[float, float]]:
    """Lines `a + b sqrt(q dt)`. Each, plus `q dt`, is at least the highest power that is needed."""
    points: list[tuple[float, float]] = []
    while not points or points[-1][0] ** 2 < _LONGEST_SERIES:
        mean = _reach(fewest + len(points), tolerance)
        points.append((math.sqrt(mean), fewest + len(points) + 1 - mean))
    lines = []
    for (x0, y0), (x1, y1) in (points[0:2], points[2:4], points[6:8], (points[16], points[-1])):
        slope = (y1 - y0) / (x1 - x0)
        lines.append((max(y - slope * x for x, y in points) + 1e-3, slope))
    return lines


def _turns(highest: Node) -> Node:
    return apply("floor", apply("across", highest))


def _by_series(
    step: ChainStep, flows: Flows, leaving: Sequence[Node], mean: Node, highest: Node
) -> list[Node]:
    """By Horner's rule, from the `highest` power down. `mean` is `q dt`."""
    rows = [[(j, mean - outflow)] for j, outflow in enumerate(leaving)]
    for (to, source), flow in flows.items():
        rows[to].append((source, flow))

    def turn(values: list[Node]) -> tuple[list[Node], Node]:
        power, weights, sums = values[0], values[1], values[2:]
        share = select(power <= highest, 1 / power, 0)  # A cell joins in when its own highest power comes up.
        products = [total(entry * sums[j] for j, entry in row) for row in rows]
        sums = [y + share * product for y, product in zip(step.occupancies, products)]
        return [power - 1, 1 + share * mean * weights, *sums], power > 1

    _, weights, *sums = repeat([_turns(highest), 1, *step.occupancies], turn, settles=True)
    return [partial / weights for partial in sums]


def is_long(step: ChainStep) -> bool:
    return step.chain.size > _LONG_CHAIN


IN_LOOPS = (
    f"it has over {_LONG_CHAIN} states: uniformization, in pieces, or where they would be many by squaring"
)


def in_loops(step: ChainStep) -> list[Node]:
    """The same series from one function of the back end, whose code does not grow with the chain."""
    flows = {edge: frozen(flow) for edge, flow in step.flows.items()}
    shape = Transitions(step.chain.size, tuple(flows), step.options[TOLERANCE.name])
    return items(intern("propagate", (*flows.values(), *step.occupancies), shape), shape.size)


def series_or_squaring(step: ChainStep) -> list[Node]:
    # Frozen, the flows are what tables hold, and the diagonal is their exact sum whatever their error.
    size, flows = step.chain.size, {edge: frozen(flow) for edge, flow in step.flows.items()}
    leaving = outflows(size, flows)
    mean = largest(leaving)
    longest = _LONGEST_OPEN_SERIES if step.chain.is_open else _LONGEST_SERIES
    usable = mean <= min(max(1.2 * size**3 / (len(flows) / size + 2) - 8, 2.0), longest)
    safe = never_negative(step.rates.values())
    if doubtful := [flows[edge] for edge, rate in step.rates.items() if rate not in safe]:
        usable &= smallest(doubtful) >= -NEGATIVE_RATE * mean
    lines = _term_bounds(step.options[TOLERANCE.name], step.order + 1)
    needed = mean + smallest(a + b * sqrt(mean) for a, b in lines)
    highest = largest([select(usable, needed, 0), const(step.order + 1)])
    series = _by_series(step, flows, leaving, mean, highest)
    # Always true. It takes the slow way to the loop's length out of the branch, where other work can overlap it.
    usable &= _turns(highest) > 0
    matrix = generator_exponential(size, flows, step.options[TOLERANCE.name])
    return branch(usable, series, matrix_times(matrix, step.occupancies))


def _matrix_pays(step: ChainStep) -> bool:
    """Whether reading a dense matrix from a table costs less than the sparse series, at the worst voltage."""
    chain, equations = step.chain, step.system.equations
    if not step.is_tabulated:
        return False
    fastest = np.nan_to_num(ProbePoints(equations)(outflows(chain.size, chain.rates)), posinf=0).max()
    mean = abs(fastest) * _USUAL_STEP_MS / equations.ms_per_unit * step.options.get(MULTIPLE.name, 1)
    terms = mean + min(a + b * math.sqrt(mean) for a, b in _term_bounds(step.options[TOLERANCE.name], 2))
    series = terms * (len(chain.rates) + 2 * chain.size) + 5 * len(chain.rates)
    return bool(6 * chain.size * 4 * math.ceil((chain.size - 1) / 4) < series)


def _describe(step: ChainStep) -> dict[str, Any]:
    if is_long(step):
        return {"how": IN_LOOPS}
    if _matrix_pays(step):
        return {"how": "the whole series is summed ahead of the run, as one matrix"}
    return {"how": "the series is summed at every step, or where that would be long a matrix is squared"}


@chain_solver("uni", order=2, options=[TOLERANCE], describe=_describe, work=1.5)
def uniformization(step: ChainStep) -> list[Node]:
    if is_long(step):
        return in_loops(step)
    return by_matrix(step) if _matrix_pays(step) else series_or_squaring(step)
