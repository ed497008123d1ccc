"""Runs `rosenbrock` on the Physiome models that Myokit reads: their rates at the start, and a run against scipy's."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks.needs import Missing
from benchmarks.public_files import Start, compiled_start, judge, myokit_start, physiome_files, try_model
from benchmarks.timing import Effort, Result, tally

_MOST_CALLS = 20_000
_AGREEMENT = 1e-2


class _TooCostly(Exception):
    pass


def _stretch(model: Any, stepper: Any) -> float:
    """500 ms for an excitable cell, and otherwise ten times the median time constant at the start."""
    if model.voltage in model.rates:
        return 500 / model.ms_per_time_unit
    speeds = np.abs(
        np.linalg.eigvals(np.nan_to_num(stepper.jacobian(0, stepper.initial_state()), posinf=0, neginf=0))
    )
    speeds = speeds[speeds > 1e-12 * speeds.max()]
    return float(f"{10 / np.median(speeds):.1g}") if len(speeds) else 10.0


def _scipy_end(stepper: Any, duration: float, sizes: np.ndarray) -> np.ndarray | str:
    """LSODA's final state, or why it has none. It knows of no switches, so its steps are kept short."""
    from scipy.integrate import solve_ivp

    calls = iter(range(_MOST_CALLS))

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        if next(calls, None) is None:
            raise _TooCostly
        return stepper.rhs(t, y)

    pacing, y = stepper.pacing(), stepper.initial_state()
    longest = min(duration / 1000, pacing.duration / 2 if pacing else np.inf)
    try:
        run = solve_ivp(rates, (0, duration), y, "LSODA", rtol=1e-7, atol=1e-9 * sizes, max_step=longest)
    except _TooCostly:
        return "scipy needs too many steps"
    return run.y[:, -1] if run.success and np.isfinite(run.y).all() else "scipy fails"


def _run(model: Any, stepper: Any) -> tuple[bool, str]:
    duration = _stretch(model, stepper)
    try:
        trace = stepper.simulate(duration, sample=duration / 1000, checks="off")
    except cc.SimulationError as error:
        theirs = _scipy_end(stepper, duration, np.abs(stepper.initial_state()) + 1e-6)
        verdict = theirs if isinstance(theirs, str) else "scipy runs it"
        return isinstance(theirs, str), f"stops ({verdict}): {str(error).splitlines()[0]}"
    sizes = np.array([np.abs(trace[name]).max() for name in stepper.state_names]) + 1e-12
    if isinstance(theirs := _scipy_end(stepper, duration, sizes), str):
        return True, f"runs to {duration:g}; {theirs}"
    errors = np.abs(trace.final_state - theirs) / sizes
    worst = stepper.state_names[errors.argmax()]
    return errors.max() < _AGREEMENT, f"runs to {duration:g}; off scipy by {errors.max():.0e} in {worst}"


def _build(built: list[Any], model: Any) -> Start:
    built += [model, cc.compile(model, "rosenbrock", units="file")]
    return compiled_start(built[1])


def _checks(effort: Effort) -> Iterator[tuple[bool, str]]:
    warnings.simplefilter("ignore")
    starts = {
        file: (path, myokit_start(path)) for file, path in physiome_files(Effort(False, effort.only)).items()
    }
    if not (usable := [file for file, (_, reference) in starts.items() if reference]):
        raise Missing("Myokit gives the rates of none of these files")
    for file in Effort(effort.quick).some(usable):
        (path, reference), built = starts[file], []
        outcome, failed = judge(path, try_model(path, reference, partial(_build, built)))
        if failed or not built:
            yield not failed, f"{file}: {outcome.verdict}: {outcome.detail}"
        else:
            good, line = _run(*built)
            yield good, f"{file}: {outcome.verdict}; {line}"


def runs(effort: Effort) -> Result:
    return tally(_checks(effort))
