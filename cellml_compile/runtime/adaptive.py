"""Advances cells under error control, each in steps of its own."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.easing import Slack
from cellml_compile.runtime.engine import NO_STIMULUS, SLICE_SECONDS, Engine, Progress, StepControl
from cellml_compile.runtime.hooks import HOOKS
from cellml_compile.runtime.job import Job
from cellml_compile.runtime.library import Library, Tables
from cellml_compile.runtime.pieces import Schedule
from cellml_compile.runtime.response import fastest_response
from cellml_compile.runtime.storage import Storage

ATOL_PER_RTOL = 0.1
"""The default `atol`, as a share of `rtol`."""
_FINEST_TABLE = 1e-10
_LENT_STEPS = 1000
_MOST_STEPS = 1e11
"""In one call. The generated code gives up on a cell that would need more."""


@lru_cache
def _accuracy(rtol: float) -> float:
    return min(10.0 ** math.floor(math.log10(rtol / 10) + 1e-9), 1e-5)


def tables_for(library: Library, rtol: float) -> Tables:
    """Tables that are ten to a hundred times as accurate as a step."""
    accuracy = _accuracy(rtol)
    return library.tables(accuracy, 1) if accuracy >= _FINEST_TABLE else library.no_tables


class AdaptiveEngine(Engine):
    """A job takes some blocks some steps on. What a cell needs in order to go on later is its `carry`."""

    _carry: Storage | None = None
    _rooms: Any = None
    _counts: Array | None = None
    _calls = 0
    _eased_for: float | None = None
    """The tolerance to which the job follows its waveforms."""
    _seconds_per_block = SLICE_SECONDS

    @property
    def carry(self) -> Storage:
        storage, size = self.storage, self.library.carry_size
        if self._carry is None or self._carry.size != size:
            self._carry = Storage(storage.count, size, storage.width)
            self._carry.memory.fill(0)
        return self._carry

    def memories(self) -> list[Storage]:
        return [self.storage, self.carry]

    def start_counting(self) -> None:
        self._counts = np.zeros((self.storage.blocks * self.storage.width, 3))

    def counts(self) -> Array:
        assert self._counts is not None
        return self._counts[: self.storage.count]

    def keep_solvers(self) -> None:
        """Give each cell room for a solver that lasts from job to job, where the job's `call` is below zero."""
        self._rooms = self.library.new("room[]", self.storage.blocks * self.storage.width)

    def free_solvers(self) -> Callable[[], None]:
        """A function that makes the kept solvers start afresh, and frees them. It does not keep the engine alive."""
        job, library, rooms = self.job, self.library, self._rooms
        storage = self.storage

        def free(_alive: object = (rooms, storage)) -> None:
            last = library.new("job *", job.c[0])
            last.call, last.steps, last.claimed = -1, 0, 0
            job.work(last, job.reports[0])

        return free

    def ready(self, control: StepControl, until: float, stimulus: Array = NO_STIMULUS) -> None:
        if self._eased_for not in (None, control.rtol):
            self._scheduled_until = -math.inf
        super().ready(control, until, stimulus)

    def schedules(self, start: float, stop: float) -> list[Schedule]:
        if not any(course.may_be_eased for course in self.plan.clamps.values()):
            return super().schedules(start, stop)
        self._eased_for = self._control.rtol
        slack = Slack(self._eased_for, fastest_response(self, start, stop))
        return self.plan.schedules(self.library.manifest.signals, start, stop, slack)

    def lend(self, control: StepControl, until: float) -> Job:
        self.ready(control, until)
        self._set_control(_LENT_STEPS)
        return self.job

    def _set_control(self, steps: int) -> None:
        library, job, control = self.library, self.job, self._control
        if library.manifest.hooks and not job.c.hooks:
            job.set_hooks(
                [
                    *HOOKS[library.manifest.hooks].addresses(),
                    int(library.ffi.cast("uintptr_t", self._rooms or 0)),
                ]
            )
        job.set_tables(tables_for(library, control.rtol))
        job.set_carry(self.carry.memory)
        job.c.dt, job.c.rtol, job.c.atol, job.c.steps = control.dt, control.rtol, control.atol, steps
        if not self._is_traced:
            job.set_traces(self._recordings, lambda times: times)
            self._is_traced = True

    @property
    def _steps_in_a_job(self) -> int:
        return max(50, 10**6 // (self.storage.size + 10))

    def _require_progress(self, control: StepControl, duration: float) -> None:
        if control.dt < max(1e-14 * (abs(self.time) + duration), duration / _MOST_STEPS):
            raise UsageError(
                f"a largest step of {control.dt:g} is too small to get through {duration:g}. "
                f"Give a larger dt, or none: {self.library.manifest.method} chooses its own steps."
            )

    def _advance(self, duration: float, progress: Progress) -> None:
        storage, job = self.storage, self.job.c
        self._require_progress(self._control, duration)
        self._set_control(self._steps_in_a_job)
        self._calls += not (self.is_one_run and self._calls)
        job.call, job.origin, job.end = self._calls, self.time, self.time + duration
        if self._counts is not None:
            job.counts = self.library.pointer(self._counts)
        carry = self.carry.memory
        before = storage.memory.copy(), carry.copy()
        try:
            error = self._run_blocks(progress)
        except BaseException:  # Cells stand at different times now, so they all go back.
            storage.memory[:], carry[:] = before
            self.job.clear_reports()
            raise
        self.time = job.end
        if error:
            raise error

    def _run_blocks(self, progress: Progress) -> SimulationError | None:
        job, blocks = self.job.c, self.storage.blocks
        times = self.carry.states[:, 0]  # A carry starts with its time.
        errors: list[SimulationError] = []
        first, seconds = 0, self._seconds_per_block
        while first < blocks:
            count = min(max(self.threads, int(SLICE_SECONDS / seconds)), blocks - first)
            began, job.blocks, job.unfinished = time.perf_counter(), first + count, count
            while job.unfinished:
                job.claimed, job.unfinished = first, 0
                if self.job.run(count * seconds) and (error := self._review()):
                    errors.append(error)
                if job.unfinished:
                    share = (times[first : first + count].mean() - job.origin) / (job.end - job.origin)
                    progress((first + count * float(share)) / blocks)
            seconds = max((time.perf_counter() - began) / count, seconds / 64, 1e-9)
            first += count
            progress(first / blocks)
        self._seconds_per_block = seconds
        return min(errors, key=lambda error: (error.time, error.cell), default=None)
