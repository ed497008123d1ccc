"""What went wrong in each of many cells, in a run that goes on for the sake of the others."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime import failures
from cellml_compile.runtime.failures import CellName
from cellml_compile.runtime.job import Event, Job
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.storage import Storage

_EVENT = np.dtype([("time", float), ("cell", np.int64), ("what", np.int32)], align=True)


class Fates:
    """The library writes each cell's first failure and first alarm here."""

    def __init__(self, library: Library, storage: Storage, job: Job, heeds_alarms: bool) -> None:
        self._manifest, self._heeds_alarms = library.manifest, heeds_alarms
        events = np.full((storage.blocks * storage.width, 2), np.array((0, -1, 0), _EVENT))
        self._pointer = library.ffi.from_buffer(f"{library.manifest.name}_event[]", events)
        for report in job.reports:
            report.each = self._pointer
        self._storage, self._job, self._lanes = storage, job, events[:, 0]["cell"]
        self._failures, self._alarms = events[: storage.count].T
        self._explained: dict[int, str] = {}

    def explain(self, event: Event | None, error: Callable[[], SimulationError | None]) -> None:
        """Only a job's earliest failure comes with the states before it, which show its cause."""
        if event and event.cell not in self._explained and event.time == self._failures[event.cell]["time"]:
            self._explained[event.cell] = str(error())

    def refill(self) -> None:
        """Make the lanes of failed cells twins of a sound one. In no table's range, they would slow their vectors."""
        storage, (lanes,) = self._storage, np.nonzero(self._lanes >= 0)
        if len(lanes) and (sound := self._failures["cell"] < 0).any():
            twin = int(sound.argmax())
            storage.states[lanes // storage.width, :, lanes % storage.width] = storage.get_cell(twin)
            for values in self._job.inputs:
                if len(values) > 1:
                    values[lanes] = values[twin]

    def failures(self) -> dict[int, float]:
        """The cells that have failed, each with the last time at which its states were finite."""
        return {int(cell): float(time) for time, cell, _ in self._failures[self._failures["cell"] >= 0]}

    def troubled(self) -> set[int]:
        alarmed = (self._alarms["cell"] >= 0) & self._heeds_alarms
        return set(np.flatnonzero((self._failures["cell"] >= 0) | alarmed).tolist())

    def problems(self, dt: float) -> dict[int, str]:
        """What to tell of each troubled cell."""
        return {cell: self._explained.get(cell) or self._told(cell, dt) for cell in sorted(self.troubled())}

    def _told(self, cell: int, dt: float) -> str:
        time, number, what = self._failures[cell].item()
        if number >= 0:
            return failures.brief_failure(self._manifest, what, CellName.numbered(cell), time)
        time, _, what = self._alarms[cell].item()
        return str(failures.alarm(self._manifest, what, CellName.numbered(cell), time, dt))
