"""One rank's part of a mesh as a `Domain`, and the refusal of a mesh that does not fit in memory."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cellml_compile.formats.meshes.mesh import position
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Conductivity, Config
from cellml_compile.tissue.configuration.geometry import Mask, Shape
from cellml_compile.tissue.configuration.mesh_geometry import MeshGeometry
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.mesh import mesh_library
from cellml_compile.tissue.mesh.mesh_conductor import MeshConductor
from cellml_compile.tissue.mesh.mesh_correction import Speeds, fitted_operator
from cellml_compile.tissue.mesh.mesh_part import take_part
from cellml_compile.tissue.mesh.sliced_rows import MeshOperator
from cellml_compile.tissue.mesh.slivers import easing
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.trials.front import Front, Fronts, Strand

_BYTES_PER_ELEMENT = 130
"""At the height of the set-up: its corners and directions, and its share of the links in their several forms."""
_BYTES_PER_NODE, _BIDOMAIN_BYTES_PER_NODE = 400, 1500
_BYTES_PER_WHOLE_ELEMENT = 90
"""While each rank still has the whole mesh."""


class MeshDomain(Domain):
    """Collective. The halo has the other nodes of the part."""

    is_in_order = False

    def __init__(self, config: Config, conductor: MeshConductor, ranks: Ranks) -> None:
        self._config, self._conductor, self.ranks = config, conductor, ranks
        self._part = part = conductor.part
        self.size, self.margin, self.halo = part.size, 8, len(part.owners) + 8
        self.nodes = np.arange(part.cells)
        self._neighbours = self._find_neighbours()
        self._speeds: Speeds = {}

    def _find_neighbours(self) -> dict[int, tuple[Indices, slice]]:
        """By rank: the places in a field that it needs, and those that it fills. Collective."""
        part, ranks = self._part, self.ranks
        bounds = np.searchsorted(part.owners, np.arange(ranks.size + 1))
        asked = ranks.dealt(np.split(part.numbers[self.size :], bounds[1:-1]))
        order, places = (
            np.argsort(part.numbers[: self.size * (ranks.size > 1)]),
            self.margin + self.size + bounds,
        )
        return {
            rank: (
                self.margin + order[np.searchsorted(part.numbers[order], numbers)],
                slice(*places[rank : rank + 2]),
            )
            for rank, numbers in enumerate(asked)
            if len(numbers) or bounds[rank] < bounds[rank + 1]
        }

    def fit_to(self, fronts: Fronts) -> None:
        self.fronts = fronts
        self._operator, self._speeds = fitted_operator(self._config, self, self._conductor)

    def plane_waves(self, conductivity: Conductivity, front: Front | None) -> list[tuple[str, Strand]]:
        return self._speeds.get((front, conductivity), []) if front else []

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
        return (self._conductor.volumes + with_bath * self._conductor.bath_volumes)[: self.size]

    def operator(self, material: Material) -> MeshOperator:
        """It was made by `fit_to`, as the ranks make it together."""
        assert material.layers[0][1] == self._config.tissue.conductivity
        return self._operator

    def stiffness(self, material: Material) -> Any:
        """Always the standard one. The loop's operator corrects a bidomain's wave by the same factor without it."""
        from scipy import sparse

        graph, shape = (
            self._conductor.graph.first(self.size),
            (self.size, self.margin + self.size + self.halo),
        )
        links = self._conductor.links(material)[: len(graph.columns)]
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
    """The whole mesh is let go once it has been split, so a later call takes the same part."""
    _require_memory(config, geometry, ranks, doubles_per_cell)
    if isinstance(geometry.kept, MeshConductor):
        return MeshDomain(config, geometry.kept, ranks)
    for turn in (ranks.is_first, not ranks.is_first):  # The first rank fills the cache.
        with ranks.together():
            if turn:
                mesh_library.library()
    part = take_part(config, geometry.load(), ranks)
    with ranks.together():
        geometry.release(ranks.is_first)
        geometry.kept = conductor = MeshConductor(part)
    domain = MeshDomain(config, conductor, ranks)
    conductor.eased = easing(config, domain, conductor)
    return domain
