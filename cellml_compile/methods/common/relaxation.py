"""The exact step of a gate, in forms that hold where its time constant is 0 or a rate overflows."""

from __future__ import annotations

from collections.abc import Callable

from cellml_compile.expr.derive import Differentiator
from cellml_compile.expr.node import NAN, ZERO, Node, apply
from cellml_compile.expr.ops import phi, select
from cellml_compile.expr.walk import dependents, postorder
from cellml_compile.methods.problem import Problem

_INSTANT = {False: 1e300, True: 1e33}
"""The rate from which a gate is at its steady value at once, in doubles and in floats."""


def _steady_value(rate: Node, y: Node, fast: float) -> tuple[Node, bool]:
    """Where a rate that is linear in `y` vanishes, found without the factors that may be infinite.

    Also whether that holds at any speed. If not, it holds where one term's slope dwarfs `fast`.
    """
    inside, slopes = dependents([rate], [y]) | {y}, Differentiator([y])
    roots, is_exact = {y: ZERO}, True
    for node in postorder([rate]):
        if node is y or node not in inside:
            continue
        ours = [arg for arg in node.args if arg in inside]
        if node.op == "select":
            roots[node] = select(node.args[0], *(roots.get(arg, ZERO) for arg in node.args[1:]))
            is_exact &= len(ours) == 2
        elif node.op not in ("add", "sub"):
            roots[node] = roots[ours[0]]
        elif len(ours) == 1:
            slope = slopes.derivative(node, y)
            offset = (
                node.args[0] if ours[0] is node.args[1] else node.args[1] * (1 if node.op == "add" else -1)
            )
            roots[node] = roots[ours[0]] + offset / -slope
            is_exact &= slope.op == "const" and slope is not ZERO
        else:
            first, second = (abs(slopes.derivative(arg, y)) < fast for arg in ours)
            roots[node] = select(second, roots[ours[0]], select(first, roots[ours[1]], NAN))
            is_exact = False
    return roots.get(rate, ZERO), is_exact and rate in roots


def relaxes(problem: Problem, y: Node) -> bool:
    """Whether a state is a gate, or has a rate of the form `(steady - y) / tau` and cannot be held."""
    system = problem.system
    if y.value == system.equations.model.voltage:
        return False
    if system.verdicts[y].kind != "nonlinear" or y not in system.linear or y in problem.steady:
        return system.verdicts[y].kind == "gating"
    return _steady_value(system.equations.rates[y], y, 0)[1]


def relaxed(problem: Problem, y: Node, dt: Node, moment: Callable[[Node], Node] = lambda x: x) -> Node:
    """How much a state that `relaxes` changes in `dt`, with the coefficients that `moment` gives it."""
    system, instant = problem.system, _INSTANT[problem.single]
    source, slope = map(moment, system.linear[y])
    steady, is_exact = _steady_value(system.equations.rates[y], y, 1e-7 * instant)
    if is_exact:
        exponent = apply("upper", -instant, dt * slope)
        return (y - moment(steady)) * (exponent * phi(exponent))
    share, at_once = dt * phi(dt * slope), slope < -instant
    return select(at_once, moment(steady), source * share) + select(at_once, -1, slope * share) * y
