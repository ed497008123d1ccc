"""Finds the steady states of a group. Each cell has its own search, and their beats share the lanes of vectors."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.studies.beat_map import BeatRequest, Beats
from cellml_compile.studies.cycle_search import LONGEST_CYCLE, Search
from cellml_compile.studies.population.experiment import INACCURATE, NOT_STEADY, STATUSES, Tick
from cellml_compile.studies.population.group import Group
from cellml_compile.studies.population.last_beat import EARLIER_BEATS, last_beats
from cellml_compile.studies.population.sampling import CellRun
from cellml_compile.studies.steady import TOLERANCE

Outcomes = dict[int, CellRun | SimulationError]


def steady_runs(group: Group, tick: Tick) -> Outcomes:
    """From the start, by number. Of a cycle's beats, the one with the longest action potential is reported."""
    experiment, outcomes, searches = group.experiment, Outcomes(), dict[int, Search]()
    for number, cell in zip(group.numbers, group.cells):
        beat = experiment.beat_map(cell, group.timing)
        try:
            state = beat.lead_in(experiment.initial(cell), group.time)
            searches[number] = Search(beat, state, TOLERANCE, experiment.beats, lambda _: None)
        except SimulationError as error:
            outcomes[number] = error
    by_period: dict[int, list[int]] = {}
    for number, period in _periods(group, searches, tick).items():
        if isinstance(period, int):
            by_period.setdefault(period, []).append(number)
        else:
            unsettled = CellRun(experiment.row(NOT_STEADY, {"beats": searches[number].beat.count}))
            outcomes[number] = period or unsettled
    for period, numbers in by_period.items():
        ends = np.array([searches[number].states[-1] for number in numbers])
        settled = _members(group, numbers).at(searches[numbers[0]].beat.start, ends)
        outcomes |= settled.each(lambda cells, period=period: _longest(cells, period, searches))  # type: ignore[misc]
    return outcomes


def _members(group: Group, numbers: list[int]) -> Group:
    return group.only([group.numbers.index(number) for number in numbers])


def _periods(
    group: Group, searches: dict[int, Search], tick: Tick
) -> dict[int, int | SimulationError | None]:
    """In each round, every search that is not over gets the beat that it asks for."""
    periods: dict[int, int | SimulationError | None] = {}
    work: dict[int, Beats[int | None]] = {number: search.accelerated() for number, search in searches.items()}
    answers: dict[int, Array | SimulationError | None] = dict.fromkeys(work)
    while True:
        requests = {}
        for number, answer in answers.items():
            try:
                if isinstance(answer, SimulationError):
                    requests[number] = work[number].throw(answer)
                else:
                    requests[number] = next(work[number]) if answer is None else work[number].send(answer)
            except StopIteration as stop:
                periods[number] = stop.value
            except SimulationError as error:
                periods[number] = error
        if not requests:
            return periods
        tick(1 - sum(1 - min(searches[number].done, 1) for number in requests) / len(group.numbers))
        beat, states = (
            searches[next(iter(requests))].beat,
            np.array([each.state for each in requests.values()]),
        )
        asking = _members(group, list(requests)).at(beat.start, states)
        answers = dict(_ends(asking, list(requests.values()), beat.start + beat.interval))


def _ends(group: Group, requests: list[BeatRequest], end: float) -> dict[int, Array | SimulationError]:
    """Few beats leave a range, so at first all are checked together."""

    def beat(cells: Group) -> Array:
        return cells.run([end], cells.experiment.lead)[:, 0]

    with suppress(SimulationError):
        return dict(zip(group.numbers, beat(group)))
    checked, probes = (
        [at for at, each in enumerate(requests) if each.is_checked == kind] for kind in (True, False)
    )
    return group.only(checked).each(beat) | group.only(probes).unchecked().each(beat)


def _longest(group: Group, period: int, searches: dict[int, Search]) -> list[CellRun]:
    experiment, timing = group.experiment, group.timing
    first = max(math.ceil((group.time - timing.first) / timing.period), 0)
    timing = experiment.lasting(group.cells[0], timing, first + EARLIER_BEATS + LONGEST_CYCLE)
    group = replace(group, timing=timing)
    states, cycle = group.run([timing.onset(first)], experiment.last)[:, 0], []
    for beat in range(first, first + period):
        cycle.append(last_beats(group.at(timing.onset(beat), states), beat + EARLIER_BEATS))
        states = np.array([run.course[1] for run in cycle[-1] if run.course is not None])
    runs = [max(beats, key=_rank) for beats in zip(*cycle)]
    for number, run in zip(group.numbers, runs):
        for field, value in (("beats", searches[number].beat.count), ("period", period)):
            run.row[experiment.fields.index(field)] = value
    return runs


def _rank(run: CellRun) -> tuple[bool, float]:
    """A beat that fired and has no APD90 outlasts the period."""
    length = 0.0 if math.isnan(run.markers["peak"]) else np.nan_to_num(run.markers["apd90"], nan=math.inf)
    return STATUSES[int(run.row[0])] == INACCURATE, length
