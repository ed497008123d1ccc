"""Runs and measures some cells, on one thread. A cell's row depends on no other cell."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.studies.population import doubts
from cellml_compile.studies.population.experiment import (
    DIVERGED,
    NO_STATE,
    OUT_OF_RANGE,
    SENSITIVE,
    STATUSES,
    Experiment,
    Tick,
    Timing,
)
from cellml_compile.studies.population.free_run import free_run
from cellml_compile.studies.population.group import Group
from cellml_compile.studies.population.last_beat import paced
from cellml_compile.studies.population.sampling import CellRun, watching
from cellml_compile.studies.population.steady_lanes import Outcomes, steady_runs

GROUP = 16
"""Cells that advance together. Each one that fails makes the others start again, so they are few."""
STEADY_GROUP = 32
"""Searches end at different times, so it takes more of them to keep the lanes full."""
_RERUNS = 2


def run_batch(experiment: Experiment, cells: Array, tick: Tick, verify: bool = True) -> Array:
    """A row of results for each row of `cells`. With `verify`, those in doubt are run again more tightly."""
    results, done = np.tile(experiment.row(NO_STATE, {}), (len(cells), 1)), 0
    verify &= not experiment.steady

    def report(share: float) -> None:
        tick((done + share * len(members)) / len(cells))

    for timing, members in _groups(experiment, cells):
        runs = _runs(experiment, cells[members], timing, report)
        results[members] = [run.row for run in runs]
        group = _group(experiment, cells[members], timing)
        doubted = {members[at]: runs[at] for at in doubts.in_doubt(group, runs)} if verify else {}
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
        runs = dict(zip(doubted, _runs(experiment, cells[list(doubted)], timing, tick)))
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
        if np.isnan(cells[at]).any():
            continue
        if shape not in timings:
            timing = experiment.timing(cells[at])
            # Pulses of different shapes can compare equal, and the timing of a duration says nothing of them.
            timings[shape] = timing, shape if experiment.duration else pickle.dumps(timing)
        alike.setdefault(timings[shape], []).append(at)
    size = STEADY_GROUP if experiment.steady else GROUP
    if (clamp := experiment.stimulus_clamp) and clamp.cells:  # Each cell may have its pulses at other times.
        size = 1
    for (timing, _), members in alike.items():
        for first in range(0, len(members), size):
            yield timing, members[first : first + size]


def _group(experiment: Experiment, cells: Array, timing: Timing) -> Group:
    return Group(experiment, timing, cells, list(range(len(cells))), experiment.start)


def _runs(experiment: Experiment, cells: Array, timing: Timing, tick: Tick) -> list[CellRun]:
    group = _group(experiment, cells, timing)
    outcomes = _outcomes(group, tick)
    return [
        run if isinstance(run := outcomes[at], CellRun) else _alone(group.alone(at), tick)
        for at in group.numbers
    ]


def _outcomes(group: Group, tick: Tick) -> Outcomes:
    if group.experiment.steady:
        return steady_runs(group, tick)
    work = free_run if group.experiment.duration else paced
    return group.each(lambda cells: work(cells, tick))


def _alone(cell: Group, tick: Tick) -> CellRun:
    """One that has failed among others is judged alone, at the tolerance of the last beat."""
    experiment = cell.experiment
    (outcome,) = _outcomes(replace(cell, experiment=replace(experiment, lead=experiment.last)), tick).values()
    if isinstance(outcome, CellRun):
        return outcome
    where = experiment.place(outcome.variable, outcome.time)
    if experiment.checks == "off":
        return CellRun(experiment.row(DIVERGED, where))
    unchecked = _alone(cell.unchecked(), tick)  # A cell that blows up often leaves its range first.
    return (
        unchecked
        if STATUSES[int(unchecked.row[0])] == DIVERGED
        else CellRun(experiment.row(OUT_OF_RANGE, where))
    )


def step_advice(experiment: Experiment, cell: Array) -> str:
    """How far a cell's fixed steps are off in its last beat, or under `steady` its first, and a step that does."""
    timing, watch = experiment.timing(cell), None
    onset = timing.onset(0 if experiment.steady else experiment.beats - 1)
    with suppress(SimulationError):  # That is how the watch tells.
        engine = replace(experiment, checks="off").engine(cell, timing)
        engine.advance(onset - engine.time, experiment.lead)
        engine.checks, watch = "raise", watching(engine, tells=True)
        engine.advance(timing.period, experiment.last)
    return f"off by {watch.found.sizes()}. {watch.found.remedy()}" if watch and watch.found else ""
