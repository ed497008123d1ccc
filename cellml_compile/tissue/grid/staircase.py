"""Where the corrected operator meets a wall: the smooth one that a staircase stands for, and long links cut short."""

from __future__ import annotations

import itertools

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.grid.stencil import Indices

INSULATING = 0.03
"""What conducts less than this share of a node's conductivity is a wall to it."""
_REACH = 5
"""How far along a wall its steps are looked for."""
_FOOT = 0.35
"""What a current loses in turning up a step is made good at its foot. This is fitted to straight strips."""


def _conducts(conductivities: Array, points: Indices, least: Array) -> Mask:
    """Beyond a face of the grid all is as on it."""
    within = np.clip(points, 0, np.subtract(conductivities.shape, 1))
    return np.asarray(conductivities[tuple(np.moveaxis(within, -1, 0))] >= least)


def _rises(heights: Indices) -> Array:
    """From a row for each node, with the wall's height at the nodes to either side, over its own."""
    weights = (_REACH + 1 - np.abs(np.arange(-_REACH, _REACH + 1))) / (_REACH + 1) ** 2
    behind, ahead = (
        side[np.arange(len(side)), (side != 0).argmax(axis=1)]
        for side in (heights[:, _REACH::-1], heights[:, _REACH:])
    )
    beside = heights[:, [_REACH - 1, _REACH + 1]]
    # A dent, a ridge and a corner are no slopes, and one of 45 degrees has no long steps.
    is_slope = (np.abs(behind + ahead) < 2) & (np.abs(behind * ahead) < 2) & (beside == 0).any(axis=1)
    return np.asarray(is_slope * ((heights * weights).sum(axis=1) + _FOOT * (beside.max(axis=1) == 1)))


def rises(conductivities: Array, points: Indices, vectors: Indices) -> Array:
    """For links from these nodes that run along a step: how far the smooth wall lies beyond it, in nodes."""
    found, axes = np.zeros(len(points)), np.eye(conductivities.ndim, dtype=np.int64)
    if conductivities.min() >= INSULATING * conductivities.max():
        return found
    least = INSULATING * conductivities[tuple(points.T)]
    is_axis = np.abs(vectors).sum(axis=1) == 1
    for outward in (*axes, *-axes):
        at = np.flatnonzero(
            is_axis & (vectors @ outward == 0) & ~_conducts(conductivities, points + outward, least)
        )
        line = points[at, None] + np.arange(-_REACH, _REACH + 1)[:, None] * vectors[at, None]
        below, own, above, beyond = (
            _conducts(conductivities, line + k * outward, least[at, None]) for k in range(-1, 3)
        )
        found[at] += _rises((own & above) * (1 + beyond) - ~own * (1 + ~below))
    return found


def _corners(point: Array) -> tuple[Indices, Array]:
    """The nodes around a point, and their weights in a linear interpolation. There may be repeats."""
    point = np.round(point, 9)
    low, is_high = np.floor(point), np.array([*itertools.product((False, True), repeat=len(point))])
    weights = np.where(is_high, point - low, 1 - (point - low)).prod(axis=1)
    return np.where(is_high, np.ceil(point), low).astype(np.int64), weights


def stubs(
    conductivities: Array, points: Indices, vector: Indices, is_short: bool
) -> tuple[Array, Indices, Array]:
    """The share of a link that runs from each node through whole boxes of tissue, or only through the first box.

    Also the nodes around its end, and their weights.
    """
    crossings = sorted({n / abs(part) for part in vector.tolist() for n in range(1, abs(part))})
    shares, is_going = np.zeros(len(points)), np.ones(len(points), dtype=bool)
    around, weights = (
        np.repeat(points[:, None], 2 ** len(vector), 1),
        np.zeros((len(points), 2 ** len(vector))),
    )
    least = INSULATING * conductivities[tuple(points.T)]
    for before, share in zip([0, *crossings], crossings[: 1 if is_short else None]):
        box = points[:, None] + _corners((before + share) / 2 * vector)[0]
        is_going &= ((box >= 0) & (box < conductivities.shape)).all(axis=(1, 2))
        is_going &= _conducts(conductivities, box, least[:, None]).all(axis=1)
        corners, weights[is_going] = _corners(share * vector)
        shares[is_going], around[is_going] = share, points[is_going, None] + corners
    return shares, around, weights
