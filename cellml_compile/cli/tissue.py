"""Simulate coupled cells: a strand, a sheet, a slab or a mesh.

CONFIG is a TOML file, such as examples/strand.toml. DIR gets the maps, the probes, the ECG, the frames, a
picture and a checkpoint. After a run was stopped or killed, the same command goes on from
its checkpoint. Under mpirun, a monodomain is split among the ranks.
"""

from __future__ import annotations

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

from cellml_compile.cli.terminal import progress, table, tell
from cellml_compile.errors import Error, ModelWarning, UsageError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", type=Path, help="the tissue, as a TOML file")
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, required=True, help="the folder to write")
    parser.add_argument("--threads", metavar="N", type=int, help="one per core; under mpirun, one per rank")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--resume",
        action="store_const",
        const=True,
        help="go on from DIR's checkpoint even if its run finished, as to a longer duration",
    )
    choice.add_argument(
        "--restart", dest="resume", action="store_const", const=False, help="start again, whatever DIR holds"
    )


def _described(cell: dict[str, Any]) -> str:
    long = f", with long steps of {cell['long_step']['ms']:g} ms" if "long_step" in cell else ""
    return f"{cell['model']} under {cell['method']}{long}"


def _report(summary: dict[str, Any], folder: Path, seconds: float) -> str:
    last, in_cells = summary["last_activation_ms"], summary["seconds"]["cells"]
    workers = f"{summary['threads']} thread{'s' * (summary['threads'] > 1)}"
    workers = f"{summary['ranks']} ranks of {workers}" if summary["ranks"] > 1 else workers
    rows = [
        (
            "grid" if summary["spacing_mm"] else "mesh",
            f"{' x '.join(map(str, summary['shape']))} nodes, {summary['nodes']:,} of them tissue",
        ),
        *dict.fromkeys(("cells", _described(cell)) for cell in summary["cells"]),
        ("simulated", f"{summary['time_ms']:g} ms"),
        (
            "activated",
            f"{summary['activated']:,} nodes" + ("" if last is None else f", the last at {last:.3f} ms"),
        ),
        *[("beats", f"up to {summary['beats']} at a node")] * bool(summary["beats"]),
        ("time", f"{seconds:.3g} s on {summary['device'] or workers}"),
        ("  stepping", f"{summary['seconds']['steps']:.3g} s"),
        *(
            []
            if summary["device"]
            else [("  in the cell step", f"{in_cells:.3g} s ({in_cells / seconds:.0%} of the time)")]
        ),
        ("written to", folder),
    ]
    return table(rows)


def _simulate(args: argparse.Namespace, world: Any, speaks: bool) -> None:
    from cellml_compile.tissue.output.streaming import stream
    from cellml_compile.tissue.run import TissueRun

    began = time.perf_counter()
    warnings.simplefilter("default" if speaks else "ignore", ModelWarning)
    tissue = TissueRun(args.config, args.threads, world)
    if not speaks:
        stream(tissue, args.output, args.resume, lambda _: None)
        return

    def on_begin(resumed_at: float | None) -> None:
        if tissue.config.solver.checks != "off":
            print(f"error of the conduction velocity: {tissue.velocity}", flush=True)
        if resumed_at is not None:
            tell(f"resuming at {resumed_at:g} ms")
        elif args.resume:
            tell(f"{args.output} has no checkpoint, so the run starts from the beginning")

    with progress("tissue") as report:
        summary = stream(tissue, args.output, args.resume, report, on_begin)
    print(_report(summary, args.output, time.perf_counter() - began))


def run(args: argparse.Namespace) -> int:
    from cellml_compile.tissue.ranks import launched_world

    world = launched_world()
    speaks = world is None or world.Get_rank() == 0
    try:
        _simulate(args, world, speaks)
    except Error as error:  # Every rank has it, and the first tells it.
        if speaks:
            raise
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        if speaks:
            raise
        return 130
    except Exception as error:
        if world is not None:  # The others would wait for this rank for ever.
            tell(f"error: rank {world.Get_rank()}: {error!r}")
            world.Abort(1)
        raise
    return 0
