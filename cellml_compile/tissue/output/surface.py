"""Finds the surface of a mesh, and which of its nodes each pixel of a picture shows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Mesh
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Mask

Corners = NDArray[Any]
"""Nodes, by face or line and by corner."""
_FACES: dict[str, list[tuple[int, ...]]] = {
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_PIXELS_AT_ONCE = 1 << 18
_PEN = [(x, y, 0) for x in (-1, 0, 1) for y in (-1, 0, 1)]


def _elements(mesh: Mesh, tissue: Mask, dimensions: int) -> Iterator[tuple[str, Corners]]:
    for block in mesh.blocks:
        for batch in block.batches() if block.dimensions == dimensions else ():
            yield block.kind, batch.nodes[tissue[batch.nodes].all(axis=1)]


def _outer_faces(mesh: Mesh, tissue: Mask) -> Iterator[Corners]:
    """Those that only one solid has. A face is known by the sum of a random number for each of its nodes."""
    numbers = np.random.default_rng(0).integers(1 << 61, size=len(tissue))

    def faces() -> Iterator[Corners]:
        return (nodes[:, face] for kind, nodes in _elements(mesh, tissue, 3) for face in _FACES[kind])

    keys = np.concatenate([[-1], *(numbers[each].sum(axis=1) for each in faces())])
    keys.sort()
    differs = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    single = keys[differs[1:] & differs[:-1]]
    for each in faces():
        own = numbers[each].sum(axis=1)
        yield each[single[np.searchsorted(single, own, "right") - 1] == own]


def surface_of(mesh: Mesh, tissue: Mask) -> tuple[Corners, Corners]:
    """The triangles and the lines that can be seen of the elements whose nodes are all tissue."""
    faces = [*_outer_faces(mesh, tissue), *(nodes for _, nodes in _elements(mesh, tissue, 2))]
    triangles = [each[:, (0, at, at + 1)] for each in faces for at in range(1, each.shape[1] - 1)]
    lines = [nodes for _, nodes in _elements(mesh, tissue, 1)]
    return np.vstack([np.empty((0, 3), int), *triangles]), np.vstack([np.empty((0, 2), int), *lines])


def _counted(counts: NDArray[Any]) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    """Each item's index as often as its count, and a number from 0 with each. They come in batches."""
    bounds = np.flatnonzero(np.diff(np.cumsum(counts) // _PIXELS_AT_ONCE)) + 1
    for items in np.split(np.arange(len(counts)), bounds):
        own = counts[items]
        yield items.repeat(own), np.arange(own.sum()) - (np.cumsum(own) - own).repeat(own)


class Canvas:
    """For each pixel: three nodes, their weights, and how well it is lit. What is nearest to the eye is kept."""

    def __init__(self, width: int, height: int, points: Array) -> None:
        """`points` are in pixels: to the right, up, and towards the eye."""
        self._points, self._depth = points, np.full((height, width), -np.inf)
        self.nodes, self.weights = np.zeros((height, width, 3), np.int32), np.zeros((height, width, 3))
        self.light = np.ones((height, width))

    def _paint(self, x: NDArray[Any], y: NDArray[Any], depth: Array, *shown: NDArray[Any]) -> None:
        pixels = y * self._depth.shape[1] + x
        np.maximum.at(self._depth.reshape(-1), pixels, depth)
        front = depth >= self._depth[y, x]
        layers: tuple[NDArray[Any], ...] = self.nodes, self.weights, self.light
        for kept, values in zip(layers, shown):
            kept[y[front], x[front]] = values[front]

    def add_triangles(self, triangles: Corners, lamp: Array) -> None:
        corners = self._points[triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = np.minimum(np.abs(normals @ lamp) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300), 1)
        low = np.ceil(corners[..., :2].min(axis=1) - 0.5).astype(int)
        sides = np.floor(corners[..., :2].max(axis=1) - 0.5).astype(int) + 1 - low
        for which, number in _counted(sides.prod(axis=1) * (np.abs(normals[:, 2]) > 1e-9)):
            y, x = np.divmod(number, sides[which, 0]) + low[which, ::-1].T
            dx, dy = corners[which, :, 0] - (x[:, None] + 0.5), corners[which, :, 1] - (y[:, None] + 0.5)
            areas = dx[:, (1, 2, 0)] * dy[:, (2, 0, 1)] - dx[:, (2, 0, 1)] * dy[:, (1, 2, 0)]
            weights = areas / normals[which, 2:]
            inside = (weights > -1e-9).all(axis=1)
            which, weights = which[inside], weights[inside]
            depth = (weights * corners[which, :, 2]).sum(axis=1)
            self._paint(x[inside], y[inside], depth, triangles[which], weights, light[which])

    def add_lines(self, lines: Corners) -> None:
        """They are lifted a little, so that one on a surface shows."""
        ends = self._points[lines]
        counts = np.abs(ends[:, 1] - ends[:, 0])[:, :2].max(axis=1).astype(int) + 2
        for which, number in _counted(counts):
            share = number / (counts[which] - 1)
            weights = np.column_stack([1 - share, share, 0 * share])
            along = np.einsum("ij,ijk->ik", weights[:, :2], ends[which])
            for offset in _PEN:
                x, y, depth = (along + offset).T
                shown = lines[which][:, (0, 1, 1)], weights, np.ones(len(which))
                self._paint(x.astype(int), y.astype(int), depth + 3, *shown)
