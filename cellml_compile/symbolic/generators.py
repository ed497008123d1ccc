"""The generator matrix of states that are linear in one another, read off their rates."""

from __future__ import annotations

from collections.abc import Sequence

import sympy

from cellml_compile.symbolic.calculus import Calculus
from cellml_compile.symbolic.translation import Expr, Inliner


def _tidy(entry: Expr) -> Expr:
    """Multiplied out, if terms then cancel."""
    return min(entry, sympy.expand_mul(entry, deep=False), sympy.expand_mul(entry), key=sympy.count_ops)


def linear_form(calculus: Calculus, states: Sequence[Expr]) -> tuple[Expr, Expr]:
    """The matrix `J` and the column `c` with which the states' rates are `J y + c`."""
    rates = [calculus.rates[y] for y in states]
    opened, empty = calculus.opened(states), Inliner(dict.fromkeys(states, sympy.S.Zero))
    slopes = sympy.Matrix([[calculus.derivative(rate, y) for y in states] for rate in rates])
    return slopes, sympy.Matrix([empty(opened(rate)) for rate in rates])


def generator(slopes: Expr, feeds: Expr, total: Expr | None) -> Expr:
    """The matrix `A` with which occupancies `p` have the rates `A p`, from `linear_form`.

    With a `total`, there is one more occupancy, which is the total less the others. What feeds a state comes from
    it, and it gains what the others lose.
    """
    if total is None:
        return slopes.applyfunc(_tidy)
    inflow = feeds / total
    matrix = (slopes + inflow * sympy.ones(1, slopes.cols)).row_join(inflow).applyfunc(_tidy)
    return matrix.col_join(-sympy.ones(1, matrix.rows) * matrix).applyfunc(_tidy)


def part_of(matrix: Expr, edges: Sequence[tuple[int, int]]) -> Expr:
    """The generator that has only these transitions, each as (to, from)."""
    part = sympy.zeros(matrix.rows)
    for to, source in edges:
        part[to, source] = matrix[to, source]
        part[source, source] -= matrix[to, source]
    return sympy.ImmutableMatrix(part)
