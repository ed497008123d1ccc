"""Simulate one cell or a sweep, write the trace as CSV or draw it, and print the biomarkers.

With neither -o nor --plot, the CSV goes to standard output, and the biomarkers to standard error.
A SED-ML file, or an archive that lists one, is followed. The flags override what it says.
"""

from __future__ import annotations

import argparse
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cellml_compile.cli import arguments
from cellml_compile.cli.sweep import Sweep, span
from cellml_compile.cli.terminal import progress, tell
from cellml_compile.errors import Error, UsageError
from cellml_compile.files import check_outputs, replacing

if TYPE_CHECKING:
    from cellml_compile.runtime.stepper import Stepper
    from cellml_compile.runtime.trace import Trace
    from cellml_compile.studies.steady import SteadyState

_DURATION_MS = 1000.0
_STEPS = 1_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_model(parser)
    arguments.add_method(parser)
    add, positive = parser.add_argument, arguments.positive
    add("--duration", metavar="T", type=positive, help="how long to run (1000 ms)")
    add("--dt", metavar="H", type=positive, help="the step (0.01 ms), or an adaptive method's largest")
    add("--rtol", metavar="R", type=positive, help="an adaptive method's relative tolerance")
    add("--atol", metavar="A", type=positive, help="an adaptive method's absolute tolerance")
    add("--sample", metavar="S", type=positive, help="the time between rows (0.1 ms)")
    arguments.add_experiment(parser)
    add("--protocol", metavar="FILE", type=Path, help="a CSV of time, and stimulus or variables to clamp")
    add("--interpolate", action="store_true", help="join the protocol's values by lines, not steps")
    add("--steady", action="store_true", help="first pace until the beats repeat, or hold a clamp until rest")
    add("--state", metavar="FILE", type=Path, help="start from a saved state")
    add(
        "--save-state", metavar="FILE", type=Path, help="save the last state, or with --steady the steady one"
    )
    add(
        "--checks",
        choices=("warn", "raise", "off"),
        default="warn",
        help="what to do when a variable leaves its range (warn)",
    )
    add(
        "--record",
        metavar="VAR",
        action="append",
        default=[],
        help="a variable to write and draw, dot(STATE) or all (every state)",
    )
    add(
        "--sweep",
        metavar="VAR=LOW:HIGH:N[:log]",
        type=span,
        action="append",
        help="run a cell for each of N values of a constant, or of a state's initial value",
    )
    add("--phase", metavar=("X", "Y"), nargs=2, help="draw the variable Y against X too")
    add(
        "--no-sedml",
        action="store_true",
        help="run the model of an archive or a SED-ML file, and not its tasks",
    )
    add("-o", "--output", metavar="OUT.csv", type=Path, help="write the trace here")
    add("--plot", metavar="OUT.png", type=Path, help="draw the trace here: .png, .svg or .pdf")


def run(args: argparse.Namespace) -> int:
    from cellml_compile import compiler
    from cellml_compile.cellml.files import may_hold_sedml
    from cellml_compile.formats.outputs import guarded
    from cellml_compile.reports import figures

    if args.plot:
        figures.check_format(args.plot)
    if args.interpolate and not args.protocol:
        raise UsageError("--interpolate applies to a --protocol, and none is given")
    if args.phase and not args.plot:
        raise UsageError("--phase draws a picture, so it needs --plot OUT.png")
    if args.sweep and args.sweep[1:]:
        raise UsageError(
            "--sweep takes one variable. To vary several, use `population`, or arrays in `simulate`."
        )
    if args.sweep and args.save_state:
        raise UsageError("--save-state saves one cell, and --sweep runs many. Give one value with --set.")
    given = arguments.unique(args.set)
    arguments.pacing(args)  # Flags that do not fit together are refused before the build.
    path = compiler.model_path(args.model)
    if not args.no_sedml and may_hold_sedml(path):
        from cellml_compile.cli import sedml

        if sedml.follow(path, sedml.CommandLine(args, lambda each: _experiment(args, each, given), _settle)):
            return 0
    outputs = {"the trace": args.output, "its picture": args.plot}
    check_outputs(outputs, [("the saved state", args.state)])  # Only a later state may take its place.
    with guarded(outputs | {"the state": args.save_state}, path, [("the protocol", args.protocol)]):
        _run(args, path, given)
    return 0


def _run(args: argparse.Namespace, path: str, given: dict[str, float]) -> None:
    from cellml_compile.cli.beats import beat_table
    from cellml_compile.cli.shown import Shown
    from cellml_compile.formats import state_files
    from cellml_compile.runtime.prepare import default_sample

    stepper = _stepper(args, path)
    manifest = stepper.description
    for warning in manifest.warnings:
        tell(warning)
    experiment = _experiment(args, stepper, given)
    duration = args.duration or _default_duration(args, stepper, experiment)
    sweep = Sweep(args.sweep[0], manifest, given, experiment["protocol"]) if args.sweep else None
    constants = experiment["parameters"]
    shown = Shown(manifest, args.record, args.phase or [], sweep)

    with ExitStack() as stack:  # A file that cannot be written is found before the run, not after it.
        table, picture, saved = (
            output and stack.enter_context(replacing(output))
            for output in (args.output, args.plot, args.save_state)
        )
        sample = args.sample or default_sample(manifest, duration)
        experiment["dt"] = _step(args, stepper, duration)
        if args.steady:
            experiment, cycle = _steadied(args, stepper, experiment, sweep)
            duration = args.duration or cycle
        elif sweep:
            experiment = sweep.applied(experiment)
        if args.phase and not (args.sample or table):
            sample = shown.finer(sample, duration)
        with progress(manifest.model) as report:
            trace = stepper.simulate(
                duration, sample=sample, record=shown.recorded, progress=report, **experiment
            )
        if sweep:
            sweep.require_a_result(trace)
        if saved:
            state = experiment["state"] if args.steady else trace.final_state
            saved.write_text(state_files.state_text(manifest, state))
        if picture:
            shown.draw(stepper, trace, experiment, picture)
        if table or not picture:
            shown.write(trace, table)
    _tell_constants(stepper, trace, constants)
    if not (args.duration or experiment["protocol"]):
        _tell_late_stimulus(stepper, trace, constants)
    beats = sweep.summary(trace, shown.columns(trace)[0]) if sweep else beat_table(stepper, trace, experiment)
    if manifest.tentative and (beats or args.pace):
        tell(
            f"note: {manifest.voltage} is taken for the membrane potential, and the file's units are kept\n"
            "  Name the potential with --voltage-variable to work in ms and mV."
        )
    if beats:
        csv_is_printed = not (args.output or args.plot) or (args.output and not args.output.is_file())
        print(beats, file=sys.stderr if csv_is_printed else sys.stdout, flush=True)
    for output in filter(None, (args.output, args.plot, args.save_state)):
        tell(f"wrote {output}")


def _tell_constants(stepper: Stepper, trace: Trace, parameters: dict[str, float]) -> None:
    """They are in the file's units, which is easily overlooked where times are given in ms."""
    for name, value in parameters.items():
        was = ""
        with suppress(Error):  # The file's own values may have no solution.
            was = f", from {stepper.simulate(0, 1, record=[name], checks='off')[name][0]:g}"
        tell(f"set {name} to {value:g} {trace.units(name)}{was}")


def _tell_late_stimulus(stepper: Stepper, trace: Trace, parameters: dict[str, float]) -> None:
    if (pacing := stepper.pacing(parameters)) and (pacing.start or 0.0) >= trace.time[-1]:
        tell(
            f"note: the model's first stimulus is at {pacing.start:g} {trace.time_units}, after the run's end\n"
            "  Give a longer --duration."
        )


def _stepper(args: argparse.Namespace, path: str) -> Stepper:
    """Where a search chooses something, it follows the run's protocol, and its choice is told."""
    from cellml_compile import compiler
    from cellml_compile.pipeline import libraries
    from cellml_compile.search import settle
    from cellml_compile.settings import read_settings

    choices = arguments.compile_choices(args)
    asked = read_settings(path, **choices, dt=args.dt, check_method=False)
    if not compiler.needs_search(given := arguments.to_compile(args, path), asked):
        return compiler.compile(given, **choices)
    model = arguments.load(args, path) if isinstance(given, str) else given
    exact = args.protocol and libraries.exact_stepper(model, args.units)
    chosen = settle.settled(model, asked, _protocol(args, exact) or None)
    tell(settle.report(chosen))
    if args.set or args.state:
        tell("note: that choice was tried on the file's own constants and initial state")
    return libraries.stepper(model, chosen)


def _protocol(args: argparse.Namespace, stepper: Stepper) -> list[Any]:
    from cellml_compile.formats.protocol_files import read_protocol

    from_file = read_protocol(args.protocol, stepper.description, args.interpolate) if args.protocol else []
    return [*filter(None, [arguments.pacing(args)]), *from_file]


def _experiment(args: argparse.Namespace, stepper: Stepper, given: dict[str, float]) -> dict[str, Any]:
    """The arguments that `simulate` and `steady_state` share."""
    from cellml_compile.formats.state_files import load_state

    names = stepper.description.names
    state = {name: x for name, x in given.items() if names(name).variable in names.state_index}
    parameters = {name: x for name, x in given.items() if name not in state}
    if args.state:
        replaced = {names(name).variable for name in state}
        loaded = zip(stepper.state_names, load_state(args.state, stepper))
        state |= {name: x for name, x in loaded if name not in replaced}
    protocol = _protocol(args, stepper)
    solver = {"rtol": args.rtol, "atol": args.atol, "checks": args.checks}
    return {"parameters": parameters, "state": state, "protocol": protocol or None, **solver}


def _default_duration(args: argparse.Namespace, stepper: Stepper, experiment: dict[str, Any]) -> float:
    """Long enough for a protocol's last row, and for the beat that its last pulse sets off."""
    import numpy as np

    from cellml_compile.runtime.protocols import Clamp, Pulse

    manifest, parts = stepper.description, experiment["protocol"] or []
    usual = (
        _DURATION_MS / manifest.ms_per_time_unit if manifest.knows_scale else 1.0 if manifest.time else 0.0
    )
    ends = [float(np.max(part.times)) for part in parts if isinstance(part, Clamp)]
    ends += [part.start + usual for part in parts if isinstance(part, Pulse)]
    return max([usual, *ends])


def _step(args: argparse.Namespace, stepper: Stepper, duration: float) -> float | None:
    """The step, which must be guessed where nothing is known of the model's time scale. Guesses are told."""
    manifest = stepper.description
    dt: float | None = args.dt or manifest.dt
    if manifest.knows_scale or not manifest.states:
        return dt
    unknown = f"note: the model's time scale is not known, so it runs for {duration:g}"
    if not stepper.adaptive and dt is None:
        dt = duration / _STEPS
        tell(f"{unknown} in steps of {dt:g}\n  Choose them with --duration and --dt.")
    elif (stepper.adaptive or manifest.dt) and args.duration is None:
        tell(f"{unknown}\n  Choose how long with --duration.")
    return dt


def _holding(stepper: Stepper, experiment: dict[str, Any]) -> dict[str, Any] | None:
    """What comes before clamps that change or leave no beats, as on a rig: their first values, for ever."""
    from cellml_compile.studies import holding

    parts = experiment["protocol"] or []
    if any(map(holding.changes, parts)) or holding.is_held(stepper, parts, experiment["parameters"]):
        return experiment | {"protocol": holding.at_start(parts)}
    return None


def _settle(stepper: Stepper, experiment: dict[str, Any], held: bool = False) -> SteadyState:
    """The steady state. Where there is none, the run fails, so that nothing is written under its name."""
    import warnings

    from cellml_compile.errors import SimulationError
    from cellml_compile.studies.steady import UNSETTLED, steady_state

    with progress("steady state") as report, warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{UNSETTLED}")
        try:
            steady = steady_state(stepper, progress=report, **experiment)
        except Warning as unsettled:
            raise SimulationError(str(unsettled)) from None
    repeats = "every beat is the same" if steady.period == 1 else f"it repeats every {steady.period} beats"
    found = "at the protocol's first values" if held else f"after {steady.beats} beats: {repeats}"
    tell(f"steady state {found}")
    return steady


def _steadied(
    args: argparse.Namespace, stepper: Stepper, experiment: dict[str, Any], sweep: Sweep | None
) -> tuple[dict[str, Any], float]:
    """The arguments of a run from the steady state, and how long it takes to show a cycle."""

    def settle(one: dict[str, Any]) -> tuple[SteadyState, float]:
        if held := _holding(stepper, one):
            return _settle(stepper, held, held=True), _default_duration(args, stepper, one)
        steady = _settle(stepper, one)
        return steady, args.duration or _whole_cycle(args, stepper, one, steady)

    if sweep:
        return sweep.settled(experiment, settle)
    steady, cycle = settle(experiment)
    return experiment | {"state": steady.state, "start": steady.start}, cycle


def _whole_cycle(
    args: argparse.Namespace, stepper: Stepper, experiment: dict[str, Any], steady: SteadyState
) -> float:
    """The time to the first stimulus, and a cycle from there."""
    own = stepper.pacing(experiment["parameters"])
    first, period = (own.start or 0.0, args.pace or own.period) if own else (0.0, args.pace)
    first = first if args.pulse_start is None else args.pulse_start
    return float(first - steady.start + period * (steady.period or 1))
