"""The method of cells whose configuration names none: the cheapest that is right on a trial beat."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.tissue.configuration.cell_types import CellType
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.trials.long_steps import Plan, planned
from cellml_compile.tissue.trials.trial import case_of, first_trial, like, whole_length

_CHEAPEST, _STABLE, _ADAPTIVE = "sast1+uni", "tmsd+be", "rosenbrock"
_ENOUGH = 0.8
"""The share of the error from which a run warns that a choice may have."""
_GAIN = 0.8
"""A dearer candidate is better only if it brings the error down to this share."""
_DIVISIONS = (2, 4, 8, 16)
_DEARER = 2.0
"""A step of the stable method costs about as much as so many of the cheapest."""
_FEW_STEPS = 12.0
"""In a ms of a beat. With no more local steps than these, the method stays that of fixed steps."""


class DefaultMethod(NamedTuple):
    cell: CellType
    error: float
    """Over that from which a run warns, on a whole beat. Infinite if it is not known."""


class _Judge:
    def __init__(self, config: Config, cheapest: CellType, examples: list[CellType]) -> None:
        self._config, self._examples = config, examples
        self._steppers: dict[str | None, Stepper] = {cheapest.method: cheapest.compiled(config.solver.holds)}
        self._cases = [
            case_of(config, like(each, cheapest), self._steppers[cheapest.method]) for each in examples
        ]

    def __call__(self, cell: CellType) -> DefaultMethod:
        config, worst = self._config, 0.0
        try:
            if cell.method not in self._steppers:
                self._steppers[cell.method] = cell.compiled(config.solver.holds)
            for example, case in zip(self._examples, self._cases):
                trial = first_trial(
                    config, like(example, cell), self._steppers[cell.method], case, whole_length(config)
                )
                end = config.solver.steps * config.solver.dt  # A pacemaker's error grows until then.
                if trial.ratio(0, end) > _ENOUGH and (len(self._steppers) > 1 or trial.drifts()):
                    trial.confirm()
                worst = max(worst, math.inf if trial.is_blind else trial.ratio(0, end), trial.alarmed * 1.0)
        except (SimulationError, UsageError):  # Not every method takes resets or single precision.
            return DefaultMethod(cell, math.inf)
        return DefaultMethod(cell, worst)

    def plan(self, cell: CellType) -> Plan:
        """For a method that has been judged."""
        examples = [like(example, cell) for example in self._examples]
        return planned(self._config, cell, self._steppers[cell.method], examples)


def _with_long_step(choice: DefaultMethod, judge: _Judge) -> DefaultMethod:
    """Where the cheapest method takes no long steps, or only in part, the stable one may cost less."""
    plan = judge.plan(choice.cell)
    if choice.cell.method == _CHEAPEST and plan.steps > _FEW_STEPS:
        stable = judge(replace(choice.cell, method=_STABLE, options={"groups": {}}))
        will_do = stable.error <= max(_ENOUGH, choice.error)
        if will_do and _DEARER * (other := judge.plan(stable.cell)).steps < plan.steps:
            choice, plan = stable, other
    return choice._replace(cell=replace(choice.cell, long_step=plan.long_step))


def _choices(config: Config, cell: CellType, judge: _Judge) -> Iterator[DefaultMethod]:
    """By rising cost. Shorter steps are given up once they no longer help, as where splitting makes the error."""
    yield (first := judge(replace(cell, method=_CHEAPEST)))
    yield (second := judge(replace(cell, method=_STABLE, options={"groups": {}})))
    last = first if first.error < _GAIN * second.error else second
    for division in _DIVISIONS if cell.step is None else ():
        yield (shorter := judge(replace(last.cell, step=config.solver.dt / division)))
        if math.inf > shorter.error > _GAIN * last.error:
            break
        last = shorter
    if last.error > 1 and not config.solver.device:
        yield judge(replace(cell, method=_ADAPTIVE))


def settled(config: Config, cell: CellType, examples: list[CellType]) -> DefaultMethod:
    """The cell with a method. A checkpoint keeps the method, the options and the step that are chosen here.

    Options that the configuration gives with no method are those of sast1+uni.
    """
    cheapest = replace(cell, method=_CHEAPEST)
    best = DefaultMethod(cheapest, math.inf)
    if cell.options or cell.rtol or cell.atol:
        return best
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The tissue tells of the cells that it gets.
        for choice in _choices(config, cell, judge := _Judge(config, cheapest, examples)):
            if choice.error <= _ENOUGH:
                best = choice
                break
            best = choice if choice.error < _GAIN * best.error else best
        return _with_long_step(best, judge) if config.solver.local and best.error < math.inf else best
