"""A sheet on an OpenCL device: against the processor, and against Myokit's `SimulationOpenCL` on the same device."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks import in_myokit
from benchmarks.needs import Missing
from benchmarks.timing import Effort, Table, figure, spread
from benchmarks.tissue import myokit_cell
from cellml_compile.runtime.device.opencl import Device, find_device

_MODELS = ("luo_rudy_1991", "ten_tusscher_2006_epi")
_DT, _SPACING, _DIFFUSIVITY, _PACED = 0.01, 0.1, 0.125, 8
"""In ms, mm and mm^2/ms; and the nodes from a corner that are stimulated."""
_WAVE_MS = 6.0
"""How long a wave has run when the timing starts."""


def _config(name: str, side: int, precision: str, device: str) -> dict[str, Any]:
    """Myokit's coupling, and no check of the step, as Myokit has none."""
    corner = [f"{(_PACED - 1) * _SPACING:g} mm"] * 2
    return {
        "grid": {"size": [f"{(side - 1) * _SPACING:g} mm"] * 2, "spacing": f"{_SPACING} mm"},
        "tissue": {"diffusivity": f"{_DIFFUSIVITY} mm^2/ms"},
        "cell": {"model": name, "method": "rl", "precision": precision},
        "solver": {
            "duration": "1 s",
            "step": f"{_DT} ms",
            "coupling": "current",
            "checks": "off",
            "device": device,
        },
        "stimulus": [{"to": corner, "duration": "2 ms", "current": "-100 uA/uF"}],
    }


def _myokit(name: str, side: int, precision: str, device: Device) -> Any:
    import myokit

    bits = myokit.DOUBLE_PRECISION if precision == "double" else myokit.SINGLE_PRECISION
    pulse = myokit.Protocol()
    pulse.schedule(1, 0, 2)
    settings = {"kind": myokit.SimulationOpenCL, "ncells": (side, side), "precision": bits, "rl": True}
    simulation = in_myokit.simulation(myokit_cell(name, 100), pulse, **settings)
    if (theirs := myokit.OpenCL.current_info().device.name.strip()) != device.handle.name.strip():
        raise Missing(
            f"Myokit would run on {theirs}: choose {device.name} with python -m myokit opencl-select"
        )
    simulation.set_paced_cells(_PACED, _PACED)
    simulation.set_conductance(*[_DIFFUSIVITY / _SPACING**2] * 2)
    simulation.set_step_size(_DT)
    return simulation


def _run(simulation: Any, duration: float) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It misreads PoCL's list of extensions.
        simulation.run(duration, log=[], log_interval=1e9, report_nan=False)


def _nanoseconds(
    advance: Callable[[float], None], steps: int, nodes: int, clock: Callable[[], float]
) -> float:
    """Per node and step. A call of one step is subtracted, which leaves out the cost of starting a run."""
    times = [clock()]
    for count in (1, 1 + steps):
        advance(count * _DT)
        times.append(clock())
    return (times[2] - 2 * times[1] + times[0]) / steps / nodes * 1e9


def against_myokit(effort: Effort, device: str, side: int | None) -> Table:
    found = find_device(device)
    side, clock = (
        side or (512 if found.is_gpu else 40),
        time.perf_counter if found.is_gpu else time.process_time,
    )
    header = ["Model", "Precision", "Ours (ns)", "Myokit's (ns)", "Times faster", "Activation off by (ms)"]
    table = Table([*header, "Nodes active", "In Myokit"])
    for name in effort.some(_MODELS):
        for precision in ("double", "single"):
            ours, plain = (cc.Tissue(_config(name, side, precision, where)) for where in (device, "cpu"))
            theirs = _myokit(name, side, precision, found)
            for advance in (ours.advance, plain.advance, peer := partial(_run, theirs)):
                advance(_WAVE_MS)
            off = np.nanmax(np.abs(ours.activation - plain.activation))
            states, at = (
                np.reshape(theirs.state(), (side * side, -1)),
                myokit_cell(name, 0).label("membrane_potential"),
            )
            active = [int((v > -20).sum()) for v in (ours.voltage, states[:, at.index()])]
            steps = 2000 if found.is_gpu else 100
            costs = effort.interleave(
                {
                    label: partial(_nanoseconds, advance, steps, side * side, clock)
                    for label, advance in (("ours", ours.advance), ("peer", peer))
                }
            )
            speeds = figure(costs["ours"]), figure(costs["peer"]), spread(costs["peer"] / costs["ours"])
            table.add(name, precision, *speeds, f"{off:.1e}", *map(str, active))
            table.require(off <= 0.01, f"the activation of {name} is over 0.01 ms from the processor's")
            table.require(abs(active[0] / active[1] - 1) < 0.1, f"the wave of {name} is not Myokit's")
    table.notes.append(
        f"A step of one node in a sheet of {side} by {side}, under Rush-Larsen, on {found.name}."
    )
    table.notes.append(
        f"Activation is against the processor, and active nodes are counted at {_WAVE_MS:g} ms."
    )
    return table
