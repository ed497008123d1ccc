"""Checks that every method compiles and converges on every cardiac model that has a reference.

The step is halved from 0.1 ms until three runs in a row are stable and their error, around the first upstroke,
falls to under 1 %. Each line shows those three. A method that stalls is tried again without tables, and its line
says so.

By default each base runs on each model, with +uni where a chain is too stiff for it, and each chain solver runs
with sast1 on each model that has chains.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.references import Reference, referenced_models
from benchmarks.timing import Effort, Result, tally
from cellml_compile.analysis.equations import assemble
from cellml_compile.analysis.system import classify
from cellml_compile.methods.registry import find_method, known
from cellml_compile.runtime.stepper import unaudited

BEFORE_MS, AFTER_MS = 10, 20
MOST_STEPS = 4e7
CLOSE = 0.01
FALL = 2.5
"""What the error must shrink by over two halvings. First order gives 4."""
FLOOR = 1e-4
"""Lookup tables may change a trace by this much, so an error below it need not fall further."""
STIFF_PER_MS = 500
"""A chain with a state that empties faster than this holds an explicit method to steps of a few microseconds."""


def upstroke(reference: Reference) -> slice:
    """The samples around the first rise that is at least half as steep as the steepest."""
    rise, sample = np.diff(reference.voltage), reference.fields["trace"]["sample_ms"]
    first = int(np.argmax(rise >= rise.max() / 2))
    stop = min(first + round(AFTER_MS / sample), len(rise)) + 1
    return slice(max(0, first - round(BEFORE_MS / sample)), stop)


def has_stiff_chain(model: cc.Model, states: list[str], duration: float) -> bool:
    stepper = cc.compile(model, "sast1+uni")
    trace, names = unaudited(stepper).simulate(duration, 0.005, sample=0.5), stepper.state_names
    rows = np.column_stack([trace[name] for name in names])
    outflows = np.abs([np.diag(stepper.jacobian(t, y)) for t, y in zip(trace.time, rows)])
    return bool(outflows[:, np.isin(names, states)].max() > STIFF_PER_MS)


def methods_for(model: cc.Model, duration: float, full: bool) -> list[str]:
    bases, solvers = known()
    names = list(dict.fromkeys(base.name for base in bases.values()))
    states = [y.value for chain in classify(assemble(model)).chains for y in chain.states]
    if not states:  # A chain solver would change nothing.
        return names
    if full:
        return [name + suffix for name in names for suffix in ("", *(f"+{solver}" for solver in solvers))]
    stiff = has_stiff_chain(model, states, duration)
    covering = [f"{name}+uni" if stiff and name != "be" else name for name in names]
    return list(dict.fromkeys([*covering, *(f"sast1+{solver}" for solver in solvers)]))


def falls(errors: list[float]) -> bool:
    if len(errors) < 3 or not all(map(math.isfinite, errors)):
        return False
    first, second, last = errors
    return max(second, last) < FLOOR or (first > second > last and last < min(first / FALL, CLOSE))


def converge(stepper: cc.Stepper, reference: Reference, stretch: slice, duration: float) -> tuple[bool, str]:
    dt, runs = 0.1, {}
    while duration / dt <= MOST_STEPS and not falls(list(runs.values())[-3:]):
        try:
            runs[dt] = cc.relative_l2(
                reference.run(stepper, dt, duration)[stretch], reference.voltage[stretch]
            )
        except (cc.SimulationError, cc.AccuracyWarning):
            runs[dt] = math.inf
        dt /= 2
    shown = "  ".join(f"{dt:.1e} ms: {error:<7.1e}" for dt, error in list(runs.items())[-3:])
    return falls(list(runs.values())[-3:]), shown


def _checks(effort: Effort, asked: list[str], full: bool) -> Iterator[tuple[bool, str]]:
    warnings.simplefilter(
        "error", cc.AccuracyWarning
    )  # A range that is left. The step's error is judged here.
    for name in referenced_models(effort):
        reference = Reference.of(name)
        stretch = upstroke(reference)
        duration = reference.fields["trace"]["sample_ms"] * (stretch.stop - 1)
        try:
            model = cc.load(model_path(name))
            methods = asked or methods_for(model, duration, full)
        except (cc.Error, cc.AccuracyWarning) as fault:
            yield False, f"{name}: {fault}"
            continue
        for method in methods:
            began = time.perf_counter()
            try:
                good, text = converge(cc.compile(model, method), reference, stretch, duration)
                if not good:  # Interpolation puts a floor under the error, which is no fault of the method.
                    good, plain = converge(
                        cc.compile(model, method, tables=False), reference, stretch, duration
                    )
                    text = f"{text}; without tables {plain}"
            except cc.Error as fault:
                good, text = False, str(fault)
            yield good, f"{name:50} {method:10} {text}  {time.perf_counter() - began:.0f} s"


def every_method(effort: Effort, method: list[str] | None, full: bool) -> Result:
    return tally(_checks(effort, [find_method(each).name for each in method or ()], full))
