"""Multirate stepping and dynamic reformulation (Plank et al. 2008) on public models: cost, drift, a million cells.

As in the paper, every state is judged. No run checks its own step.
"""

from __future__ import annotations

import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.plank_ecme import MODEL, ON, PAPERS_GROUPS, PAPERS_STEP
from benchmarks.timing import Effort, Result, Table, Timer, figure
from cellml_compile.runtime.stepper import unaudited
from cellml_compile.studies.compare import Attempt, Comparison, StepSearch, candidate_steps, states_of

CASES: dict[str, tuple[str, dict[str, Any], float]] = {
    "`rl`": ("rl", {}, 1e-4),
    "`rl`, reformulated": ("rl", ON, 1e-3),
    "`tmsd+be`": ("tmsd+be", {}, 2e-2),
    "`tmsd`, reformulated, no groups": ("tmsd", ON | {"groups": ""}, 2e-2),
    "`tmsd`, reformulated": ("tmsd", ON, 2e-2),
}
"""Each method, its options, and the step at which the search begins."""
TOLERANCE = 0.01
BEAT, SAMPLE = 1000, 0.02
MILLION_STEP = 0.02
MILLION_CASES: dict[str, list[tuple[str, dict[str, Any], float]]] = {
    "beeler_reuter_model_1977": [("rl", {}, MILLION_STEP)],
    "courtemanche_ramirez_nattel_1998": [("rl", {}, MILLION_STEP)],
    "faber_rudy_2000": [("rl", {}, MILLION_STEP)],
    "mahajan_shiferaw_2008": [("rl", {}, MILLION_STEP)],
    MODEL: [
        ("tmsd", ON | {"groups": {8: [*PAPERS_GROUPS[8], *PAPERS_GROUPS[40]]}}, PAPERS_STEP),
        ("tmsd", ON | {"groups": ""}, MILLION_STEP),
    ],
}
"""The models of the paper's table 1, each with methods, options and smallest steps.

Beeler-Reuter stands in for Drouhard and Roberge's revision of it. No group outlasts a call, so the paper's slowest
takes 20 us too.
"""

Found = dict[str, tuple[cc.Stepper, StepSearch, Attempt]]


def worst_of_range(values: np.ndarray, true: np.ndarray) -> float:
    """The largest root-mean-square error of any state that moves, over its range."""
    moves = np.ptp(true, axis=0) > 1e-12 * np.abs(true).max(axis=0)
    return float(
        np.max(np.sqrt(np.mean((values - true)[:, moves] ** 2, axis=0)) / np.ptp(true, axis=0)[moves])
    )


def true_beat(path: Path | str) -> np.ndarray:
    return states_of(cc.compile(path, tables=False).simulate(BEAT, sample=SAMPLE, rtol=1e-9, atol=1e-13))


@cache
def largest_steps(name: str) -> Found:
    path, found = model_path(name), {}
    experiment, true = Comparison(None, BEAT, SAMPLE, worst_of_range), true_beat(path)

    def search_of(method: str, **settings: Any) -> tuple[cc.Stepper, StepSearch]:
        stepper = unaudited(cc.compile(path, method, **settings))
        return stepper, StepSearch(stepper, experiment, true, candidate_steps(BEAT))

    for label, (method, options, first) in CASES.items():
        stepper, search = search_of(method, options=options)
        (outcome,) = search.find([TOLERANCE], first=first, smallest=2e-5)
        if outcome.run:
            found[label] = stepper, search, outcome.run
    stepper, search = search_of("tmsd", options=ON, dt=PAPERS_STEP)
    if not (run := search.run(PAPERS_STEP)).fault:
        found["`tmsd`, reformulated, at the paper's step"] = stepper, search, run
    return found


def one_cell(stepper: cc.Stepper, dt: float) -> float:
    began = time.process_time()
    stepper.simulate(1000, dt, sample=1)
    return time.process_time() - began


def speeds(found: Found, effort: Effort) -> Table:
    one = effort.interleave({k: lambda s=s, r=r: one_cell(s, r.dt) for k, (s, _, r) in found.items()})
    many = effort.interleave({k: lambda s=s, r=r: s.cost(r) or np.nan for k, (_, s, r) in found.items()})
    table = Table(["Method", "Step, ms", "Error, %", "One cell, ms", "Gain", "Many cells, ms each", "Gain"])
    for label, (_, _, run) in found.items():
        costs = [(1e3 * cost[label].min(), cost["`rl`"].min() / cost[label].min()) for cost in (one, many)]
        table.add(
            label, f"{run.dt:g}", f"{100 * run.error:.2f}", *(figure(x) for pair in costs for x in pair)
        )
    return table


def total_calcium(stepper: cc.Stepper, state: np.ndarray) -> float:
    """In Winslow 1999: free and bound, in every compartment, from the model's own volumes and buffers."""
    y = {name.rpartition(".")[2]: value for name, value in zip(stepper.state_names, state)}

    def with_calmodulin(free: float) -> float:
        return free + 0.05 * free / (0.00238 + free)

    cytosol = with_calmodulin(y["Cai"]) + 0.07 * y["LTRPNCa"] + 0.14 * y["HTRPNCa"]
    junctional = y["Ca_JSR"] + 15 * y["Ca_JSR"] / (0.8 + y["Ca_JSR"])
    return 25.84 * cytosol + 0.0012 * with_calmodulin(y["Ca_ss"]) + 0.16 * junctional + 2.1 * y["Ca_NSR"]


def drift(found: Found, beats: int) -> Table:
    """The worst distance from an accurate run, over the ends of all beats.

    The file's own switch holds sodium and potassium. Without it, beats turn irregular after a minute.
    """

    def totals(stepper: cc.Stepper, **pace: float) -> np.ndarray:
        trace = stepper.simulate(
            1000 * beats, sample=1000, protocol=cc.Pacing(1000), parameters={"conc_clamp": 0}, **pace
        )
        rows = np.transpose([trace[name] for name in stepper.state_names])
        return np.array([total_calcium(stepper, row) for row in rows])

    exact = totals(cc.compile(model_path("winslow"), tables=False), rtol=1e-9)
    table = Table(["Method", "Step, ms", "Error of a beat, %", f"Drift of total calcium in {beats} beats, %"])
    for label, (stepper, _, run) in found.items():
        if run.dt > PAPERS_STEP:
            worst = np.abs(totals(stepper, dt=run.dt) / exact - 1).max()
            table.add(label, f"{run.dt:g}", f"{100 * run.error:.2f}", figure(100 * worst))
    return table


def gains(effort: Effort) -> Result:
    names = effort.some(("winslow", "jafri"))
    return Result("\n\n".join(f"### {name}\n\n{speeds(largest_steps(name), effort)}" for name in names))


def calcium_drift(effort: Effort) -> Table:
    warnings.simplefilter("ignore", cc.AccuracyWarning)  # The drift is what is measured, in range or not.
    return drift(largest_steps("winslow"), 3 if effort.quick else 100)


def _steps_of_all(stepper: cc.Stepper, dt: float, true: np.ndarray, count: int) -> Timer:
    """CPU seconds for one call of all cells. They stand at all phases of the beat, with neighbours alike."""
    cells = stepper.cells(
        count, state=true[np.arange(count) * len(true) // count], start=BEAT / 2 + 20, threads=1
    )
    cells.advance(MILLION_STEP, dt)  # Fills the tables.

    def timer() -> float:
        began = time.process_time()
        cells.advance(MILLION_STEP, dt)
        return time.process_time() - began

    return timer


def million(effort: Effort) -> Table:
    """Uncoupled cells, 20 us a call, as a tissue would take them. A few calls are timed, and not the second."""
    count = 10_000 if effort.quick else 1_000_000
    heads = ["Smallest step, us", "Error, %", "A call, ns a cell", "A second of a million, CPU minutes"]
    table = Table(["Model", "States", "Method", *heads])
    for name in effort.some(MILLION_CASES):
        path = name if name == MODEL else model_path(name)
        true = true_beat(path)
        for method, options, dt in MILLION_CASES[name]:
            stepper = unaudited(cc.compile(path, method, options=options))
            row = name, str(true.shape[1]), f"`{method}`", f"{1000 * dt:g}"
            beat = StepSearch(stepper, Comparison(None, BEAT, SAMPLE, worst_of_range), true, [dt])
            if (run := beat.run(dt)).fault:
                table.add(*row, f"it {run.fault}")
                continue
            call = effort.interleave({name: _steps_of_all(stepper, dt, true, count)})[name].min() / count
            costs = figure(1e9 * call), figure(1e6 * call * BEAT / MILLION_STEP / 60)
            table.add(*row, f"{100 * run.error:.2f}", *costs)
    return table
