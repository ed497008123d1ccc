"""Finds the largest step at which a method meets a tolerance, and what a cell costs at that step."""

from __future__ import annotations

import math
import time
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.pipeline.libraries import exact_stepper
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.step_error import calcium_variables
from cellml_compile.runtime.protocols import Protocol
from cellml_compile.runtime.stepper import Stepper, unaudited
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.beyond_potential import BeyondPotential, Worst

# Forty round numbers to a decade, about 6 % apart (the R40 series).
_ROUND = (
    *(100, 106, 112, 118, 125, 132, 140, 150, 160, 170, 180, 190, 200, 212, 224, 236, 250, 265, 280, 300),
    *(315, 335, 355, 375, 400, 425, 450, 475, 500, 530, 560, 600, 630, 670, 710, 750, 800, 850, 900, 950),
)
_FEWEST_STEPS, _MOST_STEPS = 10, 1e8
_NEIGHBOURS = 3
"""The next smaller steps that must meet a tolerance too, to show that a step does not meet it by luck."""
_SHORT_RUN = 500_000
"""The most steps in a run whose neighbours are tried. A step so small gains nothing by how it falls."""
_REFERENCE_MARGIN = 20
_REFERENCE_RTOLS = (1e-7, 1e-9, 1e-11, 1e-13)
_TIMED_CELLS, _TIMED_STEPS, _TIMINGS = 512, 200, 3

Report = Callable[[str], None]


@dataclass(frozen=True)
class Comparison:
    """What is run, and how its error is measured."""

    variable: str | None
    """None for every state, a column each."""
    duration: float
    sample: float
    norm: Callable[[Array, Array], float]
    protocol: Protocol | None = None
    checks: str = "warn"

    def values(self, trace: Trace) -> Array:
        """What the norm compares."""
        return trace[self.variable] if self.variable else states_of(trace)


class Converged(NamedTuple):
    values: Array
    error: float
    """An estimate of its own error."""
    source: str
    trace: Trace


class Attempt(NamedTuple):
    dt: float
    error: float
    """In the experiment's norm. Infinite if the run raised an error or left a range."""
    fault: str = ""
    phases: Array | None = None
    """States from all along the run."""
    other: Worst | None = None
    """What else is furthest off, where more than the norm is judged."""

    @property
    def judged(self) -> float:
        """What must meet a tolerance."""
        return max(self.error, self.other.weighted) if self.other else self.error

    def __str__(self) -> str:
        if self.other and self.other.weighted > self.error:
            return f"the error in {self.other.what} is {self.other.error:.2g}"
        return f"it {self.fault}" if self.fault else f"the error is {self.error:.2g}"


class Outcome(NamedTuple):
    tolerance: float
    run: Attempt | None
    """None if no step was found."""
    note: str = ""


class OutOfTimeError(Exception):
    """A run has passed its deadline."""


def states_of(trace: Trace) -> Array:
    """A row per sample, a column per state."""
    return np.column_stack([trace[name] for name in trace.description.states])


def simulate(
    stepper: Stepper, experiment: Comparison, dt: float, deadline: float = math.inf, rtol: float | None = None
) -> Trace:
    """A range that is left raises its warning as an error. `deadline` is in this thread's CPU time."""

    def watch(_: float) -> None:
        if time.thread_time() > deadline:
            raise OutOfTimeError

    watch(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        return unaudited(stepper).simulate(
            experiment.duration,
            dt,
            sample=experiment.sample,
            record=[experiment.variable, *calcium_variables(stepper.description)]
            if experiment.variable
            else (),
            protocol=experiment.protocol,
            checks=experiment.checks,
            rtol=rtol,
            progress=watch,
        )


def make_reference(
    model: Model, experiment: Comparison, tolerance: float, units: str, seconds: float, report: Report
) -> Converged:
    """A solution whose own error is far below `tolerance`, from tightening error control until it stops changing."""
    stepper = exact_stepper(model, units)
    deadline, last, reason = time.thread_time() + seconds, None, "no two runs were completed in time"
    for rtol in _REFERENCE_RTOLS:
        try:
            # No step is longer than ten samples, so that nothing that they would show is stepped over.
            trace = simulate(stepper, experiment, 10 * experiment.sample, deadline, rtol)
        except OutOfTimeError:
            break
        except (SimulationError, AccuracyWarning) as fault:
            reason = str(fault).partition("\n")[0]
            break
        values = experiment.values(trace)
        if last is not None:
            if (change := experiment.norm(last, values)) <= tolerance / _REFERENCE_MARGIN:
                return Converged(values, change, f"{stepper.method} without tables at rtol {rtol:g}", trace)
            reason = f"it changed by {change:.2g} when rtol went down to {rtol:g}"
            report(f"reference: {reason}")
        last = values
    raise SimulationError(
        f"no reference converged to {tolerance / _REFERENCE_MARGIN:.2g}: {reason}\n"
        "  Try a shorter duration, a looser tolerance or a longer time limit."
    )


def candidate_steps(duration: float, divide: float | None = None) -> list[float]:
    """The steps that may be tried, rising. With `divide`, each goes into it a whole number of times."""
    smallest, largest = duration / _MOST_STEPS, duration / _FEWEST_STEPS
    decades = range(math.floor(math.log10(smallest)) - 2, math.ceil(math.log10(largest)))
    steps = [float(f"{digits}e{decade}") for decade in decades for digits in _ROUND]
    if divide:
        steps = sorted({divide / max(1, round(divide / dt)) for dt in steps})
    return [dt for dt in steps if smallest <= dt <= largest]


class StepSearch:
    """The runs of one method, which all tolerances share.

    Error does not fall steadily with the step: a stimulus covers more or fewer steps, and a method near its
    limit of stability fails at one step and not at the next. So a step is accepted only if its neighbours
    below, and every smaller step that was tried, meet the tolerance too.
    """

    def __init__(
        self,
        stepper: Stepper,
        experiment: Comparison,
        reference: Array,
        steps: Sequence[float],
        report: Report = lambda _: None,
        beyond: BeyondPotential | None = None,
    ) -> None:
        self._stepper, self._experiment, self._reference = unaudited(stepper), experiment, reference
        self._beyond = beyond
        self._steps, self._report = steps, report
        self._order = find_method(stepper.method).order
        self._runs: dict[int, Attempt] = {}
        self._costs: dict[float, float] = {}

    @property
    def runs(self) -> list[Attempt]:
        """Every run so far, by rising step."""
        return [run for _, run in sorted(self._runs.items())]

    def find(
        self,
        tolerances: Sequence[float],
        *,
        first: float | None = None,
        smallest: float = 0.0,
        largest: float = math.inf,
        seconds: float = math.inf,
    ) -> list[Outcome]:
        """The largest step for each tolerance, looking from `first` on, for at most `seconds` of CPU time."""
        span = range(bisect_left(self._steps, smallest), bisect_right(self._steps, largest))
        if not span:
            return [Outcome(tolerance, None, "no step lies in the range") for tolerance in tolerances]
        start = self._within(first or self._experiment.sample, span)
        deadline = time.thread_time() + seconds
        try:
            while True:  # The loosest tolerance comes first: its runs are the cheapest.
                wanted = (self._next(each, span, start) for each in sorted(tolerances, reverse=True))
                if (index := next((index for index in wanted if index is not None), None)) is None:
                    break
                self._runs[index] = self.run(self._steps[index], deadline)
        except OutOfTimeError:
            self._report("out of time")
        return [self._outcome(tolerance, span, start) for tolerance in tolerances]

    def _within(self, dt: float, span: range) -> int:
        """The last step up to `dt`, or else the nearest one in the span."""
        return min(max(bisect_right(self._steps, dt) - 1, span[0]), span[-1])

    def _bracket(self, tolerance: float, span: range) -> tuple[int | None, int | None]:
        """The smallest step that fails, and before it the largest that was tried below it."""
        failed = min((i for i, run in self._runs.items() if not run.judged <= tolerance), default=None)
        met = max((i for i in self._runs if i in span and (failed is None or i < failed)), default=None)
        return met, failed

    def _aim(self, index: int, tolerance: float) -> float:
        """The step that would just meet the tolerance by the method's order, within a factor of 2 of a run's."""
        run = self._runs[index]
        factor = (tolerance / run.judged) ** (1 / self._order) if run.judged else 2.0
        return run.dt * float(min(max(factor, 0.5), 2.0))

    def _next(self, tolerance: float, span: range, start: int) -> int | None:
        """The step to try next, or None if this tolerance is settled."""
        met, failed = self._bracket(tolerance, span)
        if met is None:
            if failed is None or failed > span[-1]:
                return start
            if failed <= span[0]:
                return None
            return min(self._within(self._aim(failed, tolerance), span), failed - 1)
        ceiling = span.stop if failed is None else min(failed, span.stop)
        if met + 1 < ceiling:
            aim = max(self._within(self._aim(met, tolerance), span), met + 1)
            return aim if aim < ceiling else (met + ceiling + 1) // 2
        if self._experiment.duration / self._steps[met] > _SHORT_RUN:
            return None
        return next((i for i in range(max(met - _NEIGHBOURS, 0), met) if i not in self._runs), None)

    def _outcome(self, tolerance: float, span: range, start: int) -> Outcome:
        met, failed = self._bracket(tolerance, span)
        settled = self._next(tolerance, span, start) is None
        if met is not None:
            note = "the largest step allowed" if met == span[-1] else ""
            return Outcome(tolerance, self._runs[met], note if settled else "out of time: not settled")
        note = "not met" if settled else "out of time"
        if failed is not None:
            run = self._runs[failed]
            note += f": at {run.dt:g} {run}"
        return Outcome(tolerance, None, note)

    def run(self, dt: float, deadline: float = math.inf) -> Attempt:
        experiment = self._experiment
        try:
            trace = simulate(self._stepper, experiment, dt, deadline)
        except (SimulationError, AccuracyWarning) as fault:
            run = Attempt(dt, math.inf, "fails" if isinstance(fault, SimulationError) else "warns")
        else:
            # Multiples of the golden ratio cover the run evenly, and so do the few cells of each vector.
            shares = np.arange(_TIMED_CELLS) * (math.sqrt(5) - 1) / 2 % 1
            samples = (shares * len(trace.time)).astype(int)
            phases = np.column_stack([trace[name][samples] for name in self._stepper.state_names])
            error = experiment.norm(experiment.values(trace), self._reference)
            run = Attempt(dt, error, "", phases, self._beyond(trace) if self._beyond else None)
        self._report(f"at step {dt:g} {run}")
        return run

    def cost(self, run: Attempt) -> float | None:
        """CPU seconds per cell for the whole duration, on one thread, with the tables already filled.

        It is timed over a short stretch, on vectors of cells that each stand at another phase of the run.
        Each call times it again and returns the least so far, as other work on the processor only adds to it.
        None if the run failed, or if those cells fail.
        """
        if run.phases is not None and (seconds := self._time(run.dt, run.phases)):
            self._costs[run.dt] = min(seconds, self._costs.get(run.dt, math.inf))
        return self._costs.get(run.dt)

    def _time(self, dt: float, phases: Array) -> float | None:
        duration, sample = self._experiment.duration, self._experiment.sample
        cycle = self._stepper.description.cycle
        stretch = math.ceil(min(_TIMED_STEPS, duration / dt / 10) / cycle) * cycle * dt
        # The cells share one clock. It is set to the calmest stretch, so that no stimulus lines them up.
        columns = self._reference.reshape(len(self._reference), -1)
        moves = np.abs(np.diff(columns, axis=0, prepend=columns[:1])) / (np.ptp(columns, axis=0) + 1e-300)
        path = np.cumsum(moves.sum(axis=1))
        width = min(math.ceil(stretch / sample) + 1, len(path) - 1)
        start = sample * int(np.argmin(path[width:] - path[:-width]))
        timings = []
        protocol = self._experiment.protocol
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # Only the time is used.
            for _ in range(1 + _TIMINGS):  # The first fills the tables.
                cells = self._stepper.cells(
                    len(phases), state=phases, protocol=protocol, threads=1, start=start
                )
                began = time.thread_time()
                try:
                    cells.advance(stretch, dt)
                except SimulationError:
                    return None
                timings.append(time.thread_time() - began)
        return min(timings[1:]) / len(phases) * duration / stretch
