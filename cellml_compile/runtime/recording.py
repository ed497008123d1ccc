"""What to record, and what has been: the one way in which samples leave a run, for any method and width."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cellml_compile.runtime.arrays import Array


class Recording:
    """Some cells at some times. The library writes their states, from which `Engine.recorded` gives any variable."""

    def __init__(self, times: Array, size: int, cells: Sequence[int] = (0,)) -> None:
        self.times, self.cells = times, cells
        self.states = np.empty((len(cells), len(times), size))
        """By cell, sample and state."""
        self._taken = [0] * len(cells)
        self._traces: dict[int, tuple[Any, int]] = {}

    def taken(self, position: int = 0) -> int:
        """How many samples there are of one of its cells."""
        if position in self._traces:
            traces, index = self._traces[position]
            self._taken[position] = traces[index].next
        return self._taken[position]

    def count_in(self, position: int, traces: Any, index: int) -> None:
        """From now on the library counts a cell's samples in this one of a job's traces."""
        traces[index].next = self.taken(position)
        self._traces[position] = traces, index

    def fill(self, position: int, stop: int, state: Array) -> None:
        """Give a cell's next samples, up to `stop`, this state."""
        if (taken := self.taken(position)) < stop:
            self.states[position, taken:stop], self._taken[position] = state, stop
            if position in self._traces:
                traces, index = self._traces[position]
                traces[index].next = stop
