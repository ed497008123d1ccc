"""Chooses an adaptive method's tolerances: as loose as leaves the biomarkers accurate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.engine import StepControl
from cellml_compile.runtime.prepare import read_control
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.studies.population.batch import run_batch
from cellml_compile.studies.population.experiment import Experiment
from cellml_compile.studies.population.factors import sources_of
from cellml_compile.studies.steady import TOLERANCE, quiet_solver

_LOOSEST_RTOL, _ATOL_PER_RTOL = 1e-4, 4.0
"""At equal error in the biomarkers, an `atol` above `rtol` takes fewer steps than one below."""
_RUNGS = 3
_RUNG = 5.0
_LAST_BEAT = 10.0
"""The beat that is measured has tolerances this much tighter."""
_TRIAL_BEATS = 100
_ALLOWED = {"apd90": 3e-4, "apd50": 3e-4, "max_upstroke": 2e-4, "calcium_amplitude": 5e-3}
"""The relative errors that the trial cell may have."""
_INTEGRAL = 1e-3


def paces(
    stepper: Stepper, steady: bool, dt: float | None, rtol: float | None, atol: float | None
) -> tuple[StepControl, StepControl]:
    """For the beats before the last, and for the last."""
    solver = (
        quiet_solver(stepper, TOLERANCE, dt, rtol, atol) if steady else {"dt": dt, "rtol": rtol, "atol": atol}
    )
    control = read_control(stepper.description, **solver)
    return control, control


def calibrated(experiment: Experiment, shared: Mapping[str, float]) -> Experiment:
    """With the loosest tolerances at which the model's own cell keeps the biomarkers that it has at the default.

    That cell has the `shared` values. No row takes part in the trial, so none can change another's result.
    """
    trial = replace(experiment, beats=min(experiment.beats, _TRIAL_BEATS))
    names = (*experiment.constants, *experiment.states)
    sources = {
        each
        for name, used in sources_of(experiment.stepper, names).items()
        if name not in shared
        for each in used
    }
    given = {
        name: value for name, value in shared.items() if name in experiment.constants and name in sources
    }
    own = experiment.stepper.cells(1, parameters=given, threads=1)
    cell = np.array([[shared.get(name, own[name][0]) for name in names]])

    integrals = {f"the integral {name}": _INTEGRAL for name in experiment.extras.integrals}

    def outcome(lead: StepControl, last: StepControl) -> dict[str, float]:
        (row,) = run_batch(replace(trial, lead=lead, last=last), cell, lambda _: None, verify=False)
        return dict(zip([*trial.fields, *integrals], row))

    try:
        expected = outcome(experiment.lead, experiment.last)
    except UsageError:  # Only the rows give it a stimulus.
        return experiment
    for rung in range(0 if math.isnan(expected["apd90"]) else _RUNGS):
        lead, last = (
            StepControl(experiment.lead.dt, rtol, _ATOL_PER_RTOL * rtol)
            for rtol in (_LOOSEST_RTOL / _RUNG**rung, _LOOSEST_RTOL / _RUNG**rung / _LAST_BEAT)
        )
        found = outcome(lead, last)
        if all(
            abs(found[n] - expected[n]) <= e * abs(expected[n])
            for n, e in (_ALLOWED | integrals).items()
            if n in found
        ):
            return replace(experiment, lead=lead, last=last)
    return experiment
