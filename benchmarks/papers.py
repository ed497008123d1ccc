"""What the comparisons with the papers share: a paper's experiment on one model, its steps and its times.

A step does not depend on the machine, and is slow to find. So a section that searches keeps what it finds,
and one that times takes that, and searches only for what is missing.
"""

from __future__ import annotations

import hashlib
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cellml_compile as cc
from benchmarks import cache as kept
from benchmarks.timing import Effort, Timer
from cellml_compile.runtime.stepper import unaudited
from cellml_compile.studies.compare import Attempt, Comparison, StepSearch, candidate_steps, states_of

WARNS = "†"
"""Marks a run that meets a paper's tolerance in the potential, while another state leaves its range."""
_DIVERGED = 100
"""A state has diverged at this many times its largest true size, or this much if that is below 1."""
_STRETCHES, _STRETCH = 50, 4000
"""A run of more steps than these hold is timed in so many stretches, of so many steps."""
_BRIEFEST = 0.02
"""Seconds for which a timer runs at least."""
_sought: set[Path] = set()
"""The answers of this process."""


def short(value: float, digits: int = 3) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def beside(ours: object, paper: str | float, digits: int = 3) -> str:
    """Our figure, and the paper's in brackets."""
    text = short(ours, digits) if isinstance(ours, (int, float)) else str(ours or "none")
    return f"{text} ({short(float(paper)) if paper else '-'})"


def remembered(path: Path, question: object, search: Callable[[], Any], again: bool) -> Any:
    """The answer to a question about a model's file. `again` searches even if one was kept."""
    key = hashlib.sha256(repr(question).encode()).hexdigest()[:16]
    place = kept.folder() / "papers" / f"{kept.digest(path)}-{key}.json"
    if again and place not in _sought:
        place.unlink(missing_ok=True)
    _sought.add(place)
    return kept.remembered(place, search)


def least(timers: Mapping[Any, Timer]) -> dict[Any, float]:
    """Each timer's least cost in three turns."""
    return {label: costs.min() for label, costs in Effort(quick=True).interleave(timers).items()}


def span(values: Iterable[float], digits: int = 2) -> str:
    """The median and the extremes."""
    found = list(values)
    return "{} ({} to {})".format(*(short(pick(found), digits) for pick in (np.median, min, max)))


@cache
def loaded(path: Path) -> cc.Model:
    print(path.stem, file=sys.stderr, flush=True)
    return cc.load(path)


class Step(NamedTuple):
    dt: float
    error: float
    warns: bool

    def __str__(self) -> str:
        return short(self.dt) + WARNS * self.warns


@dataclass(frozen=True)
class Experiment:
    """One cell from its file's initial state, judged by its potential. No run checks its own step."""

    path: Path
    duration: float
    sample: float
    norm: Callable[[np.ndarray, np.ndarray], float]
    protocol: cc.Pacing | None = None
    again: bool = False
    """Whether to search for steps that were kept, too."""

    def stepper(self, method: str, **settings: Any) -> cc.Stepper:
        return unaudited(cc.compile(loaded(self.path), method, **settings))

    def run(self, stepper: cc.Stepper, dt: float | None = None, **more: Any) -> cc.Trace:
        settings = {"sample": self.sample, "protocol": self.protocol, "checks": "off"}
        return stepper.simulate(self.duration, dt, **settings | more)

    @cached_property
    def reference(self) -> cc.Trace:
        return self.run(self.stepper("rosenbrock", tables=False), rtol=1e-9)

    def error(self, states: np.ndarray, reference: np.ndarray) -> float:
        """That of the potential, or of the first state if there is none. Infinite if any state has diverged."""
        if not (np.abs(states) <= _DIVERGED * np.abs(reference).max(axis=0).clip(1)).all():
            return math.inf
        about = self.reference.description
        column = list(about.states).index(about.voltage) if about.voltage else 0
        return self.norm(states[:, column], reference[:, column])

    def attempt(self, stepper: cc.Stepper, dt: float | None = None, **more: Any) -> Step:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cc.AccuracyWarning)
            try:
                states = states_of(self.run(stepper, dt, checks="warn", **more))
            except cc.SimulationError:
                return Step(dt or 0, math.inf, True)
        return Step(dt or 0, self.error(states, states_of(self.reference)), bool(caught))

    def remembered(self, question: object, search: Callable[[], Any]) -> Any:
        conditions = self.duration, self.sample, self.norm.__name__, self.protocol
        return remembered(self.path, (conditions, question), search, self.again)

    def at(self, method: str, dt: float, options: Mapping[str, object] | None = None) -> Step:
        def run() -> Step:
            return self.attempt(self.stepper(method, options=options), dt)

        return Step(*self.remembered((method, options, dt), run))

    def largest(
        self,
        method: str,
        tolerances: Sequence[float],
        first: float,
        options: Mapping[str, object] | None = None,
        *,
        smallest: float = 0,
        largest: float = math.inf,
        divide: float | None = None,
        sound: bool = False,
    ) -> list[Step | None]:
        """The largest step within each tolerance, looking from `first`. If `sound`, no run may warn."""

        def search() -> list[Step | None]:
            stepper = self.stepper(method, options=options)
            trials = _Trials(self, stepper, candidate_steps(self.duration, divide), sound)
            outcomes = trials.find(tolerances, first=first, smallest=smallest, largest=largest)
            return [each.run and trials.steps[each.run.dt] for each in outcomes]

        question = method, options, list(tolerances), smallest, largest, divide, sound
        return [each and Step(*each) for each in self.remembered(question, search)]

    def timer(self, stepper: cc.Stepper, dt: float | None = None, **more: Any) -> Timer:
        """CPU seconds for one cell over the whole duration, with no output and with the tables filled."""
        stretches = [(0.0, None, self.duration)]
        if dt and self.duration / dt > _STRETCHES * _STRETCH:
            rows = np.linspace(0, len(self.reference.time) - 1, _STRETCHES, endpoint=False).astype(int)
            starts = zip(self.reference.time[rows], states_of(self.reference)[rows])
            stretches = [(start, state, _STRETCH * dt) for start, state in starts]
        covered = sum(length for _, _, length in stretches)

        def seconds(share: float) -> float:
            began = time.process_time()
            for start, state, length in stretches:
                length = max(share * length, dt or 1e-9)
                settings = {"sample": length, "state": state, "start": start, "protocol": self.protocol}
                stepper.simulate(length, dt, checks="off", **settings, **more)
            return time.process_time() - began

        def timer() -> float:
            """Less what Python takes to start the runs. A short run is repeated, as that would swamp it."""
            turns = [(seconds(0), seconds(1))]
            while sum(map(sum, turns)) < _BRIEFEST:
                turns.append((seconds(0), seconds(1)))
            starting, running = np.min(turns, axis=0)
            return (running - starting) * self.duration / covered

        seconds(0)
        return timer

    def vector_timer(self, stepper: cc.Stepper, dt: float) -> Timer:
        """The same for a cell among many, each at another phase of the run. Infinite if those cells fail."""
        comparison = Comparison(None, self.duration, self.sample, self.error, self.protocol, "off")
        trials = StepSearch(stepper, comparison, states_of(self.reference), [dt])
        run = trials.run(dt)
        return lambda: trials.cost(run) or math.inf


class _Trials(StepSearch):
    """The search of `compare`, on runs that an `Experiment` judges."""

    def __init__(
        self, experiment: Experiment, stepper: cc.Stepper, steps: Sequence[float], sound: bool
    ) -> None:
        comparison = Comparison(None, experiment.duration, experiment.sample, experiment.error)
        super().__init__(stepper, comparison, np.empty(0), steps)
        self._judge, self._sound = experiment, sound
        self.steps: dict[float, Step] = {}

    def run(self, dt: float, deadline: float = math.inf) -> Attempt:
        self.steps[dt] = step = self._judge.attempt(self._stepper, dt)
        return Attempt(dt, math.inf if self._sound and step.warns else step.error)
