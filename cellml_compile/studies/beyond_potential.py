"""Judges what a norm of the potential does not show: the APD90, calcium and the other states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.check.step_error import POTENTIAL, Summary, Yardstick
from cellml_compile.runtime.trace import Trace


class Worst(NamedTuple):
    what: str
    error: float
    weighted: float
    """The error as it counts against a tolerance on the potential."""


class BeyondPotential:
    """Each measure is weighted as a run's own check weighs it, so a run within 1 % never warns."""

    def __init__(self, reference: Trace, weight: float = 1.0) -> None:
        start = np.array([reference[name][0] for name in reference.description.states])
        self._yardstick = Yardstick(
            reference.description, float(reference.time[1] - reference.time[0]), start
        )
        self._true, self._weight = self._summary(reference), weight

    def _summary(self, trace: Trace) -> Summary:
        summary = Summary(self._yardstick)
        states = np.column_stack([trace[name] for name in trace.description.states])
        summary.add(states, np.array([trace[name] for name in self._yardstick.series]))
        return summary

    def __call__(self, trace: Trace) -> Worst:
        run, yardstick = self._summary(trace), self._yardstick
        _, *found = *yardstick(run, self._true), *yardstick.slow_states(run, self._true)
        worst = max(found, key=lambda each: each.ratio)
        return Worst(worst.what, worst.size, worst.ratio * POTENTIAL * self._weight)
