"""Finds what the method `partitioned` is not given: its stiff states, its step and its long step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.methods.partitioned import CALM_MV_PER_MS, CALM_SLOPE
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.pipeline import stages
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.protocols import Protocol
from cellml_compile.search.trials import TrialRun, make_trial
from cellml_compile.settings import DEFAULT_TOLERANCE, Settings
from cellml_compile.studies import modes
from cellml_compile.studies.stiffness import Beat, along_beat

_MARGIN = 1.25
"""A given step must be stable with this much to spare."""
_MOST_LOSS = 2.0
"""A long step may raise the error by this factor, within the tolerance."""
_DIGITS = (10, 6.25, 5, 4, 2.5, 2, 1.25)
"""Of the steps that are tried. Each divides 1 ms, and so most stimuli."""
_LONGEST_MS, _FEWEST_STEPS, _MOST_STEPS = 0.1, 100, 1e7
_MULTIPLES = (2, 4, 5, 8, 10, 20, 40)
_LEAST_GAIN = 1.2

_Error = Callable[[int, float], float]
"""The error of a trial run with a multiple and a step. Infinite if it fails or warns."""


def choose(model: Model, settings: Settings, protocol: Protocol | None) -> Settings:
    """The settings with the options `stiff` and `multiple`, and with a step if one meets the tolerance."""
    method = find_method(settings.method, settings.options)
    options = {key: value for key, value in settings.options.items() if value is not None}
    multiple = method.options.get("multiple", 1 if model.resets or not model.rates else None)
    if not model.rates:
        return replace(settings, options={"stiff": [], **options, "multiple": multiple})
    trial, tolerance = _trial(model, settings, protocol), settings.tolerance or DEFAULT_TOLERANCE
    beat = along_beat(
        trial.exact, None if model.knows_scale else trial.experiment.duration, protocol=protocol
    )
    names = trial.exact.state_names
    chains = stages.analyse(model, settings).chains if method.solver else ()
    solved = [names.index(y.value) for chain in chains for y in chain.states]
    if "stiff" not in options:
        step = max(beat.usual_step, _MARGIN * (settings.dt or 0))
        options["stiff"] = [names[each.state] for each in modes.culprits(beat.jacobians, step, solved)]

    @cache
    def error(multiple: int, dt: float) -> float:
        return trial.error(trial.stepper(replace(settings, options=options | {"multiple": multiple})), dt)

    dt = settings.dt or _step(trial, error, multiple or 1, tolerance)
    if not multiple and dt and trial.experiment.duration / dt <= _MOST_STEPS:
        mv = model.mv_per_voltage_unit if settings.units == "file" else 1.0
        calm = _calm_steps(beat, solved, mv)
        multiple = _multiple(lambda each: float(beat.weights[each * dt <= calm].sum()), error, dt, tolerance)
    return replace(settings, options=options | {"multiple": multiple or 1}, dt=dt)


def _trial(model: Model, settings: Settings, protocol: Protocol | None) -> TrialRun:
    try:
        return make_trial(model, settings, protocol)
    except SimulationError as error:
        raise SimulationError(
            f"the search for a partition failed, as {str(error).splitlines()[0]}\n"
            "  With the options stiff and multiple both given, there is no search."
        ) from None


def _step(trial: TrialRun, error: _Error, multiple: int, tolerance: float) -> float | None:
    """The largest step that meets the tolerance, as the next shorter does, while the next longer is stable."""
    manifest, duration = trial.exact.description, trial.experiment.duration
    unit = manifest.ms_per_time_unit if manifest.knows_scale else 1.0
    first = (
        round(math.log10(_LONGEST_MS))
        if manifest.knows_scale
        else math.floor(math.log10(duration / _FEWEST_STEPS))
    )
    ladder = [
        float(f"{digits * 10.0 ** (first - below) / unit:.12g}")
        for below in range(1, 7)
        for digits in _DIGITS
    ]
    steps = [_MARGIN * ladder[0], *(dt for dt in ladder if duration / dt <= _MOST_STEPS)]
    for longer, step, shorter in zip(steps, steps[1:], steps[2:]):
        is_good = all(error(multiple, dt) <= tolerance for dt in (step, shorter))
        if is_good and math.isfinite(error(multiple, longer)):
            return step
    return None


def _calm_steps(beat: Beat, solved: Sequence[int], mv_per_unit: float) -> Array:
    """The longest long step that the method would take at each moment."""
    manifest = beat.stepper.description
    slopes = np.delete(np.abs(np.einsum("tii->ti", beat.jacobians)), solved, axis=1)
    steps: Array = CALM_SLOPE / slopes.max(axis=1, initial=1e-300)
    if manifest.voltage in manifest.states:
        at = manifest.states.index(manifest.voltage)
        speeds = np.abs([beat.stepper.rhs(t, y)[at] for t, y in zip(beat.times, beat.states)])
        steps[speeds * mv_per_unit / manifest.ms_per_time_unit > CALM_MV_PER_MS] = 0
    return steps


def _multiple(calm_share: Callable[[int], float], error: _Error, dt: float, tolerance: float) -> int:
    """The multiple that should save most, of those that lose little accuracy."""

    def cost(multiple: int) -> float:
        """In short steps. Each step pays for the switch, and each cycle for its decision and its rates."""
        calm = calm_share(multiple)
        return calm * (1.3 / multiple + 0.4) + (1 - calm) * (0.3 / multiple + 1.15)

    worthwhile = [each for each in sorted(_MULTIPLES, key=cost) if cost(each) * _LEAST_GAIN <= 1]
    plain = error(1, dt) if worthwhile else math.inf
    allowed = min(_MOST_LOSS * plain, tolerance if plain <= tolerance else math.inf)
    too_long = math.inf if math.isfinite(plain) else 0
    for multiple in worthwhile:
        if multiple < too_long:
            if error(multiple, dt) <= allowed:
                return multiple
            too_long = multiple
    return 1
