"""States that stay on a device, with a copy on the processor that is brought up to date only when it is read."""

from __future__ import annotations

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.device.opencl import Queue
from cellml_compile.runtime.storage import Storage


class DeviceStorage(Storage):
    """On the device, each state has a row of `stride` doubles."""

    def __init__(self, queue: Queue, count: int, size: int, width: int) -> None:
        self.queue, self._is_fetched, self._is_sent = queue, True, False
        super().__init__(count, size, width)
        # Rows are aligned for a GPU, but never a power of two apart, which would put them all in one set of a cache.
        self.stride = 32 * (-(-self.blocks * width // 32) | 1)
        self._buffer = queue.empty(8 * size * self.stride, f"the states of {count} cells")

    @property
    def states(self) -> Array:
        if not self._is_fetched:
            for index in range(self.size):
                self._states[:, index] = self.padded(self.get_state(index)).reshape(-1, self.width)
            self._is_fetched = True
        return self._states

    @states.setter
    def states(self, states: Array) -> None:
        self._states = states

    def lend(self) -> object:
        """The device's buffer, for a kernel that changes it."""
        if not self._is_sent:
            for index in range(self.size):
                self.queue.write(self._buffer, self._states[:, index], index * self.stride)
        self._is_sent, self._is_fetched = True, False
        return self._buffer

    def fetch_block(self, block: int) -> Array:
        """Bring one block of `memory` up to date."""
        if not self._is_fetched:
            self.queue.read_columns(self._buffer, self._states[block], block * self.width, self.stride)
        states: Array = self._states[block]
        return states

    def set_state(self, index: int, values: Array) -> None:
        if self._is_fetched:
            super().set_state(index, values)
        if self._is_sent:
            row = np.broadcast_to(self.padded(values), self.blocks * self.width)
            self.queue.write(self._buffer, row, index * self.stride)

    def set_states(self, rows: Array, first: int = 0) -> None:
        super().set_states(rows, first)
        self._is_sent = False

    def get_state(self, index: int) -> Array:
        if self._is_fetched:
            return super().get_state(index)
        return self.queue.read(self._buffer, np.empty(self.count), index * self.stride)

    def get_cell(self, cell: int) -> Array:
        return self.fetch_block(cell // self.width)[:, cell % self.width].copy()
