"""What a clamp prescribes over time, as a schedule for any stretch of a run."""

from __future__ import annotations

import math
from collections import deque
from functools import cached_property, lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.easing import Slack, eased
from cellml_compile.runtime.formula_pieces import formula_pieces
from cellml_compile.runtime.formulas import Formula
from cellml_compile.runtime.names import Name
from cellml_compile.runtime.pieces import Indices, Schedule, rows_of
from cellml_compile.runtime.protocols import Clamp

_FEW = 16
"""So few pieces are not worth joining."""
_KEPT = 8
_Span = tuple[float, float] | None
"""The stretch over which a formula with no end is wanted, if any."""
_known: WeakKeyDictionary[Clamp, dict[Name, Course]] = WeakKeyDictionary()
_latest: deque[tuple[Clamp, Course]] = deque(maxlen=4)
"""A fit runs one clamp many times, and may make it anew for each."""
_LARGE = 500_000


def course_of(clamp: Clamp, name: Name) -> Course:
    """In the units of the variable that the name stands for."""
    courses = _known.setdefault(clamp, {})
    if name not in courses:
        twins = (
            course for known, course in list(_latest) if course.name == name and _are_alike(known, clamp)
        )
        courses[name] = next(twins, None) or Course(clamp, name)
        if np.size(clamp.times) * (clamp.cells or 1) < _LARGE:
            _latest.append((clamp, courses[name]))
    return courses[name]


def _are_alike(a: Clamp, b: Clamp) -> bool:
    if (a.variable, a.interpolate, type(a.values)) != (b.variable, b.interpolate, type(b.values)):
        return False
    if not np.array_equal(a.times, b.times):
        return False
    if not isinstance(a.values, tuple) or not isinstance(b.values, tuple):
        return np.array_equal(a.values, b.values)
    return all(type(x) is type(y) and np.array_equal(x, y) for x, y in zip(a.values, b.values))


@lru_cache(maxsize=8)
def _fitted(text: str, what: str, start: float, stop: float) -> tuple[Array, Array]:
    return formula_pieces(Formula(text, what), start, stop)


class Course:
    """Only a last value that is a formula has no end, so only its pieces depend on the stretch."""

    def __init__(self, clamp: Clamp, name: Name) -> None:
        self.name, self._what, self.cells = name, f"the clamp on {clamp.variable}", clamp.cells
        times, values = np.asarray(clamp.times), clamp.values
        entries = dict(enumerate(values)) if isinstance(values, tuple) else {}
        formulas = {at: value for at, value in entries.items() if isinstance(value, str)}
        self._endless = Formula(formulas[len(times) - 1], self._what) if len(times) - 1 in formulas else None
        self._last = float(times[-1])
        self._schedules: dict[tuple[_Span, Slack | None], Schedule] = {}
        schedule = self._straight(clamp, formulas)
        spans = [(text, times[at], times[at + 1]) for at, text in formulas.items() if at + 1 < len(times)]
        self._bounded = self._with_formulas(schedule, [span for span in spans if span[1] < span[2]])
        self.times = np.union1d(schedule.times, times[list(formulas)])
        """When it changes its course. The first is long ago."""

    @cached_property
    def key(self) -> int:
        """The same for two that prescribe the same."""
        return hash((*(part.tobytes() for part in self._bounded[:-1]), self._endless and self._endless.text))

    @property
    def is_endless(self) -> bool:
        return self._endless is not None

    def _straight(self, clamp: Clamp, formulas: dict[int, str]) -> Schedule:
        """All but the formulas, which only give their first values."""
        times, values = np.asarray(clamp.times), clamp.values
        if isinstance(values, tuple):
            own = np.array([isinstance(value, np.ndarray) for value in values])
            levels = np.array([x if isinstance(x, float) else math.nan for x in values])
            for at, text in formulas.items():
                levels[at] = Formula(text, self._what).shown_at(times[at : at + 1])[0]
        else:
            levels, own = np.asarray(values), np.zeros(len(times), dtype=bool)
        gaps, levels = np.diff(times, append=math.inf), self.name.written(levels)
        joined = np.append(own[1:] | ~np.isnan(levels[1:]), False) & (own | ~np.isnan(levels)) & (gaps > 0)
        joined[list(formulas)] = False
        joined &= clamp.interpolate
        slopes = np.divide(np.diff(levels, append=0.0), gaps, out=np.zeros(len(times)), where=joined)
        # A piece differs between cells if it starts at their own levels, or leads to them.
        has_line = (own | (joined & np.append(own[1:], False))) & (gaps > 0)
        lines = np.zeros((has_line.sum(), 2, self.cells or 0))
        for line, at in zip(lines, np.flatnonzero(has_line).tolist()):
            assert isinstance(values, tuple)
            ends = [
                self.name.written(np.asarray(values[x])) if own[x] else levels[x]
                for x in (at, at + joined[at])
            ]
            line[0], line[1] = ends[0], (ends[1] - ends[0]) / gaps[at]
        levels, slopes = np.where(has_line, 0.0, levels), np.where(has_line, 0.0, slopes)

        # A recording repeats its level for seconds on end, and one piece does for all of that.
        kept = np.flatnonzero(gaps > 0)
        still = (slopes == 0) & ~has_line
        still[list(formulas)] = False
        repeats = still[kept[1:]] & still[kept[:-1]] & (levels[kept[1:]] == levels[kept[:-1]])
        kept = kept[np.append(True, ~repeats)]
        schedule = Schedule.of(math.nan, times[kept], levels[kept], slopes[kept])
        if not len(lines):
            return schedule
        return schedule._replace(rows=rows_of(np.append(False, has_line[kept])), lines=lines)

    def _with_formulas(self, schedule: Schedule, spans: list[tuple[str, float, float]]) -> Schedule:
        if not spans:
            return schedule
        fits = [_fitted(text, self._what, float(start), float(stop)) for text, start, stop in spans]
        fitted = np.concatenate([terms for _, terms in fits], axis=1)
        fitted[0], fitted[1:] = self.name.written(fitted[0]), fitted[1:] / self.name.factor
        kept = ~np.isin(schedule.times, [start for _, start, _ in spans])
        times = np.concatenate([schedule.times[kept], *(times for times, _ in fits)])
        terms, order = np.hstack([schedule.curved_terms()[:, kept], fitted]), np.argsort(times)
        rows = schedule.rows
        if len(rows):
            rows = np.append(rows[kept], np.full(fitted.shape[1], -1))[order]
        return Schedule.from_terms(times[order], terms[:, order], rows, schedule.lines)

    @property
    def is_level(self) -> bool:
        return self._bounded.is_level and not self._endless

    @property
    def traits(self) -> list[Array]:
        """What tells its cells apart, if anything does: each one's lowest, highest and first level."""
        lines = self._bounded.lines
        return [lines[:, 0].min(axis=0), lines[:, 0].max(axis=0), lines[0, 0]] if len(lines) else []

    @cached_property
    def may_be_eased(self) -> bool:
        return not self.is_level and (self.is_endless or len(self._bounded.times) > _FEW)

    def _span(self, start: float, stop: float) -> _Span:
        return (max(start, self._last), stop) if self._endless and stop > self._last else None

    def _made(self, span: _Span, slack: Slack | None) -> Schedule:
        if (schedule := self._schedules.get((span, slack))) is not None:
            return schedule
        if slack:
            schedule = self._made(span, None)
            schedule = schedule._replace(eased=eased(schedule, slack) if len(schedule.times) > _FEW else None)
        elif span and self._endless:
            whole = self._endless.text, span[0], self._endless.end_after(span[1])
            schedule = self._with_formulas(self._bounded, [whole])
        else:
            return self._bounded
        self._schedules = dict([*list(self._schedules.items())[-_KEPT:], ((span, slack), schedule)])
        return schedule

    def schedule(self, start: float, stop: float, slack: Slack | None = None) -> Schedule:
        """Good between two times."""
        return self._made(self._span(start, stop), slack if self.may_be_eased else None)

    def level_range(self, start: float, stop: float) -> tuple[float, float]:
        """The lowest and highest value at the start of a piece. They are NaN if it never holds."""
        schedule = self.schedule(start, stop)
        levels = np.append(schedule.levels, self.traits) if self.cells else schedule.levels
        return float(np.fmin.reduce(levels)), float(np.fmax.reduce(levels))

    def holds_from(self, start: float) -> bool:
        """Whether the variable is never free after a time."""
        first = np.searchsorted(self._bounded.times, start, "right") - 1
        return not np.isnan(self._bounded.levels[first:]).any()

    def at(self, t: Array, cells: Indices | int = 0) -> Array:
        """Times and cells are broadcast. NaN where the variable is free."""
        values = self._bounded.at(t, cells)
        if self._endless and (late := t > self._last).any():
            own = self.name.written(self._endless.shown_at(np.where(late, t, self._last)))
            return np.where(late, own, values)
        return values
