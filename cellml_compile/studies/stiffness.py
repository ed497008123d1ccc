"""The eigenvalues of a model's Jacobian along a beat, and the states that make it stiff (Marsh et al. 2012)."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.prepare import Parameters, State
from cellml_compile.runtime.protocols import Clamp, Pacing, Protocol, parts_of
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.studies import modes

_BEAT_MS = 1000.0
_RTOL = 1e-7
_SAMPLES = 50_000
_MOST_MOMENTS, _FEWEST_MOMENTS, _SMALL_MODEL = 1000, 40, 45
"""Eigenvalues cost the cube of the states, so a model with more than `_SMALL_MODEL` gets fewer moments."""
_USUAL_STEPS_MS = (0.01, 0.1)
_ROUNDING = 1e-9
"""An imaginary part below this share of the largest eigenvalue may be rounding."""


@dataclass(frozen=True)
class Beat:
    """A model's Jacobians at moments of an accurate run, which crowd where the states move fast."""

    stepper: Stepper
    duration: float
    times: Array
    states: Array
    """A row per moment."""
    jacobians: Array

    @cached_property
    def eigenvalues(self) -> np.ndarray[Any, np.dtype[np.complex128]]:
        """A row per moment, by rising real part."""
        return np.sort(np.linalg.eigvals(self.jacobians).astype(complex), axis=1)

    @cached_property
    def weights(self) -> Array:
        """The share of the run that each moment stands for."""
        edges = np.concatenate([[0], (self.times[1:] + self.times[:-1]) / 2, [self.duration]])
        return np.diff(edges) / self.duration

    @property
    def euler_step(self) -> float:
        """The largest stable step of Euler's method. Infinite if no mode decays."""
        return float(modes.euler_steps(self.eigenvalues).min())

    def stable_step(self, followed: Collection[int]) -> float:
        """The same with some states advanced as by `grl1`. Infinite if a tenth of the run is a stable step."""
        if not followed:
            return self.euler_step
        return modes.stable_step(self.jacobians, followed, self.duration / 10).step

    @property
    def usual_step(self) -> float:
        """The step that stiffness is judged by: ten times Euler's limit, but one that accuracy might allow."""
        manifest = self.stepper.description
        low, high = (step / manifest.ms_per_time_unit for step in _USUAL_STEPS_MS)
        if not manifest.knows_scale:
            low, high = self.duration / 1e5, self.duration / 100
        return float(f"{min(max(10 * self.euler_step, low), high):.2g}")


def beat_length(
    stepper: Stepper, protocol: Protocol | None = None, parameters: Parameters | None = None
) -> float:
    """Until the first period of pacing ends, and past a protocol's pulses and clamps. With none, 1000 ms.

    A model with no membrane potential has no known time scale, and runs for 1 in its own units.
    """
    manifest, own = stepper.description, stepper.pacing(parameters)
    usual = _BEAT_MS / manifest.ms_per_time_unit if manifest.knows_scale else 1.0
    parts, ends = parts_of(protocol), []
    if own and all(isinstance(part, Clamp) for part in parts):
        parts.append(own)
    for part in parts:
        if isinstance(part, Clamp):
            ends.append(max(float(np.max(part.times)), usual))
            continue
        start = part.start if part.start is not None else (own and own.start) or 0.0
        period = part.period if isinstance(part, Pacing) else math.inf
        ends.append(start + (period if period <= 10 * usual else usual))
    return max(ends, default=usual) if max(ends, default=0) > 0 else usual


def _moments(states: Array, count: int) -> list[int]:
    """Half evenly in time, and half evenly along the path of the states, each scaled to its own range."""
    spans = np.ptp(states, axis=0)
    moves = np.abs(np.diff(states, axis=0, prepend=states[:1])) / np.where(spans > 0, spans, 1)
    path = np.cumsum(moves.max(axis=1))
    along = np.searchsorted(path, np.linspace(0, path[-1], count // 2))
    return sorted({*np.linspace(0, len(states) - 1, count // 2).astype(int).tolist(), *along.tolist()})


def along_beat(
    stepper: Stepper,
    duration: float | None = None,
    *,
    protocol: Protocol | None = None,
    parameters: Parameters | None = None,
    state: State | None = None,
) -> Beat:
    """Run an adaptive stepper from time 0, by default for `beat_length`, and take its Jacobians."""
    file, names = stepper.description.file, stepper.state_names
    if not names:
        raise UsageError(f"{file} has no differential equations, so it has no stiffness")
    duration = duration or beat_length(stepper, protocol, parameters)
    given: dict[str, Any] = {"parameters": parameters, "state": state, "protocol": protocol}
    trace = stepper.simulate(duration, sample=duration / _SAMPLES, rtol=_RTOL, checks="off", **given)
    states = np.column_stack([trace[name] for name in names])
    found: dict[int, Array] = {}

    def look_at(moments: Collection[int]) -> Beat:
        for moment in set(moments) - set(found):
            found[moment] = stepper.jacobian(trace.time[moment], states[moment], parameters)
        # A slope such as that of a root at zero has no value, though the run goes through.
        kept = sorted(moment for moment, matrix in found.items() if np.isfinite(matrix).all())
        if not kept:
            raise SimulationError(f"the Jacobian of {file} is not finite at any moment of the run")
        return Beat(stepper, duration, trace.time[kept], states[kept], np.array([found[at] for at in kept]))

    count = max(int(_MOST_MOMENTS * min(1, _SMALL_MODEL / len(names)) ** 3), _FEWEST_MOMENTS)
    coarse = look_at(_moments(states, count))
    # The stiffest moment may lie between two that were looked at.
    at = int(coarse.eigenvalues[:, 0].real.argmin())
    around = np.searchsorted(trace.time, coarse.times[[max(at - 1, 0), min(at + 1, len(coarse.times) - 1)]])
    return look_at(np.linspace(around[0], around[1], count // 20).astype(int).tolist())


def _intervals(beat: Beat, inside: np.ndarray[Any, np.dtype[np.bool_]]) -> list[list[float]]:
    edges = np.concatenate([[0], np.cumsum(beat.weights)]) * beat.duration
    changes = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    spans: list[list[float]] = edges[changes].reshape(-1, 2).tolist()
    return spans


def summary(beat: Beat, kinds: Mapping[str, str], step: float | None = None) -> dict[str, Any]:
    """The findings as plain data, in the stepper's units. `kinds` gives each state's kind, by name.

    A state is stiff if it must be advanced as by `grl1` for `step` to be stable.
    """
    names, eigenvalues, step = beat.stepper.state_names, beat.eigenvalues, step or beat.usual_step
    extremes = {"min_real": eigenvalues[:, 0].real, "max_real": eigenvalues[:, -1].real}
    extremes["max_imaginary"] = eigenvalues.imag.max(axis=1)
    found: dict[str, Any] = {"duration": beat.duration, "dt": step}
    for key, values in extremes.items():
        at = values.argmin() if key == "min_real" else values.argmax()
        found |= {key: float(values[at]), f"{key}_time": float(beat.times[at])}
    oscillates = extremes["max_imaginary"] > _ROUNDING * np.abs(eigenvalues).max(axis=1)
    stiff = modes.culprits(beat.jacobians, step)
    gates = [index for index, name in enumerate(names) if kinds[name] == "gating"]
    steps = modes.euler_steps(eigenvalues).min(axis=1)
    return found | {
        "complex_share": float(beat.weights[oscillates].sum()),
        "euler_step": beat.euler_step,
        "rl_step": beat.stable_step(gates),
        "partitioned_step": beat.stable_step([culprit.state for culprit in stiff]),
        "gate_share": float(modes.shares(beat.jacobians[steps.argmin()])[gates].sum()),
        "stiff_states": [names[culprit.state] for culprit in stiff],
        "stiff_modes": [
            {
                "state": names[state],
                "kind": kinds[names[state]],
                "share": share,
                "step": limit.step,
                "time": float(beat.times[limit.moment]),
            }
            for state, limit, share in stiff
        ],
        "stiff_intervals": _intervals(beat, steps < step),
    }
