"""Keeps an implicit equation on the root that it had at the start.

Nothing is kept between evaluations. Each follows the root from the start, while the equation's inputs move in a
straight line from their values there to the present ones. Newton's method finishes from where that ends.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce

from cellml_compile.expr import forms
from cellml_compile.expr.blocks import repeat, solve_dense
from cellml_compile.expr.derive import derivative
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import NAN, TRUE, ZERO, Node, as_number, const, symbol
from cellml_compile.expr.ops import equal, frozen, select, smallest, total
from cellml_compile.expr.walk import dependents, postorder, substitute
from cellml_compile.model.algebra import jacobian
from cellml_compile.model.newton import in_rows, newton, rounding

_MOST_TURNS = 300
_SHARE = symbol("#share")
_RATIONAL = frozenset(("symbol", "add", "sub", "neg", "mul", "div"))


def _all(conditions: Iterable[Node]) -> Node:
    return reduce(Node.__and__, conditions, TRUE)


def _determinant(matrix: Sequence[Sequence[Node]]) -> Node:
    if len(matrix) == 1:
        return matrix[0][0]
    return total(
        (-1) ** at * entry * _determinant([[*row[:at], *row[at + 1 :]] for row in matrix[1:]])
        for at, entry in enumerate(matrix[0])
    )


def _poles(residuals: Sequence[Node], unknowns: Sequence[Node]) -> list[Node]:
    """The divisors of the terms that are fractions of polynomials. Others, such as x/(exp(x) - 1), may be 0/0."""
    varying, rational, poles = dependents(residuals, unknowns), set(), []
    for node in postorder(residuals, stop={node for node in varying if node.op == "select"}):
        power = forms.whole_exponent(node)
        inner = [arg in rational for arg in node.args if arg in varying]
        if node in varying and (node.op in _RATIONAL or power is not None) and all(inner):
            rational.add(node)
            poles += [node.args[1]] if node.op == "div" else [node.args[0]] if (power or 0) < 0 else []
    return [pole for pole in poles if pole in varying]


def _region(residuals: Sequence[Node], unknowns: Sequence[Node], origin: Mapping[Node, float]) -> Node:
    """Whether the unknowns are on the start's side of each pole and fold, which a root that moves cannot cross."""
    walls = _poles(residuals, unknowns)
    walls += [_determinant(jacobian(residuals, unknowns))] if len(unknowns) <= 4 else []
    sides = zip(walls, map(float, evaluate(walls, origin)))
    return _all(wall >= 0 if side > 0 else wall <= 0 for wall, side in sides if 0 < abs(side) < math.inf)


def _followed(
    residuals: Sequence[Node], unknowns: Sequence[Node], region: Node, start: Sequence[Node]
) -> tuple[Node, list[Node]]:
    """How far the root could be followed as `_SHARE` goes from 0 to 1, and about where it is there.

    A stage goes along the tangent, and stands if the equations are nearly straight over two Newton steps.
    """
    size = len(unknowns)
    template = [*residuals, *rounding(residuals, unknowns), *(derivative(r, _SHARE) for r in residuals)]
    template += [entry for row in jacobian(residuals, unknowns) for entry in row]

    def at(point: Sequence[Node], share: Node) -> tuple[Node, list[list[Node]]]:
        inside, *entries = substitute([region, *template], {**dict(zip(unknowns, point)), _SHARE: share})
        return inside, in_rows(entries, size)

    def tangent(matrix: list[list[Node]], slopes: list[Node]) -> list[Node]:
        return [select(abs(slope) < math.inf, slope, 0) for slope in solve_dense(matrix, slopes)]

    def turn(carried: list[Node]) -> tuple[list[Node], Node]:
        turns, done, stride, corrections = carried[:4]
        base, direction, point, last_step, last_values = in_rows(carried[4:], size)
        share = smallest([done + stride, const(1)])
        point = [
            select(corrections > 0, x, known - (share - done) * slope)
            for x, known, slope in zip(point, base, direction)
        ]
        inside, (values, sizes, slopes, *matrix) = at(point, share)
        step, straight = solve_dense(matrix, values), []
        for row, value, before, noise in zip(matrix, values, last_values, sizes):
            changes = [entry * dx for entry, dx in zip(row, last_step)]
            room = total(map(abs, changes)) + 1e-10 * noise
            straight += [abs(value) <= 0.25 * room, abs(total(changes) - before) <= 0.5 * room]
        good = inside & (total(map(abs, step)) < math.inf) & (equal(corrections, 0) | _all(straight))
        stands = good & (corrections > 1)
        point = [x - dx for x, dx in zip(point, step)]
        base = [select(stands, new, old) for new, old in zip(point, base)]
        direction = [select(stands, new, old) for new, old in zip(tangent(matrix, slopes), direction)]
        stride = select(stands, 3, select(good, 1, 0.25)) * (share - done)
        done, corrections = select(stands, share, done), select(good & ~stands, corrections + 1, 0)
        again = (done < 1) & (turns < _MOST_TURNS) & (stride > 1e-9 * done)
        return [turns + 1, done, stride, corrections, *base, *direction, *point, *step, *values], again

    _, (_, _, slopes, *matrix) = at(start, ZERO)
    results = repeat([0, 0, 1, 0, *start, *tangent(matrix, slopes), *[ZERO] * (3 * size)], turn)
    return frozen(results[1]), [frozen(x) for x in results[4 : 4 + size]]


def same_root(
    residuals: Sequence[Node],
    unknowns: Sequence[Node],
    origin: Mapping[Node, float],
    moving: Collection[Node],
) -> list[Node]:
    """The root that goes on from the one at `origin`, which has a value for every symbol. NaN where that has ended.

    Of the inputs, those that are not `moving` are constants, which a user may have set.
    """
    start = [const(origin[x]) for x in unknowns]
    inputs = [x for x in origin if x not in unknowns and math.isfinite(origin[x])]
    region = _region(residuals, unknowns, origin)
    line = {x: select(equal(x, origin[x]), x, (1 - _SHARE) * origin[x] + _SHARE * x) for x in inputs}
    on_line, *equations = substitute([region, *residuals], line)
    done, reached = _followed(equations, unknowns, on_line, start)
    # The line may leave the equations' domain, or pass a point where they are flat. Newton's method then starts
    # afresh. A root in another region is another root, unless new constants have made these other equations.
    root = newton(residuals, unknowns, [select(done < 1, a, b) for a, b in zip(start, reached)], region)
    settled = [frozen(x) for x in root]
    (same,) = substitute([region], dict(zip(unknowns, settled)))
    # With one input, the run itself has gone along the line. A fold where that stopped is the end of the root.
    alone = total(as_number(~equal(x, origin[x])) for x in inputs) <= 1
    for share in (0.02, 0.2):
        probe = {x: a + share * (b - a) for x, a, b in zip(unknowns, reached, settled)}
        same &= (done >= 1) | ~alone | substitute([on_line], probe | {_SHARE: done})[0]
    as_given = _all(equal(x, origin[x]) for x in inputs if x not in moving)
    lost = frozen(as_number(as_given & ~same))
    return [select(lost > 0, NAN, x) for x in root]
