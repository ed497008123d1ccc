"""Multirate stepping and dynamic reformulation (Plank et al. 2008): their cost at 1 % error, and calcium's drift.

As in the paper, a step is judged by the potential alone, and no run checks its own step. The groups of `tmsd`
are those that it chooses itself, for which it judges calcium too.
"""

from __future__ import annotations

import time
import warnings
from functools import cache
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.references import Reference, relative_l2
from benchmarks.timing import Effort, Result, Table, figure
from cellml_compile.runtime.stepper import unaudited
from cellml_compile.studies.compare import Attempt, Comparison, StepSearch, candidate_steps

ON = {"reformulate": "on"}
CASES: dict[str, tuple[str, dict[str, Any], float]] = {
    "`rl`": ("rl", {}, 1e-4),
    "`rl`, reformulated": ("rl", ON, 1e-3),
    "`sast1+uni`": ("sast1+uni", {}, 1e-2),
    "`tmsd+uni`": ("tmsd+uni", {}, 2e-2),
    "`tmsd+be`": ("tmsd+be", {}, 2e-2),
    "`tmsd`, reformulated, no groups": ("tmsd", ON | {"groups": ""}, 2e-2),
    "`tmsd`, reformulated": ("tmsd", ON, 2e-2),
}
"""Each method, its options, and the step at which the search begins."""
TOLERANCE = 0.01


@cache
def largest_steps(name: str) -> dict[str, tuple[cc.Stepper, StepSearch, Attempt]]:
    reference, found = Reference.of(name), {}
    sample = reference.fields["trace"]["sample_ms"]
    experiment = Comparison(
        reference.fields["voltage"], sample * (len(reference.voltage) - 1), sample, relative_l2
    )
    for label, (method, options, first) in CASES.items():
        stepper = unaudited(cc.compile(model_path(name), method, options=options))
        search = StepSearch(stepper, experiment, reference.voltage, candidate_steps(experiment.duration))
        (outcome,) = search.find([TOLERANCE], first=first, smallest=2e-5)
        if outcome.run:
            found[label] = stepper, search, outcome.run
    return found


def one_cell(stepper: cc.Stepper, dt: float) -> float:
    began = time.process_time()
    stepper.simulate(1000, dt, sample=1)
    return time.process_time() - began


def speeds(found: dict[str, tuple[cc.Stepper, StepSearch, Attempt]], effort: Effort) -> Table:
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


def drift(found: dict[str, tuple[cc.Stepper, StepSearch, Attempt]], beats: int) -> Table:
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
        if run.dt > 1e-3:
            worst = np.abs(totals(stepper, dt=run.dt) / exact - 1).max()
            table.add(label, f"{run.dt:g}", f"{100 * run.error:.2f}", figure(100 * worst))
    return table


def gains(effort: Effort) -> Result:
    names = effort.some(("winslow", "jafri"))
    return Result("\n\n".join(f"### {name}\n\n{speeds(largest_steps(name), effort)}" for name in names))


def calcium_drift(effort: Effort) -> Table:
    warnings.simplefilter("ignore", cc.AccuracyWarning)  # The drift is what is measured, in range or not.
    return drift(largest_steps("winslow"), 3 if effort.quick else 100)
