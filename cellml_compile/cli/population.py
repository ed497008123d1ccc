"""Run many variants of a cell, and write each one's biomarkers.

The cells are the rows of a table (--parameters), or are sampled from ranges (--vary, --count). Finished cells
are kept in OUT.csv.resume, from which the same command goes on after an interruption. With no -o, the CSV goes
to standard output and nothing is kept.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from cellml_compile.cli import arguments
from cellml_compile.cli.terminal import progress, table, tell
from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.files import replacing

if TYPE_CHECKING:
    from cellml_compile.runtime.protocols import Pacing
    from cellml_compile.runtime.stepper import Stepper
    from cellml_compile.studies.population.study import Columns, Study


def _range(text: str) -> tuple[str, tuple[float | str, ...]]:
    name, bounds = arguments.pair(text)
    try:
        low, high, *rest = bounds.split(":")
        if rest in ([], ["log"]):
            return name, (float(low), float(high), *rest)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected VAR=LOW:HIGH or VAR=LOW:HIGH:log, not {text!r}")


def _integral(text: str) -> tuple[str, str]:
    name, equals, formula = (part.strip() for part in text.partition("="))
    if not (name and equals and formula):
        raise argparse.ArgumentTypeError(f"expected NAME=FORMULA, not {text!r}")
    return name, formula


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    positive = arguments.positive
    add = parser.add_argument_group("the cells").add_argument
    add("--parameters", metavar="TABLE.csv", type=Path, help="a column per parameter and a row per cell")
    add("--vary", metavar="VAR=LOW:HIGH[:log]", type=_range, action="append", help="a range to sample")
    add("--count", metavar="N", type=int, help="how many cells to sample")
    add("--seed", metavar="S", type=int, help="of the sample (0)")
    add("--scale", action="store_true", help="the table and the ranges hold factors of the model's values")
    add("--set", metavar="VAR=X", type=arguments.assignment, action="append", help="a value for every cell")
    add("--state", metavar="FILE", type=Path, help="start from a saved state, or from those of --keep state")

    add = parser.add_argument_group("the experiment").add_argument
    add("--beats", metavar="N", type=int, help="stimuli per cell (100), or with --steady the most (2000)")
    add("--steady", action="store_true", help="pace each cell until its beats repeat")
    add("--duration", metavar="T", type=positive, help="run for this long instead, as for pacemakers")
    add("--pace", metavar="PERIOD", type=positive, help="stimulate at this period, not the model's own")
    arguments.add_pulse(parser)
    add("--protocol", metavar="FILE", type=Path, help="a CSV of time, and stimulus or variables to clamp")
    add("--interpolate", action="store_true", help="join the protocol's values by lines, not steps")

    add = parser.add_argument_group("the results").add_argument
    add(
        "--integrate",
        metavar="NAME=FORMULA",
        type=_integral,
        action="append",
        help="a column: this over the last beat",
    )
    add("--keep", metavar="WHAT", action="append", help="state, trace or a variable's trace, for OUT.npz")
    add("--points", metavar="N", type=int, help="in each trace (2001)")
    add(
        "--apd", metavar="PERCENT", type=positive, action="append", help="an APD to measure besides 90 and 50"
    )
    add("--threshold", metavar="V", type=float, help="the potential at which a beat fires (-20 mV)")
    add("--calcium", metavar="VAR", help="the calcium to measure (the cytosol's)")
    add("--no-checks", action="store_true", help="measure cells whose states leave their ranges too")

    add = parser.add_argument_group("the run").add_argument
    add("-o", "--output", metavar="OUT.csv", type=Path, help="write a row per cell here")
    add("--kept", metavar="OUT.npz", type=Path, help="write what --keep names here (beside OUT.csv)")
    add("--plot", metavar="OUT.png", type=Path, help="draw the spread here: .png, .svg or .pdf")
    add("--threads", metavar="N", type=int, help="how many to use (one per core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, such as tcp://HOST:8786")
    add("--resume", action="store_true", help="insist on going on from OUT.csv.resume")
    add("--restart", action="store_true", help="start again, whatever OUT.csv.resume holds")
    add("--dt", metavar="H", type=positive, help="the step (0.01 ms), or an adaptive method's largest")
    add(
        "--rtol",
        metavar="R",
        type=positive,
        help="an adaptive method's relative tolerance (found by a trial)",
    )
    add("--atol", metavar="A", type=positive, help="an adaptive method's absolute tolerance")
    arguments.add_method(parser)


def run(args: argparse.Namespace) -> int:
    from cellml_compile import compiler
    from cellml_compile.formats.outputs import guarded
    from cellml_compile.reports import figures

    if not (args.parameters or args.vary or args.state):
        raise UsageError("give the cells: --parameters TABLE.csv, or --vary VAR=LOW:HIGH with --count N")
    if args.seed is not None and not args.vary:
        raise UsageError("--seed applies to the ranges of --vary, and none is given")
    if args.resume and args.restart:
        raise UsageError("give --resume or --restart, not both")
    if args.interpolate and not args.protocol:
        raise UsageError("--interpolate applies to the values of --protocol, which is not given")
    if args.kept and not args.keep:
        raise UsageError("--kept names the file for what --keep lists, and that is not given")
    if args.plot:
        figures.check_format(args.plot)
    path = compiler.model_path(args.model)
    to_file = args.output and (args.output.is_file() or not args.output.exists())
    resume = Path(f"{args.output}.resume") if to_file else None
    if args.keep and not args.kept:
        if not to_file:
            raise UsageError("--keep needs a file: give -o OUT.csv, or --kept OUT.npz")
        args.kept = args.output.with_suffix(".npz")
    outputs = {"the results": args.output, "the picture": args.plot, "the finished cells": resume}
    inputs = {
        "the table of parameters": args.parameters,
        "the protocol": args.protocol,
        "the saved state": args.state,
    }
    with guarded(outputs | {"what is kept": args.kept}, path, inputs.items()):
        _run(args, path, resume)
    return 0


def _run(args: argparse.Namespace, path: str, resume: Path | None) -> None:
    pacing = arguments.pacing(args)
    study = _study(args, _compile(args, path, pacing), pacing)
    _check_results(args, study)
    if args.resume and not (resume and resume.exists()):
        raise UsageError(f"there is no {resume or 'OUT.csv.resume, with no -o OUT.csv,'} to go on from")
    if args.restart and resume:
        resume.unlink(missing_ok=True)
    try:
        with progress(f"{len(study.cells)} cells") as report:
            results = study.run(args.threads, args.scheduler, resume, report, tell)
    except KeyboardInterrupt:
        if resume and resume.exists():
            tell(f"The finished cells are in {resume}. The same command goes on from there.")
        raise
    _write(args, study, results)
    if resume:
        resume.unlink(missing_ok=True)
    _summarise(study, results, resume is not None)


def _check_results(args: argparse.Namespace, study: Study) -> None:
    """What could not be written is found before the run."""
    from cellml_compile.formats.kept_files import OWN_NAMES

    experiment = study.experiment
    for name in sorted({*experiment.extras.traces} & {*OWN_NAMES}):
        raise UsageError(f"{args.kept} has its own use for the name {name}. Give the variable's full name.")
    if args.plot and experiment.is_held and not args.integrate:
        raise UsageError("these cells have no beats, so --plot has nothing to draw without --integrate")


def _compile(args: argparse.Namespace, path: str, pacing: Pacing | None) -> Stepper:
    """A method that needs a search tries the population's pacing."""
    from cellml_compile import compiler
    from cellml_compile.settings import read_settings

    choices, model = arguments.compile_choices(args), arguments.to_compile(args, path)
    if compiler.needs_search(model, read_settings(path, **choices, dt=args.dt, check_method=False)):
        stepper = compiler.compile(model, dt=args.dt, protocol=pacing, **choices)
        tell(f"note: {stepper.method} at a step of {stepper.dt:g} was tried on the file's own constants only")
    else:
        stepper = compiler.compile(model, **choices)
    for warning in stepper.description.warnings:
        tell(warning)
    return stepper


def _study(args: argparse.Namespace, stepper: Stepper, pacing: Pacing | None) -> Study:
    from cellml_compile.formats.protocol_files import read_protocol
    from cellml_compile.studies.population.inputs import given_table
    from cellml_compile.studies.population.study import Study, make_table

    ranges = arguments.unique(args.vary) if args.vary else None
    shared = given_table(stepper, arguments.unique(args.set or ()), scale=False)
    from_file = read_protocol(args.protocol, stepper.description, args.interpolate) if args.protocol else []
    protocol = [*filter(None, [pacing]), *from_file]
    cells = args.parameters, ranges, args.count, args.seed or 0, args.scale, args.state
    return Study(
        stepper,
        make_table(stepper, *cells, protocol, shared),
        protocol=protocol,
        integrate=arguments.unique(args.integrate or ()),
        keep=args.keep or (),
        levels=args.apd or (),
        checks=not args.no_checks,
        **{
            name: getattr(args, name)
            for name in (
                "beats",
                "steady",
                "duration",
                "points",
                "threshold",
                "calcium",
                "dt",
                "rtol",
                "atol",
            )
        },
    )


def _write(args: argparse.Namespace, study: Study, results: Columns) -> None:
    from cellml_compile.formats.kept_files import save_kept
    from cellml_compile.reports import population

    experiment = study.experiment
    if args.kept:
        kept = {name: results[name] for name in experiment.extras.kept}
        save_kept(args.kept, experiment.stepper.description, kept, population.trace_units(experiment))
        tell(f"wrote {args.kept}")
    if args.output:
        with replacing(args.output) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
            population.write_csv(stream, results)
        tell(f"wrote {args.output}")
    else:
        population.write_csv(sys.stdout, results)
        sys.stdout.flush()
    if args.plot:
        with replacing(args.plot) as draft:
            population.draw(results, experiment, draft)
        tell(f"wrote {args.plot}")


def _summarise(study: Study, results: Columns, to_stdout: bool) -> None:
    from cellml_compile.reports import population
    from cellml_compile.studies.population.experiment import DIVERGED, OUT_OF_RANGE, SENSITIVE

    experiment, status = study.experiment, results["status"]
    paced = "at steady state" if experiment.steady else f"at beat {experiment.beats}"
    paced = f"after a run of {experiment.duration:g}" if experiment.duration else paced
    lines = f"{len(status)} cell{'s' * (len(status) > 1)} {paced}: {population.tally(results)}"
    if rows := population.spread(results, population.marker_units(experiment)):
        lines += "\n" + table(rows)
    print(lines, file=sys.stdout if to_stdout else sys.stderr, flush=True)
    if (status == SENSITIVE).any():
        flag = "--rtol" if experiment.stepper.adaptive else "--dt"
        tell(
            "warning: the results of the cells marked sensitive change with the solver's accuracy\n"
            f"  They may beat irregularly. A smaller {flag} settles some of them."
        )
    if ((status == DIVERGED) | (status == OUT_OF_RANGE)).all():
        advice = "Check the parameters" + ("." if experiment.stepper.adaptive else ", or try a smaller --dt.")
        raise SimulationError(f"every cell failed, the first in {results['cause'][0]}\n  {advice}")
