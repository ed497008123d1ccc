"""The commonest run: one cell under error control, of which only the states are sampled.

A beat can take less time than it takes to make an engine, so a library keeps the engines of such runs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from cellml_compile.runtime.adaptive import AdaptiveEngine
from cellml_compile.runtime.arrays import Array, recycled_empty
from cellml_compile.runtime.engine import StepControl
from cellml_compile.runtime.job import Job
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import InputInfo
from cellml_compile.runtime.schedules import Plan
from cellml_compile.runtime.storage import Storage


class KeptEngine(AdaptiveEngine):
    """Its memory and its job last from run to run. All else starts afresh, so no run depends on another."""

    _kept: Job | None = None
    _plain: tuple[Library, StepControl] | None = None
    """What the job was set up for, if that was a run with no protocol."""

    @classmethod
    def take(
        cls, library: Library, count: int | None, threads: int, start: float, plan: Plan, checks: str
    ) -> KeptEngine:
        """One that no other thread has. `sample` gives it back."""
        try:
            engine: KeptEngine = library.idle_engines.pop()
        except IndexError:
            return cls(library, count, threads, start, plan, checks)
        AdaptiveEngine.__init__(engine, library, count, threads, start, plan, checks)
        return engine

    def _new_storage(self, count: int, size: int, width: int) -> Storage:
        if not self._kept:
            return super()._new_storage(count, size, width)
        self.storage.parameters = {}
        return self.storage

    def use(self, library: Library, parameters: Mapping[str, Array]) -> None:
        super().use(library, parameters)
        if self._kept:
            self.job = self._kept
            self.job.tune(library)

    def _input(self, which: InputInfo) -> Array:
        if which.kind == "sum":
            return self.storage.memory.take(which.states).cumsum()[-1:]
        return super()._input(which)

    def _keep_job(self) -> Job:
        library, job = self.library, self.job
        self._kept, self._trace, self._traced = job, library.new("trace *"), library.ffi.new("int64_t[1]")
        self._counts, self._carried = np.zeros((1, 3)), self.carry.memory
        job.c.trace, job.c.traced, job.c.traces = self._trace, self._traced, 1
        job.c.call, job.c.counts = 1, library.pointer(self._counts)
        return job

    def _set_up(self, job: Job, control: StepControl, until: float) -> None:
        """What is as it was in the last run is left alone."""
        if len(job.inputs) > 1:  # Then there is more than the stimulus from outside, which is none.
            job.inputs = []
        plain = None if self.plan.stimulates else (self.library, control)
        if plain and self._plain:
            self._scheduled_until = math.inf
        if not (plain and self._plain and job.inputs):
            self.ready(control, until)
        if not plain or plain != self._plain:
            self._control = control
            self._set_control(self._steps_in_a_job)
        self._plain = plain

    def sample(self, times: Array, duration: float, control: StepControl) -> tuple[Array, Array, Array]:
        """Run, and give the states at these times, those at the end, and the counts. The engine is then given back."""
        library, job, states = self.library, self._kept or self._keep_job(), self.storage.memory
        self._require_progress(control, duration)
        self._set_up(job, control, end := self.time + duration)
        rows, trace, counts, c = recycled_empty(len(times), len(states)), self._trace, self.counts(), job.c
        rows[0] = states
        trace.places, trace.states = library.pointer(times), library.pointer(rows)
        trace.count, trace.next = len(times), int(times[0] <= self.time)
        c.origin, c.end, c.claimed, c.unfinished = self.time, end, 0, 0
        self._carried.fill(0)
        counts.fill(0)
        error = self._review() if job.run(0.0) else None
        if error := error or (c.unfinished and self._run_blocks(lambda _: None)):
            raise error
        self.tell()
        if trace.next < len(times):  # Rounding may have put the last past the end.
            rows[trace.next :] = states
        results = rows, states.copy(), counts.copy()
        library.idle_engines.append(self)
        return results
