"""The table of biomarkers that `run` prints."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from cellml_compile.cli.terminal import table
from cellml_compile.runtime.check.step_error import calcium_name
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.biomarkers import NOT_REPOLARISED, marker_units
from cellml_compile.studies.upstrokes import sharp_biomarkers, true_upstroke

_SHOWN = ("activation_time", "apd90", "apd50", "rest", "peak", "max_upstroke", "calcium_amplitude")
_MOST_BEATS = 6
_COARSE_MS = 1.0
_UPSTROKE, _PEAK = 0.04, 0.01
"""The errors from which these figures get a note. That of the peak is a share of the beat's height."""


def beat_table(stepper: Stepper, trace: Trace, run: Mapping[str, Any]) -> str:
    """The last few beats of a run with these arguments, or nothing if it has none."""
    if (voltage := stepper.description.voltage) is None:
        return ""
    found = sharp_biomarkers(stepper, trace, run, _MOST_BEATS)
    if not (count := len(found["status"])):
        return ""
    time, calcium = trace.time_units, calcium_name(trace.description, trace)
    known = marker_units((90, 50), time, trace.units(voltage), calcium and trace.units(calcium))
    units = {name: known[name] for name in _SHOWN if name in known}
    rows = [["beat", *units, "status"], ["", *units.values(), ""]]
    for beat in range(max(count - _MOST_BEATS, 0), count):
        digits = {name: 9 if name == "activation_time" else 5 for name in units}
        cells = ["-" if math.isnan(x := found[name][beat]) else f"{x:.{digits[name]}g}" for name in units]
        cut = beat == count - 1 and found["status"][beat] == NOT_REPOLARISED
        rows.append([str(beat + 1), *cells, found["status"][beat] + " by the end of the run" * cut])
    failed = int((found["status"] != "ok").sum())
    summary = f"\nThe last {_MOST_BEATS} of {count} beats, of which {failed} failed." * (count > _MOST_BEATS)
    if (sample := trace.time[1] - trace.time[0]) * trace.description.ms_per_time_unit > 1.001 * _COARSE_MS:
        summary += (
            f"\nSamples are {sample:g} {time} apart, so these figures are rough and beats can be missed."
        )
    return table(rows) + summary + _unresolved(stepper, trace, run, found, units)


def _unresolved(
    stepper: Stepper, trace: Trace, run: Mapping[str, Any], found: Mapping[str, Any], units: Mapping[str, str]
) -> str:
    """A note on the figures that a fixed step gets wrong although the trace as a whole is close."""
    fired = [beat for beat, time in enumerate(found["activation_time"]) if math.isfinite(time)]
    for beat in reversed(fired[-_MOST_BEATS:] if trace.dt else []):
        true = true_upstroke(stepper, trace, run, found["start"][beat], found["activation_time"][beat])
        allowed = {
            "max_upstroke": _UPSTROKE * abs(found["max_upstroke"][beat]),
            "peak": _PEAK * (found["peak"][beat] - found["rest"][beat]),
        }
        if off := [name for name in true if abs(found[name][beat] - true[name]) > allowed[name]]:
            figures = " and ".join(f"{name} is {true[name]:.3g} {units[name]}" for name in off)
            return (
                f"\nA step of {trace.dt:g} {trace.time_units} does not resolve the upstroke. "
                f"Under error control, beat {beat + 1}'s {figures}."
            )
    return ""
