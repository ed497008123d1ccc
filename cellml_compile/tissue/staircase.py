"""The smooth wall that a staircase of nodes stands for."""

from __future__ import annotations

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.geometry import Mask
from cellml_compile.tissue.stencil import Indices

INSULATING = 0.03
"""What conducts less than this share of a node's conductivity is a wall to it."""
_REACH = 5
"""How far along a wall its steps are looked for."""
_FOOT = 0.35
"""What a current loses in turning up a step is made good at its foot. This is fitted to straight strips."""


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
    least, last = INSULATING * conductivities[tuple(points.T)], np.subtract(conductivities.shape, 1)

    def conducts(places: Indices, bound: Array) -> Mask:
        return np.asarray(conductivities[tuple(np.moveaxis(np.clip(places, 0, last), -1, 0))] >= bound)

    is_axis = np.abs(vectors).sum(axis=1) == 1
    for outward in (*axes, *-axes):
        at = np.flatnonzero(is_axis & (vectors @ outward == 0) & ~conducts(points + outward, least))
        line = points[at, None] + np.arange(-_REACH, _REACH + 1)[:, None] * vectors[at, None]
        below, own, above, beyond = (conducts(line + k * outward, least[at, None]) for k in range(-1, 3))
        found[at] += _rises((own & above) * (1 + beyond) - ~own * (1 + ~below))
    return found
