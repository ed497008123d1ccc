"""The closed forms of `+hos`, in a chain's own rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import mpmath
import numpy as np
import sympy

from cellml_compile.analysis import closed_forms
from cellml_compile.symbolic.translation import Expr


def _convolved(*rates: Any) -> Any:
    """The corner of the exponential of a matrix with the rates on its diagonal, and ones below that."""
    matrix = mpmath.diag([-rate for rate in rates])
    for row in range(1, len(rates)):
        matrix[row, row - 1] = 1
    with mpmath.extradps(20):
        return mpmath.expm(matrix)[len(rates) - 1, 0]


class decays(sympy.Function):  # type: ignore[misc]
    """The convolution of the decays `exp(-q t)`, for each argument `q`, at `t = 1`.

    That is the sum over i of `exp(-qi) / prod(qj - qi, j != i)`, which `rewrite(exp)` writes out. Unlike that
    sum, the function has a value where arguments are equal, and loses no digits where they are near.
    """

    _imp_ = staticmethod(np.vectorize(lambda *rates: float(_convolved(*map(float, rates))), otypes=[float]))

    def _eval_evalf(self, prec: int) -> Expr | None:
        if not all(rate.is_comparable for rate in self.args):
            return None
        with mpmath.workprec(prec):
            return sympy.Float(_convolved(*(rate._to_mpmath(prec) for rate in self.args)), precision=prec)

    def _eval_rewrite_as_exp(self, *rates: Expr, **_: object) -> Expr:
        x, residues = sympy.Dummy(), []
        for rate in dict.fromkeys(rates):
            others, order = (other - x for other in rates if other != rate), rates.count(rate) - 1
            slope = sympy.diff(sympy.exp(-x) / sympy.Mul(*others), x, order)
            residues.append((-1) ** order / sympy.factorial(order) * slope.subs(x, rate))
        return sympy.Add(*residues)

    def fdiff(self, argindex: int = 1) -> Expr:
        return -decays(*self.args, self.args[argindex - 1])


def exponential(generator: Expr, edges: Sequence[closed_forms.Edge], step: Expr) -> Expr:
    """The exponential of `step` times the part of a generator that has these transitions."""
    flows = {sympy.Symbol(closed_forms.flow_name(edge)): generator[edge] * step for edge in edges}
    matrix = sympy.eye(generator.rows)
    for entry, form in closed_forms.derive(tuple(edges)).items():
        matrix[entry] = form.replace(sympy.Function("E"), decays).xreplace(flows)
    return sympy.ImmutableMatrix(matrix)
