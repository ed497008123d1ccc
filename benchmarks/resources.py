"""The sections on the machine, many cells, threads and memory. They time a user's defaults."""

from __future__ import annotations

import json
import os
import platform
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks import peers
from benchmarks.models import model_path
from benchmarks.timing import Effort, Table, figure, spread
from benchmarks.workloads import GRL1_MODELS, QUIET, TITLES, grl1_step, phases, population
from cellml_compile.backend.toolchain import find_toolchain
from cellml_compile.runtime.cpu import chosen_target, usable_cores

MILLION = 1_000_000

_MEMORY = """
import re, sys
import cellml_compile as cc
def status(key):
    return 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
stepper = cc.compile(sys.argv[1], sys.argv[2])
before = status("VmRSS")
cells = stepper.cells(int(sys.argv[3]))
cells.advance(0.02, 0.01)
print(status("VmHWM") - before)
"""


def _fresh_process(program: str, *arguments: object, **environment: str) -> Any:
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def machine(effort: Effort) -> Table:
    about = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    table = Table(["Processor", "Cores", "Vectors", "Compiler", "Python", "Peers"])
    table.add(
        named[1] if named else platform.machine(),
        str(usable_cores()),
        chosen_target(),
        find_toolchain().version(),
        platform.python_version(),
        ", ".join(f"{name} {peers.version(name) or 'absent'}" for name in ("gotranx", "myokit")),
    )
    return table


def million(effort: Effort) -> Table:
    table = Table(["Model", "Many steps a call, ns", "One step a call, ns", "Ratio", "One step of all, ms"])
    for name in effort.some(GRL1_MODELS):
        stepper, dt = cc.compile(model_path(name), "grl1"), grl1_step(name)
        costs = effort.interleave(
            {
                "many": population(name, stepper, dt, steps=400),
                "one": population(name, stepper, dt, count=MILLION, steps=1),
            }
        )
        whole = figure(costs["one"] * MILLION * 1e-6)
        table.add(TITLES[name], *map(figure, costs.values()), spread(costs["one"] / costs["many"]), whole)
    return table


def own_array(effort: Effort) -> Table:
    table = Table(["Model", "`Cells.advance`, ns", "`step`, an array per state", "`step`, a row per cell"])
    count, calls = 100_000, 7
    for name in effort.some(GRL1_MODELS):
        stepper, dt = cc.compile(model_path(name), "grl1"), grl1_step(name)
        rows = phases(name, stepper.state_names, count)

        def timer(states: np.ndarray, stepper: cc.Stepper = stepper, dt: float = dt) -> float:
            began = time.process_time()
            for _ in range(calls):
                stepper.step(states, QUIET[0], dt, threads=1)
            return (time.process_time() - began) * 1e9 / (count * calls)

        timers = {"columns": partial(timer, rows.T.copy()), "rows": partial(timer, rows.T)}
        timers["rows"]()  # The first call tries the step on a beat.
        costs = effort.interleave(
            {"cells": population(name, stepper, dt, count=count, steps=1, calls=calls), **timers}
        )
        table.add(
            TITLES[name], figure(costs["cells"]), *(spread(costs[each] / costs["cells"]) for each in timers)
        )
    return table


def threads(effort: Effort) -> Table:
    table = Table(["Model", "Method", "Cells", "Steps a call", "One thread, ns", "Two, ns", "Ratio"])
    if usable_cores() < 2:
        table.notes.append("Not measured: this machine has one core.")
        return table
    cases = [(name, "grl1", grl1_step(name), 16_384, 200, 1) for name in effort.some(GRL1_MODELS)]
    if not effort.quick and not effort.only:
        cases += [("bondarenko", "sast1+uni", 0.02, 16_384, 100, 1)]
        cases += [("ten-tusscher", "grl1", 0.01, MILLION, 1, 4)]
    cases += [(name, "grl1", grl1_step(name), 10_000, 1, 200) for name in effort.some(GRL1_MODELS)]
    for name, method, dt, count, steps, calls in cases:
        stepper, work = cc.compile(model_path(name), method), {"count": count, "steps": steps, "calls": calls}
        costs = effort.interleave(
            {
                str(n): population(name, stepper, dt, threads=n, clock=time.perf_counter, **work)
                for n in (1, 2)
            }
        )
        ratio = costs["1"] / costs["2"]
        cells = f"`{method}`", f"{count:,}", str(steps), *map(figure, costs.values()), spread(ratio)
        table.add(TITLES[name], *cells)
    return table


def counts(effort: Effort) -> Table:
    sizes = [10**power for power in range(4, 7 if effort.quick else 8)]
    table = Table(["Model", *(f"{size:,} cells, ns" for size in sizes), "Dearest to cheapest"])
    for name in effort.some(GRL1_MODELS[:2]):
        stepper = cc.compile(model_path(name), "grl1")
        costs = effort.interleave(
            {str(n): population(name, stepper, 0.01, count=n, steps=1, calls=-(-MILLION // n)) for n in sizes}
        )
        ordered = sorted(costs.values(), key=np.median)
        table.add(TITLES[name], *map(figure, costs.values()), spread(ordered[-1] / ordered[0]))
    return table


def memory(effort: Effort) -> Table:
    table = Table(["Model", "States, MB", "Growth of the process, MB", "Ratio"])
    if not Path("/proc/self/status").exists():
        table.notes.append("Not measured: this needs Linux.")
        return table
    for name in effort.some(GRL1_MODELS):
        states = 8 * MILLION * len(cc.compile(model_path(name), "sast1+uni").state_names)
        grown = _fresh_process(_MEMORY, model_path(name), "sast1+uni", MILLION)
        table.add(TITLES[name], figure(states / 1e6), figure(grown / 1e6), figure(grown / states))
    return table
