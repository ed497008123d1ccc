"""A step of `grl1` against gotranx's, on every model of the folder that gotranx can build."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator

import numpy as np

import cellml_compile as cc
from benchmarks.needs import Wrong
from benchmarks.peers import TOLERANCE, Gotranx
from benchmarks.references import Reference, referenced_models, relative_l2
from benchmarks.timing import Effort, Table, Timer, figure, geometric_mean, spread
from benchmarks.workloads import QUIET, build

_STEPS_MS = (0.01, 0.005, 0.002, 0.001)
_SHORTEST_MS = 1e-4
"""The step that is timed where none of those is within `TOLERANCE`. A whole beat of it would take too long."""
_CELLS, _PEER_CELLS, _STEPS = 1024, 64, 100


def _beats(name: str, stepper: cc.Stepper) -> Iterator[tuple[float, float, np.ndarray]]:
    """Steps that are within `TOLERANCE`, each with its error and the states of its run, a row per sample."""
    reference = Reference.of(name)
    sample, expected = reference.fields["trace"]["sample_ms"], reference.voltage
    for dt in (*_STEPS_MS, _SHORTEST_MS):
        runner, step = (stepper, dt) if dt in _STEPS_MS else (build(name, "rosenbrock"), None)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", cc.AccuracyWarning)
                trace = runner.simulate(sample * (len(expected) - 1), step, sample=sample)
        except (cc.SimulationError, cc.AccuracyWarning):
            continue
        if (error := relative_l2(trace.voltage, expected)) <= TOLERANCE:
            yield dt, error if step else np.nan, np.column_stack([trace[y] for y in stepper.state_names])


def _timers(stepper: cc.Stepper, peer: Gotranx, states: np.ndarray, dt: float) -> dict[str, Timer]:
    """Nanoseconds per cell and step, from the same phases of the beat."""
    states = states[np.random.default_rng(0).integers(len(states), size=_CELLS)]
    in_its_units = states[:_PEER_CELLS, [stepper.state_names.index(name) for name in peer.states]]
    in_its_units[:, peer.voltage] /= peer.reference.fields["mv_per_voltage_unit"]
    cells = stepper.cells(_CELLS, state=states, threads=1, start=QUIET[0])
    cells.advance(dt, dt)  # Fills the tables.

    def ours() -> float:
        began = time.process_time()
        cells.advance(_STEPS * dt, dt)
        return (time.process_time() - began) * 1e9 / (_CELLS * _STEPS)

    return {"ours": ours, "peer": lambda: 1e9 * peer.seconds_per_step(in_its_units, QUIET[0], dt, _STEPS)}


def grl1(effort: Effort) -> Table:
    table = Table(["Model", "Step, ms", "Our error", "Ours, ns", "gotranx, ns", "Ratio"])
    ratios = {}
    for name in referenced_models(effort):
        try:
            peer = Gotranx(name, "grl")
        except Exception as error:  # It raises errors of any kind.
            table.notes.append(f"gotranx cannot build {name}: {type(error).__name__}.")
            continue
        stepper = build(name, "grl1")
        for dt, off, states in _beats(name, stepper):
            try:
                costs = effort.interleave(_timers(stepper, peer, states, dt))
            except Wrong:
                continue
            ratios[name] = costs["peer"] / costs["ours"]
            shown = "not run" if np.isnan(off) else f"{off:.1e}"
            table.add(name, f"{dt:g}", shown, *map(figure, costs.values()), spread(ratios[name]))
            break
        else:
            table.notes.append(f"{name} is left out: gotranx diverges at every step.")
    if ratios:
        medians = {name: np.median(each) for name, each in ratios.items()}
        worst, blank = min(medians, key=medians.__getitem__), [""] * 4
        table.add(f"Geometric mean of {len(ratios)}", *blank, spread(geometric_mean(ratios.values())))
        table.add("Median", *blank, figure(np.array(list(medians.values()))))
        table.add(f"Worst: {worst}", *blank, figure(medians[worst]))
    return table
