"""Cells that advance together, in the lanes of vectors. No cell's result depends on the others."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import Engine, StepControl
from cellml_compile.runtime.recording import Recording
from cellml_compile.studies.population.experiment import Experiment, Tick, Timing

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Group:
    experiment: Experiment
    timing: Timing
    cells: Array
    numbers: list[int]
    """What results and errors call the cells."""
    time: float
    states: Array | None = None
    """A row per cell. None at the start."""
    is_alone: bool = False
    """Whether it is one cell, on plain doubles."""

    def only(self, positions: Sequence[int]) -> Group:
        at = list(positions)
        states = None if self.states is None else self.states[at]
        return replace(self, cells=self.cells[at], numbers=[self.numbers[i] for i in at], states=states)

    def alone(self, position: int) -> Group:
        return replace(self.only([position]), is_alone=True)

    def at(self, time: float, states: Array) -> Group:
        return replace(self, time=time, states=states)

    def unchecked(self) -> Group:
        return replace(self, experiment=replace(self.experiment, checks="off"))

    def engine(self) -> Engine:
        which = 0 if self.is_alone else slice(None)
        states = None if self.states is None else self.states[which]
        return self.experiment.engine(self.cells[which], self.timing, states, self.time)

    def lead_in(self, stops: Sequence[float], tick: Tick) -> Array:
        """A `run` of beats that are not measured. Error control keeps the states' sizes, which saves steps."""
        engine = self.engine()
        engine.is_one_run = True
        return self.run(stops, self.experiment.lead, tick=tick, engine=engine)

    def run(
        self,
        stops: Sequence[float],
        control: StepControl,
        recordings: Iterable[Recording] = (),
        tick: Tick | None = None,
        engine: Engine | None = None,
    ) -> Array:
        """The states at the stops, by cell, stop and state. The same stops give the same steps."""
        engine, states = engine or self.engine(), []
        recordings = [engine.record(recording) for recording in recordings]

        def report(share: float) -> None:
            if tick:
                tick((start + share * (stop - start) - self.time) / (stops[-1] - self.time))

        try:
            for stop in stops:
                start = engine.time
                engine.advance(max(stop - start, 0.0), control, progress=report)
                states.append(engine.storage.get_states(0, len(self.cells)))
        except SimulationError as error:
            error.cell = self.numbers[min(error.cell or 0, len(self.cells) - 1)]
            raise
        for recording in recordings:
            engine.finish(recording)
        return np.stack(states, axis=1)

    def each(self, work: Callable[[Group], Iterable[_Result]]) -> dict[int, _Result | SimulationError]:
        """By number, the work's result for each cell, or the error that ended it. The others then start again."""
        group, failed = self, dict[int, _Result | SimulationError]()
        while group.numbers:
            try:
                return failed | dict(zip(group.numbers, work(group)))
            except SimulationError as error:
                at = group.numbers.index(error.cell) if error.cell in group.numbers else 0
                failed[group.numbers[at]] = error
                group = group.only([other for other in range(len(group.numbers)) if other != at])
        return failed
