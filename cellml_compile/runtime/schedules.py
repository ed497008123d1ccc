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
from cellml_compile.runtime.protocols import Clamp, Pacing, Protocol, Pulse, parts_of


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
                raise UsageError(
                    f"{manifest.file} has no stimulus for a protocol to replace\n  No variable is annotated as "
                    "membrane_stimulus_current or looks like a stimulus. Clamp a current by name instead."
                )
            elif isinstance(part, Pulse):
                self.pacings.append(Pacing(math.inf, part.start, part.duration, part.amplitude))
            else:
                self.pacings.append(part)
        if self.pacings and manifest.stimulus in self.clamps:
            raise UsageError(f"{manifest.stimulus} is both paced and clamped")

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
        fields = ("start", "duration", "amplitude")
        missing = [[field for field in fields if getattr(pacing, field) is None] for pacing in self.pacings]
        own = own_pacing() if any(missing) else None
        if needed := [
            field for left_out in missing for field in left_out if own is None and field != "start"
        ]:
            raise UsageError(
                f"{self._manifest.stimulus} in {self._manifest.file} gives no pulse to take the "
                f"{' and '.join(dict.fromkeys(needed))} from. Give that in the protocol."
            )
        for index, left_out in enumerate(missing):
            taken: dict[str, Any] = {field: getattr(own, field, 0.0) for field in left_out}
            self.pacings[index] = replace(self.pacings[index], **taken)

    def schedules(self, signals: list[str], start: float, stop: float) -> list[Schedule]:
        """One for each of a library's signals, good between two times."""
        paced = _pulse_train(self.pacings, start, stop) if self.pacings else _FREE
        return [self.clamps.get(name, _FREE) if name[0] != "$" else paced for name in signals]

    def onsets(self, start: float, stop: float) -> Array:
        begins = np.unique(np.concatenate([_starts(pacing, start, stop) for pacing in self.pacings]))
        onsets: Array = begins[(begins >= start) & (begins < stop)]
        return onsets
