"""Splits a grid among the ranks, by planes, and refuses one that does not fit in memory."""

from __future__ import annotations

import platform
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array, aligned_empty
from cellml_compile.tissue.config import Config
from cellml_compile.tissue.geometry import Grid, Shape
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.stencil import Conductor, Indices

_DOUBLES_PER_NODE = 12
"""Besides a cell's states: its place twice, its maps, and room to copy a field or two."""
_DOUBLES_PER_LINK = 12
"""For each entry of the elliptic matrix while it and its multigrid hierarchy are built."""


@dataclass(frozen=True)
class Domain:
    """One rank's planes. A field has a value for each of their nodes, and a `margin` to either side."""

    grid: Grid
    planes: range
    nodes: Indices
    """Those of the tissue, counted from the first of the planes."""

    @property
    def margin(self) -> int:
        return 2 * self.grid.plane + 8

    @property
    def size(self) -> int:
        return len(self.planes) * self.grid.plane

    @property
    def first(self) -> int:
        """The number in the whole grid of its first node."""
        return self.planes.start * self.grid.plane

    def new_field(self) -> Array:
        field = aligned_empty(self.size + 2 * self.margin)
        field[:] = 0
        return field

    def own(self, field: Array) -> Array:
        return field[self.margin : -self.margin]

    def spread(self, values: Array, nodes: Indices | None = None) -> Array:
        """The tissue's values among NaN for the other nodes."""
        result = np.full(self.size, np.nan)
        result[self.nodes if nodes is None else nodes] = values
        return result

    def holds(self, shape: Shape) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
        """For each node of the planes."""
        return np.concatenate(
            [shape.holds(self.grid, batch).ravel() for batch in self.grid.batches(self.planes)]
        )


def _require_memory(config: Config, ranks: Ranks, planes: int, cells: int, doubles_per_cell: float) -> None:
    """The ranks of one machine share its memory."""
    grid, solver, links = config.grid, config.solver, len(Conductor(config, False).offsets)
    fields = 5 + 2 * solver.implicit + (_DOUBLES_PER_LINK * (links + 1) + 24 if config.bidomain else 0)
    doubles: float = (planes + 4) * grid.plane * fields + 6 * grid.plane * (3 * links + 20)
    doubles += cells * (
        doubles_per_cell + _DOUBLES_PER_NODE + (2 * (links + 3) if config.tissue.fibres.vary else 0)
    )
    doubles += grid.nodes * (1.5 if config.output.frame_steps and ranks.is_first else 0)
    needs = ranks.everyones((platform.node(), doubles))
    with ranks.together():
        arrays.require_memory(
            sum(need for machine, need in needs if machine == platform.node()),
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


def split(config: Config, ranks: Ranks, doubles_per_cell: float) -> Domain:
    """Each rank gets about the same number of cells."""
    grid, shape, count = config.grid, config.tissue.shape, config.grid.shape[0]
    if ranks.size > count:
        raise UsageError(
            f"{config.name}: the grid is split along x, where it has {count} nodes, and there are {ranks.size} ranks"
        )
    share = range(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)
    whole = not (shape.low or shape.high or shape.centre or shape.outside) and shape.mask is None
    _require_memory(config, ranks, len(share), len(share) * grid.plane * whole, doubles_per_cell)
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
        nodes = np.flatnonzero(Domain(grid, planes, np.empty(0, np.int64)).holds(shape))
    return Domain(grid, planes, nodes)
