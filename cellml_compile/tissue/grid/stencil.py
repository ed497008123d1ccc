"""The operator div(sigma grad), by finite volumes: symmetric, conservative and of second order.

Each node owns the box around it, cut off at the grid's faces. The operator derives from a sum of energies, one
for each corner of each box, whose gradient is the differences to the neighbours on that corner's sides. Along an
axis this is the usual stencil with harmonic means. Where a neighbour is missing, no current flows its way.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.c_library import pointer
from cellml_compile.tissue.configuration.config import Conductivity, Config
from cellml_compile.tissue.configuration.geometry import Grid
from cellml_compile.tissue.material import Material

Offset = tuple[int, ...]
Indices = NDArray[np.int64]
Tensor = dict[tuple[int, int], Array]
"""The entries on and above the diagonal that are not zero everywhere."""
_PIECE = 4096
"""Nodes that a thread sweeps at once."""


def _step(dimensions: int, *moves: tuple[int, int]) -> Offset:
    return tuple(dict(moves).get(axis, 0) for axis in range(dimensions))


def _shifted(values: NDArray[Any], offset: Iterable[int]) -> NDArray[Any]:
    """Each node's neighbour's value, or zero."""
    cuts = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
    result, offset = np.zeros_like(values), tuple(offset)
    result[tuple(cuts[-move] for move in offset)] = values[tuple(cuts[move] for move in offset)]
    return result


def ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=below > 0)


class Conductor:
    """A material on the grid."""

    def __init__(self, config: Config, material: Material) -> None:
        self._config, self._grid = config, config.grid
        self._bath, self._layers = material.bath, material.layers
        directed = any(own.along != own.across for _, own in self._layers)
        self._pairs = (
            list(itertools.combinations(config.tissue.fibres.axes(self._grid), 2)) if directed else []
        )
        size, signs = self._grid.dimensions, (-1, 1)
        self.offsets = [_step(size, (axis, sign)) for axis in range(size) for sign in signs]
        self.offsets += [_step(size, (k, a), (m, b)) for k, m in self._pairs for a in signs for b in signs]

    def conductivities(self, planes: range) -> tuple[Array, Array]:
        """Along the fibres and across them, at each node."""
        grid, tissue = self._grid, self._config.tissue.shape.holds(self._grid, planes)
        along, across = (np.full(tissue.shape, self._bath) for _ in Conductivity._fields)
        for shape, own in self._layers:
            inside = tissue & shape.holds(grid, planes)
            along[inside], across[inside] = own
        return along, across

    def tensor(self, planes: range) -> Tensor:
        along, across = self.conductivities(planes)
        fibre = self._config.tissue.fibres.at(self._grid, planes, along != across)
        tensor = {(k, m): (along - across) * fibre[k] * fibre[m] for k, m in self._pairs}
        return tensor | {(k, k): across + (along - across) * (part * part) for k, part in enumerate(fibre)}

    def conductances(self, planes: range) -> Array:
        """A row for each node of these planes: its conductance to each neighbour, per volume of a whole box."""
        grid = self._grid
        wider = range(max(planes.start - 1, 0), min(planes.stop + 1, grid.shape[0]))
        tensor, links = self.tensor(wider), dict.fromkeys(self.offsets, np.zeros(()))
        shares = {}  # Of the difference to a neighbour, doubled, that falls within the node's own box.
        for axis, sign in itertools.product(range(grid.dimensions), (-1, 1)):
            own = tensor[axis, axis]
            other = _shifted(own, _step(grid.dimensions, (axis, sign)))
            shares[axis, sign] = ratio(2 * other, own + other)
        if self._pairs:
            for signs in itertools.product((-1, 1), repeat=grid.dimensions):
                self._add_corner(links, tensor, shares, signs, wider)
        else:
            for (axis, sign), share in shares.items():
                face = volumes(grid, wider, without=axis) / grid.spacing[axis] ** 2
                links[_step(grid.dimensions, (axis, sign))] = tensor[axis, axis] * share * face
        cut = slice(planes.start - wider.start, planes.stop - wider.start)
        return np.stack([links[offset][cut].reshape(-1) for offset in self.offsets], axis=1)

    def _add_corner(
        self, links: dict[Offset, Array], tensor: Tensor, shares: Tensor, signs: Offset, planes: range
    ) -> None:
        grid, size = self._grid, self._grid.dimensions
        within: Any = 0.5**size
        for index, sign, count in zip(grid.indices(planes), signs, grid.shape):
            within = within * ((index + sign >= 0) & (index + sign < count))
        for axis in range(size):
            tensor = _with_no_flow(tensor, axis, shares[axis, signs[axis]] == 0)
        gradient = [shares[k, signs[k]] * (signs[k] / grid.spacing[k]) for k in range(size)]

        def link(start: Offset, end: Offset, value: Array) -> None:
            for here, there in ((start, end), (end, start)):
                offset = tuple(b - a for a, b in zip(here, there))
                links[offset] = links[offset] + _shifted(value, (-move for move in here))

        sides = [_step(size, (k, signs[k])) for k in range(size)]
        energy = {(k, m): within * entry * gradient[k] * gradient[m] for (k, m), entry in tensor.items()}
        for k in range(size):
            link(_step(size), sides[k], np.add.reduce([part for pair, part in energy.items() if k in pair]))
        for k, m in self._pairs:
            link(sides[k], sides[m], -energy[k, m])


def _with_no_flow(tensor: Tensor, axis: int, closed: NDArray[Any]) -> Tensor:
    """Where it is `closed`, the gradient along an axis is whatever lets no current flow that way."""
    inverse = ratio(closed.astype(float), tensor[axis, axis])
    column = {k + m - axis: entry for (k, m), entry in tensor.items() if axis in (k, m)}
    return {
        (k, m): entry - column[k] * column[m] * inverse if k in column and m in column else entry
        for (k, m), entry in tensor.items()
    }


def volumes(grid: Grid, planes: range, without: int | None = None) -> Array:
    """The share of each node's box that lies within the grid; or of its faces across the axis `without`."""
    shares = np.ones((len(planes), *grid.shape[1:]))
    for axis, (index, count) in enumerate(zip(grid.indices(planes), grid.shape)):
        if axis != without:
            shares *= np.where((index == 0) | (index == count - 1), 0.5, 1.0)
    return shares


def flat_offsets(grid: Grid, offsets: list[Offset]) -> Indices:
    strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(grid.dimensions)]
    return np.array([np.dot(offset, strides) for offset in offsets], dtype=np.int64)


def distinct(rows: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """The rows that differ, and which of them each is. A sweep is as fast as its weights come from memory."""
    begins = np.ones(len(rows), dtype=bool)
    begins[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    rows = np.ascontiguousarray(rows[begins])
    whole = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, first, which = np.unique(whole, return_index=True, return_inverse=True)
    order = np.argsort(first)  # As they come, so that they are read in order.
    return rows[first[order]], np.argsort(order)[which][np.cumsum(begins) - 1]


@dataclass(frozen=True)
class Stencil:
    """The rate at which diffusion changes the potential, on one rank's nodes, as a `tissue_operator` has it."""

    offsets: Indices
    runs: Indices
    weights: Array
    pieces: Indices
    radius: float
    """Gershgorin's bound on the eigenvalues, per ms."""
    starts: Indices | None = None

    def fields(self) -> dict[str, Any]:
        """Those of a `tissue_operator`. They point into this stencil."""
        return {
            "runs": pointer("tissue_run", self.runs),
            "pieces": pointer("int64_t", self.pieces),
            "piece_count": len(self.pieces) - 1,
            "offsets": pointer("int64_t", self.offsets),
            "weights": pointer("double", self.weights),
        } | (
            {"neighbours": len(self.offsets)}
            if self.starts is None
            else {"starts": pointer("int64_t", self.starts)}
        )

    @classmethod
    def of(cls, config: Config, material: Material, planes: range, margin: int) -> Stencil:
        grid, conductor = config.grid, Conductor(config, material)
        all_runs, all_weights, index, radius = [], list[Array](), 0, 0.0
        for batch in grid.batches(planes):
            nodes = np.flatnonzero(config.tissue.shape.holds(grid, batch))
            capacitance = volumes(grid, batch).reshape(-1, 1)[nodes] * config.tissue.capacitance_per_volume
            weights = conductor.conductances(batch)[nodes] / capacitance
            begins = np.arange(len(nodes)) % _PIECE == 0
            begins[1:] |= (np.diff(nodes) > 1) | (weights[1:] != weights[:-1]).any(axis=1)
            first, start = np.flatnonzero(begins), margin + (batch.start - planes.start) * grid.plane
            weights, rows = distinct(weights[first])
            counts, earlier = np.diff(first, append=len(nodes)), sum(map(len, all_weights))
            all_runs.append(np.stack([start + nodes[first], counts, index + first, earlier + rows], axis=1))
            all_weights.append(weights)
            bounds = sum(np.abs(weights.T)) + np.abs(sum(weights.T))
            index, radius = index + len(nodes), max(radius, float(np.max(bounds, initial=0)))
        runs = np.concatenate(all_runs).astype(np.int64)
        pieces = np.unique(np.append(np.searchsorted(runs[:, 2], np.arange(0, index, _PIECE)), len(runs)))
        offsets = flat_offsets(grid, conductor.offsets)
        return cls(offsets, runs, np.concatenate(all_weights), pieces.astype(np.int64), radius)
