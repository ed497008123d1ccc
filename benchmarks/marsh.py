"""Reproduces the tables of Marsh, Torabi Ziaratgahi and Spiteri (2012).

The paper's figures for Tables I, II and V are in marsh_2012.csv. As in the paper, a step is judged by the
potential alone, and no run checks its own step.
"""

from __future__ import annotations

import csv
import sys
import time
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cellml_compile as cc
from benchmarks.models import folders, hint, model_path, physiome_path
from benchmarks.needs import Wrong
from benchmarks.papers import markdown, short
from benchmarks.timing import Effort, Result
from cellml_compile.pipeline import stages
from cellml_compile.runtime.stepper import unaudited
from cellml_compile.settings import read_settings
from cellml_compile.studies.compare import Comparison, StepSearch, candidate_steps
from cellml_compile.studies.stiffness import along_beat, beat_length, summary

TOLERANCE, POINTS, FINE_SAMPLE = 0.05, 100, 0.1
with Path(__file__).with_name("marsh_2012.csv").open(encoding="utf-8") as stream:
    PAPER = {row["model"]: row for row in csv.DictReader(stream)}


class Stiff(NamedTuple):
    """A row of Tables IV and VI. Times are in ms, and run times in seconds."""

    duration: float
    states: str
    short_step: float
    long_step: float
    seconds: float
    rl_seconds: float


STIFF = {
    "Bondarenko 2004": Stiff(75, "P_O1,Cass", 7.59e-3, 3.02e-2, 9.59e-2, 2.28),
    "Jafri 1998": Stiff(300, "Ca_SS,P_C1,C_Ca0,C_Ca1", 2.29e-3, 5.29e-3, 0.684, 3.59),
    "Pandit 2003": Stiff(250, "P_C1,P_O1", 6.59e-3, 1.99e-2, 0.210, 56.8),
    "ten Tusscher 2006 endo": Stiff(400, "m", 0.1, 0.108, 2.55e-2, 3.10e-2),
    "Winslow 1999": Stiff(300, "P_C1,Ca_ss", 7.7e-5, 5e-3, 4.85, 14.9),
}


def path_of(name: str) -> Path:
    return (physiome_path if PAPER[name]["source"] == "physiome" else model_path)(PAPER[name]["file"])


def chosen_models(effort: Effort, names: Iterable[str]) -> list[str]:
    """Those of the Physiome repository are left out if no folder of it is named, unless they are asked for."""
    chosen = effort.some(names)
    if "physiome" not in folders and not effort.only:
        for name in [name for name in chosen if PAPER[name]["source"] == "physiome"]:
            print(f"{name} is left out. {hint('physiome')}", file=sys.stderr)
            chosen.remove(name)
    for name in chosen:
        path_of(name)  # A missing file is told of before the work begins.
    return chosen


@cache
def loaded(name: str) -> cc.Model:
    print(name, file=sys.stderr, flush=True)
    return cc.load(path_of(name))


def exact(name: str) -> cc.Stepper:
    return cc.compile(loaded(name), "rosenbrock", tables=False)


def duration_of(name: str) -> float:
    """The paper gives the intervals of five models. The others run to the end of their first beat."""
    return STIFF[name].duration if name in STIFF else beat_length(exact(name))


def beside(ours: float, paper: str | float, digits: int = 3) -> str:
    return f"{short(ours, digits)} ({short(float(paper), 3) if paper else '-'})"


def eigenvalues(effort: Effort) -> Result:
    rows = []
    for name in chosen_models(effort, PAPER):
        paper = PAPER[name]
        stepper, duration = exact(name), duration_of(name)
        verdicts = stages.analyse(loaded(name), read_settings(loaded(name).path)).verdicts
        kinds = {y.value: verdict.kind for y, verdict in verdicts.items()}
        found = summary(along_beat(stepper, duration), kinds)
        trace = stepper.simulate(duration, sample=1, rtol=1e-7, checks="off")
        states = np.column_stack([trace[y] for y in stepper.state_names])
        coarse = np.linalg.eigvals(list(map(stepper.jacobian, trace.time, states)))
        rows.append(
            [
                name,
                beside(len(kinds), paper["states"]),
                beside(list(kinds.values()).count("gating"), paper["gates"]),
                beside(found["min_real"], paper["min_real"]),
                f"{short(found['max_real'], 2)}, {beside(coarse.real.max(), paper['max_real'], 2)}",
                f"{short(found['max_imaginary'], 2)}, {beside(coarse.imag.max(), paper['max_imaginary'], 2)}",
                beside(round(100 * found["complex_share"]), paper["complex_percent"]),
                f"{100 * found['gate_share']:.0f}" if found["stiff_states"] else "-",
            ]
        )
    head = ["Model", "States", "Gates", "Least real", "Largest real", "Largest imaginary", "% complex"]
    return Result(markdown([*head, "% of the stiffest mode in gates"], rows))


def largest_step(
    name: str, stepper: cc.Stepper, first: float, sample: float = 0, checks: str = "off"
) -> float:
    """By default as in the paper: from the potential alone, at 100 points."""
    duration = duration_of(name)
    sample = sample or duration / POINTS
    reference = exact(name).simulate(duration, sample=sample, rtol=1e-9, checks="off").voltage
    experiment = Comparison(loaded(name).voltage, duration, sample, cc.mrms, checks=checks)
    (outcome,) = StepSearch(stepper, experiment, reference, candidate_steps(duration)).find(
        [TOLERANCE], first=first
    )
    if outcome.run is None:
        raise Wrong(f"{name} under {stepper.method}: {outcome.note}")
    return outcome.run.dt


def steps(effort: Effort) -> Result:
    rows = []
    for name in chosen_models(effort, PAPER):
        paper = PAPER[name]
        limit = along_beat(exact(name), duration_of(name)).euler_step
        row = [name, short(limit)]
        for method in ("euler", "rl", "grl1"):
            first = limit if method == "euler" else min(float(paper[method]), 0.1)
            row.append(beside(largest_step(name, cc.compile(loaded(name), method), first), paper[method]))
        rows.append(row)
    return Result(
        markdown(["Model", "Euler's limit from the eigenvalues", "`euler`", "`rl`", "`grl1`"], rows)
    )


def timer(stepper: cc.Stepper, dt: float, duration: float, cells: int = 0) -> Callable[[], float]:
    """CPU seconds for a whole run, of one cell or of several on one thread."""

    def seconds() -> float:
        stepper.simulate(100 * dt, dt, checks="off")  # Fills the tables.
        began = time.process_time()
        if cells:
            stepper.cells(cells, threads=1, checks="off").advance(duration, dt)
        else:
            stepper.simulate(duration, dt, sample=duration / POINTS, checks="off")
        return time.process_time() - began

    return seconds


def gains(timers: dict[str, Callable[[], float]], over: str) -> dict[str, float]:
    costs = Effort(quick=True).interleave(timers)
    return {label: costs[over].min() / values.min() for label, values in costs.items()}


def partitioned(effort: Effort) -> Result:
    plain_rows, rows = [], []
    for name in chosen_models(effort, STIFF):
        paper = STIFF[name]
        model, theirs = loaded(name), paper.rl_seconds / paper.seconds
        multiple = round(paper.long_step / paper.short_step)
        options = {"stiff": paper.states, "multiple": multiple, "chains": "plain"}
        rl, plain = cc.compile(model, "rl"), cc.compile(model, "partitioned", options=options)
        ours, solved = cc.compile(model, "partitioned"), cc.compile(model, "sast1+uni")
        runs = {
            "rl": (rl, largest_step(name, rl, float(PAPER[name]["rl"]))),
            "plain": (plain, largest_step(name, plain, paper.short_step)),
            "ours": (ours, largest_step(name, ours, ours.dt, checks="warn")),
            "fine": (ours, largest_step(name, ours, ours.dt, FINE_SAMPLE, "warn")),
            "solved": (solved, largest_step(name, solved, ours.dt, checks="warn")),
        }
        dt = {label: step for label, (_, step) in runs.items()}
        gain = gains({label: timer(*run, paper.duration) for label, run in runs.items()}, "rl")
        many = gains({label: timer(*runs[label], paper.duration, 8) for label in ("rl", "ours")}, "rl")
        # `rl` too has a step of its own under the finer norm.
        fine = gain["fine"] * dt["rl"] / largest_step(name, rl, dt["rl"], FINE_SAMPLE)
        plain_rows.append(
            [
                name,
                f"0 to {paper.duration:g}",
                paper.states.replace(",", ", "),
                beside(dt["rl"], PAPER[name]["rl"]),
                beside(dt["plain"], paper.short_step),
                beside(multiple * dt["plain"], paper.long_step),
                beside(gain["plain"], theirs),
            ]
        )
        rows.append(
            [
                name,
                ", ".join(state.rpartition(".")[2] for state in ours.options["stiff"]),
                short(dt["ours"]),
                beside(gain["ours"], theirs),
                short(many["ours"]),
                f"{short(dt['fine'])}, {short(fine)}",
                f"{short(dt['solved'])}, {short(gain['solved'])}",
            ]
        )
    plain_head = ["The paper's form", "Interval", "Stiff states", "`rl`'s step", "Step", "Long step", "Gain"]
    head = [
        "By default",
        "Stiff states",
        "Step",
        "Gain",
        "Gain in vectors",
        "Step and gain, judged every 0.1 ms",
    ]
    return Result(
        f"{markdown(plain_head, plain_rows)}\n\n{markdown([*head, '`sast1+uni`: step and gain'], rows)}"
    )


def long_step(effort: Effort) -> Result:
    rows, duration = [], 1000.0
    for name in chosen_models(effort, STIFF):
        reference = exact(name).simulate(duration, sample=FINE_SAMPLE, rtol=1e-9).voltage
        for given in (None, 0.001, 0.0002):
            chosen = cc.compile(loaded(name), "partitioned", dt=given)
            single = cc.compile(
                loaded(name), "partitioned", options={**chosen.options, "multiple": 1}, dt=chosen.dt
            )
            steppers = {"single": unaudited(single), "chosen": unaudited(chosen)}
            multiple = chosen.options["multiple"]
            errors = [
                short(100 * cc.relative_l2(s.simulate(duration, sample=FINE_SAMPLE).voltage, reference), 2)
                for s in steppers.values()
            ]
            timers = {label: timer(s, chosen.dt, duration) for label, s in steppers.items()}
            gain = short(gains(timers, "single")["chosen"], 2) if multiple > 1 else "-"
            rows.append([name, short(chosen.dt) + " (chosen)" * (not given), str(multiple), gain, *errors])
    head = ["Model", "Step", "`multiple`", "Gain", "% error without", "% error with"]
    return Result(markdown(head, rows))
