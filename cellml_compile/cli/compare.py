"""Find each method's largest step that meets a tolerance, and its cost there.

Errors are measured against a converged reference. The cost is CPU time per cell for the whole duration, on one
thread, among many cells. A run that fails or leaves a range meets no tolerance. Unless --variable is given, the
APD90 must meet it too, and calcium and the other slow states may have 2.4 times the error.
"""

from __future__ import annotations

import argparse
import json
import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cellml_compile.cli import arguments
from cellml_compile.cli.terminal import table, tell
from cellml_compile.errors import Error, SimulationError, UsageError, printable
from cellml_compile.files import replacing
from cellml_compile.methods.registry import base_named, find_method
from cellml_compile.settings import Settings, is_auto, read_settings

if TYPE_CHECKING:
    from cellml_compile.model.model import Model
    from cellml_compile.runtime.stepper import Stepper
    from cellml_compile.studies.compare import Comparison, Outcome, StepSearch

_METHODS = ("euler", "rl", "sast1", "sast2", "rk4", "be", "partitioned", "tmsd")
_METHODS_FOR_CHAINS = (
    *("euler", "rl+uni", "sast1+uni", "sast1+mrl", "sast1+be", "sast2+uni"),
    *("partitioned", "tmsd+be"),
)
_BASELINE = "euler"
"""What speed-ups are measured against."""
_TOLERANCES = (0.002, 0.01, 0.05)
_DURATION_MS = 1000.0
_SAMPLE_MS = 0.1
_SAMPLES = 1000
_REPORT_SECONDS = 2.0

Row = dict[str, Any]


def _tolerances(text: str) -> list[float]:
    return list(map(arguments.tolerance, text.split(",")))


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    add, positive = parser.add_argument, arguments.positive
    add(
        "--method",
        metavar="M",
        action="append",
        help="methods to compare, repeated or with commas; one's own options follow it, as in rl:multiple=4 "
        f"({', '.join(_METHODS)}; with Markov chains {', '.join(_METHODS_FOR_CHAINS)}; "
        "and block, where it differs from sast1)",
    )
    add(
        "--option",
        metavar="KEY=VALUE",
        type=arguments.pair,
        action="append",
        default=[],
        help="an option for every method that has it",
    )
    add(
        "--tolerance",
        metavar="E",
        type=_tolerances,
        action="extend",
        help="errors to meet, repeated or with commas; one percent is 0.01 or 1%% (0.2%%,1%%,5%%)",
    )
    add("--norm", choices=("relative_l2", "mrms", "rrms"), default="relative_l2", help="(relative_l2)")
    add("--variable", metavar="VAR", help="judge this variable alone (the whole cell)")
    add("--duration", metavar="T", type=positive, help="how long to run (1000 ms)")
    add("--sample", metavar="S", type=positive, help="the time between the samples compared (0.1 ms)")
    add(
        "--divide",
        metavar="T",
        type=positive,
        help="try only steps that divide T, such as the stimulus's length",
    )
    add(
        "--time-limit",
        metavar="SECONDS",
        type=positive,
        default=60.0,
        help="CPU time for each method's search, and for the reference (60)",
    )
    arguments.add_build(parser)
    add("-o", "--output", metavar="OUT.csv", type=Path, help="write the results here")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--plot", metavar="OUT.png", type=Path, help="draw work against precision here: .png, .svg or .pdf")


def _usual_methods(model: Model, units: str) -> list[str]:
    from cellml_compile.analysis.coupling import coupled_groups
    from cellml_compile.pipeline import stages

    system = stages.analyse(model, read_settings(model.path, units=units))
    block = ["block+be" if system.chains else "block"] if coupled_groups(system) else []
    return [*(_METHODS_FOR_CHAINS if system.chains else _METHODS), *block]


def _split(text: str) -> list[str]:
    """At each comma, except one within an option's list of states."""
    texts: list[str] = []
    for piece in text.split(","):
        name = re.split("[+:]", piece)[0]
        is_method = is_auto(name) or base_named(name)
        if texts and not is_method and "=" in texts[-1]:
            texts[-1] += f",{piece}"
        else:
            texts.append(piece)
    return texts


def _methods(model: Model, args: argparse.Namespace) -> dict[str, Settings]:
    """Each method by a label that names the options it was given."""
    texts = [part for text in args.method or () for part in _split(text)] or _usual_methods(model, args.units)
    methods, unused = {}, dict(args.option)
    for text in texts:
        name, *own = re.split(r":(?=\s*\w+\s*=)", text) if "=" in text else text.split(":")
        if is_auto(name):
            raise UsageError(
                "compare takes named methods. The command run, with --method auto, tells its choice."
            )
        offered = [option.name for option in find_method(name).offered]
        given = {key: value for key, value in args.option if key in offered}
        unused = {key: value for key, value in unused.items() if key not in offered}
        try:
            given |= dict(map(arguments.pair, own))
        except argparse.ArgumentTypeError as error:
            raise UsageError(f"in method {text}: {error}") from None
        method = find_method(name, given)
        if method.base.program:
            raise UsageError(f"compare searches for a fixed step, and {method.name} chooses its own")
        label = method.name + "".join(f":{key}={given[key]}" for key in sorted(given))
        build = {"units": args.units, "tables": arguments.tables(args), "precision": args.precision}
        methods[label] = read_settings(model.path, method.name, options=given, **build)
    if unused:
        raise UsageError(f"none of {', '.join(methods)} has an option {next(iter(unused))!r}")
    return methods


def _stepper(model: Model, settings: Settings, tolerance: float) -> Stepper:
    """What the method leaves open, such as its groups, is settled for the tolerance."""
    from cellml_compile.pipeline.libraries import plain_stepper
    from cellml_compile.search.settle import settled

    return plain_stepper(model, settled(model, replace(settings, tolerance=tolerance)))


def _experiment(model: Model, args: argparse.Namespace) -> Comparison:
    from cellml_compile.studies.compare import Comparison
    from cellml_compile.studies.norms import NORMS

    file = Path(model.path).name
    if not model.rates:
        raise UsageError(f"{file} has no differential equations, so it takes no steps to compare")
    if not (variable := args.variable or model.voltage):
        raise UsageError(
            f"no membrane potential was found in {file}\n"
            f"  Name the variable to compare, as in --variable {next(iter(model.rates))}."
        )
    if model.knows_scale:
        ms = 1.0 if args.units == "standard" else 1 / model.ms_per_time_unit
        duration, sample = args.duration or _DURATION_MS * ms, _SAMPLE_MS * ms
    else:  # Nothing is known of its time scale.
        duration, sample = args.duration or 1.0, math.inf
    if not 1e-100 < duration < 1e100:
        raise UsageError(f"a duration of {duration:g} is out of range")
    if args.sample and args.sample > duration:
        raise UsageError(f"--sample {args.sample:g} is longer than the duration, {duration:g}")
    return Comparison(variable, duration, args.sample or min(sample, duration / _SAMPLES), NORMS[args.norm])


def _reporter() -> Callable[[str], None]:
    """Tells what is going on, now and then. A short job shows nothing."""
    due = time.monotonic() + _REPORT_SECONDS

    def report(message: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _REPORT_SECONDS
            tell(message)

    return report


def _row(label: str, search: StepSearch | None, outcome: Outcome, duration: float) -> Row:
    found = outcome.run
    cost = search.cost(found) if search and found else None
    untimed = "not timed: cells at mixed phases fail" if found and cost is None else ""
    return {
        "method": label,
        "tolerance": outcome.tolerance,
        "dt": found.dt if found else None,
        "error": found.error if found else None,
        "seconds_per_cell": cost,
        "ns_per_step": 1e9 * cost * found.dt / duration if found and cost else None,
        "note": "; ".join(filter(None, [outcome.note, untimed])),
        "other": found.other.what if found and found.other else None,
        "other_error": found.other.error if found and found.other else None,
    }


def run(args: argparse.Namespace) -> int:
    from cellml_compile.formats import csv_output
    from cellml_compile.formats.outputs import guarded
    from cellml_compile.reports import figures
    from cellml_compile.reports.work_precision_plot import draw_work
    from cellml_compile.studies import compare
    from cellml_compile.studies.beyond_potential import BeyondPotential

    if args.plot:
        figures.check_format(args.plot)
    model = arguments.load(args, args.model)
    for warning in model.warnings:
        tell(str(warning))
    experiment, methods = _experiment(model, args), _methods(model, args)
    tolerances = sorted(set(args.tolerance or _TOLERANCES))
    if not (steps := compare.candidate_steps(experiment.duration, args.divide)):
        raise UsageError(f"--divide {args.divide:g} leaves no step for a duration of {experiment.duration:g}")
    report = _reporter()

    with ExitStack() as stack:  # A file that cannot be written is found before the search, not after it.
        stack.enter_context(guarded({"the results": args.output, "the picture": args.plot}, model.path))
        sheet = args.output and stack.enter_context(replacing(args.output))
        picture = args.plot and stack.enter_context(replacing(args.plot))
        reference = compare.make_reference(
            model, experiment, tolerances[0], args.units, args.time_limit, report
        )
        searches, options, outcomes, beyond = {}, {}, [], None
        if model.knows_scale and not args.variable:
            weight = len(reference.values) ** -0.5 if args.norm == "rrms" else 1.0
            beyond = BeyondPotential(reference.trace, weight)
        for number, (label, settings) in enumerate(methods.items(), 1):

            def say(message: str, head: str = f"{label} ({number} of {len(methods)})") -> None:
                report(f"{head}: {message}")

            say("building")
            try:
                stepper = _stepper(model, settings, tolerances[(len(tolerances) - 1) // 2])
            except Error as error:
                # A search may find nothing, and a method that nobody asked for may not suit the model.
                if not isinstance(error, SimulationError if args.method else (SimulationError, UsageError)):
                    raise
                note = str(error).partition("\n")[0]
                outcomes += [(label, compare.Outcome(each, None, note)) for each in tolerances]
                continue
            options[label] = dict(stepper.options)
            searches[label] = search = compare.StepSearch(
                stepper, experiment, reference.values, steps, say, beyond
            )
            outcomes += [(label, each) for each in search.find(tolerances, seconds=args.time_limit)]
        for _ in range(2):  # Timing all in turn, twice, keeps a busy moment from favouring one method.
            report("timing")
            rows = [_row(label, searches.get(label), each, experiment.duration) for label, each in outcomes]
        manifest = reference.trace.description
        found = {
            "model": manifest.model,
            "variable": experiment.variable,
            "norm": args.norm,
            "duration": experiment.duration,
            "sample": experiment.sample,
            "time_units": manifest.variables[manifest.time or ""].units,
            "reference": {"source": reference.source, "error": reference.error},
            "options": options,
            "results": rows,
        }
        if sheet:
            with sheet.open("w", encoding="utf-8", newline="") as stream:
                csv_output.write_rows(stream, [list(rows[0]), *(list(row.values()) for row in rows)])
        if picture:
            draw_work(found, searches, picture)
    print(json.dumps(found, indent=1) if args.json else _text(found))
    for output in filter(None, (args.output, args.plot)):
        tell(f"wrote {output}")
    return 0


def _percent(fraction: float, digits: int = 3) -> str:
    return f"{100 * fraction:.{digits}g}%"


def _figure(value: float | None, scale: float = 1.0) -> str:
    return "-" if value is None else f"{float(f'{value * scale:.3g}'):g}"


def _text(found: Mapping[str, Any]) -> str:
    """A block of rows for each tolerance, the cheapest method first."""
    units, reference, rows = found["time_units"], found["reference"], found["results"]
    euler = {row["tolerance"]: row["seconds_per_cell"] for row in rows if row["method"] == _BASELINE}
    head = ["tolerance", "method", f"step ({units})", "error", "ms per cell", "ns per step"]
    others = ["largest other error"] if any(row["other"] for row in rows) else []
    lines: list[Sequence[object]] = [[*head, *(["gain over euler"] if euler else []), *others, ""]]
    for row in sorted(rows, key=lambda row: (row["tolerance"], row["seconds_per_cell"] or math.inf)):
        cost, baseline = row["seconds_per_cell"], euler.get(row["tolerance"])
        lines.append(
            [
                _percent(row["tolerance"], 6),
                row["method"],
                *((f"{row['dt']:g}", _percent(row["error"])) if row["dt"] else "--"),
                _figure(cost, 1e3),
                _figure(row["ns_per_step"]),
                *([_figure(baseline / cost if baseline and cost else None)] if euler else []),
                *(
                    f"{_percent(row['other_error'], 2)} in {row['other']}" if row["other"] else "-"
                    for _ in others
                ),
                row["note"],
            ]
        )
    title = (
        f"{found['model']}: {found['norm']} error of {found['variable']} over {found['duration']:g} {units}"
    )
    source = f"reference: {reference['source']}, with an error of about {_percent(reference['error'], 1)}"
    return f"{printable(title)}\n{source}\n\n{table(lines)}"
