"""One method in the running for `auto`: its largest safe step on a trial, and its cost there."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import reduce

import numpy as np

from cellml_compile.methods.registry import find_method
from cellml_compile.runtime.protocols import Clamp, parts_of
from cellml_compile.search.trials import TrialRun
from cellml_compile.settings import Settings
from cellml_compile.studies.compare import Attempt, StepSearch

_WORTH_DIVIDING = 200
"""The most steps to a pulse at which it matters how they fall on its edges."""
_PREFERENCE = 1.1
"""A step that divides the stimulus is taken over one that is up to this much longer."""


def _common_divisor(times: list[float]) -> float:
    def divisor(a: Fraction, b: Fraction) -> Fraction:
        return Fraction(math.gcd(a.numerator, b.numerator), math.lcm(a.denominator, b.denominator))

    return float(
        reduce(divisor, (Fraction(f"{time:.10g}") for time in times if time < math.inf), Fraction(0))
    )


def pulse_lengths(trial: TrialRun) -> list[float]:
    """How long each pulse and each level of a clamp lasts. A longer step could miss one."""
    lengths = [pacing.duration for pacing in trial.pacings if pacing.duration]
    for part in parts_of(trial.experiment.protocol):
        if isinstance(part, Clamp) and not part.interpolate:
            lengths += np.diff(part.times).tolist()
    return lengths


def _divisors(trial: TrialRun) -> list[float]:
    """What a step should divide: the times of all edges, or failing that the lengths of the pulses.

    A pulse lasts a whole number of steps. Where the step is long, rounding it is most of the error.
    """
    lengths = pulse_lengths(trial)
    edges = [time or 0.0 for pacing in trial.pacings for time in (pacing.start, pacing.period)]
    edges += [np.min(part.times) for part in parts_of(trial.experiment.protocol) if isinstance(part, Clamp)]
    found = dict.fromkeys([_common_divisor([*lengths, *edges]), _common_divisor(lengths)] if lengths else [])
    return [time for time in found if time * _WORTH_DIVIDING >= min(lengths)]


def rounds_pulses(method: str) -> bool:
    """Whether a pulse lasts a whole number of steps."""
    return not find_method(method).base.averages_pulses


class Contender:
    def __init__(self, trial: TrialRun, settings: Settings) -> None:
        self.settings, self.stepper = settings, trial.stepper(settings)
        self.run: Attempt | None = None
        """At the largest step that is known to be good."""
        self.cost, self.timings = math.inf, 0
        self._largest = min(pulse_lengths(trial), default=math.inf) * (1 + 1e-9)
        self._ladders = {time: trial.search(self.stepper, time) for time in (*_divisors(trial), None)}
        self._timer: StepSearch = self._ladders[None]

    @property
    def runs(self) -> list[Attempt]:
        """Every run so far, by rising step."""
        return sorted(
            (run for search in self._ladders.values() for run in search.runs), key=lambda run: run.dt
        )

    def find(self, tolerance: float, smallest: float, first: float | None) -> None:
        """Look for the largest step from `smallest` on, beginning near `first`."""
        self.run, self.cost, self.timings = None, math.inf, 0
        for divide, search in self._ladders.items():
            if self.run and self.run.dt * _WORTH_DIVIDING < self._largest < math.inf:
                break
            gain = _PREFERENCE if divide is None and rounds_pulses(self.settings.method) else 1.001
            least = self.run.dt * gain if self.run else smallest
            (outcome,) = search.find([tolerance], first=first, smallest=least, largest=self._largest)
            self.run = outcome.run or self.run

    def shorten(self, tolerance: float, smallest: float) -> None:
        """Give up the present step, and those just below it."""
        assert self.run
        self._largest = 0.85 * self.run.dt
        self.find(tolerance, smallest, self._largest)

    def time(self) -> None:
        """Time the run once more. `cost` is the least so far, as other work on the processor only adds to it."""
        assert self.run
        self.cost, self.timings = self._timer.cost(self.run) or math.inf, self.timings + 1
