"""The values of sympy expressions at some plausible states, with a bound on what rounding does to them."""

from __future__ import annotations

import math
from collections.abc import Callable, Container
from functools import reduce
from typing import Any, NamedTuple

import mpmath
import numpy as np
import sympy
from numpy.typing import NDArray

from cellml_compile.analysis.equations import constant_names
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.walk import symbol_names
from cellml_compile.symbolic.calculus import Calculus
from cellml_compile.symbolic.translation import Expr

Row = NDArray[np.float64]

COUNT = 48
_ROUNDING = 1e-8
"""The share of its terms by which a sum may differ between two ways of computing it."""
_UNDERFLOW = 1e-130
"""Far below this, the square of a factor may have been lost on the way."""


def _by_mpmath(function: Callable[..., Any]) -> Callable[..., Row]:
    def one(*args: float) -> float:
        try:
            return float(function(*args))
        except (ValueError, TypeError, OverflowError):
            return math.nan

    return np.vectorize(one, otypes=[float])


_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(sympy, name): getattr(np, name) for name in ("exp", "log", "floor", "sign", *_INVERSES)},
    **{getattr(sympy, f"a{name}"): getattr(np, f"arc{name}") for name in _INVERSES},
    **{sympy.Lt: np.less, sympy.Le: np.less_equal, sympy.Gt: np.greater, sympy.Ge: np.greater_equal},
    **{sympy.Eq: np.equal, sympy.Ne: np.not_equal, sympy.Not: np.logical_not, sympy.ITE: np.where},
    **{sympy.Pow: np.power, sympy.Abs: np.abs, sympy.ceiling: np.ceil},
    **{sympy.re: np.real, sympy.im: np.imag, sympy.conjugate: np.conjugate},
    **{sympy.gamma: _by_mpmath(mpmath.gamma), sympy.polygamma: _by_mpmath(mpmath.psi)},
}
_OF_MANY: dict[Any, Callable[..., Any]] = {
    **{sympy.And: np.logical_and, sympy.Or: np.logical_or, sympy.Xor: np.logical_xor},
    **{sympy.Min: np.minimum, sympy.Max: np.maximum},
}


class Sampled(NamedTuple):
    """An expression at each point."""

    value: Row
    size: Row
    """What it would be if no terms cancelled."""

    def differs(self, other: Row | float) -> NDArray[np.bool_]:
        """Where it has a value, and `other` is not that value to rounding."""
        known = np.isfinite(self.value) & np.isfinite(self.size)
        least = 1e-6 * self.size[known].max(initial=_UNDERFLOW)
        with np.errstate(invalid="ignore"):
            return np.array(known & ~(np.abs(self.value - other) <= _ROUNDING * np.maximum(self.size, least)))


class SampleStates:
    """Points beside the initial state, the first very near it, and the others over the range of the potential.

    None has a round value, at which a formula might be 0/0 or a condition at its edge. All are in the file's units.
    """

    def __init__(self, calculus: Calculus) -> None:
        self._calculus, model = calculus, calculus.model
        self._known: dict[Expr, Sampled] = {}
        self._define(constant_names(model))
        self.point: dict[str, Row] = {}
        """Time and the states."""
        random = np.random.RandomState(1)
        for name, initial in model.initial.items():
            start = self._by_the_graph(initial)[0]
            scatter = np.append(1 - 1e-6 * random.rand(), random.uniform(0.5, 1, COUNT - 1))
            self.point[name] = start * scatter if start else (1 - scatter) * 1e-3
        voltage = model.voltage or ""
        if voltage in model.rates and model.knows_scale and model.variables[voltage].millivolts:
            self.point[voltage][1:] = np.linspace(-90.317, 50.283, COUNT - 1) / model.mv_per_voltage_unit
        if model.time:
            self.point[model.time] = np.geomspace(1.03e-6, 1.07e3, COUNT) / model.ms_per_time_unit
        self._known |= {calculus.symbols[name]: _exact(values) for name, values in self.point.items()}
        self._define(model.equations)

    def _by_the_graph(self, node: Node) -> Row:
        given = {
            symbol(name): self._known[self._calculus.symbols[name]].value for name in symbol_names([node])
        }
        return np.broadcast_to(evaluate([node], given)[0], COUNT)

    def _define(self, names: Container[str]) -> None:
        """The root of an implicit equation is the graph's: sympy judges only its derivatives."""
        for name, node in self._calculus.model.equations.items():
            if name in names and (x := self._calculus.symbols[name]) not in self._known:
                equation = self._calculus.equations.get(x)
                self._known[x] = _exact(self._by_the_graph(node)) if equation is None else self(equation)

    def __call__(self, expression: Expr) -> Sampled:
        if expression not in self._known:
            with np.errstate(all="ignore"):
                self._known[expression] = self._computed(expression)
        return self._known[expression]

    def _computed(self, expression: Expr) -> Sampled:
        if expression in (sympy.true, sympy.false):
            return _exact(np.full(COUNT, bool(expression)))
        if not expression.args:
            return _exact(np.full(COUNT, float(expression) if expression.is_comparable else math.nan))
        if isinstance(expression, sympy.Piecewise):
            conditions = [self(condition).value != 0 for _, condition in expression.args]
            pieces = zip(*(self(piece) for piece, _ in expression.args))
            return Sampled(*(np.select(conditions, each, math.nan) for each in pieces))
        values, sizes = zip(*map(self, expression.args))
        if expression.is_Add or expression.is_Mul:
            combine = np.add if expression.is_Add else np.multiply
            return Sampled(reduce(combine, values), reduce(combine, sizes))
        kind = expression.func
        return _exact(reduce(_OF_MANY[kind], values) if kind in _OF_MANY else _FUNCTIONS[kind](*values))


def _exact(values: NDArray[Any]) -> Sampled:
    return Sampled(values.astype(float), np.abs(values.astype(float)))
