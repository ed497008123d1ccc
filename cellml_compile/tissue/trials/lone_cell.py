"""One cell of a tissue, tried by itself: how far its potential rises, and whether it paces itself."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import StepControl
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.protocols import Pulse
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.biomarkers import default_threshold

_SETTLING_MS, _FIRING_MS, _WAITING_MS = 1000.0, 200.0, 5000.0
_SHORTEST_STEP_MS = 0.01
"""With shorter steps than this a trial is shorter too, so that it never takes more of them."""
_KICKS = 0.05 * 1.5 ** np.arange(19)
"""From what fires no scaled cell to what fires any in mV."""
_DOWNWARD_MV = 30.0
_RESTING = 0.05
"""A potential that has moved by less than this share has not fired."""
_DRIFTING, _SETTLED = 0.4, 0.02
"""Shares of a potential: the most that it moves on its way to a new rest, and once it is there."""
_GROWTH = 1.2
"""A cell that fires rises by so many times its kick. One that is passive only falls back."""


class Upstroke(NamedTuple):
    state: list[float]
    """From which the cell fired."""
    low: float
    high: float
    duration: float
    """Of the whole rise, if all of it were as steep as its steepest part."""


@dataclass(frozen=True)
class LoneCell:
    stepper: Stepper
    control: StepControl
    parameters: Mapping[str, float]
    state: Array
    protocol: Pulse | None

    @property
    def _voltage(self) -> int:
        return self.stepper.state_names.index(self.stepper.description.voltage or "")

    def _run(self, duration: float, state: Array) -> Trace:
        control, adaptive = self.control, self.stepper.adaptive
        duration *= min(1.0, control.dt / _SHORTEST_STEP_MS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The tissue tells of its own run.
            return self.stepper.simulate(
                duration,
                control.dt if math.isfinite(control.dt) else None,
                sample=duration / 4000,
                parameters=self.parameters,
                state=state,
                protocol=self.protocol,
                rtol=control.rtol if adaptive else None,
                atol=control.atol if adaptive else None,
                checks="off",
            )

    def threshold(self, usual: float) -> float | None:
        """`usual` for a cell that rests below it, or else that of its biomarkers. None if it cannot be fired."""
        manifest, at = self.stepper.description, self._voltage
        if max(self.state[at], self.stepper.initial_state()[at]) < usual:
            return usual
        low = None
        with suppress(SimulationError):
            settling = self._run(_SETTLING_MS, self.state)
            if (low := float(settling.voltage.min())) < usual:
                return usual
            for kick in _KICKS:
                kicked = np.array(settling.final_state)
                kicked[at] += kick
                high = float(self._run(_FIRING_MS, kicked).voltage.max())
                level = default_threshold(manifest, low, high)
                if high > level and high - kicked[at] > (_GROWTH - 1) * kick:
                    return _rounded(level, high - low)
        if low is None or manifest.variables[manifest.voltage or ""].units == "mV":
            return None
        return _rounded(default_threshold(manifest, low, low), 1.0)

    def drift(self) -> tuple[float, float] | None:
        """Its first potential, and that at which it rests. None if it fires on the way."""
        with suppress(SimulationError):
            if _only_settles(voltage := self._run(_SETTLING_MS, self.state).voltage):
                return float(voltage[0]), float(voltage[-1])
        return None

    def upstroke(self, wait: float) -> Upstroke | None:
        """After so many ms, or once it has come to rest. None if it cannot be fired."""
        at = self._voltage
        with suppress(SimulationError):
            settling = self._run(_SETTLING_MS, self.state)
            # `_run` shortens a trial of short steps, and these two need their length more.
            stretch = min(max(_SHORTEST_STEP_MS / self.control.dt, 1), 100)
            states = [
                self._run(min(wait * stretch, _SETTLING_MS), self.state).final_state,
                settling.final_state,
                self.state,
            ]
            near_rest = settling.voltage.min() + max(
                np.ptp(settling.voltage) / 4, _RESTING * abs(self.state[at])
            )
            if _only_settles(settling.voltage):
                near_rest = max(near_rest, settling.voltage.max() + _SETTLED * abs(self.state[at]))
            state = np.array(next((each for each in states if each[at] <= near_rest), self.state))
            if self._run(_FIRING_MS, state).voltage.max() > near_rest >= state[at]:
                # A pacemaker is furthest from its next beat when it has just recovered from one.
                fired = int(np.argmax(settling.voltage > near_rest))
                recovered = fired + int(np.argmin(settling.voltage[fired:]))
                state = np.array(
                    self._run(max(settling.time[recovered], 1) * stretch, self.state).final_state
                )

            def after(kick: float) -> Trace:
                return self._run(
                    _FIRING_MS / 4 * min(stretch, 4), state + kick * (np.arange(len(state)) == at)
                )

            drifted = after(0).voltage.max()
            for kick in _KICKS:
                if after(kick).voltage.max() > max(drifted + _GROWTH * kick + _KICKS[0], near_rest):
                    trace = after(_GROWTH * kick)
                    low, high = float(state[at]), float(trace.voltage.max())
                    slope = float(np.max(np.diff(trace.voltage) / np.diff(trace.time)))
                    if slope > 0 and high - low > 1.5 * kick:
                        return Upstroke(state.tolist(), low, high, (high - low) / slope)
        return None

    def fires_downward(self, threshold: float) -> bool:
        """Whether it rests above the threshold and fires away from it, as in Hodgkin and Huxley's own signs."""
        at = self._voltage
        if self.stepper.initial_state()[at] < threshold:
            return False
        with suppress(SimulationError):
            settling = self._run(_FIRING_MS, self.state)
            kicked = np.array(settling.final_state)
            kicked[at] -= _DOWNWARD_MV
            if settling.voltage.min() > threshold:
                return bool(self._run(_FIRING_MS, kicked).voltage.min() < kicked[at] - _DOWNWARD_MV)
        return False

    def paces_itself(self, threshold: float) -> str | None:
        """If time or a clock drives the potential past any stimulus that is switched off: how, for a warning."""
        manifest = self.stepper.description
        if manifest.stimulus_variable is False:
            return None
        others, feeding = manifest.other_pulses, _feeding(manifest, manifest.voltage or "")
        if others is not None and self.parameters.keys().isdisjoint(others):
            # With a stimulus to switch off, `launch` has warned of them.
            return None if manifest.stimulus else "has stimulus pulses that cannot be switched off"
        if manifest.time in feeding and manifest.stimulus is None and others is None:
            return "depends on time, and has no stimulus that can be switched off"
        cause = "time" if manifest.time in feeding else self._clock(feeding)
        if cause is None:
            return None
        with suppress(SimulationError):
            trace = self._run(_WAITING_MS, self.state)
            above = trace.voltage >= threshold
            if len(rises := np.flatnonzero(above[1:] & ~above[:-1])):
                return f"depends on {cause}, and fires with no stimulus at {trace.time[rises[0] + 1]:.4g} ms"
        return None

    def _clock(self, feeding: set[str]) -> str | None:
        """A state among these that moves, whatever the others do."""
        manifest = self.stepper.description
        for at, name in enumerate(manifest.states):
            uses = manifest.variables[name].uses
            is_steady = name in feeding and all(manifest.variables[used].kind == "constant" for used in uses)
            if is_steady and at != self._voltage and self.stepper.rhs(0, self.state, self.parameters)[at]:
                return f"the clock {name}"
        return None


def _only_settles(voltage: Array) -> bool:
    size = abs(voltage[0])
    return bool(np.ptp(voltage) < _DRIFTING * size and np.ptp(voltage[len(voltage) // 2 :]) < _SETTLED * size)


def _rounded(level: float, amplitude: float) -> float:
    """To about a hundredth of the amplitude, so that it does not follow the last digits of a method."""
    return round(level, 2 - round(math.log10(amplitude))) + 0.0


def keeps_time(manifest: Manifest) -> bool:
    """Whether a cell may do something abruptly at a time of its own, past any stimulus that is switched off."""
    return manifest.resets > 0 or any(manifest.time in _feeding(manifest, name) for name in manifest.states)


def _feeding(manifest: Manifest, name: str) -> set[str]:
    """All that a variable depends on, through rates and resets too, but not through the stimulus."""
    seen, waiting = {name}, [name]
    while waiting:
        if (name := waiting.pop()) != manifest.stimulus:
            fresh = {*manifest.variables[name].uses, *(manifest.reset_uses or {}).get(name, ())} - seen
            seen |= fresh
            waiting += fresh
    return seen
