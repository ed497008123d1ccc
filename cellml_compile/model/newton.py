"""Newton's method, as a loop in the graph.

It keeps nothing between evaluations, so a right-hand side stays a function of time and the states alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from cellml_compile.expr.blocks import repeat, solve_dense
from cellml_compile.expr.derive import Differentiator
from cellml_compile.expr.node import NAN, ONE, TRUE, ZERO, Node, as_number
from cellml_compile.expr.ops import equal, frozen, largest, select, smallest, total
from cellml_compile.expr.walk import dependents, postorder, substitute
from cellml_compile.model.algebra import jacobian

MAX_TURNS = 200
TOLERANCE = 1e-14
"""The residual allowed, in units of `rounding`: about a hundred times what rounding can leave."""


def newton(
    residuals: Sequence[Node], unknowns: Sequence[Node], start: Sequence[Node], within: Node = TRUE
) -> list[Node]:
    """A root of the residuals near `start`, or NaN. It can be differentiated like any other expression.

    Once the unknowns meet the condition `within`, they keep to it.
    """
    size = len(unknowns)
    template = [*residuals, *rounding(residuals, unknowns)]
    template += [entry for row in jacobian(residuals, unknowns) for entry in row]

    def at(point: Sequence[Node]) -> list[list[Node]]:
        """The residuals, their bounds on rounding, and then each row of the Jacobian."""
        return in_rows(substitute(template, dict(zip(unknowns, point))), size)

    def turn(carried: list[Node]) -> tuple[list[Node], Node]:
        """Try a point along the last Newton step: move there if it is better, or else halve the step."""
        turns, _, fraction, best, was_within = carried[:5]
        point, step, weights = in_rows(carried[5:], size)
        trial = [x - fraction * dx for x, dx in zip(point, step)]
        values, sizes, *matrix = at(trial)
        new_step = solve_dense(matrix, values)
        new_weights = [1 / total(map(abs, row)) for row in matrix]
        regular = total(map(abs, new_step)) < math.inf
        converged = regular & _negligible(values, sizes, matrix, largest(map(abs, [*trial, *start])))
        better = _norm(values, weights) <= (1 - 1e-4 * fraction) * best
        usable = regular & (smallest(new_weights) > 0)
        (is_within,) = substitute([within], dict(zip(unknowns, trial)))
        allowed = is_within | equal(was_within, 0)
        converged &= allowed
        accept = converged | (better & usable & allowed)
        moved = [ONE, _norm(values, new_weights), as_number(is_within), *trial, *new_step, *new_weights]
        stayed = [0.5 * fraction, best, was_within, *point, *step, *weights]
        after = [turns + 1, converged, *(select(accept, new, old) for new, old in zip(moved, stayed))]
        return after, ~converged & (turns + 1 < MAX_TURNS) & (accept | (turns > 0))

    results = repeat([0, 0, 1, math.inf, 0, *start, *[ZERO] * size, *[ONE] * size], turn)
    found = frozen(results[1]) > 0
    root = [frozen(x) for x in results[5 : 5 + size]]

    # One more step, in which only the residuals vary, has the derivative of the implicit function.
    values, _, *matrix = at(root)
    last = solve_dense([[frozen(entry) for entry in row] for row in matrix], values)
    return [select(found, x - dx, NAN) for x, dx in zip(root, last)]


def in_rows(entries: list[Node], size: int) -> list[list[Node]]:
    return [entries[first : first + size] for first in range(0, len(entries), size)]


def _norm(values: list[Node], weights: list[Node]) -> Node:
    return total(abs(value * weight) for value, weight in zip(values, weights))


def _negligible(values: list[Node], sizes: list[Node], matrix: list[list[Node]], reach: Node) -> Node:
    """Whether rounding could account for every residual. `reach` sets a scale for a root at zero."""
    small = []
    for value, size, row in zip(values, sizes, matrix):
        scale = size + 1e-12 * reach * total(map(abs, row))
        small.append(equal(value, 0) | ((abs(value) <= TOLERANCE * scale) & (scale < math.inf)))
    return reduce(Node.__and__, small)


def rounding(residuals: Sequence[Node], unknowns: Sequence[Node]) -> list[Node]:
    """How far each residual can move, per unit of relative error in the unknowns and in each operation."""
    varying = dependents(residuals, unknowns)
    bounds: dict[Node, Node] = {}
    for node in postorder(residuals):
        if node not in varying or node.is_boolean:
            continue
        if node.op == "select":
            bounds[node] = select(node.args[0], *(bounds.get(arg, ZERO) for arg in node.args[1:]))
            continue
        slopes = Differentiator(node.args)
        noisy = [arg for arg in dict.fromkeys(node.args) if arg in bounds]
        bounds[node] = abs(node) + total(abs(slopes.derivative(node, arg)) * bounds[arg] for arg in noisy)
    return [bounds.get(residual, ZERO) for residual in residuals]
