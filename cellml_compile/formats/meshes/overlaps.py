"""Finds elements that are the same as others, lie on their faces or fold over them, by hashes of their nodes."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Block, Mesh

Hashes = NDArray[np.uint64]
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "021 013 123 032",
    "pyramid": "0321 014 124 234 304",
    "wedge": "021 345 0143 1254 2035",
    "hexahedron": "0321 4567 0154 1265 2376 3047",
}
"""Each as it is seen from outside, anticlockwise."""


def scrambled(numbers: NDArray[Any]) -> Hashes:
    """By the finaliser of SplitMix64."""
    mixed = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed


def _sets(nodes: NDArray[Any]) -> Hashes:
    """A hash of each row that ignores its order."""
    hashes: Hashes = scrambled(nodes) @ np.ones(nodes.shape[1], np.uint64)
    return hashes


def _joined(parts: Iterable[Hashes]) -> Hashes:
    return np.concatenate([np.empty(0, np.uint64), *parts])


def repeats(hashes: Hashes) -> NDArray[np.bool_]:
    """Whether each has come before."""
    ordered, found = np.sort(hashes), np.zeros(len(hashes), dtype=bool)
    if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        found = twice[np.minimum(np.searchsorted(twice, hashes), len(twice) - 1)] == hashes
        found[np.flatnonzero(found)[np.unique(hashes[found], return_index=True)[1]]] = False
    return found


def repeated(block: Block) -> NDArray[np.bool_]:
    return repeats(_joined(_sets(batch.nodes) for batch in block.batches()))


def on_larger(mesh: Mesh, block: Block) -> NDArray[np.bool_]:
    """Whether each element is an edge or a face of one with more dimensions."""
    if not (larger := [other for other in mesh.blocks if other.dimensions > block.dimensions]):
        return np.zeros(len(block), dtype=bool)
    marked, size, parts = mesh.nodes_of([block]), block.nodes.shape[1], list[Hashes]()
    for batch in (batch for other in larger for batch in other.batches()):
        near = batch.nodes[marked[batch.nodes].sum(axis=1) >= size]
        for chosen in itertools.combinations(range(near.shape[1]), size):
            part = near[:, chosen]
            parts.append(_sets(part[marked[part].all(axis=1)]))
    return np.isin(_sets(block.nodes), _joined(parts))


def _faces(block: Block) -> Hashes:
    """By element and face, a hash that tells from which side the face is seen."""
    faces = []
    for face in _FACES[block.kind].split():
        nodes = block.nodes[:, [*map(int, face)]].astype(np.int64)
        edges = nodes << 32 | np.roll(nodes, 1, axis=1)
        faces.append(_sets(edges if len(face) > 2 else edges[:, :1]))
    return np.stack(faces, axis=1)


def folded(blocks: Sequence[Block], suspects: Sequence[Block]) -> tuple[Block, int] | None:
    """A suspect that lies on the same side of a face as its neighbour does. All must have positive Jacobians."""
    wanted = np.unique(_joined(_faces(batch).ravel() for block in suspects for batch in block.batches()))
    counts = np.zeros(len(wanted), np.int8)
    for batch in (batch for block in blocks for batch in block.batches()):
        faces = np.sort(_faces(batch), axis=None)
        places = np.minimum(np.searchsorted(wanted, faces), len(wanted) - 1)
        places, found = np.unique(places[wanted[places] == faces], return_counts=True)
        counts[places] += found.astype(np.int8)
    if len(shared := wanted[counts > 1]):
        for batch in (batch for block in suspects for batch in block.batches()):
            if (is_folded := np.isin(_faces(batch), shared).any(axis=1)).any():
                return batch, int(np.argmax(is_folded))
    return None
