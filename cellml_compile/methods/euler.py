"""Forward Euler."""

from cellml_compile.expr.node import Node
from cellml_compile.methods.options import REFORMULATE
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method


@method("euler", order=1, options=[REFORMULATE])
def euler(problem: Problem, dt: Node) -> Updates:
    """Follow each rate for a whole step."""
    return {y: y + dt * f for y, f in problem.rates.items()}
