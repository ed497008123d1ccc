"""What is done to every cell of a population, and the layout of what it yields."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import Engine, StepControl
from cellml_compile.runtime.own_stimulus import own_pulses
from cellml_compile.runtime.prepare import launch
from cellml_compile.runtime.protocols import Pacing
from cellml_compile.runtime.stepper import Stepper, builds_of
from cellml_compile.studies.biomarkers import NOT_FIRED, NOT_REPOLARISED, OK, marker_names

DIVERGED, OUT_OF_RANGE, NOT_STEADY = "diverged", "out of range", "not steady"
SENSITIVE, INACCURATE = "sensitive", "inaccurate"
STATUSES = (OK, NOT_FIRED, NOT_REPOLARISED, DIVERGED, OUT_OF_RANGE, NOT_STEADY, SENSITIVE, INACCURATE)

Tick = Callable[[float], None]
"""Is told the share of some work that is done, and may raise to end it."""


class Timing(NamedTuple):
    """When a cell is stimulated. Cells that agree on it can advance together."""

    first: float
    period: float
    pulse: float
    """How long a stimulus lasts."""
    protocol: Pacing | None
    """None for the model's own stimulus."""

    def onset(self, beat: int) -> float:
        """The time of a stimulus. The first is number 0."""
        return self.first + beat * self.period


@dataclass(frozen=True)
class Experiment:
    stepper: Stepper
    constants: tuple[str, ...]
    states: tuple[str, ...]
    """A cell is a row of values: of `constants`, and then of these states at time 0."""
    pacing: Pacing | None
    beats: int
    """With `steady`, the most."""
    steady: bool
    lead: StepControl
    """For the beats before the last."""
    last: StepControl
    by_trial: bool
    """Whether a trial may loosen these tolerances."""
    checks: str
    percentages: tuple[float, ...]
    threshold: float | None
    calcium: str | None
    resting: float
    """The file's initial potential, which shows how far a cell that has repolarised should have fallen."""

    @property
    def markers(self) -> list[str]:
        return marker_names(self.percentages, self.calcium is not None)

    @property
    def fields(self) -> list[str]:
        """The numbers in a row of results. `status` indexes `STATUSES`, and `culprit` the model's variables."""
        return ["status", "culprit", "failed_at", "beats", "period", *self.markers]

    def row(self, status: str, numbers: Mapping[str, float]) -> Array:
        known = {**numbers, "status": STATUSES.index(status)}
        return np.array([known.get(field, math.nan) for field in self.fields])

    def place(self, variable: str | None, time: float | None) -> dict[str, float]:
        """The numbers that say where a cell went wrong."""
        variables = list(self.stepper.description.variables)
        culprit = variables.index(variable) if variable in variables else math.nan
        return {"culprit": culprit, "failed_at": math.nan if time is None else time}

    def parameters(self, cells: Array) -> dict[str, Array]:
        """Of one cell's row, or of a row per cell."""
        return dict(zip(self.constants, cells.T))

    def initial(self, cells: Array) -> dict[str, Array]:
        return dict(zip(self.states, cells.T[len(self.constants) :]))

    def engine(self, cells: Array, timing: Timing, state: Array | None = None, start: float = 0.0) -> Engine:
        """For one cell's row, or for a row per cell. With no `state`, they stand at their start."""
        count, given = len(cells) if cells.ndim > 1 else None, self.initial(cells) if state is None else state
        builds, parameters = builds_of(self.stepper), self.parameters(cells)
        return launch(builds, count, parameters, given, timing.protocol, 1, start, self.checks)

    def stimulus_columns(self) -> list[int]:
        """Where a cell's row holds constants that shape the model's own stimulus."""
        constants = [self.stepper.description.names(name).variable for name in self.constants]
        shaping = builds_of(self.stepper).exposing(constants).manifest.stimulus_parameters
        return [at for at, name in enumerate(constants) if name in shaping]

    def timing(self, cell: Array) -> Timing:
        parameters = self.parameters(cell)
        own = self.stepper.pacing(parameters)
        if self.pacing is not None:
            left_out = [name for name, value in vars(self.pacing).items() if value is None]
            taken: dict[str, Any] = {name: getattr(own, name, None) for name in left_out}
            pacing = replace(self.pacing, **taken)
            return Timing(pacing.start or 0.0, pacing.period, pacing.duration or 0.0, pacing)
        if own is None or math.isinf(own.period):
            raise UsageError(
                f"{self.stepper.description.file} has no periodic stimulus, so it has no beats to count\n"
                "  Pace it: protocol=cc.Pacing(PERIOD), or --pace PERIOD."
            )
        timing = Timing(own.start or 0.0, own.period, own.duration or 0.0, None)
        return timing if self.steady or self._lasts(cell, timing) else timing._replace(protocol=own)

    def _lasts(self, cell: Array, timing: Timing) -> bool:
        """Whether the model's own stimulus gives the last pulse. Many files end theirs after some seconds."""
        engine, onset, hair = self.engine(cell, timing), timing.onset(self.beats - 1), 1e-6 * timing.period
        pulses = own_pulses(engine.library, engine.parameters(), max(onset - hair, 0.0), onset + hair)
        return any(abs(pulse.start - onset) < hair for pulse in pulses)
