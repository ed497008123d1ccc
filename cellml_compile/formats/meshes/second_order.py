"""Splits elements of second order into linear ones, so that every node has a value and curved walls stay so."""

from __future__ import annotations

import itertools
from collections import defaultdict

import numpy as np

from cellml_compile.errors import ModelWarning, UsageError, warn
from cellml_compile.formats.meshes.mesh import CORNERS, Block, Mesh
from cellml_compile.runtime.arrays import Array

_TRIANGLE, _SQUARE = [(0, 0), (1, 0), (0, 1)], [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [*_TRIANGLE],
    "quad": [*_SQUARE],
    "tetra": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "wedge": [(*corner, z) for z in (0, 1) for corner in _TRIANGLE],
    "hexahedron": [(*corner, z) for z in (0, 1) for corner in _SQUARE],
}
_MIDDLES = {
    "triangle": ["01 12 02"],
    "wedge": ["01 12 02 04 15 05", "04 15 05 34 45 35"],
    "tetra": [
        "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
        "02 13 03 01, 02 13 23 03, 02 13 12 23, 02 13 01 12",
        "03 12 01 02, 03 12 02 23, 03 12 23 13, 03 12 13 01",
    ],
}
"""What is left when a half-size copy is cut from each corner. A node is named by two corners that it lies between.
The middle of a tetrahedron is split around one of three diagonals."""


def linear(mesh: Mesh, block: Block) -> Block:
    corners = CORNERS[block.kind]
    if block.nodes.shape[1] == corners or not len(block):
        return Block(block.kind, block.nodes[:, :corners], block.tags, block.numbers)
    between, reference = defaultdict(list), np.array(_CORNERS.get(block.kind, []))
    for first, second in itertools.product(range(len(reference)), repeat=2):
        between[tuple(reference[first] + reference[second])].append((first, second))
    if block.nodes.shape[1] != len(between):
        warn(
            f"{mesh.place(block, 0)} and others are of the kind {block.kind} with {block.nodes.shape[1]} nodes. "
            "Only their corners are used.",
            ModelWarning,
        )
        return Block(block.kind, block.nodes[:, :corners].copy(), block.tags, block.numbers)
    weights = np.array(
        [np.bincount(np.ravel(pairs), minlength=corners) / (2 * len(pairs)) for pairs in between.values()]
    )
    columns = _columns(mesh, block, weights)
    column = {f"{a}{b}": at for at, pairs in zip(columns, between.values()) for a, b in pairs}
    outer = [[column[f"{a}{b}"] for b in range(corners)] for a in range(corners)]
    middles = [
        [[column[name] for name in part.split()] for part in parts.split(",")]
        for parts in _MIDDLES.get(block.kind, [])
    ]
    if block.kind == "tetra":
        ends = block.nodes[:, [middle[0][:2] for middle in middles]]
        lengths = [
            np.linalg.norm(mesh.points[a] - mesh.points[b], axis=1) for a, b in ends.transpose(1, 2, 0)
        ]
        shortest, nodes = np.argmin(lengths, axis=0), np.empty((len(block), 8, 4), np.int32)
        for choice, middle in enumerate(middles):
            nodes[shortest == choice] = block.nodes[shortest == choice][:, outer + middle]
    else:
        nodes = block.nodes[:, outer + [part for middle in middles for part in middle]]
    parts = nodes.shape[1]
    return Block(
        block.kind, nodes.reshape(-1, corners), block.tags.repeat(parts), block.numbers.repeat(parts)
    )


def _columns(mesh: Mesh, block: Block, weights: Array) -> list[int]:
    """Which column has the node at each of these means of the corners. Programs differ, so the places decide."""
    points = mesh.points[block.nodes[:: 1 + len(block) // 500]]
    expected = weights @ points[:, : weights.shape[1]]
    distances = np.linalg.norm(expected[:, :, None] - points[:, None], axis=-1)
    votes = distances.argmin(axis=-1)
    columns = [int(np.bincount(each).argmax()) for each in votes.T]
    if len(set(columns)) < len(columns):
        raise UsageError(
            f"{mesh.place(block, 0)} and others are of second order, but their extra nodes do not lie midway "
            "between their corners\n  Export a mesh of first order."
        )
    return columns
