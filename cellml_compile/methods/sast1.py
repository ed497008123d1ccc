"""The first-order method of Sundnes, Artebrant, Skavhaug and Tveito (2009), or generalised Rush-Larsen."""

from cellml_compile.analysis.weak_terms import strong_slopes
from cellml_compile.expr.node import Node, apply
from cellml_compile.expr.ops import phi
from cellml_compile.methods.common.relaxation import relaxed, relaxes
from cellml_compile.methods.options import REFORMULATE
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method

_MOST_GROWTH = 1.0
"""The largest `dt * slope` that is followed where the rate is not linear in its state.

A buffered concentration's slope can be large and positive just before a release of calcium levels off. Its
exponential then overshoots a thousandfold in one step, and the run goes on, finite and wrong.
"""


def along_tangent(y: Node, rate: Node, slope: Node, dt: Node, is_linear: bool) -> Node:
    """The solution after `dt` of the linear equation with this rate and slope at `y`."""
    exponent = dt * slope if is_linear else apply("lower", _MOST_GROWTH, dt * slope)
    return y + rate * (dt * phi(exponent))


@method(
    "sast1",
    aliases=["grl1"],
    order=1,
    exact_gates=True,
    conserves=False,
    options=[REFORMULATE],
    work=1.2,
    linearises=True,
)
def sast1(problem: Problem, dt: Node) -> Updates:
    """Advance each state along its own linearisation, which is exact for a gate."""
    system = problem.system
    slopes = {**system.diagonal, **(strong_slopes(system, problem.rates) if problem.tables else {})}
    return {
        y: y + relaxed(problem, y, dt)
        if relaxes(problem, y)
        else along_tangent(y, f, slopes[y], dt, y in system.linear)
        for y, f in problem.rates.items()
    }
