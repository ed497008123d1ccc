"""One linearly implicit step that conserves whatever the equations conserve.

The rates are linearised about a point within the step: `change = dt (f + J theta change)`. Only some states have a
column in `J`, but every state has its row, so both sides of a flux see the same amount. Each column's `theta` is 1/2
where its state is slow, which is of second order, and nears 1 where it is stiff, so that nothing rings.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from cellml_compile.analysis.buffering import buffered_states
from cellml_compile.analysis.system import System
from cellml_compile.expr.node import ONE, ZERO, Node, apply
from cellml_compile.expr.ops import sqrt, total
from cellml_compile.expr.sparse import SparseLU
from cellml_compile.expr.walk import substitute
from cellml_compile.methods.problem import Updates


def linearised(
    system: System, rates: Mapping[Node, Node], columns: Sequence[Node], dt: Node
) -> tuple[Updates, dict[Node, Updates]]:
    """The rates, and their slopes by the states in `columns`, with a rapid buffer's share at its mean over the step.

    When a release of calcium starts, the share may grow twentyfold in one step. Its tangent would hide how stiff the
    fluxes are, so that the step overshoots, and its first value would lose calcium.
    """
    rates = dict(rates)
    slopes = {y: {x: system.slope(y, x) for x in columns if x in system.jacobian[y]} for y in rates}
    for y, (share, flux, flux_slopes) in buffered_states(system).items():
        if y in columns:
            damping = 1 - apply("lower", 0, dt * share * flux_slopes[y])
            (later,) = substitute([share], {y: y + dt * share * flux / damping})
            mean = share * sqrt(abs(later / share))
            rates[y] = mean * flux
            slopes[y] = {x: mean * flux_slopes[x] for x in columns if x in flux_slopes}
    return rates, slopes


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
