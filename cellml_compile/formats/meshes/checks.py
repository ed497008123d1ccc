"""Checks a mesh as it was read: mends what can be mended, with a warning, and refuses the rest."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import ModelWarning, UsageError, warn
from cellml_compile.formats.meshes import overlaps
from cellml_compile.formats.meshes.mesh import CORNERS, DIMENSIONS, Block, Mesh, merged, position
from cellml_compile.formats.meshes.second_order import linear
from cellml_compile.runtime.arrays import Array

Mask = NDArray[np.bool_]
_FLAT = 1e-9
"""An element's area or volume, as a share of a square's or a cube's with as long an edge."""
_AS_CUBE = {"quad": "0132", "pyramid": "01324444", "wedge": "01223455", "hexahedron": "01324576"}
"""The element's corner at each of a square's or a cube's, with x running fastest."""
_MIRRORED = {
    "triangle": "021",
    "quad": "0321",
    "tetra": "0213",
    "pyramid": "03214",
    "wedge": "021354",
    "hexahedron": "03214765",
}
_OTHER_ORDERS = {
    "quad": ["0132"],
    "wedge": ["012354"],
    "hexahedron": ["01234765", "01324576"],
}
"""Some programs go round the top the other way than round the bottom, and some list corners row by row."""


def checked(mesh: Mesh, faces_conduct: bool = True, has_groups: bool = False) -> Mesh:
    """With linear elements that are neither flat, inverted nor repeated.

    Unless `faces_conduct`, elements on the faces and edges of others become markers. In a file that `has_groups`,
    they and repeated elements are how a group is listed, and need no warning.
    """
    _check_numbers(mesh)
    blocks, markers = (merged(linear(mesh, block) for block in each) for each in (mesh.blocks, mesh.markers))
    mesh = replace(mesh, blocks=blocks, markers=markers)
    mesh = _set_apart(mesh, [np.full(len(block), block.kind == "vertex") for block in mesh.blocks], "")
    complaint = "repeats an earlier element. It is counted once."
    mesh = _set_apart(mesh, [*map(overlaps.repeated, mesh.blocks)], "" if has_groups else complaint)
    if not faces_conduct:
        complaint = "is a face or an edge of another element. It is taken to mark that, and does not conduct."
        on_larger = [overlaps.on_larger(mesh, block) for block in mesh.blocks]
        mesh = _set_apart(mesh, on_larger, "" if has_groups else complaint)
    mesh = _well_shaped(mesh)
    _check_nodes(mesh)
    return mesh


def _check_numbers(mesh: Mesh) -> None:
    if len(bad := np.flatnonzero(~(np.abs(mesh.points) < 1e30).all(axis=1))):
        raise UsageError(f"{mesh.nodes.place(bad[0])} has a coordinate that is not finite")
    count = len(mesh.points)
    for block in mesh.blocks:
        if len(block) and (block.nodes.min() < 0 or block.nodes.max() >= count):
            row, corner = np.argwhere((block.nodes < 0) | (block.nodes >= count))[0]
            first = mesh.nodes.labels if isinstance(mesh.nodes.labels, int) else 0
            is_shifted = block.nodes.max() == count and block.nodes.min() > 0
            raise UsageError(
                f"{mesh.elements.place(block.numbers[row])} has the node {int(block.nodes[row, corner]) + first}, "
                f"and {mesh.nodes.file} has the nodes {first} to {first + count - 1}\n  "
                + (
                    f"Number the nodes from {first}."
                    if is_shifted
                    else "Do nodes and elements belong together?"
                )
            )


def _others(count: int) -> str:
    return f" The same holds for {count - 1} more." if count > 1 else ""


def _first(mesh: Mesh, masks: Sequence[Mask]) -> str:
    block, mask = next((block, mask) for block, mask in zip(mesh.blocks, masks) if mask.any())
    return mesh.place(block, int(np.argmax(mask)))


def _set_apart(mesh: Mesh, masks: Sequence[Mask], complaint: str) -> Mesh:
    """These elements become markers."""
    count = sum(int(mask.sum()) for mask in masks)
    if count and complaint:
        warn(f"{_first(mesh, masks)} {complaint}{_others(count)}", ModelWarning)
    kept = [block[~mask] if mask.any() else block for block, mask in zip(mesh.blocks, masks)]
    if not (blocks := merged(kept)):
        raise UsageError(f"{mesh.elements.file} has no lines, surfaces or solids that could conduct")
    markers = merged([*mesh.markers, *(block[mask] for block, mask in zip(mesh.blocks, masks))])
    return replace(mesh, blocks=blocks, markers=markers)


@cache
def _gradients(kind: str) -> Array:
    """Of the shape functions, by axis, point of Gauss and corner."""
    dimensions = DIMENSIONS[kind]
    if kind not in _AS_CUBE:
        return np.hstack([-np.ones((dimensions, 1)), np.eye(dimensions)])[:, None]
    signs = np.array([*itertools.product((-1, 1), repeat=dimensions)])[:, ::-1]
    factors = (1 + signs[:, None] * signs / np.sqrt(3)) / 2
    on_cube = np.moveaxis(signs * factors.prod(axis=-1, keepdims=True) / factors, -1, 0)
    gradients: Array = on_cube @ np.eye(CORNERS[kind])[[*map(int, _AS_CUBE[kind])]]
    return gradients


class _Shapes(NamedTuple):
    flat: Mask
    twisted: Mask
    inverted: Mask
    """Of a surface, whether it faces down the last axis."""


def _shapes(coordinates: Array, block: Block) -> _Shapes:
    """`coordinates` is by axis and node."""
    gradients, parts = _gradients(block.kind), []
    for batch in block.batches():
        corners = np.take(coordinates, batch.nodes.T, axis=1)
        corners -= corners[:, :1].copy()
        edges = np.einsum("dgc,acn->dagn", gradients, corners)
        longest = np.einsum("dagn,dagn->dgn", edges, edges).max(axis=(0, 1))
        if block.dimensions == 1:
            parts.append((longest == 0, *[np.zeros(len(batch), dtype=bool)] * 2))
            continue
        normals = np.cross(edges[0], edges[1], axis=0)
        if block.dimensions == 3:
            sizes = np.einsum("agn,agn->gn", normals, edges[2])
            inverted = sizes[0] < 0
        else:
            sizes = np.linalg.norm(normals, axis=0) * np.sign(np.einsum("agn,an->gn", normals, normals[:, 0]))
            inverted = normals[2, 0] < 0
        least = _FLAT * longest ** (block.dimensions / 2)
        flat = np.abs(sizes).max(axis=0) <= least
        parts.append((flat, ~flat & ~((sizes > 0).all(axis=0) | (sizes < 0).all(axis=0)), inverted & ~flat))
    return _Shapes(*map(np.concatenate, zip(*parts)))


def _reordered(block: Block, order: str, rows: NDArray[Any] | bool = True) -> Block:
    return replace(
        block, nodes=np.where(np.reshape(rows, (-1, 1)), block.nodes[:, [*map(int, order)]], block.nodes)
    )


def _untwisted(mesh: Mesh, coordinates: Array, block: Block) -> tuple[Block, _Shapes]:
    shapes = _shapes(coordinates, block)
    if (shapes.twisted | shapes.flat).all():
        for other in (_reordered(block, order) for order in _OTHER_ORDERS.get(block.kind, [])):
            if not ((own := _shapes(coordinates, other)).twisted.any() or own.flat.all()):
                return other, own
    if count := int(shapes.twisted.sum()):
        raise UsageError(
            f"{mesh.place(block, int(np.argmax(shapes.twisted)))} is twisted: part of it is inverted."
            f"{_others(count)}\n  Put its nodes in order, or mesh that part again."
        )
    if block.kind == "line" and (count := int(shapes.flat.sum())):
        raise UsageError(
            f"{mesh.place(block, int(np.argmax(shapes.flat)))} is flat: it has no length.{_others(count)}\n"
            "  Merge its two nodes, and remove it."
        )
    return block, shapes


def _well_shaped(mesh: Mesh) -> Mesh:
    """Solids, and surfaces in a plane, are turned the right way round. If they then overlap, the mesh is folded."""
    spans = np.ptp(mesh.points, axis=0)
    coordinates = np.ascontiguousarray(
        mesh.points.T[np.argsort(-spans)] if spans.min() == 0 else mesh.points.T
    )
    blocks, shapes = map(list, zip(*(_untwisted(mesh, coordinates, block) for block in mesh.blocks)))
    flat = [shape.flat for shape in shapes]
    if all(mask.all() for mask in flat):
        raise UsageError(
            f"{_first(mesh, flat)} is flat, as are all the others\n  Do the nodes belong to them?"
        )
    filling = 2 if spans.min() == 0 else 3
    odd = [np.zeros(len(block), dtype=bool) for block in blocks]
    for index, (block, shape) in enumerate(zip(blocks, shapes)):
        if block.dimensions == filling and shape.inverted.any():
            blocks[index] = _reordered(block, _MIRRORED[block.kind], shape.inverted)
            upright = ~shape.inverted & ~shape.flat
            odd[index] = min(shape.inverted, upright, key=np.count_nonzero)  # All one way is a convention.
    mesh = replace(mesh, blocks=tuple(blocks))
    if count := sum(int(mask.sum()) for mask in odd):
        solid = [block[~mask] for block, mask in zip(blocks, flat) if block.dimensions == filling]
        if fold := overlaps.folded(solid, [block[mask] for block, mask in zip(blocks, odd)]):
            raise UsageError(
                f"{mesh.place(*fold)} is inverted, and overlaps its neighbour\n"
                "  Move its nodes back, or mesh that part again."
            )
        if filling == 3:
            warn(
                f"{_first(mesh, odd)} is inverted: its nodes are in the opposite order to the others'. "
                f"It overlaps nothing, and is turned round.{_others(count)}",
                ModelWarning,
            )
    return _set_apart(mesh, flat, "is flat, and is left out.")


def _check_nodes(mesh: Mesh) -> None:
    used = mesh.used()
    if len(unused := np.flatnonzero(~used)):
        warn(
            f"{mesh.nodes.place(unused[0])}, at {position(mesh.points[unused[0]])}, is unused: it is in no element, "
            f"and gets no value.{_others(len(unused))}",
            ModelWarning,
        )
    hashes = np.zeros(len(mesh.points) - len(unused), np.uint64)
    for coordinate in mesh.points[used].T:
        hashes = overlaps.scrambled(hashes ^ (coordinate + 0.0).view(np.uint64))
    if len(twins := np.flatnonzero(used)[overlaps.repeats(hashes)]):
        warn(
            f"{mesh.nodes.place(twins[0])}, at {position(mesh.points[twins[0]])}, is at the same place as an earlier "
            f"node, and no current flows between them.{_others(len(twins))} If they should be one, merge them, as "
            "ParaView's Clean to Grid does.",
            ModelWarning,
        )
