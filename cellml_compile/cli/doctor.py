"""Show the compiler, the vector width and the cache, and try them on a small model."""

from __future__ import annotations

import argparse
import platform
import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path

from cellml_compile import __version__
from cellml_compile.errors import Error, printable

_DECAY = """<model name="decay" xmlns="http://www.cellml.org/cellml/2.0#"><component name="c">
<variable name="t" units="dimensionless"/><variable name="x" units="dimensionless" initial_value="1"/>
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><eq/>
<apply><diff/><bvar><ci>t</ci></bvar><ci>x</ci></apply><apply><minus/><ci>x</ci></apply>
</apply></math></component></model>"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear-cache", action="store_true", help="empty the cache first")


def _compiler() -> str:
    from cellml_compile.backend.toolchain import find_toolchain

    toolchain = find_toolchain()
    return f"{shlex.join(toolchain.command)} ({toolchain.version()})"


def _vectors() -> str:
    from cellml_compile.runtime import cpu

    target = cpu.chosen_target()
    return f"{target}, width {cpu.CELLS_PER_VECTOR[target]} (cells per vector), {cpu.usable_cores()} cores"


def _cache() -> str:
    from cellml_compile.backend import cache

    entries = cache.entries()
    size = sum(path.stat().st_size for entry in entries for path in entry.iterdir())
    return f"{cache.cache_folder()} ({len(entries)} entries, {size / 1e6:.1f} MB)"


def _trial() -> str:
    import math

    from cellml_compile.compiler import compile

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "decay.cellml").write_text(_DECAY, encoding="ascii")
        cells = compile(Path(folder, "decay.cellml"), "sast1").cells(3)
    cells.advance(1, dt=0.5)
    if not abs(cells["x"][2] - math.exp(-1)) < 1e-12:
        raise Error(f"x' = -x gave {cells['x'][2]} at t = 1, not {math.exp(-1)}")
    return "a small model builds and gives the right result"


def run(args: argparse.Namespace) -> int:
    from cellml_compile.backend import cache

    for entry in cache.entries() if args.clear_cache else ():
        cache.discard(entry.name)
    print(f"version   cellml-compile {__version__}, Python {platform.python_version()}")
    checks: dict[str, Callable[[], str]] = {
        "compiler": _compiler,
        "vectors": _vectors,
        "cache": _cache,
        "trial": _trial,
    }
    failed = False
    for label, check in checks.items():
        try:
            lines = check().split("\n") if not failed or check is not _trial else ["not tried"]
        except Error as error:
            failed, lines = True, f"error: {error}".split("\n")
        print(f"{label:<9}", f"\n{'':<8}".join(map(printable, lines)))
    return int(failed)
