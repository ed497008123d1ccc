"""One cell under error control, from the exact equations that every fixed-step library has."""

from __future__ import annotations

import math

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.pieces import Schedule

_SHORTEST = 1 / 256
"""As a share of the fixed step. What happens in less time than this is not told apart."""


def has_reference(library: Library) -> bool:
    """The libraries of the first release's packages have none."""
    return library.manifest.graph is not None


class Reference:
    def __init__(
        self, library: Library, time: float, state: Array, parameters: Array, dt: float, rtol: float
    ) -> None:
        self._library, self._follow = library, library.function("follow")
        self._y, self.peaks = state.copy(), np.abs(state)
        self._point = library.points(time, state[None], parameters)
        fields = {"t": time, "h": dt, "rtol": rtol, "shortest": _SHORTEST * dt, "longest": math.inf}
        arrays = {"y": self._y, "peaks": self.peaks, "point": self._point, "numbers": library.numbers}
        self.cell = library.new("reference *", fields | {k: library.pointer(x) for k, x in arrays.items()})
        """Its `tries` count the steps so far, and its `stops` the switches on time."""

    def follow(self, end: float, stimulus: float, schedules: list[Schedule], times: Array, out: Array) -> int:
        """Go on to `end`, with a row of `out` at each of the times. Returns the rows that it got to."""
        library, cell = self._library, self.cell
        signals = library.signals(schedules)
        trace = library.new("trace *", [library.pointer(times), library.pointer(out), len(times), 0])
        cell.signals, cell.stimulus = signals, stimulus
        cell.most_tries = cell.tries + 8 * len(times) + 6000
        self._follow(cell, end, trace)
        return int(trace.next)
