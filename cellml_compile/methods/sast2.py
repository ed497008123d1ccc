"""The second-order method of Sundnes, Artebrant, Skavhaug and Tveito (2009)."""

from cellml_compile.expr.node import Node
from cellml_compile.methods.common.relaxation import relaxed, relaxes
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method
from cellml_compile.methods.sast1 import along_tangent, sast1


@method("sast2", aliases=["grl2"], order=2, exact_gates=True, conserves=False, work=2.2, linearises=True)
def sast2(problem: Problem, dt: Node) -> Updates:
    """Advance each state along its linearisation, taken with all the others half a step ahead."""
    system, half = problem.system, sast1(problem, 0.5 * dt)
    middle = problem.at(half, 0.5 * dt)
    updates = {}
    for y, rate in problem.rates.items():
        if relaxes(problem, y):  # Its own value enters neither coefficient, so it shares the stage.
            updates[y] = y + relaxed(problem, y, dt, middle)
        else:
            stage = problem.at(half | {y: y}, 0.5 * dt)
            updates[y] = along_tangent(y, stage(rate), stage(system.diagonal[y]), dt, y in system.linear)
    return updates
