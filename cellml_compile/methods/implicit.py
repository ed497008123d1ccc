"""One linearly implicit step that conserves whatever the equations conserve.

The rates are linearised about a point within the step: `change = dt (f + J theta change)`. Only some states have a
column in `J`, but every state has its row, so both sides of a flux see the same amount. Each column's `theta` is 1/2
where its state is slow, which is of second order, and nears 1 where it is stiff, so that nothing rings.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from cellml_compile.analysis.buffering import buffered_states
from cellml_compile.analysis.system import System
from cellml_compile.expr.node import ONE, ZERO, Node, apply
from cellml_compile.expr.ops import total
from cellml_compile.expr.sparse import SparseLU
from cellml_compile.methods.problem import Updates

_MOST_GROWTH = 0.25
"""The largest `dt * slope` that is owed to a buffer's filling up."""


def safe_slopes(
    system: System, rows: Iterable[Node], columns: Sequence[Node], dt: Node
) -> dict[Node, Updates]:
    """The Jacobian's entries that are not zero, with a limit on the growth that comes from buffering.

    When a release of calcium starts, that growth hides how stiff the fluxes are, and the step would overshoot.
    """
    slopes = {y: {x: system.slope(y, x) for x in columns if x in system.jacobian[y]} for y in rows}
    for y, (share, flux, flux_slope, share_slope) in buffered_states(system).items():
        if y in columns:
            slopes[y][y] = share * flux_slope + apply("lower", _MOST_GROWTH / dt, share_slope * flux)
    return slopes


def linearly_implicit(
    rates: Mapping[Node, Node], slopes: Mapping[Node, Mapping[Node, Node]], implicit: Sequence[Node], dt: Node
) -> Updates:
    """Every state of `rates` after `dt`. `slopes[y][x]` is the derivative of the rate of `y` by an `implicit` `x`."""
    # A lone state then decays by 1/(1 - z + z^2/2), for z = dt * slope. One that grows fast takes an Euler step.
    theta = {x: 1 - 1 / (2 - apply("lower", 1, dt * slopes[x].get(x, ZERO))) for x in implicit}
    place = {x: index for index, x in enumerate(implicit)}
    matrix = {(index, index): ONE for index in place.values()}
    for y in implicit:
        for x, slope in slopes[y].items():
            matrix[place[y], place[x]] = matrix.get((place[y], place[x]), ZERO) - (dt * slope) * theta[x]
    changes = dict(zip(implicit, SparseLU(len(place), matrix).solve([dt * rates[y] for y in implicit])))
    within = {x: theta[x] * change for x, change in changes.items()}
    for y in rates:
        if y not in place:
            changes[y] = dt * (rates[y] + total(slope * within[x] for x, slope in slopes[y].items()))
    return {y: y + changes[y] for y in rates}
