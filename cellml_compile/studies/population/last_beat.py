"""Measures one beat of one cell, from samples that are dense only around its upstroke."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.audit import Finding
from cellml_compile.runtime.check.budget import Budget
from cellml_compile.runtime.check.reference import has_reference
from cellml_compile.runtime.check.watch import Watch
from cellml_compile.runtime.engine import Engine, StepControl
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.trace import voltage_name
from cellml_compile.studies.biomarkers import measure
from cellml_compile.studies.population.experiment import INACCURATE, Experiment, Timing
from cellml_compile.studies.upstrokes import FINE_MS

_COARSE_MS = 0.5
_DENSE_MS = 6.0
"""Samples are dense for a multiple of this: past the stimulus, and on a second try past a later upstroke."""
_GROWTH = 1.01
_AT_REST = 0.03
"""A cell at rest is within this share of the beat's height from its lowest potential."""


class MeasuredBeat(NamedTuple):
    status: str
    markers: dict[str, float]
    end: Array
    """The state at the next stimulus."""
    peaks: Array
    """The largest size of each state."""
    time: Array
    """From the stimulus."""
    voltage: Array
    finding: Finding | None
    """How far fixed steps are off, if too far."""

    def row(self, experiment: Experiment, **more: float) -> Array:
        if self.finding is None:
            return experiment.row(self.status, self.markers | more)
        place = experiment.place(self.finding.faults[0].variable, self.finding.until)
        return experiment.row(INACCURATE, self.markers | more | place)


@lru_cache(maxsize=8)
def _offsets(period: float, dense: float, fine: float, coarse: float) -> Array:
    """Times from 0 to `period`: `fine` apart up to `dense`, and then gradually `coarse`."""
    widening = fine * _GROWTH ** np.arange(math.log(max(coarse / fine, 1), _GROWTH))
    gaps = (
        [0.0],
        np.full(math.ceil(dense / fine), fine),
        widening,
        np.full(math.ceil(period / coarse), coarse),
    )
    times = np.cumsum(np.concatenate(gaps))
    return np.append(times[times < period - fine / 2], period)


def measure_beat(
    experiment: Experiment,
    cell: Array,
    timing: Timing,
    state: Array,
    onset: float,
    earlier: tuple[Array | None, float],
) -> MeasuredBeat:
    """The beat from `state` at `onset` to the next stimulus.

    `earlier` is the state at the stimulus before, or None for the initial one, and its time. A cell that was not
    at rest is run from there, as its biomarkers depend on whether it was firing by itself.
    """
    manifest = experiment.stepper.description
    fine, coarse, dense = (ms / manifest.ms_per_time_unit for ms in (FINE_MS, _COARSE_MS, _DENSE_MS))
    if not manifest.adaptive:  # Between steps there are only straight lines.
        fine = experiment.last.dt * max(round(fine / experiment.last.dt), 1)

    def dense_past(moment: float) -> Array:
        return _offsets(timing.period, dense * math.ceil(moment / dense + 0.5), fine, coarse)

    first, past = dense_past(timing.pulse), np.empty((2, 0))
    beat = _sampled(experiment, cell, timing, state, onset, first, past)
    if beat.voltage[0] - beat.voltage.min() > _AT_REST * np.ptp(beat.voltage) and onset > earlier[1]:
        engine = experiment.engine(cell, timing, *earlier)
        times = np.linspace(
            earlier[1], onset, math.ceil(min(onset - earlier[1], 10 * timing.period) / coarse) + 1
        )
        recording = _recorded(engine, times, experiment.last)
        state = recording.states[0, -1]
        past = np.array([times - onset, _series(engine, recording, voltage_name(manifest))])[:, :-1]
        beat = _sampled(experiment, cell, timing, state, onset, first, past)
    if (activation := beat.markers["activation_time"]) > timing.pulse and len(dense_past(activation)) > len(
        first
    ):
        return _sampled(experiment, cell, timing, state, onset, dense_past(activation + dense / 2), past)
    return beat


def watching(engine: Engine, tells: bool) -> Watch | None:
    """Have fixed steps judged, even where ranges go unchecked."""
    if not isinstance(engine, FixedEngine) or not has_reference(engine.library):
        return None
    engine.watch = Watch(engine, Budget(), goes_on=False, tells=tells)
    return engine.watch


def _recorded(engine: Engine, times: Array, control: StepControl) -> Recording:
    recording = engine.record(Recording(times, engine.storage.size))
    engine.advance(times[-1] - times[0], control)
    engine.finish(recording)
    recording.states[0, -1] = engine.storage.get_cell(0)  # The very state, from which the next beat goes on.
    return recording


def _series(engine: Engine, recording: Recording, name: str) -> Array:
    found = engine.library.names(name)
    return found.read(np.array(engine.recorded(recording, [found.variable])[0]))


def _sampled(
    experiment: Experiment,
    cell: Array,
    timing: Timing,
    state: Array,
    onset: float,
    offsets: Array,
    past: Array,
) -> MeasuredBeat:
    """`past` has a row of times before the stimulus, and a row of potentials."""
    engine = experiment.engine(cell, timing, state, onset)
    watch, manifest = watching(engine, tells=False), engine.library.manifest
    recording = _recorded(engine, onset + offsets, experiment.last)
    voltage = _series(engine, recording, voltage_name(manifest))
    ions = None if experiment.calcium is None else _series(engine, recording, experiment.calcium)
    ions = None if ions is None else np.append(np.full(len(past[0]), ions[0]), ions)
    stimuli = np.array([-timing.period, 0.0] if len(past[0]) and experiment.beats > 1 else [0.0])
    criteria = experiment.percentages, experiment.threshold, experiment.resting
    found = measure(
        manifest, np.append(past[0], offsets), np.append(past[1], voltage), ions, stimuli, *criteria
    )
    markers = {name: float(found[name][-1]) for name in experiment.markers}
    peaks, finding = np.abs(recording.states[0, ::16]).max(axis=0), watch.found if watch else None
    return MeasuredBeat(
        str(found["status"][-1]), markers, recording.states[0, -1].copy(), peaks, offsets, voltage, finding
    )
