"""The bidomain: its cost against the monodomain, its error against a tight solve, and two ranks against one."""

from __future__ import annotations

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks import boxes
from benchmarks.needs import require_program
from benchmarks.timing import Effort, Table, figure
from benchmarks.tissue import Config, command, example

_INNER = {"along": "0.17 S/m", "across": "0.019 S/m"}
_OUTER = {"extracellular_conductivity": {"along": "0.62 S/m", "across": "0.24 S/m"}}
_CASES = [
    "Fibres along x",
    "Fibres that turn",
    "Corrected",
    "In a bath",
    "Order 2",
    "Local steps",
    "Tetrahedra",
]


def _mm(*lengths: float) -> list[str]:
    return [f"{length:g} mm" for length in lengths]


def slab(case: str, size: tuple[float, ...], folder: Path, **bidomain: Any) -> tuple[Config, Config]:
    """Niederer's slab at 0.2 mm, with its probes: as a monodomain, and as the bidomain of its conductivities."""
    one = example("niederer", cell={"method": "sast1+uni"}, solver={"checks": "off", "space": "standard"})
    one["grid"], one["solver"]["step"] = {"size": _mm(*size), "spacing": "0.2 mm"}, "0.02 ms"
    one["probe"] = [{"at": _mm(2, 1, 1)}, {"at": _mm(*size)}]
    one["output"] = {"activation": "0 mV", "picture": False}
    if case == "Fibres that turn":
        one["tissue"]["fibres"] = {"from": "-60 deg", "to": "60 deg"}
    elif case == "Corrected":
        one["solver"]["space"] = "corrected"
    elif case == "In a bath":
        one["grid"]["size"], one["tissue"]["to"] = _mm(*size[:2], size[2] + 1), _mm(*size)
        bidomain["bath_conductivity"] = "1 S/m"
    elif case == "Order 2":
        one["solver"]["order"] = 2
    elif case == "Local steps":
        one["solver"]["step"] = "auto"
    elif case == "Tetrahedra":
        points, elements = boxes.box(size, 0.2, shake=0.15)
        np.savetxt(folder / "slab.pts", points, header=str(len(points)), comments="")
        np.savetxt(folder / "slab.elem", elements, "Tt %d %d %d %d", header=str(len(elements)), comments="")
        one["mesh"] = {"file": str(folder / "slab.pts"), "units": "mm"}
        del one["grid"], one["solver"]["space"]
    return one, one | {"tissue": one["tissue"] | {"conductivity": _INNER}, "bidomain": _OUTER | bidomain}


def costs(effort: Effort, solver: str = "auto") -> Table:
    """From 2 to 10 ms, while a front spreads, with the extracellular potential taken every 4 ms."""
    table = Table(["Slab", "Monodomain (ns per node and step)", "Bidomain", "Ratio"])
    for case in effort.some(_CASES):
        with tempfile.TemporaryDirectory() as folder:
            tissues = [
                cc.Tissue(each, threads=1) for each in slab(case, (10, 7, 3), Path(folder), solver=solver)
            ]
        seconds = np.zeros((5, 2))
        for lap, which in np.ndindex(5, 2):
            began = time.process_time()
            tissues[which].advance(2)
            _ = which and lap % 2 and tissues[which].extracellular
            seconds[lap, which] = time.process_time() - began
        one, two = seconds[1:].sum(axis=0) * 1e9 / 400 / np.isfinite(tissues[0].voltage).sum()
        table.add(case, figure(one), figure(two), figure(two / one))
        table.require(two <= 8 * one, f"{case}: a bidomain costs over 8 times the monodomain")
    return table


def errors(effort: Effort, solver: str = "auto") -> Table:
    """The largest over 20 ms, against a tolerance that is a thousand times tighter."""
    table = Table(["Slab", "Activation (ms)", "Extracellular potential (mV)", "Its range (mV)"])
    for case in effort.some(_CASES):
        with tempfile.TemporaryDirectory() as folder:
            usual, tight = (
                cc.Tissue(slab(case, (8, 2.4, 1.2), Path(folder), solver=solver, **more)[1], threads=1)
                for more in ({}, {"tolerance": "1e-6 mV"})
            )
        error = span = 0.0
        for _ in range(10):
            usual.advance(2)
            tight.advance(2)
            exact = tight.extracellular
            error, span = max(error, np.abs(usual.extracellular - exact).max()), max(span, np.ptp(exact))
        late = np.nanmax(np.abs(usual.activation - tight.activation))
        table.add(case, f"{late:.1e}", f"{error:.1e}", figure(span))
        table.require(late <= 1e-3, f"{case}: activation is over 0.001 ms from the tight solve's")
    return table


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def ranks(effort: Effort) -> Table:
    """The whole slab for 4 ms, with one thread to a rank. The better of two runs counts."""
    require_program("mpirun")
    table = Table(
        ["Slab", "pyamg (s)", "PETSc (s)", "PETSc on two ranks (s)", "Gain over PETSc", "Over pyamg"]
    )
    for case in effort.some([_CASES[0], _CASES[-1]]):
        seconds = []
        for solver, launcher in (("pyamg", ()), ("petsc", ()), ("petsc", ("mpirun", "-n", "2"))):
            with tempfile.TemporaryDirectory() as folder:
                config = slab(case, (20, 7, 3), Path(folder), solver=solver)[1]
                config["solver"]["duration"] = "4 ms"
                path = Path(folder, "slab.toml")
                path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in config.items()))
                runs = (
                    command(path, "--threads", "1", launcher=launcher)[0]
                    for _ in range(1 if effort.quick else 2)
                )
                seconds.append(min(summary["seconds"]["steps"] for summary in runs))
        table.add(case, *map(figure, (*seconds, seconds[1] / seconds[2], seconds[0] / seconds[2])))
    return table
