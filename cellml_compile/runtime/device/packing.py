"""A job's inputs and signals, laid out as `device_jobs.j2` reads them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.device.opencl import Queue
from cellml_compile.runtime.pieces import DEGREE, Schedule

_HEAD = 4
"""Integers for each signal: where its pieces start, how many there are, the cells in a line, and whether it bends."""


def packed_signals(schedules: Sequence[Schedule]) -> Array:
    """A piece is its level, its slope, its start, its bends, and the place of its cells' own lines or 0."""
    heads, parts, at = [], [], _HEAD * len(schedules)
    for each in schedules:
        pieces, cells = np.zeros((len(each.times), DEGREE + 3)), each.lines.shape[-1] if len(each.rows) else 0
        pieces[:, 0], pieces[:, 1], pieces[:, 2] = each.levels, each.slopes, each.times
        if len(each.bends):
            pieces[:, 3:-1] = each.bends
        if cells:
            pieces[:, -1] = np.where(each.rows < 0, 0, at + pieces.size + 2 * cells * each.rows)
        heads += [at, len(pieces), cells, len(each.bends) > 0]
        parts += [pieces.ravel(), each.lines.ravel()]
        at += pieces.size + each.lines.size
    return np.concatenate([np.array(heads, dtype=np.int64).view(float), *parts])


class Inputs:
    """One value of each input, and then a row for each that has differed between cells."""

    def __init__(self, queue: Queue, stride: int) -> None:
        self._queue, self._stride = queue, stride
        self._sent: dict[int, Array] = {}
        self._rows: list[int] = []
        self.values = self.places = None

    def send(self, inputs: Sequence[Array]) -> None:
        """An array that was sent before is taken to be unchanged."""
        queue, count = self._queue, len(inputs)
        if all(self._sent.get(at) is values for at, values in enumerate(inputs)):
            return
        rows = sorted({*self._rows, *(at for at, values in enumerate(inputs) if len(values) > 1)})
        if rows != self._rows or self.values is None:
            self.values = queue.empty(8 * (count + len(rows) * self._stride), "the cells' parameters")
            self.places = queue.empty(8 * count, "the cells' parameters")
            self._rows, self._sent = rows, {}
        places = [count + rows.index(at) * self._stride if len(x) > 1 else at for at, x in enumerate(inputs)]
        queue.write(self.places, np.array(places, dtype=np.int64))
        for at, values in enumerate(inputs):
            if self._sent.get(at) is not values:
                queue.write(self.values, values, places[at])
                self._sent[at] = values
