"""The one owner of a set of cells: their memory, their inputs, their job and what is recorded of them.

`simulate`, `Cells` and populations call `advance`. A tissue calls `ready`, and runs the job from its own loop in C.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError, UsageError, warn
from cellml_compile.runtime import failures
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.failures import CellName
from cellml_compile.runtime.fates import Fates
from cellml_compile.runtime.job import Job
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import InputInfo
from cellml_compile.runtime.pieces import Schedule
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.sampler import Sampler, clamped_states, points_at, variables_at
from cellml_compile.runtime.schedules import Plan
from cellml_compile.runtime.storage import CHUNK, Storage

Progress = Callable[[float], None]

SLICE_SECONDS = 0.15
"""Python regains control this often, to report progress and to see Ctrl-C."""
NO_STIMULUS: Array = np.zeros(1)
_NOT_HELD: Array = np.full(1, math.nan)


class StepControl(NamedTuple):
    """A fixed step; or the largest step, if there is one, and the tolerances."""

    dt: float
    rtol: float = 0.0
    atol: float = 0.0


class Engine(ABC):
    """`count` cells in vectors, or with None one cell on plain doubles."""

    is_one_run = False
    """Whether nothing is changed between calls, so that error control may keep the states' typical sizes."""
    where = ""
    """Words for the device that has the cells, if the processor does not."""
    fates: Fates | None = None
    """Where a failure or an alarm is noted for its own cell alone, and the others go on."""

    def __init__(
        self, library: Library, count: int | None, threads: int, start: float, plan: Plan, checks: str
    ) -> None:
        if checks not in ("warn", "raise", "off"):
            raise UsageError(f"checks must be 'warn', 'raise' or 'off', not {checks!r:.60}")
        self.storage = self._new_storage(
            count or 1, len(library.manifest.states), library.block_size if count else 1
        )
        self.threads, self.plan, self.time = threads, plan, start
        self._start, self.checks = start, checks
        self.name_cell: Callable[[int], CellName] = CellName.numbered
        """How errors speak of a cell."""
        self.held = _NOT_HELD
        """The potential at which to hold each lane, or NaN. Only a library built with `hold_voltage` reads it."""
        self._alarm: str | None = None
        self._doubt: str | None = None
        """What is wrong with the result, if no alarm gives a plainer sign."""
        self._told = False
        self._sums: dict[tuple[int, ...], Array] = {}
        self._recordings: list[Recording] = []
        self.use(library, {})

    def _new_storage(self, count: int, size: int, width: int) -> Storage:
        return Storage(count, size, width)

    # -- States, parameters and other variables

    def use(self, library: Library, parameters: Mapping[str, Array]) -> None:
        """Go on with this build of the model, and with these parameters changed."""
        storage, self.library = self.storage, library
        for name, values in parameters.items():
            storage.parameters[name] = storage.padded(values)
        vars(self).pop("job", None)
        if not storage.is_scalar and library.manifest.deferred:
            # It is built now, and not within a call that is timed or interrupted.
            library.function("advance")
        self._sampler = Sampler(library, self.plan, storage)
        if parameters or library.constants:  # They may have opened or closed a leak from a chain.
            self._sums = {}
        self._scheduled_until, self._is_traced = -math.inf, not self._recordings

    @cached_property
    def job(self) -> Job:
        return Job(self.library, self.storage, self.threads)

    def before_change(self) -> None:  # noqa: B027
        """A user is about to set states or parameters."""

    def set_state(self, index: int, values: Array) -> None:
        self.storage.set_state(index, values)
        for states in [states for states in self._sums if index in states]:
            del self._sums[states]
            self.job.inputs = []

    def parameters(self, first: int = 0, stop: int = 1) -> Array:
        return self.storage.get_parameters(self.library.defaults, first, stop)

    def schedules(self, start: float, stop: float) -> list[Schedule]:
        return self.plan.schedules(self.library.manifest.signals, start, stop)

    def values(self, variable: str, given: Mapping[int, Array] | None = None) -> Array:
        """A variable in every cell, now. `given` has values that take the place of some states."""
        storage, given, time = self.storage, given or {}, np.array([self.time])
        if (index := self.library.names.state_index.get(variable)) is not None:
            return given[index] if index in given else storage.get_state(index)
        values = np.empty(storage.count)
        for first in range(0, storage.count, CHUNK):
            stop = min(first + CHUNK, storage.count)
            states = storage.get_states(first, stop)
            for index, replaced in given.items():
                states[:, index] = replaced[first:stop]
            parameters = self.parameters(first, stop)
            (values[first:stop],) = variables_at(
                self.library, self.plan, [variable], time, states, parameters, np.arange(first, stop)
            )
        return values

    def apply_clamps(self) -> None:
        """Show a clamp's value from its very time, not from the end of the next step."""
        if not self.plan.clamps:
            return
        for index, values in clamped_states(
            self.library, self.plan, np.array([self.time]), np.arange(self.plan.cells or 1)
        ):
            if not math.isnan(values[0]):
                self.storage.set_state(index, values.squeeze())

    def memories(self) -> list[Storage]:
        """All that a cell needs in order to go on: its states, and whatever the method carries."""
        return [self.storage]

    # -- Recording

    def record(self, recording: Recording) -> Recording:
        """Fill it as the cells go on. A first sample at the present time is taken at once, unless it has been."""
        recording.open(self.library)
        self._recordings.append(recording)
        self._is_traced = False
        if len(recording.times) and recording.times[0] <= self.time and not recording.taken():
            self._sampler.fill(recording, range(len(recording.cells)), 0, 1)
        return recording

    def stop_recording(self, recording: Recording) -> None:
        self._recordings.remove(recording)
        self._is_traced = False

    def finish(self, recording: Recording) -> None:
        """Of a recording that ends now."""
        self.stop_recording(recording)
        self._sampler.finish(recording, self.fates.failures() if self.fates else {})

    def recorded(self, recording: Recording, variables: Sequence[str], position: int = 0) -> list[Array]:
        """Any variables of one of a finished recording's cells, from its states, which are given as views."""
        return self._sampler.recorded(recording, variables, position)

    # -- Running

    def ready(self, control: StepControl, until: float, stimulus: Array = NO_STIMULUS) -> None:
        """Set up the job, all but the span that it covers, for steps up to a time."""
        job, self._control, self._stimulus = self.job, control, stimulus
        if not job.inputs:
            kinds = self.library.manifest.inputs
            job.set_inputs([self._input(each) for each in kinds])
            self._stimulus_at = [each.kind for each in kinds].index("stimulus")
        elif job.inputs[self._stimulus_at] is not stimulus:
            job.set_input(self._stimulus_at, stimulus)
        if until >= self._scheduled_until:
            self._scheduled_until = self.plan.horizon(self._start, self.time, until)
            job.set_signals(self.schedules(self.time, self._scheduled_until))

    def _input(self, which: InputInfo) -> Array:
        if which.kind == "parameter":
            name = which.name or ""
            return self.storage.parameters.get(name, np.array([self.library.defaults[name]]))
        if which.kind == "sum":
            if which.states not in self._sums:
                self._sums[which.states] = self.storage.summed(which.states)
            return self._sums[which.states]
        return self._stimulus if which.kind == "stimulus" else self.held

    def advance(
        self,
        duration: float,
        control: StepControl,
        stimulus: Array = NO_STIMULUS,
        progress: Progress | None = None,
    ) -> None:
        if progress is not None and not callable(progress):
            raise UsageError(f"progress must be a function of the share that is done, not {progress!r:.60}")
        if not self.storage.size or not duration:
            self.time += duration
            return
        self.ready(control, self.time + duration, stimulus)
        self._advance(duration, progress or (lambda _: None))
        self.apply_clamps()
        if self._alarm or self._doubt:
            self.tell()

    @abstractmethod
    def _advance(self, duration: float, progress: Progress) -> None:
        """Run jobs until the duration is over. Whatever happens, all cells end at `self.time`."""

    @abstractmethod
    def lend(self, control: StepControl, until: float) -> Job:
        """The job, ready for a loop in C that counts steps from time 0. Call it again after `record`."""

    def start_counting(self) -> None:  # noqa: B027
        """Before the first `advance`, if `counts` are wanted."""

    @abstractmethod
    def counts(self) -> Array:
        """For each cell, the steps kept, the steps rejected and the evaluations of the rates."""

    # -- What went wrong

    def isolate_cells(self) -> Fates:
        """From now on, what goes wrong in a cell stops no other."""
        self.fates = Fates(self.library, self.storage, self.job, heeds_alarms=self.checks != "off")
        return self.fates

    def failure(self) -> SimulationError | None:
        """The first state that has stopped being finite since the job's reports were cleared."""
        if (event := self.job.earliest("failure")) is None:
            return None
        states, parameters = (
            self.job.last_finite[event.thread, None, :-1],
            self.parameters(event.cell, event.cell + 1),
        )
        point = points_at(self.library, self.plan, np.array([event.time]), states, parameters, event.cell)
        cell, at_start = self.name_cell(event.cell), event.time == self._start
        return failures.failure(self.library, point, event.what, cell, self._control.dt, at_start)

    def alarm(self) -> SimulationError | None:
        """The first sign since then that the result is wrong, although it is finite."""
        if (event := self.job.earliest("alarm")) is None:
            return None
        return failures.alarm(
            self.library.manifest, event.what, self.name_cell(event.cell), event.time, self._control.dt
        )

    def _review(self) -> SimulationError | None:
        """After a job that has something to report: the error that must stop the run. Other alarms are noted."""
        if self.fates:
            self.fates.explain(self.job.earliest("failure"), self.failure)
            self.job.clear_reports()
            return None
        error = self.failure()
        if not error and not self._alarm and self.checks != "off" and (alarm := self.alarm()):
            error, self._alarm = (alarm, None) if self.checks == "raise" else (None, str(alarm))
        self.job.clear_reports()
        return error

    def tell(self) -> None:
        """Warn of what has been noted, once in a run."""
        if not self._told and (message := self._alarm or self._doubt):
            self._told = True
            warn(message, AccuracyWarning)
