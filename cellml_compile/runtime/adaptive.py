"""Advances cells under error control, each in steps of its own."""

from __future__ import annotations

import math
import time

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime import sundials
from cellml_compile.runtime.arrays import Array, aligned_empty
from cellml_compile.runtime.engine import SLICE_SECONDS, Engine, Progress, Recording
from cellml_compile.runtime.library import Library, Tables

DEFAULT_RTOL = {"rosenbrock": 1e-6, "cvode": 1e-7}
"""What keeps a cell that fires by itself, and so gathers errors of phase, within 1e-3 (MRMS)."""
ATOL_PER_RTOL = 0.1
"""The default `atol`, as a share of `rtol`."""
_FINEST_TABLE = 1e-10
_MOST_STEPS = 1e11
"""In one call. The generated code gives up on a cell that would need more."""


def tables_for(library: Library, rtol: float) -> Tables:
    """Tables that are ten to a hundred times as accurate as a step."""
    accuracy = min(10.0 ** math.floor(math.log10(rtol / 10) + 1e-9), 1e-5)
    return library.tables(accuracy, 1) if accuracy >= _FINEST_TABLE else library.no_tables


class AdaptiveEngine(Engine):
    """A job takes some blocks some steps on. What a cell needs in order to go on later is its `carry`."""

    _carry: Array | None = None
    _calls = 0
    _seconds_per_block = SLICE_SECONDS

    def _advance(self, duration: float, recording: Recording | None, progress: Progress) -> None:
        library, storage, job, pace = self.library, self.storage, self._job, self._pace
        if pace.dt < max(1e-14 * (abs(self.time) + duration), duration / _MOST_STEPS):
            raise UsageError(
                f"a largest step of {pace.dt:g} is too small to get through {duration:g}. "
                f"Give a larger dt, or none: {library.manifest.method} chooses its own steps."
            )
        size = storage.blocks * storage.width * library.function("carry_size")()
        if self._carry is None or len(self._carry) != size:
            self._carry = aligned_empty(size)
            self._carry[:] = 0
        tables = tables_for(library, pace.rtol)
        if library.manifest.method == "cvode":
            job.hooks = self._hooks = library.ffi.new(
                "void *[]", [library.ffi.cast("void *", a) for a in sundials.addresses()]
            )
        self._calls += 1
        job.tables, job.carry, job.call = tables.handle, library.pointer(self._carry), self._calls
        job.origin, job.end, job.dt = self.time, self.time + duration, pace.dt
        job.rtol, job.atol, job.steps = pace.rtol, pace.atol, max(50, 10**6 // (storage.size + 10))
        trace = recording and self._record_into(recording, recording.times)
        before = storage.memory.copy(), self._carry.copy()
        try:
            error = self._run_blocks(progress)
        except BaseException:  # Cells stand at different times now, so they all go back.
            storage.memory[:], self._carry[:] = before
            raise
        self.time = job.end
        if recording:
            recording.done = trace.next  # type: ignore[union-attr]
        if error:
            raise error

    def _run_blocks(self, progress: Progress) -> SimulationError | None:
        job, blocks = self._job, self.storage.blocks
        assert self._carry is not None
        times = self._carry.reshape(blocks, -1)[:, : self.storage.width]  # A carry starts with its time.
        errors: list[SimulationError] = []
        first, seconds = 0, self._seconds_per_block
        while first < blocks:
            count = min(max(self.threads, int(SLICE_SECONDS / seconds)), blocks - first)
            began, job.blocks, job.unfinished = time.perf_counter(), first + count, count
            while job.unfinished:
                job.claimed, job.unfinished = first, 0
                if error := self._review(self._run_job(count * seconds)):
                    errors.append(error)
                if job.unfinished:
                    share = (times[first : first + count].mean() - job.origin) / (job.end - job.origin)
                    progress((first + count * float(share)) / blocks)
            seconds = max((time.perf_counter() - began) / count, seconds / 64, 1e-9)
            first += count
            progress(first / blocks)
        self._seconds_per_block = seconds
        return min(errors, key=lambda error: (error.time, error.cell), default=None)
