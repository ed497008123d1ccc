"""The corrected operator on any mesh: a blend towards consistent mass, fitted around each node.

With r the rate that the links give, a node's rate becomes r + sum(c (r - r')) / volume, over its neighbours' r'. That
conserves charge, leaves every steady state as it is, and vanishes as the square of the spacing. The weights c follow a
tensor, which is fitted so that `Front.felt` gives plane waves near each principal direction their true speed.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.mesh.stars import Frames, Stars
from cellml_compile.tissue.mesh.straight_links import among_strands
from cellml_compile.tissue.trials.front import Front

_OBLIQUE = 0.5
"""How much the waves at 45 degrees to a principal direction count, beside those along it."""
_ALIKE = 0.01
"""Principal directions whose scales differ by less are arbitrary, and so they are treated alike."""
_YIELDING = 0.4
"""Fitted to plane waves in three kinds of irregular tetrahedra, at two spacings and four angles to the fibres."""
_EVENNESS = 1e-3
"""How far the fit prefers a tensor that is the same in all directions."""
_PRIORITIES = np.array([6.0, 1, 1])
"""Of the directions, where the bounds do not let all be right."""
_MOST_GAINS = 10
"""An entry of the tensor is at most so many times a strand's gain."""
_LEAST = -0.4
"""With entries above this, the blend cannot turn a rate round."""
_TABLE = 4096


class Waves(NamedTuple):
    """By node and principal direction."""

    deficits: NDArray[Any]
    """One less the sum of `Front.felt`, which is 1 for the true speed."""
    scatter: NDArray[Any]
    """On an irregular mesh each node's own diffusivity differs from the true one: this is the square of that, over
    the node's stiffness. The potential gives way there, so a wave is slower than one that is plane at every node."""
    responses: NDArray[Any]
    """In one more axis: the share by which each entry of the tensor raises the sum."""
    spacings: NDArray[Any]
    """Scaled."""

    def yielding(self) -> Array:
        """The share of the sum that the scatter takes."""
        return np.asarray(np.clip(1 - self.sums() / np.maximum(1 - self.deficits, 0.05), 0, 0.9))

    def sums(self) -> Array:
        return np.asarray(1 - self.deficits - _YIELDING * np.sqrt(np.maximum(self.scatter, 0)))


@cache
def _trials() -> tuple[Array, Array]:
    """Waves' normals and weights, by the number of directions that conduct, principal direction and wave.

    The rings have odd numbers of waves, so that their means hardly depend on how the directions across are turned.
    """

    def ring(angles: Array, along: float) -> Array:
        return np.array(
            [0 * angles + along, *(np.sqrt(1 - along**2) * np.array([np.cos(angles), np.sin(angles)]))]
        )

    normals, half = np.zeros((4, 3, 13)), 0.5**0.5
    normals[1:, 0, 0] = 1
    normals[2, :2, 1:4] = [[0, half, half], [1, half, -half]]
    normals[3, :, 1:] = np.hstack(
        [ring(np.arange(5) * np.pi / 5, 0), ring(np.arange(7) * 2 * np.pi / 7, half)]
    )
    weights, is_oblique = normals**2, np.isclose(normals[:, :1], half)
    near, far = (weights * chosen for chosen in (~is_oblique, is_oblique))
    near, far = (each / np.maximum(each.sum(axis=2, keepdims=True), 1e-9) for each in (near, far))
    weights = near + _OBLIQUE * far
    return normals, weights / np.maximum(weights.sum(axis=2, keepdims=True), 1e-9)


class Judge:
    """Plane waves of one front at some nodes. Its functions of a link's length come from tables."""

    def __init__(self, front: Front, frames: Frames) -> None:
        self._front, self._frames, self._step = front, frames, 16 * front.spacings[-1] / _TABLE
        lengths = (np.arange(_TABLE) + 0.5) * self._step
        felt = front.felt(lengths)
        self._lost, self._gained = 1 - felt / lengths**2, 2 - front.felt(2 * lengths) / felt / 2
        self._gained[0] = 0

    def _looked_up(self, table: Array, lengths: Array) -> Array:
        return table.take((np.abs(lengths) * (1 / self._step)).astype(np.int32), mode="clip")

    def lost(self, lengths: Array) -> Array:
        """The share of its square that a link loses."""
        return self._looked_up(self._lost, lengths)

    def gained(self, lengths: Array) -> Array:
        """What a weight of 1 in the blend gains."""
        return self._looked_up(self._gained, lengths)

    def _waves(self, around: Stars) -> tuple[Array, Array, Array]:
        """Their normals, their weights, and the matrix that takes means over directions that are alike."""
        scales = self._frames.scales[around.nodes]
        alike = np.abs(scales[:, :, None] - scales[:, None]) <= _ALIKE * scales[:, None]
        means, counts = alike / alike.sum(axis=2, keepdims=True), np.count_nonzero(scales, axis=1)
        normals, weights = _trials()
        return normals[counts], means @ weights[counts], means

    def deficits(self, around: Stars, rates: Array) -> Array:
        """Of links with these rates, per ms, in a wave that is plane at every node."""
        normals, weights, _ = self._waves(around)
        lengths = self._frames.scaled(around) @ normals
        lost = rates[:, None] @ (lengths * lengths * self.lost(lengths)) / 2
        return np.asarray((weights * lost).sum(axis=2))

    def rest(self, around: Stars, rates: Array, shares: Array) -> Waves:
        """Of the `deficits`, only what `Front.mixing` adds. `shares` are the links' parts of a node's volume."""
        (normals, weights, means), turned = self._waves(around), self._frames.turned(around)
        scaled = turned * self._frames.scales[around.nodes, None]
        lengths, shares = scaled @ normals, shares[:, None]
        squares, gained = lengths * lengths, self.gained(lengths)
        wavenumbers = 2 * (shares @ gained) / np.maximum(shares @ squares, 1e-30)  # Squared.
        stiffness = np.maximum(rates.sum(axis=1)[:, None, None] + wavenumbers, 1e-30)
        scatter = wavenumbers * np.square(rates[:, None] @ squares / 2 - 1) / stiffness
        mixed, rows = np.zeros(scatter.shape), among_strands(rates * (np.square(scaled) @ np.ones(3)))
        mixed[rows, 0] = self._front.mixing(
            np.maximum(rates[rows, None], 0) / 2, lengths[rows].swapaxes(1, 2)
        )
        cosines = np.square(turned).swapaxes(1, 2) * (shares / np.maximum(around.squares(), 1e-300)[:, None])
        spread = shares @ np.square(scaled) @ means / np.maximum(shares.sum(axis=2, keepdims=True), 1e-30)
        return Waves(
            (weights * mixed).sum(axis=2),
            (weights * scatter).sum(axis=2),
            weights @ (means @ cosines @ gained).swapaxes(1, 2),
            np.sqrt(3 * spread[:, 0]),
        )


def fitted(waves: Waves, slack: NDArray[Any], front: Front) -> Array:
    """The tensor's entry for each principal direction, by least squares. An error within the `slack` is left."""
    wanted, responses = 1 / np.maximum(waves.sums(), 0.05) - 1, waves.responses.astype(float)
    wanted -= np.clip(wanted, -slack[:, None], slack[:, None])
    weighted = responses.swapaxes(1, 2) * _PRIORITIES
    normal, target = weighted @ responses, (weighted @ wanted[..., None])[..., 0]
    size = np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-9
    normal += size * (_EVENNESS * (np.eye(3) - 1 / 3) + 1e-6 * np.eye(3))
    most, entries = _MOST_GAINS * front.gain(waves.spacings), np.zeros(wanted.shape)
    is_held = np.zeros(wanted.shape, dtype=bool)
    for _ in range(3):  # An entry that meets its bound is held there, and the others make up for it.
        matrices = np.where(is_held[..., None], np.eye(3), normal)
        free = np.linalg.solve(matrices, np.where(is_held, entries, target)[..., None])[..., 0]
        entries = np.clip(free, _LEAST, most)
        is_held |= entries != free
    return entries
