"""Paces a cell until its beats repeat.

Plain pacing takes thousands of beats, as ions build up slowly. The accelerated search leaps along the same
path: it models the beat map linearly in the Krylov space of the last change, and iterates that model instead.
That space holds only changes that the cell can make, so what the cell conserves stays as it is. And as the
model is iterated, not solved, a leap moves away from an unstable cycle, just as pacing does.
"""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError, UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.internals import manifest_of
from cellml_compile.runtime.launch import Parameters, State
from cellml_compile.runtime.protocols import Protocol
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.studies.beat_map import BeatMap
from cellml_compile.studies.krylov import Projection, projections

UNSETTLED = "did not reach a steady state"
TOLERANCE = 1e-6

_LONGEST_CYCLE = 8
_FADING = 1e-4
"""An alternation that loses more than this share of itself per cycle is dying out, and is no cycle."""
_WARM_UP = 8
_RELAXATION = 3
"""Cycles after a leap, in which the fast states fall back into line."""
_DIRECTIONS = 16
_RADIUS = 0.1
"""The longest leap, as a share of each state's scale."""
_UNSTABLE = 1.001
_KICK = 1e-3


@dataclass(frozen=True, eq=False)
class SteadyState:
    """What `steady_state` found."""

    state: Array
    """The state vector at time `start`. Under the same protocol, a run from there is on the cycle."""
    start: float
    """0, unless the first stimulus comes more than a period late."""
    beats: int
    """Every beat that was simulated, trials and checks included."""
    period: int | None
    """The beats in a cycle: 1, 2 for alternans or 2:1 block, and up to 8. None if it did not settle."""
    change: float
    """The L2 norm of the change in the state over the last cycle, or the last beat if it did not settle."""

    @property
    def settled(self) -> bool:
        return self.period is not None


def steady_state(
    stepper: Stepper,
    protocol: Protocol | None = None,
    *,
    parameters: Parameters | None = None,
    state: State | None = None,
    tolerance: float = TOLERANCE,
    accelerate: bool = True,
    max_beats: int = 10_000,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    checks: str = "warn",
    progress: Callable[[float], None] | None = None,
) -> SteadyState:
    """Pace from `state` until the state vector changes by less than `tolerance` per cycle, in the L2 norm.

    The stimulus is the `Pacing` in `protocol`, or else the model's own. After `max_beats` the search gives up,
    with an `AccuracyWarning`. An adaptive method's `rtol` is by default a hundredth of `tolerance`, so that
    its noise does not hide the change.
    """
    if not isinstance(stepper, Stepper):
        raise UsageError(f"steady_state takes the stepper that `compile` returns, not {stepper!r:.60}")
    tolerance, max_beats = arrays.positive(tolerance, "tolerance"), arrays.count(max_beats, "max_beats")
    beat = BeatMap(stepper, protocol, parameters, checks, quiet_solver(stepper, tolerance, dt, rtol, atol))
    search = Search(beat, beat.lead_in(state), tolerance, max_beats, progress)
    period = search.accelerated() if accelerate else search.pace(max_beats)
    if period is None:
        change = np.abs(search.states[-1] - search.states[-2])
        warnings.warn(
            f"{manifest_of(stepper).file} {UNSETTLED} in {beat.count} beats: the state still "
            f"changes by {search.change(1):.2g} per beat, most of all {stepper.state_names[change.argmax()]}\n"
            "  It may need more beats, fail to conserve its ions, or beat irregularly."
            + " Fixed steps leak ions too: try rosenbrock."
            * (not stepper.adaptive),
            AccuracyWarning,
            stacklevel=2,
        )
    return SteadyState(search.states[-1], beat.start, beat.count, period, search.change(period or 1))


def quiet_solver(
    stepper: Stepper, tolerance: float, dt: float | None, rtol: float | None, atol: float | None
) -> dict[str, Any]:
    """The solver's settings, with a default `rtol` whose noise does not hide a change of `tolerance`."""
    if stepper.adaptive and rtol is None:
        rtol = min(max(tolerance / 100, 1e-11), 1e-7)
    return {"dt": dt, "rtol": rtol, "atol": atol}


class Search:
    """One cell on its way to a cycle. `accelerated` and `pace` return the period, or None."""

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
        self.states = deque([state, samples[-1]], maxlen=_LONGEST_CYCLE + 1)
        """The latest states that follow from one another by plain beats."""
        self.peaks, self.positive = np.abs(samples).max(axis=0), samples.min(axis=0) >= 0
        self.first_change, self.done = self.change(1), 0.0

    @property
    def scale(self) -> Array:
        sizes: Array = np.maximum(self.peaks, np.abs(self.states[-1]))
        return np.where(sizes > 0, np.maximum(sizes, 1e-3 * self.tolerance), 1.0)

    def change(self, beats: int) -> float:
        return float(np.linalg.norm(self.states[-1] - self.states[-1 - beats]))

    def settled_period(self) -> int | None:
        changes = [self.change(beats) for beats in range(1, len(self.states))]
        for shorter, change in enumerate(changes):
            if change < min(self.tolerance, _FADING * min(changes[:shorter], default=np.inf)):
                return shorter + 1
        return None

    def likely_period(self) -> int:
        best = 1
        for beats in range(2, len(self.states)):
            best = beats if self.change(beats) < 0.5 * self.change(best) else best
        return best

    def pace(self, beats: int) -> int | None:
        """Up to so many plain beats. The period, once they have settled."""
        for _ in range(min(beats, self.max_beats - self.beat.count)):
            if self.settled_period():
                break
            self.states.append(self.beat(self.states[-1]))
            if self.progress and self.first_change > self.tolerance:
                fallen = self.first_change / max(self.change(self.likely_period()), self.tolerance)
                share = np.log(fallen) / np.log(self.first_change / self.tolerance)
                self.done = max(self.done, float(share), self.beat.count / self.max_beats)
                self.progress(self.done)
        return self.settled_period()

    def accelerated(self) -> int | None:
        pause, radius = _WARM_UP, _RADIUS
        kicked_from: Array | None = None
        while True:
            period = self.pace(pause)
            cycle = period or self.likely_period()
            if self.beat.count + (_DIRECTIONS + _RELAXATION) * cycle > self.max_beats:
                return self.pace(self.max_beats)  # Too few beats are left for anything else.
            if period is None and self.leap(cycle, radius):
                pause, radius = 0, min(2 * radius, _RADIUS)
            elif period is None:
                pause, radius = max(2 * pause, _WARM_UP), max(radius / 2, _RADIUS / 16)
            elif kicked_from is not None and self.distance(kicked_from) < 2 * _KICK:
                return period  # It came back, so the growth was the solver's noise.
            elif (direction := self.unstable_direction(period)) is None:
                return period
            else:
                kicked_from, pause = self.states[-1], _WARM_UP
                kicked = self.kept_positive(kicked_from + _KICK * self.scale * direction)
                self.restart(kicked, period)

    def distance(self, other: Array) -> float:
        return min(float(np.linalg.norm((state - other) / self.scale)) for state in self.states)

    def kept_positive(self, state: Array) -> Array:
        return np.where(self.positive & (state < 0), self.states[-1], state)

    def restart(self, state: Array, cycle: int) -> None:
        """Go on from a state that pacing did not reach. Only the last cycle is under the range checks."""
        self.states = deque([state], maxlen=self.states.maxlen)
        for left in reversed(range(_RELAXATION * cycle)):
            last = self.states[-1]
            self.states.append(self.beat(last) if left < cycle else self.beat.probe(last, 1))

    def projections(self, cycle: int, direction: Array) -> Iterable[Projection]:
        advance, point = partial(self.beat.probe, beats=cycle), self.states[-1 - cycle]
        return islice(projections(advance, point, self.states[-1], self.scale, direction), _DIRECTIONS)

    def leap(self, cycle: int, radius: float) -> bool:
        """Skip as many cycles as the linear model can be trusted for. False if that led nowhere."""
        history, scale, point = self.states, self.scale, self.states[-1 - cycle]
        move = (history[-1] - point) / scale
        length = float(np.linalg.norm(move))
        enough = max(0.1 * self.tolerance / max(self.change(cycle), self.tolerance), 1e-3)
        target, expected = None, 1.0
        try:
            for projection in self.projections(cycle, move) if length else ():
                target, limited_by_space = None, False
                for moved, left, error in projection.forecasts():
                    ahead = point + length * moved * scale
                    negative = self.positive & (ahead < -1e-9 * scale)
                    if length * np.abs(moved).max() > radius or negative.any():
                        break
                    if limited_by_space := error > 0.02:
                        continue
                    target, expected = ahead, left
                    if left < enough:
                        break
                if target is not None and not limited_by_space:
                    break
            if target is None:
                return False
            self.restart(self.kept_positive(target), cycle)
            if np.linalg.norm((self.states[-1] - self.states[-1 - cycle]) / scale) < length * max(
                1, 2 * expected
            ):
                return True
        except SimulationError:
            pass  # A state that pacing never reached has failed, which says nothing about the cell.
        self.states = history
        return False

    def unstable_direction(self, period: int) -> Array | None:
        """A direction in which a small departure from the cycle grows, if there is one."""
        sizes = np.abs(self.states[-1]) / self.scale
        direction = np.random.RandomState(0).uniform(-1, 1, len(sizes)) * np.maximum(sizes, 1e-6)
        *_, projection = self.projections(period, direction)
        growth, _, direction = projection.fastest_growth()
        return direction if growth > _UNSTABLE else None
