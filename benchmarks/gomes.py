"""Reproduces the tables of Gomes et al. (2015), over the paper's durations and at its pacing rates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.papers import WARNS, Experiment, Step, beside, least, short
from benchmarks.timing import Effort, Result, Table
from benchmarks.workloads import MARKOV_MODELS, TITLES

TOLERANCES = (0.002, 0.01, 0.05)

# Tables III to VI of Gomes et al.: the step in ms and the time in seconds, at each tolerance.
ONE_STEP = {
    "bondarenko": {
        "euler": [(1.97e-4, 11.25)] * 3,
        "euler+uni": [(6.34e-4, 8.27), (1.02e-3, 5.26), (1.02e-3, 5.26)],
        "rl": [(1.97e-4, 13.07)] * 3,
        "rl+uni": [(6.34e-4, 10.12), (1.02e-3, 6.34), (1.02e-3, 6.34)],
        "sast1": [(4.22e-4, 21.43), (1.96e-3, 4.62), (6.99e-3, 1.31)],
        "sast1+uni": [(2.53e-3, 3.33), (2.01e-2, 0.48), (7.24e-2, 0.16)],
        "rk2": [(1.97e-4, 22.61)] * 3,
        "sast2": [(1.10e-2, 1.08), (1.36e-2, 0.91), (1.36e-2, 0.91)],
    },
    "winslow": {
        "euler": [(1.14e-4, 24.48)] * 3,
        "euler+uni": [(1.10e-3, 4.49), (2.51e-3, 2.10), (2.98e-3, 1.84)],
        "rl": [(1.14e-4, 26.60)] * 3,
        "rl+uni": [(1.10e-3, 4.75), (2.52e-3, 2.23), (2.99e-3, 1.94)],
        "sast1": [(1.18e-5, 615.44), (5.92e-5, 138.92), (2.26e-4, 37.51)],
        "sast1+uni": [(1.32e-3, 6.31), (1.40e-2, 0.73), (2.17e-2, 0.51)],
        "rk2": [(1.14e-4, 39.24)] * 3,
        "sast2": [(1.74e-4, 110.97), (4.33e-4, 44.54), (2.52e-3, 7.65)],
    },
    "iyer": {
        "euler": [(1.87e-4, 14.41)] * 3,
        "euler+uni": [(1.41e-3, 9.33), (3.16e-3, 4.89), (3.27e-3, 4.76)],
        "rl": [(1.87e-4, 14.53)] * 3,
        "rl+uni": [(1.43e-3, 9.43), (3.16e-3, 4.97), (3.27e-3, 4.81)],
        "sast1": [(6.50e-5, 130.34), (2.99e-4, 28.2), (1.42e-3, 5.89)],
        "sast1+uni": [(3.53e-2, 1.10), (4.45e-2, 0.96), (4.45e-2, 0.96)],
        "rk2": [(1.87e-4, 28.01)] * 3,
        "sast2": [(5.14e-4, 33.69), (1.51e-3, 11.52), (4.01e-3, 4.33)],
    },
    "luo-rudy": {
        "euler": [(1.15e-2, 1.63), (1.23e-2, 1.53), (1.23e-2, 1.53)],
        "rl": [(1.18e-2, 1.92), (5.01e-2, 0.48), (3.91e-1, 0.07)],
        "sast1": [(1.06e-2, 3.08), (5.78e-2, 0.57), (6.34e-1, 0.06)],
        "rk2": [(1.16e-2, 3.35), (1.23e-2, 3.16), (1.23e-2, 3.16)],
        "sast2": [(1.75e-2, 3.97), (9.81e-2, 0.73), (9.56e-1, 0.07)],
    },
}
# Tables VIII to XI: the short step, the long step and the time.
TWO_STEPS = {
    "bondarenko": {
        "euler+uni": [(6.34e-4, 6.34e-2, 2.34), (1.02e-3, 1.02e-1, 1.46), (1.02e-3, 1.02e-1, 1.46)],
        "rl": [(1.97e-4, 1.97e-2, 9.83)] * 3,
        "rl+uni": [(6.34e-4, 6.34e-2, 3.25), (1.02e-3, 1.02e-1, 2.05), (1.02e-3, 1.02e-1, 2.05)],
        "sast1": [(4.22e-4, 4.22e-2, 20.15), (1.96e-3, 1.96e-2, 4.38), (6.99e-3, 2.79e-2, 1.25)],
        "sast1+uni": [(2.53e-3, 5.06e-2, 1.63), (2.10e-2, 2.52e-1, 0.26), (7.24e-2, 3.62e-1, 0.09)],
    },
    "winslow": {
        "euler+uni": [(1.10e-3, 2.20e-2, 1.93), (2.00e-3, 6.00e-2, 1.05), (2.40e-3, 7.20e-2, 0.89)],
        "rl": [(1.14e-4, 1.14e-2, 16.52)] * 3,
        "rl+uni": [(1.10e-3, 2.20e-2, 1.45), (2.00e-3, 6.00e-2, 0.80), (2.40e-3, 7.20e-2, 0.68)],
        "sast1": [(1.18e-5, 1.18e-3, 608.12), (5.92e-5, 5.92e-3, 134.67), (2.26e-4, 2.26e-3, 35.08)],
        "sast1+uni": [(1.32e-3, 1.45e-2, 1.92), (1.10e-2, 5.50e-2, 0.58), (2.00e-2, 8.00e-2, 0.36)],
    },
    "iyer": {
        "euler+uni": [(1.41e-3, 5.64e-2, 1.79), (3.16e-3, 2.52e-1, 0.89), (3.25e-3, 3.25e-1, 0.84)],
        "rl": [(1.86e-4, 1.86e-2, 14.34)] * 3,
        "rl+uni": [(1.43e-3, 5.72e-2, 1.76), (3.16e-3, 2.84e-1, 0.88), (3.25e-3, 3.25e-1, 0.85)],
        "sast1": [(6.50e-5, 6.50e-3, 129.71), (2.99e-4, 1.20e-2, 28.11), (1.42e-3, 1.28e-2, 5.82)],
        "sast1+uni": [(2.05e-2, 4.10e-2, 1.08), (1.10e-2, 1.65e-1, 0.95), (1.00e-2, 5.00e-1, 0.79)],
    },
    "luo-rudy": {
        "rl": [(1.12e-2, 6.72e-2, 0.98), (5.01e-2, 1.50e-1, 0.25), (3.91e-1, 7.82e-1, 0.04)],
        "sast1": [(1.05e-2, 2.10e-2, 2.63), (5.52e-2, 1.10e-1, 0.52), (4.92e-2, 9.84e-1, 0.05)],
    },
}
_DURATIONS = {"bondarenko": 1000.0, "winslow": 2000.0, "iyer": 1000.0, "luo-rudy": 20_000.0}
_SAMPLE = 0.1
_MOST_STEPS = 2.5e7
"""No run of more steps is tried."""
_CONTENDERS = ("sast1+uni", "sast1+mrl", "sast1+be", "sast2+uni")
_STIMULUS_GRAIN = 0.5
"""Every model's pulse lasts a whole multiple of this many ms. A step that divides it gives the pulse its charge."""
_CHARGED = "The rival is charged for the paper's step where our file needs a shorter one."
_HEADS = [f"{100 * each:g} %" for each in TOLERANCES]


def experiment(model: str, again: bool = False) -> Experiment:
    """The paper paces Bondarenko at 12.5 Hz, where its file has 14 Hz. The others' files have its 1 Hz."""
    pacing = cc.Pacing(80) if model == "bondarenko" else None
    return Experiment(model_path(model), _DURATIONS[model], _SAMPLE, cc.relative_l2, pacing, again)


def one_step(trial: Experiment, model: str, method: str) -> list[Step | None]:
    # Where to begin only saves runs: a method that is bound by stability has Euler's step.
    bound = method in ("rl", "rk2") and model in MARKOV_MODELS
    first = one_step(trial, model, "euler")[-1].dt if bound else ONE_STEP[model][method][-1][0]
    return trial.largest(method, TOLERANCES, first, smallest=trial.duration / _MOST_STEPS)


def _pair(trial: Experiment, method: str, dt: float, multiple: int, tolerance: float) -> Step | None:
    options, smallest = {"multiple": multiple}, trial.duration / _MOST_STEPS
    if dt < smallest:
        return None
    if (step := trial.at(method, dt, options)).error <= tolerance:
        return step
    return trial.largest(method, [tolerance], 0.95 * dt, options, smallest=smallest, largest=dt)[0]


def two_steps(trial: Experiment, model: str, method: str) -> Iterator[tuple[int, Step | None]]:
    """At each tolerance, the paper's own pair if it passes, and else the largest below it with its multiple."""
    for tolerance, (dt, long, _) in zip(TOLERANCES, TWO_STEPS[model][method]):
        yield round(long / dt), _pair(trial, method, dt, round(long / dt), tolerance)


def steps(effort: Effort) -> Result:
    tables = []
    for model in effort.some(ONE_STEP):
        trial = experiment(model, again=True)
        floor = f"not sought below {short(trial.duration / _MOST_STEPS)}"
        one, two = Table([f"{TITLES[model]}, one step", *_HEADS]), Table(["Two steps", *_HEADS])
        for method, paper in ONE_STEP[model].items():
            ours = one_step(trial, model, method)
            one.add(f"`{method}`", *(beside(str(step or floor), dt) for step, (dt, _) in zip(ours, paper)))
        for method, pairs in TWO_STEPS[model].items():
            ours = zip(two_steps(trial, model, method), pairs)
            two.add(
                f"`{method}`", *(f"{beside(str(step or floor), dt)} × {n}" for (n, step), (dt, *_) in ours)
            )
        tables += [one, two]
    note = f"Steps in ms, with the paper's in brackets. {WARNS}: a state other than the potential leaves its range."
    return Result("\n\n".join([*map(str, tables), note]))


def _charged(seconds: float, step: Step, paper_step: float) -> float:
    """A stiffer file than the paper's would flatter us, so a rival is charged for the paper's step at least."""
    return seconds * min(1, step.dt / paper_step)


def gains(effort: Effort) -> Table:
    """Table VII, and the same with two steps: one cell, and no tables."""
    table = Table(["Model", "`sast1+uni` with", "Over", *_HEADS])
    for model in effort.some(MARKOV_MODELS):
        trial, timers = experiment(model), {}
        found = {method: one_step(trial, model, method) for method in ("euler", "rl", "sast1+uni")}
        for i, (multiple, pair) in enumerate(two_steps(trial, model, "sast1+uni")):
            for method, ours in found.items():
                timers[method, i] = trial.timer(trial.stepper(method, tables=False), ours[i].dt)
            stepper = trial.stepper("sast1+uni", options={"multiple": multiple}, tables=False)
            timers["two", i] = trial.timer(stepper, pair.dt)
        seconds, paper = least(timers), ONE_STEP[model] | {"two": TWO_STEPS[model]["sast1+uni"]}
        for (title, form), rival in product(
            {"one step": "sast1+uni", "two steps": "two"}.items(), ("euler", "rl")
        ):
            cells = [
                beside(
                    _charged(seconds[rival, i], found[rival][i], dt) / seconds[form, i],
                    took / paper[form][i][-1],
                    2,
                )
                for i, (dt, took) in enumerate(paper[rival])
            ]
            table.add(TITLES[model], title, f"`{rival}`", *cells)
        ours = [seconds[method, 1] * found[method][1].dt for method in ("sast1+uni", "euler")]
        theirs = [math.prod(paper[method][1]) for method in ("sast1+uni", "euler")]
        dearer = beside(ours[0] / ours[1], theirs[0] / theirs[1], 2)
        table.notes.append(f"{TITLES[model]}: at 1 %, a step of `sast1+uni` costs {dearer} of Euler's.")
    table.notes.append(_CHARGED)
    return table


def best(effort: Effort) -> Table:
    """The fastest of several methods at 1 %, with tables and vectors, which the paper has not."""
    heads = ["Step of `sast1+uni`", "Gain over `euler`", "Fastest", "Its step", "Its gain"]
    table = Table(["Model", "Steps tried", *heads], notes=[_CHARGED])
    for model in effort.some(MARKOV_MODELS):
        trial, first = experiment(model), ONE_STEP[model]["sast1+uni"][1][0]
        found = {("euler", None): one_step(trial, model, "euler")[1]}
        for method, divide in product(_CONTENDERS, (None, _STIMULUS_GRAIN)):
            if step := trial.largest(method, [0.01], first, smallest=0.002, divide=divide, sound=True)[0]:
                found[method, divide] = step
        seconds = least(
            {key: trial.vector_timer(trial.stepper(key[0]), step.dt) for key, step in found.items()}
        )
        euler = _charged(seconds.pop(("euler", None)), found["euler", None], ONE_STEP[model]["euler"][1][0])
        for divide, title in {None: "any", _STIMULUS_GRAIN: "those that divide the stimulus"}.items():
            fastest = min((key for key in seconds if key[1] == divide), key=seconds.__getitem__)
            own, others = (
                [str(found[key]), short(euler / seconds[key], 2)] for key in (("sast1+uni", divide), fastest)
            )
            table.add(TITLES[model], title, *own, f"`{fastest[0]}`", *others)
    return table
