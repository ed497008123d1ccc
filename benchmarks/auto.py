"""Does `auto` keep its promises on the public cardiac models?

Each search starts from an empty cache. Its choice is measured against the model's reference, and is then run for
20 beats at twice the pacing rate. With --compare, its cost is timed in turn with the cheapest method that the
command `compare` finds at the same tolerance. Both judge calcium and the other states too, whereas the errors
that are printed are those of the potential.
"""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from unittest import mock

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.references import Reference, referenced_models, relative_l2
from benchmarks.timing import Effort, Table, figure
from cellml_compile.cli.main import main as command
from cellml_compile.search.trials import make_trial
from cellml_compile.settings import read_settings
from cellml_compile.studies.compare import Comparison, OutOfTimeError, simulate

BEATS = 20


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def twice_as_fast(name: str, stepper: cc.Stepper) -> float | None:
    """The error against a converged run: infinite if it fails or leaves a range. None with no periodic stimulus."""
    own = stepper.pacing()
    if own is None or own.period == math.inf:
        return None
    duration = own.start + BEATS * own.period / 2
    run = Comparison(None, duration, 0.5, relative_l2, cc.Pacing(own.period / 2), checks="off")
    adaptive = cc.compile(model_path(name), tables=False)
    try:
        exact = simulate(adaptive, run, duration, deadline=time.thread_time() + 30, rtol=1e-7)
    except OutOfTimeError:  # Error control crawls along a threshold.
        exact = simulate(stepper, run, stepper.dt / 100)
    try:
        return relative_l2(simulate(stepper, replace(run, checks="raise"), stepper.dt).voltage, exact.voltage)
    except cc.SimulationError:
        return math.inf


def against_compare(name: str, stepper: cc.Stepper, tolerance: float) -> tuple[str, float]:
    """The best that `compare` finds, and the choice's cost as a multiple of that one's."""
    model = cc.load(model_path(name))
    trial = make_trial(model, read_settings(model.path, "auto", tolerance=tolerance), None)
    words = ["--tolerance", str(tolerance), "--duration", str(trial.experiment.duration), "--json"]
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        command(["compare", model.path, *words, "--time-limit", "5"])
    found = json.loads(printed.getvalue())
    best = min(found["results"], key=lambda row: row["seconds_per_cell"] or math.inf)
    settings = replace(read_settings(model.path, best["method"]), options=found["options"][best["method"]])
    timers = {}
    for label, rival, dt in (("auto", stepper, stepper.dt), ("best", trial.stepper(settings), best["dt"])):
        search = trial.search(rival)
        timers[label] = partial(search.cost, search.run(dt))
    costs = Effort(quick=False).interleave(timers)
    return f"`{best['method']}` at {best['dt']:g}", costs["auto"].min() / costs["best"].min()


def measure(name: str, tolerance: float, compare: bool) -> dict:
    began, work = time.perf_counter(), cpu_seconds()
    stepper = cc.compile(model_path(name), "auto", tolerance=tolerance)
    found = {"seconds": time.perf_counter() - began, "cpu": cpu_seconds() - work}
    reference = Reference.of(name)
    found["choice"] = f"`{stepper.method}`" + " in groups" * bool(stepper.options.get("groups"))
    found["dt"], found["error"] = stepper.dt, relative_l2(reference.run(stepper, None), reference.voltage)
    found["faster"] = twice_as_fast(name, stepper)
    found["best"], found["ratio"] = against_compare(name, stepper, tolerance) if compare else ("", None)
    return found


def choices(effort: Effort, tolerance: float, compare: bool) -> Table:
    head = ["Model", "Choice", "Step (ms)", "Error (%)", "At twice the rate (%)", "Search (s)", "CPU (s)"]
    table = Table(head + ["Best of `compare`", "Cost ratio"] * compare)
    for name in referenced_models(effort):
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, CELLML_COMPILE_CACHE=cache):
            found = measure(name, tolerance, compare)
        cells = [name, found["choice"], figure(found["dt"]), figure(100 * found["error"])]
        cells += ["-" if found["faster"] is None else figure(100 * found["faster"])]
        cells += [figure(found["seconds"]), figure(found["cpu"])]
        cells += [found["best"], figure(found["ratio"])] if compare else []
        print(*cells, sep=" | ", file=sys.stderr, flush=True)
        table.add(*cells)
        table.require(found["error"] <= tolerance, f"the choice for {name} is not within the tolerance")
        table.require(found["faster"] != math.inf, f"the choice for {name} fails at twice the rate")
    return table
