"""A harder run than a search's trial, which shows a step that is stable there only by luck."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError
from cellml_compile.runtime.protocols import Clamp, Pacing, parts_of
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.studies.compare import Experiment, simulate
from cellml_compile.studies.trials import Trial, rehearse

_LONGER = 5
"""How many times as long as the trial it is. It has as many samples."""
_OVERSHOOT = 0.25
"""How far a value may leave the true range, as a share of that range."""


def _is_periodic(pacing: Pacing) -> bool:
    """Whether it has a period that can be halved."""
    return pacing.period < math.inf and (pacing.duration or 0) < pacing.period / 2


def _harder(trial: Trial) -> Experiment:
    experiment = trial.experiment
    longer = replace(experiment, duration=_LONGER * experiment.duration, sample=_LONGER * experiment.sample)
    if not any(map(_is_periodic, trial.pacings)):
        return longer
    pacings = [replace(p, period=p.period / 2, beats=None) if _is_periodic(p) else p for p in trial.pacings]
    clamps = [part for part in parts_of(experiment.protocol) if isinstance(part, Clamp)]
    return replace(longer, protocol=[*pacings, *clamps])


class Endurance:
    """Five times as long as the trial, and at twice its pacing rate.

    A method passes if it neither fails nor warns, and stays near the range of an adaptive run. Its error is not
    asked for: at such a rate a cell may alternate or skip beats, and the least error decides which.
    """

    def __init__(self, trial: Trial) -> None:
        self._experiment: Experiment | None
        try:
            self._experiment, trace = rehearse(trial.exact, _harder(trial))
        except SimulationError:  # The model itself does not last that long.
            self._experiment = None
            return
        values = np.concatenate([self._experiment.values(trace), trial.reference.values])
        slack = _OVERSHOOT * np.ptp(values, axis=0) + 0.01 * np.abs(values).max(axis=0)
        slack = slack + 1e-12 * np.abs(values).max()
        self._low, self._high = values.min(axis=0) - slack, values.max(axis=0) + slack

    def passes(self, stepper: Stepper, dt: float) -> bool:
        if self._experiment is None:
            return True
        try:
            values = self._experiment.values(simulate(stepper, self._experiment, dt))
        except (SimulationError, AccuracyWarning):
            return False
        return bool(((self._low <= values) & (values <= self._high)).all())
