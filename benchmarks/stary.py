"""Reproduces the results of Stary and Biktashev (2015) on their own cell, with their split and with ours.

Gates go by Rush-Larsen throughout, so `rl` is the paper's forward Euler: only the chain's method changes.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np

import cellml_compile as cc
from benchmarks.papers import Experiment, beside, least, short
from benchmarks.timing import Effort, Result, Table
from cellml_compile.analysis.splitting import ranked_splits, sample_rates
from cellml_compile.pipeline import stages
from cellml_compile.resources import locate_model
from cellml_compile.settings import read_settings
from cellml_compile.studies.compare import states_of

SPLIT = ["R-Q,S-T,Q-P,T-U,P-O,O-U", "P-Q,U-T,Q-R,T-S,O-P"]
"""The paper's fast parts, at high and at low potentials."""
METHODS = {
    "Euler": ("rl", None),
    "`+mrl`": ("rl+mrl", None),
    "`+hos`, the paper's split": ("rl+hos", {"split": SPLIT}),
    "`+hos`, our split": ("rl+hos", None),
}
STEPS = (0.01, 0.04, 0.1)
_SECONDS = {
    ("Euler", False): (22.34, 5.59),
    ("Euler", True): (19.98, 5.01),
    ("`+mrl`", True): (20.45, 5.16, 2.06),
    ("`+hos`, the paper's split", False): (25.71, 6.43, 2.58),
    ("`+hos`, the paper's split", True): (20.31, 5.11, 2.05),
    ("`+hos`, our split", True): ("", "", ""),
}
"""The totals of Table III, by method and by whether it has tables."""
_GRID = {"range": (-100, 70), "spacing": 0.01}
"""The paper's tables."""
_CHAIN, _BEAT = "OPQRSTUVW", 400.0
_CELL = Experiment(Path(locate_model("stary_2015_cell")), 10_000.0, 10.0, cc.relative_l2)


@cache
def _stepper(method: str) -> cc.Stepper:
    name, options = METHODS.get(method, (method, None))
    return _CELL.stepper(name, options=options, tables=False, expose=["g_Na"])


def beat(method: str, dt: float | None, g_na: float, **more: float) -> tuple[cc.Trace | None, bool]:
    """A beat that starts as the paper's does, by a jump to -35 mV; or None if it diverges. And whether it warns."""
    settings = {"state": {"membrane.V": -35}, "protocol": cc.Pulse(0, 1, 0), "parameters": {"g_Na": g_na}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cc.AccuracyWarning)
        try:
            return _stepper(method).simulate(_BEAT, dt, **settings, **more), bool(caught)
        except cc.SimulationError:
            return None, True


def generators(trace: cc.Trace, rows: Iterable[int], shift: float = 0) -> np.ndarray:
    """The chain's matrix at some samples, with the potential raised by `shift`."""
    stepper = _stepper("rosenbrock")
    chain = [stepper.state_names.index(f"ina_chain.{state}") for state in _CHAIN]
    states = states_of(trace) + shift * (np.array(stepper.state_names) == "membrane.V")
    return np.array([stepper.jacobian(0, states[row])[np.ix_(chain, chain)] for row in rows])


def _parts(matrices: np.ndarray, fast: Sequence[str]) -> list[np.ndarray]:
    """The fast parts, and the rest."""
    parts = [np.zeros_like(matrices) for _ in fast]
    for part, text in zip(parts, fast):
        for source, to in (map(_CHAIN.index, each.split("-")) for each in text.split(",")):
            part[:, to, source] = matrices[:, to, source]
            part[:, source, source] -= matrices[:, to, source]
    return [*parts, matrices - sum(parts)]


def our_split() -> list[str]:
    model = cc.load(_CELL.path)
    system = stages.analyse(model, read_settings(model.path))
    (chain,) = system.chains
    best = ranked_splits(sample_rates(chain, system.equations))[0]
    return [",".join(f"{chain.labels[i][-1]}-{chain.labels[to][-1]}" for to, i in part) for part in best.fast]


def estimates(trace: cc.Trace, fast: Sequence[str]) -> list[float]:
    """Equation 248 along a beat, per ms^2: the largest for Euler, `+mrl`, `+hos` and its splitting; two ratios."""

    def norm(matrices: np.ndarray) -> np.ndarray:
        return np.linalg.norm(matrices, axis=(1, 2))

    rows = [*range(0, 2000, 4), *range(2000, len(trace.time), 500)]
    speed = np.abs(np.gradient(trace.voltage, trace.time))[rows]
    matrices = generators(trace, rows)
    slopes = (generators(trace, rows, 1e-3) - generators(trace, rows, -1e-3)) / 2e-3
    parts = _parts(matrices, fast)
    mrl = norm(slopes) * speed / 2
    euler = norm(matrices) ** 2 / 2 + mrl
    splitting = norm(sum(later @ earlier - earlier @ later for earlier, later in combinations(parts, 2))) / 2
    hos = sum(map(norm, _parts(slopes, fast))) * speed / 2 + norm(parts[-1]) ** 2 / 2 + splitting
    return [
        *(each.max() for each in (euler, mrl, hos, splitting)),
        1 / (mrl / euler).max(),
        (euler / hos).min(),
    ]


def _first_failures(method: str, steps: Iterable[float], g_na: float) -> tuple[float, float]:
    """The first step at which a state leaves its range, and the first at which the run diverges."""
    runs = {dt: beat(method, dt, g_na, sample=_BEAT) for dt in steps}
    warned = [dt for dt, (_, warns) in runs.items() if warns]
    return min(warned, default=np.inf), min((dt for dt in warned if runs[dt][0] is None), default=np.inf)


def accuracy(effort: Effort, g_na: float) -> Result:
    exact, _ = beat("rosenbrock", None, g_na, sample=0.001, rtol=1e-9)
    limits = Table(["Stability", "Ours (paper)"])
    fastest = np.abs(np.linalg.eigvals(generators(exact, [exact.voltage.argmax()]))).max()
    oscillates, _ = _first_failures("Euler", np.arange(30, 100) / 1000, g_na)
    limits.add("Euler's limit from the chain's eigenvalues at the peak, µs", short(2000 / fastest))
    limits.add("First step at which Euler takes an occupancy below zero, µs", beside(1000 * oscillates, 44))
    limits.require(0.04 < oscillates < 0.1, "Euler must be stable at 40 µs, and not at 100")
    for method, paper in zip(list(METHODS)[1:], ((30, "", 7.5), (30, 2, ""), ("", "", ""))):
        overshoot = beat(method, 0.2, g_na)[0].voltage.max() - exact.voltage.max()
        limits.add(f"{method}: overshoot at 200 µs, mV", beside(overshoot, paper[0], 2))
        failure, divergence = _first_failures(method, np.arange(1, 101) / 10, g_na)
        limits.add(f"{method}: first step at which a state leaves its range, ms", beside(failure, paper[1]))
        limits.add(f"{method}: first step at which the run diverges, ms", beside(divergence, paper[2]))
        limits.require(failure > 0.1, f"{method} must be stable at 100 µs")

    errors = Table(["Largest error in O; error in V", *(f"{1000 * dt:g} µs" for dt in STEPS)])
    for method in METHODS:
        cells = []
        for dt in STEPS:
            (trace, warns), every = beat(method, dt, g_na), round(1000 * dt)
            if not warns:
                off = np.abs(trace["O"] - exact["O"][::every]).max()
                cells.append(f"{short(off, 2)}; {cc.relative_l2(trace.voltage, exact.voltage[::every]):.2%}")
        errors.add(method, *cells, *["unstable"] * (len(STEPS) - len(cells)))

    heads = ["Euler", "`+mrl`", "`+hos`", "Its splitting", "Least Euler / `+mrl`", "Least Euler / `+hos`"]
    bounds = Table(
        ["Largest estimate, per ms²", *heads], [["Paper", "2700", "118", "125", "19", "3.18", "2.30"]]
    )
    for title, fast in (("The paper's split", SPLIT), ("Our split", ours := our_split())):
        bounds.add(title, *map(short, estimates(exact, fast)))
    bounds.notes.append(f"Our split is {'/'.join(ours)}.")
    return Result(f"{limits}\n\n{errors}\n\n{bounds}", limits.good)


def times(effort: Effort) -> Table:
    """Table III, from ten beats under the file's own pulses."""
    rows = [(method, tables, _GRID if tables else False) for method, tables in _SECONDS]
    rows.append(("`+mrl`", True, True))
    timers = {}
    for index, (method, tables, grid) in enumerate(rows):
        stepper = _CELL.stepper(METHODS[method][0], options=METHODS[method][1], tables=grid)
        timers |= {(index, dt): _CELL.timer(stepper, dt) for dt, _ in zip(STEPS, _SECONDS[method, tables])}
    seconds = least(timers)
    table = Table(["Seconds for 100 beats (paper)", "Tables", *(f"{1000 * dt:g} µs" for dt in STEPS)])
    for index, (method, tables, grid) in enumerate(rows):
        cells = [
            beside(10 * seconds[index, dt], paper, 2) for dt, paper in zip(STEPS, _SECONDS[method, tables])
        ]
        table.add(method, "the paper's" if grid is _GRID else "our default" if grid else "none", *cells)
    return table
