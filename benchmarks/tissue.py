"""Tissue: the strand against Myokit, the solvers on the strand, the Niederer benchmark, and the costs of a node."""

from __future__ import annotations

import json
import math
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks import in_myokit
from benchmarks.needs import require_program
from benchmarks.timing import Effort, Table, figure, spread
from cellml_compile.tissue.configuration.sections import read_source

ROOT = Path(__file__).resolve().parents[1]
Config = dict[str, Any]
FAR_CORNER = 42.1
"""When that of the Niederer slab activates, in ms, extrapolated to no spacing and no step."""


def example(name: str, **tables: dict[str, Any]) -> Config:
    config = dict(read_source(ROOT / "examples" / f"{name}.toml")[1])
    return config | {key: config.get(key, {}) | table for key, table in tables.items()}


def fine_slab(**tables: dict[str, Any]) -> Config:
    """The Niederer slab at 0.1 mm, with the standard operator and a fixed step."""
    plain = {"grid": {"spacing": "0.1 mm"}, "solver": {"step": "0.02 ms", "space": "standard"}}
    return example("niederer", **{key: plain.get(key, {}) | tables.get(key, {}) for key in plain | tables})


def timed(config: Config, duration: float, limit: float = math.inf) -> tuple[cc.Tissue, float]:
    """A run on one thread, and its seconds of CPU, without the set-up. Past the limit it is a `TimeoutError`."""
    tissue = cc.Tissue(config, threads=1)
    began = time.process_time()

    def progress(share: float) -> None:
        steady = share > 0.05 and "step" in config["cell"]  # Fixed steps all cost about the same.
        if time.process_time() - began > limit * (min(1.2 * share, 1) if steady else 1):
            raise TimeoutError

    tissue.advance(duration, progress=progress)
    return tissue, time.process_time() - began


# ---- Against Myokit ------------------------------------------------------------------------------------------


def myokit_cell(name: str, pulse: float) -> Any:
    """A bundled model for Myokit's tissues, whose pacing raises the potential by `pulse` mV/ms."""
    import myokit

    model = in_myokit.read(ROOT / "models_cellml" / f"{name}.cellml")
    aliases = cc.load(name).aliases
    model.get(aliases["membrane_stimulus_current"].target).set_rhs(0)
    voltage = model.get(aliases["membrane_voltage"].target)
    if model.label("membrane_potential") is None:
        voltage.set_label("membrane_potential")
    for binding, gain in (("pace", pulse), ("diffusion_current", -1)):
        current = voltage.parent().add_variable_allow_renaming(binding)
        current.set_rhs(0)
        current.set_binding(binding)
        voltage.set_rhs(
            myokit.Plus(voltage.rhs(), myokit.Multiply(myokit.Number(gain), myokit.Name(current)))
        )
    return model


def myokit_strand(name: str, method: str, dt: float) -> Any:
    """examples/strand.toml in `Simulation1d`. Its end cells are whole, and ours halves."""
    import myokit

    model, pulse = myokit_cell(name, 30000 / 1400), myokit.Protocol()
    pulse.schedule(1, 1, 4)
    simulation = in_myokit.simulation(model, pulse, kind=myokit.Simulation1d, ncells=101, rl=method == "rl")
    simulation.set_paced_cells(11)
    simulation.set_conductance(1.75 / 1400 / 0.01**2)
    simulation.set_step_size(dt)
    return simulation


def myokit_velocity(simulation: Any) -> float:
    log = simulation.run(25, log=["membrane.V", "environment.time"], log_interval=0.01).npview()
    times = []
    for node in (30, 70):
        trace = log[f"{node}.membrane.V"]
        rise = slice((first := int(np.argmax(trace >= -20))) - 1, first + 1)
        times.append(np.interp(-20, trace[rise], log["environment.time"][rise]))
    return float(4 / (times[1] - times[0]))


_STRANDS = [
    ("luo_rudy_1991", "euler", "current", 0.005, 0.005),
    ("luo_rudy_1991", "rl", "current", 0.01, 0.01),
    ("luo_rudy_1991", "rl", "splitting", 0.01, 0.0002),
    ("ten_tusscher_2006_epi", "rl", "current", 0.01, 0.01),
    ("ten_tusscher_2006_epi", "rl", "splitting", 0.01, 0.0002),
]
"""The last number is Myokit's step for the velocity. It does not split, so splitting meets it only in the limit."""


def against_myokit(effort: Effort) -> Table:
    header = [
        "Model",
        "Method",
        "Coupling",
        "Step (ms)",
        "Velocity (mm/ms)",
        "Myokit's (at its step)",
        "Difference",
    ]
    table = Table([*header, "Seconds", "Myokit's", "Times faster"])
    for name, method, coupling, dt, their_dt in _STRANDS[: 1 if effort.quick else None]:
        solver = {"coupling": coupling, "step": f"{dt} ms", "checks": "off"}  # Myokit has none.
        config = example("strand", cell={"model": name, "method": method}, solver=solver)
        activation, simulation = timed(config, 25)[0].activation, myokit_strand(name, method, their_dt)
        ours, theirs = 4 / (activation[70] - activation[30]), myokit_velocity(simulation)
        simulation.set_step_size(dt)

        def peer(simulation: Any = simulation) -> float:
            simulation.reset()
            began = time.process_time()
            simulation.run(500, log=["0.membrane.V", "100.membrane.V"], log_interval=0.1)
            return time.process_time() - began

        costs = effort.interleave({"ours": lambda config=config: timed(config, 500)[1], "peer": peer})
        speeds = figure(costs["ours"]), figure(costs["peer"]), spread(costs["peer"] / costs["ours"])
        velocities = f"{ours:.4f}", f"{theirs:.4f} ({their_dt:g})", f"{ours / theirs - 1:+.2%}"
        table.add(name, f"`{method}`", coupling, f"{dt:g}", *velocities, *speeds)
        table.require(abs(ours / theirs - 1) <= 0.01, f"the velocity of {name} is over 1 % from Myokit's")
    return table


# ---- The Niederer benchmark ----------------------------------------------------------------------------------


def command(config: Path, *words: str, launcher: tuple[str, ...] = ()) -> tuple[dict[str, Any], float, float]:
    """The summary, the far corner's activation, and the seconds from the command's start to its end."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        program = [
            *launcher,
            sys.executable,
            "-m",
            "cellml_compile",
            "tissue",
            str(config),
            "-o",
            folder,
            *words,
        ]
        subprocess.run(program, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - began
        corner = float(np.load(Path(folder, "activation.npy")).flat[-1])
        return json.loads(Path(folder, "summary.json").read_text()), corner, seconds


def niederer(effort: Effort, launcher: tuple[str, ...] = ()) -> Table:
    cc.Tissue(example("niederer", grid={"spacing": "0.5 mm"}))  # Fills the cache.
    threads = "1" if launcher else "2"
    summary, corner, seconds = command(
        ROOT / "examples/niederer.toml", "--threads", threads, launcher=launcher
    )
    table = Table(
        ["Far corner (ms)", "Whole command (s)", "Stepping (s)", "In the cell step (s)", "Outside it"]
    )
    outside = 1 - summary["seconds"]["cells"] / seconds
    table.add(f"{corner:.2f}", figure(seconds), *map(figure, summary["seconds"].values()), f"{outside:.0%}")
    table.require(abs(corner / FAR_CORNER - 1) <= 0.025, f"the far corner is over 2.5 % from {FAR_CORNER} ms")
    return table


def ranks(effort: Effort) -> Table:
    require_program("mpirun")
    return niederer(effort, ("mpirun", "-n", "2"))


def costs(effort: Effort) -> Table:
    """Variants of the slab while its stimulus begins a wave."""
    table = Table(["Slab", "Nodes", "ns per node and step", "Bytes per node"])
    field = np.random.default_rng(0).normal((1, 0, 0), 0.3, (201, 71, 31, 3))
    outer = {"extracellular_conductivity": {"along": "0.62 S/m", "across": "0.24 S/m"}}
    inner = {"conductivity": {"along": "0.17 S/m", "across": "0.019 S/m"}}
    variants: dict[str, dict[str, Any]] = {
        "The standard operator": {},
        "Corrected": {"solver": {"space": "corrected"}},
        "Corrected, with a fibre for each node": {
            "solver": {"space": "corrected"},
            "tissue": {"fibres": field},
        },
        "`rl`": {"cell": {"method": "rl"}},
        "`rl` in single precision": {"cell": {"method": "rl", "precision": "single"}},
        "Fibres that turn through the wall": {"tissue": {"fibres": {"from": "-60 deg", "to": "60 deg"}}},
        "A fibre for each node": {"tissue": {"fibres": field}},
        "Crank–Nicolson": {"solver": {"diffusion": "crank-nicolson"}},
        "Bidomain, at 0.2 mm": {"grid": {"spacing": "0.2 mm"}, "tissue": inner, "bidomain": outer},
    }
    for title in effort.some(list(variants)):
        config = fine_slab(**variants[title])
        cc.Tissue(config)  # Imports and builds.
        tracemalloc.start()
        tissue = cc.Tissue(config, threads=1)
        memory, nodes = tracemalloc.get_traced_memory()[0], math.prod(tissue.shape)
        tracemalloc.stop()
        dt = float(config["solver"]["step"].split()[0])
        tissue.advance(2 if "bidomain" in config else dt)
        began = time.process_time()
        tissue.advance(40 * dt)
        table.add(
            title,
            f"{nodes:,}",
            figure((time.process_time() - began) * 1e9 / 40 / nodes),
            figure(memory / nodes),
        )
    return table
