"""Measures of one stretch of samples, which need not be even: slopes, falls and rises."""

from __future__ import annotations

import numpy as np

from cellml_compile.runtime.arrays import Array

_DIASTOLE = np.linspace(0.1, 0.5, 41)
"""The part of a diastole that is nearly straight: past the trough, and before the foot of the upstroke."""
_LEAST_RISE = 0.01
"""As a share of the beat's height."""
_NOISE = 2.5
"""In a recording, a rise must also be this many standard deviations of the noise."""
_NOTCH_MS, _NOTCH_DEPTH = 100.0, 0.6
"""A dome rises from a notch that is this soon after the upstroke, and at most this share of the way back to rest."""


def steepest(time: Array, voltage: Array) -> tuple[float, float]:
    """When the potential rises fastest, from a parabola through three slopes, and the largest slope."""
    slopes, middles = (voltage[1:] - voltage[:-1]) / (time[1:] - time[:-1]), (time[:-1] + time[1:]) / 2
    at = int(slopes.argmax())
    if not 0 < at < len(slopes) - 1:
        return middles[at], slopes[at]
    before, after = np.diff(slopes[at - 1 : at + 2]) / np.diff(middles[at - 1 : at + 2])
    left, right = (middles[at - 1] + middles[at]) / 2, (middles[at] + middles[at + 1]) / 2
    return left + (right - left) * before / (before - after), slopes[at]


def fall(time: Array, values: Array, level: float) -> float:
    """When the values first fall to `level`, or NaN."""
    if not (at := int((values <= level).argmax())):
        return np.nan
    return float(np.interp(level, values[[at, at - 1]], time[[at, at - 1]]))


def diastolic_slope(time: Array, voltage: Array, trough: int, end: float) -> float:
    """That of a line fitted to a diastole, in samples from the upstroke before it.

    It runs from the trough to `end`. A potential that only settles has a late trough, which says nothing, so the
    diastole begins at the latest half way from the repolarisation.
    """
    lowest, before = voltage[trough], voltage[: trough + 1]
    repolarised = time[np.flatnonzero(before >= lowest + 0.1 * (before.max() - lowest))[-1]]
    start = min(time[trough], (repolarised + end) / 2)
    if start >= end:
        return np.nan
    values, offsets = (
        np.interp(start + _DIASTOLE * (end - start), time, voltage),
        _DIASTOLE - _DIASTOLE.mean(),
    )
    return float(offsets @ values / (offsets @ offsets) / (end - start))


def afterdepolarisations(
    time: Array, voltage: Array, rest: float, stimuli: Array, ms: float, noise: float
) -> int:
    """The rises in samples from an upstroke to the end of repolarisation, but for a dome and those of stimuli.

    `ms` is the milliseconds in a unit of time.
    """
    if not len(voltage):
        return 0
    peak, count = voltage.max(), 0
    for foot, risen in _rises(voltage, max(_LEAST_RISE * (peak - rest), _NOISE * noise)):
        is_early = (time[foot] - time[0]) * ms < _NOTCH_MS
        is_dome = is_early and peak - voltage[foot] < _NOTCH_DEPTH * (peak - rest)
        is_driven = ((stimuli >= time[max(foot - 1, 0)]) & (stimuli <= time[risen])).any()
        count += not (is_dome or is_driven)
    return count


def _rises(voltage: Array, least: float) -> list[tuple[int, int]]:
    """For each rise by `least` that follows a fall by as much: its foot, and where it has risen so far."""
    rises, at = [], 0
    while fallen := int((np.maximum.accumulate(voltage[at:]) - voltage[at:] > least).argmax()):
        at += fallen
        if not (risen := int((voltage[at:] - np.minimum.accumulate(voltage[at:]) > least).argmax())):
            break
        rises.append((at + int(voltage[at : at + risen].argmin()), at + risen))
        at += risen
    return rises
