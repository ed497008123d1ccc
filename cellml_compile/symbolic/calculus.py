"""A model's equations in sympy, and their derivatives by the states, which sympy takes by itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy

from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import symbol_names
from cellml_compile.model.graphs import strong_components
from cellml_compile.model.model import Model
from cellml_compile.symbolic.translation import Expr, Inliner, Translator, solved

_STEPWISE = (sympy.floor, sympy.ceiling, sympy.sign)


@dataclass(frozen=True)
class ImplicitSystem:
    """Variables that have no formula: they make the residuals zero."""

    unknowns: tuple[Expr, ...]
    residuals: tuple[Expr, ...]


def _iterated_systems(model: Model) -> dict[str, dict[str, Node]]:
    """For each variable that Newton's method finds, the residuals of all that are found with it."""
    residuals = {e.variable: e.left - e.right for e in model.implicit if e.variable in model.iterated}
    uses = {name: [x for x in symbol_names([r]) if x in residuals] for name, r in residuals.items()}
    systems = [{name: residuals[name] for name in names} for names in strong_components(uses)]
    return {name: system for system in systems for name in system}


def _partial(expression: Expr, x: Expr) -> Expr:
    """What is constant between jumps has a slope of zero."""
    steps = {step: sympy.Dummy(real=True) for step in expression.atoms(*_STEPWISE) if step.has(x)}
    slope = expression.xreplace(steps).diff(x).xreplace({dummy: step for step, dummy in steps.items()})
    return slope.replace(sympy.Heaviside, lambda *args: sympy.Heaviside(*args).rewrite(sympy.Piecewise))


class Calculus:
    """Each equation stays in the names of the variables that it uses, and derivatives follow the chain rule.

    With `fold_constants`, constants are numbers from the start, so that what they switch off is gone.
    """

    def __init__(self, model: Model, fold_constants: bool = False) -> None:
        self.model = model
        self.symbols = {name: sympy.Symbol(name, real=True) for name in model.variables}
        self.time = self.symbols[model.time] if model.time else None
        self.states = [self.symbols[name] for name in model.rates]
        translate, fold = Translator(self.symbols), Inliner({})
        systems = _iterated_systems(model)
        self.equations: dict[Expr, Expr] = {}
        """Each constant and computed variable that has a formula, after those that it uses."""
        self.implicit: dict[Expr, ImplicitSystem] = {}
        self._states_in: dict[Expr, frozenset[Expr]] = {}
        self._inputs: dict[Expr, frozenset[Expr]] = {y: frozenset([y]) for y in self.states}
        for name, equation in model.equations.items():
            x = self.symbols[name]
            if name in systems:
                unknowns = tuple(self.symbols[each] for each in systems[name])
                residuals = tuple(fold(translate(residual)) for residual in systems[name].values())
                self.implicit[x] = ImplicitSystem(unknowns, residuals)
                self._inputs[x] = frozenset().union(*map(self.states_in, residuals))
                continue
            self.equations[x] = value = fold(translate(equation))
            self._inputs[x] = self.states_in(value)
            if fold_constants and not value.free_symbols:
                fold.images[x] = value
        self.rates = {self.symbols[name]: fold(translate(rate)) for name, rate in model.rates.items()}
        self._partials: dict[tuple[Expr, Expr], Expr] = {}
        self._slopes: dict[Expr, dict[Expr, Expr]] = {}

    def states_in(self, expression: Expr) -> frozenset[Expr]:
        """Those on which it depends, through any variables."""
        if not expression.args:
            return self._inputs.get(expression, frozenset())
        if expression not in self._states_in:
            self._states_in[expression] = frozenset().union(*map(self.states_in, expression.args))
        return self._states_in[expression]

    def derivative(self, expression: Expr, y: Expr) -> Expr:
        """By a state, with time and the other states held."""
        return self._chained(expression, self._slopes_by(y))

    def _chained(self, expression: Expr, slopes: dict[Expr, Expr]) -> Expr:
        terms = []
        for x in expression.free_symbols & slopes.keys():
            if (expression, x) not in self._partials:
                self._partials[expression, x] = _partial(expression, x)
            terms.append(self._partials[expression, x] * slopes[x])
        return sympy.Add(*terms)

    def _slopes_by(self, y: Expr) -> dict[Expr, Expr]:
        """The derivative of each variable that varies with a state."""
        if y not in self._slopes:
            slopes = self._slopes[y] = {y: sympy.S.One}
            for x, inputs in self._inputs.items():
                if y not in inputs or x in slopes:
                    continue
                if x in self.implicit:
                    slopes |= self._implicit_slopes(self.implicit[x], slopes)
                elif x in self.equations and (slope := self._chained(self.equations[x], slopes)) != 0:
                    slopes[x] = slope
        return self._slopes[y]

    def _implicit_slopes(self, system: ImplicitSystem, slopes: dict[Expr, Expr]) -> dict[Expr, Expr]:
        """By the theorem of the implicit function."""
        matrix = sympy.Matrix([[_partial(r, x) for x in system.unknowns] for r in system.residuals])
        right = sympy.Matrix([-self._chained(residual, slopes) for residual in system.residuals])
        return dict(zip(system.unknowns, solved(matrix, right)))

    @cached_property
    def inline(self) -> Inliner:
        """Puts each variable's equation in its place, down to the states, time and numbers."""
        return self._opening(self.equations)

    def opened(self, states: Sequence[Expr]) -> Inliner:
        """The same for only those variables that depend on these states, so that the states show."""
        return self._opening(x for x in self.equations if not self._inputs[x].isdisjoint(states))

    def _opening(self, variables: Iterable[Expr]) -> Inliner:
        substitute = Inliner({})
        for x in variables:
            substitute.images[x] = substitute(self.equations[x])
        return substitute
