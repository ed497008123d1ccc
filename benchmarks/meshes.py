"""A tissue on a mesh: its velocity, the Niederer slab, its costs, fenicsx-beat, and Plank's ventricles."""

from __future__ import annotations

import json
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cellml_compile as cc
from benchmarks import boxes
from benchmarks.plank_ecme import MODEL, ON
from benchmarks.timing import Effort, Table, figure
from benchmarks.tissue import ROOT, Config, example
from cellml_compile.runtime.arrays import Array

SLAB, DT = (20, 7, 3), 0.02
_TURN = np.linalg.qr(np.array([[1.0, 2, 3], [-2, 1, 0.5], [0.3, -1, 2]]))[0]
_MAKERS: dict[str, Callable[..., tuple[Array, NDArray[Any]]]] = {
    "Regular": boxes.box,
    "Shaken": partial(boxes.box, shake=0.2),
    "Delaunay": boxes.delaunay,
    "Hexahedra": partial(boxes.box, kind="hexahedron"),
}


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def slab(points: Array, elements: NDArray[Any], fibres: Array, **tables: Config) -> Config:
    """The Niederer example on these elements. There is one fibre, or one for each element."""
    import meshio

    path = Path(tempfile.mkdtemp(dir=_folder().name), "slab.vtu")
    arrays = {"fibres": [np.broadcast_to(fibres, (len(elements), 3)).astype(float)]}
    meshio.write_points_cells(
        path,
        points,
        [({4: "tetra", 8: "hexahedron"}[elements.shape[1]], elements)],
        cell_data=arrays,
        compression=None,
    )
    config = example("niederer", mesh={"file": str(path), "units": "mm"})
    del config["grid"], config["tissue"]["fibres"], config["probe"]
    config["solver"] = {"duration": "100 ms", "step": f"{DT} ms"}
    return config | {key: config.get(key, {}) | table for key, table in tables.items()}


def activated(config: Config, nodes: Any = slice(None)) -> Array:
    """The times, once these nodes have fired."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*in a trial strand")
        tissue = cc.Tissue(config, threads=1)
    while np.isnan(tissue.activation[nodes]).any() and tissue.time < 100:
        tissue.advance(1)
    return tissue.activation


def step_cost(tissue: cc.Tissue, steps: int = 25) -> float:
    """In ns of CPU for a node and a step."""
    began = time.process_time()
    tissue.advance(steps * DT)
    return float((time.process_time() - began) * 1e9 / steps / np.prod(tissue.shape))


def velocity(effort: Effort) -> Table:
    """Plane waves down a bar of 6 by 1.2 by 1.2 mm, against a strand at 0.02 mm and 1 us."""
    table = Table(["Elements of 0.2 mm", "Standard, along", "across", "Corrected, along", "across"])
    sigma = example("niederer")["tissue"]["conductivity"]
    pulse = {"to": ["0.9 mm", "9 mm", "9 mm"], "duration": "2 ms", "current": "-50 uA/uF"}

    def speed(config: Config, x: Array) -> float:
        timed = np.abs(x - 3.7) < 1.25
        return float(1 / np.polyfit(x[timed], activated(config, timed)[timed], 1)[0])

    strand = {"grid": {"size": ["6 mm"], "spacing": "0.02 mm"}, "tissue": {"conductivity": sigma["along"]}}
    strand |= {"cell": example("niederer")["cell"], "solver": {"duration": "20 ms", "step": "0.001 ms"}}
    along = speed(strand | {"stimulus": pulse | {"to": ["0.9 mm"]}}, np.linspace(0, 6, 301))
    true = along, along * (float(sigma["across"].split()[0]) / float(sigma["along"].split()[0])) ** 0.5
    for name in effort.some(_MAKERS):
        points, elements = _MAKERS[name]((6, 1.2, 1.2), 0.2)
        errors = [
            speed(slab(points, elements, fibre, solver={"space": space}) | {"stimulus": pulse}, points[:, 0])
            / c
            - 1
            for space in ("standard", "corrected")
            for fibre, c in zip(np.eye(3), true)
        ]
        table.add(name, *(f"{error:+.1%}" for error in errors))
    return table


def niederer(effort: Effort) -> Table:
    table = Table(["Elements of 0.2 mm", "Far corner (ms)", "Most that a turned copy differs (ms)"])
    for name in effort.some(_MAKERS):
        points, elements = _MAKERS[name](SLAB, 0.2)
        pulse = {"mask": (points <= 1.5).all(axis=1), "duration": "2 ms", "current": "-50000 uA/cm^3"}
        turns = (np.eye(3), _TURN) if name in ("Regular", "Delaunay") else (np.eye(3),)
        first, *turned = (
            activated(slab(points @ turn, elements, turn[0]) | {"stimulus": pulse}) for turn in turns
        )
        table.add(name, f"{first[-1]:.2f}", f"{np.abs(turned[0] - first).max():.1g}" if turned else "")
    return table


def costs(effort: Effort) -> Table:
    """The slab at 0.2 mm, with fibres that scatter about x, while its stimulus begins a wave."""
    scattered = partial(np.random.default_rng(0).normal, (1, 0, 0), 0.3)
    configs = {
        "Grid": example(
            "niederer", grid={"spacing": "0.2 mm"}, tissue={"fibres": scattered((101, 36, 16, 3))}
        )
    }
    configs["Grid"]["solver"] = {"duration": "100 ms", "step": f"{DT} ms", "space": "standard"}
    points, elements = boxes.box(SLAB, 0.2, shake=0.2)
    for space in effort.some(["corrected", "standard"]):
        configs[f"Tetrahedra, {space}"] = slab(
            points, elements, np.asarray(scattered((len(elements), 3))), solver={"space": space}
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*in a trial strand")
        tissues = {name: cc.Tissue(config, threads=1) for name, config in configs.items()}
    found = effort.interleave({name: partial(step_cost, tissue) for name, tissue in tissues.items()})
    table = Table(["Slab with a field of fibres", "ns per node and step", "Over the grid's"])
    for name, cost in found.items():
        table.add(name, figure(cost), figure(cost / found["Grid"]))
    return table


def _measure(config: Config, small: Config) -> list[float]:
    """In a process of its own, once a small mesh has loaded all the code."""

    def memory(field: str) -> int:
        lines = Path("/proc/self/status").read_text(encoding="ascii").splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))

    cc.Tissue(small, threads=1)
    before, began = memory("VmRSS"), time.process_time()
    tissue = cc.Tissue(config, threads=1)
    seconds, nodes = time.process_time() - began, tissue.shape[0]
    cost = min(step_cost(tissue, 10) for _ in range(4))
    return [
        1e6 * seconds / nodes,
        cost,
        (memory("VmHWM") - before) / nodes,
        (memory("VmRSS") - before) / nodes,
    ]


def scaling(effort: Effort) -> Table:
    """Shaken tetrahedra from a .vtu file, with a fibre for each, and with nodes and elements in a random order."""
    table = Table(
        ["Nodes", "Set-up (µs per node)", "ns per node and step", "Bytes per node, at most", "at the end"]
    )

    def cube(side: int) -> Config:
        points, elements = boxes.box([0.2 * (side - 1)] * 3, 0.2, shake=0.2)
        order, mix = map(np.random.default_rng(0).permutation, (len(points), len(elements)))
        elements = np.argsort(order).astype(np.int32)[elements[mix]]
        angles = points[order[elements[:, 0]], 2] / 2
        return slab(points[order], elements, np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))

    program = (
        "import json, sys; from benchmarks.meshes import _measure; print(_measure(*json.loads(sys.argv[1])))"
    )
    for side in map(int, effort.some(["47", "100"])):
        command = [sys.executable, "-c", program, json.dumps([cube(side), cube(10)])]
        printed = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        table.add(f"{side**3:,}", *map(figure, json.loads(printed)))
    return table


def ventricles(effort: Effort, duration: float = 10) -> Table:
    """The example at 0.2 mm, with Clerc's conductivities and all states in Plank's steps of 20 us."""
    table = Table(["Ventricles", "Nodes", "ms", "Fired", "Seconds of CPU per ms"])
    script = runpy.run_path(str(ROOT / "examples/ventricles.py"))
    mesh = script["write_mesh"](Path(_folder().name), 0.2)
    for name in effort.some(["Monodomain", "Bidomain"]):
        config = script["configuration"](mesh, MODEL, duration, name == "Bidomain")
        config["solver"]["step"] = f"{DT} ms"
        config["tissue"] = {"conductivity": example("niederer")["tissue"]["conductivity"]}
        if name == "Bidomain":
            config["tissue"] = {"conductivity": {"along": "0.17 S/m", "across": "0.019 S/m"}}
            config["bidomain"] = {"extracellular_conductivity": {"along": "0.62 S/m", "across": "0.24 S/m"}}
        config["cell"] |= {"method": "tmsd", "options": ON | {"groups": {}}, "step": f"{DT} ms"}
        tissue = cc.Tissue(config, threads=1)
        began = time.process_time()
        tissue.advance(duration)
        cost, fired = (time.process_time() - began) / duration, np.isfinite(tissue.activation).mean()
        table.add(name, f"{tissue.shape[0]:,}", f"{duration:g}", f"{fired:.0%}", figure(cost))
    return table
