"""The C job that advances some cells, and all that it points to. See `abi.py` for its fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.library import Library, Tables
from cellml_compile.runtime.pieces import Schedule
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.storage import Storage
from cellml_compile.runtime.threads import WAKING_SECONDS, crew, share_work

_NONE = (0.0, -1)
"""An event that has not happened."""


class Event(NamedTuple):
    time: float
    cell: int
    what: int
    """The state that failed, or the alarm's number."""
    thread: int


class Job:
    """It keeps alive whatever C reads through it."""

    def __init__(self, library: Library, storage: Storage, threads: int) -> None:
        self._library = library
        self.work = library.function("advance_one" if storage.is_scalar else "advance")
        self.c = library.new("job *", {"states": library.pointer(storage.memory), "blocks": storage.blocks})
        self.c.numbers = library.c_numbers
        self.last_finite = np.empty((threads, storage.size + 1))
        """For each thread, the states of a cell before it failed."""
        rows = library.pointer(self.last_finite)
        self.reports = [
            library.new("report *", (_NONE, _NONE, rows + n * (storage.size + 1))) for n in range(threads)
        ]
        self._all_reports = library.new("report *[]", self.reports) if threads > 1 else None
        self._has_crew = threads > 1 and library.has("share")
        self.inputs: list[Array] = []
        self.places: list[Array] = []
        """Those of each recording's samples."""
        self._alive: dict[str, object] = {}

    def _point(self, field: str, value: Any, *owners: object) -> Any:
        setattr(self.c, field, value)
        self._alive[field] = value, owners
        return value

    def tune(self, library: Library) -> None:
        """Go on with the same code, and other values of its tunable constants."""
        self._library, self.c.numbers = library, library.c_numbers

    def set_inputs(self, inputs: list[Array]) -> None:
        """Each has one value, or one per lane."""
        library, self.inputs = self._library, inputs
        self._pointers = self._point(
            "inputs", library.ffi.new("double *[]", list(map(library.pointer, inputs)))
        )
        self._flags = self._point("per_cell", library.ffi.new("int32_t[]", [len(x) > 1 for x in inputs]))

    def set_input(self, index: int, values: Array) -> None:
        self.inputs[index] = values
        self._pointers[index], self._flags[index] = self._library.pointer(values), len(values) > 1

    def set_signals(self, schedules: Sequence[Schedule]) -> None:
        self._point("signals", self._library.signals(schedules), schedules)

    def set_tables(self, tables: Tables) -> None:
        self.c.tables, self._alive["tables"] = tables.handle, tables

    def set_carry(self, carry: Array) -> None:
        self._point("carry", self._library.pointer(carry))

    def set_sensitivities(self, wanted: Any, *owners: object) -> None:
        self._point("sensitivities", wanted, *owners)

    def set_hooks(self, addresses: Sequence[int]) -> None:
        ffi = self._library.ffi
        self._point("hooks", ffi.new("void *[]", [ffi.cast("void *", address) for address in addresses]))

    def set_traces(self, recordings: Sequence[Recording], places_of: Callable[[Array], Array]) -> None:
        """`places_of` turns times into what the method reads."""
        tracks, library = [track for each in recordings for track in each.tracks], self._library
        self.places = places = [places_of(track.times) for track in tracks]
        order = sorted(
            (cell, number, position)
            for number, track in enumerate(tracks)
            for position, cell in enumerate(track.cells)
        )
        traces, pointers = library.new("trace[]", len(order)), list(map(library.pointer, places))
        for index, (cell, number, position) in enumerate(order):
            trace = traces + index
            trace.places, trace.count, trace.cell = pointers[number], len(places[number]), cell
            tracks[number].bind(library, position, traces, index)
        self._point("trace", traces if order else library.ffi.NULL, places, *tracks)
        self._point("traced", library.ffi.new("int64_t[]", [cell for cell, _, _ in order]))
        self.c.traces = len(order)

    def clear_reports(self) -> None:
        for report in self.reports:
            report.failure.cell = report.alarm.cell = -1

    def run(self, expected_seconds: float) -> bool:
        """Run it as it is set up. Returns whether a thread has something to report, which the caller must clear."""
        if len(reports := self.reports) == 1:
            self.work(self.c, reports[0])
        elif self._has_crew:
            most = min(self.c.blocks, len(reports)) - 1
            crew().run(self._library, self.work, self.c, self._all_reports, most, expected_seconds)
        else:
            share_work(
                self.work, self.c, reports[: min(self.c.blocks, 1 + int(expected_seconds / WAKING_SECONDS))]
            )
        for report in reports:  # noqa: SIM110 - A generator would cost more than the shortest job.
            if report.failure.cell >= 0 or report.alarm.cell >= 0:
                return True
        return False

    def earliest(self, kind: str) -> Event | None:
        """The first "failure" or "alarm" that any thread has reported."""
        events = [getattr(report, kind) for report in self.reports]
        found = [Event(e.time, e.cell, e.what, thread) for thread, e in enumerate(events) if e.cell >= 0]
        return min(found, default=None)
