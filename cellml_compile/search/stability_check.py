"""A harder run than a search's trial, which shows a step that is stable there only by luck."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.protocols import Clamp, Pacing, parts_of
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.search.contenders import rounds_pulses
from cellml_compile.search.trials import TrialRun, rehearse
from cellml_compile.studies.compare import Comparison, OutOfTimeError, simulate

_LONGER = 5
"""How many times as long as the trial it is. It has as many samples."""
_OVERSHOOT = 0.25
"""How far a value may leave the true range, as a share of that range."""
_FINE = 20
"""A pulse of more steps than this hardly changes by one."""
_ROUNDING = 10
"""How many times the tolerance a pulse may cost by lasting a step more or less. A lost beat costs far more."""
_ADAPTIVE_SECONDS, _FINER = 5.0, 8
"""If the adaptive run fails or needs more CPU time, a method's run at a step this much finer stands for it."""


class _Range(NamedTuple):
    """Where the values of an experiment may lie."""

    experiment: Comparison
    low: Array
    high: Array


def _is_periodic(pacing: Pacing) -> bool:
    """Whether it has a period that can be halved."""
    return pacing.period < math.inf and (pacing.duration or 0) < pacing.period / 2


def _paced(experiment: Comparison, pacings: list[Pacing]) -> Comparison:
    clamps = [part for part in parts_of(experiment.protocol) if isinstance(part, Clamp)]
    return replace(experiment, protocol=[*pacings, *clamps])


def _harder(trial: TrialRun) -> Comparison:
    experiment = trial.experiment
    longer = replace(experiment, duration=_LONGER * experiment.duration, sample=_LONGER * experiment.sample)
    if not any(map(_is_periodic, trial.pacings)):
        return longer
    pacings = [replace(p, period=p.period / 2, beats=None) if _is_periodic(p) else p for p in trial.pacings]
    return _paced(longer, pacings)


class Endurance:
    """Five times as long as the trial, and at twice its pacing rate.

    A method passes if it neither fails nor warns, and stays near the range of an adaptive run. Its error is not
    asked for: at such a rate a cell may alternate or skip beats, and the least error decides which.
    """

    def __init__(self, trial: TrialRun, tolerance: float) -> None:
        self._trial, self._tolerance = trial, tolerance
        self._range: _Range | None = None
        self._adaptive_fails = False
        try:
            self._range = self._true_range(trial.exact, None, _ADAPTIVE_SECONDS)
        except (SimulationError, OutOfTimeError) as fault:  # Error control may crawl along a threshold.
            self._adaptive_fails = isinstance(fault, SimulationError)

    def _true_range(self, stepper: Stepper, dt: float | None, seconds: float = math.inf) -> _Range:
        experiment, trace = rehearse(stepper, _harder(self._trial), dt, seconds)
        values = np.concatenate([experiment.values(trace), self._trial.reference.values])
        slack = _OVERSHOOT * np.ptp(values, axis=0) + 0.01 * np.abs(values).max(axis=0)
        slack = slack + 1e-12 * np.abs(values).max()
        return _Range(experiment, values.min(axis=0) - slack, values.max(axis=0) + slack)

    def passes(self, stepper: Stepper, dt: float) -> bool:
        return self._bears_rounding(stepper, dt) and self._lasts(stepper, dt)

    def _bears_rounding(self, stepper: Stepper, dt: float) -> bool:
        """A pulse that the step does not divide covers more steps in one beat and fewer in another."""
        trial = self._trial
        counts = [(pacing.duration or 0) / dt for pacing in trial.pacings]
        if not rounds_pulses(stepper.method) or all(
            abs(count - round(count)) < 1e-6 or count > _FINE for count in counts
        ):
            return True
        for whole in (math.floor, math.ceil):
            lengths = [min(max(whole(n), 1) * dt, 0.99 * p.period) for n, p in zip(counts, trial.pacings)]
            pacings = [replace(pacing, duration=length) for pacing, length in zip(trial.pacings, lengths)]
            rounded = replace(trial, experiment=_paced(trial.experiment, pacings))
            if not rounded.error(stepper, dt) <= min(_ROUNDING * self._tolerance, 0.1 + self._tolerance):
                return False
        return True

    def _lasts(self, stepper: Stepper, dt: float) -> bool:
        try:
            experiment, low, high = self._range or self._true_range(stepper, dt / _FINER)
        except SimulationError:  # If both runs fail, the model itself does not last that long.
            return self._adaptive_fails
        try:
            values = experiment.values(simulate(stepper, experiment, dt))
        except (SimulationError, AccuracyWarning):
            return False
        return bool(((low <= values) & (values <= high)).all())
