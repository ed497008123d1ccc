"""Heun's method."""

from cellml_compile.expr.node import Node
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method


@method("rk2", order=2, work=1.8)
def heun(problem: Problem, dt: Node) -> Updates:
    """Follow the mean of the rates at the start and at the end of an Euler step."""
    first = problem.rates
    second = problem.rates_at({y: y + dt * f for y, f in first.items()}, dt)
    return {y: y + 0.5 * dt * (first[y] + second[y]) for y in first}
