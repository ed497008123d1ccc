"""Chooses the long step of a kind of cell: the cheapest whose trial beats agree with those of short steps alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.audit import CHUNK
from cellml_compile.runtime.check.rehearsal import stimulated
from cellml_compile.runtime.check.step_error import DURATION, Discrepancy, Summary, Yardstick, least_sizes
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.tissue.cell_groups import steps_per_step
from cellml_compile.tissue.configuration.auto_step import PERIOD_MS, LongStep
from cellml_compile.tissue.configuration.cell_types import CellType
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.trials.lone_cell import keeps_time
from cellml_compile.tissue.trials.trial import Alone, Pulses, own_pulses, whole_length

_LONG_MS = (0.4, 0.2, 0.1, 0.05, 0.025)
_LONGEST_TIMED_MS = 0.1
"""For cells that depend on time. A pulse of their own could fall between two longer steps."""
_SPEEDS = ((0.05, 0.1), (0.025, 0.05), (0.0125, 0.025))
"""How fast a sleeper's potential and its other states may move, in their ranges per ms. The loosest first."""
_RISE = 0.0125
"""The same for a rising potential. No trial of one cell shows what a front needs."""
_LEAST_RANGE = 0.01
"""Of a state's size."""
_OVERSHOOT_MS = 5.0
"""For so long from a pulse's start, the potential may be far beyond any that a wave would bring."""
_ENOUGH, _ENOUGH_FOR_LONGEST = 0.4, 0.25
"""The share of the errors from which a run warns that long steps may add. The longest gains less."""
_FEW_BEATS = 3
LONGEST_MS = 200_000.0
"""Of a trial."""
_GAIN = 0.8
"""Long steps are worth taking if they leave this share of the steps."""


class Plan(NamedTuple):
    long_step: LongStep | None
    steps: float
    """Those that a cell takes in a ms of a trial, on average."""


class Outcome(NamedTuple):
    worst: Discrepancy
    steps: float


class Beats:
    """A trial of one cell in short steps, against which its long steps are held. Raises `SimulationError`."""

    def __init__(
        self, config: Config, cell: CellType, stepper: Stepper, pulses: Pulses, length: float
    ) -> None:
        self._config, self._cell, self._stepper = config, cell, stepper
        self._pulses, self._samples = pulses, round(length / PERIOD_MS)
        alone = self._alone(None)
        self._case, self._voltage = alone.group.case(0), alone.group.voltage_index
        self._yardstick = Yardstick(stepper.description, PERIOD_MS, self._case.state)
        self._low = self._high = self._case.state
        self._short = self._summary(alone)
        self._rises = self._yardstick.upstrokes(self._short)
        least = np.fmax(_LEAST_RANGE * np.fmax(-self._low, self._high), least_sizes(stepper.description))
        self.ranges: Array = np.fmax(self._high - self._low, least)
        """Of each state."""

    @classmethod
    def first(cls, config: Config, cell: CellType, stepper: Stepper) -> Beats:
        """Under the tissue's first stimulus; or, if that fires nothing, under a pulse that does."""
        length = whole_length(config)
        beats = cls(config, cell, stepper, own_pulses(config, length), length)
        others = [] if beats._rises else stimulated(beats._case, config.solver.dt).stimuli
        return cls(config, cell, stepper, others, length) if others else beats

    @property
    def _paces_itself(self) -> bool:
        return len(self._rises) > 1 + len(self._pulses) // 2

    def continued(self, length: float) -> Beats:
        """Through many beats, over which ions drift. A single pulse may start re-entry, so it is repeated too."""
        (pulses, short), length = (self._pulses, self._short), min(length, LONGEST_MS)
        if len(pulses) > 2:
            pulses = _repeated(pulses[:2], pulses[2][0] - pulses[0][0], length)
        elif pulses and self._rises and not self._paces_itself:
            voltage = short.series[0]
            excited = PERIOD_MS * np.sum(voltage > voltage[-1] + 0.1 * self.ranges[self._voltage])
            pulses = _repeated(pulses, max(10 * math.ceil(excited / 5), 2 * pulses[1][0], 100), length)
        return Beats(self._config, self._cell, self._stepper, pulses, length)

    def _alone(self, long_step: LongStep | None) -> Alone:
        cell, dt = replace(self._cell, long_step=long_step), self._config.solver.dt
        every = round(PERIOD_MS / dt)
        return Alone(self._config, cell, self._stepper, dt, every, self._pulses, local=bool(long_step))

    def _summary(self, alone: Alone) -> Summary:
        summary, every = Summary(self._yardstick), round(PERIOD_MS / self._config.solver.dt)
        for first in range(0, self._samples, CHUNK):
            states = alone.loop.run(every * min(first + CHUNK, self._samples))[:, 1:]
            times: Array = PERIOD_MS * (first + 1 + np.arange(len(states), dtype=float))
            summary.add(states, self._case.series(self._yardstick.series, times, states))
            if not alone.loop.local:
                self._widen(times, states)
        return summary

    def _widen(self, times: Array, states: Array) -> None:
        starts = np.array([-math.inf, *(time for time, _ in self._pulses[::2])])
        is_driven = times - starts[np.searchsorted(starts, times) - 1] < _OVERSHOOT_MS
        states = np.array(states)
        states[is_driven, self._voltage] = self._case.state[self._voltage]
        self._low, self._high = (
            np.fmin(self._low, states.min(axis=0)),
            np.fmax(self._high, states.max(axis=0)),
        )

    def _differences(self, run: Summary) -> list[Discrepancy]:
        """The beats of a pacemaker slide apart. They are judged one by one, and not sample by sample."""
        yardstick, short = self._yardstick, self._short
        found, rises = yardstick(run, short), np.array(yardstick.upstrokes(run))
        if not self._paces_itself or len(rises) < len(self._rises) - 1:
            return found + yardstick.slow_states(run, short)
        slide = max(abs(own - true) for own, true in zip(rises, self._rises)) / self._rises[-1]
        cycle = Discrepancy(found[0].variable, "the cycle length", float(slide), DURATION)
        return [cycle, *(each for each in found if each.what != each.variable)]

    def tried(self, long_step: LongStep) -> Outcome:
        alone = self._alone(long_step)
        found, loop = self._differences(self._summary(alone)), alone.loop
        steps = loop.cell_steps / len(loop.domain.nodes) / (PERIOD_MS * self._samples)
        return Outcome(max(found, key=lambda each: each.ratio, default=Discrepancy("", "", 0, 1)), steps)


def _repeated(pulse: Pulses, period: float, length: float) -> Pulses:
    return [
        (time + period * beat, current)
        for beat in range(math.ceil(length / period))
        for time, current in pulse
    ]


def tried_for(config: Config) -> float:
    """The time in ms for which a plan is known to hold. The drift of a few beats is of no account."""
    return max(_FEW_BEATS * whole_length(config), config.solver.steps * config.solver.dt)


def _candidates(ms: float, ranges: Array, voltage: int) -> Iterator[LongStep]:
    """Their limits have two digits, so that they do not follow the last ones of a build."""
    for potential, others in _SPEEDS:
        speeds = np.where(np.arange(len(ranges)) == voltage, potential, others) * ranges
        rise, *limits = (float(f"{x * max(ms, PERIOD_MS):.2g}") for x in (_RISE * ranges[voltage], *speeds))
        yield LongStep(ms, limits, rise)


def _better(beats: Sequence[Beats], candidates: Iterator[LongStep], best: Plan) -> Plan:
    """The first that will do, unless it gains too little. Each is dearer than the one before."""
    for long_step in candidates:
        steps = 0.0
        with suppress(SimulationError):
            for beat in beats:
                outcome = beat.tried(long_step)
                if (steps := max(steps, outcome.steps)) > _GAIN * best.steps:
                    return best
                if outcome.worst.ratio > (_ENOUGH if long_step.ms < _LONG_MS[0] else _ENOUGH_FOR_LONGEST):
                    break
            else:
                return Plan(long_step, steps)
    return best


def planned(config: Config, cell: CellType, stepper: Stepper, examples: Sequence[CellType]) -> Plan:
    """The examples have the cell's method."""
    dt, manifest = config.solver.dt, stepper.description
    best = Plan(None, (steps_per_step(cell, stepper, dt) or 1) / dt)
    try:
        beats = [Beats.first(config, example, stepper) for example in examples]
        ranges = np.max([each.ranges for each in beats], axis=0, initial=0)
        if tried_for(config) > _FEW_BEATS * whole_length(config):
            beats += [each.continued(tried_for(config)) for each in beats[:2]]
    except SimulationError:  # The run itself will fail, if it comes to that.
        return best
    longest = _LONGEST_TIMED_MS if keeps_time(manifest) else math.inf
    for ms in _LONG_MS:
        if beats and ms <= longest and 1 / ms < _GAIN * best.steps:
            best = _better(
                beats, _candidates(ms, ranges, manifest.states.index(manifest.voltage or "")), best
            )
    return best
