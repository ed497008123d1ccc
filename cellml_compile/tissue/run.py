"""A tissue on its way, on all ranks together: steps in slices, fields, samples and checks."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile import log
from cellml_compile.errors import AccuracyWarning, SimulationError, UnknownNameError, UsageError, warn
from cellml_compile.formats.outputs import model_files
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.cpu import usable_cores
from cellml_compile.runtime.engine import Progress
from cellml_compile.tissue.assembly import CellKind, assemble, cautions
from cellml_compile.tissue.cell_groups import steps_per_step
from cellml_compile.tissue.configuration.config import MOST_STEPS, read_config
from cellml_compile.tissue.leads import Leads
from cellml_compile.tissue.output.checkpoint import Checkpoints
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.setting import Setter
from cellml_compile.tissue.trials.step_check import StepCheck
from cellml_compile.tissue.trials.velocity import Velocity
from cellml_compile.tissue.trials.velocity_check import VelocityCheck

_MOST_SAMPLES = 1 << 20


@contextmanager
def deferring(*numbers: int) -> Iterator[list[int]]:
    """Notes the signals that would end the process, so that it can stop between steps. A third acts as usual."""
    caught: list[int] = []
    usual = (signal.SIG_DFL, signal.default_int_handler)
    is_main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.getsignal(number)
        for number in numbers
        if is_main and signal.getsignal(number) in usual
    }

    def note(number: int, _: object) -> None:
        caught.append(number)
        if len(caught) > 1:
            signal.signal(number, before[number])

    try:
        for number in before:
            signal.signal(number, note)
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class TissueRun:
    def __init__(self, source: object, threads: int | None, communicator: Any) -> None:
        self.ranks = ranks = Ranks(communicator)
        readers = round(ranks.sum_on_this_machine(1))
        with ranks.warning_once(), ranks.together():
            self.config = config = read_config(source, readers)
            if threads is None:
                threads = usable_cores() if ranks.size == 1 else 1
            self._threads = min(arrays.count(threads, "threads"), 1024)
        with log.stage("the set-up", config.name):
            self.loop, self.kinds = assemble(config, ranks, self._threads)
            self.leads, self.setter = Leads(config, self.loop), Setter(self.loop, self.kinds)
        for change in config.change or ():
            self.setter.check(change)
        self._check_recorded()
        columns = [column for own in ranks.everyones(self.loop.probes.columns) for column in own]
        self._order = sorted(range(len(columns)), key=lambda index: columns[index].probe)
        self.labels = ["time", *(columns[index].label for index in self._order)]
        """Of the probes' columns. In a row of samples, those of the leads follow."""
        self.potentials = [0, *(place for place, at in enumerate(self._order, 1) if columns[at].is_potential)]
        for index, label in zip(self._order, self.labels[1:]):
            if self.labels.count(label) > 1:
                where = config.output.probes[columns[index].probe].where
                raise UsageError(f"{where} gives a column the name {label!r}, which another has too")
        self.warning: str | None = None
        self._is_alarmed = False
        self.is_lost = False
        self._slice = 1
        with log.stage("the trial of the velocity", config.name):
            self._velocity_check = VelocityCheck(config, self.loop, self.kinds, self.setter)
        for caution in [
            *cautions(config, self.loop, self.kinds, ranks),
            *self.leads.cautions,
            *self.velocity.cautions,
            *self._velocity_check.of_rest(),
        ]:
            self.tell(caution)
        self._check = StepCheck(config, self.loop, self.kinds, ranks)
        self._check_steps()

    def _check_recorded(self) -> None:
        for name in self.config.output.record or ():
            try:
                self._kinds_with(name)
            except UsageError as error:
                raise UsageError(f"{self.config.output.where}.record: {error}") from None

    @cached_property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.config, self.loop, self.kinds, self.setter)

    @property
    def time(self) -> float:
        return self.loop.step * self.config.solver.dt

    def require_whole(self) -> None:
        if self.is_lost:
            raise SimulationError("this tissue has failed, and can go on only from a checkpoint")

    def _rows(self, samples: list[Array], first: int) -> Array:
        """From each rank's columns, which begin at the sample `first`."""
        probes, sums = zip(*(np.hsplit(own, [own.shape[1] - len(self.leads.labels)]) for own in samples))
        values, every = np.hstack(probes), self.config.output.probe_steps
        times = (first + np.arange(len(values))) * every * self.config.solver.dt
        return np.column_stack([times, values[:, self._order], self.leads.potentials(list(sums))])

    def sample_now(self) -> Array:
        samples = self.ranks.everyones(self.loop.sample_now())
        return self._rows(samples, self.loop.step // self.config.output.probe_steps)

    def restore(self, path: Path, header: Mapping[str, Any]) -> None:
        """A checkpoint that is refused leaves the tissue as it was."""
        loop, kinds, setter, checkpoints = self.loop, self.kinds, self.setter, self.checkpoints
        if checkpoints.chose_otherwise(header):
            loop, kinds = assemble(self.config, self.ranks, self._threads, header["cells"])
            checkpoints = Checkpoints(self.config, loop, kinds, setter := Setter(loop, kinds))
        checkpoints.require_fit(path, header)
        for caution in checkpoints.cautions(path, header):
            self.tell(caution)
        if loop is not self.loop:
            self._check, self.warning = StepCheck(self.config, loop, kinds, self.ranks, True), None
            self.leads, self.setter = Leads(self.config, loop), setter
            self._velocity_check = VelocityCheck(self.config, loop, kinds, setter)
        self.loop, self.kinds, self.checkpoints, self.is_lost = loop, kinds, checkpoints, True
        checkpoints.read(path, header)
        for caution in self._velocity_check.restored(header.get("velocity")):
            self.tell(caution)
        told = None if self._is_alarmed else self.warning
        self.is_lost, self.warning, self._is_alarmed = False, header["warning"] or told, False
        if self.warning and self.warning != told:
            self.tell(self.warning)

    def require_feasible(self, steps: int) -> None:
        """Refuse so many steps of diffusion if they, or those of the cells, would never end."""
        dt = self.config.solver.dt
        each = (
            steps_per_step(kind.cell, kind.stepper, dt) or dt / (kind.cell.step or dt) for kind in self.kinds
        )
        if (total := steps * max(1, *each)) > MOST_STEPS:
            raise UsageError(
                f"{self.config.name}: in {steps * dt:g} ms a cell would take {total:.3g} steps, which is too many"
            )

    def inputs(self) -> Iterator[tuple[str, str | Path]]:
        """All the files that the tissue is made from, each with what it is."""
        yield from self.config.inputs
        for model in dict.fromkeys(cell.model for cell in self.config.cells):
            yield from model_files(model)

    def report(self, progress: Progress, share: float) -> None:
        """The user's function may raise anything, on any rank."""
        with self.ranks.together(BaseException):
            progress(share)

    def next_slice(self, stop: int) -> Array:
        """Go towards a step for a moment, and return the samples on the way, each with its time."""
        self.require_whole()
        stop = min(stop, self._make_changes())
        if self.loop.step >= self._velocity_check.due:
            self.check_velocity()
        self._check_steps()
        stop = int(min(stop, self._check.due, self._velocity_check.due))
        stride = self.config.solver.stride
        stop += -stop % stride
        loop, output, began = self.loop, self.config.output, time.perf_counter()
        first = loop.step // output.probe_steps + 1
        steps = min(self._slice + -self._slice % stride, stop - loop.step)
        self.is_lost = True
        with self.ranks.together():
            samples = loop.run(loop.step + steps)
        seconds = time.perf_counter() - began
        all_samples, alarms, all_seconds = zip(*self.ranks.everyones((samples, loop.alarm(), seconds)))
        self._heed(min(filter(None, alarms), key=lambda alarm: (alarm.time, alarm.cell), default=None))
        self.is_lost = False
        most = min(
            16 * self._slice, _MOST_SAMPLES * output.probe_steps // len(self.labels + self.leads.labels)
        )
        self._slice = max(1, min(int(steps * loop.slice_seconds / max(*all_seconds, 1e-9)), most))
        return self._rows(list(all_samples), first)

    def _make_changes(self) -> int:
        """Those of the step that the run is about to leave. Returns the step of the next."""
        changes, now = self.config.change or (), self.loop.step
        for change in changes:
            if change.step == now:
                self.setter.make(change)
        return min((change.step for change in changes if change.step > now), default=2**62)

    def _heed(self, alarm: SimulationError | None) -> None:
        checks = self.config.solver.checks
        if alarm and checks == "raise":
            raise alarm
        if alarm and checks == "warn" and not self._is_alarmed:
            self.warning, self._is_alarmed = str(alarm), True
            self.tell(self.warning)

    @property
    def velocity(self) -> Velocity:
        return self._velocity_check.worst

    def check_velocity(self) -> None:
        """With any constants that have been set since the last trial."""
        for caution in self._velocity_check():
            self.tell(caution)

    def notes(self) -> dict[str, object]:
        """What the checks have found, for a checkpoint."""
        velocity = self._velocity_check.note()
        return {"warning": self.warning} | ({"velocity": velocity} if velocity else {})

    def _check_steps(self) -> None:
        self._check.heed(self.setter.changes)
        if self.loop.step >= self._check.due and (fault := self._check()):
            if self.config.solver.checks == "raise":
                raise fault
            if not self.warning:
                self.warning = str(fault)
                self.tell(self.warning)

    def tell(self, warning: str) -> None:
        self.ranks.on_first(lambda: warn(warning, AccuracyWarning))

    def _kinds_with(self, name: str) -> list[CellKind]:
        kinds, errors = [], []
        for kind in self.kinds:
            try:
                kind.stepper.description.names(name)
                kinds.append(kind)
            except UnknownNameError as error:
                errors.append(error)
        if not kinds:
            raise errors[0]
        return kinds

    def values(self, name: str) -> Array:
        """Any variable at each of this rank's nodes. It is NaN where the cells have no such name."""
        own = np.full(self.loop.domain.size, np.nan)
        with self.ranks.together(), self.loop.caught_up():
            for kind in self._kinds_with(name):
                if kind.group:
                    own[kind.group.nodes] = kind.group.values(name, self.time, self.loop.voltage)
        return own

    def watched(self, name: str) -> Array:
        """For each of this rank's nodes."""
        return self.loop.domain.spread(getattr(self.loop.maps, name))
