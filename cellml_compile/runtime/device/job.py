"""A job of fixed steps that a device runs, from the same fields and with the same reports as the processor."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from cellml_compile.runtime.device.opencl import Launcher
from cellml_compile.runtime.device.packing import Inputs, packed_signals
from cellml_compile.runtime.device.storage import DeviceStorage
from cellml_compile.runtime.job import Job
from cellml_compile.runtime.library import Library, Tables
from cellml_compile.runtime.pieces import Schedule

_CLOCK_ROOM = 1 << 18
"""Doubles for what all cells share of each step of a job. In a longer job, each cell computes its own."""
_FEW_CELLS = 128
"""For fewer, that is not worth a launch."""
_WHAT_BITS = 16
_ALONE = (None, None, None)


class Kernels:
    """One library's program on the device of some cells, and what lasts from one of their jobs to the next."""

    def __init__(self, library: Library, storage: DeviceStorage) -> None:
        self.library, self._queue, manifest = library, (queue := storage.queue), library.manifest
        source = (library.folder / f"{manifest.name}.cl").read_text(encoding="ascii")
        program = queue.device.program(source, f"{manifest.method} for {manifest.file}")
        self._solver_bytes = int(re.findall(rf"\n#define {manifest.name}_SOLVER_BYTES (\d+)", source)[0])
        self._group = 64 if queue.device.is_gpu else 1
        self._fill_solver = Launcher(queue, program, "cc_fill_solver", self._group)
        self.fill_clocks = Launcher(queue, program, "cc_fill_clocks")
        self.advance = Launcher(queue, program, "cc_advance")
        self.solver = lru_cache(maxsize=4)(self._solver)
        self.inputs, self.clocks = Inputs(queue, storage.stride), queue.empty(8 * _CLOCK_ROOM, "the clocks")
        self.events = queue.copy_of(np.full(2 * storage.stride, -1, np.int64), "the cells' events")
        self.news = queue.copy_of(np.zeros(2, np.int32), "the cells' events")

    def _solver(self, dt: float, cycle: int, tabulates: bool) -> Any:
        solver = self._queue.empty(self._solver_bytes, "the tables' rows")
        self._fill_solver(self._group, solver, dt, cycle, int(tabulates))
        return solver


class DeviceJob(Job):
    heeds_alarms = True
    """Looking for the first alarm means reading all cells' events."""

    def __init__(self, kernels: Kernels, storage: DeviceStorage) -> None:
        super().__init__(kernels.library, storage, 1)
        self._kernels, self._storage, self._queue = kernels, storage, storage.queue
        self._unread = kernels.library.new("report *", ((0.0, -1), (0.0, -1), self.reports[0].last_finite))

    def set_signals(self, schedules: Sequence[Schedule]) -> None:
        super().set_signals(schedules)
        self._signals = self._queue.copy_of(packed_signals(schedules), "the protocol's pieces")

    def set_tables(self, tables: Tables) -> None:
        super().set_tables(tables)
        self._tabulates = tables is not self._library.no_tables

    def run(self, expected_seconds: float) -> bool:
        c = self.c
        traced = {c.traced[at] // self._storage.width for at in range(c.traces)}
        for block in traced:
            self._storage.fetch_block(block)
        self.begin()
        self.launch(0, c.steps)
        blocks = c.blocks
        try:
            # The processor repeats the steps of the few cells that are recorded, from the device's states.
            for block in traced:
                c.claimed, c.blocks = block, block + 1
                self.work(c, self._unread)
        finally:
            c.claimed = c.blocks = blocks
        return self.collect(c.steps)

    def begin(self) -> None:
        """Before `launch`, once the job's fields are set."""
        c, kernels = self.c, self._kernels
        kernels.inputs.send(self.inputs)
        room = _CLOCK_ROOM if self._storage.count > _FEW_CELLS and c.steps <= _CLOCK_ROOM else 0
        buffers = kernels.solver(c.dt, c.cycle, self._tabulates), kernels.inputs.values, kernels.inputs.places
        self._job = (*buffers, self._signals, kernels.clocks, room, c.origin, c.end, c.first, c.steps, c.last)
        if room:
            kernels.fill_clocks(c.steps, *self._job)

    def launch(
        self, done: int, steps: int, fields: Sequence[object] = _ALONE, cell: int | None = None
    ) -> None:
        """Some of the job's steps, without waiting. `fields` are `nodes`, `before` and `after` of `cc_advance`."""
        kernels, storage = self._kernels, self._storage
        begin, stop = (0, storage.count) if cell is None else (cell, cell + 1)
        memory = storage.stride, storage.lend(), kernels.events, kernels.news
        kernels.advance(stop - begin, *self._job, done, steps, begin, stop, *memory, *fields)

    def collect(self, steps: int) -> bool:
        """Wait for launches of so many steps each. Returns whether the report has news."""
        queue, kernels, storage, report = self._queue, self._kernels, self._storage, self.reports[0]
        has_failed, is_alarmed = queue.read(kernels.news, np.empty(2, np.int32)).tolist()
        is_alarmed = is_alarmed and self.heeds_alarms and report.alarm.cell < 0
        if not has_failed and not is_alarmed:
            return False
        failures, alarms = queue.read(kernels.events, np.empty((2, storage.stride), np.int64))
        self._clear_events()
        if is_alarmed:
            self._note(report.alarm, alarms, 1)
        if has_failed:
            step, cell = self._note(report.failure, failures, 0) - self.c.first, report.failure.cell
            if 0 <= step < self.c.steps:  # After Ctrl-C, the failure may be an earlier job's.
                self.launch(
                    step - step % steps, step % steps, cell=cell
                )  # It was left where its launch began.
            self.last_finite[0, :-1] = storage.get_cell(cell)
            self._clear_events()
            for index in range(storage.size):
                storage.set_state(
                    index, np.where(failures[: storage.count] < 0, storage.get_state(index), np.nan)
                )
        return True

    def clear_reports(self) -> None:
        super().clear_reports()
        self._clear_events()

    def _clear_events(self) -> None:
        self._queue.write(self._kernels.events, np.full(2 * self._storage.stride, -1, np.int64))
        self._queue.write(self._kernels.news, np.zeros(2, np.int32))

    def _note(self, event: Any, found: np.ndarray[Any, np.dtype[np.int64]], later: int) -> int:
        """Report the earliest, at the start of its step or one `later`. Returns that step."""
        event.cell = int(np.where(found < 0, np.iinfo(np.int64).max, found >> _WHAT_BITS).argmin())
        step, event.what = divmod(int(found[event.cell]), 1 << _WHAT_BITS)
        event.time = self.c.origin + (step + later) * self.c.dt
        return step
