"""Joins a waveform's short pieces into long curves, where that changes less than the solver's tolerance.

An adaptive method stops at the end of every piece. Each curve is compared with all the pieces that it stands for,
so a narrow feature keeps its own. What is recorded of the clamped variable is always the waveform itself.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.formula_pieces import chebyshev_powers
from cellml_compile.runtime.pieces import DEGREE, Indices, Schedule, polynomial

_STEEPNESS = 10
"""A state may change this many times as much as a signal does, each as a share of its size."""
_SHARE = 0.25
"""Of the bound on what states feel of a ripple, the share that counts. It is a worst case, and does not add up."""
_NODES = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 2))) / 2
_PROBES = (1 - np.cos(np.pi * (np.arange(16) + 0.5) / 16)) / 2
_WEIGHTS = {3: np.array([1, 4, 1]) / 6, 5: np.array([7, 32, 12, 32, 7]) / 90}
"""Simpson's and Boole's, for the mean over a piece."""


class Slack(NamedTuple):
    """How closely a signal must be followed."""

    rtol: float
    fastest: float = math.inf
    """A bound on the rate at which any state responds. A ripple that is much faster averages out."""

    @property
    def felt(self) -> float:
        """The misfit that a state may feel, as a share of the signal's size."""
        return self.rtol / _STEEPNESS

    @property
    def ripple(self) -> float:
        """The largest one that averages out. Its square does not."""
        if self.fastest == math.inf:
            return self.felt
        return max(self.felt, min(1e-5, math.sqrt(self.rtol) / _STEEPNESS))


@cache
def _slope_weights() -> Array:
    """From an integral at the nodes to Chebyshev's weights of its derivative."""
    chebyshev = np.polynomial.chebyshev
    weights = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, DEGREE + 1))
    return np.asarray(chebyshev.chebder(weights, scl=2).T, dtype=float)


class _Waveform:
    """The pieces of a schedule but for its first and last, which have no length."""

    def __init__(self, schedule: Schedule, slack: Slack) -> None:
        self.slack, self.times, self.widths = slack, schedule.times[1:], np.diff(schedule.times[1:])
        self.terms = np.nan_to_num(schedule.terms(slice(1, -1)))
        self._integrals = self.terms / np.arange(1, len(self.terms) + 1)[:, None]
        self._before = np.append(0.0, np.cumsum(polynomial(self._integrals, self.widths) * self.widths))
        levels = self.terms[0]
        peak = np.abs(levels).max()
        # Zero is no special value of a potential. It is of a concentration, which may span decades.
        self.sizes = (
            np.full(len(levels), peak) if levels.min() < 0 < levels.max() else np.abs(levels) + 1e-6 * peak
        )
        self._is_apart = np.isnan(schedule.levels[1:-1]) | np.isnan(schedule.levels[2:])
        if len(schedule.rows):
            self._is_apart |= schedule.rows[1:-1] >= 0

    def smooth_runs(self) -> tuple[Indices, Indices]:
        """The first piece of each, and the one after its last. A long level stays as it is, to be solved exactly."""
        terms, widths = self.terms, self.widths
        shorter = np.minimum(widths[:-1], widths[1:])
        slopes = polynomial(terms[1:] * np.arange(1, len(terms))[:, None], widths)
        jumps = np.abs(polynomial(terms, widths)[:-1] - terms[0, 1:])
        kinks = np.abs(slopes[:-1] - terms[1, 1:]) * shorter / 16
        is_level = np.abs(terms[1:]).sum(axis=0) == 0
        breaks = np.maximum(jumps / 2, kinks) > self.slack.ripple * self.sizes[1:]
        for side in (slice(None, -1), slice(1, None)):
            breaks |= self._is_apart[side] | (is_level[side] & (widths[side] > 16 * shorter))
        edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(widths)]])
        return edges[:-1], edges[1:]

    def _places(self, first: Indices, stop: Indices, shares: Array) -> tuple[Indices, Array]:
        """At shares of each run: the piece, and the time since its start."""
        times = self.times[first, None] + (self.times[stop] - self.times[first])[:, None] * shares
        pieces = np.minimum(np.searchsorted(self.times, times, side="right"), stop[:, None]) - 1
        return pieces, times - self.times[pieces]

    def curves(self, first: Indices, stop: Indices) -> Array:
        """For each run, the polynomial with the same integral up to each node. It has a row for each power."""
        lengths, (pieces, since) = self.times[stop] - self.times[first], self._places(first, stop, _NODES)
        integrals = self._before[pieces] - self._before[first, None]
        integrals += polynomial(self._integrals[:, pieces], since) * since
        means = integrals[:, -1] / lengths
        weights = (integrals / lengths[:, None] - means[:, None] * _NODES) @ _slope_weights()
        powers = (weights @ chebyshev_powers()).T / np.maximum(lengths, 1e-40) ** np.arange(DEGREE + 1)[
            :, None
        ]
        powers[0] += means
        return np.asarray(powers)

    def fit(self, first: Indices, stop: Indices, curves: Array) -> NDArray[np.bool_]:
        """Which curves will do. A few probes rule out most that will not."""
        pieces, since = self._places(first, stop, _PROBES)
        into = self.times[pieces] - self.times[first, None] + since
        misfits = np.abs(polynomial(self.terms[:, pieces], since) - polynomial(curves[:, :, None], into))
        fits = np.asarray((misfits <= self.slack.ripple * self.sizes[pieces]).all(axis=1))
        if fits.any():
            fits[fits] = self._fit_every_piece(first[fits], stop[fits], curves[:, fits])
        return fits

    def _fit_every_piece(self, first: Indices, stop: Indices, curves: Array) -> NDArray[np.bool_]:
        slack, counts = self.slack, stop - first
        starts = np.cumsum(counts) - counts
        pieces = np.repeat(first - starts, counts) + np.arange(counts.sum())
        widths, sizes, weights = (
            self.widths[pieces],
            self.sizes[pieces],
            _WEIGHTS[3 if len(self.terms) == 2 else 5],
        )
        since = np.linspace(0, 1, len(weights))[:, None] * widths
        into = self.times[pieces] - np.repeat(self.times[first], counts) + since
        misfits = polynomial(self.terms[:, pieces], since) - polynomial(
            np.repeat(curves, counts, axis=1), into
        )
        worst = felt = np.abs(misfits).max(axis=0)
        if slack.fastest < math.inf:
            gathered = np.cumsum(weights @ misfits * widths)
            gathered -= np.repeat(np.append(0.0, gathered[starts[1:] - 1]), counts)
            felt = np.minimum(worst, _SHARE * slack.fastest * (np.abs(gathered) + 0.1 * worst * widths))
        fits = (worst <= slack.ripple * sizes) & (felt <= slack.felt * sizes)
        return np.asarray(np.logical_and.reduceat(fits, starts))


def eased(schedule: Schedule, slack: Slack) -> Schedule | None:
    """None if no pieces can be joined."""
    waveform, fewest = _Waveform(schedule, slack), 2 if len(schedule.bends) else 4
    first, stop = waveform.smooth_runs()
    kept, begins, terms = np.ones(len(schedule.times), dtype=bool), [], []
    while (long := stop - first >= fewest).any():
        first, stop = first[long], stop[long]
        fits = waveform.fit(first, stop, curves := waveform.curves(first, stop))
        begins.append(first[fits] + 1)
        terms.append(curves[:, fits])
        for after, end in zip((first[fits] + 2).tolist(), (stop[fits] + 1).tolist()):
            kept[after:end] = False
        middles = (first + stop)[~fits] // 2
        first, stop = np.append(first[~fits], middles), np.append(middles, stop[~fits])
    if kept.all():
        return None
    pieces = np.flatnonzero(kept)
    joined = schedule.curved_terms(pieces)
    joined[:, np.searchsorted(pieces, np.concatenate(begins))] = np.hstack(terms)
    rows = schedule.rows[pieces] if len(schedule.rows) else schedule.rows
    return Schedule.from_terms(schedule.times[pieces], joined, rows, schedule.lines)
