"""Holds one cell's fixed steps against a reference, and finds a step that would do where they are too far off."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.reference import Reference
from cellml_compile.runtime.check.step_error import Discrepancy, Summary, Yardstick, least_sizes
from cellml_compile.runtime.engine import Engine, StepControl
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.sampler import points_at, variables_at
from cellml_compile.runtime.schedules import Plan

CHUNK = 2500
"""The samples that are held at once."""
SAMPLE_MS = 0.1
_ROUGH, _FINE = 2e-4, 1e-6
"""The reference's tolerance: at first, and to confirm a fault."""
_FAIR_WAY = 100
"""In samples."""
_MOST_STEPS = 1e6
"""In a run that tries a shorter step."""


@dataclass(frozen=True)
class Case:
    """One cell from one moment on: all that is needed to run it again."""

    library: Library
    plan: Plan
    parameters: Array
    """One row."""
    start: float
    state: Array
    stimuli: list[tuple[float, float]] = field(default_factory=list)
    """The stimulus from outside, from each of these times on."""

    @classmethod
    def of(cls, engine: Engine, cell: int = 0) -> Case:
        """One of an engine's cells, from where it stands."""
        parameters, state = engine.parameters(cell, cell + 1), engine.storage.get_cell(cell)
        return cls(engine.library, engine.plan.of_cell(cell), parameters, engine.time, state)

    def pieces(self, start: float, stop: float) -> Iterator[tuple[float, float]]:
        """The end of each stretch of one stimulus between two times, and that stimulus."""
        level = 0.0
        for time, value in self.stimuli:
            if start < time < stop:
                yield time, level
            level = value if time < stop else level
        yield stop, level

    def series(self, names: list[str], times: Array, states: Array) -> Array:
        """A row for each variable."""
        library, index = self.library, self.library.names.state_index
        if all(name in index for name in names):
            return states.T[[index[name] for name in names]]
        return variables_at(library, self.plan, names, times, states, self.parameters)

    def engine(self) -> FixedEngine:
        engine = FixedEngine(self.library, None, 1, self.start, self.plan, "off")
        engine.use(
            self.library, {name: np.array(x) for name, x in zip(self.library.defaults, self.parameters[0])}
        )
        engine.storage.set_states(self.state)
        return engine


class Finding(NamedTuple):
    """A run that is too far off."""

    faults: list[Discrepancy]
    """The worst first."""
    until: float
    dt: float
    shorter: float
    does: bool
    """Whether the step `shorter` does. If not, it is the shortest that was tried."""

    def sizes(self) -> str:
        def percent(size: float) -> str:
            return f"{float(f'{100 * size:.2g}'):g}%" if size < 10 else "over 1000%"

        if math.isnan(self.faults[0].size):
            return f"an unknown amount, as {self.faults[0].what}"
        *others, last = [f"{percent(each.size)} in {each.what}" for each in self.faults]
        return f"{', '.join(others)} and {last}" if others else last

    def remedy(self) -> str:
        if self.shorter == self.dt:
            return "No step is known that would do"
        return (
            f"A step of {self.shorter:g} would do" if self.does else f"No step down to {self.shorter:g} does"
        )


def sample_for(library: Library, dt: float, duration: float, goes_on: bool = False) -> float:
    """The time between the samples that are judged: about `SAMPLE_MS` where that means something."""
    manifest = library.manifest
    wanted = min(duration / 2000, max(100 * dt, duration / 20_000))
    if manifest.knows_scale:
        usual = SAMPLE_MS / manifest.ms_per_time_unit
        if dt > usual:
            return max(usual, dt / 4)
        wanted = min(usual, math.inf if goes_on else duration / 20)
    return dt * max(math.floor(wanted / dt + 1e-6), 1)


class Audit:
    """Samples of a run come in, and the reference keeps up with them."""

    def __init__(self, case: Case, dt: float, sample: float) -> None:
        self.case, self.dt, self.sample = case, dt, sample
        self.yardstick = Yardstick(case.library.manifest, sample, case.state, case.plan.clamps)
        self._first = case.series(self.yardstick.series, np.array([case.start]), case.state[None])
        self.run, self.true = Summary(self.yardstick, self._first), Summary(self.yardstick, self._first)
        self._peaks = least_sizes(case.library.manifest)
        self.reference, self._fine = self._reference(_ROUGH), False
        self.lost = False
        """Whether the reference cannot go on."""
        self.last = case.state
        """The states at the run's latest sample."""

    def times(self, first: int, stop: int) -> Array:
        return self.case.start + self.sample * np.arange(first + 1, stop + 1)

    @property
    def end(self) -> float:
        return self.case.start + self.sample * self.run.count

    def _reference(self, rtol: float) -> Reference:
        case = self.case
        return Reference(case.library, case.start, case.state, case.parameters, self.dt, rtol)

    def true_states(self, times: Array) -> Array:
        """The case under tight error control, at as many of the times as it gets to."""
        return self._states(self._reference(_FINE), times)

    def _states(self, reference: Reference, times: Array) -> Array:
        case = self.case
        np.maximum(reference.peaks, self._peaks, out=reference.peaks)
        schedules = case.plan.schedules(case.library.manifest.signals, reference.cell.t, times[-1])
        states, done = np.empty((len(times), len(case.state))), 0
        for end, stimulus in case.pieces(reference.cell.t, times[-1]):
            done += reference.follow(end, stimulus, schedules, times[done:], states[done:])
            if reference.cell.t < end:
                break
        return states[:done]

    def _keep(self, into: Summary, states: Array) -> None:
        if len(states):
            times = self.times(into.count, into.count + len(states))
            into.add(states, self.case.series(self.yardstick.series, times, states))

    def _follow(self, reference: Reference, into: Summary, count: int) -> int:
        """Take the reference through some more samples. Returns how many it got to."""
        self._keep(into, states := self._states(reference, self.times(into.count, into.count + count)))
        return len(states)

    def add(self, states: Array) -> None:
        """The run's next samples."""
        if self.lost or not len(states):
            return
        # A state that starts at nothing would otherwise be followed from there with ever shorter steps. The run may be
        # far off, so it cannot vouch for a size beyond any at the start.
        sizes = np.abs(states[:: 1 + len(states) // 32]).max(axis=0)
        self._peaks = np.fmax(
            self._peaks, 1e-4 * np.minimum(sizes, np.abs(self.case.state).max() or math.inf)
        )
        done = self._follow(self.reference, self.true, len(states))
        self.lost = done < len(states)
        self._keep(self.run, states[:done])
        self.last = states[-1].copy()

    def run_for(self, duration: float) -> None:
        """Make the run that is audited, where none comes in from outside."""
        self.rerun(self.dt, max(round(duration / self.sample), 1), self.add)

    def rerun(self, dt: float, count: int, take: Callable[[Array], None]) -> None:
        """Run the case again in fixed steps, for `count` samples."""
        engine, control = self.case.engine(), StepControl(dt)
        for first in range(0, count, CHUNK):
            times = self.times(first, min(first + CHUNK, count))
            recording = engine.record(Recording(times, len(self.case.state)))
            for end, stimulus in self.case.pieces(engine.time, times[-1]):
                engine.advance(max(end - engine.time, 0.0), control, np.array([stimulus]))
            engine.finish(recording)
            take(recording.states[0])

    def pulses(self) -> int:
        """About how many stimuli there have been."""
        return (int(self.reference.cell.stops) + 1) // 2 + sum(value != 0 for _, value in self.case.stimuli)

    def beats(self) -> int:
        return len(self.yardstick.upstrokes(self.true)) if self.true.count else 0

    def drifts(self) -> bool:
        """Whether the cell beats by itself, so that an error in its period adds up."""
        return self.beats() > 1 + self.pulses()

    def grows(self) -> bool:
        """Whether the error of a model with no potential is still rising."""
        return (
            not self.yardstick.voltage and self.run.count > 20 and self.yardstick.grows(self.run, self.true)
        )

    def measure(
        self, least_ms: float = 0.0, until: float = 0.0, run: Summary | None = None
    ) -> list[Discrepancy]:
        """Each kind of error, the worst first. With `until`, one that drifts has gone on growing to then."""
        if not self.true.count:
            return []
        found = self.yardstick(run or self.run, self.true, least_ms)
        if until > self.end and self.drifts():
            growth = (until - self.case.start) / (self.end - self.case.start)
            found[0] = found[0]._replace(size=max(min(found[0].size * growth, 0.3), found[0].size))
        return sorted(found, key=lambda each: -each.ratio)

    def ratio(self, least_ms: float = 0.0, until: float = 0.0, run: Summary | None = None) -> float:
        """The worst error over its limit."""
        return max((each.ratio for each in self.measure(least_ms, until, run)), default=0.0)

    def potential_ratio(self) -> float:
        return self.yardstick.potential(self.run, self.true).ratio

    def confirm(self) -> None:
        """Replace the reference by a far better one, whose steps are too short to miss what the run's saw."""
        if self._fine:
            return
        self._peaks = np.fmax(least_sizes(self.case.library.manifest), 1e-4 * self.reference.peaks)
        reference, true, self._fine = self._reference(_FINE), Summary(self.yardstick, self._first), True
        reference.cell.longest = max(self.dt, self.sample * self.run.count / 500)
        while true.count < self.run.count:
            count = min(CHUNK, self.run.count - true.count)
            if self._follow(reference, true, count) < count:
                return
        reference.cell.longest = math.inf
        self.reference, self.true = reference, true

    def faults(self, least_ms: float = 0.0, until: float = 0.0) -> list[Discrepancy]:
        """What is over its limit, the worst first."""
        if self.ratio(least_ms, until) <= 1:
            return []
        self.confirm()
        faults = [each for each in self.measure(least_ms, until) if each.ratio > 1]
        detailed = {each.variable for each in faults if each.what != each.variable} - {self.yardstick.voltage}
        return [each for each in faults if each.what not in detailed]

    def finding(self, least_ms: float = 0.0, until: float = 0.0, advise: bool = True) -> Finding | None:
        if not (faults := self.faults(least_ms, until)):
            return self._blindness()
        shorter = self._shorter(faults[0].ratio, least_ms, until) if advise else (self.dt, False)
        return Finding(faults, max(until if self.drifts() else 0.0, self.end), self.dt, *shorter)

    @property
    def is_blind(self) -> bool:
        """Whether the reference was lost for another reason than that it had used up its steps after a fair way.

        Where a rate is infinite from the start, as with a time constant of 0, only fixed steps have a meaning.
        """
        cell, case = self.reference.cell, self.case
        if not self.lost or (cell.tries >= cell.most_tries and self.run.count >= _FAIR_WAY):
            return False
        start = points_at(case.library, case.plan, np.array([case.start]), case.state[None], case.parameters)
        return bool(np.isfinite(case.library.evaluate(start, case.library.rate_outputs)).all())

    def _blindness(self) -> Finding | None:
        if not self.is_blind:
            return None
        time = self.reference.cell.t
        why = f"error control cannot follow the model past t = {time:.6g}"
        return Finding(
            [Discrepancy(self.case.library.manifest.states[0], why, math.nan, 1)],
            time,
            self.dt,
            self.dt,
            False,
        )

    def _shorter(self, ratio: float, least_ms: float, until: float) -> tuple[float, bool]:
        """A step that does with room to spare, if one is found soon."""
        dt, least = self.dt, _round_down(min((self.end - self.case.start) / _MOST_STEPS, self.dt / 10))
        for _ in range(5):
            if dt <= least:
                break
            dt = max(_round_down(dt * min(max(0.7 / ratio, 0.1), 0.7)), least)
            run = Summary(self.yardstick, self._first)
            try:
                self.rerun(dt, self.run.count, partial(self._keep, run))
            except SimulationError:
                continue
            if (ratio := self.ratio(least_ms, until, run)) <= 0.85:
                return dt, True
        return dt, False


def _round_down(step: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = math.floor(math.log10(step) + 1e-9)
    return max(x for digit in (1, 2, 5) if (x := float(f"{digit}e{decade}")) <= step * (1 + 1e-6))
