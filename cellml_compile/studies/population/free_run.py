"""Runs a group for a duration, as pacemakers are run, and measures each cell's last whole cycle.

Where that lies is not known beforehand. So states are kept at times ever further before the end, and each cell is
sampled from the latest of them that leaves it enough beats.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.simulation import onsets_of
from cellml_compile.studies.biomarkers import NOT_FIRED, OK
from cellml_compile.studies.population.experiment import Tick
from cellml_compile.studies.population.group import Group
from cellml_compile.studies.population.sampling import (
    Beats,
    CellRun,
    Spacing,
    Stretch,
    judged_row,
    latest_upstrokes,
    markers_of,
    recordable,
)

_SHORTEST_MS = 1500.0
"""Of the stretches that are sampled. Each is twice as long as the one before."""
_LEAST_MS = 10_000
"""A run that is shorter is sampled as if it had so many milliseconds."""
_MOST_SAMPLES = 2**18
_ENOUGH = 4
"""Beats: one that may be cut short, the one before the last whole cycle, that, and the one that ends it."""
_SILENCE = 2.0
"""A cell has stopped once it has not fired for this many of its longest cycles."""
_REGULAR = 0.01
"""The share by which the last beats' cycle lengths and durations may differ."""


class _Cycle(NamedTuple):
    """One cell's last whole cycle. With none, it spans the run."""

    start: float
    stop: float
    status: str
    markers: dict[str, float]
    is_regular: bool = True


def free_run(group: Group, tick: Tick) -> list[CellRun]:
    """From the start."""
    experiment, duration = group.experiment, group.timing.period
    end = group.time + duration
    if experiment.is_held:
        whole = _Cycle(group.time, end, OK, {})
        return [
            run for part in recordable(group) for run in _runs(part, end, [whole] * len(part.cells), tick)
        ]
    ms = min(1 / experiment.stepper.description.ms_per_time_unit, duration / _LEAST_MS)
    lengths = _SHORTEST_MS * ms * 2.0 ** np.arange(math.log2(duration / (_SHORTEST_MS * ms)))
    states = group.lead_in(list(end - lengths[::-1]), tick)[:, ::-1]
    stimuli, spacing = _pacing(group, end), Spacing.of(experiment, ms)
    starts = [group.at(end - length, states[:, at]) for at, length in enumerate(lengths)]
    starts = [each for each in starts if not len(stimuli) or (stimuli >= each.time).sum() >= _ENOUGH]

    runs: dict[int, CellRun] = {}
    for start in [*starts, group]:
        left = [at for at, number in enumerate(group.numbers) if number not in runs]
        for part in recordable(start.only(left)) if left else ():
            stretch = Stretch(part, [end], stimuli[stimuli >= part.time], spacing)
            runs |= _from(stretch, is_whole=start is group)
    return [runs[number] for number in group.numbers]


def _pacing(group: Group, end: float) -> Array:
    """The stimuli, if they go on to the end. Otherwise the beats are the cells' own."""
    onsets = onsets_of(group.alone(0).engine(), group.time, end * (1 - 1e-12))
    goes_on = len(onsets) > 1 and end - onsets[-1] <= 1.001 * np.diff(onsets).max()
    return onsets if goes_on else np.empty(0)


def _from(stretch: Stretch, is_whole: bool) -> dict[int, CellRun]:
    """By number, the cells that have enough beats in a stretch, which if it is the whole run are all."""
    group, (end,) = stretch.group, stretch.stops
    count = min(math.ceil((end - group.time) / stretch.spacing.coarse), _MOST_SAMPLES)
    samples, _ = stretch.sampled(np.linspace(group.time, end, count + 1))
    beats = list(map(stretch.measured, samples))
    ready = [at for at, each in enumerate(beats) if is_whole or _last(stretch, each) >= _ENOUGH - 2]
    if not ready:
        return {}
    stretch, beats = replace(stretch, group=group.only(ready)), [beats[at] for at in ready]
    upstrokes = [
        [*latest_upstrokes(each, last), each["activation_time"][last + 1]] if last >= 0 else []
        for each in beats
        for last in [_last(stretch, each)]
    ]
    for at, sharp in stretch.sharpened([samples[at] for at in ready], upstrokes).items():
        beats[at] = stretch.measured(sharp)
    cycles = [_cycle(stretch, each) for each in beats]
    return dict(zip(stretch.group.numbers, _runs(stretch.group, end, cycles)))


def _last(stretch: Stretch, beats: Beats) -> int:
    """The last beat that another follows, or a number below 0. The end may cut an upstroke short."""
    activations = beats["activation_time"]
    if len(stretch.stimuli) or not len(activations):
        return len(activations) - 2
    return len(activations) - 2 - int(activations[-1] > stretch.stops[-1] - stretch.spacing.dense / 2)


def _cycle(stretch: Stretch, beats: Beats) -> _Cycle:
    last, (end,), activations = _last(stretch, beats), stretch.stops, beats["activation_time"]
    is_paced = bool(len(stretch.stimuli))
    if last < 0 or (not is_paced and end - activations[-1] > _SILENCE * np.diff(activations).max()):
        return _Cycle(stretch.group.time, end, NOT_FIRED, {})
    markers, start = markers_of(stretch.group.experiment, beats, last), beats["start"][last]
    # A trough is too flat to be timed well, so a cycle lasts as long as from upstroke to upstroke.
    (length,) = np.diff((beats["start"] if is_paced else activations)[last : last + 2])
    changes = length / markers["cycle_length"] - 1, markers["alternans"] / markers["apd90"]
    is_regular = all(abs(change) < _REGULAR for change in changes)
    return _Cycle(start, min(start + length, end), str(beats["status"][last]), markers, is_regular)


def _runs(group: Group, end: float, cycles: list[_Cycle], tick: Tick | None = None) -> list[CellRun]:
    experiment, runs = group.experiment, []
    extras, ms = experiment.extras, experiment.stepper.description.ms_per_time_unit
    recordings = [
        extras.recording(*cycle[:2], [at], experiment.stored_states) for at, cycle in enumerate(cycles)
    ]
    states = group.run([end], experiment.last, recordings, tick) if extras.width else None
    for at, (_, _, status, markers, is_regular) in enumerate(cycles):
        packed = None if states is None else extras.packed(recordings[at], 0, states[at, 0], ms)
        if packed is not None and not (markers or experiment.is_held):
            packed[: len(extras.integrals)] = math.nan  # There is no beat to integrate over.
        row = judged_row(group, at, end, status, markers, packed)
        runs.append(CellRun(row, status, markers, is_regular=is_regular))
    return runs
