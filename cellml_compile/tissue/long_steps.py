"""Chooses the long step of a kind of cell: the cheapest whose trial beats agree with those of short steps alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.rehearsal import stimulated
from cellml_compile.runtime.check.step_error import Discrepancy, Summary, Yardstick, least_sizes
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.tissue.auto_step import PERIOD_MS, LongStep
from cellml_compile.tissue.cell_groups import steps_per_step
from cellml_compile.tissue.cell_types import CellType
from cellml_compile.tissue.config import Config
from cellml_compile.tissue.trial import Alone, Pulses, own_pulses, whole_length

_LONG_MS = (0.2, 0.1, 0.05, 0.025)
_POTENTIAL, _OTHERS = 0.005, 0.04
"""How far a sleeper's states may move in a period, as shares of their ranges in a beat."""
_LEAST_RANGE = 0.01
"""Of a state's size."""
_ENOUGH = 0.4
"""The share of the errors from which a run warns that long steps may add."""


class Plan(NamedTuple):
    long_step: LongStep | None
    steps: float
    """Those that a cell takes in a ms of a trial, on average."""


class Beat:
    """A trial of one cell in short steps, against which its long steps are held."""

    def __init__(
        self, config: Config, cell: CellType, stepper: Stepper, pulses: Pulses, length: float
    ) -> None:
        self._config, self._cell, self._stepper = config, cell, stepper
        self._every, self._steps = (round(ms / config.solver.dt) for ms in (PERIOD_MS, length))
        alone = self._alone(None, pulses)
        self._case = case = replace(alone.group.case(0), stimuli=pulses)
        self._yardstick = Yardstick(stepper.description, PERIOD_MS, case.state)
        self.states = np.vstack([case.state, alone.loop.run(self._steps)[:, 1:]])
        self._short = self._summary(self.states)

    @classmethod
    def of(cls, config: Config, cell: CellType, stepper: Stepper, own: bool = True) -> Beat:
        """Under the tissue's `own` first stimulus; or, if that fires nothing, under a pulse that does."""
        length = whole_length(config)
        beat = cls(config, cell, stepper, own_pulses(config, length) if own else [], length)
        if beat._yardstick.upstrokes(beat._short):
            return beat
        pulses = stimulated(replace(beat._case, stimuli=[]), config.solver.dt).stimuli
        return cls(config, cell, stepper, pulses, length) if pulses else beat

    def _alone(self, long_step: LongStep | None, pulses: Pulses) -> Alone:
        cell, dt = replace(self._cell, long_step=long_step), self._config.solver.dt
        return Alone(self._config, cell, self._stepper, dt, self._every, pulses, local=long_step is not None)

    def _summary(self, states: Array) -> Summary:
        summary, times = Summary(self._yardstick), PERIOD_MS * np.arange(len(states))
        summary.add(states, self._case.series(self._yardstick.series, times, states))
        return summary

    def tried(self, long_step: LongStep) -> tuple[Discrepancy, float]:
        """The worst difference, and the steps in a ms. Raises `SimulationError` if the cell fails."""
        loop = self._alone(long_step, self._case.stimuli).loop
        run, yardstick = (
            self._summary(np.vstack([self._case.state, loop.run(self._steps)[:, 1:]])),
            self._yardstick,
        )
        found = [*yardstick(run, self._short), *yardstick.slow_states(run, self._short)]
        return max(found, key=lambda each: each.ratio), loop.cell_steps / len(loop.domain.nodes) / (
            self._steps * self._config.solver.dt
        )


def _limits(stepper: Stepper, beats: Sequence[Beat]) -> tuple[float, ...]:
    """To two digits, so that they do not follow the last ones of a build."""
    manifest = stepper.description
    ranges = [
        np.fmax(np.ptp(each.states, axis=0), _LEAST_RANGE * np.abs(each.states).max(axis=0)) for each in beats
    ]
    shares = [_POTENTIAL if name == manifest.voltage else _OTHERS for name in manifest.states]
    limits = np.fmax(np.max(ranges, axis=0), least_sizes(manifest)) * shares
    return tuple(float(f"{limit:.2g}") for limit in limits)


def _plans(beats: Sequence[Beat], limits: tuple[float, ...], most: float) -> Iterator[Plan]:
    """Those that will do, and that take fewer steps than `most` and than each before."""
    for long_step in (LongStep(ms, limits) for ms in _LONG_MS):
        with suppress(SimulationError):
            if 1 / long_step.ms < 0.8 * most:
                errors, steps = zip(*(beat.tried(long_step) for beat in beats))
                if all(error.ratio <= _ENOUGH for error in errors) and max(steps) < 0.8 * most:
                    yield Plan(long_step, most := max(steps))


def planned(config: Config, cell: CellType, stepper: Stepper, examples: Sequence[CellType]) -> Plan:
    """The examples have the cell's method."""
    dt = config.solver.dt
    plans = [Plan(None, (steps_per_step(cell, stepper, dt) or 1) / dt)]
    with suppress(SimulationError):  # The run itself will fail, if it comes to that.
        if beats := [Beat.of(config, example, stepper) for example in examples]:
            plans += _plans(beats, _limits(stepper, beats), plans[0].steps)
    return plans[-1]
