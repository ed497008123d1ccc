"""Splits a grid among the ranks, by planes, and refuses one that does not fit in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Conductivity, Config
from cellml_compile.tissue.configuration.geometry import Mask, Shape
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.corrected import REACH, corrected
from cellml_compile.tissue.grid.lanes import Rows, packed
from cellml_compile.tissue.grid.plane_waves import plane_waves
from cellml_compile.tissue.grid.stencil import Conductor, Indices, Stencil, flat_offsets, volumes
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.trials.front import Front, Strand

_DOUBLES_PER_NODE = 15
"""Besides a cell's states: its place twice, its maps, and room to copy a field or two."""
_DOUBLES_PER_LINK = 12
"""For each entry of the elliptic matrix while it and its multigrid hierarchy are built."""
_DOUBLES_TO_CORRECT = 130
"""More for the corrected operator: at each node of the planes in hand, and at each that has a fibre of its own."""
_SHORTEST_LINE = 12
"""Lanes run on from one line of nodes to the next if those are no longer."""


class GridDomain(Domain):
    """One rank's planes, whose nodes are in the user's order. Planes of other ranks lie to either side."""

    is_in_order = True

    def __init__(self, config: Config, planes: range, ranks: Ranks, reach: int = 1) -> None:
        """An operator may couple nodes that are `reach` planes apart."""
        self._config, self.grid, self.planes, self.ranks = config, config.grid, planes, ranks
        self.size, self._first = len(planes) * self.grid.plane, planes.start * self.grid.plane
        self.margin = self.halo = (reach + 1) * self.grid.plane + 8
        self._depth = 1
        """How many planes beyond its own this rank's operators do reach."""
        self._sides: dict[int, tuple[slice, slice]] | None = None
        self.nodes = np.flatnonzero(self.holds(config.tissue.shape))

    def numbers(self, nodes: Indices) -> Indices:
        return nodes + self._first

    def find(self, number: int) -> int | None:
        return node if 0 <= (node := number - self._first) < self.size else None

    def points(self, nodes: Indices) -> Array:
        points = np.zeros((len(nodes), 3))
        for axis, index in enumerate(np.unravel_index(self.numbers(nodes), self.grid.shape)):
            points[:, axis] = index * self.grid.spacing[axis]
        return points

    def position(self, node: int) -> str:
        return self.grid.position(self._first + node)

    def holds(self, shape: Shape) -> Mask:
        return np.concatenate(
            [shape.holds(self.grid, batch).ravel() for batch in self.grid.batches(self.planes)]
        )

    def volumes(self, with_bath: bool = False) -> Array:
        return volumes(self.grid, self.planes).ravel() * math.prod(self.grid.spacing)

    def _corrected(self, material: Material, wanted: Mask) -> Iterator[Rows]:
        for rows in corrected(self._config, material, self.fronts, self.planes, wanted):
            is_used = rows.rates != 0
            for offset, used in zip(rows.offsets.tolist(), is_used):
                ends = (rows.places[used][[0, -1]] + offset) // self.grid.plane if used.any() else [0]
                self._depth = max(self._depth, -int(min(ends)), int(max(ends)) + 1 - len(self.planes))
            yield rows
        self._sides = None

    def operator(self, material: Material) -> Stencil:
        config, line = self._config, self.grid.shape[-1]
        if not config.solver.space:
            return Stencil.of(config, material, self.planes, self.margin)
        capacitances = volumes(self.grid, self.planes).ravel() * config.tissue.capacitance_per_volume
        parts = self._corrected(material, self.holds(config.tissue.shape))
        rates = (rows._replace(rates=rows.rates / capacitances[rows.places]) for rows in parts)
        return packed(rates, line if line > _SHORTEST_LINE else max(self.grid.plane, line), self.margin)

    def _conductances(self, material: Material) -> Iterator[Rows]:
        """Of all own nodes."""
        if self._config.solver.space:
            yield from self._corrected(material, np.ones(self.size, dtype=bool))
            return
        grid, conductor = self.grid, Conductor(self._config, material)
        for batch in grid.batches(self.planes):
            nodes = np.arange(len(batch) * grid.plane) + (batch.start - self.planes.start) * grid.plane
            yield Rows(nodes, flat_offsets(grid, conductor.offsets), conductor.conductances(batch).T)

    def stiffness(self, material: Material) -> Any:
        from scipy import sparse

        parts = []
        for nodes, offsets, conductances in self._conductances(material):
            links = conductances.T * math.prod(self.grid.spacing)
            entries = np.column_stack([links.sum(axis=1), -links])
            rows, which = np.nonzero(entries)
            places = rows, self.margin + nodes[rows] + np.append(0, offsets)[which]
            shape = len(links), self.margin + self.size + self.halo
            parts.append(sparse.csr_matrix((entries[rows, which], places), shape))
        return sparse.vstack(parts).tocsr()

    def plane_waves(self, conductivity: Conductivity, front: Front | None) -> list[tuple[str, Strand]]:
        return plane_waves(self._config, conductivity, front)

    def _shared(self, owner: range, reader: range, depth: int) -> slice:
        """The places in a field of the owner's planes that the reader's operator reaches."""
        ends = max(owner.start, reader.start - depth), min(owner.stop, reader.stop + depth)
        return slice(*(self.margin + (end - self.planes.start) * self.grid.plane for end in ends))

    def exchange(self, field: Array) -> None:
        if self._sides is None:
            everyones, depths = zip(*self.ranks.everyones((self.planes, self._depth)))
            own, depth = self.planes, max(depths)
            self._sides = {
                rank: (self._shared(own, other, depth), self._shared(other, own, depth))
                for rank, other in enumerate(everyones)
                if other != own and max(other.start - own.stop, own.start - other.stop) < depth
            }
        self.ranks.exchange({rank: (field[out], field[back]) for rank, (out, back) in self._sides.items()})

    def gathered(self, own: Array, dtype: DTypeLike = float) -> NDArray[Any]:
        return self.ranks.joined(own.astype(dtype, copy=False))

    def taken(self, whole: NDArray[Any], nodes: Indices) -> NDArray[Any]:
        return whole[self.planes.start : self.planes.stop].reshape(-1)[nodes]


def _require_memory(config: Config, ranks: Ranks, planes: int, cells: int, doubles_per_cell: float) -> None:
    """The ranks of one machine share its memory."""
    grid, solver = config.grid, config.solver
    links = len(Conductor(config, Material.intracellular(config)).offsets) * (3 if solver.space else 1)
    fields = 5 + 2 * solver.implicit + (_DOUBLES_PER_LINK * (links + 1) + 24 if config.bidomain else 0)
    doubles: float = (planes + 4) * grid.plane * fields + 6 * grid.plane * (3 * links + 20)
    doubles += cells * (
        doubles_per_cell + _DOUBLES_PER_NODE + (2 * (links + 3) if config.tissue.fibres.vary else 0)
    )
    doubles += (
        grid.nodes * ranks.is_first * max(4, 1.5 + len(config.output.record or ()) / 2)
    )  # Maps, or a frame.
    if solver.space:
        has_field = config.tissue.fibres.vary and config.tissue.fibres.angles is None
        doubles += _DOUBLES_TO_CORRECT * (min(planes, 16) * grid.plane + cells * has_field)
    need = ranks.sum_on_this_machine(doubles)
    with ranks.together():
        arrays.require_memory(
            need,
            f"{config.name}: a grid of {' x '.join(map(str, grid.shape))} nodes",
            "Use a larger spacing, or more machines with mpirun.",
        )


def _even(counts: Sequence[int] | Indices, parts: int) -> list[int]:
    """Bounds that give each part about the same sum, and at least one item."""
    sums = np.cumsum(counts) - np.asarray(counts) / 2
    bounds = [0]
    for part in range(1, parts):
        ideal = int(np.searchsorted(sums, np.sum(counts) * part / parts))
        bounds.append(min(max(ideal, bounds[-1] + 1), len(counts) - (parts - part)))
    return [*bounds, len(counts)]


def split_grid(config: Config, ranks: Ranks, doubles_per_cell: float) -> GridDomain:
    """Each rank gets about the same number of cells."""
    grid, shape, count = config.grid, config.tissue.shape, config.grid.shape[0]
    if ranks.size > count:
        raise UsageError(
            f"{config.name}: the grid is split along x, where it has {count} nodes, and there are {ranks.size} ranks"
        )
    share = range(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)
    _require_memory(
        config, ranks, len(share), len(share) * grid.plane * shape.is_everything, doubles_per_cell
    )
    with ranks.together():
        own = [shape.holds(grid, batch).reshape(len(batch), -1).sum(axis=1) for batch in grid.batches(share)]
    counts = np.concatenate(ranks.everyones(np.concatenate(own)))
    if not counts.any():
        raise UsageError(f"{shape.where} holds no node of the grid")
    planes = range(*_even(counts, ranks.size)[ranks.rank : ranks.rank + 2])
    _require_memory(
        config, ranks, len(planes), int(counts[planes.start : planes.stop].sum()), doubles_per_cell
    )
    with ranks.together():
        return GridDomain(config, planes, ranks, REACH if config.solver.space else 1)
