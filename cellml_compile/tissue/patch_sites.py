"""Picks the `patches` of a mesh and gathers them, in a way that does not depend on the ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.geometry import Mask
from cellml_compile.tissue.patches import Links
from cellml_compile.tissue.stars import Stars

_MOST_SITES, _NODES_PER_SITE = 8, 800
_CANDIDATES = 12
"""A site's middle is the deepest of so many nodes."""
_RIM = 0.05
"""A site ends where its weight falls to this share of the middle's."""
_SHALLOW = 0.02
"""Nodes that are shallower count for ever less, as a plane wave does not end at a face."""


class Site(NamedTuple):
    """Its functions are collective, and give all its nodes, with the middle one first."""

    domain: Domain
    nodes: NDArray[np.int64]
    """Those that this rank has."""
    places: NDArray[np.intp]
    """Of those, among all."""
    weights: Array
    """Of all."""
    spread: Array
    """The covariance of their points."""

    def _joined(self, own: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate(self.domain.ranks.everyones(own))

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        return self._joined(values[self.nodes])[np.argsort(self._joined(self.places))]

    def links(self, around: Iterable[Stars], rates: Callable[[Stars], Array]) -> Links:
        """From the stars of its own nodes."""
        tables = [np.empty((0, 5))]
        for some in around:
            rows = self.places[np.searchsorted(self.nodes, some.nodes)].repeat(some.places.shape[1])
            tables.append(np.column_stack([rows, some.vectors.reshape(-1, 3), rates(some).ravel()]))
        table = self._joined(np.vstack(tables))
        table = table[table[:, 4] != 0]
        table = table[np.lexsort(table.T[::-1])]
        return Links(table[:, 0].astype(np.intp), table[:, 1:4], table[:, 4])


def shallowness(domain: Domain, smoothed: Callable[[Array], Array]) -> Array:
    """Of each own node: how far the mean of those around it lies from it, beside their spread. Collective."""
    drift, spread = np.zeros((2, len(domain.nodes)))
    for along in domain.points(domain.nodes).T:
        mean = smoothed(along)
        drift += np.square(mean - along)
        spread += smoothed(along**2) - mean**2
    return drift / np.maximum(spread, 1e-12)


def sites(
    domain: Domain, chosen: Mask, shallow: Array, smoothed: Callable[[NDArray[Any]], Array]
) -> Iterator[Site]:
    """Among these own nodes, at random but away from the tissue's faces. Collective."""
    everyones, numbers = domain.ranks.everyones, domain.numbers(domain.nodes)
    nodes = np.flatnonzero(chosen)
    count = min(-(-sum(everyones(len(nodes))) // _NODES_PER_SITE), _MOST_SITES)
    lots = np.random.default_rng(0).random(max(everyones(numbers.max(initial=0))) + 1)[numbers]
    nodes = nodes[np.argsort(lots[nodes])[: count * _CANDIDATES]]
    own = np.column_stack([lots[nodes], shallow[nodes].round(6), numbers[nodes]])
    drawn = sorted(row for rows in everyones(own.tolist()) for row in rows)[: count * _CANDIDATES]
    for first in range(count):
        is_middle = numbers == min(drawn[first::count], key=lambda row: row[1])[2]
        heat = smoothed(smoothed(is_middle)) * chosen
        nodes = np.flatnonzero(heat > _RIM * max(everyones(heat.max(initial=0))))
        columns = numbers, is_middle, heat * domain.volumes()[: len(heat)], shallow
        table = np.vstack(
            everyones(np.column_stack([*(each[nodes] for each in columns), domain.points(nodes)]))
        )
        table = table[np.lexsort((table[:, 0], -table[:, 1]))]
        order = np.argsort(table[:, 0])
        places = order[np.searchsorted(table[order, 0], numbers[nodes])]
        weights = table[:, 2] / (1 + (table[:, 3] / _SHALLOW) ** 2)
        yield Site(domain, nodes, places, weights, np.cov(table[:, 4:].T, aweights=table[:, 2], ddof=0))
