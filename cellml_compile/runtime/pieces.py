"""A signal as the library reads it: polynomial pieces between given times."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array

DEGREE = 7
"""Of a piece. `abi.py` has it too."""
Indices = NDArray[np.int64]
_NONE: Array = np.empty(0)
_NO_ROWS: Indices = np.empty(0, dtype=np.int64)


def polynomial(terms: Sequence[Array] | Array, x: Array) -> Array:
    """From the lowest power up."""
    value: Array = terms[-1]
    for term in terms[-2::-1]:
        value = value * x + term
    return value


@cache
def _binomials() -> list[tuple[int, int, int]]:
    return [(low, high, comb(high, low)) for low in range(DEGREE + 1) for high in range(low + 1, DEGREE + 1)]


class Schedule(NamedTuple):
    """Piece `i` is `levels[i] + slopes[i] * (t - times[i])` and its bends, from `times[i]` on.

    NaN leaves the model alone. The first piece is from long ago. An array that is not needed is empty.
    """

    times: Array
    levels: Array
    slopes: Array
    bends: Array = _NONE
    """By piece, the factors of the second and higher powers."""
    rows: Indices = _NO_ROWS
    """By piece, the one of `lines` that is added to it, or -1."""
    lines: Array = _NONE
    """By row, a level and a slope for each cell."""
    eased: Schedule | None = None
    """What an adaptive method follows in its place. See `easing.py`."""

    @classmethod
    def of(cls, before: float, times: Array, levels: Array, slopes: Array | None = None) -> Schedule:
        slopes = np.zeros(len(times)) if slopes is None else slopes
        return cls(np.append(-1e300, times), np.append(before, levels), np.append(0.0, slopes))

    @classmethod
    def from_terms(
        cls, times: Array, terms: Array, rows: Indices = _NO_ROWS, lines: Array = _NONE
    ) -> Schedule:
        """`terms` has a row for each power, and may stop at the slopes."""
        bends = np.ascontiguousarray(terms[2:].T) if terms[2:].any() else _NONE
        return cls(times, terms[0].copy(), terms[1].copy(), bends, rows, lines)

    def terms(self, pieces: Indices | slice = slice(None)) -> Array:
        """What all cells share of some pieces, with a row for each power."""
        lines = np.array([self.levels[pieces], self.slopes[pieces]])
        return np.concatenate([lines, np.moveaxis(self.bends[pieces], -1, 0)]) if len(self.bends) else lines

    def curved_terms(self, pieces: Indices | slice = slice(None)) -> Array:
        """The same, with all the rows that a piece can have."""
        terms = self.terms(pieces)
        return np.pad(terms, ((0, DEGREE + 1 - len(terms)), (0, 0)))

    @property
    def is_level(self) -> bool:
        """Whether every piece holds one value, which all cells share."""
        return not (len(self.bends) or len(self.rows) or self.slopes.any())

    def at(self, t: Array, cells: Indices | int = 0) -> Array:
        """Times and cells are broadcast. A time that only rounding puts before a piece's start is in that piece."""
        if t.ndim == 1 and len(t) > 1000 + len(self.times) and self.is_level and (t[1:] >= t[:-1]).all():
            begins = np.searchsorted(t, self.times - 1e-14 * np.abs(self.times))
            return np.repeat(self.levels, np.diff(begins, append=len(t)))
        piece = np.searchsorted(self.times, t + 1e-14 * np.abs(t), side="right") - 1
        since = np.maximum(t - self.times[piece], 0)
        values = polynomial(self.terms(piece), since)
        if not len(self.rows):
            return values
        row = self.rows[piece]
        return values + np.where(row < 0, 0.0, self.lines[row, 0, cells] + self.lines[row, 1, cells] * since)

    def derivative(self) -> Schedule:
        terms = self.curved_terms()
        terms[:-1], terms[-1] = terms[1:] * np.arange(1, DEGREE + 1)[:, None], 0
        terms[0, np.isnan(self.levels)] = np.nan
        lines = self.lines[:, ::-1] * [[1], [0]] if len(self.rows) else self.lines
        return Schedule.from_terms(self.times, terms, self.rows, lines)

    def of_cell(self, cell: int) -> Schedule:
        """As one cell sees it."""
        if not len(self.rows):
            return self
        level, slope = np.where(self.rows < 0, 0.0, self.lines[self.rows, :, cell].T)
        return Schedule(self.times, self.levels + level, self.slopes + slope, self.bends)

    def cut_at(self, times: Array) -> Schedule:
        """The same signal in more pieces. The times include its own."""
        piece = np.searchsorted(self.times, times, side="right") - 1
        since, old = np.where(piece > 0, times - self.times[piece], 0.0), self.terms(piece)
        terms = old.copy()
        for low, high, factor in _binomials():
            if high < len(terms):
                terms[low] += factor * old[high] * since ** (high - low)
        if not len(self.rows):
            return Schedule.from_terms(times, terms)
        own = self.rows[piece] >= 0
        lines = self.lines[self.rows[piece[own]]]
        lines[:, 0] += lines[:, 1] * since[own, None]
        return Schedule.from_terms(times, terms, rows_of(own), lines)


def rows_of(has_row: NDArray[np.bool_]) -> Indices:
    return np.where(has_row, np.cumsum(has_row, dtype=np.int64) - 1, -1)


def added(schedules: Sequence[Schedule]) -> Schedule:
    """Their sum, in which one that is absent counts as zero. Only the last may have bends or lines."""
    times = np.unique(np.concatenate([each.times for each in schedules]))
    total = schedules[-1].cut_at(times)
    levels, slopes = np.nan_to_num(total.levels), total.slopes
    for each in schedules[:-1]:
        span = slice(*np.searchsorted(times, each.times[[1, -1]]) if len(each.times) > 1 else (0, 0))
        piece = np.searchsorted(each.times, times[span], side="right") - 1
        levels[span] += each.levels[piece] + each.slopes[piece] * (times[span] - each.times[piece])
        slopes[span] += each.slopes[piece]
    eased = schedules[-1].eased
    return total._replace(levels=levels, eased=eased and added([*schedules[:-1], eased]))
