"""A tissue under `solver.step = "auto"`, against fixed steps of 0.02 ms."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.timing import Effort, Table, figure
from cellml_compile.runtime.check.step_error import calcium_variables

Config = dict[str, Any]
MODELS = [
    "luo-rudy",
    "ten-tusscher",
    "ohara-rudy",
    "ToRORd_dynCl_endo",
    "grandi_pasqualini_bers_2010_ss",
    "courtemanche_ramirez_nattel_1998",
    "mahajan_shiferaw_2008",
    "bondarenko",
]
_PULSE = {"duration": "2 ms", "current": "-40 uA/uF"}
_HEADER = ["Model", "Method", "Long step (ms)", "Times faster", "With the set-up"]
_ERRORS = ["Activation (%)", "Duration (%)", "Calcium amplitude (%)", "Worst state (%)"]


class Run:
    """On one thread. Its times are of the CPU, with the builds in the cache."""

    def __init__(self, config: Config, step: str, duration: float) -> None:
        config = config | {"solver": {"duration": f"{duration} ms", "step": step}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cc.Tissue(config, threads=1)
            began = time.process_time()
            self.tissue = cc.Tissue(config, threads=1)
            ready = time.process_time()
            self.tissue.advance(duration)
        self.steps, self.whole = time.process_time() - ready, time.process_time() - began
        self.cell = self.tissue._run.kinds[0].cell

    def against(self, fixed: Run) -> list[str]:
        long = f"{self.cell.long_step.ms:g}" if self.cell.long_step else "none"
        return [
            str(self.cell.method),
            long,
            figure(fixed.steps / self.steps),
            figure(fixed.whole / self.whole),
        ]


def _compared(table: Table, name: str, size: list[float], beats: int, cycle: int) -> None:
    """The last beat, in maps and at the far corner. The fixed steps have the method that "auto" chose."""
    manifest, last = cc.compile(model_path(name), "sast1+uni").description, cycle * (beats - 1)
    lengths = [f"{length} mm" for length in size]
    config: Config = {
        "grid": {"size": lengths, "spacing": "0.2 mm"},
        "tissue": {"conductivity": "0.1 S/m"},
        "cell": {"model": str(model_path(name))},
        "stimulus": [{"to": ["1.5 mm"] * len(size), **_PULSE, "period": f"{cycle} ms", "count": beats}],
        "probe": [{"name": "p", "at": lengths, "record": manifest.states}],
        "output": {"maps_from": f"{last} ms", "probes": "1 ms"},
    }
    auto = Run(config, "auto", beats * cycle)
    config["cell"] |= {"method": auto.cell.method, "options": auto.cell.options}
    fixed = Run(config, "0.02 ms", beats * cycle)
    got, want = (
        {state: probes[f"p:{state}"][last:] for state in manifest.states}
        for probes in (auto.tissue.probes, fixed.tissue.probes)
    )
    rises, falls = (
        [getattr(each.tissue, key) for each in (auto, fixed)] for key in ("activation", "repolarisation")
    )
    activation = np.abs(rises[0] - rises[1]).max() / (rises[1].max() - last)
    duration = np.abs((falls[0] - rises[0]) / (falls[1] - rises[1]) - 1).max()
    calcium = max(abs(np.ptp(got[y]) / np.ptp(want[y]) - 1) for y in calcium_variables(manifest))
    state = max(np.abs(got[y] - want[y]).mean() / (np.abs(want[y]).max() + 1e-6) for y in want)
    table.add(name, *auto.against(fixed), *(f"{100 * x:.2f}" for x in (activation, duration, calcium, state)))
    table.require(activation < 0.02 and duration < 0.01 and calcium < 0.03, f"{name} is too far off")


def beats(effort: Effort) -> Table:
    table = Table([*_HEADER, *_ERRORS])
    for name in effort.some(MODELS):
        _compared(table, name, [4, 1] if effort.quick else [20, 4], 1, 1000)
    return table


def paced(effort: Effort) -> Table:
    table = Table([*_HEADER, *_ERRORS])
    for name in effort.some(MODELS):
        _compared(table, name, [4], 3 if effort.quick else 30, 500)
    return table


def spiral(effort: Effort) -> Table:
    """That of examples/spiral_wave.py. Its period is the mean at four probes, from their second turn."""
    pulse, duration = {"duration": "1 ms", "current": "-80 uA/uF"}, 250 if effort.quick else 500
    config: Config = {
        "grid": {"size": ["30 mm", "30 mm"], "spacing": "0.2 mm"},
        "tissue": {"conductivity": "0.04 S/m"},
        "cell": {"model": "luo_rudy_1991", "method": "sast1+uni", "parameters": {"g_si": 0, "ik.g_K": 0.705}},
        "stimulus": [
            {"to": ["1 mm", "30 mm"], **pulse},
            {"to": ["15 mm", "15 mm"], "start": "68 ms", **pulse},
        ],
        "probe": [{"at": [f"{x} mm", f"{y} mm"]} for x in (2, 28) for y in (2, 28)],
    }
    runs, periods = [Run(config, step, duration) for step in ("auto", "0.02 ms")], []
    for run in runs:
        times, *traces = run.tissue.probes.values()
        rises = [times[1:][(trace[1:] >= -40) & (trace[:-1] < -40)][1:] for trace in traces]
        periods.append(np.concatenate([np.diff(each) for each in rises]).mean())
    table = Table([*_HEADER, "Period (ms)", "With fixed steps"])
    table.add("luo-rudy, shortened", *runs[0].against(runs[1]), *(f"{period:.2f}" for period in periods))
    table.require(abs(periods[0] / periods[1] - 1) < 0.02, "the period is off by over 2 %")
    return table
