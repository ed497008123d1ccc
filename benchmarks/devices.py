"""OpenCL against the processor, and what nvcc makes of the CUDA."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks.models import cardiac_models
from benchmarks.needs import require_program
from benchmarks.references import relative_l2
from benchmarks.timing import Effort, Table, figure, spread
from cellml_compile.export.c_source import SourceFiles
from cellml_compile.pipeline import libraries
from cellml_compile.runtime.device.opencl import find_device
from cellml_compile.search.settle import settled
from cellml_compile.settings import read_settings

METHOD = "sast1+uni"
_STEPS = (0.01, 0.002, 0.0005)
"""In ms. A beat takes the first at which the processor's stays finite."""
_AGREEMENT, _WITH_TABLES = 1e-6, 1e-4
_GATES, _CHAINS = "luo_rudy_1991", "stary_2015"
BUNDLED = {
    **dict.fromkeys(["euler", "rl", "rk2", "rk4", "sast1", "sast2", "be", "block", "partitioned"], _GATES),
    **dict.fromkeys(["sast2+uni", "sast1+mrl", "sast1+hos", "tmsd+be"], _CHAINS),
}
_TIMED = {_GATES: "rl", "ten_tusscher_2006_epi": "rl", "bondarenko_2004": METHOD}


def stepper_for_both(model: cc.Model, method: str, **choices: Any) -> cc.Stepper:
    """As `compile` gives it, but its first build has the program for a device, which saves a second."""
    settings = settled(model, read_settings(model.path, method, **choices))
    return libraries.stepper(model, replace(settings, device=True))


def _beat(stepper: cc.Stepper, device: str, dt: float) -> np.ndarray:
    """The states at each millisecond of a second that holds the first stimulus."""
    pacing = stepper.pacing()
    start = max((pacing.start or 0.0) - 100, 0.0) if pacing else 0.0
    cells, rows = stepper.cells(1, start=start, checks="off", device=device), []
    for _ in range(1000):
        cells.advance(1, dt)
        rows.append(cells.state[0])
    return np.array(rows)


def _fails_alike(stepper: cc.Stepper, device: str, dt: float, failure: cc.SimulationError) -> bool:
    try:
        _beat(stepper, device, dt)
    except cc.SimulationError as error:
        return (error.variable, error.time) == (failure.variable, failure.time)
    return False


def _compare(table: Table, label: str, stepper: cc.Stepper, device: str, allowed: float) -> float:
    for dt in _STEPS:
        try:
            expected = _beat(stepper, "cpu", dt)
            break
        except cc.SimulationError as error:
            failure = error
    else:
        table.add(label, f"{dt:g}", "diverges")
        table.require(
            _fails_alike(stepper, device, dt, failure), f"{label} does not fail as on the processor"
        )
        print(*table.rows[-1], file=sys.stderr, flush=True)
        return 0.0
    found = _beat(stepper, device, dt)
    errors = [relative_l2(a, b) if b.any() else np.abs(a).max() for a, b in zip(found.T, expected.T)]
    worst, names = int(np.argmax(errors)), stepper.state_names
    potential = (
        errors[names.index(stepper.description.voltage)] if stepper.description.voltage in names else np.nan
    )
    table.add(label, f"{dt:g}", f"{potential:.1e}", f"{errors[worst]:.1e}", names[worst])
    table.require(errors[worst] <= allowed, f"{label} is over {allowed:g} from the processor")
    print(*table.rows[-1], file=sys.stderr, flush=True)
    return errors[worst]


def _comparison(first: str, device: str) -> Table:
    table = Table([first, "Step (ms)", "The potential", "The worst state", "Which"])
    table.notes.append(
        f"The relative L2 difference over a second, between {find_device(device).name} and the processor."
    )
    return table


def accuracy(effort: Effort, device: str, tables: bool) -> Table:
    table, worst = _comparison("Model", device), 0.0
    for name in effort.some(cardiac_models()):
        stepper = stepper_for_both(cc.load(cardiac_models()[name]), METHOD, tables=tables)
        allowed = _WITH_TABLES if tables else _AGREEMENT
        worst = max(worst, _compare(table, name, stepper, device, allowed))
    table.notes.append(f"The worst of {len(table.rows)} models under `{METHOD}` is {worst:.1e}.")
    return table


def methods(effort: Effort, device: str) -> Table:
    return compared(effort.some(BUNDLED), device)


def compared(methods: list[str], device: str) -> Table:
    table = _comparison("Method", device)
    for method in methods:
        stepper = stepper_for_both(cc.load(BUNDLED[method]), method, tables=False)
        _compare(table, f"`{method}` on {BUNDLED[method]}", stepper, device, _AGREEMENT)
    return table


def _nanoseconds(cells: cc.Cells, steps: int, clock: Any) -> float:
    began = clock()
    cells.advance(0.01 * steps, 0.01)
    return float((clock() - began) / steps / len(cells) * 1e9)


def speed(effort: Effort, device: str, cells: int | None) -> Table:
    found = find_device(device)
    count, clock = (
        cells or (10**6 if found.is_gpu else 4096),
        time.perf_counter if found.is_gpu else time.process_time,
    )
    table = Table(["Model", "Method", "Precision", "Device (ns)", "One core (ns)", "Times faster"])
    for name in effort.some(_TIMED):
        for precision in ("double", "single"):
            stepper = cc.compile(name, _TIMED[name], precision=precision)
            beat = stepper.simulate(500, checks="off")
            phases = np.column_stack([beat[state] for state in stepper.state_names])
            timers = {}
            for where, size in ((device, count), ("cpu", min(count, 16384))):
                state = phases[np.linspace(0, len(phases) - 1, size).astype(int)]
                some = stepper.cells(size, state=state, threads=1, checks="off", device=where)
                timers[where] = partial(_nanoseconds, some, 40, clock)
                timers[where]()
            ours, core = effort.interleave(timers).values()
            table.add(name, f"`{_TIMED[name]}`", precision, figure(ours), figure(core), spread(core / ours))
    table.notes.append(
        f"A step of one among {count:,} cells, on {found.name}. Neighbours are at nearby phases of a beat."
    )
    return table


def _compiled(path: Path, arch: str) -> str:
    """What nvcc says of the model's file. A warning is an error."""
    with tempfile.TemporaryDirectory() as folder:
        files = SourceFiles(Path(folder), "cell", "cuda")
        files.write(cc.load(path), read_settings(str(path), METHOD, name="cell"), None)
        words = ["nvcc", f"-arch={arch}", "-cubin", "--Werror=all-warnings", "-Xptxas=-v", "cell.cu"]
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
    return done.stdout + done.stderr + "warning" * bool(done.returncode)


def cuda(effort: Effort, arch: str) -> Table:
    require_program("nvcc")
    table = Table(["Model", "Registers", "Stack (bytes)", "Spilled (bytes)"])
    for name in effort.some(cardiac_models()):
        said = _compiled(cardiac_models()[name], arch)
        pattern = (
            r"for cell_step_kernel\s+(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
        )
        if found := re.search(pattern, said, re.DOTALL):
            table.add(name, found[3], found[1], found[2])
            print(*table.rows[-1], file=sys.stderr, flush=True)
        table.require(bool(found) and "warning" not in said, f"nvcc says of {name}: {said[:400]}")
    table.notes.append(
        f"The kernel of a step of `{METHOD}`, with tables and in double precision, for {arch}."
    )
    return table
