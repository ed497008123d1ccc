"""Does `auto` keep its promises on the public cardiac models?

    python benchmarks/auto.py [MODEL ...] [--tolerance 0.01] [--compare]

Each search starts from an empty cache. Its choice is measured against the model's public reference, and is then
run for 20 beats at twice the pacing rate. With --compare, its cost is timed in turn with the cheapest method that
the command `compare` finds at the same tolerance. That takes several times as long.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import math
import os
import tempfile
import time
from dataclasses import replace
from functools import partial

import numpy as np
from references import Reference, model_path, referenced_models, relative_l2, require_shared
from timing import Effort, Table, figure

import cellml_compile as cc
from cellml_compile.cli.main import main as command
from cellml_compile.search.trials import make_trial
from cellml_compile.settings import read_settings
from cellml_compile.studies.compare import Experiment, OutOfTimeError, simulate

BEATS = 20


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def twice_as_fast(name: str, stepper: cc.Stepper) -> float | None:
    """The error against a converged run: infinite if the run fails or warns. None with no periodic stimulus."""
    own = stepper.pacing()
    if own is None or own.period == math.inf:
        return None
    duration = own.start + BEATS * own.period / 2
    run = Experiment(None, duration, 0.5, relative_l2, cc.Pacing(own.period / 2), checks="off")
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--compare", action="store_true")
    args = parser.parse_args()
    require_shared()
    head = ["Model", "Choice", "Step (ms)", "Error (%)", "At twice the rate (%)", "Search (s)", "CPU (s)"]
    table, results = Table(head + ["Best of `compare`", "Cost ratio"] * args.compare), []
    print(table, flush=True)
    for name in args.models or referenced_models():
        with tempfile.TemporaryDirectory() as cache:
            os.environ["CELLML_COMPILE_CACHE"] = cache
            results.append(found := measure(name, args.tolerance, args.compare))
        cells = [name, found["choice"], figure(found["dt"]), figure(100 * found["error"])]
        cells += ["-" if found["faster"] is None else figure(100 * found["faster"])]
        cells += [figure(found["seconds"]), figure(found["cpu"])]
        cells += [found["best"], figure(found["ratio"])] if args.compare else []
        print(f"| {' | '.join(cells)} |", flush=True)
    table.at_most("error", [found["error"] for found in results], args.tolerance)
    table.at_most("seconds of search", [found["seconds"] for found in results], 60)
    unstable = sum(found["faster"] == math.inf for found in results)
    table.at_most("models unstable at twice the rate", [np.array(unstable)], 0)
    if args.compare:
        table.at_most("cost over the best of `compare`", [found["ratio"] for found in results], 1.3)
    print("", *(f"- {note}" for note in table.notes), sep="\n")


if __name__ == "__main__":
    main()
