"""What a tissue's output adds to the cost of its steps."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import cellml_compile as cc
from benchmarks.timing import Effort, Table, figure

_SIDE, _STEPS, _STEP_MS = 201, 100, 0.02
_SHEET = {
    "grid": {"size": ["20 mm", "20 mm"], "spacing": "0.1 mm"},
    "tissue": {"conductivity": "0.1 S/m"},
    "cell": {"model": "ten_tusscher_2006_epi", "method": "sast1+uni"},
    "solver": {"duration": "1 s", "step": f"{_STEP_MS} ms", "checks": "off"},
    "stimulus": [{"to": ["1 mm", "20 mm"], "duration": "1 ms", "current": "-80 uA/uF"}],
}
_MORE: dict[str, dict[str, Any]] = {
    "The first beat's maps alone": {},
    "Maps of every beat": {"output": {"beats": True}},
    "12 electrodes, every 0.1 ms": {"electrode": [{"at": [f"{x} mm", "5 mm", "9 mm"]} for x in range(12)]},
}


def _cost(tissue: cc.Tissue) -> float:
    began = time.process_time()
    tissue.advance(_STEPS * _STEP_MS)
    return 1e9 * (time.process_time() - began) / (_SIDE**2 * _STEPS)


def costs(effort: Effort) -> Table:
    timers = {label: partial(_cost, cc.Tissue(_SHEET | more, threads=1)) for label, more in _MORE.items()}
    table, found = Table(["Output", "ns per node and step", "Relative"]), effort.interleave(timers)
    for label, each in found.items():
        table.add(label, figure(each), figure(each / next(iter(found.values()))))
    table.notes.append(f"CPU time on one thread, as a wave crosses {_SIDE**2:,} cells of ten Tusscher.")
    return table
