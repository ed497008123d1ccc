"""Show the compiler, the vector width, the cache and any OpenCL devices, and try them on a small model."""

from __future__ import annotations

import argparse
import platform
import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path

from cellml_compile import __version__
from cellml_compile.errors import Error, printable

# A still potential, a gate whose rate a table can hold, and a state whose rate none can.
_TRIAL = """<model name="trial" xmlns="http://www.cellml.org/cellml/2.0#" xmlns:c="http://www.cellml.org/cellml/2.0#">
<units name="ms"><unit units="second" prefix="milli"/></units>
<units name="mV"><unit units="volt" prefix="milli"/></units>
<component name="membrane"><variable name="t" units="ms"/><variable name="V" units="mV" initial_value="-80"/>
<variable name="n" units="dimensionless" initial_value="1"/><variable name="x" units="dimensionless" initial_value="0"/>
<variable name="a" units="dimensionless" initial_value="0"/><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><eq/><apply><diff/><bvar><ci>t</ci></bvar><ci>V</ci></apply><cn c:units="dimensionless">0</cn></apply>
<apply><eq/><apply><diff/><bvar><ci>t</ci></bvar><ci>a</ci></apply><cn c:units="dimensionless">0</cn></apply>
<apply><eq/><apply><diff/><bvar><ci>t</ci></bvar><ci>x</ci></apply><apply><exp/><ci>a</ci></apply></apply>
<apply><eq/><apply><diff/><bvar><ci>t</ci></bvar><ci>n</ci></apply><apply><times/><apply><minus/><ci>n</ci></apply>
<apply><exp/><apply><divide/><ci>V</ci><cn c:units="mV">50</cn></apply></apply></apply></apply>
</math></component></model>"""
_TABLE_ERROR = 1e-3
_TRIALS = (
    ("fixed steps", "sast1", "double", 1e-8),  # Beside tables, an exponential has eight digits.
    ("single precision", "sast1", "single", 1e-5),
    ("adaptive steps", "rosenbrock", "double", 1e-9),
)
"""Each with its method, its precision and the relative error that it may have where no table is read. A device
runs the first two."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear-cache", action="store_true", help="empty the cache first")
    parser.add_argument(
        "--device", default="cpu", help="try the model on this one, such as opencl or opencl:1"
    )


def _compiler() -> str:
    from cellml_compile.backend.toolchain import find_toolchain

    toolchain = find_toolchain()
    try:
        version = toolchain.version()
    except Error:
        if not toolchain.is_default:
            raise
        version = "it does not work"  # The trial shows whether zig takes its place.
    return f"{shlex.join(toolchain.command)} ({version})"


def _vectors() -> str:
    from cellml_compile.runtime import cpu

    target = cpu.chosen_target()
    return f"{target}, width {cpu.CELLS_PER_VECTOR[target]} (cells per vector), {cpu.usable_cores()} cores"


def _cache() -> str:
    from cellml_compile.backend import cache

    entries = cache.entries()
    size = sum(path.stat().st_size for entry in entries for path in entry.iterdir())
    return f"{cache.cache_folder()} ({len(entries)} entries, {size / 1e6:.1f} MB)"


def _devices() -> str:
    """Having none is no fault."""
    from cellml_compile.runtime.device.opencl import devices

    try:
        return "\n  ".join(map(str, devices()))
    except Error as error:
        return f"none: {error}"


def _trial(device: str) -> str:
    import numpy as np

    from cellml_compile.compiler import compile, load
    from cellml_compile.pipeline.libraries import built
    from cellml_compile.runtime.device.opencl import find_device, is_device
    from cellml_compile.settings import read_settings

    start = {"V": np.linspace(-150, 60, 19), "a": np.linspace(-3, 3, 19)}  # Some lie outside the tables.
    exact = {"n": np.exp(-np.exp(start["V"] / 50)), "x": np.exp(start["a"])}
    trials = _TRIALS[:2] if is_device(device) else _TRIALS
    for label, method, precision, error in trials:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "trial.cellml")).write_text(_TRIAL, encoding="ascii")
            # With a dump, the compiler runs whatever the cache holds.
            built(load(path), read_settings(str(path), method, precision=precision), Path(folder, "dump"))
            stepper = compile(path, method, precision=precision)
        for way, which in (("in vectors", slice(None)), ("for one cell", slice(12, 13))):
            state = {name: values[which] for name, values in start.items()}
            cells = stepper.cells(len(state["V"]), state=state, checks="off", device=device)
            cells.advance(1)
            for name, what, allowed in (("x", "an exponential", error), ("n", "a table", _TABLE_ERROR)):
                if not (off := np.abs(cells[name] / exact[name][which] - 1).max()) < allowed:
                    raise Error(f"with {label}, {what} {way} is off by {off:.2g} of its value")
    tried = ", ".join(label for label, *_ in trials)
    how = f"on {find_device(device).key}" if is_device(device) else "with tables and vectors"
    return f"a small model builds and gives the right result, {how}: {tried}"


def run(args: argparse.Namespace) -> int:
    from cellml_compile.backend import cache

    for entry in cache.entries() if args.clear_cache else ():
        cache.discard(entry.name)
    print(f"version   cellml-compile {__version__}, Python {platform.python_version()}")
    checks: dict[str, Callable[[], str]] = {
        "compiler": _compiler,
        "vectors": _vectors,
        "cache": _cache,
        "devices": _devices,
        "trial": lambda: _trial(args.device),
    }
    failed = False
    for label, check in checks.items():
        try:
            lines = check().split("\n") if not failed or label != "trial" else ["not tried"]
        except Error as error:
            failed, lines = True, f"error: {error}".split("\n")
        print(f"{label:<9}", f"\n{'':<8}".join(map(printable, lines)))
    return int(failed)
