"""Reproduces the comparisons of solvers in Cooper, Spiteri and Mirams (2015): on one cell, and on a strand.

As in the paper, each method halves its step, or tightens its tolerance tenfold, until its MRMS error is within
0.05, with a sample every 0.1 ms.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import cellml_compile as cc
from benchmarks.models import cardiac_models, model_path
from benchmarks.papers import Experiment, least, loaded, remembered, short, span
from benchmarks.timing import Effort, Table
from benchmarks.tissue import example, timed
from cellml_compile.studies.stiffness import beat_length
from cellml_compile.tissue.trials.step_check import StepCheck

MODELS = {
    "Luo–Rudy 1991": "luo_rudy_1991",
    "Beeler–Reuter 1977": "beeler_reuter_model_1977",
    "Nygren 1998": "nygren_atrial_model_1998",
    "ten Tusscher 2004": "ten_tusscher_model_2004_epi",
    "Grandi 2010": "grandi_pasqualini_bers_2010_ss",
    "Shannon 2004": "shannon_wang_puglisi_weber_bers_2004",
    "Iyer 2007": "iyer_model_2007",
}
"""The seven of the strand, which span the range of the paper's single cells. Its code lists them:
github.com/Chaste/project_Frontiers2014."""
FIXED = ("euler", "rk2", "rk4", "be", "rl", "grl1", "grl2")
ADAPTIVE = ("cvode", "rosenbrock")
"""The last is not in the paper."""
METHODS = (*FIXED, *ADAPTIVE)
TOLERANCE, SAMPLE = 0.05, 0.1
_TABLE_GAINS = {"euler": 1.6, "rl": 1.45, "grl1": 0.8, "cvode": 1.07}
"""The paper's, in section 3.2.3."""
_DIFFUSION_STEPS = (0.1, 0.01)
_STRAND_MS, _STRETCH_MS = 500, 10
_LIMIT = 20.0
"""Seconds of CPU, past which a strand is given up."""
_HEADS = [f"`{method}`" for method in METHODS]

Setting = dict[str, float]
"""A step `dt` or a tolerance `rtol`."""


def coarsest(method: str, dt: float, error: Callable[[Setting], float]) -> Setting | None:
    def refinements() -> Iterator[Setting]:
        if method in ADAPTIVE:
            return ({"rtol": 10.0**-digits} for digits in range(3, 8))
        return ({"dt": dt / 2**halvings} for halvings in range(12))

    try:
        return next((setting for setting in refinements() if error(setting) <= TOLERANCE), None)
    except TimeoutError:
        return None


def _text(setting: Setting | None) -> str:
    if setting is None:
        return "none"
    return f"rtol {setting['rtol']:.0e}" if "rtol" in setting else short(setting["dt"])


# ---- One cell ------------------------------------------------------------------------------------------------


def _cells(
    effort: Effort, all: bool, again: bool
) -> Iterator[tuple[str, Experiment, dict[str, Setting | None]]]:
    """Each model's first beat, and each method's setting for it. None has tables."""
    paths = cardiac_models() if all else {title: model_path(name) for title, name in MODELS.items()}
    for title in effort.some(paths):
        path = paths[title]
        length = remembered(
            path, "beat", lambda path=path: beat_length(cc.compile(loaded(path), tables=False)), again=False
        )
        trial = Experiment(path, length, SAMPLE, cc.mrms, again=again)

        def search(method: str, trial: Experiment = trial) -> Setting | None:
            stepper = trial.stepper(method, tables=False)
            return coarsest(method, SAMPLE, lambda setting: trial.attempt(stepper, **setting).error)

        yield title, trial, {m: trial.remembered(("halved", m), partial(search, m)) for m in METHODS}


def cell_steps(effort: Effort, all: bool) -> Table:
    """Tables 1 and 2."""
    rows = [[title, *map(_text, found.values())] for title, _, found in _cells(effort, all, again=True)]
    return Table(["Model", *_HEADS], rows, ["Steps are in ms. After 0.1 / 2048 ms, the answer is none."])


def cell_times(effort: Effort, all: bool) -> Table:
    """Figures 3 and 5."""
    table, rows = Table(["Model", *_HEADS]), []
    for title, trial, found in _cells(effort, all, again=False):
        runs = [
            (m, tables) for m in METHODS for tables in (False, True)[: 1 + (m in _TABLE_GAINS)] if found[m]
        ]
        seconds = least(
            {(m, tables): trial.timer(trial.stepper(m, tables=tables), **found[m]) for m, tables in runs}
        )
        table.add(
            title, *(short(1e6 * seconds[m, False] / trial.duration) if found[m] else "-" for m in METHODS)
        )
        rows.append(seconds)
    table.notes.append("Milliseconds of CPU for a second of activity, with no tables.")
    for adaptive in ADAPTIVE:
        gains = [
            [row[m, False] / row[adaptive, False] for m in FIXED if (m, False) in row]
            for row in rows
            if (adaptive, False) in row
        ]
        table.notes.append(
            f"`{adaptive}` is {span(gain for each in gains for gain in each)} times as fast as a fixed step, "
            f"and {span(min(each) for each in gains if each)} times as fast as a model's fastest."
        )
    for m, paper in _TABLE_GAINS.items():
        if gains := [row[m, False] / row[m, True] for row in rows if (m, True) in row]:
            table.notes.append(f"Tables make `{m}` {span(gains)} times as fast; in the paper, {paper}.")
    return table


# ---- The strand ----------------------------------------------------------------------------------------------


def _never_again(check: StepCheck) -> None:
    check.due = math.inf


@mock.patch.object(StepCheck, "__call__", _never_again)
def strand(
    path: Path,
    dt: float,
    method: str,
    setting: Setting,
    duration: float = _STRAND_MS,
    limit: float = math.inf,
) -> tuple[np.ndarray, float]:
    """The last node's potential, and the seconds. A run fails if a state leaves its range."""
    cell: dict[str, Any] = {"model": path, "method": method, "tables": False}
    cell |= {"step": f"{setting['dt']!r} ms"} if "dt" in setting else setting
    solver = {"step": f"{dt} ms", "coupling": "current", "diffusion": "crank-nicolson", "checks": "raise"}
    tissue, seconds = timed(example("strand", cell=cell, solver=solver), duration, limit)
    return tissue.probes["last"], seconds


def _strands(effort: Effort, again: bool) -> Iterator[tuple[str, Path, float, dict[str, Setting | None]]]:
    @cache
    def reference(path: Path, dt: float) -> np.ndarray:
        return strand(path, dt, "rosenbrock", {"rtol": 1e-7})[0]

    def error(path: Path, dt: float, method: str, setting: Setting) -> float:
        try:
            return cc.mrms(strand(path, dt, method, setting, limit=_LIMIT)[0], reference(path, dt))
        except cc.SimulationError:
            return math.inf

    for dt, title in product(_DIFFUSION_STEPS, effort.some(MODELS)):
        path, found = model_path(MODELS[title]), {}
        for method in METHODS:
            search = partial(coarsest, method, dt, partial(error, path, dt, method))
            found[method] = remembered(path, ("strand", dt, method), search, again)
        print(title, dt, *map(_text, found.values()), sep=" | ", file=sys.stderr, flush=True)
        yield title, path, dt, found


def strand_steps(effort: Effort) -> Table:
    rows = [
        [title, f"{dt:g}", *map(_text, found.values())]
        for title, _, dt, found in _strands(effort, again=True)
    ]
    note = f"Steps are in ms. The answer is none once a run would take over {_LIMIT:g} s of CPU."
    return Table(["Model", "Step of diffusion (ms)", *_HEADS], rows, [note])


def strand_times(effort: Effort) -> Table:
    """Figure 6. Fixed steps all cost about the same, so only their first stretch is timed."""
    table = Table(["Model", "Step of diffusion (ms)", *_HEADS, "Fastest of the paper's"])
    for title, path, dt, found in _strands(effort, again=False):
        lengths = {m: _STRAND_MS if m in ADAPTIVE else _STRETCH_MS for m in METHODS if found[m]}
        seconds = {
            m: strand(path, dt, m, found[m], length)[1] * _STRAND_MS / length for m, length in lengths.items()
        }
        fastest = min(seconds.keys() - {"rosenbrock"}, key=seconds.__getitem__, default="-")
        table.add(
            title,
            f"{dt:g}",
            *(short(seconds[m], 2) if m in seconds else "-" for m in METHODS),
            f"`{fastest}`",
        )
    table.notes.append(f"Seconds of CPU, with no tables. A dash is over {_LIMIT:g}.")
    return table


def _plain_strand(stepper: cc.Stepper, dt: float, mean: bool) -> np.ndarray:
    """The last node of the Luo-Rudy strand, in numpy. A huge capacitance holds the cells' potential."""
    nodes, capacitance = 101, 1e6
    laplacian = (np.eye(nodes, k=1) + np.eye(nodes, k=-1) - 2 * np.eye(nodes)) * 1.75 / 1400 / 0.01**2
    laplacian[[0, -1], [1, -2]] *= 2
    inverse = np.linalg.inv(np.eye(nodes) - dt / 2 * laplacian)
    cells = stepper.cells(nodes, parameters={"Cm": capacitance, "amplitude": 0}, threads=1, checks="off")
    voltage, last = np.array(cells.voltage), []
    for step in range(round(_STRAND_MS / dt)):
        cells["membrane.V"] = voltage
        cells.advance(dt, dt)
        if mean:
            current = (voltage - cells.voltage) * capacitance / dt
        else:
            current = sum(cells[name] for name in ("i_Na", "i_si", "i_K", "i_K1", "i_Kp", "i_b"))
        current[:11] -= 30000 / 1400 * (1 <= (step + 0.5) * dt <= 5)
        voltage += inverse @ (laplacian @ voltage - current) * dt
        last.append(voltage[-1])
    return np.array(last)


def coupling(effort: Effort) -> Table:
    """Why `rl` needs more steps on our strand than on the paper's, whose reference shares its coupling's error."""
    steppers = [cc.compile("luo_rudy_1991", m, expose=["Cm", "amplitude"]) for m in ("rl", "rosenbrock")]
    table = Table(["Diffusion takes the current", "MRMS of one step of `rl` in each 0.1 ms"])
    for title, mean in (("at the end of the cells' step", False), ("as its mean over the step", True)):
        table.add(title, short(cc.mrms(*(_plain_strand(each, 0.1, mean) for each in steppers)), 2))
    return table
