"""One run of a potassium channel under clamp, as a fit makes thousands of, against Myokit.

The model and the protocol are those of Beattie et al. (2018), J. Physiol. 596:1813, with 80,000 samples. It fails
if a current is off by more than its method allows.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks.in_myokit import simulation
from benchmarks.timing import Effort, Table, figure, spread

VALUES = (2.26e-4, 0.0699, 3.45e-5, 0.05462, 0.0873, 8.91e-3, 5.15e-3, 0.03158, 0.1524)
CONSTANTS = {f"ikr.p{number}": value for number, value in enumerate(VALUES, 1)}
RATES = ("p1 * exp(p2 * V)", "p3 * exp(-p4 * V)", "p5 * exp(p6 * V)", "p7 * exp(-p8 * V)")
KINETICS = {
    "gates": {"a": (0, "k1 * (1 - a) - k2 * a"), "r": (1, "k4 * (1 - r) - k3 * r")},
    "chain": {
        "C": (1, "k2 * O + k4 * IC - (k1 + k3) * C"),
        "O": (0, "k1 * C + k4 * I - (k2 + k3) * O"),
        "I": (0, "k1 * IC + k3 * O - (k2 + k4) * I"),
        "IC": (0, "k2 * I + k3 * C - (k1 + k4) * IC"),
    },
}
EDGES = (0, 250, 300, 500, 1500, 2000, 3000, 6500, 7000)
LEVELS = (-80, -120, -80, 40, -120, -80, -30, -120, -80)
DURATION, CELLS = 8000, 64
TIMES = np.arange(10 * DURATION) / 10
_TOLERANCES = [10.0**-power for power in range(4, 13)]

Run = Callable[[], np.ndarray]


def _model(kind: str) -> Any:
    import myokit

    states, opened = KINETICS[kind], "a * r" if kind == "gates" else "O"
    lines = ["[[model]]", "name: ikr", *(f"ikr.{y} = {first}" for y, (first, _) in states.items()), "[ikr]"]
    lines += ["time = 0 bind time", "V = -80", "    in [mV]", f"IKr = p9 * {opened} * (V + 88.4)"]
    lines += [f"{name.removeprefix('ikr.')} = {value}" for name, value in CONSTANTS.items()]
    lines += [f"k{number} = {rate}" for number, rate in enumerate(RATES, 1)]
    return myokit.parse_model("\n".join([*lines, *(f"dot({y}) = {rate}" for y, (_, rate) in states.items())]))


def _stepper(kind: str) -> cc.Stepper:
    import myokit.formats.cellml

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"ikr_{kind}.cellml")
        myokit.formats.cellml.CellML2Exporter().model(str(path), _model(kind))
        return cc.compile(path, expose=CONSTANTS)


def _ours(stepper: cc.Stepper, clamp: cc.Clamp, parameters: Any = CONSTANTS, **more: Any) -> Run:
    settings = {"sample": TIMES, "record": ["IKr"], "protocol": clamp, "parameters": parameters, "threads": 1}
    return lambda: stepper.simulate(DURATION, **settings, **more)["IKr"]


def _theirs(run: Any, **more: Any) -> Run:
    def once() -> np.ndarray:
        run.reset()
        return np.asarray(run.run(DURATION, log_times=TIMES, **more)["ikr.IKr"])

    return once


def _analytical(kind: str) -> Run:
    import myokit
    from myokit.lib import hh, markov

    steps = myokit.Protocol()
    for level, length in zip(LEVELS, np.diff([*EDGES, DURATION])):
        steps.add_step(level, length)
    library, reader = (hh, hh.HHModel) if kind == "gates" else (markov, markov.LinearModel)
    channel = reader(_model(kind), [f"ikr.{y}" for y in KINETICS[kind]], list(CONSTANTS), "ikr.IKr", "ikr.V")
    return _theirs(library.AnalyticalSimulation(channel, steps))


def _recorded_wave() -> np.ndarray:
    """As a file has it, to five decimals."""
    since, stairs = TIMES - 2500, np.array(LEVELS)[np.searchsorted(EDGES, TIMES, side="right") - 1]
    sine = -30 + 54 * np.sin(0.007 * since) + 26 * np.sin(0.037 * since) + 10 * np.sin(0.19 * since)
    return np.round(np.where(stairs == -30, sine, stairs), 5)


def _cvodes(kind: str, wave: np.ndarray) -> Any:
    import myokit

    model = _model(kind)
    model.get("ikr.V").set_binding("pace")
    return simulation(model, myokit.TimeSeriesProtocol(TIMES, wave))


def _error(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def _compare(table: Table, effort: Effort, labels: list[str], ours: Run, theirs: Run, cells: int = 1) -> None:
    def timer(run: Run, repeats: int) -> Callable[[], float]:
        def cost() -> float:
            began = time.process_time()
            for _ in range(repeats):
                run()
            return 1e3 * (time.process_time() - began) / repeats

        return cost

    costs = effort.interleave({"ours": timer(ours, 10 if cells == 1 else 1), "theirs": timer(theirs, 3)})
    each = costs["ours"] / cells
    table.add(*labels, figure(each), figure(costs["theirs"]), spread(costs["theirs"] / each))


def clamps(effort: Effort) -> Table:
    table = Table(
        ["Model", "Clamp", "Myokit's method", "Error", "Myokit's", "Ours, ms", "Myokit, ms", "Ratio"]
    )
    stairs, wave = cc.Clamp("V", EDGES, LEVELS), _recorded_wave()
    many = {name: value * np.linspace(1, 1.2, CELLS) for name, value in CONSTANTS.items()}
    for kind in effort.some(KINETICS):
        stepper, analytical = _stepper(kind), _analytical(kind)
        for label, parameters, cells in (
            ("Staircase", CONSTANTS, 1),
            (f"Staircase, each of {CELLS}", many, CELLS),
        ):
            run = _ours(stepper, stairs, parameters)
            error = _error(np.atleast_2d(run())[0], analytical())
            table.require(error < 1e-10, f"the two exact solutions of the {kind} differ")
            _compare(table, effort, [kind, label, "Analytical", f"{error:.0e}", ""], run, analytical, cells)

        solver = _cvodes(kind, wave)
        theirs, ours = (
            _theirs(solver, log=["ikr.IKr"]),
            _ours(stepper, cc.Clamp("V", TIMES, wave, interpolate=True)),
        )
        solver.set_tolerance(1e-14, 1e-12)
        solver.set_max_step_size(0.05)
        expected = theirs()
        solver.set_max_step_size(None)
        error = _error(ours(), expected)
        table.require(error < 1e-5, f"the current of the {kind} under the sine wave is off")
        # Myokit gets the loosest tolerance that brings it within three times our error.
        for tolerance in _TOLERANCES:
            solver.set_tolerance(tolerance, tolerance)
            if (own := _error(theirs(), expected)) <= 3 * error:
                break
        labels = [kind, "Recorded sine wave", f"CVODES at {tolerance:.0e}", f"{error:.0e}", f"{own:.0e}"]
        _compare(table, effort, labels, ours, theirs)
    table.notes.append("An error is the largest in the current, as a share of its peak. Times are per cell.")
    return table
