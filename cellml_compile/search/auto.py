"""The method `auto`: the cheapest fixed-step method and step that meet a tolerance."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.methods.common.multirate import GROUPS
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.runtime.cpu import usable_cores
from cellml_compile.runtime.protocols import Protocol
from cellml_compile.search.candidates import Candidates
from cellml_compile.search.contenders import Contender
from cellml_compile.search.stability_check import Endurance
from cellml_compile.search.trials import TrialRun, make_trial
from cellml_compile.settings import DEFAULT_TOLERANCE, Settings

MARGIN = 0.95
"""The share of the tolerance that a choice may use."""
_MOST_STEPS = (2e5, 2e6, 2e7)
"""In a trial run. Each limit is raised to the next only if no method has met the tolerance within it."""
_CHEAPER_STEP = 6.0
"""No method's step costs less than another's by more than this, so a step that much shorter cannot win."""
_CLOSE, _TIMINGS = 2.0, 5
"""Those within this factor of the cheapest are timed this often, in turn."""
_CPU_SECONDS = 40.0
"""Once a method has been found, no further search begins after this much work, builds included."""

Choose = Callable[[Model, Settings, Protocol | None], Settings]
"""Fills in what some settings leave open."""


def _cpu_seconds() -> float:
    return sum(os.times()[:4])


class _Contest:
    def __init__(self, trial: TrialRun, tolerance: float, settle: Choose) -> None:
        self.trial, self.tolerance, self.settle = trial, tolerance, settle
        self.contenders: list[Contender] = []
        self._smallest = trial.experiment.duration / _MOST_STEPS[0]
        self._endured: set[tuple[Contender, float]] = set()

    @cached_property
    def _endurance(self) -> Endurance:
        return Endurance(self.trial, self.tolerance)

    def _built(self, settings: Settings) -> Contender | None:
        try:
            return Contender(self.trial, settings)
        except UsageError:  # Not every method takes resets or single precision.
            return None

    def enter(self, candidates: Iterable[Settings]) -> None:
        """Build them side by side, and find each one's step."""
        tried = [(each.settings.method, each.settings.options) for each in self.contenders]
        new = [each for each in candidates if (each.method, each.options) not in tried]
        with ThreadPoolExecutor(min(usable_cores(), 4)) as pool:
            built = list(filter(None, pool.map(self._built, new)))
        for contender in built:
            self.contenders.append(contender)
            self._find(contender)

    def _find(self, contender: Contender) -> None:
        longest = max((each.run.dt for each in self.contenders if each.run), default=0.0)
        smallest = longest / _CHEAPER_STEP or self._smallest
        contender.find(self.tolerance, smallest, contender.settings.dt or longest or None)

    def allow(self, steps: float) -> None:
        """Go on to shorter steps, with each method that may meet the tolerance there."""
        self._smallest = self.trial.experiment.duration / steps
        for contender in sorted(self.contenders, key=self._expected_error):
            if self._expected_error(contender) <= 3 * self.tolerance or self._is_unstable(contender):
                self._find(contender)

    def _is_unstable(self, contender: Contender) -> bool:
        return all(run.judged > 0.1 for run in contender.runs) and not any(c.run for c in self.contenders)

    def _expected_error(self, contender: Contender) -> float:
        """At the shortest step allowed, by the method's order."""
        order = find_method(contender.settings.method).order
        return min((run.judged * (self._smallest / run.dt) ** order for run in contender.runs[:2]), default=0)

    def leader(self) -> Contender | None:
        """The cheapest that also lasts through a harder run."""
        while running := [each for each in self.contenders if each.run]:
            best = _cheapest(running)
            assert best.run
            if (best, best.run.dt) in self._endured or self._endurance.passes(best.stepper, best.run.dt):
                self._endured.add((best, best.run.dt))
                return best
            best.shorten(self.tolerance, self._smallest)
        return None


def _cheapest(running: list[Contender]) -> Contender:
    """A newcomer is timed in turn with its close rivals, so that a busy moment falls on all alike."""
    for _ in range(_TIMINGS):
        mark = _CLOSE * min(each.cost for each in running)
        close = [each for each in running if each.cost <= mark or each.timings < 2]
        if len(running) == 1 or all(each.timings >= _TIMINGS for each in close):
            break
        for each in close:
            each.time()
    return min(running, key=lambda each: each.cost)


def _fails_beyond(contender: Contender) -> bool:
    """Whether stability limits its step, not accuracy."""
    assert contender.run
    beyond = [run.judged for run in contender.runs if contender.run.dt < run.dt <= 1.5 * contender.run.dt]
    return math.inf in beyond


def _searched(
    contest: _Contest, best: Contender, method: str, options: Mapping[str, object]
) -> list[Settings]:
    """What a method's own search makes of its open options, at the best step so far."""
    assert best.run
    asked = replace(
        best.settings, method=method, options=options, tolerance=contest.tolerance, dt=best.run.dt
    )
    try:
        return [contest.settle(contest.trial.model, asked, contest.trial.experiment.protocol)]
    except (SimulationError, UsageError):
        return []


def _reformulated(contest: _Contest, best: Contender) -> list[Settings]:
    """`tmsd` with reductions in place of a chain solver, if there is anything to reduce."""
    found = _searched(contest, best, "tmsd", {"groups": {}, "reformulate": "on"})
    return [each for each in found if each.options["reformulate"]]


def _multirate(contest: _Contest, best: Contender) -> list[Settings]:
    """Groups for `tmsd`, or a partition in place of `sast1`."""
    method = find_method(best.settings.method)
    if GROUPS in method.offered:
        others = {key: value for key, value in best.settings.options.items() if key != GROUPS.name}
        return _searched(contest, best, best.settings.method, others)
    if not method.base.linearises or method.base.order > 1:
        return []
    return _searched(contest, best, "partitioned" + (f"+{method.solver.name}" if method.solver else ""), {})


def _unmet(contest: _Contest, settings: Settings, tolerance: float) -> SimulationError:
    runs = [(run.judged, run.dt, each.settings.method) for each in contest.contenders for run in each.runs]
    error, dt, method = min(runs, default=(math.inf, 0, ""))
    if error == math.inf:
        nearest = "Every method failed or warned at every step that was tried."
    elif error <= contest.tolerance:
        nearest = (
            f"{method} at a step of {dt:g} does, but not at the steps near it or in a longer, faster run."
        )
    else:
        nearest = f"The least error was {error:.2g}, from {method} at a step of {dt:g}."
    remedies = ["loosen the tolerance"]
    remedies += ["turn tables off"] if settings.tables and contest.trial.model.voltage else []
    remedies += ["use double precision"] if settings.precision == "single" else []
    return SimulationError(
        f"no fixed-step method meets a tolerance of {tolerance:g} on {Path(contest.trial.model.path).name} "
        f"within {_MOST_STEPS[-1]:.0e} steps\n  {nearest}\n"
        f"  {', '.join(remedies).capitalize()}, or use the adaptive method rosenbrock."
    )


def caution(model: Model, settings: Settings, protocol: Protocol | None) -> str:
    """What a user must know of a choice, or nothing."""
    if protocol is not None or not make_trial(model, settings, protocol).stays_at_rest:
        return ""
    return (
        f"{Path(model.path).name} does not fire by itself, so auto chose a step for a cell at rest\n"
        "  It may be far too long for a beat. Give auto a protocol that makes the cell fire."
    )


def choose(model: Model, settings: Settings, protocol: Protocol | None, settle: Choose) -> Settings:
    """Try the promising methods in rounds. Each round's best decides what the next is worth building.

    `settle` runs a method's own searches.
    """
    tolerance, deadline = settings.tolerance or DEFAULT_TOLERANCE, _cpu_seconds() + _CPU_SECONDS
    if tolerance >= 1:
        raise UsageError(f"a tolerance of {tolerance:g} allows any result. One percent is written 0.01.")
    trial = make_trial(model, settings, protocol)
    contest, candidates = _Contest(trial, MARGIN * tolerance, settle), Candidates(trial, settings)
    contest.enter(candidates.first())
    best = contest.leader()
    contest.enter(
        candidates.rivals(best.settings if best else None, best.run.dt if best and best.run else 0.0)
    )
    if not (best := contest.leader()) or _fails_beyond(best):
        contest.enter(candidates.for_stiffness())
    for steps in _MOST_STEPS[1:]:
        if not contest.leader():
            contest.allow(steps)
    if not (best := contest.leader()):
        raise _unmet(contest, settings, tolerance)
    refinements: list[Callable[[Contender], Iterable[Settings]]] = [
        lambda best: [*candidates.variants(best.settings), *_reformulated(contest, best)],
        lambda best: _multirate(contest, best),
    ]
    for refine in refinements:
        if _cpu_seconds() < deadline:
            contest.enter(refine(best))
            best = contest.leader() or best
    assert best.run
    return replace(settings, method=best.settings.method, options=best.settings.options, dt=best.run.dt)
