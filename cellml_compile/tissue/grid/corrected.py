"""The corrected operator on a grid: the energies of the links in `lattice`, and of their second differences."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.grid import lattice
from cellml_compile.tissue.grid.lanes import Rows
from cellml_compile.tissue.grid.squares import Energies, conductances
from cellml_compile.tissue.grid.staircase import INSULATING, rises, stubs
from cellml_compile.tissue.grid.stencil import Conductor, Indices, distinct, ratio, volumes
from cellml_compile.tissue.material import Material, in_series
from cellml_compile.tissue.trials.front import Fronts

_ROUNDING = 32
"""The second differences are fitted for fibres that are rounded to one part in this."""
_LEAST_PLANES, _NODES_AT_ONCE, _ROWS_AT_ONCE = 8, 1 << 16, 1 << 12
REACH = 2 * lattice.LONGEST
"""No two nodes that the operator couples are further apart along an axis."""


def _paths(vector: Indices) -> set[tuple[tuple[int, ...], ...]]:
    """The nodes between a link's ends, on each staircase that keeps close to it."""
    steps = [((n + 0.5) / abs(part), axis) for axis, part in enumerate(vector) for n in range(abs(part))]
    moves = np.diag(np.sign(vector))
    return {
        tuple(map(tuple, np.cumsum(moves[[axis for _, axis in ordered]], axis=0)[:-1].tolist()))
        for first in itertools.permutations(range(len(vector)))
        for ordered in [sorted(steps, key=lambda step: (step[0], first[step[1]]))]
    }


class _Ends(NamedTuple):
    """Of links from some nodes."""

    nodes: Indices
    """The far end, or the node itself if that lies beyond the grid."""
    within: Mask
    open: Array
    """From 0 for a link that leaves the tissue or crosses a scar, to 1."""
    share: Array
    """Of the difference between the ends, doubled, that falls on the near half."""


class _Slab:
    """Some planes of a material. Nodes count from the first, and tensors are per squared spacing."""

    def __init__(self, config: Config, material: Material, planes: range, sources: range) -> None:
        self._config, self._planes, grid = config, planes, config.grid
        self._shape = np.array([len(planes), *grid.shape[1:]])
        self._strides = np.array([math.prod(grid.shape[axis + 1 :]) for axis in range(grid.dimensions)])
        along, across = Conductor(config, material).conductivities(planes)
        self._values = np.column_stack([along.ravel(), across.ravel()])
        is_directed = along != across
        if config.bidomain:
            is_directed |= np.not_equal(*self._widths.T).reshape(along.shape)
        self._fibres = np.column_stack(
            [f.ravel() for f in config.tissue.fibres.at(grid, planes, is_directed)]
        )
        self._size = self._values.max(axis=1)
        first, stop = ((plane - planes.start) * grid.plane for plane in (sources.start, sources.stop))
        self.nodes = first + np.flatnonzero(self._size[first:stop])
        """Those whose energies count."""

    @cached_property
    def _widths(self) -> Array:
        """The diffusivities, along and across, that set the width of a front."""
        config = self._config
        spaces = [Conductor(config, each).conductivities(self._planes) for each in Material.spaces(config)]
        values = in_series([np.reshape(each, (2, -1)).T for each in spaces])
        return values / config.tissue.capacitance_per_volume

    def _tensors(self, values: Array, fibres: Array) -> Array:
        return lattice.tensors(values, fibres, self._config.grid.spacing)

    def _points(self, nodes: Indices) -> Indices:
        return np.asarray(nodes[:, None] // self._strides % self._shape)

    def _along(self, nodes: Indices, vectors: Array) -> Array:
        """The conductivity along vectors of unit length."""
        along, across = self._values[nodes].T
        part: Array = across + (along - across) * (self._fibres[nodes] * vectors).sum(axis=1) ** 2
        return part

    def _ends(self, nodes: Indices, vectors: Indices) -> _Ends:
        points = self._points(nodes) + vectors
        within = np.asarray(((points >= 0) & (points < self._shape)).all(axis=1))
        others = nodes + within * (vectors @ self._strides)
        least = np.minimum(self._size[nodes], self._size[others]) * within
        narrowest = least.copy()
        oblique = np.flatnonzero((np.abs(vectors).sum(axis=1) > 1) & (least > 0) & (np.ptp(self._size) > 0))
        kinds, which = distinct(vectors[oblique])
        for number, vector in enumerate(kinds):
            at = oblique[which == number]
            sizes = [self._size[nodes[at] + (path @ self._strides)[:, None]] for path in _paths(vector)]
            narrowest[at] = np.minimum(least[at], np.min(sizes, axis=1).max(axis=0))
        lengths = vectors * np.array(self._config.grid.spacing)
        lengths = ratio(lengths, np.linalg.norm(lengths, axis=1, keepdims=True))
        own, other = self._along(nodes, lengths), self._along(others, lengths)
        return _Ends(others, within, ratio(narrowest, least), ratio(2 * other, own + other))

    def _faces(self, nodes: Indices) -> Indices:
        """For each axis, -1 or 1 if the node lies in the grid's first face or its last."""
        points = self._points(nodes) + np.eye(len(self._shape), dtype=int)[0] * self._planes.start
        return np.asarray((points == np.subtract(self._config.grid.shape, 1)) * 1 - (points == 0))

    def links(self) -> Iterator[Energies]:
        """Each node has half of each of its links.

        A staircase would cost a current along an oblique wall its outer layer. So at a step, a link that the wall
        cuts gives its weight to the one opposite, and those that lead up to the step are made wider.
        """
        kinds, which = distinct(np.hstack([self._values, self._fibres])[self.nodes])
        tensors = self._tensors(kinds[:, :2], kinds[:, 2:])
        vectors, weights = lattice.links(tensors)
        at, column = np.nonzero(weights[which])
        nodes, vectors, weights = self.nodes[at], vectors[which[at], column], weights[which[at], column]
        faces = self._faces(nodes)
        ends = {sign: self._ends(nodes, sign * vectors) for sign in (1, -1)}
        is_cut = {
            sign: (end.open * end.share < INSULATING) & (faces * sign * vectors <= 0).all(axis=1)
            for sign, end in ends.items()
        }
        is_step = (np.bincount(at, is_cut[1] | is_cut[-1])[at] > 1) | (np.abs(vectors).sum(axis=1) > 1)
        lengthwise = np.diagonal(tensors, axis1=1, axis2=2)[which[at], np.abs(vectors).argmax(axis=1)]
        wider = lengthwise * rises(self._size.reshape(self._shape), self._points(nodes), vectors)
        halves = 0.5 ** (1 + ((faces != 0) & (vectors == 0)).sum(axis=1))
        factors = np.broadcast_to([1.0, -1.0], (len(nodes), 2))
        is_long = np.abs(vectors).max(axis=1) > 1
        for sign, end in ends.items():
            is_doubled, cut = is_cut[-sign] & is_step, np.flatnonzero(is_cut[-sign] & is_long)
            stub, is_made = self._stubs(nodes[cut], -sign * vectors[cut], (weights * halves)[cut])
            is_doubled[cut[is_made]] = False
            own = np.maximum(weights * (1 + is_doubled) + wider, weights / 4) * halves
            yield Energies.of_squares(
                np.column_stack([nodes, end.nodes]), factors, own * end.open * end.share
            )
            yield stub

    def _stubs(self, nodes: Indices, vectors: Indices, weights: Array) -> tuple[Energies, Mask]:
        """In place of long links that a wall cuts, and whether each has one. They keep a flat wall of second order.

        A link goes as far as it can. From a node on the wall, it goes one box the other way.
        """
        corners, sizes = 2 ** len(self._shape), self._size.reshape(self._shape)
        others, parts = np.zeros((len(nodes), corners), dtype=np.int64), np.zeros((len(nodes), corners))
        scales, (kinds, which) = np.zeros(len(nodes)), distinct(vectors)
        for number, vector in enumerate(kinds):
            for sign in (1, -1):
                at = np.flatnonzero((which == number) & (scales == 0))
                shares, around, parts[at] = stubs(sizes, self._points(nodes[at]), sign * vector, sign < 0)
                others[at] = around @ self._strides
                scales[at] = ratio(np.ones(1), shares / 2 if sign > 0 else shares**2)
        factors = np.column_stack([-np.ones(len(nodes)), parts])
        return Energies.of_squares(np.column_stack([nodes, others]), factors, weights * scales), scales > 0

    def _differences(self, nodes: Indices, vectors: Indices, is_aligned: Mask) -> tuple[Indices, Array]:
        """For each node and each of its vectors, the two neighbours in a second difference, and their factors.

        A steady current must make it vanish. Where the tensor is aligned with the grid, a flat wall is a mirror, and
        the current through a change of conductivity is known. Other differences that meet either are left out.
        """
        both = (vectors[:, :, None] * np.array([[1], [-1]])).reshape(-1, vectors.shape[2])
        ends = self._ends(np.repeat(nodes, 2 * vectors.shape[1]), both)
        others, within, openings, shares = (each.reshape(len(nodes), -1, 2) for each in list[Any](ends))
        is_walled = (within & (openings * shares < INSULATING)).any(axis=2)
        is_step = is_walled & (is_walled.sum(axis=1, keepdims=True) > 1)
        mirrored = openings * shares * (2 - within[..., ::-1]) * ~is_step[..., None]
        is_alike = (self._values[others] == self._values[nodes, None, None]).all(axis=3)
        plain = (openings * is_alike).min(axis=2, keepdims=True)
        return others, np.where(is_aligned[..., None], mirrored, plain)

    def bends(self, fronts: Fronts) -> Iterator[Energies]:
        grid, labels = self._config.grid, np.full(len(self._size), -1)
        for label, (shape, _) in enumerate(fronts):
            labels[shape.holds(grid, self._planes).ravel()] = label
        labels[self._widths.max(axis=1) == 0] = -1
        for label, (_, front) in enumerate(fronts):
            if not front or not len(nodes := self.nodes[labels[self.nodes] == label]):
                continue
            fibres = np.round(self._fibres[nodes] * _ROUNDING) + 0.0
            kinds, which = distinct(np.hstack([self._values[nodes], self._widths[nodes], fibres]))
            fibres = ratio(kinds[:, 4:], np.linalg.norm(kinds[:, 4:], axis=1, keepdims=True))
            bending = lattice.bending(kinds[:, :2], kinds[:, 2:4], fibres, grid.spacing, front)
            if bending.matrix.any():
                yield self._bends(nodes, which, self._tensors(kinds[:, :2], fibres), bending)

    def _bends(self, nodes: Indices, which: Indices, tensors: Array, bending: lattice.Bending) -> Energies:
        used = np.flatnonzero(bending.matrix.any(axis=(0, 1)))
        vectors, matrix = bending.vectors[:, used], bending.matrix[:, used][:, :, used]
        is_alone = np.count_nonzero(tensors, axis=2) == 1
        is_aligned = ((vectors == 0) | is_alone[:, None]).all(axis=2)
        vectors = vectors * np.diagonal(matrix, axis1=1, axis2=2).astype(bool)[..., None]
        others, factors = self._differences(nodes, vectors[which], is_aligned[which])
        shares = volumes(self._config.grid, self._planes).ravel()[nodes]

        def rows(at: Indices, row: Indices) -> Array:
            own, (link, side) = factors[at], np.divmod(row - 1, 2)
            pulls = matrix[which[at], link] * own[np.arange(len(at)), link, side][:, None]
            centre = at[row == 0]
            sums = factors[centre].sum(axis=2)
            pulls[row == 0] = -sum(matrix[which[centre], k] * sums[:, k, None] for k in range(len(used)))
            entries = (shares[at, None, None] * pulls[:, :, None] * own).reshape(len(at), 2 * len(used))
            return np.column_stack([-sum(entries.T), entries])

        return Energies(np.column_stack([nodes, others.reshape(len(nodes), -1)]), rows)


def _widened(planes: range, by: int, count: int) -> range:
    return range(max(planes.start - by, 0), min(planes.stop + by, count))


def corrected(
    config: Config, material: Material, fronts: Fronts, planes: range, wanted: Mask
) -> Iterator[Rows]:
    """The conductances of the `wanted` nodes of these planes, per volume of a whole box. They count from the first."""
    grid, half = config.grid, REACH // 2
    count = max(_LEAST_PLANES, _NODES_AT_ONCE // grid.plane)
    step = max(_ROWS_AT_ONCE // grid.shape[-1], 1) * grid.shape[-1] if grid.dimensions > 1 else _ROWS_AT_ONCE
    for batch in (planes[first : first + count] for first in range(0, len(planes), count)):
        sources, near = (_widened(batch, by, grid.shape[0]) for by in (half, 2 * half))
        slab, shift = _Slab(config, material, near, sources), (near.start - planes.start) * grid.plane
        try:
            energies = [*slab.links(), *slab.bends(fronts)]
        except lattice.TooAnisotropicError:
            raise UsageError(
                f"{config.name}: the corrected operator cannot follow fibres that are at an angle to the grid "
                'and conduct so little across\n  Use solver.space = "standard", or the same spacing on all axes.'
            ) from None
        first, stop = ((plane - planes.start) * grid.plane for plane in (batch.start, batch.stop))
        parts = [
            np.flatnonzero(wanted[at : min(at + step, stop)]) + at - shift for at in range(first, stop, step)
        ]
        for rows in conductances(energies, parts):
            yield rows._replace(places=rows.places + shift)
