"""Each state's kind, as sympy finds it. It shares the definitions with `analysis/`, and none of the code."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy
from sympy.utilities.iterables import connected_components, strongly_connected_components

from cellml_compile.analysis.chains import NEGATIVE_RATE
from cellml_compile.symbolic.calculus import Calculus
from cellml_compile.symbolic.generators import generator, linear_form
from cellml_compile.symbolic.samples import Row, SampleStates
from cellml_compile.symbolic.translation import Expr

_JUMPS = (sympy.core.relational.Relational, sympy.floor, sympy.ceiling)


@dataclass(frozen=True)
class FoundChain:
    states: tuple[Expr, ...]
    total: Expr | None
    """Of all occupancies, if the file leaves one out."""
    generator: Expr


class Classifier:
    """`calculus` must have its constants folded."""

    def __init__(self, calculus: Calculus, samples: SampleStates) -> None:
        self._calculus, self._samples, self._model = calculus, samples, calculus.model
        self._slope = cache(lambda y, x: calculus.derivative(calculus.rates[y], x))
        self._slope_uses = cache(lambda y, x: calculus.states_in(self._slope(y, x)))
        self._jumps_with: dict[Expr, frozenset[Expr]] = {}
        for x, equation in calculus.equations.items():
            self._jumps_with[x] = self._deciding(equation)
        self._rate_jumps_with = {y: self._deciding(rate) for y, rate in calculus.rates.items()}
        self._linear = [
            y for y in calculus.states if y.name != self._model.voltage and self._is_linear(y, [y])
        ]
        self._coupled: set[Expr] = set()
        """States that are linear in one another, and so are no gates, whether or not they form a chain."""
        self.chains = self._find_chains()

    def kind(self, y: Expr) -> str:
        if any(y in chain.states for chain in self.chains):
            return "markov"
        if y not in self._linear or y in self._coupled or self._slope(y, y) == 0:
            return "nonlinear"
        if not self._model.variables[y.name].dimensionless:
            return "nonlinear"
        return "nonlinear" if (self._samples(self._slope(y, y)).value > 0).mean() > 0.25 else "gating"

    def _deciding(self, expression: Expr) -> frozenset[Expr]:
        """The states on which the conditions under an expression depend."""
        own = map(self._calculus.states_in, expression.atoms(*_JUMPS))
        return frozenset().union(*own, *(self._jumps_with.get(x, ()) for x in expression.free_symbols))

    def _is_linear(self, y: Expr, states: Sequence[Expr]) -> bool:
        """Whether the rate of `y` is linear in these states jointly."""
        bent = self._rate_jumps_with[y].union(*(self._slope_uses(y, x) for x in states))
        return bent.isdisjoint(states)

    def _may_feed(self, x: Expr, y: Expr) -> bool:
        """Whether `y` gains from `x` in proportion to it, at a rate that depends on nothing that the loss does not."""
        a, b = (self._model.variables[each.name] for each in (x, y))
        alike = a.units == b.units or (a.dimensionless and b.dimensionless) or bool(a.molar and b.molar)
        if x == y or not alike or x not in self._calculus.states_in(self._calculus.rates[y]):
            return False
        besides = self._slope_uses(y, x).intersection(self._linear) - self._slope_uses(x, x)
        return self._slope(y, x) != 0 and self._is_linear(y, [x, y]) and not besides

    def _find_chains(self) -> list[FoundChain]:
        """All that is linked may be a chain. If not, a part in which all reach all may be, with its sinks or alone."""
        links = [(x, y) for x in self._linear for y in self._linear if self._may_feed(x, y)]
        cores = strongly_connected_components((self._linear, links))
        chains = []
        for group in connected_components((self._linear, links)):
            if whole := self._chain(group):
                chains.append(whole)
                continue
            for core in (core for core in cores if len(core) > 1 and core[0] in group):
                sinks = [y for x, y in links if x in core and y not in core and self._slope(y, y) == 0]
                chains += filter(None, [self._chain([*core, *sinks]) or self._chain(core)])
                self._coupled.update(core if all(self._is_linear(y, core) for y in core) else ())
        return chains

    def _chain(self, members: Iterable[Expr]) -> FoundChain | None:
        states = tuple(y for y in self._calculus.states if y in members)
        if len(states) < 2 or not all(self._is_linear(y, states) for y in states):
            return None
        slopes, feeds = linear_form(self._calculus, states)
        sums = (sympy.Add(*slopes.col(j), evaluate=False) for j in range(len(states)))
        is_fed = not all(map(self._is_zero, feeds))
        total = self._total(states)
        if not is_fed and all(map(self._is_zero, sums)):
            total = None
        elif total is None and is_fed and all(0 not in slopes.row(i) for i, c in enumerate(feeds) if c != 0):
            total = sympy.S.One  # `1 - (a + b + ...)`, multiplied out.
        elif total is None:
            return None
        chain = FoundChain(states, total, generator(slopes, feeds, total))
        return chain if self._has_rates(chain) and not self._is_buffer(chain) else None

    def _is_zero(self, expression: Expr) -> bool:
        return not self._samples(expression).differs(0).any()

    def _total(self, states: Sequence[Expr]) -> Expr | None:
        """The number from which the model takes the sum of these states, if it does."""
        calculus, opened = self._calculus, self._calculus.opened(states)
        written = [*calculus.equations.values(), *(calculus.rates[y] for y in states)]
        for part in sympy.ordered({part for each in written for part in each.atoms(sympy.Add)}):
            if calculus.states_in(part) == set(states):
                constant, rest = opened(part).as_independent(*states, as_Add=True)
                weights = {rest.diff(y) for y in states}
                total = -constant / weights.pop()
                if not weights and total.is_comparable and total > 0:
                    return total
        return None

    def _occupancies(self, chain: FoundChain) -> Row:
        """At the start."""
        start = [self._samples(y).value[0] for y in chain.states]
        return np.array(start if chain.total is None else [*start, float(chain.total) - sum(start)])

    def _has_rates(self, chain: FoundChain) -> bool:
        """Whether something passes between the states, and no rate or occupancy is negative."""
        entries = [entry for (i, j), entry in chain.generator.todok().items() if i != j]
        rates = np.nan_to_num([self._samples(entry).value for entry in entries if not self._is_zero(entry)])
        if not rates.size or (chain.total and self._occupancies(chain)[-1] < -0.01 * chain.total):
            return False
        negative = rates < -NEGATIVE_RATE * np.abs(rates).max(axis=0)
        return not (negative[:, 0] | (negative.mean(axis=1) > 0.25) | (rates < 0).all(axis=1)).any()

    def _is_buffer(self, chain: FoundChain) -> bool:
        """Whether they are amounts that bind another state: the same product is in its rate and in theirs."""
        calculus, first = self._calculus, self._model.variables[chain.states[0].name]
        if first.dimensionless or abs(self._occupancies(chain).sum() - 1) < 0.01:
            return False
        others = (
            x for entry in chain.generator for x in calculus.states_in(entry) if x.name != self._model.voltage
        )
        return any(x in self._slope_uses(x, y) & self._slope_uses(y, y) for x in others for y in chain.states)
