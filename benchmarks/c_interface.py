"""The C interface's cost per cell and step, beside that of `Cells` on one thread.

python benchmarks/c_interface.py [--quick] [MODEL...]
"""

from __future__ import annotations

import argparse
import ctypes
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from timing import Effort, Table, figure

import cellml_compile as cc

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
        raise SystemExit("the run in C failed")
    return seconds


def in_python(stepper: cc.Stepper, count: int, calls: int, steps: int) -> float:
    cells, stimulus, duration = stepper.cells(count, threads=1), np.zeros(count), steps * stepper.dt
    began = time.process_time()
    if count == 1:
        stepper.simulate(duration, sample=duration)
    for _ in range(calls if count > 1 else 0):
        cells.advance(duration, stimulus=stimulus)
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["luo_rudy_1991", "bondarenko_2004"])
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    effort, table = Effort(args.quick), Table(["Model", "Cells", "Steps per call", "Python", *LAYOUTS])
    for model in effort.some(args.models):
        with tempfile.TemporaryDirectory() as folder:
            loaded, stepper = library(model, Path(folder)), cc.compile(model, METHOD)
            for count, calls, steps in CASES:
                timers = {"Python": partial(in_python, stepper, count, calls, steps)}
                timers |= {n: partial(in_c, loaded, i, count, calls, steps) for i, n in enumerate(LAYOUTS)}
                costs = [1e9 * s / (count * calls * steps) for s in effort.interleave(timers).values()]
                table.add(Path(model).stem, f"{count:,}", f"{steps:,}", *map(figure, costs))
    print(f"ns of CPU time per cell and step, under {METHOD}\n\n{table}")


if __name__ == "__main__":
    main()
