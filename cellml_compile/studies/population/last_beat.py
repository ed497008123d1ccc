"""Measures one beat of one cell, from samples that are dense only around its upstroke."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.audit import Finding
from cellml_compile.runtime.engine import Engine, Recording
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.internals import manifest_of
from cellml_compile.runtime.ledger import Ledger
from cellml_compile.runtime.reference import has_reference
from cellml_compile.runtime.trace import voltage_name
from cellml_compile.runtime.watch import Watch
from cellml_compile.studies.biomarkers import measure
from cellml_compile.studies.population.experiment import INACCURATE, Experiment, Timing
from cellml_compile.studies.upstrokes import FINE_MS

_COARSE_MS = 0.5
_DENSE_MS = 6.0
"""Samples are dense for a multiple of this: past the stimulus, and on a second try past a later upstroke."""
_GROWTH = 1.01


class Beat(NamedTuple):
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


def measure_beat(experiment: Experiment, cell: Array, timing: Timing, state: Array, onset: float) -> Beat:
    """The beat from `state` at `onset` to the next stimulus."""
    manifest = manifest_of(experiment.stepper)
    fine, coarse, dense = (ms / manifest.ms_per_time_unit for ms in (FINE_MS, _COARSE_MS, _DENSE_MS))
    if not manifest.adaptive:  # Between steps there are only straight lines.
        fine = experiment.last.dt * max(round(fine / experiment.last.dt), 1)

    def dense_past(moment: float) -> Array:
        return _offsets(timing.period, dense * math.ceil(moment / dense + 0.5), fine, coarse)

    first = dense_past(timing.pulse)
    beat = _sampled(experiment, cell, timing, state, onset, first)
    if (activation := beat.markers["activation_time"]) > timing.pulse and len(dense_past(activation)) > len(
        first
    ):
        return _sampled(experiment, cell, timing, state, onset, dense_past(activation + dense / 2))
    return beat


def watching(engine: Engine, tells: bool) -> Watch | None:
    """Have fixed steps judged, even where ranges go unchecked."""
    if not isinstance(engine, FixedEngine) or not has_reference(engine.library):
        return None
    engine.watch = Watch(engine, Ledger(), goes_on=False, tells=tells)
    return engine.watch


def _sampled(
    experiment: Experiment, cell: Array, timing: Timing, state: Array, onset: float, offsets: Array
) -> Beat:
    engine, recording = experiment.engine(cell, timing, state, onset), Recording(onset + offsets, len(state))
    recording.states[0], recording.done = state, 1
    watch = watching(engine, tells=False)
    engine.advance(timing.period, experiment.last, recording=recording)
    end = recording.states[recording.done :] = engine.storage.get_states(0, 1)[0]
    library = engine.library

    def series(name: str) -> Array:
        found = library.names(name)
        if (index := library.names.state_index.get(found.variable)) is not None:
            return found.read(recording.states[:, index].copy())
        points = engine.points(recording.times, recording.states, engine.parameters())
        return found.read(library.evaluate(points, library.outputs([found.variable]))[0])

    voltage = series(voltage_name(library.manifest))
    ions = None if experiment.calcium is None else series(experiment.calcium)
    criteria = experiment.percentages, experiment.threshold, experiment.resting
    found = measure(library.manifest, offsets, voltage, ions, offsets[:1], *criteria)
    markers = {name: float(found[name][0]) for name in experiment.markers}
    peaks, finding = np.abs(recording.states[::16]).max(axis=0), watch.found if watch else None
    return Beat(str(found["status"][0]), markers, end, peaks, offsets, voltage, finding)
