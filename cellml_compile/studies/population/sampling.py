"""Measures a group's beats, from samples that are dense only around upstrokes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.audit import Finding
from cellml_compile.runtime.check.budget import Budget
from cellml_compile.runtime.check.reference import has_reference
from cellml_compile.runtime.check.watch import Watch
from cellml_compile.runtime.engine import Engine
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.recording import Recording
from cellml_compile.studies.biomarkers import measure
from cellml_compile.studies.population.experiment import INACCURATE, Experiment
from cellml_compile.studies.population.group import Group
from cellml_compile.studies.upstrokes import FINE_MS

_COARSE_MS = 0.5
_DENSE_MS = 6.0

Beats = dict[str, NDArray[Any]]
"""As `measure` gives them."""


class Spacing(NamedTuple):
    fine: float
    coarse: float
    dense: float
    """How long samples are fine after an upstroke. Before it, they are for half as long."""

    @classmethod
    def of(cls, experiment: Experiment, ms: float) -> Spacing:
        """`ms` is a millisecond in units of time."""
        fine, dt = FINE_MS * ms, experiment.last.dt
        if not experiment.stepper.adaptive:  # Between steps there are only straight lines.
            fine = dt * max(round(fine / dt), 1)
        return cls(fine, _COARSE_MS * ms, _DENSE_MS * ms)


class BeatSamples(NamedTuple):
    time: Array
    voltage: Array
    ions: Array | None


class CellRun(NamedTuple):
    """One cell, run to the end. One that failed has only its row."""

    row: Array
    status: str = ""
    """Of its last beat."""
    markers: dict[str, float] = {}  # noqa: RUF012
    course: Array | None = None
    """Its states at the `marks`, and at the stimulus after the last."""
    peaks: Array | None = None
    """The largest size of each state in the last beat."""
    samples: BeatSamples | None = None
    """Times are from the last stimulus."""
    is_regular: bool = True
    """Whether a cell that is run for a duration has a last beat like the one before."""


@dataclass(frozen=True)
class Stretch:
    """The end of a group's run. It is run several times, in the same steps, to take other samples."""

    group: Group
    stops: Sequence[float]
    stimuli: Array
    spacing: Spacing

    def sampled(self, times: Array, more: Sequence[Recording] = ()) -> tuple[list[BeatSamples], Array]:
        """Each cell's samples, and its states at the stops."""
        group = self.group
        recording = recording_of(group.experiment, times, range(len(group.cells)))
        states = group.run(self.stops, group.experiment.last, [recording, *more])
        return [samples_in(group.experiment, recording, at) for at in range(len(group.cells))], states

    def measured(self, samples: BeatSamples, last_only: bool = False) -> Beats:
        experiment = self.group.experiment
        criteria = experiment.percentages, experiment.threshold, experiment.resting
        return measure(experiment.stepper.description, *samples, self.stimuli, *criteria, last_only=last_only)

    def sharpened(
        self, samples: list[BeatSamples], upstrokes: Sequence[Iterable[float]]
    ) -> dict[int, BeatSamples]:
        """By position, new samples of the cells that have too few around any of their upstrokes."""
        experiment = self.group.experiment
        times = {at: self._around(each.time, upstrokes[at]) for at, each in enumerate(samples)}
        coarse = [at for at in times if times[at] is not samples[at].time]
        recordings = [recording_of(experiment, times[at], [position]) for position, at in enumerate(coarse)]
        if coarse:
            self.group.only(coarse).run(self.stops, experiment.last, recordings)
        return {at: samples_in(experiment, recording, 0) for at, recording in zip(coarse, recordings)}

    def _around(self, times: Array, upstrokes: Iterable[float]) -> Array:
        fine, _, dense = self.spacing
        for upstroke in filter(math.isfinite, upstrokes):
            at, after = np.searchsorted(times, [upstroke, upstroke + dense / 2]).clip(1, len(times) - 1)
            if np.diff(times[at - 1 : after + 1]).max() > 1.001 * fine:
                origin = max(time for time in (self.group.time, *self.stops) if time <= upstroke)
                steps = np.arange((upstroke - dense / 2 - origin) // fine, (upstroke + dense - origin) / fine)
                near = origin + fine * steps  # On the ends of fixed steps.
                near = near[(near > times[0] + fine / 2) & (near < times[-1] - fine / 2)]
                if len(near):
                    times = np.concatenate(
                        [times[times < near[0] - fine / 2], near, times[times > near[-1] + fine / 2]]
                    )
        return times


def recording_of(experiment: Experiment, times: Array, cells: Sequence[int]) -> Recording:
    """Of what biomarkers are measured from."""
    names = filter(None, [experiment.voltage, experiment.calcium])
    variables = dict.fromkeys(experiment.stepper.description.names(name).variable for name in names)
    return Recording(times, experiment.stored_states, cells, variables=list(variables))


def samples_in(experiment: Experiment, recording: Recording, position: int) -> BeatSamples:
    def series(name: str) -> Array:
        found = experiment.stepper.description.names(name)
        return found.read(recording.values[found.variable][position])

    ions = series(experiment.calcium) if experiment.calcium else None
    return BeatSamples(recording.times, series(experiment.voltage or ""), ions)


def latest_upstrokes(beats: Beats, last: int) -> list[float]:
    """Those that one beat's biomarkers depend on."""
    activations = beats["activation_time"]
    return [*activations[max(last - 1, 0) : last + 1], activations[last] - beats["cycle_length"][last]]


def markers_of(experiment: Experiment, beats: Beats, beat: int) -> dict[str, float]:
    markers = {name: float(beats[name][beat]) for name in experiment.markers}
    markers["activation_time"] -= beats["start"][beat]
    return markers


def recordable(group: Group) -> list[Group]:
    """The packages of earlier releases record one cell at a time."""
    if group.experiment.stored_states:
        return [group.alone(at) for at in range(len(group.cells))]
    return [group]


def watching(engine: Engine, tells: bool) -> Watch | None:
    """Have fixed steps judged, even where ranges go unchecked."""
    if not isinstance(engine, FixedEngine) or not has_reference(engine.library):
        return None
    engine.watch = Watch(engine, Budget(), goes_on=False, tells=tells)
    return engine.watch


def judged_row(
    group: Group, position: int, end: float, status: str, markers: dict[str, float], extras: Array | None
) -> Array:
    """A cell's row, in which it is marked if fixed steps from here to `end` are too far off."""
    experiment = group.experiment
    if finding := None if experiment.stepper.adaptive else _finding(group.alone(position), end):
        status, markers = INACCURATE, markers | experiment.place(finding.faults[0].variable, finding.until)
    return experiment.row(status, markers, extras)


def _finding(cell: Group, end: float) -> Finding | None:
    if not (watch := watching(engine := cell.engine(), tells=False)):
        return None
    cell.run([end], cell.experiment.last, engine=engine)
    return watch.found
