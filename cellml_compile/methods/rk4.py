"""The classical Runge-Kutta method."""

from cellml_compile.expr.node import Node
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method


@method("rk4", order=4, work=3.5, stability=2.8)
def runge_kutta(problem: Problem, dt: Node) -> Updates:
    """Follow a weighted mean of the rates at the start, twice at the middle, and at the end."""
    k = [problem.rates]
    for elapsed in (0.5 * dt, 0.5 * dt, dt):
        k.append(problem.rates_at({y: y + elapsed * f for y, f in k[-1].items()}, elapsed))
    return {y: y + dt / 6 * ((k[0][y] + k[3][y]) + 2 * (k[1][y] + k[2][y])) for y in problem.rates}
