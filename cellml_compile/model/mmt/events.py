"""A Myokit protocol's level as an expression of time.

The event that began last sets the level. When it ends the level is 0, even if one that it interrupted would last.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from cellml_compile.expr.node import Node, apply, const
from cellml_compile.expr.ops import select, total

_SAME = 1e-12
"""The relative difference below which two times are one."""
_MOST_COMPARED = 10_000


class PacingEvent(NamedTuple):
    level: float
    start: float
    duration: float
    period: float
    occurs: float
    """How many times, which may be infinite."""

    @property
    def last_start(self) -> float:
        return self.start + self.period * (self.occurs - 1)

    @property
    def end(self) -> float:
        return self.last_start + self.duration

    def latest_start(self, time: Node) -> Node:
        """When it began last, once it has begun."""
        if self.occurs == 1:
            return const(self.start)
        past = apply("floor", (time - self.start) / self.period)
        return self.start + self.period * (
            apply("min", past, self.occurs - 1) if self.occurs < math.inf else past
        )

    def may_interrupt(self, other: PacingEvent) -> bool:
        return self is not other and self.start < other.end and self.last_start >= other.start


def level(events: Sequence[PacingEvent], time: Node) -> Node:
    """The events are in the order of their first starts."""
    once = [event for event in events if event.occurs == 1]
    trains = [event for event in events if event.occurs > 1]
    ends = [min(event.end, after.start) for event, after in pairwise(once)] + [
        event.end for event in once[-1:]
    ]
    once = [event._replace(duration=end - event.start) for event, end in zip(once, ends)]
    among = [event for event in once if any(train.may_interrupt(event) for train in trains)]
    parts = [_pulses(event, trains, time) for event in among]
    parts += [_pulses(train, trains + once, time) for train in trains]
    return total([_staircase(_steps([event for event in once if event not in among]), time), *parts])


def _pulses(event: PacingEvent, rivals: Sequence[PacingEvent], time: Node) -> Node:
    began = event.latest_start(time)
    is_on = (time >= event.start) & (time - began < event.duration)
    for rival in rivals:
        if rival.may_interrupt(event):
            # Of two that begin together, the one that is listed later holds.
            latest = rival.latest_start(time)
            is_on &= (time < rival.start) | (latest <= began if rival.start < event.start else latest < began)
    return select(is_on, event.level, 0)


def _steps(events: Sequence[PacingEvent]) -> list[tuple[float, float]]:
    """Each time at which the level changes, and the level from then on."""
    steps = [(-math.inf, 0.0)]
    for event in events:
        if math.isclose(steps[-1][0], event.start, rel_tol=_SAME):
            steps.pop()
        steps += [(event.start, event.level), (event.end, 0.0)]
    return steps


def _staircase(steps: Sequence[tuple[float, float]], time: Node) -> Node:
    """By bisection, so that a thousand steps nest ten deep."""
    if len(steps) == 1:
        return const(steps[0][1])
    half = len(steps) // 2
    return select(time < steps[half][0], _staircase(steps[:half], time), _staircase(steps[half:], time))


def first_clash(events: Sequence[PacingEvent]) -> float | None:
    """The first time at which two events begin together, which leaves the level open."""
    trains = [event for event in events if event.occurs > 1]
    starts = [event.start + event.period * np.arange(min(event.occurs, _MOST_COMPARED)) for event in trains]
    starts.append(np.array([event.start for event in events if event.occurs == 1]))
    shared = [np.intersect1d(first, second) for first, second in combinations(starts, 2)]
    return min((float(times[0]) for times in shared if len(times)), default=None)
