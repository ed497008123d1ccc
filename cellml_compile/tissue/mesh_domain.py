"""One rank's part of a mesh as a `Domain`, and the refusal of a mesh that does not fit in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cellml_compile.formats.meshes.mesh import Block, position
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue import mesh_library
from cellml_compile.tissue.config import Config
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.geometry import Mask, Shape
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.mesh_geometry import MeshGeometry
from cellml_compile.tissue.mesh_library import Graph
from cellml_compile.tissue.mesh_part import MeshPart, take_part
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.sliced_rows import SlicedRows
from cellml_compile.tissue.slivers import NodeData, easing
from cellml_compile.tissue.stencil import Indices

_BYTES_PER_ELEMENT = 130
"""At the height of the set-up: its corners and directions, and its share of the links in their several forms."""
_BYTES_PER_NODE, _BIDOMAIN_BYTES_PER_NODE = 250, 1500
_BYTES_PER_WHOLE_ELEMENT = 90
"""While each rank still has the whole mesh."""
_IMPLICIT_REACH = 16
"""Where no step is too long, a sliver costs only sweeps. It may be so many times stiffer than is usual."""


class MeshDomain(Domain):
    """Collective. The halo has the nodes of other ranks that share an element with an own one."""

    is_in_order = False

    def __init__(self, config: Config, part: MeshPart, ranks: Ranks) -> None:
        self._config, self._part, self.ranks = config, part, ranks
        self.size, self.margin, self.halo = part.size, 8, len(part.owners) + 8
        self.nodes = np.arange(part.cells)
        with ranks.together():
            self._graph = Graph.of(part.tissue + part.bath, part.size, len(part.points))
            self._neighbours = dict(self._find_neighbours())
            self._volumes, self._bath_volumes = (
                self._summed(each, part.volumes) for each in (part.tissue, part.bath)
            )
        self._eased: NDArray[np.float32] | None = None
        self._eased = self._easing()

    def _find_neighbours(self) -> Iterator[tuple[int, tuple[Indices, slice]]]:
        """Each rank with the places in a field that it needs, and those that it fills."""
        part, graph, end = self._part, self._graph, self.margin + self.size
        crossing = np.flatnonzero(graph.columns >= self.size)
        rows = np.searchsorted(graph.starts, crossing, side="right") - 1
        owners = part.owners[graph.columns[crossing] - self.size]
        for rank in np.unique(part.owners).tolist():
            needed = np.unique(rows[owners == rank])
            first, stop = np.searchsorted(part.owners, [rank, rank + 1])
            yield (
                rank,
                (self.margin + needed[np.argsort(part.numbers[needed])], slice(end + first, end + stop)),
            )

    def _summed(self, blocks: tuple[Block, ...], at_corners: Callable[[Block], Array]) -> Array:
        """Over the elements that each own node is in."""
        sums = np.zeros(len(self._part.points))
        for batch in (batch for block in blocks for batch in block.batches()):
            np.add.at(sums, batch.nodes.ravel(), at_corners(batch).ravel())
        return sums[: self.size]

    def _with_halo(self, values: Array) -> Array:
        """For each node of the part, from those at the first few. Collective."""
        field = self.new_field()
        self.own(field)[: len(values)] = values
        self.exchange(field)
        return field[self.margin : self.margin + len(self._part.points)]

    def _capacitances(self) -> Array:
        return self._volumes[: self._part.cells] * self._config.tissue.capacitance_per_volume

    def _easing(self) -> NDArray[np.float32] | None:
        config, part, material = self._config, self._part, Material.intracellular(self._config)
        with self.ranks.together():
            bounds = self._graph.first(part.cells).bounds(self._links(material)) / self._capacitances()
            counts = self._summed(part.tissue, lambda block: np.ones(block.nodes.shape))[: part.cells]
        wanted = 2 * config.solver.order / config.solver.dt
        if config.solver.implicit or config.solver.local:
            logs = np.log(bounds[bounds > 0])
            total, count = np.sum(self.ranks.everyones((logs.sum(), len(logs))), axis=0)
            wanted = max(wanted, _IMPLICIT_REACH * np.exp(total / max(count, 1)))
        nodes = NodeData(*map(self._with_halo, (bounds, self._volumes, self._capacitances() / counts)))
        return easing(part, nodes, wanted, self._linker(material), self.ranks)

    def numbers(self, nodes: Indices) -> Indices:
        return self._part.numbers[nodes].astype(np.int64)

    def find(self, number: int) -> int | None:
        return next(iter(np.flatnonzero(self._part.numbers[: self.size] == number).tolist()), None)

    def points(self, nodes: Indices) -> Array:
        return self._part.points[nodes]

    def position(self, node: int) -> str:
        return position(self._part.points[node])

    def holds(self, shape: Shape) -> Mask:
        if shape is self._config.tissue.shape:
            return np.arange(self.size) < self._part.cells
        return shape.at_points(self._part.points[: self.size], self._part.numbers[: self.size])

    def volumes(self, with_bath: bool = False) -> Array:
        return self._volumes + with_bath * self._bath_volumes

    def _linker(self, material: Material) -> Callable[[Block], Array]:
        """Gives the links of tissue. As on a grid, where its corners differ an element takes their harmonic mean."""
        part, (_, usual), *regions = self._part, *material.layers
        layers = [(shape, shape.at_points(part.points, part.numbers), own) for shape, own in regions]
        with np.errstate(divide="ignore"):
            resistivities = 1 / np.array([(own.along, own.across, own.normal) for _, own in material.layers])

        def links(block: Block) -> Array:
            if layers:
                which = np.zeros(block.nodes.T.shape, dtype=np.intp)
                for number, (shape, at_nodes, _) in enumerate(layers, 1):
                    which[shape.at_corners(at_nodes, block).T] = number
                sigma = 1 / resistivities[which].mean(axis=0)
            else:
                sigma = np.tile((usual.along, usual.across, usual.normal), (len(block), 1))
            return part.links(
                block, sigma if self._eased is None else sigma * self._eased[block.numbers, None]
            )

        return links

    def _links(self, material: Material) -> Array:
        """One for each of the graph's."""
        part, of_tissue = self._part, self._linker(material)
        return self._graph.assembled(
            (
                block,
                of_tissue(block) if is_tissue else part.links(block, np.full((len(block), 3), material.bath)),
            )
            for block, is_tissue in part.batches(with_bath=bool(material.bath))
        )

    def operator(self, material: Material) -> SlicedRows:
        graph = self._graph.first(self._part.cells)
        return SlicedRows.of(graph, self._links(material), self._capacitances(), self.margin)

    def stiffness(self, material: Material) -> Any:
        from scipy import sparse

        graph, links, shape = (
            self._graph,
            self._links(material),
            (self.size, self.margin + self.size + self.halo),
        )
        beside = sparse.csr_matrix((links, graph.columns + self.margin, graph.starts), shape)
        return (sparse.diags([graph.sums(links)], [self.margin], shape) - beside).tocsr()

    def exchange(self, field: Array) -> None:
        self.ranks.exchange(
            {rank: (field[out], field[back]) for rank, (out, back) in self._neighbours.items()}
        )

    def gathered(self, own: Array, dtype: DTypeLike = float) -> NDArray[Any]:
        whole = np.full(self._config.geometry.nodes * self.ranks.is_first, np.nan, dtype)
        numbers = self.ranks.joined(self._part.numbers[: self.size])
        whole[numbers] = self.ranks.joined(own.astype(dtype, copy=False))
        return whole

    def taken(self, whole: NDArray[Any], nodes: Indices) -> NDArray[Any]:
        return np.asarray(whole[self._part.numbers[nodes]])


def _require_memory(config: Config, geometry: MeshGeometry, ranks: Ranks, doubles_per_cell: float) -> None:
    """The ranks of one machine share its memory."""
    per_node = 8 * doubles_per_cell + _BYTES_PER_NODE + _BIDOMAIN_BYTES_PER_NODE * bool(config.bidomain)
    share = (geometry.tetrahedra * _BYTES_PER_ELEMENT + geometry.nodes * per_node) / ranks.size
    need = ranks.sum_on_this_machine(max(share, geometry.tetrahedra * _BYTES_PER_WHOLE_ELEMENT + share / 3))
    with ranks.together():
        arrays.require_memory(
            need / 8,
            f"{config.name}: the mesh {geometry.name}, of {geometry.nodes:,} nodes,",
            "Use a coarser mesh, or more machines with mpirun.",
        )


def split_mesh(config: Config, geometry: MeshGeometry, ranks: Ranks, doubles_per_cell: float) -> MeshDomain:
    """The whole mesh is let go once it has been split, so a later call gives the same domain."""
    _require_memory(config, geometry, ranks, doubles_per_cell)
    if not isinstance(geometry.domain, MeshDomain):
        for turn in (ranks.is_first, not ranks.is_first):  # The first rank fills the cache.
            with ranks.together():
                _ = turn and mesh_library.library()
        part = take_part(config, geometry.load(), ranks)
        with ranks.together():
            geometry.release(ranks.is_first)
        geometry.domain = MeshDomain(config, part, ranks)
    return geometry.domain
