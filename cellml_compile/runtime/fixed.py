"""Advances cells in fixed steps."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import SLICE_SECONDS, Engine, Progress, StepControl
from cellml_compile.runtime.job import Job
from cellml_compile.runtime.library import Tables

if TYPE_CHECKING:
    from cellml_compile.runtime.check.watch import Watch

MOST_STEPS = 1e13
"""The simplest model would take days for these."""


def whole_steps(duration: float, dt: float, most: float = MOST_STEPS) -> tuple[int, float]:
    """The steps that fit in a duration, and the time that is left. Rounding alone leaves nothing."""
    ratio = duration / dt
    if ratio > most:
        raise UsageError(
            f"a duration of {duration:g} in steps of {dt:g} is {ratio:.3g} steps, which is too many\n"
            f"  A run may take {most:.0e}. Check that both are in the same units."
        )
    if round(ratio) and abs(ratio - round(ratio)) <= 1e-9 + 1e-15 * ratio:
        return round(ratio), 0.0
    return math.floor(ratio), duration - math.floor(ratio) * dt


class FixedEngine(Engine):
    # Time is origin + steps * dt, which gathers no rounding however a run is cut into calls.
    _origin, _steps, _dt = 0.0, 0, 0.0
    _seconds_per_step = 0.0
    steps_taken = 0
    speed = 1.0
    """In cores of a processor, as the checks reckon their share of the work."""
    watch: Watch | None = None
    """What estimates the steps' error."""

    def distrust(self, error: SimulationError) -> None:
        """The watch has found the steps too far off."""
        if self.checks == "raise":
            raise error
        self._doubt = str(error)

    def before_change(self) -> None:
        if self.watch:
            self.watch.interrupt()
            self.tell()

    def _stop_watching(self) -> None:
        if self.watch:
            self.watch.give_up()

    def lend(self, control: StepControl, until: float) -> Job:
        self.ready(control, until)
        cycle = self.library.manifest.cycle
        self._origin, self._dt = 0.0, control.dt
        self._set_step(cycle, self.library.tables(control.dt, cycle))
        self._trace()
        return self.job

    def counts(self) -> Array:
        steps = self.steps_taken
        return np.array([[steps, 0.0, steps * self.library.manifest.stages]]).repeat(self.storage.count, 0)

    def _set_step(self, cycle: int, tables: Tables) -> None:
        self.job.set_tables(tables)
        job = self.job.c
        job.origin, job.dt, job.cycle = self._origin, self._dt, cycle

    def _trace(self) -> None:
        self.job.set_traces(self._recordings, self._places)
        self._is_traced = True

    def _places(self, times: Array) -> Array:
        """In steps from the origin. A time that only rounding takes off a step's end is on it."""
        places = (times - self._origin) / self._dt
        nearest, rounding = np.rint(places), 1e-9 + 4e-16 * np.abs(times / self._dt)
        return np.where(np.abs(places - nearest) <= rounding, nearest, places)

    def _advance(self, duration: float, progress: Progress) -> None:
        """Take whole cycles, then whole steps with every state at the same step, then one shorter step."""
        library, dt, start = self.library, self._control.dt, self.time
        (steps, rest), cycle = whole_steps(duration, dt), library.manifest.cycle
        if dt < 1e-15 * abs(start):
            raise UsageError(f"a step of {dt:g} is too small to change a time of {start:g}")

        def report() -> None:
            progress((self.time - start) / duration)

        watch, stimulus = self.watch, self._stimulus
        if watch and (start + duration >= watch.wake or stimulus is not watch.stimulus or dt != watch.dt):
            watch.begin(duration, dt, stimulus)
        for count, length in ((steps - steps % cycle, cycle), (steps % cycle, 1)):
            if count:
                self._run(count, dt, length, library.tables(dt, length), report)
        if rest:
            self._run(1, rest, 1, library.no_tables, report)
            self.time, self._dt = start + duration, 0.0
        if self.watch and self.time >= self.watch.wake:
            self.watch.end()

    def _run(self, steps: int, dt: float, cycle: int, tables: Tables, report: Callable[[], None]) -> None:
        if dt != self._dt or self._steps % cycle:
            if self._recordings and self._is_traced and dt == self._dt:
                for places in self.job.places:  # The origin moves on by whole steps.
                    places -= self._steps
            elif self._recordings:
                self._is_traced = False
            self._origin, self._steps, self._dt = self.time, 0, dt
        job, stop = self.job.c, self._steps + steps
        self._set_step(cycle, tables)
        while self._steps < stop:
            seconds = self._seconds_per_step or 2e-8 * (self.storage.size + 1) * self.storage.blocks
            count = min(max(1, int(SLICE_SECONDS / seconds / cycle)) * cycle, stop - self._steps)
            if self.watch and (ahead := (self.watch.due - self.time) / dt) < count:
                count = min(max(math.ceil(ahead / cycle - 1e-6), 1) * cycle, count)
            if not self._is_traced:
                self._trace()
            job.first, job.steps, job.claimed = self._steps, count, 0
            job.end, job.last = self._origin + (job.first + count) * dt, job.first + count == stop
            began = time.perf_counter()
            try:
                has_news = self.job.run(count * seconds)
            finally:
                if job.claimed:
                    self._steps, self.time = job.first + count, job.end
                    self.steps_taken += count
            # Follow a slower step at once and a faster one by degrees, so that no slice takes long.
            self._seconds_per_step = max((time.perf_counter() - began) / count, seconds / 8, 1e-10)
            if has_news and (error := self._review()):
                self._stop_watching()
                raise error
            if has_news and self.fates:
                self.fates.refill()
                if self.watch:
                    self.watch.drop(self.fates.troubled())
            if self.watch and self._alarm:
                self._stop_watching()
            elif self.watch and self.time + 1e-3 * dt >= self.watch.due:
                self.watch.visit()
            report()
