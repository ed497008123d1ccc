"""Rush and Larsen (1978)."""

from cellml_compile.expr.node import Node
from cellml_compile.methods.euler import euler
from cellml_compile.methods.options import REFORMULATE
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method
from cellml_compile.methods.sast1 import sast1


@method("rl", order=1, exact_gates=True, options=[REFORMULATE])
def rush_larsen(problem: Problem, dt: Node) -> Updates:
    """Advance each gate exactly, for the rates at the start of the step, and the rest by Euler."""
    exact = sast1(problem, dt)
    return euler(problem, dt) | {y: exact[y] for y in problem.system.gates}
