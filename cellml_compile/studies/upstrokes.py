"""Biomarkers whose upstrokes are sampled finely, however coarse the trace is."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.audit import Audit, Case
from cellml_compile.runtime.check.reference import has_reference
from cellml_compile.runtime.check.step_error import calcium_name
from cellml_compile.runtime.prepare import launch
from cellml_compile.runtime.stepper import Stepper, builds_of
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.biomarkers import biomarkers, measure, stimuli_of

FINE_MS = 0.01
_AROUND_MS = 5.0
_MOST_SAMPLES = 50_000


def _restarts(trace: Trace) -> NDArray[np.intp]:
    """The samples from which a run goes on as it did. Those between fixed steps are only interpolated."""
    if not (cycle := trace.dt * trace.description.cycle):
        return np.arange(len(trace.time))
    cycles = (trace.time - trace.time[0]) / cycle
    return np.flatnonzero(np.abs(cycles - np.rint(cycles)) < 1e-6)


def sharp_biomarkers(
    stepper: Stepper, trace: Trace, run: Mapping[str, Any], beats: int
) -> dict[str, NDArray[Any]]:
    """`biomarkers`, after the upstrokes of the last few `beats` are run again with the arguments `run`."""
    found, manifest, time = biomarkers(trace), trace.description, trace.time
    fine, step = FINE_MS / manifest.ms_per_time_unit, trace.dt
    fine = step * max(round(fine / step), 1) if step else fine
    activations = found["activation_time"][-beats:]
    if not np.isfinite(activations).any() or (sample := time[1] - time[0]) < 1.001 * fine:
        return found
    calcium, restarts = calcium_name(manifest, trace), _restarts(trace)

    def rows(of: Trace) -> Array:
        return np.column_stack([of.time, of.voltage, *([of[calcium]] if calcium else [])])

    merged, around = rows(trace), _AROUND_MS / manifest.ms_per_time_unit + sample
    for activation in activations[np.isfinite(activations)]:
        first = restarts[max(int(np.searchsorted(time[restarts], activation - around)) - 1, 0)]
        count = int((min(activation + around, time[-1]) - time[first]) / fine)
        if count > _MOST_SAMPLES:
            continue
        state = [trace[name][first] for name in manifest.states]
        again = {**run, "state": state, "start": time[first], "checks": "off"}
        dense = rows(
            stepper.simulate(count * fine, sample=fine, record=[calcium] if calcium else [], **again)
        )
        before, after = merged[:, 0] < dense[0, 0] - fine / 2, merged[:, 0] > dense[-1, 0] + fine / 2
        merged = np.vstack([merged[before], dense, merged[after]])
    ions = merged[:, 2] if calcium else None
    return measure(manifest, merged[:, 0], merged[:, 1], ions, stimuli_of(trace), (90, 50), None, step=step)


def true_upstroke(
    stepper: Stepper, trace: Trace, run: Mapping[str, Any], start: float, activation: float
) -> dict[str, float]:
    """The `max_upstroke` and `peak` that error control gives a beat of a fixed-step run, from its state at `start`."""
    manifest, time, restarts = trace.description, trace.time, _restarts(trace)
    fine, around = (ms / manifest.ms_per_time_unit for ms in (FINE_MS, _AROUND_MS))
    first = restarts[max(int(np.searchsorted(time[restarts], start - trace.dt, "right")) - 1, 0)]
    state = [trace[name][first] for name in manifest.states]
    given = run.get("parameters"), state, run.get("protocol")
    case = Case.of(launch(builds_of(stepper), None, *given, 1, float(time[first]), "off"))
    if not (has_reference(case.library) and manifest.voltage):
        return {}
    # Dense around the upstroke, and then coarse enough for the top of a dome.
    times = np.arange(max(activation - around, case.start + fine), activation + around, fine)
    times = np.append(times, times[-1] + 10 * fine * np.arange(1, 1000))
    states = Audit(case, trace.dt, fine).true_states(times := times[times <= time[-1]])
    if len(states) < 2:
        return {}
    (voltage,) = case.series([manifest.voltage], times := times[: len(states)], states)
    return {"max_upstroke": float((np.diff(voltage) / np.diff(times)).max()), "peak": float(voltage.max())}
