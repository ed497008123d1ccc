"""The map from a paced cell's state to its state a beat later."""

from __future__ import annotations

import math
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError, UsageError, warn
from cellml_compile.model.graphs import reachable
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.prepare import Parameters, State
from cellml_compile.runtime.protocols import Clamp, Pacing, Protocol, Pulse, parts_of
from cellml_compile.runtime.stepper import Stepper, unaudited
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.holding import require_constant

_SAMPLES = 500
_FAR_LATER = 10_007
"""Beats. A prime, so that no slower rhythm is in step again."""
_ALIKE = 1e-3
_Result = TypeVar("_Result")


class BeatRequest(NamedTuple):
    """For the state a beat after `state`."""

    state: Array
    is_checked: bool


Beats = Generator[BeatRequest, Array, _Result]
"""Work that asks for beats, and is sent their ends or thrown their errors. So many cells' beats can run together."""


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
        self._endless = [pacing, *(part for part in parts if isinstance(part, Clamp))]
        """A protocol that goes on after the model's own stimulus has ended."""
        self.interval = pacing.period
        first_end = (pacing.start or 0.0) + (pacing.duration or 0.0)
        self.start = self.interval * max(math.ceil(first_end / self.interval) - 1, 0)
        """The first multiple of the interval from which all beats are alike."""
        self._clocks = [stepper.state_names.index(name) for name in stepper.description.clocks]
        """The states that time the model's own stimulus. Like time, they are put back after each beat."""
        self.count = 0
        """The beats that were run."""
        require_constant(parts)
        for part in parts:
            if isinstance(part, Clamp) and np.max(part.times) > self.start:
                raise UsageError(
                    f"for a steady state, the clamp of {part.variable} must hold one value from t = {self.start:g}"
                )

    def lead_in(self, state: State | None, time: float = 0.0) -> Array:
        """The state at `start`, of a run that begins at `time`."""
        return self._run(state, time, self.start - time, self.interval, self._checks).final_state

    def __call__(self, state: Array, is_checked: bool = True) -> Beats[Array]:
        self.count += 1
        end = np.array((yield BeatRequest(state, is_checked)))
        end[self._clocks] = state[self._clocks]
        return end

    def alone(self, work: Beats[_Result]) -> _Result:
        """Do the work, with its beats on plain doubles."""
        try:
            request = next(work)
            while True:
                try:
                    trace = self._beat(request.state, self.interval, request.is_checked)
                except SimulationError as error:
                    request = work.throw(error)
                else:
                    request = work.send(trace.final_state)
        except StopIteration as stop:
            result: _Result = stop.value
            return result

    def sampled(self, state: Array) -> Array:
        """A row of states for each of many times in a beat, the last at its end."""
        self.count += 1
        trace = self._beat(state, self.interval / _SAMPLES, is_checked=True)
        rows = np.column_stack([trace[name] for name in self._stepper.state_names])
        rows[-1] = trace.final_state
        rows[-1, self._clocks] = state[self._clocks]
        return rows

    def probe(self, state: Array, beats: int) -> Beats[Array]:
        """Beats from a state that pacing did not reach, and of which the user need not be warned."""
        for _ in range(beats):
            state = yield from self(state, is_checked=False)
        return state

    def audit(self, state: Array, beats: int) -> None:
        """Have the error of fixed steps judged, unless a range check has warned already."""
        if not self._stepper.adaptive and self._checks != "off":
            run = {"state": state, "start": self.start, "checks": self._checks, **self._settings}
            self._audited.simulate(beats * self.interval, sample=self.interval, **run)

    def warn_if_timed(self, state: State | None) -> bool:
        """Whether more than the stimulus depends on time, so that a far later beat would end elsewhere."""
        manifest = self._stepper.description
        uses = {name: [] if name == manifest.stimulus else x.uses for name, x in manifest.variables.items()}
        if not (timed := [x for x in reachable(manifest.states, uses) if manifest.time in uses.get(x, ())]):
            return False
        run: dict[str, Any] = {**self._settings, "protocol": self._endless, "state": state, "checks": "off"}
        try:
            early, late = (
                self._stepper.simulate(self.interval, sample=self.interval / _SAMPLES, start=start, **run)
                for start in (self.start, self.start + _FAR_LATER * self.interval)
            )
        except SimulationError:
            return False  # The search meets its own failures.
        sizes = np.array([np.abs(early[name]).max() for name in manifest.states])
        if differs := bool(np.any(np.abs(late.final_state - early.final_state) > _ALIKE * sizes)):
            warn(
                f"in {manifest.file}, later beats are not like the first, as time enters {', '.join(sorted(timed))}\n"
                "  The search for a steady state repeats the first. Make that constant, or run all the beats.",
                AccuracyWarning,
            )
        return differs

    def rounding(self, state: Array, end: Array) -> Beats[Array]:
        """How much the end of a beat moves when its start is rounded another way."""
        return (yield from self.probe(state * (1 + 1e-14 * np.cos(np.arange(len(state)))), 1)) - end

    def _beat(self, state: Array, sample: float, is_checked: bool) -> Trace:
        """The range checks warn once in all."""
        checks = self._checks if is_checked else "off"
        if checks == "warn":
            with suppress(SimulationError):
                return self._run(state, self.start, self.interval, sample, "raise")
            self._checks = "off"
        return self._run(state, self.start, self.interval, sample, checks)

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
