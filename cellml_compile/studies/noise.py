"""Takes the noise out of a recording, and leaves its upstrokes sharp.

The signal is split into details of doubling width (the starlet transform). Of each width, only those are kept that
stand out from the usual ones, which are noise. So a plateau is smoothed widely, and an upstroke not at all.
"""

from __future__ import annotations

import math

import numpy as np

from cellml_compile.runtime.arrays import Array

_TURNS_PER_SWING = 12
"""A signal is noisy if it turns this often for each time that it crosses the middle half of its range."""
_LEAST = 1e-5
"""A smaller share of the range is a solver's ripple, or rounding."""
_WIDEST = 1 / 24
"""Of the time that a beat stays high."""
_STANDS_OUT = 6.0
"""In standard deviations."""
_USUAL = 0.68
"""This share of the details of noise lies within a standard deviation."""
_SPLINE = np.array([1, 4, 6, 4, 1]) / 16


def denoised(values: Array) -> tuple[Array, float]:
    """The signal, and the standard deviation of its noise. One with no noise is returned as it is."""
    low, span = values.min(), float(np.ptp(values))
    steps = np.diff(values)
    turns = np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > _LEAST * span])))
    is_high = values > low + 0.75 * span
    outside = np.flatnonzero(is_high | (values < low + 0.25 * span))
    swings = int(np.count_nonzero(np.diff(is_high[outside])))
    if turns <= _TURNS_PER_SWING * (swings + 1):
        return values, 0.0
    width = _WIDEST * np.count_nonzero(values > low + span / 2) / math.ceil(max(swings, 1) / 2)
    smooth, kept, share = values, np.zeros_like(values), np.zeros_like(values)
    for level in range(max(int(math.log2(max(width, 1))) + 1, 2)):
        smoother = _smoothed(smooth, 2**level)
        detail, smooth = smooth - smoother, smoother
        stands_out = np.abs(detail) > _STANDS_OUT * _deviation(detail)
        flanks = 3 * _smoothed(_smoothed(stands_out.astype(float), 2**level // 2), 2**level)
        share = np.clip(flanks, share, 1)  # A detail without the wider ones around it would overshoot.
        kept += share * detail
    return smooth + kept, _deviation(values - smooth - kept)


def _deviation(noise: Array) -> float:
    return float(np.quantile(np.abs(noise), _USUAL))


def _smoothed(values: Array, gap: int) -> Array:
    padded = np.pad(values, 2 * gap, "symmetric")
    return np.asarray(sum(weight * padded[at * gap :][: len(values)] for at, weight in enumerate(_SPLINE)))
