"""The C interface's cost per cell and step, beside that of `Cells` on one thread, on two bundled models."""

from __future__ import annotations

import ctypes
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import cellml_compile as cc
from benchmarks.needs import Wrong, require_program
from benchmarks.timing import Effort, Table, figure
from cellml_compile.runtime.stepper import unaudited

METHOD = "sast1+uni"
LAYOUTS = ("C, rows", "C, columns", "C, columns, held")
CASES = ((100_000, 10, 1), (5_000, 200, 1), (5_000, 2, 100), (1, 1, 50_000))
"""Cells, calls, and steps per call."""


def library(model: str, folder: Path) -> ctypes.CDLL:
    words = [model, "--method", METHOD, "--source-only", "--name", "m", "-o", str(folder)]
    subprocess.run([sys.executable, "-m", "cellml_compile", *words], check=True, stdout=subprocess.DEVNULL)
    sources = ["m.c", str(Path(__file__).resolve().with_suffix(".c"))]
    build = ["cc", "-O2", "-march=native", "-shared", "-fPIC", "-I.", *sources, "-o", "m.so", "-lm"]
    subprocess.run(build, check=True, cwd=folder)
    loaded = ctypes.CDLL(str(folder / "m.so"))
    loaded.timed.restype = ctypes.c_double
    return loaded


def in_c(loaded: ctypes.CDLL, layout: int, count: int, calls: int, steps: int) -> float:
    seconds: float = loaded.timed(ctypes.c_size_t(count), layout, calls, steps)
    if seconds < 0:
        raise Wrong("the run in C failed")
    return seconds


def in_python(stepper: cc.Stepper, count: int, calls: int, steps: int) -> float:
    stepper = unaudited(stepper)  # The C interface does not check its step either.
    cells, stimulus, duration = stepper.cells(count, threads=1), np.zeros(count), steps * stepper.dt
    began = time.process_time()
    if count == 1:
        stepper.simulate(duration, sample=duration)
    for _ in range(calls if count > 1 else 0):
        cells.advance(duration, stimulus=stimulus)
    return time.process_time() - began


def costs(effort: Effort) -> Table:
    require_program("cc")
    table = Table(["Model", "Cells", "Steps per call", "Python", *LAYOUTS])
    for model in effort.some(("luo_rudy_1991", "bondarenko_2004")):
        with tempfile.TemporaryDirectory() as folder:
            loaded, stepper = library(model, Path(folder)), cc.compile(model, METHOD)
            for count, calls, steps in CASES:
                timers = {"Python": partial(in_python, stepper, count, calls, steps)}
                timers |= {n: partial(in_c, loaded, i, count, calls, steps) for i, n in enumerate(LAYOUTS)}
                each = [1e9 * s / (count * calls * steps) for s in effort.interleave(timers).values()]
                table.add(model, f"{count:,}", f"{steps:,}", *map(figure, each))
    table.notes.append(f"Nanoseconds of CPU time per cell and step, under `{METHOD}`.")
    return table
