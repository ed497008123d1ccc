"""The run by which a search judges its candidates: the model's own beat, or a protocol, with a reference."""

from __future__ import annotations

import math
import pickle
import time
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError, UsageError
from cellml_compile.model.model import Model
from cellml_compile.pipeline.libraries import exact_stepper, plain_stepper
from cellml_compile.runtime.protocols import Clamp, Pacing, Protocol, Pulse, cells_of, parts_of
from cellml_compile.runtime.schedules import WAVEFORM, clamped_name
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.runtime.trace import Trace
from cellml_compile.settings import DEFAULT_TOLERANCE, Settings
from cellml_compile.studies.beyond_potential import BeyondPotential
from cellml_compile.studies.compare import (
    Comparison,
    Converged,
    OutOfTimeError,
    StepSearch,
    candidate_steps,
    make_reference,
    simulate,
    states_of,
)
from cellml_compile.studies.norms import relative_l2, worst_column

_BEAT_MS, _SAMPLE_MS = 1000.0, 0.1
_SAMPLES, _MOST_SAMPLES = 2000, 100_000
_FIRING_MV = 30.0
_TIME_CONSTANTS = 10
_REFERENCE_SECONDS = 30.0

_latest: dict[bytes, TrialRun] = {}
"""One search hands over to another, which needs the same trial."""


@dataclass(frozen=True)
class TrialRun:
    model: Model
    experiment: Comparison
    """Its error is the relative L2 norm of the potential. With none, or a clamped one, it is the worst state's."""
    reference: Converged
    """Its `trace` has every state."""
    exact: Stepper
    """The adaptive stepper that made the reference, also good for `rhs` and `jacobian`."""
    pacings: tuple[Pacing, ...]
    """The pulses that stimulate the model, with nothing left out. A lone one has an infinite period."""

    @property
    def stays_at_rest(self) -> bool:
        """Whether the potential moves so little that the trial shows nothing of a beat."""
        manifest = self.exact.description
        if (
            not manifest.voltage
            or not manifest.knows_scale
            or self.model.variables[manifest.voltage].dimensionless
        ):
            return False
        voltage = self.reference.trace[manifest.voltage]
        mv = self.model.mv_per_voltage_unit if manifest.units == "file" else 1.0
        # Some files label a potential from 0 to 1 as mV.
        return bool(np.ptp(voltage) <= min(_FIRING_MV / mv, 0.5 * np.abs(voltage).max()))

    @cached_property
    def beyond(self) -> BeyondPotential | None:
        """What is judged besides the potential."""
        return BeyondPotential(self.reference.trace) if self.experiment.variable else None

    def stepper(self, settings: Settings) -> Stepper:
        """A candidate, built. The settings must leave nothing to a search."""
        return plain_stepper(self.model, settings)

    def search(self, stepper: Stepper, divide: float | None = None) -> StepSearch:
        """The means to find a candidate's largest step, and its cost there."""
        steps = candidate_steps(self.experiment.duration, divide)
        return StepSearch(stepper, self.experiment, self.reference.values, steps, beyond=self.beyond)

    def error(self, stepper: Stepper, dt: float) -> float:
        """Of one run. Infinite if it fails or warns."""
        try:
            trace = simulate(stepper, self.experiment, dt)
        except (SimulationError, AccuracyWarning):
            return math.inf
        error = self.experiment.norm(self.experiment.values(trace), self.reference.values)
        return max(error, self.beyond(trace).weighted) if self.beyond else error


def make_trial(model: Model, settings: Settings, protocol: Protocol | None) -> TrialRun:
    """The trial for some settings. Its reference is good for their tolerance, or for 1 % if they have none."""
    tolerance, parts = min(settings.tolerance or DEFAULT_TOLERANCE, DEFAULT_TOLERANCE), parts_of(protocol)
    if cells_of(parts):
        raise UsageError(
            "a search tries one cell, but a clamp has levels for several. Give it the hardest of them."
        )
    key = pickle.dumps((model.path, model.identity(), settings.units, tolerance, parts))
    if not (trial := _latest.get(key)):
        trial = _trial(model, settings.units, tolerance, parts)
        _latest.clear()
        _latest[key] = trial
    return trial


def _trial(model: Model, units: str, tolerance: float, parts: list[Pacing | Pulse | Clamp]) -> TrialRun:
    file = Path(model.path).name
    if not model.rates:
        raise UsageError(f"{file} has no differential equations, so there is no step to choose")
    exact = exact_stepper(model, units)
    exact.simulate(0, protocol=parts, checks="off")  # A protocol that does not fit the model is refused here.
    clamps = [part for part in parts if isinstance(part, Clamp)]
    held = {clamped_name(clamp, exact.description).variable for clamp in clamps}
    pacings = (
        ()
        if held & {exact.description.stimulus, WAVEFORM} and len(parts) == len(clamps)
        else _pacings(exact, parts)
    )
    duration, sample = _span(exact, pacings, clamps, len(parts) > len(clamps))
    variable = model.voltage if model.knows_scale and model.voltage not in held else None
    experiment = Comparison(variable, duration, sample, relative_l2, parts or None)
    try:
        experiment, rough = rehearse(exact, experiment, seconds=_REFERENCE_SECONDS)
    except OutOfTimeError:
        raise SimulationError(
            f"no method can be judged on {file}: an adaptive run of {duration:g} takes over "
            f"{_REFERENCE_SECONDS:g} s\n"
            "  Something in it may change very fast, all the time. Give a shorter protocol, or name "
            "the method, its options and its step."
        ) from None
    if variable is None or not np.ptp(rough[variable]):
        experiment = replace(experiment, variable=None, norm=worst_column)
    try:
        reference = make_reference(model, experiment, tolerance, units, _REFERENCE_SECONDS, lambda _: None)
    except SimulationError as error:
        reason = str(error).partition("\n")[0]
        raise SimulationError(
            f"no method can be shown to meet a tolerance of {tolerance:g} on {file}: {reason}\n"
            "  Loosen the tolerance, or name the method, its options and its step."
        ) from None
    return TrialRun(model, experiment, reference, exact, pacings)


def rehearse(
    exact: Stepper, experiment: Comparison, dt: float | None = None, seconds: float = math.inf
) -> tuple[Comparison, Trace]:
    """A run that is taken as true. If the model itself leaves a range in it, the experiment no longer minds that.

    Raises `OutOfTimeError` after `seconds` of CPU time.
    """
    try:
        deadline = time.thread_time() + seconds
        return experiment, simulate(exact, experiment, dt or 10 * experiment.sample, deadline)
    except AccuracyWarning:
        return rehearse(exact, replace(experiment, checks="off"), dt, seconds)


def _pacings(exact: Stepper, parts: list[Pacing | Pulse | Clamp]) -> tuple[Pacing, ...]:
    own = exact.pacing()
    given = [
        part if isinstance(part, Pacing) else Pacing(math.inf, part.start, part.duration, part.amplitude)
        for part in parts
        if not isinstance(part, Clamp)
    ]
    if own is None:
        return tuple(replace(pacing, start=pacing.start or 0.0) for pacing in given)
    fields = ("start", "duration", "amplitude")
    whole = [replace(p, **{f: getattr(own, f) for f in fields if getattr(p, f) is None}) for p in given]
    return tuple(whole or [own])


def _span(
    exact: Stepper, pacings: tuple[Pacing, ...], clamps: list[Clamp], given: bool
) -> tuple[float, float]:
    """How long the trial lasts, and the time between its samples."""
    manifest, ends = exact.description, [float(np.max(clamp.times)) for clamp in clamps]
    if not manifest.knows_scale:
        ends += [pacing.start or 0.0 for pacing in pacings]
        duration = max(ends, default=0.0) + _time_scale(exact)
        return duration, duration / _SAMPLES
    beat, sample = _BEAT_MS / manifest.ms_per_time_unit, _SAMPLE_MS / manifest.ms_per_time_unit
    for pacing in pacings:  # Whole seconds, which leave the last pulse at least half of one.
        later = pacing.period * ((pacing.beats or 2) - 1) if given and pacing.period < math.inf else 0.0
        ends.append(beat * math.ceil(((pacing.start or 0.0) + later) / beat + 0.5))
    duration = max([beat, *ends])
    return duration, sample * math.ceil(duration / sample / _MOST_SAMPLES)


def _time_scale(exact: Stepper) -> float:
    """A power of ten that spans several of a model's typical time constants, and in which something moves."""
    jacobian = np.nan_to_num(exact.jacobian(0, exact.initial_state()), posinf=0, neginf=0)
    rates = np.abs(np.linalg.eigvals(jacobian))
    rates = rates[rates > 1e-10 * rates.max()]
    first: float = 10.0 ** math.ceil(math.log10(_TIME_CONSTANTS / np.median(rates))) if len(rates) else 1.0
    for duration in (first * 10.0**power for power in range(5)):
        try:
            states = states_of(exact.simulate(duration, duration / _SAMPLES, checks="off"))
        except SimulationError:
            return duration / 10
        if (np.ptp(states, axis=0) > 0.01 * np.abs(states).max(axis=0)).any():
            return duration
    return first
