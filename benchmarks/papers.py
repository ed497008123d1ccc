"""Reproduces the results of Gomes et al. (2015) and of Stary and Biktashev (2015).

As in the papers, a step is judged by the potential alone, and no run checks its own step.
"""

from __future__ import annotations

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.references import Reference
from benchmarks.timing import Effort, Result
from cellml_compile.runtime.stepper import unaudited
from cellml_compile.studies.compare import Attempt, Comparison, Outcome, StepSearch, candidate_steps

TOLERANCES = (0.002, 0.01, 0.05)

# Tables III to VI of Gomes et al.: the step in ms and the time in seconds, at each tolerance.
ONE_STEP = {
    "bondarenko": {
        "euler": [(1.97e-4, 11.25)] * 3,
        "euler+uni": [(6.34e-4, 8.27), (1.02e-3, 5.26), (1.02e-3, 5.26)],
        "rl": [(1.97e-4, 13.07)] * 3,
        "rl+uni": [(6.34e-4, 10.12), (1.02e-3, 6.34), (1.02e-3, 6.34)],
        "sast1": [(4.22e-4, 21.43), (1.96e-3, 4.62), (6.99e-3, 1.31)],
        "sast1+uni": [(2.53e-3, 3.33), (2.01e-2, 0.48), (7.24e-2, 0.16)],
        "rk2": [(1.97e-4, 22.61)] * 3,
        "sast2": [(1.10e-2, 1.08), (1.36e-2, 0.91), (1.36e-2, 0.91)],
    },
    "winslow": {
        "euler": [(1.14e-4, 24.48)] * 3,
        "euler+uni": [(1.10e-3, 4.49), (2.51e-3, 2.10), (2.98e-3, 1.84)],
        "rl": [(1.14e-4, 26.60)] * 3,
        "rl+uni": [(1.10e-3, 4.75), (2.52e-3, 2.23), (2.99e-3, 1.94)],
        "sast1": [(1.18e-5, 615.44), (5.92e-5, 138.92), (2.26e-4, 37.51)],
        "sast1+uni": [(1.32e-3, 6.31), (1.40e-2, 0.73), (2.17e-2, 0.51)],
        "rk2": [(1.14e-4, 39.24)] * 3,
        "sast2": [(1.74e-4, 110.97), (4.33e-4, 44.54), (2.52e-3, 7.65)],
    },
    "iyer": {
        "euler": [(1.87e-4, 14.41)] * 3,
        "euler+uni": [(1.41e-3, 9.33), (3.16e-3, 4.89), (3.27e-3, 4.76)],
        "rl": [(1.87e-4, 14.53)] * 3,
        "rl+uni": [(1.43e-3, 9.43), (3.16e-3, 4.97), (3.27e-3, 4.81)],
        "sast1": [(6.50e-5, 130.34), (2.99e-4, 28.2), (1.42e-3, 5.89)],
        "sast1+uni": [(3.53e-2, 1.10), (4.45e-2, 0.96), (4.45e-2, 0.96)],
        "rk2": [(1.87e-4, 28.01)] * 3,
        "sast2": [(5.14e-4, 33.69), (1.51e-3, 11.52), (4.01e-3, 4.33)],
    },
    "luo-rudy": {
        "euler": [(1.15e-2, 1.63), (1.23e-2, 1.53), (1.23e-2, 1.53)],
        "rl": [(1.18e-2, 1.92), (5.01e-2, 0.48), (3.91e-1, 0.07)],
        "sast1": [(1.06e-2, 3.08), (5.78e-2, 0.57), (6.34e-1, 0.06)],
        "rk2": [(1.16e-2, 3.35), (1.23e-2, 3.16), (1.23e-2, 3.16)],
        "sast2": [(1.75e-2, 3.97), (9.81e-2, 0.73), (9.56e-1, 0.07)],
    },
}
# Tables VIII to XI: the short step, the long step and the time.
TWO_STEPS = {
    "bondarenko": {
        "euler+uni": [(6.34e-4, 6.34e-2, 2.34), (1.02e-3, 1.02e-1, 1.46), (1.02e-3, 1.02e-1, 1.46)],
        "rl": [(1.97e-4, 1.97e-2, 9.83)] * 3,
        "rl+uni": [(6.34e-4, 6.34e-2, 3.25), (1.02e-3, 1.02e-1, 2.05), (1.02e-3, 1.02e-1, 2.05)],
        "sast1": [(4.22e-4, 4.22e-2, 20.15), (1.96e-3, 1.96e-2, 4.38), (6.99e-3, 2.79e-2, 1.25)],
        "sast1+uni": [(2.53e-3, 5.06e-2, 1.63), (2.10e-2, 2.52e-1, 0.26), (7.24e-2, 3.62e-1, 0.09)],
    },
    "winslow": {
        "euler+uni": [(1.10e-3, 2.20e-2, 1.93), (2.00e-3, 6.00e-2, 1.05), (2.40e-3, 7.20e-2, 0.89)],
        "rl": [(1.14e-4, 1.14e-2, 16.52)] * 3,
        "rl+uni": [(1.10e-3, 2.20e-2, 1.45), (2.00e-3, 6.00e-2, 0.80), (2.40e-3, 7.20e-2, 0.68)],
        "sast1": [(1.18e-5, 1.18e-3, 608.12), (5.92e-5, 5.92e-3, 134.67), (2.26e-4, 2.26e-3, 35.08)],
        "sast1+uni": [(1.32e-3, 1.45e-2, 1.92), (1.10e-2, 5.50e-2, 0.58), (2.00e-2, 8.00e-2, 0.36)],
    },
    "iyer": {
        "euler+uni": [(1.41e-3, 5.64e-2, 1.79), (3.16e-3, 2.52e-1, 0.89), (3.25e-3, 3.25e-1, 0.84)],
        "rl": [(1.86e-4, 1.86e-2, 14.34)] * 3,
        "rl+uni": [(1.43e-3, 5.72e-2, 1.76), (3.16e-3, 2.84e-1, 0.88), (3.25e-3, 3.25e-1, 0.85)],
        "sast1": [(6.50e-5, 6.50e-3, 129.71), (2.99e-4, 1.20e-2, 28.11), (1.42e-3, 1.28e-2, 5.82)],
        "sast1+uni": [(2.05e-2, 4.10e-2, 1.08), (1.10e-2, 1.65e-1, 0.95), (1.00e-2, 5.00e-1, 0.79)],
    },
    "luo-rudy": {
        "rl": [(1.12e-2, 6.72e-2, 0.98), (5.01e-2, 1.50e-1, 0.25), (3.91e-1, 7.82e-1, 0.04)],
        "sast1": [(1.05e-2, 2.10e-2, 2.63), (5.52e-2, 1.10e-1, 0.52), (4.92e-2, 9.84e-1, 0.05)],
    },
}
SMALLEST_STEP = 5e-5
"""Twenty million steps a run."""
MULTIPLES = (100, 10, 2)
"""Each is a build of its own, so there are few."""
LONGEST_LONG_STEP = 1.0
CONTENDERS = [
    *((method, 1) for method in ("sast1+uni", "sast1+mrl", "sast1+be", "sast2+uni")),
    *((method, 2) for method in ("sast1+uni", "sast1+mrl")),
]
STIMULUS_GRAIN = 0.5
"""Every model's stimulus lasts a whole multiple of this many ms."""


class Found(NamedTuple):
    search: StepSearch
    run: Attempt
    multiple: int = 1


def markdown(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def short(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "not timed"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


@cache
def search(model: str, method: str, multiple: int, divide: float | None) -> StepSearch:
    reference = Reference.of(model)
    sample = reference.fields["trace"]["sample_ms"]
    duration = sample * (len(reference.voltage) - 1)
    stepper = cc.compile(model_path(model), method, options={"multiple": multiple} if multiple > 1 else None)
    experiment = Comparison(reference.fields["voltage"], duration, sample, cc.relative_l2)
    return StepSearch(stepper, experiment, reference.voltage, candidate_steps(duration, divide))


@cache
def one_step(model: str, method: str) -> list[Outcome]:
    # Where to begin only saves runs: a method that is bound by stability has Euler's step.
    bound = method in ("rl", "rk2") and model != "luo-rudy"
    first = one_step(model, "euler")[-1].run.dt if bound else ONE_STEP[model][method][-1][0]
    began = time.monotonic()
    outcomes = search(model, method, 1, None).find(TOLERANCES, first=first, smallest=SMALLEST_STEP)
    print(f"{model} {method}: {time.monotonic() - began:.0f} s", file=sys.stderr)
    return outcomes


def two_steps(model: str, method: str, single: Outcome) -> Found | None:
    """The largest multiple that meets the tolerance, with a short step at most a quarter below the single one."""
    for multiple in MULTIPLES if single.run else ():
        dt = single.run.dt
        if multiple * dt <= LONGEST_LONG_STEP or multiple == MULTIPLES[-1]:
            trials = search(model, method, multiple, None)
            (outcome,) = trials.find([single.tolerance], first=dt, smallest=0.75 * dt, largest=dt)
            if outcome.run:
                return Found(trials, outcome.run, multiple)
    return None


def timed(results: Iterable[Found | None]) -> Callable[[Found], float]:
    """Times all in turn, twice, so that a busy moment favours none."""
    distinct = {(each.search, each.run.dt): each.run for each in results if each}
    for _ in range(2):
        costs = {(trials, dt): trials.cost(run) or math.nan for (trials, dt), run in distinct.items()}
    return lambda found: costs[found.search, found.run.dt]


def singles(model: str, method: str) -> list[Found | None]:
    return [each.run and Found(search(model, method, 1, None), each.run) for each in one_step(model, method)]


def _gomes_tables(model: str) -> str:
    one = {method: singles(model, method) for method in ONE_STEP[model]}
    began = time.monotonic()
    two = {m: [two_steps(model, m, single) for single in one_step(model, m)] for m in TWO_STEPS[model]}
    print(f"{model} with two steps: {time.monotonic() - began:.0f} s", file=sys.stderr)
    cost = timed(found for row in (*one.values(), *two.values()) for found in row)

    def cells(index: int, found: Found | None, paper: Sequence[float], missing: str) -> list[str]:
        steps = [found.run.dt * m for m in dict.fromkeys((1, found.multiple))] if found else []
        gain = short(cost(one["euler"][index]) / cost(found), 2) if found else "-"
        theirs = ONE_STEP[model]["euler"][index][1] / paper[-1]
        return [
            f"{' / '.join(map(short, steps)) or missing} ({' / '.join(map(short, paper[:-1]))})",
            f"{gain} ({short(theirs, 2)})",
        ]

    tables = []
    for title, ours, papers, missing in (
        ("One step", one, ONE_STEP[model], f"below {short(SMALLEST_STEP)}"),
        ("Two steps", two, TWO_STEPS[model], "none"),
    ):
        head = [title, *(word for each in TOLERANCES for word in (f"ms at {100 * each:g} %", "gain"))]
        rows = [
            [f"`{m}`", *(c for i, found in enumerate(row) for c in cells(i, found, papers[m][i], missing))]
            for m, row in ours.items()
        ]
        tables.append(markdown(head, rows))
    return "\n\n".join([f"### {model}", *tables])


def gomes(effort: Effort) -> Result:
    return Result("\n\n".join(map(_gomes_tables, effort.some(ONE_STEP))))


def best(effort: Effort) -> Result:
    rows = []
    for model in effort.some(("bondarenko", "winslow", "iyer")):
        euler, paper = singles(model, "euler")[1], ONE_STEP[model]
        theirs = paper["euler"][1][1] / paper["sast1+uni"][1][1]
        fields: dict[float | None, dict[str, Found]] = {None: {}, STIMULUS_GRAIN: {}}
        for divide, field in fields.items():
            for method, multiple in CONTENDERS:
                trials = search(model, method, multiple, divide)
                (outcome,) = trials.find([0.01], first=paper["sast1+uni"][1][0], smallest=0.002)
                if outcome.run:
                    field[method + f":multiple={multiple}" * (multiple > 1)] = Found(trials, outcome.run)
        cost = timed([euler, *(found for field in fields.values() for found in field.values())])
        for divide, field in fields.items():
            label = min(field, key=lambda name, field=field: np.nan_to_num(cost(field[name]), nan=math.inf))
            found = field[label]
            gain = cost(euler) / cost(found)
            rows.append(
                [
                    model.title(),
                    f"dividing {divide:g} ms" if divide else "any",
                    f"`{label}`",
                    short(found.run.dt),
                    f"{100 * found.run.error:.2f} %",
                    *(short(1e6 * cost(each) * each.run.dt) for each in (found, euler)),
                    short(gain),
                    short(theirs),
                ]
            )
    head = ["Model", "Steps", "Best method", "ms", "Error", "ns a step", "Euler's ns", "Gain", "Paper's gain"]
    return Result(markdown(head, rows))


def stary(effort: Effort) -> Result:
    duration = 600.0
    exact = unaudited(cc.compile("stary_2015", "rk4", tables=False))
    beat, names = exact.simulate(duration, 0.001, sample=0.01), exact.state_names
    chain = [i for i, name in enumerate(names) if name.startswith("ina_chain.")]

    def limit(trace: cc.Trace) -> float:
        """2 over the chain's largest eigenvalue. Its rates depend on the potential alone, so span that."""
        voltage = trace.voltage
        picks = [np.abs(voltage - v).argmin() for v in np.linspace(voltage.min(), voltage.max(), 50)]
        jacobians = [exact.jacobian(trace.time[i], [trace[name][i] for name in names]) for i in picks]
        return float(2 / np.abs(np.linalg.eigvals([each[np.ix_(chain, chain)] for each in jacobians])).max())

    def attempt(stepper: cc.Stepper, dt: float, sample: float | None = None) -> tuple[cc.Trace | None, bool]:
        """The trace, unless the run diverges, and whether it diverged or left a range."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cc.AccuracyWarning)
            try:
                return unaudited(stepper).simulate(duration, dt, sample=sample), bool(caught)
            except cc.SimulationError:
                return None, True

    # The gates go by Rush-Larsen throughout, so that only the chain's method changes.
    euler = cc.compile("stary_2015", "rl")
    warns = unstable = diverges = math.inf
    for microseconds in range(10, 200):
        trace, wrong = attempt(euler, microseconds / 1000)
        warns = min(warns, microseconds if wrong else math.inf)
        if trace is None:
            diverges = microseconds
            break
        unstable = min(unstable, microseconds if microseconds > 1000 * limit(trace) else math.inf)
    rows = [
        ["Largest eigenvalue of the chain along the exact beat", f"-{2 / limit(beat):.1f} per ms", ""],
        ["2 / its size", f"{1000 * limit(beat):.0f} µs", ""],
        ["First step that exceeds that limit along Euler's own beat", f"{unstable} µs", ""],
        ["First step at which Euler warns of a negative occupancy", f"{warns} µs", "44 µs (oscillates)"],
        ["First step at which Euler diverges", f"{diverges} µs", ""],
    ]
    good = warns <= unstable <= diverges <= 1.25 * warns < math.inf
    for method, paper in (("rl", "fails"), ("rl+mrl", "stable"), ("rl+hos", "stable")):
        trace, wrong = attempt(cc.compile("stary_2015", method), 0.1, 0.1)
        error = (
            "" if wrong else f"stable, error {100 * cc.relative_l2(trace.voltage, beat.voltage[::10]):.1f} %"
        )
        rows.append([f"`{method}` at 100 µs", error or "fails", paper])
        good &= wrong == (paper == "fails")
    return Result(markdown(["", "Ours", "Paper"], rows), good)
