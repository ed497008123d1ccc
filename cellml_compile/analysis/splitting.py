"""Splits a generator into fast parts that have closed forms and a slow rest, from its rates over voltage.

Splits are ranked by the a priori estimates of Stary and Biktashev (2015, section II-C), in the Frobenius norm.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.analysis import closed_forms
from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.closed_forms import Edge
from cellml_compile.analysis.equations import Equations
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.symbols import DT, END_TIME, STIMULUS, SWITCH_TIME, TIME
from cellml_compile.expr.walk import postorder

VOLTAGES = np.linspace(-90.3, 49.7, 29)
"""In mV. They avoid the round numbers at which formulas tend to be singular."""
_REST = 3
"""The rest's place, after those of the fast parts."""
_REFINED = 3
"""How many of the first guesses are improved."""

_Array = NDArray[np.float64]
_Places = tuple[int, ...]
_cost = lru_cache(maxsize=4096)(closed_forms.cost)


class Estimate(NamedTuple):
    """Coefficients of `dt^2` in the error of one first-order step, per ms^2, each at its worst voltage."""

    total: float
    """`splitting` and `rest` together: the error while the voltage stands still."""
    splitting: float
    """Half the norm of the sum of the parts' commutators."""
    rest: float
    """Half the squared norm of the rest, which takes an Euler step."""
    drift: float
    """Half the sum of the norms of the parts' derivatives by voltage. It adds this much per mV/ms."""


@dataclass(frozen=True)
class Split:
    fast: tuple[tuple[Edge, ...], ...]
    """In the order in which they are applied."""
    rest: tuple[Edge, ...]
    estimate: Estimate
    products: int
    """The multiplications in one first-order step."""


@dataclass(frozen=True)
class Rates:
    """A chain's rates per ms over `VOLTAGES`, with everything else at its initial value."""

    size: int
    edges: tuple[Edge, ...]
    values: tuple[tuple[float, ...], ...]
    known: tuple[bool, ...]
    """Whether a rate depends on voltage at most, so that its values are all that it can be."""


def sample_rates(chain: Chain, equations: Equations) -> Rates:
    model, potential = equations.model, equations.voltage
    ranged = model.knows_scale and not model.variables[model.voltage or ""].dimensionless
    sweep = {potential: VOLTAGES / equations.mv_per_unit} if potential is not None and ranged else {}
    still = dict.fromkeys((TIME, SWITCH_TIME, END_TIME, STIMULUS, DT), 0.0)  # At no step is a pair lumped.
    found = evaluate(chain.rates.values(), {**equations.starting_point(), **still, **sweep})
    rows = np.array([np.broadcast_to(row, VOLTAGES.shape) for row in found]) / equations.ms_per_unit
    usable = np.abs(rows) < 1e30
    known = [
        bool(fine.all()) and all(node.op != "symbol" for node in postorder([rate], stop=sweep))
        for rate, fine in zip(chain.rates.values(), usable)
    ]
    values = tuple(map(tuple, np.where(usable, rows, 0.0).tolist()))
    return Rates(chain.size, tuple(chain.rates), values, tuple(known))


def _norms(matrices: _Array) -> _Array:
    return np.sqrt(np.einsum("vij,vij->v", matrices, matrices))  # type: ignore[no-any-return]


def _rounded(values: _Array) -> float:
    """The largest, to few enough digits that no choice hangs on how a machine rounds."""
    return float(f"{values.max():.5g}")


class Estimator:
    """Estimates the error of any split of one chain."""

    def __init__(self, rates: Rates) -> None:
        self._size, self._values = rates.size, dict(zip(rates.edges, np.array(rates.values)))
        self._generator = lru_cache(maxsize=16)(self._build)

    def _build(self, edges: tuple[Edge, ...]) -> _Array:
        matrices = np.zeros((len(VOLTAGES), self._size, self._size))
        for to, source in edges:
            matrices[:, to, source] = self._values[to, source]
        diagonal = np.arange(self._size)
        matrices[:, diagonal, diagonal] = -matrices.sum(axis=1)
        return matrices

    def _errors(self, parts: Sequence[tuple[Edge, ...]]) -> tuple[_Array, _Array]:
        earlier, *later = map(self._generator, parts)
        commutators = np.zeros_like(earlier)
        for part in later:
            commutators += part @ earlier - earlier @ part
            earlier = earlier + part
        return _norms(commutators) / 2, _norms(self._generator(parts[-1])) ** 2 / 2

    def total(self, fast: Sequence[tuple[Edge, ...]], rest: tuple[Edge, ...]) -> float:
        return _rounded(np.add(*self._errors([*fast, rest])))

    def __call__(self, fast: Sequence[tuple[Edge, ...]], rest: tuple[Edge, ...]) -> Estimate:
        splitting, euler = self._errors([*fast, rest])
        slopes = [_norms(np.gradient(self._generator(part), VOLTAGES, axis=0)) for part in (*fast, rest)]
        return Estimate(*map(_rounded, (splitting + euler, splitting, euler, np.sum(slopes, axis=0) / 2)))


def _products(fast: Sequence[tuple[Edge, ...]], rest: Sequence[Edge]) -> int | None:
    """None if a fast part has no closed form."""
    costs = [cost for part in fast if (cost := _cost(part)) is not None]
    return sum(costs) + len(rest) + len({source for _, source in rest}) if len(costs) == len(fast) else None


def split_with(rates: Rates, fast: tuple[tuple[Edge, ...], ...]) -> Split:
    """The split with these fast parts, which have closed forms."""
    rest = tuple(edge for edge in rates.edges if not any(edge in part for part in fast))
    return Split(fast, rest, Estimator(rates)(fast, rest), _products(fast, rest) or 0)


class _Search:
    """A split is a place for each transition: the number of a fast part, or `_REST`."""

    def __init__(self, rates: Rates) -> None:
        self._rates, self._estimator = rates, Estimator(rates)
        self.score = cache(self._score)
        values = np.array(rates.values)
        self._peaks, self._rises = values.max(axis=1), values[:, -1] > values[:, 0]
        self._movable = [int(i) for i in np.argsort(-self._peaks, kind="stable") if rates.known[i]]
        index = {rates.edges[i]: i for i in self._movable}
        self._reverse = {i: index[edge[::-1]] for edge, i in index.items() if edge[::-1] in index}

    def _parts(self, places: _Places) -> tuple[tuple[tuple[Edge, ...], ...], tuple[Edge, ...]]:
        parts: list[list[Edge]] = [[] for _ in range(_REST + 1)]
        for edge, place in zip(self._rates.edges, places):
            parts[place].append(edge)
        return tuple(tuple(part) for part in parts[:_REST] if part), tuple(parts[_REST])

    def _products(self, places: _Places) -> int | None:
        return _products(*self._parts(places))

    def _score(self, places: _Places) -> tuple[float, int]:
        """The estimate and the cost."""
        products = self._products(places)
        return (np.inf, 1) if products is None else (self._estimator.total(*self._parts(places)), products)

    def work(self, places: _Places) -> float:
        """At first order, the work to reach a given accuracy goes with the estimate times a step's cost."""
        return math.prod(self.score(places))

    def guesses(self) -> Iterator[_Places]:
        """Ever slower transitions count as fast. Those that rise with voltage go together, as do the others."""
        for rising_first in (True, False):
            places = (_REST,) * len(self._rates.edges)
            last = np.inf
            for i in self._movable:
                if self._peaks[i] < last / 1.5:
                    yield places
                    last = self._peaks[i]
                side = int(self._rises[i] != rising_first)
                options = (_moved(places, [i], place) for place in (side, 2, 1 - side))
                places = next((option for option in options if self._products(option) is not None), places)
            yield places

    def refined(self, places: _Places) -> _Places:
        """Moves transitions, alone or with their reverse, while that lowers the work."""
        groups = [[i] for i in self._movable] + [[i, j] for i, j in self._reverse.items() if i < j]
        for _ in range(4):
            before = places
            for group in groups:
                for place in range(_REST + 1):
                    option = _moved(places, group, place)
                    if self.work(option) < self.work(places):
                        places = option
            if places == before:
                break
        return places

    def split(self, places: _Places) -> Split:
        return split_with(self._rates, self._parts(places)[0])


def _moved(places: _Places, group: Sequence[int], place: int) -> _Places:
    moved = list(places)
    for i in group:
        moved[i] = place
    return tuple(moved)


@lru_cache(maxsize=64)
def ranked_splits(rates: Rates) -> tuple[Split, ...]:
    """A few good splits, the lowest estimate first. A rate that is not known ahead is always in the rest."""
    search = _Search(rates)
    candidates = map(search.refined, sorted(dict.fromkeys(search.guesses()), key=search.work)[:_REFINED])
    return tuple(dict.fromkeys(map(search.split, sorted(candidates, key=search.score))))
