"""Paces and measures some cells, on one thread. A cell's row depends on no other cell."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.internals import manifest_of
from cellml_compile.studies.beat_map import BeatMap
from cellml_compile.studies.population.experiment import (
    DIVERGED,
    NOT_STEADY,
    OUT_OF_RANGE,
    STATUSES,
    Experiment,
    Tick,
    Timing,
)
from cellml_compile.studies.population.last_beat import measure_beat
from cellml_compile.studies.steady import TOLERANCE, Search

GROUP = 16
"""Cells that advance together. Each one that fails makes the others start again, so they are few."""


def run_batch(experiment: Experiment, cells: Array, tick: Tick) -> Array:
    """A row of results for each row of `cells`."""
    results, done = np.empty((len(cells), len(experiment.fields))), 0

    def report(share: float) -> None:
        tick((done + share * len(members)) / len(cells))

    for timing, members in _groups(experiment, cells):
        ready = {} if experiment.steady else _lead_in(experiment, cells[members], timing, report)
        for at, member in enumerate(members):
            results[member] = _finish(experiment, cells[member], timing, ready.get(at), report)
        done += len(members)
        tick(done / len(cells))
    return results


def _groups(experiment: Experiment, cells: Array) -> Iterator[tuple[Timing, list[int]]]:
    timings: dict[bytes, Timing] = {}
    alike: dict[Timing, list[int]] = {}
    for at, shape in enumerate(map(np.ndarray.tobytes, cells[:, experiment.stimulus_columns()])):
        if shape not in timings:
            timings[shape] = experiment.timing(cells[at])
        alike.setdefault(timings[shape], []).append(at)
    size = 1 if experiment.steady else GROUP
    for timing, members in alike.items():
        for first in range(0, len(members), size):
            yield timing, members[first : first + size]


def _lead_in(experiment: Experiment, cells: Array, timing: Timing, tick: Tick) -> dict[int, Array]:
    """The states at the last stimulus, of the cells that get there."""
    going = list(range(len(cells)))
    while going:
        engine = experiment.engine(cells[going], timing)
        try:
            engine.advance(timing.onset(experiment.beats - 1), experiment.lead, progress=tick)
        except SimulationError as error:
            del going[min(error.cell or 0, len(going) - 1)]
        else:
            return dict(zip(going, engine.storage.get_states(0, len(going))))
    return {}


def _finish(experiment: Experiment, cell: Array, timing: Timing, state: Array | None, tick: Tick) -> Array:
    """A cell's row. One that has failed among others is judged alone, at the tolerance of the last beat."""
    try:
        if experiment.steady:
            return _steady(experiment, cell, timing, tick)
        onset = timing.onset(experiment.beats - 1)
        if state is None:
            state = _advanced(experiment, cell, timing, None, 0.0, onset, tick)
        status, markers, _ = measure_beat(experiment, cell, timing, state, onset)
        return experiment.row(status, markers)
    except SimulationError as error:
        variables = list(manifest_of(experiment.stepper).variables)
        culprit = variables.index(error.variable) if error.variable in variables else math.nan
        where = {"culprit": culprit, "failed_at": math.nan if error.time is None else error.time}
    if experiment.checks == "off":
        return experiment.row(DIVERGED, where)
    # A cell that blows up often leaves its range first.
    unchecked = _finish(replace(experiment, checks="off"), cell, timing, None, tick)
    return unchecked if STATUSES[int(unchecked[0])] == DIVERGED else experiment.row(OUT_OF_RANGE, where)


def _advanced(
    experiment: Experiment,
    cell: Array,
    timing: Timing,
    state: Array | None,
    start: float,
    stop: float,
    tick: Tick,
) -> Array:
    engine = experiment.engine(cell, timing, state, start)
    engine.advance(stop - start, experiment.last, progress=tick)
    return np.array(engine.storage.get_states(0, 1)[0])


def _steady(experiment: Experiment, cell: Array, timing: Timing, tick: Tick) -> Array:
    """Of a cycle's beats, the one with the longest action potential is reported."""
    stepper, pace = experiment.stepper, experiment.lead
    solver = {"dt": pace.dt if math.isfinite(pace.dt) else None}
    solver |= {"rtol": pace.rtol, "atol": pace.atol} if stepper.adaptive else {}
    beat = BeatMap(stepper, timing.protocol, experiment.parameters(cell), experiment.checks, solver)
    search = Search(beat, beat.lead_in(experiment.initial(cell)), TOLERANCE, experiment.beats, tick)
    if (period := search.accelerated()) is None:
        return experiment.row(NOT_STEADY, {"beats": beat.count})
    first = max(math.ceil((beat.start - timing.first) / timing.period), 0)
    state = _advanced(experiment, cell, timing, search.states[-1], beat.start, timing.onset(first), tick)
    cycle = []
    for number in range(first, first + period):
        status, markers, state = measure_beat(experiment, cell, timing, state, timing.onset(number))
        # A beat that fired and has no APD90 outlasts the period.
        length = 0.0 if math.isnan(markers["peak"]) else np.nan_to_num(markers["apd90"], nan=math.inf)
        cycle.append((length, experiment.row(status, markers | {"beats": beat.count, "period": period})))
    return max(cycle, key=lambda measured: measured[0])[1]
