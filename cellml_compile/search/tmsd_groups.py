"""Finds the step and the groups of `tmsd`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellml_compile.analysis.buffering import buffered_states
from cellml_compile.analysis.exchange import independent_states
from cellml_compile.analysis.system import System
from cellml_compile.errors import SimulationError
from cellml_compile.methods.common.multirate import GROUPS
from cellml_compile.methods.common.reformulation import reductions_of
from cellml_compile.methods.registry import Method, find_method
from cellml_compile.model.model import Model
from cellml_compile.pipeline import stages
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.protocols import Protocol
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.search.lag_error import Kind, LongStep, lag_errors
from cellml_compile.search.trials import TrialRun, make_trial
from cellml_compile.settings import DEFAULT_TOLERANCE, Settings
from cellml_compile.studies.compare import simulate
from cellml_compile.studies.stiffness import Beat, along_beat

MULTIPLES = (2, 4, 8, 16, 32)
_AT_ANY_STEP = 8
"""A larger multiple must fit in a sample of the trial, since a call that is shorter than a cycle gains nothing."""
_FOR_STEP, _FOR_GROUPS = 0.5, 0.3
"""The shares of the tolerance that the smallest step and the groups may use."""
_OTHER_STATES = 3.0
"""How many times the potential's error the concentrations may have."""
_STABLE = 0.5
"""The largest rate times step for a state that is not advanced stably. Euler's limit is four times that."""
_LEAST_RANGE = 0.1
"""A state that hardly moves is judged as if it had moved by this share of its size."""
_MOST_STEPS = 3e7
_QUIET_STEP = 0.2
"""The step for a cell that stays at rest, as a share of a sample."""


class _Unit(NamedTuple):
    """A chain, or any other single state."""

    states: tuple[int, ...]
    kind: Kind
    longest: float
    """The longest step at which it is safe."""


def choose(model: Model, settings: Settings, protocol: Protocol | None) -> Settings:
    """Groups whose estimated error fits the tolerance, and that a trial run bears out."""
    alone = _with_groups(settings, {})
    if not model.rates:
        return alone
    trial, tolerance = make_trial(model, settings, protocol), settings.tolerance or DEFAULT_TOLERANCE
    stepper = trial.stepper(alone)
    is_quiet = protocol is None and trial.stays_at_rest
    longest = trial.experiment.sample * (_QUIET_STEP if is_quiet else 1)
    system, method = stages.analyse(model, settings), find_method(settings.method, alone.options)
    reduced = [y.value for y in reductions_of(system, method.options).states]
    dt = settings.dt or _largest_step(trial, stepper, reduced, tolerance, longest)
    allowed = trial.error(stepper, dt) + _FOR_GROUPS * tolerance
    if model.resets or is_quiet or allowed == math.inf:
        return replace(alone, dt=dt)
    beat = along_beat(trial.exact, trial.experiment.duration, protocol=trial.experiment.protocol)
    units = list(_units(system, method, beat, trial.experiment.sample))
    ladder = [m for m in MULTIPLES if m <= _AT_ANY_STEP or m * dt <= trial.experiment.sample]
    errors, names, tried = _errors(system, beat, units, dt, ladder), stepper.state_names, None
    for share in (1, 1 / 3, 1 / 10):
        groups: dict[str, list[str]] = {}
        multiples = _within(units, errors, share * _FOR_GROUPS * tolerance)
        for multiple, unit in sorted(zip(multiples, units)):
            if multiple > 1:
                groups.setdefault(str(multiple), []).extend(names[index] for index in unit.states)
        if groups != tried and trial.error(trial.stepper(_with_groups(settings, groups)), dt) <= allowed:
            return replace(_with_groups(settings, groups), dt=dt)
        tried = groups
    return replace(alone, dt=dt)


def _with_groups(settings: Settings, groups: dict[str, list[str]]) -> Settings:
    return replace(settings, options={**settings.options, GROUPS.name: groups})


def _error_of_range(trial: TrialRun, stepper: Stepper, dt: float, names: Sequence[str]) -> float:
    """The worst of these states' root-mean-square errors, each over its range.

    A reduction can be far off in the states that it puts in equilibrium, and yet leave the potential right.
    """
    if not names:
        return 0.0
    trace, true = simulate(stepper, trial.experiment, dt), trial.reference.trace
    errors = np.array([np.sqrt(np.mean((trace[name] - true[name]) ** 2)) for name in names])
    ranges = np.array([max(np.ptp(true[name]), _LEAST_RANGE * np.abs(true[name]).max()) for name in names])
    return float(np.max(errors / np.maximum(ranges, 1e-300)))


def _largest_step(
    trial: TrialRun, stepper: Stepper, reduced: Sequence[str], tolerance: float, longest: float
) -> float:
    """A round step that meets the tolerance, as the next smaller one does."""

    def is_good(dt: float) -> bool:
        is_near = trial.error(stepper, dt) <= _FOR_STEP * tolerance
        return is_near and _error_of_range(trial, stepper, dt, reduced) <= tolerance

    decades = range(math.floor(math.log10(longest) + 1e-9), -300, -1)
    steps = (float(f"{digits}e{decade}") for decade in decades for digits in (5, 4, 2.5, 2, 1.25, 1))
    met, shortest = None, trial.experiment.duration / _MOST_STEPS
    for dt in takewhile(lambda dt: dt >= shortest, steps):
        if dt > longest * (1 + 1e-9) or not is_good(dt):
            met = None
        elif met:
            return met
        else:
            met = dt
    raise SimulationError(
        f"{stepper.method} has an error above {_FOR_STEP * tolerance:g} on {Path(trial.model.path).name} at every "
        f"step down to {shortest:.2g}\n  Add a chain solver, as in tmsd+be, or the option reformulate=on."
    )


def _units(system: System, method: Method, beat: Beat, sample: float) -> Iterator[_Unit]:
    index, free = {y: at for at, y in enumerate(system.verdicts)}, set(independent_states(system))
    fastest = np.abs(np.diagonal(beat.jacobians, axis1=1, axis2=2)).max(axis=0)
    kept = [part.state for part in reductions_of(system, method.options).steady]
    buffered = buffered_states(system)
    alone = [(y,) for y, (kind, _) in system.verdicts.items() if kind != "markov" and y not in kept]
    for states in (*alone, *(chain.states for chain in system.chains)):
        if states[0].value == system.equations.model.voltage:
            continue
        places = tuple(index[y] for y in states)
        explicit = _STABLE / max(fastest[list(places)].max(), 1e-300)
        if states[0] not in free:
            # A buffer's share, and so its state's speed, may be far larger in another beat than in this one.
            yield _Unit(places, "held", min(explicit, sample) if states[0] in buffered else explicit)
        elif states in alone or (method.solver and method.solver.order > 1):
            yield _Unit(places, "exact", math.inf)
        else:
            yield _Unit(places, "first order", math.inf if method.solver else explicit)


def _errors(system: System, beat: Beat, units: Sequence[_Unit], dt: float, multiples: Sequence[int]) -> Array:
    """For each unit and multiple, what it adds to the error. Infinite where it would not be safe."""
    steps = [
        LongStep(unit.states, unit.kind, (multiple - 1) * dt) for unit in units for multiple in multiples
    ]
    free, voltage = set(independent_states(system)), system.equations.model.voltage
    weights = [1 if voltage in (y.value, None) else (y not in free) / _OTHER_STATES for y in system.verdicts]
    with np.errstate(all="ignore"):
        errors = (
            (np.array(weights)[:, None] * lag_errors(beat, steps)).max(axis=0).reshape(-1, len(multiples))
        )
    safe = np.array([unit.longest for unit in units]).reshape(-1, 1) >= dt * np.array(multiples)
    return np.where(safe & np.isfinite(errors), errors, math.inf)


def _within(units: Sequence[_Unit], errors: Array, budget: float) -> list[int]:
    """A multiple for each unit. What saves most work for its error goes first, until the budget is spent."""
    ladder, rungs = (1, *MULTIPLES), [0] * len(units)
    added = np.diff(np.maximum.accumulate(np.minimum(errors, 1e300), axis=1), axis=1, prepend=0)

    def price(at: int) -> float:
        return float(added[at, rungs[at]]) * ladder[rungs[at]] / len(units[at].states)

    def can_rise(at: int) -> bool:
        return bool(rungs[at] < errors.shape[1] and added[at, rungs[at]] <= budget)

    while (best := min(filter(can_rise, range(len(units))), key=price, default=None)) is not None:
        budget -= added[best, rungs[best]]
        rungs[best] += 1
    return [ladder[rung] for rung in rungs]
