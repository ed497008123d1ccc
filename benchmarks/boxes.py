"""Meshes of a box, regular or not, for the benchmarks and the tests of a tissue."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array

_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
_PARTS = {
    "line": [(0, 1)],
    "triangle": [(0, 1, 2), (0, 2, 3)],
    "quad": [(0, 1, 2, 3)],
    "tetra": [(0, a, b, 6) for a, b in itertools.pairwise((1, 2, 3, 7, 4, 5, 1))],
    "wedge": [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)],
    "hexahedron": [tuple(range(8))],
}
"""The elements that fill a cube, by its corners."""


def box(
    size: Sequence[float], spacing: float, kind: str = "tetra", shake: float = 0
) -> tuple[Array, NDArray[Any]]:
    """Points and elements. Each node moves at random by up to `shake` spacings along each axis, within the faces."""
    counts = np.array([round(length / spacing) + 1 for length in size] + [1] * (3 - len(size)))
    indices = np.indices(counts.tolist()).reshape(3, -1).T
    strides = np.array([counts[1] * counts[2], counts[2], 1], dtype=np.int32)
    origins = np.flatnonzero((indices < np.maximum(counts - 1, 1)).all(axis=1)).astype(np.int32)
    elements = origins[:, None, None] + (np.array(_CORNERS, dtype=np.int32) @ strides)[np.array(_PARTS[kind])]
    moves = (
        np.random.default_rng(0).uniform(-shake, shake, indices.shape)
        * (indices > 0)
        * (indices < counts - 1)
    )
    return (indices + moves) * spacing, elements.reshape(-1, elements.shape[-1])


def delaunay(size: Sequence[float], spacing: float, shake: float = 0.3) -> tuple[Array, NDArray[Any]]:
    """Tetrahedra between the shaken nodes, among them slivers. Those that lie flat in a face are left out."""
    from scipy.spatial import Delaunay

    points = box(size, spacing, shake=shake)[0]
    elements = Delaunay(points).simplices
    volumes = np.linalg.det(points[elements[:, 1:]] - points[elements[:, :1]])
    elements[volumes < 0] = elements[volumes < 0][:, [1, 0, 2, 3]]
    return points, elements[np.abs(volumes) > 1e-9 * spacing**3]
