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
from cellml_compile.runtime.protocols import Clamp, Pacing, Pulse, cells_of, for_cells
from cellml_compile.runtime.schedules import WAVEFORM, clamped_name
from cellml_compile.runtime.stepper import Stepper, builds_of
from cellml_compile.studies.beat_map import BeatMap
from cellml_compile.studies.biomarkers import NOT_FIRED, NOT_REPOLARISED, OK, marker_names
from cellml_compile.studies.population.extras import Extras

DIVERGED, OUT_OF_RANGE, NOT_STEADY = "diverged", "out of range", "not steady"
SENSITIVE, INACCURATE, NO_STATE = "sensitive", "inaccurate", "no state"
STATUSES = (
    OK,
    NOT_FIRED,
    NOT_REPOLARISED,
    DIVERGED,
    OUT_OF_RANGE,
    NOT_STEADY,
    SENSITIVE,
    INACCURATE,
    NO_STATE,
)
BY_DURATION = "For cells that fire by themselves or are clamped, give duration=T, or --duration T."

Tick = Callable[[float], None]
"""Is told the share of some work that is done, and may raise to end it."""


class Timing(NamedTuple):
    """When a cell is stimulated. Cells that agree on it can advance together. A run for a duration is one beat."""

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
    """A cell is a row of values: of `constants`, and then of these states at the time `start`. Where clamps have
    a level for each cell, its number comes last."""
    start: float
    pacing: Pacing | None
    """What beats are counted by, in place of the model's own stimulus."""
    parts: tuple[Pacing | Pulse | Clamp, ...]
    """The rest of the protocol."""
    duration: float | None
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
    voltage: str | None
    is_held: bool
    """Whether a run for a duration has no beats, as the potential is clamped or there is none."""
    resting: float
    """The file's initial potential, which shows how far a cell that has repolarised should have fallen."""
    extras: Extras

    @property
    def markers(self) -> list[str]:
        return marker_names(self.percentages, self.calcium is not None)

    @property
    def fields(self) -> list[str]:
        """The first numbers in a row of results. `status` indexes `STATUSES`, and `culprit` the model's variables."""
        return ["status", "culprit", "failed_at", "beats", "period", *self.markers]

    @property
    def stimulus_clamp(self) -> Clamp | None:
        manifest, clamps = self.stepper.description, [part for part in self.parts if isinstance(part, Clamp)]
        return next(
            (x for x in clamps if clamped_name(x, manifest).variable in (WAVEFORM, manifest.stimulus)), None
        )

    @property
    def width(self) -> int:
        """Of a row."""
        return len(self.fields) + self.extras.width

    @property
    def stored_states(self) -> int:
        """The packages of earlier releases compute what is recorded from stored states."""
        manifest = self.stepper.description
        return 0 if manifest.graph else len(manifest.states)

    def row(self, status: str, numbers: Mapping[str, float], extras: Array | None = None) -> Array:
        known = {**numbers, "status": STATUSES.index(status)}
        end = np.full(self.extras.width, math.nan) if extras is None else extras
        return np.append([known.get(field, math.nan) for field in self.fields], end)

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

    def protocol(self, cells: Array, timing: Timing) -> list[Pacing | Pulse | Clamp]:
        parts = for_cells(self.parts, cells[..., -1].astype(int)) if cells_of(self.parts) else self.parts
        return [*filter(None, [timing.protocol]), *parts]

    def engine(
        self, cells: Array, timing: Timing, state: Array | None = None, time: float | None = None
    ) -> Engine:
        """For one cell's row, or for a row per cell. With no `state`, they stand at their start."""
        count, given = len(cells) if cells.ndim > 1 else None, self.initial(cells) if state is None else state
        builds, parameters, time = (
            builds_of(self.stepper),
            self.parameters(cells),
            self.start if time is None else time,
        )
        return launch(builds, count, parameters, given, self.protocol(cells, timing), 1, time, self.checks)

    def beat_map(self, cell: Array, timing: Timing) -> BeatMap:
        control = self.lead
        solver = {"dt": control.dt if math.isfinite(control.dt) else None}
        solver |= {"rtol": control.rtol, "atol": control.atol} if self.stepper.adaptive else {}
        return BeatMap(self.stepper, self.protocol(cell, timing), self.parameters(cell), self.checks, solver)

    def stimulus_columns(self) -> list[int]:
        """Where a cell's row holds constants that shape the model's own stimulus."""
        constants = [self.stepper.description.names(name).variable for name in self.constants]
        shaping = builds_of(self.stepper).exposing(constants).manifest.stimulus_parameters
        return [at for at, name in enumerate(constants) if name in shaping]

    def timing(self, cell: Array) -> Timing:
        if self.duration:
            return Timing(self.start, self.duration, 0.0, None)
        own = pacing = self.stepper.pacing(self.parameters(cell))
        if self.pacing is not None:
            left_out = [name for name, value in vars(self.pacing).items() if value is None]
            taken: dict[str, Any] = {name: getattr(own, name, None) for name in left_out}
            pacing = replace(self.pacing, **taken)
        if pacing is None or math.isinf(pacing.period):
            raise UsageError(
                f"{self.stepper.description.file} has no periodic stimulus, so it has no beats to count\n"
                "  Pace it: protocol=cc.Pacing(PERIOD), or --pace PERIOD.\n"
                f"  {BY_DURATION}"
            )
        first = pacing.start or 0.0
        first += pacing.period * max(math.ceil((self.start - first) / pacing.period - 1e-9), 0)
        timing = Timing(first, pacing.period, pacing.duration or 0.0, self.pacing and pacing)
        return timing if self.steady else self.lasting(cell, timing, self.beats - 1)

    def lasting(self, cell: Array, timing: Timing, beat: int) -> Timing:
        """With pulses that go on until a beat. Many files end theirs after some seconds."""
        if timing.protocol is not None:
            return timing
        engine, onset, hair = self.engine(cell, timing), timing.onset(beat), 1e-6 * timing.period
        pulses = own_pulses(engine.library, engine.parameters(), max(onset - hair, 0.0), onset + hair)
        if any(abs(pulse.start - onset) < hair for pulse in pulses):
            return timing
        return timing._replace(protocol=self.stepper.pacing(self.parameters(cell)))
