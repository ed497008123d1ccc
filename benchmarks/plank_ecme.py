"""The experiment of Plank et al. (2008) on a cell of their kind: a minute of `tmsd`, against `rl` at its stable step.

Every state is judged, as a share of its range, against an accurate adaptive run. No run checks its own step.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import cellml_compile as cc
from benchmarks.timing import Effort, Result, Table, Timer, figure
from cellml_compile.runtime.stepper import unaudited
from cellml_compile.studies.compare import states_of

MODEL = "cortassa_2006_variant"
PERIOD, STIMULUS, FAST = 1000, 10, 5
"""In ms. The upstroke and the release of calcium are over `FAST` after the stimulus."""
ON = {"reformulate": "on"}
PAPERS_GROUPS = {
    8: ["V", "m", "h", "j", "X", "y", "Nai", "Ki", "Cai", "Ca_JSR", "Ca_NSR", "LTRPNCa", "HTRPNCa", "OAA"],
    40: [
        *("N0", "ATPi", "ATPc", "CrPi", "CrPc", "Psi", "Cam", "ADPm", "NADH"),
        *("ISOC", "aKG", "SCoA", "Suc", "FUM", "MAL"),
    ],
}
"""At 20 and 100 us. Oxaloacetate is a mitochondrial state, but Euler's method is unstable on it at 100 us."""
PAPERS_STEP = 0.0025
STEPS = (0.025, 0.04)
_CELLS = 256


class Case(NamedTuple):
    stepper: cc.Stepper
    dt: float | None


@dataclass(frozen=True)
class Minute:
    """An accurate run of some beats, sampled every 10 us where it is fast and every 0.5 ms elsewhere."""

    beats: int
    start: np.ndarray | None = None

    @cached_property
    def times(self) -> np.ndarray:
        fine = np.arange(STIMULUS, STIMULUS + FAST, 0.01)
        beat = np.concatenate([np.arange(0, STIMULUS, 0.5), fine, np.arange(STIMULUS + FAST, PERIOD, 0.5)])
        return (PERIOD * np.arange(self.beats)[:, None] + beat).ravel()

    @cached_property
    def true(self) -> np.ndarray:
        exact = cc.compile(MODEL, tables=False)
        run = {"sample": self.times, "state": self.start, "rtol": 1e-9, "atol": 1e-13}
        return states_of(exact.simulate(self.beats * PERIOD, **run))

    def at_beat(self, beat: int) -> np.ndarray:
        return self.true[np.searchsorted(self.times, beat * PERIOD)]

    def errors(self, case: Case, first: int = 0) -> list[str]:
        """From a beat on: the worst state's root mean square, worst sample, and worst sample after the fast part."""
        judged = self.times >= first * PERIOD
        times, duration = self.times[judged] - first * PERIOD, (self.beats - first) * PERIOD
        trace = case.stepper.simulate(duration, case.dt, sample=times, state=self.at_beat(first))
        off = 100 * np.abs(states_of(trace) - self.true[judged]) / np.ptp(self.true, axis=0)
        mean = np.sqrt(np.diff(times, append=duration) @ off**2 / duration)
        calm = (times - STIMULUS) % PERIOD >= FAST
        names = [name.partition(".")[2] for name in case.stepper.state_names]
        return [
            f"{each.max():.2f} ({names[each.argmax()]})"
            for each in (mean, off[calm].max(axis=0), off.max(axis=0))
        ]


def build(method: str, dt: float | None = None, **settings: Any) -> Case:
    return Case(unaudited(cc.compile(MODEL, method, dt=dt, **settings)), dt)


def stable_step(minute: Minute) -> float:
    """The longest step of `rl`, to 0.01 us, that gets through the last beat's release, which is the stiffest."""
    stepper, state = build("rl").stepper, minute.at_beat(minute.beats - 1)
    for dt in np.arange(50, 0, -1) * 1e-5:
        try:
            stepper.simulate(STIMULUS + FAST, dt, sample=1, state=state, checks="raise")
        except cc.SimulationError:
            continue
        return round(float(dt), 5)
    raise cc.SimulationError("rl is stable at no step")


def one_cell(case: Case) -> Timer:
    """CPU seconds for a beat. Steps of a few microseconds cost the same throughout, so only some are taken."""
    duration = min(PERIOD, 100_000 * (case.dt or PERIOD))

    def timer() -> float:
        began = time.process_time()
        case.stepper.simulate(duration, case.dt, sample=duration)
        return (time.process_time() - began) * PERIOD / duration

    return timer


def many_cells(case: Case, minute: Minute) -> Timer:
    """CPU seconds per cell for a beat, from cells at all its phases, with neighbours alike as in a tissue."""
    if case.dt is None:
        return lambda: np.nan
    rows = np.searchsorted(minute.times, np.linspace(0, PERIOD, _CELLS, endpoint=False))
    duration = 800 * case.dt

    def timer() -> float:
        cells = case.stepper.cells(_CELLS, state=minute.true[rows], start=10 * STIMULUS, threads=1)
        cells.advance(duration / 10, case.dt)  # Fills the tables.
        began = time.process_time()
        cells.advance(duration, case.dt)
        return (time.process_time() - began) * PERIOD / duration / _CELLS

    return timer


def cases(limit: float) -> dict[str, Case]:
    return {
        "`rl`": build("rl", limit),
        "`rl`, no tables": build("rl", limit, tables=False),
        "`tmsd`, the paper's groups": build("tmsd", PAPERS_STEP, options=ON | {"groups": PAPERS_GROUPS}),
        **{f"`tmsd`, groups found for {1000 * dt:g} us": build("tmsd", dt, options=ON) for dt in STEPS},
        "`tmsd`, no groups": build("tmsd", STEPS[-1], options=ON | {"groups": ""}),
        "`rosenbrock`": build("rosenbrock"),
    }


def speeds(minute: Minute, effort: Effort) -> Table:
    runs = cases(stable_step(minute))
    one = effort.interleave({label: one_cell(case) for label, case in runs.items()})
    many = effort.interleave({label: many_cells(case, minute) for label, case in runs.items()})
    table = Table(
        [
            *("Method", "Step, us", "RMS error, %", "Worst but for the upstroke, %", "Worst sample, %"),
            *("One cell, ms a beat", "Gain", "Many cells, ms each", "Gain"),
        ],
        notes=["`rl` is judged over the last beat alone, and timed over a part of the first."],
    )
    for label, case in runs.items():
        first = minute.beats - 1 if case.stepper.method == "rl" else 0
        errors = ["", "", ""] if "no tables" in label else minute.errors(case, first)
        costs = [(1e3 * cost[label].min(), cost["`rl`"].min() / cost[label].min()) for cost in (one, many)]
        figures = ("" if np.isnan(x) else figure(x) for pair in costs for x in pair)
        table.add(label, f"{1000 * case.dt:g}" if case.dt else "", *errors, *figures)
    return table


def groups() -> Table:
    table = Table(["Smallest step, us", "Group, us", "States"])
    for dt in (PAPERS_STEP, *STEPS):
        stepper = build("tmsd", dt, options=ON).stepper
        found = {int(multiple): names for multiple, names in stepper.options["groups"].items()}
        rest = [name for name in stepper.state_names if not any(name in names for names in found.values())]
        for multiple, names in sorted((found | {1: rest}).items()):
            short = ", ".join(name.partition(".")[2] for name in names)
            table.add(f"{1000 * dt:g}", f"{1000 * dt * multiple:g}", short)
    return table


def when_steady(beats: int) -> str:
    """Once the beats repeat, slow states hardly move, so that a small drift is a large share of their range."""
    paced = states_of(cc.compile(MODEL).simulate(1000 * PERIOD, sample=1000 * PERIOD))[-1]
    mean, *_ = Minute(beats, paced).errors(build("tmsd", STEPS[-1], options=ON))
    return f"After 1000 beats, the RMS error of the next {beats} at {1000 * STEPS[-1]:g} us is {mean} %."


def minute_of_beats(effort: Effort) -> Result:
    minute = Minute(2 if effort.quick else 60)
    return Result(f"{speeds(minute, effort)}\n- {when_steady(minute.beats)}\n\n{groups()}")
