"""Reads the pulses of a model's own stimulus, by going from each of its switches to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.clocked_stimulus import clocked_pacing
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.protocols import Pacing, Pulse
from cellml_compile.runtime.schedules import SLOPED
from cellml_compile.runtime.shapes import PulseShape, ShapedAmplitude

_MOST_IDLE_SWITCHES = 2000
_ROUNDING = 1e-13
"""In uA/uF: what may be left where a holding current is taken from itself."""
_TAIL = 1e-7
"""The share of its peak below which a smooth pulse is off."""
_LONGEST_MS = 1e7
_NEAR = np.geomspace(1e-9, 0.01, 57)
_SHARES = np.concatenate([_NEAR, np.linspace(0.01, 0.99, 99)[1:-1], 1 - _NEAR[::-1]])
"""Where a curve is sampled between two switches. A smooth pulse has its peak or its edge at one."""


class _Piece(NamedTuple):
    first: float
    last: float
    value: float
    """In uA/uF. Of a curve, the largest."""


def _pieces(library: Library, parameters: Array, start: float) -> Iterator[_Piece]:
    """From each switch to the next, with the value just after the first."""
    point = library.points(start, library.initial_states(parameters), parameters)
    least = 1e-9 / library.manifest.ms_per_time_unit
    is_level = SLOPED not in library.manifest.signals

    def read(time: float) -> list[float]:
        point[0, 0] = time
        return list(library.evaluate(point, library.stimulus_outputs)[:, 0].tolist())

    while start < math.inf:
        value, reach = read(inside := start + 1e-13 * abs(start) + least)
        stop = float(f"{inside + reach:.14g}")
        # The time to a switch on a curve, such as sin(t) > 0.99, is an estimate, and may lie beyond it.
        before, after = inside, stop - 1e-13 * abs(stop) - least
        if is_level and before < after and math.isfinite(value) and read(after)[0] != value:
            while before < (middle := (before + after) / 2) < after:
                before, after = (middle, after) if read(middle)[0] == value else (before, middle)
            stop = float(f"{after:.14g}")
        yield _Piece(start, stop, 0.0 if abs(value) < _ROUNDING else value)
        start = max(stop, inside)


def _curve(library: Library, parameters: Array) -> Callable[[Array], Array]:
    states = library.initial_states(parameters)

    def curve(times: Array) -> Array:
        points = library.points(times, np.repeat(states, len(times), axis=0), parameters)
        return np.array(np.nan_to_num(library.evaluate(points, library.stimulus_outputs[:1])[0]))

    return curve


def _curved_pieces(library: Library, parameters: Array, start: float) -> Iterator[_Piece]:
    """Each piece of a stimulus that is curved between its switches, cut where it comes and goes."""
    curve, longest = _curve(library, parameters), _LONGEST_MS / library.manifest.ms_per_time_unit

    def samples(piece: _Piece) -> Array:
        return piece.first + min(piece.last - piece.first, longest) * _SHARES

    early = np.concatenate([samples(piece) for piece in islice(_pieces(library, parameters, 0.0), 64)])
    floor = max(_TAIL * np.abs(curve(early)).max(), _ROUNDING)

    def edge(before: float, after: float) -> float:
        for _ in range(6):
            times = np.linspace(before, after, 65)
            on = np.abs(curve(times)) > floor
            at = max(int(np.argmax(on != on[0])), 1)
            before, after = times[at - 1], times[at]
        return float(after)

    for piece in _pieces(library, parameters, start):
        values = curve(times := samples(piece))
        changes = np.flatnonzero(np.diff(np.abs(values) > floor))
        cuts = [piece.first, *(edge(times[at], times[at + 1]) for at in changes), piece.last]
        tops = [float(run[np.abs(run).argmax()]) for run in np.split(values, changes + 1)]
        lengths = np.diff(cuts)
        for at, (first, last) in enumerate(pairwise(cuts)):
            # A curve that only starts from zero, or passes through it, is not off.
            near = max(at - 1, 0), min(at + 1, len(tops) - 1)
            beside = [n for n in near if n != at and lengths[at] < 1e-3 * min(lengths[n], longest)]
            yield _Piece(
                first, last, tops[at] if abs(tops[at]) > floor else tops[beside[0]] if beside else 0.0
            )


def _runs(library: Library, parameters: Array, start: float, stop: float) -> Iterator[list[_Piece]]:
    """The pieces of each pulse. A second phase of the other sign belongs to the first, over a short gap too."""
    read = _curved_pieces if SLOPED in library.manifest.signals else _pieces
    run: list[_Piece] = []
    idle = 0
    for piece in read(library, parameters, start):
        was_idle, idle = idle, 0 if piece.value and math.isfinite(piece.value) else idle + 1
        if run and (idle or was_idle):
            reach = run[-1].last + 2 * (run[-1].last - run[0].first)
            may_turn = all(each.value * run[0].value > 0 for each in run)
            if not may_turn or (piece.last > reach if idle else piece.value * run[0].value > 0):
                yield run
                run = []
            elif not idle:
                run.append(_Piece(run[-1].last, piece.first, 0.0))
        if (not run and piece.first > stop) or idle > _MOST_IDLE_SWITCHES:
            break
        if not idle:
            run.append(piece)
        if len(run) > _MOST_IDLE_SWITCHES:
            run[-1] = run[-1]._replace(last=math.inf)
            break
    if run:
        yield run


def _pulse(run: list[_Piece]) -> Pulse:
    duration = float(f"{run[-1].last - run[0].first:.11g}")
    return Pulse(run[0].first, duration if duration < math.inf else None, run[0].value)


def own_pulses(library: Library, parameters: Array, start: float, stop: float) -> Iterator[Pulse]:
    """The pulses that are on between two times, each with its first level. One that never ends has no duration.

    Those that states time are not known without a run, and are left out.
    """
    if library.manifest.stimulus and not library.manifest.clocked_pulses:
        yield from map(_pulse, _runs(library, parameters, start, stop))


def own_pacing(library: Library, parameters: Array) -> Pacing | None:
    """The model's own stimulus, from its first two pulses."""
    return _own_pacing(library, parameters.astype(float).tobytes()) if library.manifest.stimulus else None


@lru_cache(maxsize=32)
def _own_pacing(library: Library, row: bytes) -> Pacing | None:
    parameters = np.frombuffer(row)[None].copy()
    if library.manifest.clocked_pulses:
        return clocked_pacing(library, parameters)
    runs = list(islice(_runs(library, parameters, 0.0, math.inf), 2))
    if not runs or (first := _pulse(runs[0])).duration is None:
        return None
    period = float(f"{runs[1][0].first - first.start:.11g}") if runs[1:] else math.inf
    cuts, levels = [*(piece.first for piece in runs[0]), runs[0][-1].last], [piece.value for piece in runs[0]]
    shape = PulseShape.of(np.array(cuts), np.array(levels), np.zeros(len(levels))) if np.ptp(levels) else None
    if SLOPED in library.manifest.signals:
        shape = PulseShape.fitted(_curve(library, parameters), cuts)
    return Pacing(period, first.start, first.duration, ShapedAmplitude(shape) if shape else first.amplitude)
