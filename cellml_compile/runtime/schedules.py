"""A protocol as the library reads it: for each signal, straight pieces between given times."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.protocols import Clamp, Pacing, Protocol, Pulse, parts_of
from cellml_compile.runtime.shapes import PulseShape, shape_of

SLOPED = "$sloped_pacing"
"""The name of the first signal in a library that follows its slopes, and the clamp that asks for such a one."""


class Schedule(NamedTuple):
    """Piece `i` is `levels[i] + slopes[i] * (t - times[i])`, from `times[i]` on. NaN leaves the model alone."""

    times: Array
    levels: Array
    slopes: Array

    @classmethod
    def of(cls, before: float, times: Array, levels: Array, slopes: Array | None = None) -> Schedule:
        slopes = np.zeros(len(times)) if slopes is None else slopes
        return cls(np.append(-1e300, times), np.append(before, levels), np.append(0.0, slopes))

    def at(self, t: Array) -> Array:
        """A time that only rounding puts before a piece's start is in that piece."""
        piece = np.searchsorted(self.times, t + 1e-14 * np.abs(t), side="right") - 1
        values: Array = self.levels[piece] + self.slopes[piece] * np.maximum(t - self.times[piece], 0)
        return values


_FREE = Schedule.of(math.nan, np.empty(0), np.empty(0))


def _starts(pacing: Pacing, start: float, stop: float) -> Array:
    """When the pulses begin that are on between two times."""
    assert pacing.start is not None and pacing.duration is not None
    if pacing.period == math.inf:
        return np.array([pacing.start])
    first = max(0, math.floor((start - pacing.duration - pacing.start) / pacing.period))
    last = min(math.floor((stop - pacing.start) / pacing.period) + 2, pacing.beats or math.inf)
    arrays.require_memory(12 * (last - first), f"{last - first} pulses", "Is the period right?")
    starts: Array = pacing.start + pacing.period * np.arange(first, last, dtype=float)
    return starts


def _pulse_train(pacings: list[Pacing], start: float, stop: float) -> Schedule:
    edges, steps, counts = [], [], []
    for pacing in pacings:
        assert pacing.duration is not None and pacing.amplitude is not None
        begins = _starts(pacing, start, stop)
        edges += [begins, begins + pacing.duration]
        counts += [np.ones(len(begins)), -np.ones(len(begins))]
        steps += [pacing.amplitude * count for count in counts[-2:]]
    times, where = np.unique(np.concatenate(edges), return_inverse=True)
    levels, on = (np.cumsum(np.bincount(where, np.concatenate(part), len(times))) for part in (steps, counts))
    return Schedule.of(0.0, times, np.where(on > 0, levels, 0.0))


def _shaped_train(pacing: Pacing, shape: PulseShape, start: float, stop: float) -> Schedule:
    begins, shape = _starts(pacing, start, stop), shape.stretched(pacing.duration or shape.duration)
    arrays.require_memory(8 * len(begins) * len(shape.edges), f"{len(begins)} pulses", "Is the period right?")
    levels, slopes = (np.tile([*part, 0.0], len(begins)) for part in (shape.levels, shape.slopes))
    return Schedule.of(0.0, np.add.outer(begins, shape.edges).ravel(), levels, slopes)


def _added(schedules: list[Schedule]) -> Schedule:
    times = np.unique(np.concatenate([each.times[1:] for each in schedules]))
    levels, slopes = np.zeros((2, len(times)))
    for each in schedules:
        inside = np.searchsorted(times, each.times[[1, -1]]) if len(each.times) > 1 else (0, 0)
        span = slice(*inside)
        piece = np.searchsorted(each.times, times[span], side="right") - 1
        levels[span] += each.levels[piece] + each.slopes[piece] * (times[span] - each.times[piece])
        slopes[span] += each.slopes[piece]
    return Schedule.of(0.0, times, levels, slopes)


class Plan:
    """A protocol, checked against a model."""

    def __init__(self, protocol: Protocol | None, library: Library) -> None:
        self._manifest = manifest = library.manifest
        self.pacings: list[Pacing] = []
        self.clamps: dict[str, Schedule] = {}
        for part in parts_of(protocol):
            if isinstance(part, Clamp):
                self._add_clamp(part, library)
            elif not manifest.can_be_paced:
                raise UsageError(_cannot_be_paced(manifest))
            elif isinstance(part, Pulse):
                self.pacings.append(Pacing(math.inf, part.start, part.duration, part.amplitude))
            else:
                self.pacings.append(part)
        if self.pacings and manifest.stimulus in self.clamps:
            raise UsageError(f"{manifest.stimulus} is both paced and clamped")

    @property
    def driven(self) -> list[str]:
        """The signals that the library must be built with."""
        shapes = filter(None, [shape_of(pacing.amplitude) for pacing in self.pacings])
        slopes = any(any(shape.slopes) for shape in shapes)
        return [*self.clamps, *([SLOPED] if slopes and SLOPED not in self._manifest.signals else [])]

    def _add_clamp(self, clamp: Clamp, library: Library) -> None:
        name = library.names(clamp.variable)
        kind = self._manifest.variables[name.variable].kind
        if kind in ("time", "iterated"):
            reason = "it is time" if kind == "time" else "it is solved for by Newton's method"
            raise UsageError(f"{name.variable} cannot be clamped: {reason}")
        if name.variable in self.clamps:
            raise UsageError(f"{name.variable} is clamped twice")
        times, values = np.asarray(clamp.times), name.written(np.asarray(clamp.values))
        slopes = np.append(np.diff(values) / np.diff(times), 0.0) if clamp.interpolate else None
        self.clamps[name.variable] = Schedule.of(math.nan, times, values, slopes)

    def complete(self, own_pacing: Callable[[], Pacing | None]) -> None:
        """Take what the pulses leave out from the model's own stimulus."""
        fields, manifest = ("start", "duration", "amplitude"), self._manifest
        missing = [[field for field in fields if getattr(pacing, field) is None] for pacing in self.pacings]
        own = own_pacing() if any(missing) else None
        needed = dict.fromkeys(field for left_out in missing for field in left_out if field != "start")
        if needed and own is None:
            lacks = f"{manifest.stimulus} in {manifest.file} gives no pulse"
            raise UsageError(
                f"{lacks if manifest.stimulus else f'{manifest.file} has no stimulus'} to take the "
                f"{' and '.join(needed)} from. Give that in the protocol, or with "
                f"{' and '.join(f'--pulse-{field}' for field in needed)}."
            )
        for index, left_out in enumerate(missing):
            taken: dict[str, Any] = {field: getattr(own, field, 0.0) for field in left_out}
            self.pacings[index] = replace(self.pacings[index], **taken)

    def schedules(self, signals: list[str], start: float, stop: float) -> list[Schedule]:
        """One for each of a library's signals, good between two times."""
        paced = self._paced(SLOPED in signals, start, stop) if self.pacings else _FREE
        return [self.clamps.get(name, _FREE) if name[0] != "$" else paced for name in signals]

    def _paced(self, sloped: bool, start: float, stop: float) -> Schedule:
        square = [pacing for pacing in self.pacings if shape_of(pacing.amplitude) is None]
        trains = [_pulse_train(square, start, stop)] if square else []
        for pacing in self.pacings:
            if shape := shape_of(pacing.amplitude):
                trains.append(_shaped_train(pacing, shape if sloped else shape.stairs(), start, stop))
        return trains[0] if len(trains) == 1 else _added(trains)

    def onsets(self, start: float, stop: float) -> Array:
        begins = np.unique(np.concatenate([_starts(pacing, start, stop) for pacing in self.pacings]))
        onsets: Array = begins[(begins >= start) & (begins < stop)]
        return onsets


def _cannot_be_paced(manifest: Manifest) -> str:
    if manifest.voltage is None:
        cause = "no membrane potential for a pulse to act on"
        fix = "Name it with voltage_variable or --voltage-variable"
    else:
        cause = f"a pulse cannot act on {manifest.voltage} itself"
        fix = "Name the current with stimulus_variable or --stimulus-variable"
    return (
        f"{manifest.file} has no stimulus for a protocol to replace, and {cause}\n"
        f"  {fix}, or clamp a current by name."
    )
