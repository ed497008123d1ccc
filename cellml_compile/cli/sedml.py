"""`run` on a SED-ML file, or on an archive that lists one."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cellml_compile import compiler
from cellml_compile.cellml.sedml.elements import NotFollowed
from cellml_compile.cellml.sedml.reader import read_experiment
from cellml_compile.cellml.sedml.records import Plot, SedmlDocument
from cellml_compile.cellml.sedml.script import script_to_run
from cellml_compile.cli import arguments
from cellml_compile.cli.beats import beat_table
from cellml_compile.cli.terminal import progress, tell
from cellml_compile.errors import CellMLError, Diagnostic, Place, UsageError
from cellml_compile.files import check_outputs, replacing
from cellml_compile.formats import csv_output, state_files
from cellml_compile.formats.outputs import guarded
from cellml_compile.model.model import Model
from cellml_compile.roles import with_roles
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.search import settle
from cellml_compile.settings import is_auto, read_settings
from cellml_compile.studies.sedml.generators import Generators
from cellml_compile.studies.sedml.runs import Run
from cellml_compile.studies.sedml.tables import OutputTable, plotted, report_table, reports_of, state_table
from cellml_compile.studies.sedml.tasks import AnyTask, Runner, models_of, shown_tasks, within
from cellml_compile.studies.steady import SteadyState

_FLAGS = (
    *("model", "define", "verbose", "dt", "rtol", "atol", "checks", "duration", "sample"),
    *("set", "state", "steady", "protocol", "interpolate", "record", "output", "plot", "save_state"),
    *("pace", "pulse_start", "pulse_duration", "pulse_amplitude"),
)
"""Those that have a meaning here, besides the flags for compiling. Any other is refused."""
_MOST_TOLD = 12
_WITHOUT = "With --no-sedml, the model runs as any other does."


class CommandLine:
    """The `Flags` of `run`, which says how it reads the arguments of a simulation, and how it finds a steady state."""

    def __init__(
        self,
        args: argparse.Namespace,
        read: Callable[[Stepper], dict[str, Any]],
        settle: Callable[[Stepper, dict[str, Any]], SteadyState],
    ) -> None:
        self.args, self._read, self._told = args, read, set[str]()
        self.duration, self.sample, self.dt = args.duration, args.sample, args.dt
        self.names_method = any(x is not None for x in (args.method, args.rtol, args.atol))
        self.standard_units = args.units == "standard"
        self.is_paced = bool(args.pace or args.protocol or args.steady)
        self.settle = settle if args.steady else None

    def changed(self, model: Model) -> tuple[Model, Collection[str]]:
        defined = arguments.unique(self.args.define)
        model = with_roles(model.edit(defined) if defined else model, *arguments.roles(self.args).values())
        named = [re.sub(r"^initial\s*\((.*)\)$", r"\1", name).strip() for name in defined]
        named = [name for name in named if "(" not in name] + [name for name, _ in self.args.set]
        return model, {model.find(name).target for name in named}

    def compiled(self, model: Model, method: str | None, expose: Sequence[str]) -> Stepper:
        choices = arguments.compile_choices(self.args)
        if method:
            choices["method"] = method
        asked = read_settings(model.path, **choices, dt=self.dt if is_auto(self.args.method) else None)
        stepper = compiler.compile(model, expose=expose, **choices)
        if settle.is_open(asked):
            self.tell(settle.report(settle.settled(model, asked)))
            self.tell("note: that choice was tried on the model's own constants, initial state and stimulus")
        for warning in stepper.description.warnings:
            self.tell(warning)
        return stepper

    def arguments(self, stepper: Stepper) -> dict[str, Any]:
        return self._read(stepper)

    def tell(self, message: str) -> None:
        """Once, however many runs have cause."""
        if message not in self._told:
            self._told.add(message)
            tell(message)


def follow(path: str, flags: CommandLine) -> bool:
    """False if there is no SED-ML there, or it has no task. Then its model is left to be run."""
    script, warnings = script_to_run(path)
    for warning in warnings:
        tell(str(warning))
    if script is None:
        return False
    try:
        experiment = read_experiment(script)
    except NotFollowed as error:
        last = Diagnostic(Place(script.name), "nothing is left to run or to write", _WITHOUT)
        raise CellMLError(*error.diagnostics, last) from None
    for warning in experiment.warnings:
        tell(str(warning))
    if not experiment.tasks:
        tell(str(Diagnostic(Place(script.name), "there is no task, so only the model is run", "", "warning")))
        return False
    arguments.add_method(compiling := argparse.ArgumentParser())
    known = {*_FLAGS, *vars(compiling.parse_args([]))}
    if others := [name for name, value in vars(flags.args).items() if value and name not in known]:
        raise UsageError(
            f"--{others[0].replace('_', '-')} cannot be combined with {script.name}\n  {_WITHOUT}"
        )
    _Following(experiment, flags).run()
    return True


class _Following:
    def __init__(self, experiment: SedmlDocument, flags: CommandLine) -> None:
        self.experiment, self.flags, self.args = experiment, flags, flags.args
        self.runner = Runner(experiment, flags)
        self.generators = Generators(self.runner)
        self.reports = [] if self.args.record else reports_of(experiment)
        self.plots = [each for each in experiment.outputs if isinstance(each, Plot) and self.reports]

    def run(self) -> None:
        args, script = self.args, self.experiment.script
        tasks, tables = self._prepare(), self._table_paths()
        outputs = {f"the report {key}" if key else "the trace": path for key, path in tables.items()}
        outputs |= {"its picture": args.plot}
        check_outputs(outputs, [("the saved state", args.state)])
        files = [file for subject in self.runner.subjects.values() for file in subject.model.sources]
        inputs = [
            ("a file of the experiment", file) for file in (script.file, *files, *self.experiment.data_files)
        ]
        outputs |= {"the state": args.save_state}
        tell(f"following {script.name}")
        with guarded(outputs, script.file, [*inputs, ("the protocol", args.protocol)]), ExitStack() as stack:
            drafts: dict[Path | None, Path] = {
                path: stack.enter_context(replacing(path)) for path in outputs.values() if path
            }
            with progress(Path(script.name).name) as report:
                self.runner.do(tasks, report)
            runs = [run for task in tasks for run in self.runner.runs[task.id]]
            self._write(runs, {key: drafts.get(path) for key, path in tables.items()}, drafts.get(args.plot))
            if args.save_state:
                drafts[args.save_state].write_text(_state_text(runs))
        self._tell_of(runs)
        for path in drafts:
            tell(f"wrote {path}")

    def _prepare(self) -> list[AnyTask]:
        """The tasks to do, once all that they need has been read and checked."""
        if self.reports:
            written = self.reports if self.args.output else self.reports[:1]
            shown = [generator for report in written for _, generator in report.columns]
            tasks = self.generators.prepare(shown + (plotted(self.plots) if self.args.plot else []))
        else:
            tasks = shown_tasks(self.experiment)
            for key in (key for task in tasks for key in models_of(task)):
                subject = self.runner.subject(key)
                subject.recorded = dict.fromkeys(self.args.record or subject.model.rates)
        self.runner.prepare(tasks)
        return tasks

    def _table_paths(self) -> dict[str, Path | None]:
        """The first report goes where -o says, and the others beside it."""
        output, (first, *others) = self.args.output, [report.id for report in self.reports] or [""]
        beside = output and (output.is_file() or not output.exists())
        paths = {first: output}
        for key in others if beside else []:
            word = re.sub(r"[^\w-]", "_", key)[:100]
            paths[key] = output.with_name(f"{output.stem}_{word}{output.suffix}")
        return paths

    def _write(self, runs: list[Run], tables: dict[str, Path | None], picture: Path | None) -> None:
        from cellml_compile.reports import sedml_plots

        reports = {report.id: report for report in self.reports}
        made = {
            key: report_table(reports[key], self.generators) if key else state_table(runs, self.args.record)
            for key in tables
        }
        if picture and self.plots:
            sedml_plots.draw_plots(self.plots, self.generators, picture)
        elif picture:
            sedml_plots.draw_table(next(iter(made.values())), Path(self.experiment.script.name).name, picture)
        for key, path in tables.items():
            if path or not picture:
                _write_table(made[key], path)
        self._tell_unwritten([key for key in reports if key not in tables])

    def _tell_unwritten(self, reports: list[str]) -> None:
        place = Place(self.experiment.script.name)
        warnings = [warning for plot in self.plots for warning in plot.undrawn] if self.args.plot else []
        done = {each.id for key in self.runner.runs for each in within(self.experiment.tasks[key])}
        if self.reports and (idle := [key for key in self.experiment.tasks if key not in done]):
            message = f"these tasks are not run, as nothing that is written needs them: {', '.join(idle)}"
            warnings.append(Diagnostic(place, message, "", "warning"))
        if reports:
            message = f"these reports are not written: {', '.join(reports)}"
            warnings.append(Diagnostic(place, message, "With -o, each gets a file.", "warning"))
        if self.plots and not self.args.plot:
            message = f"these plots are not drawn: {', '.join(plot.id for plot in self.plots)}"
            warnings.append(Diagnostic(place, message, "Give --plot OUT.png.", "warning"))
        for warning in warnings:
            tell(str(warning))

    def _tell_of(self, runs: list[Run]) -> None:
        if self.reports and any(subject.converts for subject in self.runner.subjects.values()):
            tell("note: the outputs are in the model's own units, as SED-ML has them, and not in ms and mV")
        if len(runs) == 1:
            trace, stepper, given, _ = runs[0].result
            if beats := len(trace.time) > 1 and beat_table(stepper, trace, given):
                output = self.args.output
                csv_is_printed = not (output or self.args.plot) or (output and not output.is_file())
                print(beats, file=sys.stderr if csv_is_printed else sys.stdout, flush=True)
        elif not self.reports:
            row = 1
            for run in runs[:_MOST_TOLD]:
                tell(f"rows {row} to {(row := row + len(run.result.trace.time)) - 1}: {run}")
            if len(runs) > _MOST_TOLD:
                tell(f"and {len(runs) - _MOST_TOLD} more runs")


def _write_table(table: OutputTable, path: Path | None) -> None:
    if path is None:
        csv_output.write_columns(sys.stdout, table.joined())
        sys.stdout.flush()
        return
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv_output.write_columns(stream, table.joined())


def _state_text(runs: list[Run]) -> str:
    """That of the last run."""
    if not runs:
        raise UsageError("the outputs need no run, so there is no state to save")
    result = runs[-1].result
    return state_files.state_text(
        result.stepper.description, result.steady.state if result.steady else result.trace.final_state
    )
