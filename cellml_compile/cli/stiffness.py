"""Find how stiff a model is along a beat, when, and in which states.

It takes the eigenvalues of the Jacobian along an accurate run. A state is stiff if Euler cannot advance it
stably at the step --dt.
"""

from __future__ import annotations

import argparse
import json
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cellml_compile.cli import arguments
from cellml_compile.cli.terminal import table, tell
from cellml_compile.errors import UsageError, printable
from cellml_compile.files import replacing

_FORMAT = 1
_EXTREMES = {
    "min_real": "smallest real part",
    "max_real": "largest real part",
    "max_imaginary": "largest imaginary part",
}
_STEPS = {
    "euler_step": ("euler", "none"),
    "rl_step": ("rl", "the gates"),
    "partitioned_step": ("partitioned, chains=plain", "the stiff states"),
}
_MOST_INTERVALS = 6


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    add, positive = parser.add_argument, arguments.positive
    add("--duration", metavar="T", type=positive, help="how long to run (to the end of the first beat)")
    add(
        "--dt",
        metavar="H",
        type=positive,
        help="the step to judge stiffness by (ten times Euler's limit, but from 0.01 to 0.1 ms)",
    )
    arguments.add_experiment(parser)
    arguments.add_roles(parser)
    add("--json", action="store_true", help="print JSON, with times in ms, in place of the tables")
    add("--plot", metavar="OUT.png", type=Path, help="draw the eigenvalues here: .png, .svg or .pdf")


def run(args: argparse.Namespace) -> int:
    from cellml_compile import compiler
    from cellml_compile.formats.outputs import guarded
    from cellml_compile.reports import figures

    for flag, time in (("--duration", args.duration), ("--dt", args.dt)):
        if time and not 1e-100 < time < 1e100:
            raise UsageError(f"{flag} {time:g} is out of range")
    if args.plot:
        figures.check_format(args.plot)
    with guarded({"the picture": args.plot}, compiler.model_path(args.model)):
        _analyse(args)
    if args.plot:
        tell(f"wrote {args.plot}")
    return 0


def _analyse(args: argparse.Namespace) -> None:
    from cellml_compile.pipeline import stages
    from cellml_compile.pipeline.libraries import exact_stepper
    from cellml_compile.reports import stiffness_plot
    from cellml_compile.settings import read_settings
    from cellml_compile.studies import stiffness

    given, protocol = arguments.unique(args.set), arguments.pacing(args)
    model = arguments.load(args, args.model)
    for warning in model.warnings:
        tell(str(warning))
    stepper = exact_stepper(model)
    manifest, names = stepper.description, stepper.description.names
    state = {name: x for name, x in given.items() if names(name).variable in names.state_index}
    parameters = {name: x for name, x in given.items() if name not in state}
    if model.rates and not model.knows_scale and not args.duration:
        tell("note: the model's time scale is not known, so it runs for 1\n  Choose that with --duration.")

    with ExitStack() as stack:  # A file that cannot be written is found before the run, not after it.
        picture = args.plot and stack.enter_context(replacing(args.plot))
        beat = stiffness.along_beat(
            stepper, args.duration, protocol=protocol, parameters=parameters, state=state
        )
        verdicts = stages.analyse(model, read_settings(model.path)).verdicts
        kinds = {y.value: verdict.kind for y, verdict in verdicts.items()}
        found = stiffness.summary(beat, kinds, args.dt)
        if picture:
            stiffness_plot.draw(beat, found, picture)
    counts = {"states": len(kinds), "gates": list(kinds.values()).count("gating")}
    if args.json:
        head = {"format": _FORMAT, "model": model.name, "ms_per_time_unit": manifest.ms_per_time_unit}
        print(json.dumps(head | counts | _in_ms(found, manifest.ms_per_time_unit), indent=1))
    else:
        units = manifest.variables[manifest.time or ""].units
        print("\n\n".join(_sections(model.name, counts | found, units)))


def _in_ms(found: dict[str, Any], ms: float) -> dict[str, Any]:
    """A step that nothing limits becomes null."""
    times = {"duration", "dt", *_STEPS, *(f"{key}_time" for key in _EXTREMES)}
    scaled = {key: found[key] * ms if math.isfinite(found[key]) else None for key in times}
    scaled |= {key: found[key] / ms for key in _EXTREMES}
    scaled["stiff_modes"] = [
        m | {"step": m["step"] * ms, "time": m["time"] * ms} for m in found["stiff_modes"]
    ]
    scaled["stiff_intervals"] = [[edge * ms for edge in span] for span in found["stiff_intervals"]]
    return found | scaled


def _sections(model: str, found: dict[str, Any], units: str) -> list[str]:
    def section(title: str, rows: list[list[str]]) -> str:
        return f"{printable(title)}\n{table(rows, '  ')}".rstrip()

    rows = [["", f"per {units}", f"at ({units})"]]
    rows += [[label, f"{found[key]:.4g}", f"{found[f'{key}_time']:.5g}"] for key, label in _EXTREMES.items()]
    rows += [["a complex pair", "", f"{found['complex_share']:.0%} of the time"]]
    size = f"{found['states']} states, {found['gates']} gates"
    sections = [section(f"Eigenvalues of {model} ({size}) from 0 to {found['duration']:g} {units}", rows)]

    rows = [["method", "exponential for", f"step ({units})"]]
    for key, labels in _STEPS.items():
        rows.append([*labels, f"{found[key]:.3g}" if math.isfinite(found[key]) else "no limit found"])
    sections.append(section("Largest stable steps, whatever their accuracy", rows))

    step = f"a step of {found['dt']:g} {units}"
    if not found["stiff_modes"]:
        return [*sections, printable(f"No state is stiff at {step}.")]
    rows = [["state", "kind", "share of its mode", f"limits the step to ({units})", f"at ({units})"]]
    for mode in found["stiff_modes"]:
        rows.append(
            [
                mode["state"],
                mode["kind"],
                f"{mode['share']:.0%}",
                f"{mode['step']:.3g}",
                f"{mode['time']:.5g}",
            ]
        )
    spans = [f"{start:.4g} to {stop:.4g}" for start, stop in found["stiff_intervals"]]
    more = f" and {len(spans) - _MOST_INTERVALS} more times" * (len(spans) > _MOST_INTERVALS)
    notes = [f"Gates hold {found['gate_share']:.0%} of the stiffest mode."]
    notes += [f"Euler is unstable from {', '.join(spans[:_MOST_INTERVALS])} {units}{more}."] * bool(spans)
    return [*sections, section(f"Stiff states at {step}", rows), "\n".join(map(printable, notes))]
