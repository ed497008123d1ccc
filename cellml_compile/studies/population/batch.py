"""Paces and measures some cells, on one thread. A cell's row depends on no other cell."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import Engine, StepControl
from cellml_compile.studies.beat_map import BeatMap
from cellml_compile.studies.cycle_search import Search
from cellml_compile.studies.population import doubts
from cellml_compile.studies.population.doubts import CellRun
from cellml_compile.studies.population.experiment import (
    DIVERGED,
    NOT_STEADY,
    OUT_OF_RANGE,
    SENSITIVE,
    STATUSES,
    Experiment,
    Tick,
    Timing,
)
from cellml_compile.studies.population.last_beat import measure_beat, watching
from cellml_compile.studies.steady import TOLERANCE

GROUP = 16
"""Cells that advance together. Each one that fails makes the others start again, so they are few."""
_RERUNS = 2


def run_batch(experiment: Experiment, cells: Array, tick: Tick, verify: bool = True) -> Array:
    """A row of results for each row of `cells`. With `verify`, those in doubt are run again more tightly."""
    results, done = np.empty((len(cells), len(experiment.fields))), 0
    verify &= not experiment.steady

    def report(share: float) -> None:
        tick((done + share * len(members)) / len(cells))

    for timing, members in _groups(experiment, cells):
        runs = _paced(experiment, cells[members], timing, report)
        results[members] = [run.row for run in runs]
        doubted = {
            cell: run
            for cell, run in zip(members, runs)
            if verify and doubts.in_doubt(experiment, cells[cell], timing, run)
        }
        for cell, row in _verified(experiment, cells, timing, doubted, lambda _: report(1.0)).items():
            results[cell] = row
        done += len(members)
        tick(done / len(cells))
    return results


def _verified(
    experiment: Experiment, cells: Array, timing: Timing, doubted: dict[int, CellRun], tick: Tick
) -> dict[int, Array]:
    """A cell is marked if no run confirms the one before. Under error control it gets the tightest run's row."""
    rows, adaptive = {cell: run.row for cell, run in doubted.items()}, experiment.stepper.adaptive
    for _ in range(_RERUNS if adaptive else 1):
        if not doubted:
            break
        experiment = doubts.tighter(experiment)
        runs = dict(zip(doubted, _paced(experiment, cells[list(doubted)], timing, tick)))
        rows |= {cell: run.row for cell, run in runs.items() if adaptive}
        doubted = {
            cell: run for cell, run in runs.items() if not doubts.confirms(experiment, run, doubted[cell])
        }
    for cell in doubted:
        rows[cell][0] = STATUSES.index(SENSITIVE)
    return rows


def _groups(experiment: Experiment, cells: Array) -> Iterator[tuple[Timing, list[int]]]:
    timings: dict[bytes, tuple[Timing, bytes]] = {}
    alike: dict[tuple[Timing, bytes], list[int]] = {}
    for at, shape in enumerate(map(np.ndarray.tobytes, cells[:, experiment.stimulus_columns()])):
        if shape not in timings:
            timing = experiment.timing(cells[at])
            timings[shape] = timing, pickle.dumps(timing)  # Pulses of different shapes can compare equal.
        alike.setdefault(timings[shape], []).append(at)
    size = 1 if experiment.steady else GROUP
    for (timing, _), members in alike.items():
        for first in range(0, len(members), size):
            yield timing, members[first : first + size]


def _paced(experiment: Experiment, cells: Array, timing: Timing, tick: Tick) -> list[CellRun]:
    marks = doubts.marks(experiment.beats)
    ready = {} if experiment.steady else _lead_in(experiment, cells, timing, marks, tick)
    return [_finish(experiment, cell, timing, marks, ready.get(at), tick) for at, cell in enumerate(cells)]


def _lead_in(
    experiment: Experiment, cells: Array, timing: Timing, marks: list[int], tick: Tick
) -> dict[int, Array]:
    """The courses of the cells that get to the last stimulus."""
    going = list(range(len(cells)))
    while going:
        engine = experiment.engine(cells[going], timing)
        try:
            return dict(zip(going, _courses(engine, experiment.lead, timing, marks, tick)))
        except SimulationError as error:
            del going[min(error.cell or 0, len(going) - 1)]
    return {}


def _courses(engine: Engine, control: StepControl, timing: Timing, marks: list[int], tick: Tick) -> Array:
    """For each cell, a row of states for each of the stimuli in `marks`."""
    states, end = [], timing.onset(marks[-1])
    engine.is_one_run = True

    def report(share: float) -> None:
        tick((start + share * (onset - start)) / end)

    for onset in map(timing.onset, marks):
        start = engine.time
        engine.advance(onset - start, control, progress=report)
        states.append(engine.storage.get_states(0, engine.storage.count))
    return np.stack(states, axis=1)


def _finish(
    experiment: Experiment, cell: Array, timing: Timing, marks: list[int], course: Array | None, tick: Tick
) -> CellRun:
    """One that has failed among others is judged alone, at the tolerance of the last beat."""
    try:
        if experiment.steady:
            return CellRun(_steady(experiment, cell, timing, tick))
        if course is None:
            (course,) = _courses(experiment.engine(cell, timing), experiment.last, timing, marks, tick)
        earlier = (course[-2], timing.onset(marks[-2])) if len(marks) > 1 else (None, 0.0)
        last = measure_beat(experiment, cell, timing, course[-1], timing.onset(marks[-1]), earlier)
        return CellRun(last.row(experiment), course, last)
    except SimulationError as error:
        where = experiment.place(error.variable, error.time)
    if experiment.checks == "off":
        return CellRun(experiment.row(DIVERGED, where))
    # A cell that blows up often leaves its range first.
    unchecked = _finish(replace(experiment, checks="off"), cell, timing, marks, None, tick)
    return (
        unchecked
        if STATUSES[int(unchecked.row[0])] == DIVERGED
        else CellRun(experiment.row(OUT_OF_RANGE, where))
    )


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
    stepper, control = experiment.stepper, experiment.lead
    solver = {"dt": control.dt if math.isfinite(control.dt) else None}
    solver |= {"rtol": control.rtol, "atol": control.atol} if stepper.adaptive else {}
    beat = BeatMap(stepper, timing.protocol, experiment.parameters(cell), experiment.checks, solver)
    search = Search(beat, beat.lead_in(experiment.initial(cell)), TOLERANCE, experiment.beats, tick)
    if (period := beat.alone(search.accelerated())) is None:
        return experiment.row(NOT_STEADY, {"beats": beat.count})
    first = max(math.ceil((beat.start - timing.first) / timing.period), 0)
    state = _advanced(experiment, cell, timing, search.states[-1], beat.start, timing.onset(first), tick)
    cycle = []
    for before, onset in pairwise(map(timing.onset, range(first, first + period + 1))):
        earlier, state = state, _advanced(experiment, cell, timing, state, before, onset, tick)
        last = measure_beat(experiment, cell, timing, state, onset, (earlier, before))
        markers = last.markers
        # A beat that fired and has no APD90 outlasts the period.
        length = 0.0 if math.isnan(markers["peak"]) else np.nan_to_num(markers["apd90"], nan=math.inf)
        cycle.append(
            ((last.finding is not None, length), last.row(experiment, beats=beat.count, period=period))
        )
    return max(cycle, key=lambda measured: measured[0])[1]


def step_advice(experiment: Experiment, cell: Array) -> str:
    """How far a cell's fixed steps are off in its last beat, or under `steady` its first, and a step that does."""
    timing, watch = experiment.timing(cell), None
    onset = timing.onset(0 if experiment.steady else experiment.beats - 1)
    with suppress(SimulationError):  # That is how the watch tells.
        engine = replace(experiment, checks="off").engine(cell, timing)
        engine.advance(onset, experiment.lead)
        engine.checks, watch = "raise", watching(engine, tells=True)
        engine.advance(timing.period, experiment.last)
    return f"off by {watch.found.sizes()}. {watch.found.remedy()}" if watch and watch.found else ""
