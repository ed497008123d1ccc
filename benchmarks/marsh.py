"""Reproduces the tables of Marsh, Torabi Ziaratgahi and Spiteri (2012).

The paper's figures for Tables I, II and V are in marsh_2012.csv.
"""

from __future__ import annotations

import csv
import sys
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cellml_compile as cc
from benchmarks.models import folders, hint, model_path, named_path
from benchmarks.needs import Wrong
from benchmarks.papers import WARNS, Experiment, Step, beside, least, loaded, remembered, short, span
from benchmarks.timing import Effort, Result, Table
from cellml_compile.pipeline import stages
from cellml_compile.settings import read_settings
from cellml_compile.studies.stiffness import along_beat, beat_length, summary

TOLERANCE, POINTS, FINE_SAMPLE = 0.05, 100, 0.1
METHODS = ("euler", "rl", "grl1")
_USUAL, _OTHERS = 300, (150, 200, 250, 400, 500, 750, 1100)
"""In ms: the median of the five intervals that the paper gives, and others that it may have used."""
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
    source, file = PAPER[name]["source"], PAPER[name]["file"]
    return model_path(file) if source == "models" else named_path(source, file)


def chosen_models(effort: Effort, names: Iterable[str]) -> list[str]:
    """Those of a folder that is not named are left out, unless they are asked for."""
    chosen = effort.some(names)
    for name in [name for name in chosen if PAPER[name]["source"] not in folders and not effort.only]:
        print(f"{name} is left out. {hint(PAPER[name]['source'])}", file=sys.stderr)
        chosen.remove(name)
    for name in chosen:
        path_of(name)  # A missing file is told of before the work begins.
    return chosen


def exact(name: str) -> cc.Stepper:
    return cc.compile(loaded(path_of(name)), "rosenbrock", tables=False)


def duration_of(name: str) -> float:
    """A cell that has not fired within the usual interval runs to the end of its first beat."""

    def find() -> float:
        stepper = exact(name)
        rests = stepper.description.knows_scale and np.ptp(stepper.simulate(_USUAL).voltage) < 50
        return beat_length(stepper) if rests else _USUAL

    return STIFF[name].duration if name in STIFF else remembered(path_of(name), "interval", find, again=False)


def experiment(name: str, duration: float | None = None, again: bool = False) -> Experiment:
    """The paper's 100 points include both ends."""
    duration = duration or duration_of(name)
    return Experiment(path_of(name), duration, duration / (POINTS - 1), cc.mrms, again=again)


def eigenvalues(effort: Effort) -> Table:
    rows = []
    for name in chosen_models(effort, PAPER):
        paper = PAPER[name]
        stepper, duration = exact(name), duration_of(name)
        model = loaded(path_of(name))
        verdicts = stages.analyse(model, read_settings(model.path)).verdicts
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
    return Table([*head, "% of the stiffest mode in gates"], rows)


def largest(trial: Experiment, method: str, first: float, **more: object) -> Step:
    (step,) = trial.largest(method, [TOLERANCE], first, **more)
    if step is None:
        raise Wrong(f"no step of {method} on {trial.path.stem} is within {TOLERANCE}")
    return step


def basic_steps(name: str, trial: Experiment, methods: Iterable[str] = METHODS) -> dict[str, Step]:
    """FitzHugh-Nagumo has no gates, and so the paper has no `rl` for it."""
    return {m: largest(trial, m, min(float(PAPER[name][m]), 0.1)) for m in methods if PAPER[name][m]}


def _agree(step: Step, paper: str) -> bool:
    return 0.5 <= step.dt / float(paper) <= 2


def steps(effort: Effort) -> Result:
    """Table V. A step that is over twice or under half the paper's is sought at other points too."""
    table, close = Table(["Model", "Interval (ms)", *(f"`{m}`" for m in METHODS)]), Counter[str]()
    others = Table(
        ["Sampled otherwise", "Method", "Paper", "101 points", *(f"{each} ms" for each in _OTHERS)]
    )
    for name in chosen_models(effort, PAPER):
        paper, trial = PAPER[name], experiment(name, again=True)
        found = basic_steps(name, trial)
        cells = [beside(str(found[m]), paper[m]) if m in found else "-" for m in METHODS]
        table.add(name, f"{trial.duration:g}", *cells)
        close.update(m for m, step in found.items() if _agree(step, paper[m]))
        variants = [replace(trial, sample=trial.duration / POINTS)]
        variants += [experiment(name, each, again=True) for each in _OTHERS if name not in STIFF]
        for m in (m for m, step in found.items() if not _agree(step, paper[m])):
            others.add(name, f"`{m}`", paper[m], *(str(basic_steps(name, each, [m])[m]) for each in variants))
    table.notes += [
        f"Steps in ms, with the paper's in brackets. {WARNS}: a state other than the potential leaves its range.",
        "Within a factor of two of the paper's: " + ", ".join(f"`{m}` on {close[m]}" for m in METHODS) + ".",
    ]
    return Result("\n\n".join(str(each) for each in (table, others) if each.rows))


def fastest(effort: Effort) -> Table:
    """The bold entries of Table V: one cell, and no tables."""
    heads = ["Paper's fastest", "Ours", "Ours at the paper's steps", *(f"`{m}` (ms)" for m in METHODS)]
    table, winners, dearer = Table(["Model", *heads]), [], []
    for name in chosen_models(effort, PAPER):
        trial = experiment(name)
        found = basic_steps(name, trial)
        their_steps, theirs = ({m: float(PAPER[name][m + key]) for m in found} for key in ("", "_seconds"))
        ours = least({m: trial.timer(trial.stepper(m, tables=False), step.dt) for m, step in found.items()})
        at_their_steps = {m: ours[m] * found[m].dt / their_steps[m] for m in found}
        winners.append([min(times, key=times.__getitem__) for times in (theirs, ours, at_their_steps)])
        fewer = their_steps["grl1"] / their_steps["euler"]
        dearer.append([fewer * times["grl1"] / times["euler"] for times in (theirs, at_their_steps)])
        milliseconds = [short(1000 * ours[m]) if m in ours else "-" for m in METHODS]
        table.add(name, *(f"`{m}`" for m in winners[-1]), *milliseconds)
    wins = [", ".join(str(column.count(m)) for m in METHODS) for column in zip(*winners)]
    table.add("Wins of " + ", ".join(f"`{m}`" for m in METHODS), *wins)
    theirs, ours = map(span, zip(*dearer))
    table.notes.append(f"A step of `grl1` costs {ours} of Euler's; in the paper, {theirs}.")
    return table


def partitioned(effort: Effort) -> Table:
    """Table VI: one cell, and no tables. `rl` has its own largest step under each norm."""
    table = Table(
        [
            "Model",
            "Step of `rl`",
            "Step in the paper's form",
            "Multiple",
            "Gain over `rl`",
            "By default, judged every 0.1 ms: step",
            "Gain",
        ]
    )
    for name in chosen_models(effort, STIFF):
        paper, trial = STIFF[name], experiment(name)
        fine, multiple = replace(trial, sample=FINE_SAMPLE), round(paper.long_step / paper.short_step)
        plain = {"stiff": paper.states, "multiple": multiple, "chains": "plain"}
        default = trial.remembered("default", lambda trial=trial: dict(trial.stepper("partitioned").options))
        rl = basic_steps(name, trial, ["rl"])["rl"]
        runs = {
            "rl": ("rl", None, rl),
            "plain": ("partitioned", plain, largest(trial, "partitioned", paper.short_step, options=plain)),
            "default": (
                "partitioned",
                default,
                largest(fine, "partitioned", 0.01, options=default, sound=True),
            ),
        }
        seconds = least(
            {
                label: trial.timer(trial.stepper(method, options=options, tables=False), step.dt)
                for label, (method, options, step) in runs.items()
            }
        )
        fine_rl = seconds["rl"] * rl.dt / largest(fine, "rl", rl.dt).dt
        table.add(
            name,
            beside(str(rl), PAPER[name]["rl"]),
            beside(str(runs["plain"][2]), paper.short_step),
            str(multiple),
            beside(seconds["rl"] / seconds["plain"], paper.rl_seconds / paper.seconds),
            str(runs["default"][2]),
            short(fine_rl / seconds["default"]),
        )
    return table


def long_step(effort: Effort) -> Table:
    table = Table(["Model", "Step", "`multiple`", "Gain", "% error without", "% error with"])
    for name in chosen_models(effort, STIFF):
        trial = Experiment(path_of(name), 1000.0, FINE_SAMPLE, cc.relative_l2)
        for given in (None, 0.001, 0.0002):
            chosen = trial.stepper("partitioned", dt=given)
            single = trial.stepper("partitioned", options={**chosen.options, "multiple": 1}, dt=chosen.dt)
            errors = [short(100 * trial.attempt(each, chosen.dt).error, 2) for each in (single, chosen)]
            seconds = least(
                {"single": trial.timer(single, chosen.dt), "chosen": trial.timer(chosen, chosen.dt)}
            )
            multiple = chosen.options["multiple"]
            gain = short(seconds["single"] / seconds["chosen"], 2) if multiple > 1 else "-"
            table.add(name, short(chosen.dt) + " (chosen)" * (not given), str(multiple), gain, *errors)
    return table
