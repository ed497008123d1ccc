"""Whether fixed steps warn when they are wrong, and only then, on the public cardiac models; and what that costs.

A run is wrong if its potential (relative L2) or APD90 is over 2 % from `rosenbrock`, or its calcium amplitude over 5 %.
It is plainly right if those are within a quarter of their limits, and no other state is 20 % off.
"""

from __future__ import annotations

import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.references import referenced_models, relative_l2
from benchmarks.timing import Effort, Table, figure
from cellml_compile.runtime.check.step_error import calcium_variables

METHODS = [
    "euler",
    "rk2",
    "rk4",
    "rl",
    "rl+uni",
    "sast1",
    "sast1+uni",
    "sast2+uni",
    "be",
    "block+uni",
    "tmsd+be",
]
STEPS, LIMITS = (0.01, 0.1), np.array([0.02, 0.02, 0.05])
CALCIUM = "cytosolic_calcium_concentration"


def beat(stepper: cc.Stepper, dt: float | None = None, **more: float) -> cc.Trace:
    pacing = stepper.pacing()
    duration = 1000 * np.ceil((pacing.start if pacing else 0) / 1000 + 0.5)
    try:
        return stepper.simulate(duration, dt, sample=0.1, record=[CALCIUM], **more)
    except KeyError:
        return stepper.simulate(duration, dt, sample=0.1, **more)


def errors(trace: cc.Trace, true: cc.Trace) -> np.ndarray:
    """Of the potential, APD90 and the calcium amplitude, and of the worst state."""
    got, want = cc.biomarkers(trace), cc.biomarkers(true)
    found = [relative_l2(trace.voltage, true.voltage)]
    for name in ("apd90", "calcium_amplitude"):
        pairs = zip(got.get(name, ()), want.get(name, ()))
        found.append(max((np.nan_to_num(abs(a / b - 1), nan=1) for a, b in pairs if b > 0), default=0))
    states = [relative_l2(trace[name], true[name]) for name in true if np.abs(true[name]).max() > 1e-12]
    return np.array([*found, max(states)])


def verdict(stepper: cc.Stepper, dt: float, true: cc.Trace) -> tuple[str, str]:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = errors(beat(stepper, dt), true)
        except cc.SimulationError:
            return "fails", ""
    message = next((str(w.message) for w in said if w.category is cc.AccuracyWarning), "")
    detail = f"{np.round(100 * found, 2)} % {message}"
    if (found[:3] > LIMITS).any():
        return ("wrong, and warns" if message else "WRONG IN SILENCE"), detail
    if (found[:3] <= LIMITS / 4).all() and found[3] < 0.2:
        return ("RIGHT, BUT WARNS" if "off by" in message else "right"), detail
    return ("between, and warns" if message else "between"), detail


def sweep(effort: Effort, method: list[str] | None, verbose: bool) -> Table:
    warnings.simplefilter("ignore", cc.ModelWarning)
    methods = method or METHODS[: 1 if effort.quick else None]
    counts: Counter[str] = Counter()
    for name in referenced_models(effort):
        exact = cc.compile(model_path(name))
        true = beat(exact, rtol=1e-8, checks="off")
        for each in methods:
            stepper = cc.compile(model_path(name), each)
            for dt in STEPS:
                kind, detail = verdict(stepper, dt, true)
                counts[kind] += 1
                if verbose or kind.isupper():
                    print(f"{name} {each} {dt}: {kind} {detail}", flush=True)
    table = Table(["Runs that are", "Count"])
    for kind, count in counts.most_common():
        table.add(kind, str(count))
    table.require(not counts["WRONG IN SILENCE"], "a run was wrong and did not warn")
    return table


def strands(effort: Effort, step: float) -> Table:
    """A strand with every default, stimulated evenly, must do what one cell does."""
    warnings.simplefilter("ignore", cc.ModelWarning)
    table = Table(["Model", "Method", "Cell's step", "Potential (%)", "Calcium amplitude (%)", "Warns"])
    for name in referenced_models(effort):
        exact = cc.compile(model_path(name))
        record = [each for each in calcium_variables(exact.description) if each in exact.state_names][:1]
        current = -60 if exact.simulate(0).voltage[0] < -20 else -0.8
        true = exact.simulate(1000, protocol=cc.Pulse(1, 1, current), rtol=1e-8, checks="off")
        config = {
            "grid": {"size": ["0.4 mm"], "spacing": "0.2 mm"},
            "tissue": {"conductivity": "0.1 S/m"},
            "cell": {"model": str(model_path(name))},
            "solver": {"duration": "1000 ms", "step": f"{step} ms"},
            "stimulus": [
                {"from": ["0 mm"], "start": "1 ms", "duration": "1 ms", "current": f"{current} uA/uF"}
            ],
            "probe": [{"at": ["0 mm"], "name": "p", "record": record}],
            "output": {"picture": False},
        }
        with warnings.catch_warnings(record=True) as said, tempfile.TemporaryDirectory() as folder:
            warnings.simplefilter("always")
            (cell,) = cc.Tissue(config, threads=1).run(folder)["cells"]
            _, voltage, *ions = np.loadtxt(f"{folder}/probes.csv", delimiter=",", skiprows=1).T
        calcium = [abs(np.ptp(got) / np.ptp(true[want]) - 1) for got, want in zip(ions, record)]
        sizes = (figure(100 * x) for x in (relative_l2(voltage, true.voltage), max(calcium, default=0)))
        warned = [str(w.message) for w in said if w.category is cc.AccuracyWarning]
        table.add(*(row := [name, cell["method"], str(cell["step_ms"]), *sizes, "; ".join(warned)]))
        print(*row, file=sys.stderr, flush=True)
    return table


def _jobs(stepper: cc.Stepper, dt: float) -> dict[str, Callable[[str, int], None]]:
    def one_call(checks: str, size: int) -> None:
        stepper.simulate(size * dt, dt, sample=1000, checks=checks)

    def many_runs(checks: str, size: int) -> None:
        for _ in range(size // 20_000):
            stepper.simulate(20_000 * dt, dt, sample=1, checks=checks)

    def short_calls(checks: str, size: int) -> None:
        cells = stepper.cells(8, threads=1, checks=checks)
        for _ in range(size // 10):
            cells.advance(10 * dt, dt)

    def coupled(checks: str, size: int) -> None:
        cells = stepper.cells(200, threads=1, checks=checks)
        for _ in range(size):
            voltage = cells.voltage
            cells.advance(dt, dt, stimulus=voltage - np.roll(voltage, 1) - 1e-3 * np.random.rand(200))

    return {
        "one call": one_call,
        "many runs": many_runs,
        "short calls": short_calls,
        "coupled cells": coupled,
    }


def cost(effort: Effort) -> Table:
    """The time that is spent in the check, as a share of a job of about a second."""
    from cellml_compile.runtime.check.watch import Watch

    spent, depth = [0.0], [0]

    def timed(function: Callable[..., None]) -> Callable[..., None]:
        def wrapper(*args: object) -> None:
            began, depth[0] = time.thread_time(), depth[0] + 1
            function(*args)
            depth[0] -= 1
            spent[0] += 0 if depth[0] else time.thread_time() - began

        return wrapper

    Watch.visit, Watch.end, Watch._rehearse = map(timed, (Watch.visit, Watch.end, Watch._rehearse))
    table = Table(["Model", "Job", "In the check (%)", "Time over that with no check"])
    for name in effort.some(("luo-rudy", "ten-tusscher", "ohara-rudy", "iyer")):
        jobs = list(_jobs(cc.compile(model_path(name), "tmsd+be"), 0.02))
        for job in jobs[: 1 if effort.quick else None]:

            def seconds(checks: str, size: int, name: str = name, job: str = job) -> float:
                stepper = cc.compile(model_path(name), "tmsd+be")
                stepper.simulate(0.02, 0.02, checks="off")
                began, spent[0] = time.thread_time(), 0.0
                _jobs(stepper, 0.02)[job](checks, size)
                return time.thread_time() - began

            size = 2000
            while (taken := seconds("off", size)) < 0.1:
                size *= 4
            size = int(size / taken)
            plain, checked = np.min([[seconds("off", size), seconds("warn", size)] for _ in range(3)], axis=0)
            table.add(name, job, figure(100 * spent[0] / plain), figure(checked / plain))
    return table
