"""Takes one rank's part out of a whole mesh, with its nodes in an order that suits the cache."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import Error, ModelWarning, UsageError, warn
from cellml_compile.formats.meshes.mesh import Block, Fibres, Mesh, position
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.mesh import elements
from cellml_compile.tissue.mesh.mesh_library import Graph, along_a_curve
from cellml_compile.tissue.ranks import Ranks

_CELL_WEIGHT = 4
"""The work of a node of the tissue, where one of a bath has 1."""
_SAMPLE = 1 << 12


@dataclass(frozen=True)
class MeshPart:
    """The elements that a rank's own nodes are in. Those nodes come first, tissue before bath, and then the halo.

    The corrected operator reaches further, and so a part then has the elements of those nodes' neighbours too.
    """

    points: Array
    numbers: NDArray[np.int32]
    """The user's."""
    size: int
    cells: int
    """How many of the own nodes are tissue."""
    owners: NDArray[np.int32]
    """The rank of each node of the halo. They are in the order of these, and then of their numbers."""
    tissue: tuple[Block, ...]
    bath: tuple[Block, ...]
    """The `numbers` of these blocks count the part's elements, and are the rows of fibres that go by element."""
    fibres: Fibres
    thicknesses: dict[int, float]
    """By an element's dimensions: what its measure is multiplied by."""

    def batches(self, with_bath: bool) -> Iterator[tuple[Block, bool]]:
        """Each with whether it is tissue."""
        for blocks, is_tissue in ((self.tissue, True), (self.bath if with_bath else (), False)):
            yield from ((batch, is_tissue) for block in blocks for batch in block.batches())

    def volumes(self, block: Block) -> Array:
        """By element and corner."""
        return elements.volumes(self.points, block) * self.thicknesses[block.dimensions]

    def links(self, block: Block, conductivities: Array) -> Array:
        scaled = conductivities * self.thicknesses[block.dimensions]
        return elements.links(self.points, block, scaled, *self.fibres.of(block))


def _thicknesses(mesh: Mesh) -> dict[int, float]:
    """A line or a surface among elements of more dimensions is as thick as their edges are long."""
    most = mesh.dimensions
    sides = [
        np.linalg.norm(
            np.diff(mesh.points[block.nodes[:: 1 + len(block) // _SAMPLE, :3]], axis=1), axis=2
        ).ravel()
        for block in mesh.blocks
        if block.dimensions == most
    ]
    return {size: float(np.concatenate(sides).mean()) ** (most - size) for size in (1, 2, 3)}


def _is_directed(config: Config) -> bool:
    materials = [
        Material.intracellular(config),
        *([Material.extracellular(config)] if config.bidomain else []),
    ]
    return any(len(set(own)) > 1 for material in materials for _, own in material.layers)


def _fibres(config: Config, mesh: Mesh) -> Fibres:
    """The mesh's own, unless the tissue's table gives others."""
    given, count = config.tissue.fibres, len(mesh.points)
    if not given.is_given and mesh.fibres:
        return mesh.fibres
    if not given.is_given and _is_directed(config) and mesh.dimensions > 1:
        warn(
            f"{config.name}: the mesh has no fibres, so they are taken to lie along x\n"
            "  Name their file or array with mesh.fibres, or give tissue.fibres.",
            ModelWarning,
        )
    if given.directions is None:
        assert given.angles is not None
        height = mesh.points[:, 2]
        angles = np.radians(np.interp(height, (height.min(), height.max()), given.angles))
        along = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(count)])
    else:
        along = np.broadcast_to(given.directions, (count, 3)).astype(float)
    lengths = np.linalg.norm(along, axis=1, keepdims=True)
    return Fibres(along / np.where(lengths > 0, lengths, np.nan), None, True, given.where)


def _has_direction(fibres: Fibres, block: Block) -> Mask:
    return np.asarray(fibres.of(block)[0].any(axis=(1, 2)))


def _tissue_elements(config: Config, mesh: Mesh, fibres: Fibres) -> list[Mask]:
    """For each block: those whose corners all lie in the tissue's shape, and that have a fibre."""
    shape = config.tissue.shape
    at_nodes = shape.at_points(mesh.points, slice(None))
    masks, has_gaps = [], not fibres.along.any(axis=1).all()
    for block in mesh.blocks:
        inside = np.concatenate([shape.at_corners(at_nodes, batch).all(axis=1) for batch in block.batches()])
        if has_gaps and block.dimensions > 1 and (shape.is_everything or _is_directed(config)):
            bare = inside & ~np.concatenate([_has_direction(fibres, batch) for batch in block.batches()])
            if bare.any():
                _tell_of_bare(
                    config, f"{mesh.place(block, int(bare.argmax()))} has a fibre of zero", bare.sum()
                )
            inside &= ~bare
        masks.append(inside)
    return masks


def _tell_of_bare(config: Config, fault: str, count: int) -> None:
    if not config.tissue.shape.is_everything:
        raise UsageError(
            f"{fault}, and is one of {count} such in the tissue\n  Give them fibres, or leave them out."
        )
    if not (config.bidomain and config.bidomain.bath):
        warn(
            f"{fault}, which marks a bath. All {count} such are left out of the tissue\n"
            "  To say yourself which elements are tissue, give tissue.tags.",
            ModelWarning,
        )


def _owners(mesh: Mesh, used: Mask, is_cell: Mask, count: int) -> NDArray[np.int32]:
    """METIS gives each rank about the same work, and cuts few links."""
    try:
        import pymetis
    except ImportError:
        raise Error("a mesh on several ranks needs the package pymetis\n  Run pip install pymetis.") from None
    graph = Graph.of(mesh.blocks, len(used), len(used))
    adjacency = pymetis.CSRAdjacency(graph.starts, graph.columns.astype(np.int64))
    weights = np.where(is_cell, _CELL_WEIGHT, used.astype(np.int64))
    options = pymetis.Options(ufactor=5)
    return np.array(
        pymetis.part_graph(count, adjacency, vweights=weights, options=options)[1], dtype=np.int32
    )


def _touching(block: Block, chosen: Mask, is_own: Mask, places: NDArray[np.int32]) -> NDArray[np.intp]:
    """The rows of the chosen elements that have an own corner, in an order that is the same on every rank."""
    rows = np.flatnonzero(chosen & np.concatenate([_fold(np.logical_or, is_own, b) for b in block.batches()]))
    keys = np.concatenate([_fold(np.minimum, places, batch) for batch in block.batches()])[rows]
    return np.sort(keys.astype(np.int64) << 32 | rows) & 0xFFFFFFFF


def _fold(function: np.ufunc, values: NDArray[Any], block: Block) -> NDArray[Any]:
    """Over each element's corners."""
    return np.asarray(function.reduce(values[np.ascontiguousarray(block.nodes.T)]))


def _rows_of(fibres: Fibres, rows: NDArray[Any]) -> Fibres:
    def single(vectors: Array) -> Any:
        result = np.empty((len(rows), 3), np.float32)
        for first in range(0, len(rows), _SAMPLE):
            result[first : first + _SAMPLE] = vectors[rows[first : first + _SAMPLE]]
        return np.nan_to_num(result, copy=False)

    return replace(
        fibres, along=single(fibres.along), sheets=None if fibres.sheets is None else single(fibres.sheets)
    )


def take_part(config: Config, mesh: Mesh, ranks: Ranks) -> MeshPart:
    """Collective."""
    with ranks.warning_once(), ranks.together():
        fibres, used, is_cell = _fibres(config, mesh), mesh.used(), np.zeros(len(mesh.points), dtype=bool)
        masks = _tissue_elements(config, mesh, fibres)
        for block, inside in zip(mesh.blocks, masks):
            is_cell |= mesh.nodes_of([block if inside.all() else block[inside]])
        if not is_cell.any():
            raise UsageError(f"{config.tissue.shape.where} holds no whole element of the mesh")
        if fibres.on_nodes and (bad := is_cell & np.isnan(fibres.along[:, 0])).any() and _is_directed(config):
            at = position(mesh.points[bad.argmax()])
            raise UsageError(f"{fibres.source} has no direction at {at}: it is zero or not finite")
        if is_cell.sum() < 2 * ranks.size:
            raise UsageError(
                f"{config.name}: the tissue has {is_cell.sum()} nodes, too few for {ranks.size} ranks"
            )
    if ranks.size > 1:
        owners = ranks.on_first(lambda: _owners(mesh, used, is_cell, ranks.size))
    else:
        owners = np.zeros(len(used), dtype=np.int32)
    with ranks.together():
        has_bath = bool(config.bidomain and config.bidomain.bath)
        is_own = is_near = used & (owners == ranks.rank)
        if config.solver.space and ranks.size > 1:
            is_near = mesh.nodes_of(
                b[_fold(np.logical_or, is_own, b)] for each in mesh.blocks for b in each.batches()
            )
        return _part(mesh, fibres, masks, has_bath, is_cell, is_own, is_near, owners)


def _part(
    mesh: Mesh,
    fibres: Fibres,
    masks: list[Mask],
    has_bath: bool,
    is_cell: Mask,
    is_own: Mask,
    is_near: Mask,
    owners: NDArray[Any],
) -> MeshPart:
    """With all the elements that the near nodes are in."""
    order = np.lexsort((along_a_curve(mesh.points), ~is_cell))
    places = np.empty(len(order), dtype=np.int32)
    places[order] = np.arange(len(order))
    tissue, bath = (
        [
            block[_touching(block, inside == wanted, is_near, places)]
            for block, inside in zip(mesh.blocks, masks)
        ]
        if wanted or has_bath
        else []
        for wanted in (True, False)
    )
    own, halo = order[is_own[order]], np.flatnonzero(mesh.nodes_of(tissue + bath) & ~is_own)
    halo = halo[np.argsort(owners[halo], kind="stable")]
    numbers = np.concatenate([own, halo]).astype(np.int32)
    places[numbers] = np.arange(len(numbers))
    fibres = _rows_of(
        fibres, numbers if fibres.on_nodes else np.concatenate([b.numbers for b in tissue + bath])
    )
    count = 0
    for batch in (batch for block in tissue + bath for batch in block.batches()):
        batch.nodes[:], batch.numbers[:] = places[batch.nodes], np.arange(count, count + len(batch))
        count += len(batch)
    return MeshPart(
        mesh.points[numbers],
        numbers,
        len(own),
        int(is_cell[own].sum()),
        owners[halo],
        tuple(filter(len, tissue)),
        tuple(filter(len, bath)),
        fibres,
        _thicknesses(mesh),
    )
