"""The map from a paced cell's state to its state a beat later."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.prepare import Parameters, State
from cellml_compile.runtime.protocols import Clamp, Pacing, Protocol, Pulse, parts_of
from cellml_compile.runtime.stepper import Stepper, unaudited
from cellml_compile.runtime.trace import Trace

_SAMPLES = 500


class BeatMap:
    """Every beat runs over the same stretch of time, from `start`, so that all meet the same rounding."""

    def __init__(
        self,
        stepper: Stepper,
        protocol: Protocol | None,
        parameters: Parameters | None,
        checks: str,
        solver: dict[str, Any],
    ) -> None:
        parts = parts_of(protocol)
        self._audited, self._stepper, self._checks = stepper, unaudited(stepper), checks
        self._settings: dict[str, Any] = {"protocol": parts or None, "parameters": parameters, **solver}
        pacing = _pacing(stepper, parts, parameters)
        self.interval = pacing.period
        first_end = (pacing.start or 0.0) + (pacing.duration or 0.0)
        self.start = self.interval * max(math.ceil(first_end / self.interval) - 1, 0)
        """The first multiple of the interval from which all beats are alike."""
        self._clocks = [stepper.state_names.index(name) for name in stepper.description.clocks]
        """The states that time the model's own stimulus. Like time, they are put back after each beat."""
        self.count = 0
        """The beats that were run."""
        for part in parts:
            if isinstance(part, Clamp) and np.max(part.times) > self.start:
                raise UsageError(
                    f"for a steady state, the clamp of {part.variable} must hold one value from t = {self.start:g}"
                )

    def lead_in(self, state: State | None) -> Array:
        """The state at `start`, of a run that begins at 0."""
        return self._run(state, 0.0, self.start, self.interval, self._checks).final_state

    def __call__(self, state: Array) -> Array:
        return self._watched(state, self.interval)[1]

    def sampled(self, state: Array) -> Array:
        """A row of states for each of many times in a beat, the last at its end."""
        trace, end = self._watched(state, self.interval / _SAMPLES)
        rows = np.column_stack([trace[name] for name in self._stepper.state_names])
        return np.vstack([rows[:-1], end])

    def probe(self, state: Array, beats: int) -> Array:
        """Beats from a state that pacing did not reach, and of which the user need not be warned."""
        for _ in range(beats):
            state = self._beat(state, self.interval, "off")[1]
        return state

    def audit(self, state: Array, beats: int) -> None:
        """Have the error of fixed steps judged, unless a range check has warned already."""
        if not self._stepper.adaptive and self._checks != "off":
            run = {"state": state, "start": self.start, "checks": self._checks, **self._settings}
            self._audited.simulate(beats * self.interval, sample=self.interval, **run)

    def rounding(self, state: Array, end: Array) -> Array:
        """How much the end of a beat moves when its start is rounded another way."""
        return self.probe(state * (1 + 1e-14 * np.cos(np.arange(len(state)))), 1) - end

    def _watched(self, state: Array, sample: float) -> tuple[Trace, Array]:
        """A beat under the range checks, which warn once in all."""
        if self._checks != "warn":
            return self._beat(state, sample, self._checks)
        try:
            return self._beat(state, sample, "raise")
        except SimulationError:
            self.count -= 1
        beat = self._beat(state, sample, "warn")
        self._checks = "off"
        return beat

    def _beat(self, state: Array, sample: float, checks: str) -> tuple[Trace, Array]:
        self.count += 1
        trace = self._run(state, self.start, self.interval, sample, checks)
        end = np.array(trace.final_state)
        end[self._clocks] = state[self._clocks]
        return trace, end

    def _run(self, state: State | None, start: float, duration: float, sample: float, checks: str) -> Trace:
        return self._stepper.simulate(
            duration, sample=sample, state=state, start=start, checks=checks, **self._settings
        )


def _pacing(stepper: Stepper, parts: list[Pacing | Pulse | Clamp], parameters: Parameters | None) -> Pacing:
    """The pacing in a protocol, or else the model's own, with its timing filled in."""
    own, given = stepper.pacing(parameters), [part for part in parts if not isinstance(part, Clamp)]
    if not given:
        if own is None or not math.isfinite(own.period):
            raise UsageError(
                f"{stepper.description.file} has no periodic stimulus, so it has no beats to repeat\n"
                "  Pace it: protocol=cc.Pacing(PERIOD), or --pace PERIOD."
            )
        return own
    pacing = given[0]
    if len(given) > 1 or isinstance(pacing, Pulse) or pacing.beats or math.isinf(pacing.period):
        raise UsageError("a steady state needs a stimulus that repeats for ever: one Pacing, with no `beats`")
    if own is None:
        return pacing
    return replace(
        pacing,
        start=own.start if pacing.start is None else pacing.start,
        duration=own.duration if pacing.duration is None else pacing.duration,
    )
