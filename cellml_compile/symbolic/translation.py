"""From the graph to sympy, and substitution that keeps what was shared."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import postorder

Expr = Any
"""sympy has no types to check against."""

_LARGE_EXPONENT = 30


def number(value: float) -> Expr:
    """A whole number becomes an integer, so that `m**3` is a polynomial. No other is rounded."""
    if not math.isfinite(value):
        return sympy.nan if math.isnan(value) else sympy.oo if value > 0 else -sympy.oo
    return sympy.Integer(int(value)) if value == int(value) and abs(value) < 1e15 else sympy.Float(value)


def _exp(argument: Expr) -> Expr:
    """sympy writes `exp(x + 900.0)` as a product, whose factors overflow as doubles. It leaves fractions inside."""
    offset, rest = argument.as_coeff_Add()
    is_large = offset.is_Float and rest != 0 and abs(offset) > _LARGE_EXPONENT
    return sympy.exp(sympy.Rational(repr(float(offset))) + rest if is_large else argument)


def _select(condition: Expr, if_true: Expr, if_false: Expr) -> Expr:
    others = if_false.args if isinstance(if_false, sympy.Piecewise) else [(if_false, True)]
    return sympy.Piecewise((if_true, condition), *(() if if_false is sympy.nan else others))


def _trunc(x: Expr) -> Expr:
    return sympy.Piecewise((sympy.floor(x), x >= 0), (sympy.ceiling(x), True))


def _ordered(relation: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    """As in C, nothing is less or greater than what has no value."""

    def compare(a: Expr, b: Expr) -> Expr:
        try:
            return relation(a, b)
        except TypeError:
            return sympy.false

    return compare


_SAME_NAME = "sqrt log floor gamma sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(sympy, name) for name in _SAME_NAME.split()},
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv},
    **{"neg": operator.neg, "pow": operator.pow, "abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max},
    **{"lt": _ordered(sympy.Lt), "le": _ordered(sympy.Le), "eq": sympy.Eq, "ne": sympy.Ne},
    **{"and": sympy.And, "or": sympy.Or, "xor": sympy.Xor, "not": sympy.Not, "select": _select},
    **{"exp": _exp, "ceil": sympy.ceiling, "trunc": _trunc},
    "log10": lambda x: sympy.log(x) / sympy.log(10),
    "rem": lambda a, b: a - b * _trunc(a / b),
}


class Translator:
    """Gives the sympy form of a model's own equations. `symbols` has that of each name in them."""

    def __init__(self, symbols: Mapping[str, Expr]) -> None:
        self._symbols = symbols
        self._known: dict[Node, Expr] = {}

    def __call__(self, root: Node) -> Expr:
        for node in postorder([root], stop=self._known):
            self._known[node] = self._one(node, [self._known[arg] for arg in node.args])
        return self._known[root]

    def _one(self, node: Node, args: list[Expr]) -> Expr:
        match node.op:
            case "const":
                return number(node.value)
            case "truth":
                return sympy.true if node.value else sympy.false
            case "symbol":
                return self._symbols[node.value]
            case "item":
                return args[0][node.value]
            case "solve":
                size = node.value
                return solved(sympy.Matrix(size, size, args[:-size]), sympy.Matrix(args[-size:]))
        return _FUNCTIONS[node.op](*args)


def solved(matrix: Expr, right: Expr) -> Expr:
    """`x` with `matrix x = right`. Nothing is simplified, so that the work stays that of an elimination."""
    return matrix.LUsolve(right, iszerofunc=lambda entry: entry == 0)


_REBUILT: dict[Any, Callable[..., Expr]] = {
    sympy.exp: _exp,
    **{kind: _ordered(kind) for kind in (sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge)},
}


class Inliner:
    """Like `xreplace`, but a part that occurs many times is visited once. `images` may grow between calls."""

    def __init__(self, images: Mapping[Expr, Expr]) -> None:
        self.images = dict(images)

    def __call__(self, expression: Expr) -> Expr:
        if expression not in self.images:
            args = tuple(map(self, expression.args))
            build = _REBUILT.get(expression.func, expression.func)
            self.images[expression] = expression if args == expression.args else build(*args)
        return self.images[expression]
