"""Picks the `patches` of a mesh and gathers them, in a way that does not depend on the ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.mesh.patches import Links
from cellml_compile.tissue.mesh.stars import Frames, Stars

_MOST_SITES, _NODES_PER_SITE = 8, 800
_SCATTER = 2654435761
"""2^32 over the golden ratio: its multiples are spread evenly."""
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

    def links(self, around: Iterable[Stars], frames: Frames, rates: Callable[[Stars], Array]) -> Links:
        """From the stars of its own nodes."""
        tables = [np.empty((0, 5), np.float32)]
        for some in around:
            rows = self.places[np.searchsorted(self.nodes, some.nodes)].repeat(some.places.shape[1])
            turned = frames.turned(some) * (frames.scales[some.nodes, None] > 0)
            vectors = turned @ frames.axes[some.nodes].swapaxes(1, 2)
            tables.append(
                np.column_stack([rows, vectors.reshape(-1, 3), rates(some).ravel()]).astype(np.float32)
            )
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
    """Among these own nodes: at random by volume, and then moved away from the tissue's faces. Collective."""
    everyones, numbers = domain.ranks.everyones, domain.numbers(domain.nodes)
    volumes = domain.volumes()[domain.nodes]

    def least(values: Array, nodes: NDArray[np.intp], count: int) -> list[float]:
        nodes = nodes[np.lexsort((numbers[nodes], values[nodes]))[:count]]
        rows = everyones(np.column_stack([values[nodes], numbers[nodes]]).tolist())
        return [number for _, number in sorted(row for own in rows for row in own)[:count]]

    def warm(heat: Array) -> NDArray[np.intp]:
        return np.flatnonzero(chosen & (heat > _RIM * max(everyones(heat[chosen].max(initial=0)))))

    lots = -np.log((numbers * _SCATTER % 2**32 + 0.5) / 2**32) / volumes
    count = min(math.ceil(sum(everyones(chosen.sum())) / _NODES_PER_SITE), _MOST_SITES)
    for drawn in least(lots, np.flatnonzero(chosen), count):
        is_middle = np.isin(numbers, least(shallow.round(6), warm(smoothed(numbers == drawn)), 1))
        nodes = warm(heat := smoothed(smoothed(is_middle)))
        columns = numbers, is_middle, heat * volumes, shallow
        table: Array = np.vstack(
            everyones(np.column_stack([*(each[nodes] for each in columns), domain.points(nodes)]))
        )
        table = table[np.lexsort((table[:, 0], -table[:, 1]))]
        order = np.argsort(table[:, 0])
        places = order[np.searchsorted(table[order, 0], numbers[nodes])]
        weights = table[:, 2] / (1 + (table[:, 3] / _SHALLOW) ** 2)
        yield Site(domain, nodes, places, weights, np.cov(table[:, 4:].T, aweights=table[:, 2], ddof=0))
