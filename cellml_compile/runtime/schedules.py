"""A protocol as the library reads it: a schedule for each signal."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.courses import Course, course_of
from cellml_compile.runtime.easing import Slack
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import Name, derivative_name
from cellml_compile.runtime.pieces import Indices, Schedule, added
from cellml_compile.runtime.protocols import Clamp, Pacing, Protocol, Pulse, cells_of, for_cells, parts_of
from cellml_compile.runtime.shapes import PulseShape, shape_of

SLOPED = "$sloped_pacing"
"""The name of the first signal in a library that follows its slopes, and the clamp that asks for such a one."""
WAVEFORM = "$stimulus"
"""What a clamp on "stimulus" drives, unless the model has a variable of that name: the first signal."""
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


@lru_cache(maxsize=2)  # A fit runs one protocol many times.
def _pulse_train(pacings: tuple[Pacing, ...], start: float, stop: float) -> Schedule:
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


def clamped_name(clamp: Clamp, manifest: Manifest) -> Name:
    try:
        return manifest.names(clamp.variable)
    except UnknownNameError:
        if clamp.variable not in ("stimulus", WAVEFORM):
            raise
    return Name(WAVEFORM)


class Plan:
    """A protocol, checked against a model."""

    def __init__(self, protocol: Protocol | None, library: Library) -> None:
        self._manifest = manifest = library.manifest
        self.pacings: list[Pacing] = []
        self.clamps: dict[str, Course] = {}
        self._parts = parts_of(protocol)
        self.cells = cells_of(self._parts) if self._parts else None
        """How many cells the clamps have levels for, or None."""
        for part in self._parts:
            if isinstance(part, Clamp):
                self._add_clamp(part)
            elif not manifest.can_be_paced:
                raise UsageError(_cannot_be_paced(manifest))
            elif isinstance(part, Pulse):
                self.pacings.append(Pacing(math.inf, part.start, part.duration, part.amplitude))
            else:
                self.pacings.append(part)
        if self.stimulates and manifest.stimulus in self.clamps:
            raise UsageError(f"{manifest.stimulus} is both paced and clamped")

    @property
    def stimulates(self) -> bool:
        """Whether it replaces the model's own pulses."""
        return bool(self.pacings) or WAVEFORM in self.clamps

    @property
    def driven(self) -> list[str]:
        """The signals that the library must be built with."""
        shapes = filter(None, [shape_of(pacing.amplitude) for pacing in self.pacings])
        slopes = any(any(shape.slopes) for shape in shapes)
        slopes = slopes and SLOPED not in self._manifest.signals
        slopes |= WAVEFORM in self.clamps and not self.clamps[WAVEFORM].is_level
        return [*(name for name in self.clamps if name != WAVEFORM), *([SLOPED] if slopes else [])]

    def _add_clamp(self, clamp: Clamp) -> None:
        manifest = self._manifest
        if (name := clamped_name(clamp, manifest)).variable == WAVEFORM:
            if not manifest.can_be_paced:
                raise UsageError(_cannot_be_paced(manifest))
        elif (kind := manifest.variables[name.variable].kind) in ("time", "iterated"):
            reason = "it is time" if kind == "time" else "it is solved for by Newton's method"
            raise UsageError(f"{name.variable} cannot be clamped: {reason}")
        if name.variable in self.clamps:
            raise UsageError(f"{name.variable.lstrip('$')} is clamped twice")
        self.clamps[name.variable] = course_of(clamp, name)

    def require_cells(self, count: int) -> None:
        if self.cells not in (None, count):
            raise UsageError(f"a clamp has levels for {self.cells} cells, but the run is of {count}")

    def of_cell(self, cell: int) -> Plan:
        """As one cell sees it."""
        if self.cells is None:
            return self
        plan = copy(self)
        plan.clamps, plan.cells, plan._parts = {}, None, for_cells(self._parts, cell)
        for part in plan._parts:
            if isinstance(part, Clamp):
                plan._add_clamp(part)
        return plan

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
            self.pacings[index] = replace(self.pacings[index], **taken) if taken else self.pacings[index]

    def schedules(
        self, signals: list[str], start: float, stop: float, slack: Slack | None = None
    ) -> list[Schedule]:
        """One for each of a library's signals, good between two times."""
        if not self._parts:
            return [_FREE] * len(signals)
        clamps = {name: course.schedule(start, stop, slack) for name, course in self.clamps.items()}
        currents = self._trains(SLOPED in signals, start, stop)
        currents += [clamps[WAVEFORM]] if WAVEFORM in clamps else []
        paced = added(currents) if len(currents) > 1 else currents[0] if currents else _FREE
        return [clamps.get(name, _FREE) if name[0] != "$" else paced for name in signals]

    def levels(self, signals: list[str], times: Array, cells: Indices | int = 0) -> list[Array]:
        """Each signal's values, or none if the protocol is empty. Times rise, and are broadcast with cells."""
        if not self.pacings and not self.clamps:
            return []
        clamps = {name: course.at(times, cells) for name, course in self.clamps.items()}
        free = np.full(np.broadcast(times, cells).shape, math.nan)
        paced = clamps.get(WAVEFORM, free)
        if trains := self._trains(SLOPED in signals, times[0], times[-1]):
            paced = np.nan_to_num(paced) + (added(trains) if trains[1:] else trains[0]).at(times)
        levels = [clamps.get(name, free) if name[0] != "$" else paced for name in signals]
        return [np.broadcast_to(each, free.shape) for each in levels]

    def show_slopes(self, series: Mapping[str, Array], times: Array, cells: Indices | int = 0) -> None:
        """Mends the derivatives of clamped states, in place. The equations are given only a clamp's level."""
        for name, course in self.clamps.items():
            if (values := series.get(derivative_name(name))) is not None:
                slopes = course.schedule(times[0], times[-1]).derivative().at(times, cells)
                np.copyto(values, slopes, where=~np.isnan(slopes + values))

    def horizon(self, origin: float, now: float, until: float) -> float:
        """How far to schedule, for a run that began at `origin` and may go on after `until`."""
        if not self._parts:
            return math.inf
        ahead = until + 16 * min((pacing.period for pacing in self.pacings), default=math.inf)
        if not (endless := [course for course in self.clamps.values() if course.is_endless]):
            return ahead
        ahead = min(ahead, until + min(now - origin, 1000 * (until - now)))
        try:
            for course in endless:
                course.schedule(now, ahead)
        except UsageError:  # A formula need have no value after the run.
            return until
        return ahead

    def _trains(self, sloped: bool, start: float, stop: float) -> list[Schedule]:
        square = [pacing for pacing in self.pacings if shape_of(pacing.amplitude) is None]
        trains = [_pulse_train(tuple(square), start, stop)] if square else []
        for pacing in self.pacings:
            if shape := shape_of(pacing.amplitude):
                trains.append(_shaped_train(pacing, shape if sloped else shape.stairs(), start, stop))
        return trains

    def onsets(self, start: float, stop: float) -> Array:
        begins = np.unique(np.concatenate([_starts(pacing, start, stop) for pacing in self.pacings]))
        onsets: Array = begins[(begins >= start) & (begins < stop)]
        return onsets

    def clamped_onsets(self, own: Array, start: float, stop: float) -> Array:
        """A stimulus that is clamped pulses where it leaves zero, and while it is free at the model's `own` times."""
        for name in self.clamps.keys() & {WAVEFORM, self._manifest.stimulus}:
            schedule = self.clamps[name].schedule(start, stop).of_cell(0)
            is_on = np.abs(np.nan_to_num(schedule.terms())).sum(axis=0) > 0
            own = np.union1d(own[np.isnan(schedule.at(own))], schedule.times[1:][is_on[1:] & ~is_on[:-1]])
        return own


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
