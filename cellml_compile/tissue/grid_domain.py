"""Splits a grid among the ranks, by planes, and refuses one that does not fit in memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.config import Config
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.geometry import Mask, Shape
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.stencil import Conductor, Indices, Stencil, flat_offsets, volumes

_DOUBLES_PER_NODE = 12
"""Besides a cell's states: its place twice, its maps, and room to copy a field or two."""
_DOUBLES_PER_LINK = 12
"""For each entry of the elliptic matrix while it and its multigrid hierarchy are built."""


class GridDomain(Domain):
    """One rank's planes, whose nodes are in the user's order. A neighbour's plane lies to either side."""

    is_in_order = True

    def __init__(self, config: Config, planes: range, ranks: Ranks) -> None:
        self._config, self.grid, self.planes, self.ranks = config, config.grid, planes, ranks
        self.size, self._first = len(planes) * self.grid.plane, planes.start * self.grid.plane
        self.margin = self.halo = 2 * self.grid.plane + 8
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

    def operator(self, material: Material) -> Stencil:
        return Stencil.of(self._config, material, self.planes, self.margin)

    def stiffness(self, material: Material) -> Any:
        from scipy import sparse

        grid, conductor = self.grid, Conductor(self._config, material)
        offsets, parts = flat_offsets(grid, conductor.offsets), []
        for batch in grid.batches(self.planes):
            links = conductor.conductances(batch) * math.prod(grid.spacing)
            entries = np.column_stack([links.sum(axis=1), -links])
            rows, which = np.nonzero(entries)
            first = self.margin + (batch.start - self.planes.start) * grid.plane
            places = rows, first + rows + np.append(0, offsets)[which]
            shape = len(links), self.margin + self.size + self.halo
            parts.append(sparse.csr_matrix((entries[rows, which], places), shape))
        return sparse.vstack(parts).tocsr()

    def exchange(self, field: Array) -> None:
        plane, end, rank = self.grid.plane, self.margin + self.size, self.ranks.rank
        sides = {
            rank - 1: (field[self.margin : self.margin + plane], field[self.margin - plane : self.margin]),
            rank + 1: (field[end - plane : end], field[end : end + plane]),
        }
        self.ranks.exchange({other: pair for other, pair in sides.items() if 0 <= other < self.ranks.size})

    def gathered(self, own: Array, dtype: DTypeLike = float) -> NDArray[Any]:
        return self.ranks.joined(own.astype(dtype, copy=False))

    def taken(self, whole: NDArray[Any], nodes: Indices) -> NDArray[Any]:
        return whole[self.planes.start : self.planes.stop].reshape(-1)[nodes]


def _require_memory(config: Config, ranks: Ranks, planes: int, cells: int, doubles_per_cell: float) -> None:
    """The ranks of one machine share its memory."""
    grid, solver = config.grid, config.solver
    links = len(Conductor(config, Material.intracellular(config)).offsets)
    fields = 5 + 2 * solver.implicit + (_DOUBLES_PER_LINK * (links + 1) + 24 if config.bidomain else 0)
    doubles: float = (planes + 4) * grid.plane * fields + 6 * grid.plane * (3 * links + 20)
    doubles += cells * (
        doubles_per_cell + _DOUBLES_PER_NODE + (2 * (links + 3) if config.tissue.fibres.vary else 0)
    )
    doubles += grid.nodes * (1.5 if config.output.frame_steps and ranks.is_first else 0)
    need = ranks.sum_on_this_machine(doubles)
    with ranks.together():
        arrays.require_memory(
            need,
            f"{config.name}: a grid of {' x '.join(map(str, grid.shape))} nodes",
            "Use a larger spacing" + ("." if config.bidomain else ", or more machines with mpirun."),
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
        return GridDomain(config, planes, ranks)
