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
from cellml_compile.runtime.check.step_error import DURATION, Discrepancy, Summary, Yardstick, least_sizes
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.tissue.auto_step import PERIOD_MS, LongStep
from cellml_compile.tissue.cell_groups import steps_per_step
from cellml_compile.tissue.cell_types import CellType
from cellml_compile.tissue.config import Config
from cellml_compile.tissue.trial import Alone, Pulses, own_pulses, whole_length

_LONG_MS = (0.4, 0.2, 0.1, 0.05, 0.025)
_SPEEDS = ((0.025, 0.1), (0.025, 0.05), (0.0125, 0.025))
"""How fast a sleeper's potential and its other states may move, in their ranges per ms. The loosest first."""
_LEAST_RANGE = 0.01
"""Of a state's size."""
_OVERSHOOT_MS = 5.0
"""For so long from a pulse's start, the potential may be far beyond any that a wave would bring."""
_ENOUGH = 0.4
"""The share of the errors from which a run warns that long steps may add."""
_GAIN = 0.8
"""Long steps are worth taking if they leave this share of the steps."""


class Plan(NamedTuple):
    long_step: LongStep | None
    steps: float
    """Those that a cell takes in a ms of a trial, on average."""


class Outcome(NamedTuple):
    worst: Discrepancy
    steps: float


class Beat:
    """A trial of one cell in short steps, against which its long steps are held. Raises `SimulationError`."""

    def __init__(self, config: Config, cell: CellType, stepper: Stepper, pulses: Pulses) -> None:
        self._config, self._cell, self._stepper, self._pulses = config, cell, stepper, pulses
        alone = self._alone(None)
        self._case = alone.group.case(0)
        self._yardstick = Yardstick(stepper.description, PERIOD_MS, self._case.state)
        self._short = self._summary(states := self._states(alone))
        self._rises = self._yardstick.upstrokes(self._short)
        self.ranges = self._ranges(states, alone.group.voltage_index)
        """Of each state."""

    @classmethod
    def fired(cls, config: Config, cell: CellType, stepper: Stepper, pulses: Pulses) -> Beat:
        """Under these pulses; or, if they fire nothing, under one that does."""
        beat = cls(config, cell, stepper, pulses)
        others = [] if beat._rises else stimulated(beat._case, config.solver.dt).stimuli
        return cls(config, cell, stepper, others) if others else beat

    def _alone(self, long_step: LongStep | None) -> Alone:
        cell, dt = replace(self._cell, long_step=long_step), self._config.solver.dt
        every = round(PERIOD_MS / dt)
        return Alone(self._config, cell, self._stepper, dt, every, self._pulses, local=bool(long_step))

    def _states(self, alone: Alone) -> Array:
        steps = round(whole_length(self._config) / self._config.solver.dt)
        return np.vstack([self._case.state, alone.loop.run(steps)[:, 1:]])

    def _summary(self, states: Array) -> Summary:
        summary, times = Summary(self._yardstick), PERIOD_MS * np.arange(len(states))
        summary.add(states, self._case.series(self._yardstick.series, times, states))
        return summary

    def _ranges(self, states: Array, voltage: int) -> Array:
        ranges, is_free = np.ptp(states, axis=0), np.ones(len(states), dtype=bool)
        for start, _ in self._pulses[::2]:
            is_free[1 + int(start / PERIOD_MS) : 1 + int((start + _OVERSHOOT_MS) / PERIOD_MS)] = False
        ranges[voltage] = np.ptp(states[is_free, voltage])
        least = np.fmax(
            _LEAST_RANGE * np.abs(states[is_free]).max(axis=0), least_sizes(self._stepper.description)
        )
        return np.array(np.fmax(ranges, least))

    def _differences(self, run: Summary) -> list[Discrepancy]:
        """The beats of a pacemaker slide apart. They are judged by their times, and not sample by sample."""
        yardstick, short = self._yardstick, self._short
        found, rises = yardstick(run, short), np.array(yardstick.upstrokes(run))
        if len(self._rises) <= 1 + len(self._pulses) // 2 or len(rises) != len(self._rises):
            return found + yardstick.slow_states(run, short)
        slide = np.abs(rises - self._rises).max() / self._rises[-1]
        return [Discrepancy(found[0].variable, "the cycle length", float(slide), DURATION), *found[1:]]

    def tried(self, long_step: LongStep) -> Outcome:
        alone = self._alone(long_step)
        found, loop = self._differences(self._summary(self._states(alone))), alone.loop
        steps = loop.cell_steps / len(loop.domain.nodes) / whole_length(self._config)
        return Outcome(max(found, key=lambda each: each.ratio, default=Discrepancy("", "", 0, 1)), steps)


def _candidates(ms: float, ranges: Array, voltage: int) -> Iterator[LongStep]:
    """Their limits have two digits, so that they do not follow the last ones of a build."""
    for potential, others in _SPEEDS:
        speeds = np.where(np.arange(len(ranges)) == voltage, potential, others) * ranges
        yield LongStep(ms, tuple(float(f"{speed * max(ms, PERIOD_MS):.2g}") for speed in speeds))


def _better(beats: Sequence[Beat], candidates: Iterator[LongStep], best: Plan) -> Plan:
    """The first that will do, unless it gains too little. Each is dearer than the one before."""
    for long_step in candidates:
        steps = 0.0
        with suppress(SimulationError):
            for beat in beats:
                outcome = beat.tried(long_step)
                if (steps := max(steps, outcome.steps)) > _GAIN * best.steps:
                    return best
                if outcome.worst.ratio > _ENOUGH:
                    break
            else:
                return Plan(long_step, steps)
    return best


def planned(config: Config, cell: CellType, stepper: Stepper, examples: Sequence[CellType]) -> Plan:
    """The examples have the cell's method."""
    dt, manifest = config.solver.dt, stepper.description
    best, pulses = (
        Plan(None, (steps_per_step(cell, stepper, dt) or 1) / dt),
        own_pulses(config, whole_length(config)),
    )
    try:
        beats = [Beat.fired(config, example, stepper, pulses) for example in examples]
    except SimulationError:  # The run itself will fail, if it comes to that.
        return best
    for ms in _LONG_MS:
        if beats and 1 / ms < _GAIN * best.steps:
            ranges = np.max([beat.ranges for beat in beats], axis=0)
            best = _better(
                beats, _candidates(ms, ranges, manifest.states.index(manifest.voltage or "")), best
            )
    return best
