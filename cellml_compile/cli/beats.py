"""The table of biomarkers that `run` prints."""

from __future__ import annotations

import math

from cellml_compile.cli.terminal import table
from cellml_compile.runtime.internals import manifest_of
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.biomarkers import NOT_REPOLARISED, biomarkers, calcium_name

_MOST_BEATS = 6


def beat_table(trace: Trace) -> str:
    """The last few beats, or nothing if the trace has none."""
    voltage = manifest_of(trace).voltage
    if voltage is None or not (count := len((found := biomarkers(trace))["status"])):
        return ""
    time, potential = trace.time_units, trace.units(voltage)
    units = {"activation_time": time, "apd90": time, "apd50": time, "rest": potential, "peak": potential}
    units["max_upstroke"] = f"{potential}/{time}"
    if calcium := calcium_name(manifest_of(trace), trace):
        units["calcium_amplitude"] = trace.units(calcium)
    rows = [["beat", *units, "status"], ["", *units.values(), ""]]
    for beat in range(max(count - _MOST_BEATS, 0), count):
        digits = {name: 9 if name == "activation_time" else 5 for name in units}
        cells = ["-" if math.isnan(x := found[name][beat]) else f"{x:.{digits[name]}g}" for name in units]
        cut = beat == count - 1 and found["status"][beat] == NOT_REPOLARISED
        rows.append([str(beat + 1), *cells, found["status"][beat] + " by the end of the run" * cut])
    failed = int((found["status"] != "ok").sum())
    summary = f"\nThe last {_MOST_BEATS} of {count} beats, of which {failed} failed." * (count > _MOST_BEATS)
    return table(rows) + summary
