"""Nodes of a mesh with the links around them, in rectangular arrays, and the directions in which each conducts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.mesh.mesh_library import Graph

_LINKS_AT_ONCE = 1 << 14
_INSULATING = 1e-6
"""A direction with less than this share of a node's greatest diffusivity carries no wave."""


class Stars(NamedTuple):
    """By node and link."""

    nodes: NDArray[np.int64]
    places: NDArray[np.int64]
    """In the graph."""
    others: NDArray[Any]
    vectors: Array

    def squares(self) -> Array:
        """Of the links' lengths."""
        x, y, z = np.moveaxis(self.vectors, 2, 0)
        return np.asarray(x * x + y * y + z * z)


def stars(graph: Graph, points: Array, nodes: NDArray[np.int64]) -> Iterator[Stars]:
    """Nodes with the same number of links come together, so that a result does not depend on a node's company."""
    counts = np.diff(graph.starts)[nodes]
    for count in np.unique(counts[counts > 0]).tolist():
        alike, size = nodes[counts == count], 1 + _LINKS_AT_ONCE // count
        for some in (alike[first : first + size] for first in range(0, len(alike), size)):
            places = graph.starts[some, None] + np.arange(count)
            others = graph.columns[places]
            yield Stars(some, places, others, points.take(others, axis=0) - points[some, None])


class Frames(NamedTuple):
    """By node: the principal directions of its diffusivity, the fastest first."""

    axes: NDArray[np.float32]
    """By node, axis of space and direction."""
    scales: NDArray[np.float32]
    """One over the root of each diffusivity, which scales a length as in `strands`; or 0 where no wave goes."""

    @classmethod
    def of(cls, tensors: NDArray[Any], dimensions: NDArray[Any]) -> Frames:
        """On a surface that bends, the mean of the elements' tensors has a third direction, which is dropped."""
        frames = cls(np.empty((len(tensors), 3, 3), np.float32), np.empty((len(tensors), 3), np.float32))
        for rows in (
            slice(first, first + _LINKS_AT_ONCE) for first in range(0, len(tensors), _LINKS_AT_ONCE)
        ):
            values, axes = (part[..., ::-1] for part in np.linalg.eigh(tensors[rows]))
            conducts = (values > _INSULATING * values[:, :1]) & (np.arange(3) < dimensions[rows, None])
            frames.axes[rows], frames.scales[rows] = axes, conducts / np.sqrt(np.where(conducts, values, 1))
        return frames

    def turned(self, around: Stars) -> Array:
        """The links' vectors in each node's own directions."""
        return np.asarray(around.vectors @ self.axes[around.nodes].astype(float))

    def scaled(self, around: Stars) -> Array:
        return self.turned(around) * self.scales[around.nodes, None]
