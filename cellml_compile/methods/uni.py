"""Uniformization (Jensen 1953), as Gomes et al. (2015) apply it to ion channels.

With `q` at least the largest outflow, `P = I + A/q` has no negative entry, and `exp(A dt) y` is the mean of
`P^k y` under the Poisson weights of `q dt`. Dividing by the weights that were kept, not by `exp(q dt)`, gives
back what truncation loses, and nothing underflows. The series needs more than `q dt` terms, so past the point
where squaring a matrix is cheaper, the matrix is squared: the work grows with `log(q dt)` at most.

Where the rates depend on voltage alone, so does the whole series, and a long one goes into a table as one matrix.
So it does where the other transitions are slow, as those that bind calcium mostly are: they take half a step on
either side of it, as in Strang splitting.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from cellml_compile.analysis.chains import NEGATIVE_RATE, outflows
from cellml_compile.analysis.probe_points import ProbePoints
from cellml_compile.expr.blocks import Transitions, branch, generator_exponential, items, matrix_times, repeat
from cellml_compile.expr.node import ZERO, Node, apply, const, intern
from cellml_compile.expr.ops import frozen, largest, select, smallest, sqrt, total
from cellml_compile.expr.signs import never_negative
from cellml_compile.kernel.binding import Binding, When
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
_SLOW_PER_MS, _SLOW_FLOW = 0.1, 0.02
"""How fast transitions may be to go beside a table, and how much they may move in a step. Occupancies are then
off by at most half of what they move."""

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


def _slow_edges(step: ChainStep) -> list[tuple[int, int]]:
    """The transitions that keep a chain from a table, if they are far too slow to need more than a split step."""
    chain, equations = step.chain, step.system.equations
    if not step.tables or chain.is_open or step.options[TOLERANCE.name] < TOLERANCE.default:
        return []
    binding = Binding(equations.parameters, tables=True)
    others = {
        edge: x for edge, x in chain.rates.items() if binding.key(x) is None and binding.when(x) > When.RUN
    }
    rest = {edge: rate for edge, rate in chain.rates.items() if edge not in others}
    if not others or not rest or not _matrix_pays(replace(step, chain=replace(chain, rates=rest))):
        return []
    fastest = np.abs(ProbePoints(equations)(others.values())).max() / equations.ms_per_unit
    return list(others) if fastest < 0.03 * _SLOW_PER_MS else []


def _half_step(flows: Flows, before: Sequence[Node]) -> list[Node]:
    """Of slow transitions, to second order."""

    def moved(share: float, amounts: Sequence[Node]) -> list[Node]:
        after = list(before)
        for (to, source), flow in flows.items():
            flux = share * flow * amounts[source]
            after[to], after[source] = after[to] + flux, after[source] - flux
        return after

    return moved(0.5, moved(0.25, before))


def beside_a_matrix(step: ChainStep, edges: Sequence[tuple[int, int]]) -> list[Node]:
    """A cell in which those transitions are not slow after all takes the series."""
    size, slow = step.chain.size, {edge: frozen(step.flows[edge]) for edge in edges}
    most = smallest([step.dt * (_SLOW_PER_MS * step.system.equations.ms_per_unit), const(_SLOW_FLOW)])
    is_slow = (largest(outflows(size, slow)) <= most) & (smallest(slow.values()) >= 0)
    # With the shape of the whole chain, one function gives this matrix and any that the series falls back on.
    matrix = generator_exponential(
        size, step.flows | dict.fromkeys(edges, ZERO), step.options[TOLERANCE.name]
    )
    split = _half_step(slow, step.times(matrix, _half_step(slow, step.occupancies)))
    return branch(is_slow, split, series_or_squaring(step))


def _describe(step: ChainStep) -> dict[str, Any]:
    if is_long(step):
        return {"how": IN_LOOPS}
    if _matrix_pays(step):
        return {"how": "the whole series is summed ahead of the run, as one matrix"}
    if edges := _slow_edges(step):
        return {
            "how": f"one matrix is tabulated, and {len(edges)} slow transitions go beside it while they stay slow"
        }
    return {"how": "the series is summed at every step, or where that would be long a matrix is squared"}


@chain_solver("uni", order=2, options=[TOLERANCE], describe=_describe, work=1.5)
def uniformization(step: ChainStep) -> list[Node]:
    if is_long(step):
        return in_loops(step)
    if _matrix_pays(step):
        return by_matrix(step)
    return beside_a_matrix(step, edges) if (edges := _slow_edges(step)) else series_or_squaring(step)
