"""Paces a group, and measures its last beat. The two before it give the cycle length and alternans."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.recording import Recording
from cellml_compile.studies.population import doubts
from cellml_compile.studies.population.experiment import Tick
from cellml_compile.studies.population.group import Group
from cellml_compile.studies.population.sampling import (
    CellRun,
    Spacing,
    Stretch,
    judged_row,
    latest_upstrokes,
    markers_of,
    recordable,
)

EARLIER_BEATS = 2
_GROWTH = 1.01
_SPARSE = 16
"""Every state is kept at one in so many samples, for its size."""
_LONGEST_WAIT = 10
"""Before the first stimulus there are the samples of at most so many periods."""


def paced(group: Group, tick: Tick) -> list[CellRun]:
    """From the start."""
    experiment, onset = group.experiment, group.timing.onset
    marks, first = doubts.marks(experiment.beats), experiment.beats - 1 - EARLIER_BEATS
    early = [mark for mark in marks if mark < first]
    states = np.empty((len(group.cells), 1, len(experiment.stepper.state_names)))
    if first >= 0:
        states = group.lead_in([*map(onset, early), onset(first)], tick)
        group = group.at(onset(first), states[:, -1])
    late = [mark - experiment.beats - 1 for mark in [*marks[len(early) :], experiment.beats]]
    return [
        run._replace(course=np.vstack([course[:-1], run.course[late]]))
        for course, run in zip(states, last_beats(group, experiment.beats - 1))
        if run.course is not None
    ]


def last_beats(group: Group, last: int) -> list[CellRun]:
    """For a group that is `EARLIER_BEATS` before the stimulus `last`, or at its start.

    A `course` has the states at each stimulus from there on.
    """
    return [run for part in recordable(group) for run in _last_beats(part, last)]


def _last_beats(group: Group, last: int) -> list[CellRun]:
    experiment, timing, everyone = group.experiment, group.timing, range(len(group.cells))
    stops = [timing.onset(beat) for beat in range(max(last - EARLIER_BEATS, 0), last + 2)]
    spacing = Spacing.of(experiment, 1 / experiment.stepper.description.ms_per_time_unit)
    offsets = _offsets(timing.period, timing.pulse, spacing)
    wait = min(stops[0] - group.time, _LONGEST_WAIT * timing.period)
    before = np.linspace(group.time, stops[0], round(wait / spacing.coarse), endpoint=False)
    times = np.concatenate([before, *(onset + offsets for onset in stops[:-1]), stops[-1:]])

    stretch = Stretch(group, stops, np.array(stops[:-1]), spacing)
    sparse = Recording(stops[-2] + offsets[::_SPARSE], len(experiment.stepper.state_names), everyone)
    if experiment.stored_states:
        samples, states = stretch.sampled(times)
        group.run(stops, experiment.last, [sparse])
    else:
        samples, states = stretch.sampled(times, [sparse])
    beats = [stretch.measured(each, last_only=True) for each in samples]
    for at, sharp in stretch.sharpened(samples, [latest_upstrokes(b, len(stops) - 2) for b in beats]).items():
        samples[at], beats[at] = sharp, stretch.measured(sharp, last_only=True)

    runs, group = [], group.at(stops[-2], states[:, -2])
    for at, extras in enumerate(_extras(group, stops[-1])):
        status, markers = str(beats[at]["status"][-1]), markers_of(experiment, beats[at], -1)
        row = judged_row(group, at, stops[-1], status, markers, extras)
        own = samples[at]._replace(time=samples[at].time - stops[-2])
        runs.append(CellRun(row, status, markers, states[at], np.abs(sparse.states[at]).max(axis=0), own))
    return runs


@lru_cache(maxsize=8)
def _offsets(period: float, pulse: float, spacing: Spacing) -> Array:
    """Times from 0 to before `period`: fine until well after the pulse, and then gradually coarse."""
    fine, coarse, dense = spacing
    gaps = (
        [0.0],
        np.full(math.ceil(dense * math.ceil(pulse / dense + 0.5) / fine), fine),
        fine * _GROWTH ** np.arange(math.log(max(coarse / fine, 1), _GROWTH)),
        np.full(math.ceil(period / coarse), coarse),
    )
    times = np.cumsum(np.concatenate(gaps))
    offsets: Array = times[times < period - fine / 2]
    return offsets


def _extras(group: Group, end: float) -> list[Array | None]:
    """Of the beat that begins now. Its state is kept at a multiple of the period, from which a run at 0 goes on."""
    experiment, period, everyone = group.experiment, group.timing.period, range(len(group.cells))
    if not (extras := experiment.extras).width:
        return [None for _ in everyone]
    recording = extras.recording(group.time, end, everyone, experiment.stored_states)
    whole = min(period * math.floor(end / period * (1 + 1e-12)), end)
    states, ms = (
        group.run([whole, end], experiment.last, [recording]),
        experiment.stepper.description.ms_per_time_unit,
    )
    return [extras.packed(recording, at, states[at, 0], ms) for at in everyone]
