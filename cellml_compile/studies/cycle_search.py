"""Finds the cycle that pacing leads to.

Plain pacing takes thousands of beats, as ions build up slowly. The accelerated search leaps along the same
path: it models the beat map linearly in the Krylov space of the last change, and iterates that model instead.
As the model is iterated, not solved, a leap moves away from an unstable cycle, just as pacing does.

That space holds only changes that the cell can make, so a sum that the cell conserves stays as it is. But a
long leap cuts the corners of the path, and changes a total that is not linear, such as a buffered ion's. Such a
total shows at the end: the way back along the leaps is then not one that the cell would undo. A very
slow state looks the same, so a second search with shorter leaps decides. If that ends elsewhere, a third follows
the path closely, with each leap's error under control.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.studies.beat_map import BeatMap, Beats
from cellml_compile.studies.krylov import Arnoldi, Forecast, Projection
from cellml_compile.studies.settling import Criterion

LONGEST_CYCLE = 8
_WARM_UP = 8
_RELAXATION = 3
"""Cycles after a leap, in which the fast states fall back into line."""
_DIRECTIONS = 16
_RADIUS = 0.1
"""The longest leap, as a share of each state's scale."""
_SHORTEST = 4
"""A leap over fewer cycles saves nothing."""
_LEAK = 0.02
"""The error that too small a space may make in the change per cycle, as a share of that."""
_LASTING = 1e-4
"""The error that leaps may leave for good, as a share of each state's size."""
_SHORTER = 3
_PER_LEAP = 0.2
"""The share of that which one leap under control may make, before it is corrected."""
_UNSTABLE = 1.001
_KICK = 1e-3


class Search:
    """One cell on its way to a cycle. `accelerated` and `pace` are work that ends in the period, or None."""

    def __init__(
        self,
        beat: BeatMap,
        state: Array,
        tolerance: float,
        max_beats: int,
        progress: Callable[[float], None] | None,
    ) -> None:
        self.beat, self.tolerance, self.max_beats, self.progress = beat, tolerance, max_beats, progress
        samples = beat.sampled(state)
        self.states = deque([state, samples[-1]], maxlen=2 * LONGEST_CYCLE + 1)
        """The latest states that follow from one another by plain beats."""
        self.criterion, self.positive = Criterion(samples, tolerance), samples.min(axis=0) >= 0
        self.first_change, self.done = self.change(1), 0.0
        self.leapt = np.zeros_like(state)
        """The sum of the leaps."""
        self.longest = 0.0
        self.radius, self.leak, self.allowed = _RADIUS, _LEAK, np.inf
        """The limits on a leap: its length, the error in its pace, and the error in its end."""
        self.next_look = _WARM_UP

    @property
    def scale(self) -> Array:
        return self.criterion.scale(self.states[-1])

    @property
    def beats_left(self) -> int:
        return self.max_beats - self.beat.count

    def change(self, beats: int) -> float:
        return self.criterion.change(self.states, beats)

    def move(self, beats: int) -> Array:
        moved: Array = (self.states[-1] - self.states[-1 - beats]) / self.scale
        return moved

    def share(self, departure: Array) -> float:
        """Its largest part, as a share of that state's size."""
        return float(np.abs(departure / self.criterion.sizes(self.states[-1])).max())

    def settled_period(self) -> int | None:
        return self.criterion.period(self.states, LONGEST_CYCLE)

    def likely_period(self) -> int:
        best, changes = 1, self.criterion.lagged(self.states, LONGEST_CYCLE)
        for beats, change in enumerate(changes, 1):
            best = beats if change < 0.5 * changes[best - 1] else best
        return best

    def pace(self, beats: int) -> Beats[int | None]:
        """Up to so many plain beats. The period, once they have settled."""
        for _ in range(beats):
            if not self.beats_left > 0 or self.settled_period():
                break
            self.states.append((yield from self.beat(self.states[-1])))
            yield from self.look_for_noise()
            if self.progress and self.first_change > self.tolerance:
                fallen = self.first_change / max(self.change(self.likely_period()), self.tolerance)
                share = np.log(fallen) / np.log(self.first_change / self.tolerance)
                self.done = max(self.done, float(share), self.beat.count / self.max_beats)
                self.progress(min(self.done, 1.0))
        return self.settled_period()

    def look_for_noise(self) -> Beats[None]:
        """Now and then, while a state that is next to nothing is the one that changes most."""
        if self.beat.count >= self.next_look and self.beats_left > 0:
            self.next_look = 2 * self.beat.count
            worst = np.abs(self.criterion.changes(self.states, self.likely_period())).argmax()
            if self.scale[worst] < self.tolerance:
                self.criterion.allow_for((yield from self.beat.rounding(self.states[-2], self.states[-1])))

    def accelerated(self) -> Beats[int | None]:
        yield from self.pace(_WARM_UP)
        on_the_path = self.states.copy()
        try:
            return (yield from self.leap_with_care(on_the_path))
        except SimulationError:
            if not self.longest:
                raise
        # Leaps can follow a drift far beyond `max_beats`, until an ion runs out. Only pacing says if a cell fails.
        self.states = on_the_path
        return (yield from self.pace(self.max_beats))

    def leap_with_care(self, on_the_path: deque[Array]) -> Beats[int | None]:
        period = yield from self.leap_to_cycle()
        if period is None or (yield from self.forgets(self.leapt, period)):
            return period
        first, self.states = self.states[-1], on_the_path.copy()
        self.radius, self.leak = self.longest / _SHORTER, _LEAK / _SHORTER
        if (again := (yield from self.leap_to_cycle())) is None:
            return None
        if again == period and min(map(self.share, np.array(self.states)[-period:] - first)) < _LASTING:
            return period
        self.states, self.radius, self.allowed = on_the_path.copy(), _RADIUS, _PER_LEAP * _LASTING
        return (yield from self.leap_to_cycle())

    def leap_to_cycle(self) -> Beats[int | None]:
        pause, radius = 0, self.radius
        before_kick: tuple[int, deque[Array]] | None = None
        while True:
            period = yield from self.pace(pause)
            cycle = period or self.likely_period()
            if (_DIRECTIONS + 2 * _RELAXATION) * cycle > self.beats_left:
                return (yield from self.pace(self.max_beats))  # Too few beats are left for anything else.
            if period is None and _SHORTEST * np.abs(self.move(cycle)).max() > radius:
                pause = _WARM_UP
            elif period is None:
                leapt, radius = yield from self.leap(cycle, radius)
                pause = 0 if leapt else max(2 * pause, _WARM_UP)
            elif before_kick is not None and self.distance(before_kick[1][-1]) < 2 * _KICK:
                period, self.states = before_kick  # It came back, so the growth was the solver's noise.
                return period
            elif (direction := (yield from self.unstable_direction(period))) is None:
                return period
            else:
                before_kick, pause = (period, self.states), _WARM_UP
                yield from self.restart(self.states[-1] + _KICK * self.scale * direction, period)

    def distance(self, other: Array) -> float:
        return min(float(np.linalg.norm((state - other) / self.scale)) for state in self.states)

    def restart(self, state: Array, cycle: int) -> Beats[None]:
        """Go on from a state that pacing did not reach. Only the last cycle is under the range checks."""
        state = np.where(self.positive & (state < 0), self.states[-1], state)
        self.states = deque([state], maxlen=self.states.maxlen)
        for left in reversed(range(_RELAXATION * cycle)):
            last = self.states[-1]
            self.states.append((yield from self.beat(last, is_checked=left < cycle)))

    def space(self, cycle: int, direction: Array, most: int = _DIRECTIONS) -> Arnoldi:
        most = min(most, self.beats_left // cycle)
        return Arnoldi(self.states[-1 - cycle], self.states[-1], self.scale, direction, most)

    def grown(self, space: Arnoldi, cycle: int) -> Beats[Projection]:
        return space.grow((yield from self.beat.probe(space.trial(), cycle)))

    def forecast(self, cycle: int, move: Array, radius: float) -> Beats[tuple[Projection, Forecast] | None]:
        """The furthest that the linear model of a move can be trusted."""
        scale, point, length = self.scale, self.states[-1 - cycle], float(np.linalg.norm(move))
        enough = max(0.1 * self.tolerance / max(self.change(cycle), self.tolerance / 1e3), 1e-3)
        found, space = None, self.space(cycle, move) if length else None
        while space and space.can_grow:
            projection = yield from self.grown(space, cycle)
            found, limited_by_space = None, False
            for forecast in projection.forecasts():
                negative = self.positive & (point + length * forecast.moved * scale < -1e-9 * scale)
                if length * np.abs(forecast.moved).max() > radius or negative.any():
                    break
                if limited_by_space := forecast.error > min(
                    self.leak, self.allowed / (length * forecast.iterations)
                ):
                    continue
                found = projection, forecast
                if np.linalg.norm(forecast.pace) < min(enough, 0.1):
                    break
            if found and not limited_by_space:
                break
        return found

    def leap(self, cycle: int, radius: float) -> Beats[tuple[bool, float]]:
        """Skip some cycles. Whether that led anywhere, and the radius for the next leap."""
        history, scale, point = self.states, self.scale, self.states[-1 - cycle]
        move = self.move(cycle)
        length, shorter = float(np.linalg.norm(move)), max(radius / 2, self.radius / 16)
        try:
            if not (found := (yield from self.forecast(cycle, move, radius))):
                return False, shorter
            projection, forecast = found
            yield from self.restart(point + length * forecast.moved * scale, cycle)
        except (
            SimulationError
        ):  # A state that pacing never reached has failed, which says nothing about the cell.
            self.states = history
            return False, shorter
        pace = self.states[-1] - self.states[-1 - cycle]
        if np.linalg.norm(pace / scale) >= length * max(1, 2 * np.linalg.norm(forecast.pace)):
            self.states = history
            return False, shorter
        reach = length * float(np.abs(forecast.moved).max())
        if np.isinf(self.allowed):
            self.longest = max(self.longest, reach)
            self.leapt = self.leapt + length * forecast.moved * scale
            return True, min(2 * radius, self.radius)
        # The model's error in the change per cycle grew with the square of the way, so a third of it adds up.
        error = (
            forecast.iterations
            / 3
            * (pace - length * scale * projection.later(forecast.pace, _RELAXATION - 1))
        )
        excess = self.share(error) / self.allowed
        radius = min(reach * max(excess, 0.01) ** (-1 / 3), _RADIUS)
        if excess > 2:
            self.states = history
            return False, radius
        yield from self.restart(self.states[-1] + error, cycle)
        return True, radius

    def forgets(self, departure: Array, period: int) -> Beats[bool]:
        """Whether pacing takes a departure from the cycle back to next to nothing."""
        scale = self.scale
        length = np.linalg.norm(departure / scale)
        if self.share(departure) < _LASTING:
            return True
        space = self.space(period, departure / scale, 2 * _DIRECTIONS)
        while space.can_grow:
            if self.share(length * (yield from self.grown(space, period)).lasting() * scale) < _LASTING:
                return True
        return False

    def unstable_direction(self, period: int) -> Beats[Array | None]:
        """A direction in which a small departure from the cycle grows, if there is one."""
        sizes = np.abs(self.states[-1]) / self.scale
        direction = np.random.RandomState(0).uniform(-1, 1, len(sizes)) * np.maximum(sizes, 1e-6)
        space = self.space(period, direction)
        while space.can_grow:
            projection = yield from self.grown(space, period)
        growth, _, direction = projection.fastest_growth()
        return direction if growth > _UNSTABLE else None
