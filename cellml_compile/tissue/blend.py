"""The corrected operator on any mesh: a blend towards consistent mass, fitted around each node.

With r the rate that the links give, a node's rate becomes r + sum(c (r - r')) / volume, over its neighbours' r'. That
conserves charge, leaves every steady state as it is, and vanishes as the square of the spacing. The weights c follow a
tensor, which is fitted so that `Front.felt` gives plane waves in a few directions their true speed.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.front import Front
from cellml_compile.tissue.stars import Frames, Stars
from cellml_compile.tissue.straight_links import among_strands

_WAYS = np.array([way for way in itertools.product((0, 1, -1), repeat=3) if way > (0, 0, 0)], dtype=float)
"""The normals of the plane waves: a cube's axes and diagonals."""
_SHARPNESS = 2
"""A wave counts for a principal direction as the square of their cosine, to this power."""
_YIELDING = 0.4
"""Fitted to plane waves in three kinds of irregular tetrahedra, at two spacings and four angles to the fibres."""
_EVENNESS = 1e-3
"""How far the fit prefers a tensor that is the same in all directions."""
_MOST_GAINS = 10
"""An entry of the tensor is at most so many times a strand's gain."""
_LEAST = -0.4
"""Of a link's share of the volume. With weights above this, the blend cannot turn a rate round."""
_TABLE = 4096


class Waves(NamedTuple):
    """By node and principal direction."""

    deficits: Array
    """One less the sum of `Front.felt`, which is 1 for the true speed."""
    scatter: Array
    """On an irregular mesh each node's own diffusivity differs from the true one: this is the square of that, over
    the node's stiffness. The potential gives way there, so a wave is slower than one that is plane at every node."""
    responses: Array
    """In one more axis: the share by which each entry of the tensor raises that square."""
    spacings: Array
    """Scaled."""

    def squares(self) -> Array:
        return np.asarray(1 - self.deficits - _YIELDING * np.sqrt(np.maximum(self.scatter, 0)))


class Feel:
    """A front's functions of a link's scaled length along a wave's normal, from tables."""

    def __init__(self, front: Front) -> None:
        self.mixing = front.mixing
        self._step = 16 * front.spacings[-1] / _TABLE
        lengths = (np.arange(_TABLE) + 0.5) * self._step
        felt = front.felt(lengths)
        self._tables = 1 - felt / lengths**2, 2 - front.felt(2 * lengths) / felt / 2

    def __call__(self, lengths: Array) -> tuple[Array, Array]:
        """The share of its square that a link loses, and what a weight of 1 in the blend gains."""
        rows = (np.abs(lengths) * (1 / self._step)).astype(np.int32)
        lost, gained = (table.take(rows, mode="clip") for table in self._tables)
        return lost, gained * (rows > 0)


def _normals(frames: Frames, around: Stars) -> Array:
    """By node, principal direction and wave. Those that would leave a surface are zero."""
    is_open = frames.scales[around.nodes, :, None] > 0
    normals = _WAYS.T / np.linalg.norm(_WAYS, axis=1)
    return np.asarray(normals * (is_open | (normals == 0)).all(axis=1, keepdims=True))


def _by_direction(values: Array, normals: Array) -> Array:
    """From rows with a value for each wave."""
    weights = (normals * normals) ** _SHARPNESS
    weights /= np.maximum(weights.sum(axis=2, keepdims=True), 1e-9)
    return np.asarray(weights @ values.transpose(0, 2, 1))


def squared_cosines(frames: Frames, around: Stars) -> Array:
    """Of each link with each principal direction."""
    squares = np.square(frames.turned(around))
    return np.asarray(squares / np.maximum(squares.sum(axis=2, keepdims=True), 1e-300))


def deficits(around: Stars, rates: Array, frames: Frames, feel: Feel) -> Array:
    """Of links with these rates, per ms, in a wave that is plane at every node."""
    normals = _normals(frames, around)
    lengths = frames.scaled(around) @ normals
    return _by_direction(rates[:, None] @ (lengths * lengths * feel(lengths)[0]) / 2, normals)[..., 0]


def waves(around: Stars, rates: Array, shares: Array, frames: Frames, feel: Feel) -> Waves:
    """Of the `deficits`, only what `Front.mixing` adds. `shares` are the links' parts of a node's volume."""
    normals, scaled = _normals(frames, around), frames.scaled(around)
    lengths, total = scaled @ normals, np.maximum(shares.sum(axis=1), 1e-300)[:, None, None]
    squares, gained = lengths * lengths, feel(lengths)[1]
    spread = shares[:, None] @ squares / total
    wavenumbers = 2 * (shares[:, None] @ gained) / total / np.maximum(spread, 1e-300)  # Squared.
    stiffness = rates.sum(axis=1)[:, None, None] + wavenumbers
    given = wavenumbers * np.square(rates[:, None] @ squares / 2 - 1) / np.maximum(stiffness, 1e-300)
    mixed, rows = np.zeros(given.shape), among_strands(rates * np.square(scaled).sum(axis=2))
    mixed[rows, 0] = feel.mixing(np.maximum(rates[rows, None], 0) / 2, lengths[rows].transpose(0, 2, 1))
    responses = (shares[..., None] * squared_cosines(frames, around)).transpose(0, 2, 1) @ gained
    spacings = np.sqrt(3 * shares[:, None] @ np.square(scaled) / total)[:, 0]
    return Waves(
        _by_direction(mixed, normals)[..., 0],
        _by_direction(given, normals)[..., 0],
        _by_direction(responses, normals),
        spacings,
    )


def fitted(around: Waves, front: Front) -> Array:
    """The tensor's entry for each principal direction, by least squares."""
    wanted, responses = 1 / np.maximum(around.squares(), 0.05) - 1, around.responses.astype(float)
    normal = responses.transpose(0, 2, 1) @ responses
    size = np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-9
    normal += size * (_EVENNESS * (np.eye(3) - 1 / 3) + 1e-6 * np.eye(3))
    entries = np.linalg.solve(normal, responses.transpose(0, 2, 1) @ wanted[..., None])[..., 0]
    most, pulls = _MOST_GAINS * front.gain(around.spacings), responses.sum(axis=2)
    entries = np.clip(entries, _LEAST, most)  # What that loses, all three make up for.
    missing = ((wanted - (responses @ entries[..., None])[..., 0]) * pulls).sum(axis=1, keepdims=True)
    return np.asarray(
        np.clip(entries + missing / ((pulls * pulls).sum(axis=1, keepdims=True) + 1e-9), _LEAST, most)
    )
