"""What every kind of method needs in order to run in C: inputs, signals, threads, failures and alarms."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError, UsageError, warn
from cellml_compile.runtime import failures
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.schedules import Plan, Schedule
from cellml_compile.runtime.storage import Storage
from cellml_compile.runtime.threads import share_work

Progress = Callable[[float], None]

SLICE_SECONDS = 0.15
"""Python regains control this often, to report progress and to see Ctrl-C."""
_THREAD_SECONDS = 1e-4
"""Less work than this is not worth waking a thread for."""
NO_STIMULUS: Array = np.zeros(1)
NOT_HELD: Array = np.full(1, math.nan)
"""The last input, which only a library built with `hold_voltage` reads: the potential to hold, or NaN."""


@dataclass(frozen=True)
class Pace:
    """A fixed step; or the largest step, if there is one, and the tolerances."""

    dt: float
    rtol: float = 0.0
    atol: float = 0.0


class Recording:
    """One cell's states at given times."""

    def __init__(self, times: Array, size: int) -> None:
        self.times = times
        self.states = np.empty((len(times), size))
        self.done = 0


class Engine(ABC):
    """Some cells on their way. One cell alone (`single`) runs on plain doubles."""

    def __init__(
        self, library: Library, count: int, single: bool, threads: int, start: float, plan: Plan, checks: str
    ) -> None:
        if checks not in ("warn", "raise", "off"):
            raise UsageError(f"checks must be 'warn', 'raise' or 'off', not {checks!r:.60}")
        self.storage = Storage(count, len(library.manifest.states), 1 if single else library.block_size)
        self.single, self.threads, self.plan, self.time = single, threads, plan, start
        self._start, self.checks = start, checks
        self._alarm: str | None = None
        self._doubt: str | None = None
        """What is wrong with the result, if no alarm gives a plainer sign."""
        self._told = False
        self._sums: dict[tuple[int, ...], Array] = {}
        self.use(library, {})

    def use(self, library: Library, parameters: Mapping[str, Array]) -> None:
        """Go on with this build of the model, and with these parameters changed."""
        storage, self.library = self.storage, library
        storage.parameters |= {name: storage.padded(values) for name, values in parameters.items()}
        self._work = library.function("advance_one" if self.single else "advance")
        self._job = library.new(
            "job *", {"states": library.pointer(storage.memory), "blocks": storage.blocks}
        )
        self._last_finite = np.empty((self.threads, storage.size + 1))
        self._reports = [
            library.new("report *", {"last_finite": library.pointer(r)}) for r in self._last_finite
        ]
        self._inputs: list[Array] = []
        if parameters:  # They may have opened or closed a leak from a chain.
            self._sums = {}
        self._scheduled_until = -math.inf

    def before_change(self) -> None:  # noqa: B027
        """A user is about to set states or parameters."""

    def set_state(self, index: int, values: Array) -> None:
        self.storage.set_state(index, values)
        for states in [states for states in self._sums if index in states]:
            del self._sums[states]
            self._inputs = []

    def parameters(self, first: int = 0, stop: int = 1) -> Array:
        return self.storage.get_parameters(self.library.defaults, first, stop)

    def schedules(self, start: float, stop: float) -> list[Schedule]:
        return self.plan.schedules(self.library.manifest.signals, start, stop)

    def points(self, times: Array, states: Array, parameters: Array) -> Array:
        """What the exact equations take, with the protocol's values at those times."""
        driven = self.schedules(times[0], times[-1]) if self.plan.pacings or self.plan.clamps else []
        return self.library.points(times, states, parameters, [schedule.at(times) for schedule in driven])

    def clamped(self, times: Array) -> dict[int, Array]:
        """The values of the clamped states, by index. NaN where a state is free."""
        index = self.library.names.state_index
        return {index[name]: clamp.at(times) for name, clamp in self.plan.clamps.items() if name in index}

    def apply_clamps(self) -> None:
        """Show a clamp's value from its very time, not from the end of the next step."""
        for index, (value,) in self.clamped(np.array([self.time])).items() if self.plan.clamps else ():
            if not math.isnan(value):
                self.storage.set_state(index, np.array(value))

    def advance(
        self,
        duration: float,
        pace: Pace,
        stimulus: Array = NO_STIMULUS,
        recording: Recording | None = None,
        progress: Progress | None = None,
    ) -> None:
        if progress is not None and not callable(progress):
            raise UsageError(f"progress must be a function of the share that is done, not {progress!r:.60}")
        if not self.storage.size or not duration:
            self.time += duration
            return
        self._pace, self._stimulus = pace, stimulus
        self._bind_inputs(stimulus)
        self._bind_signals(self.time + duration)
        self._advance(duration, recording, progress or (lambda _: None))
        self.apply_clamps()
        if self._alarm or self._doubt:
            self.tell()

    def tell(self) -> None:
        """Warn of what has been noted, once in a run."""
        if not self._told and (message := self._alarm or self._doubt):
            self._told = True
            warn(message, AccuracyWarning)

    @abstractmethod
    def _advance(self, duration: float, recording: Recording | None, progress: Progress) -> None:
        """Run jobs until the duration is over. Whatever happens, all cells end at `self.time`."""

    def _bind_inputs(self, stimulus: Array) -> None:
        library, job, storage = self.library, self._job, self.storage
        if not self._inputs:
            self._inputs = [storage.parameters.get(n, np.array([x])) for n, x in library.defaults.items()]
            self._inputs.append(stimulus)
            for states in library.manifest.sums:
                if tuple(states) not in self._sums:
                    self._sums[tuple(states)] = storage.summed(states)
                self._inputs.append(self._sums[tuple(states)])
            self._inputs.append(NOT_HELD)
            job.inputs = self._pointers = library.ffi.new(
                "double *[]", list(map(library.pointer, self._inputs))
            )
            job.per_cell = self._flags = library.ffi.new("int32_t[]", [len(x) > 1 for x in self._inputs])
        at = len(library.defaults)
        if self._inputs[at] is not stimulus:
            self._inputs[at] = stimulus
            self._pointers[at], self._flags[at] = library.pointer(stimulus), len(stimulus) > 1

    def _bind_signals(self, stop: float) -> None:
        if stop < self._scheduled_until:
            return
        periods = [pacing.period for pacing in self.plan.pacings]
        self._scheduled_until = stop + 16 * min(periods, default=math.inf)
        self._schedules = self.schedules(self.time, self._scheduled_until)
        fields = [[*map(self.library.pointer, schedule), len(schedule.times)] for schedule in self._schedules]
        self._job.signals = self._signals = self.library.new("signal[]", fields or 1)

    def _record_into(self, recording: Recording, places: Array) -> Any:
        """The caller keeps `places` and the result alive while jobs run."""
        pointers = map(self.library.pointer, (places, recording.states))
        self._job.trace = trace = self.library.new("trace *", [*pointers, len(places), recording.done])
        return trace

    def _run_job(self, expected_seconds: float) -> list[Any]:
        """Run the job as it is set up, and return the threads' reports."""
        reports = self._reports[: min(self.storage.blocks, 1 + int(expected_seconds / _THREAD_SECONDS))]
        for report in reports:
            report.failure.cell = report.alarm.cell = -1
        share_work(self._work, self._job, reports)
        return reports

    def _review(self, reports: list[Any]) -> SimulationError | None:
        """The error for the earliest failure, or for an alarm that must stop the run. Other alarms are noted."""
        library, manifest = self.library, self.library.manifest
        if failed := [report for report in reports if report.failure.cell >= 0]:
            report = min(failed, key=lambda report: (report.failure.time, report.failure.cell))
            event, states = report.failure, self._last_finite[self._reports.index(report), None, :-1]
            point = self.points(np.array([event.time]), states, self.parameters(event.cell, event.cell + 1))
            at_start = event.time == self._start
            return failures.failure(library, point, event.what, event.cell, self._pace.dt, at_start)
        raised = [report.alarm for report in reports if report.alarm.cell >= 0]
        if not raised or self._alarm or self.checks == "off":
            return None
        event = min(raised, key=lambda event: (event.time, event.cell))
        what, variable = manifest.alarms[event.what]
        message = (
            f"{manifest.file}: {what} in {failures.moment(manifest, event.cell, event.time)}, so the result is "
            f"not to be trusted. {failures.advice(manifest, self._pace.dt)}"
        )
        if self.checks == "raise":
            return SimulationError(message, event.cell, event.time, variable)
        self._alarm = message
        return None
