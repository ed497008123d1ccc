"""The section on how far a step is from the processor's limit.

Virtual machines seldom offer hardware counters, so instructions are counted by single-stepping a short run.
"""

from __future__ import annotations

import ctypes
import re
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import cffi
import numpy as np

import cellml_compile as cc
from benchmarks.peers import native_library
from benchmarks.timing import Effort, Table, figure
from benchmarks.workloads import (
    GRL1_MODELS,
    MARKOV_MODELS,
    QUIET,
    TITLES,
    build,
    grl1_step,
    phases,
    population,
)
from cellml_compile.runtime import cpu
from cellml_compile.runtime import job as jobs

_VECTORS = 4
"""Vectors of cells whose instructions are counted. Each instruction takes many microseconds."""
_CHAINS = 12
"""Independent operations in flight: enough to hide their latency, and few enough for the registers."""
_SOURCE = r"""
#define _GNU_SOURCE
#include <signal.h>
#include <stdint.h>
#include <ucontext.h>

typedef double vector __attribute__((vector_size(8 * WIDTH)));
#define PEAK(name, expression) \
void name(long turns, double seed) \
{ \
    vector x[CHAINS], a = (vector){0} + seed, b = a * 1e-9; \
    for (int i = 0; i < CHAINS; i++) x[i] = a + (double)i; \
    while (turns--) for (int i = 0; i < CHAINS; i++) { \
        vector y = x[i]; \
        y = expression; \
        __asm__ volatile("" : "+v"(y)); \
        x[i] = y; \
    } \
}
PEAK(peak_fma, y * a + b)
PEAK(peak_add, y + b)
PEAK(peak_divide, y / a)

static uint64_t base, size, *visits;
static void visit(int signal, siginfo_t *info, void *context)
{
    const uint64_t offset = ((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP] - base;
    if (offset < size) visits[offset]++;
}
/* The trap flag raises a signal after every instruction. */
void count(void (*work)(void *, void *), void *job, void *report, uint64_t from, uint64_t length, uint64_t *counts)
{
    struct sigaction before;
    base = from, size = length, visits = counts;
    sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = visit, .sa_flags = SA_SIGINFO}, &before);
    __asm__ volatile("pushfq; orq $0x100, (%%rsp); popfq" ::: "memory", "cc");
    work(job, report);
    __asm__ volatile("pushfq; andq $~0x100, (%%rsp); popfq; nop" ::: "memory", "cc");
    sigaction(SIGTRAP, &before, 0);
}
"""
_KINDS = {
    "fma": r"vfn?m(add|sub)\d+pd",
    "multiply": "v?mulpd",
    "add": "v?(add|sub)pd",
    "divide": "v?(div|sqrt)pd",
}


def _probe(width: int) -> ctypes.CDLL:
    flags = ["-O3", "-march=native", "-ffp-contract=fast", "-mno-red-zone"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "probe.so")
        path.write_bytes(native_library(_SOURCE, [*flags, f"-DWIDTH={width}", f"-DCHAINS={_CHAINS}"]))
        return ctypes.CDLL(str(path))


def _peak(probe: ctypes.CDLL, kind: str, turns: int = 1_000_000) -> float:
    """Nanoseconds per vector instruction, at best."""
    began = time.process_time()
    probe[f"peak_{kind}"](ctypes.c_long(turns), ctypes.c_double(1 - 1e-9))
    return (time.process_time() - began) * 1e9 / (turns * _CHAINS)


def _mapping(address: int) -> tuple[Path, int]:
    """The library that holds an address, and where it is loaded."""
    maps = re.findall(r"^(\w+)-(\w+) .*? (/.*)$", Path("/proc/self/maps").read_text(), re.MULTILINE)
    path = next(path for low, high, path in maps if int(low, 16) <= address < int(high, 16))
    return Path(path), min(int(low, 16) for low, _, other in maps if other == path)


def _visits(probe: ctypes.CDLL, cells: cc.Cells, steps: int, dt: float) -> tuple[Path, np.ndarray]:
    """The library, and how often some steps execute each of its addresses."""
    calls = []

    def counted(job: jobs.Job, seconds: float) -> None:
        addresses = [int(cffi.FFI().cast("uintptr_t", each)) for each in (job.work, job.c, job.reports[0])]
        binary, base = _mapping(addresses[0])
        counts = np.zeros(binary.stat().st_size, dtype=np.int64)
        probe.count(*map(ctypes.c_uint64, (*addresses, base, len(counts), counts.ctypes.data)))
        calls.append((binary, counts))

    with mock.patch.object(jobs.Job, "run", counted):
        cells.advance(steps * dt, dt)
    [call] = calls
    return call


def _instructions(probe: ctypes.CDLL, name: str, stepper: cc.Stepper, dt: float, width: int) -> Counter[str]:
    """The instructions of each kind that a vector of cells executes in a step, without those of the call."""
    states = phases(name, stepper.state_names, _VECTORS * width)
    (binary, fewer), (_, more) = (
        _visits(probe, stepper.cells(len(states), state=states, threads=1, start=QUIET[0]), steps, dt)
        for steps in (2, 3)
    )
    executed = (more - fewer) / _VECTORS
    listing = subprocess.run(["objdump", "-d", "--no-show-raw-insn", binary], capture_output=True, check=True)
    kinds: Counter[str] = Counter(all=executed.sum())
    for address, mnemonic in re.findall(r"^ *([0-9a-f]+):\t(\S+)", listing.stdout.decode(), re.MULTILINE):
        for kind, pattern in _KINDS.items() if executed[int(address, 16)] else ():
            kinds[kind] += executed[int(address, 16)] * bool(re.fullmatch(pattern, mnemonic))
    return kinds


def limit(effort: Effort) -> Table:
    counted = ["Instructions", "FMA", "Multiply", "Add", "Divide"]
    table = Table(
        ["Model", "Method", *counted, "Time, ns", "Floor, ns", "Floor to time", "GFLOP/s", "Of peak"]
    )
    if cpu.machine() != "linux-x86_64" or cpu.chosen_target() == "baseline" or not shutil.which("objdump"):
        table.notes.append("Not measured: this needs Linux on x86-64 with FMA, and objdump.")
        return table
    width = cpu.CELLS_PER_VECTOR[cpu.chosen_target()]
    probe = _probe(width)
    peaks = effort.interleave({kind: partial(_peak, probe, kind) for kind in ("fma", "add", "divide")})
    fma, add, divide = (costs.min() for costs in peaks.values())
    cases = [(name, "grl1") for name in GRL1_MODELS] + [(name, "sast1+uni") for name in MARKOV_MODELS]
    chosen = effort.some(dict(cases))
    for name, method in (case for case in cases if case[0] in chosen):
        dt = grl1_step(name) if method == "grl1" else 0.02
        stepper = build(name, method)
        n = _instructions(probe, name, stepper, dt, width)
        cost = width * np.median(effort.interleave({"": population(name, stepper, dt)})[""])
        floor = max((n["fma"] + n["multiply"]) * fma, n["add"] * add, n["divide"] * divide)
        rate = width * (2 * n["fma"] + n["multiply"] + n["add"] + n["divide"]) / cost
        shares = f"{floor / cost:.0%}", figure(rate), f"{rate * fma / (2 * width):.0%}"
        counts = [f"{n[kind]:,.0f}" for kind in ("all", *_KINDS)]
        table.add(TITLES[name], f"`{method}`", *counts, figure(cost), figure(floor), *shares)
    table.notes.append(
        f"Peak, for vectors of {width}: {figure(2 * width / fma)} GFLOP/s. One FMA takes {figure(fma)} ns, "
        f"one addition {figure(add)} ns and one division {figure(divide)} ns."
    )
    return table
