"""The state in which a clamped cell comes to rest, as at a rig's holding potential.

The cell is run for ever longer times, which cost an adaptive method little. Unlike a root of the rates, that
keeps what the cell conserves, and never ends at an unstable point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.model.graphs import reachable
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.formulas import Formula
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.prepare import State
from cellml_compile.runtime.protocols import Clamp, Pacing, Pulse, Value
from cellml_compile.runtime.schedules import WAVEFORM, clamped_name
from cellml_compile.runtime.stepper import Stepper, unaudited

_FIRST_MS = 1000.0
_FIRST_STEPS = 100_000
_MOST_RUNS = 30
"""Each is twice as long as the one before."""
_STEPS_PER_BEAT = 300
"""What an adaptive method takes, by which `max_beats` limits the work."""
_NOISE = 1e-2
"""A change of this share of the tolerance need not be falling."""

Part = Pacing | Pulse | Clamp


class HeldRest(NamedTuple):
    state: Array
    runs: int
    time: float
    """How long they lasted in all."""
    changes: Array
    """Of each state in the last of them, relative to its size where that is below 1."""
    is_reached: bool


def _last(clamp: Clamp) -> Value:
    value: Value = clamp.values[-1] if isinstance(clamp.values, tuple) else np.asarray(clamp.values)[-1]
    return value


def require_constant(parts: Sequence[Part]) -> None:
    """A formula would start anew with each run of a search."""
    for part in parts:
        if isinstance(part, Clamp) and isinstance(_last(part), str):
            raise UsageError(
                f"for a steady state, the clamp of {part.variable} must hold a number, not a formula"
            )


def changes(part: Part) -> bool:
    """Whether it is a clamp with more than one value."""
    return isinstance(part, Clamp) and (np.size(part.times) > 1 or isinstance(_last(part), str))


def at_start(parts: Sequence[Part]) -> list[Part]:
    """The protocol with each clamp kept at the value that it has at time 0, and without those that have none."""
    kept: list[Part] = []
    for part in parts:
        if not isinstance(part, Clamp):
            kept.append(part)
        elif (value := _value_at_start(part)) is not None:
            kept.append(Clamp(part.variable, [0], [value]))
    return kept


def _value_at_start(clamp: Clamp) -> Value:
    times, values = np.asarray(clamp.times), clamp.values
    if (at := int(np.searchsorted(times, 0, side="right")) - 1) < 0:
        return None
    if not isinstance(values, tuple):
        return float(np.interp(0, times, np.asarray(values)) if clamp.interpolate else np.asarray(values)[at])
    value: Value = values[at]
    return (
        float(Formula(value, f"the clamp on {clamp.variable}")(np.zeros(1))[0])
        if isinstance(value, str)
        else value
    )


def _feels_stimulus(manifest: Manifest, clamped: set[str]) -> bool:
    """Whether the model's own stimulus acts on a state that is free. It may carry ions, as well as charge."""
    uses = {name: [] if name in clamped else info.uses for name, info in manifest.variables.items()}
    free = [name for name in manifest.states if name not in clamped]
    return clamped.isdisjoint({WAVEFORM, manifest.stimulus}) and manifest.stimulus in reachable(free, uses)


def is_held(stepper: Stepper, parts: Sequence[Part], parameters: Any) -> bool:
    """Whether a protocol leaves the cell with no beats: it only clamps, and nothing that it leaves can fire."""
    manifest, clamps = stepper.description, [part for part in parts if isinstance(part, Clamp)]
    if not clamps or len(clamps) < len(parts):
        return False
    clamped = _clamped(manifest, clamps)
    if manifest.voltage in manifest.states and clamped.isdisjoint(
        {manifest.voltage, WAVEFORM, manifest.stimulus}
    ):
        return False
    if not _feels_stimulus(manifest, clamped):
        return True
    own = stepper.pacing(parameters)
    return own is None or own.period == np.inf


def _clamped(manifest: Manifest, parts: Sequence[Part]) -> set[str]:
    return {
        clamped_name(part, manifest).variable
        for part in parts
        if isinstance(part, Clamp) and _last(part) is not None
    }


def rest(
    stepper: Stepper,
    parts: Sequence[Part],
    state: State | None,
    settings: dict[str, Any],
    tolerance: float,
    max_beats: int,
    progress: Callable[[float], None] | None,
) -> HeldRest:
    """`settings` are those of `simulate`. A rest is reached when two runs in a row change less, and little."""
    manifest = stepper.description
    for part in parts:
        if isinstance(part, Clamp) and np.max(part.times) > 0:
            raise UsageError(
                f"for a steady state, the clamp of {part.variable} must hold one value from t = 0\n"
                f"  Give the holding level alone: Clamp({part.variable!r}, [0], [LEVEL])."
            )
    if manifest.stimulus and _clamped(manifest, parts).isdisjoint({WAVEFORM, manifest.stimulus}):
        parts = [*parts, Clamp(WAVEFORM, [0], [0])]  # Its pulses do nothing, but each would end a step.
    dt = None if stepper.adaptive else settings["dt"] or stepper.dt
    length = min(_FIRST_MS / manifest.ms_per_time_unit, _FIRST_STEPS * (dt or np.inf))
    quiet = unaudited(stepper)
    checked: dict[str, Any] = settings | {"protocol": parts}
    settings = checked | {"checks": "off"}  # Only where it ends is of interest to the user.

    clocks = [manifest.states.index(name) for name in manifest.clocks]
    now = np.array(quiet.simulate(0, state=state, **settings).final_state)
    peaks, changes, calm, time, work, runs = np.abs(now), np.full(now.shape, np.inf), 0, 0.0, 0.0, 0
    while calm < 2 and runs < _MOST_RUNS and work < max_beats:
        span = max(length, time)
        try:
            trace = quiet.simulate(span, sample=span, state=now, start=time, **settings)
        except SimulationError:
            if not runs:
                raise
            break  # It has drifted to where the equations fail.
        end, before = np.array(trace.final_state), changes
        if not np.isfinite(end).all():
            break
        end[..., clocks] = now[..., clocks]  # They only time the model's own pulses.
        peaks = np.maximum(peaks, np.abs(end))
        changes = np.abs(end - now) / np.minimum(np.abs(end) + 1e-9 * peaks + 1e-300, 1)
        is_falling = (changes <= 0.9 * before) | (changes < _NOISE * tolerance)
        calm = calm + 1 if is_falling.all() and np.linalg.norm(changes, axis=-1).max() < tolerance else 0
        work += np.max(trace.statistics.steps) / _STEPS_PER_BEAT if stepper.adaptive else span / length
        now, time, runs = end, time + span, runs + 1
        if progress:
            progress(min(max(runs / _MOST_RUNS, work / max_beats), 1.0))
    if checked["checks"] != "off":
        stepper.simulate(length, sample=length, state=now, **checked)
    return HeldRest(now, runs, time, changes, calm == 2)
