"""The states and parameters of some cells, laid out as the library reads them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array, aligned_empty

CHUNK = 8192
"""Cells that are copied out of their blocks at once."""


class Storage:
    """States lie in blocks, one vector per state. Spare lanes of the last block copy the last cell."""

    def __init__(self, count: int, size: int, width: int) -> None:
        self.count, self.size, self.width = count, size, width
        self.blocks = -(-count // width)
        self.memory = aligned_empty(self.blocks * max(size, 1) * width)
        self.states = (self.memory if size else self.memory[:0]).reshape(self.blocks, size, width)
        self.parameters: dict[str, Array] = {}
        """One value, or one per lane."""

    @property
    def is_scalar(self) -> bool:
        return self.width == 1

    def padded(self, values: Array) -> Array:
        """A private copy of one value, or of one per cell, as C reads it."""
        if values.ndim == 0:
            return values.reshape(1).copy()
        spare = self.blocks * self.width - self.count
        return np.concatenate([values, np.repeat(values[-1:], spare)]) if spare else values.copy()

    def set_state(self, index: int, values: Array) -> None:
        self.states[:, index] = self.padded(values).reshape(-1, self.width) if values.ndim else values

    def set_states(self, rows: Array, first: int = 0) -> None:
        """From one row for all cells, or from rows for the cells from `first`, which starts a block."""
        if rows.ndim == 1:
            self.states.swapaxes(1, 2)[:] = rows
            return
        block, (whole, rest) = first // self.width, divmod(len(rows), self.width)
        grouped = rows[: whole * self.width].reshape(whole, self.width, self.size)
        self.states[block : block + whole] = grouped.swapaxes(1, 2)
        if rest:
            self.states[block + whole] = rows[-1, :, None]
            self.states[block + whole, :, :rest] = rows[-rest:].T

    def get_state(self, index: int) -> Array:
        return np.array(self.states[:, index]).reshape(-1)[: self.count]

    def get_cell(self, cell: int) -> Array:
        return self.states[cell // self.width, :, cell % self.width].copy()

    def get_cells(self, cells: NDArray[np.int64]) -> Array:
        """A row for each."""
        return self.states[cells // self.width, :, cells % self.width]

    def get_states(self, first: int, stop: int) -> Array:
        """A row per cell. `first` starts a block."""
        blocks = self.states[first // self.width : -(-stop // self.width)]
        rows = np.array(blocks.swapaxes(1, 2), order="C").reshape(len(blocks) * self.width, self.size)
        return rows[: stop - first]

    def get_parameters(self, defaults: Mapping[str, float], first: int, stop: int) -> Array:
        """A row per cell, with a column for each of the defaults."""
        rows = np.empty((stop - first, len(defaults)))
        for column, (name, default) in enumerate(defaults.items()):
            values = self.parameters.get(name, [default])
            rows[:, column] = values[first:stop] if len(values) > 1 else values
        return rows

    def summed(self, indices: Iterable[int]) -> Array:
        """Some states' sum: one value if all cells agree, and otherwise one per lane."""
        sums = np.zeros((self.blocks, self.width))
        for index in indices:
            sums += self.states[:, index]
        return sums.reshape(-1)[:1].copy() if np.ptp(sums) == 0 else sums.reshape(-1)
