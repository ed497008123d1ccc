"""Does runs. Those of a scan that wait for no other go side by side, as the cells of one simulation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cellml_compile.cellml.sedml.records import Equilibrium, OneStep, TimeCourse
from cellml_compile.errors import CellMLError, SimulationError, UsageError
from cellml_compile.model.drive import Drive
from cellml_compile.runtime.adaptive import ATOL_PER_RTOL
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.sedml.equilibrium import equilibrium
from cellml_compile.studies.sedml.runs import Result, Run
from cellml_compile.studies.sedml.solvers import solver_for

_GUESSED_STEPS = 1_000_000
_FEWEST_TOGETHER, _MOST_TOGETHER = 4, 1024


def batches(runs: Iterable[Run]) -> Iterator[list[Run]]:
    """Runs that can go together, each after the one that it goes on from."""
    depths: dict[Run | None, int] = {}
    groups: dict[tuple[Any, ...], list[Run]] = {}
    for run in runs:
        setting = run.setting
        depths[run] = depths.get(setting.last, 0) + 1
        key = (
            depths[run],
            run.task,
            setting.last is None,
            frozenset(setting.constants),
            frozenset(setting.states),
        )
        groups.setdefault(key, []).append(run)
    for _, group in sorted(groups.items(), key=lambda item: item[0][0]):
        subject = group[0].subject
        fits = (
            isinstance(group[0].task.simulation, TimeCourse)
            and subject.model.rates
            and not subject.flags.is_paced
        )
        size = _MOST_TOGETHER if fits and len(group) >= _FEWEST_TOGETHER else 1
        yield from (group[at : at + size] for at in range(0, len(group), size))


class RunBatch:
    """Runs of one task that set the same variables. Times are in the stepper's units."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs, self.task, self.subject = runs, runs[0].task, runs[0].subject
        self.flags, self.model = self.subject.flags, self.subject.model
        self.solver = solver_for(self.task.simulation.algorithm, self.flags.names_method)
        self.stepper, self.given = self.subject.stepper(self.solver.method)
        self.per_time = self.subject.scale(self.model.time)

    def do(self, progress: Callable[[float], None]) -> None:
        for warning in self.solver.warnings:
            self.flags.tell(str(warning))
        if self.solver.note:
            self.flags.tell(f"note: {self.solver.note}")
        try:
            self._do(progress)
        except SimulationError as error:
            run = self.runs[error.cell or 0]
            raise SimulationError(f"in the task {run}: {error}", None, error.time, error.variable) from None

    def _do(self, progress: Callable[[float], None]) -> None:
        initial, start, end, sample = self._course()
        settings = [run.setting for run in self.runs]
        arguments = self.given | self._control(end - initial)
        arguments["parameters"] = self.given["parameters"] | _stacked([each.constants for each in settings])
        lasts = [each.last.result.trace.final_state for each in settings if each.last]
        if lasts:
            arguments["state"] = _stacked([dict(zip(self.model.rates, last)) for last in lasts])
        steady = self.flags.settle(self.stepper, arguments) if self.flags.settle and not lasts else None
        if steady:
            arguments["state"] = dict(zip(self.model.rates, steady.state))
            initial, start, end = (time - initial + steady.start for time in (initial, start, end))
        changed = _stacked([each.states for each in settings])
        arguments["state"] = arguments["state"] | {y: x * self.subject.scale(y) for y, x in changed.items()}
        arguments["start"] = initial
        if isinstance(self.task.simulation, Equilibrium):
            arguments["state"] = self._equilibrium(arguments)

        def simulate(first: float, last: float, **more: Any) -> Trace:
            def report(share: float) -> None:
                progress((first - initial + share * (last - first)) / ((end - initial) or 1))

            trace = self.stepper.simulate(last - first, progress=report, **more, **arguments)
            if trace.cells and trace.failed.any():
                raise SimulationError(trace.problems[cell := int(trace.failed.argmax())], cell)
            return trace

        if start > initial:
            arguments |= {
                "state": simulate(initial, start, sample=start - initial).final_state,
                "start": start,
            }
        trace = simulate(start, end, sample=sample or 1, record=list(self.subject.recorded))
        for at, run in enumerate(self.runs):
            run.result = Result(trace.cell(at) if trace.cells else trace, self.stepper, arguments, steady)

    def _course(self) -> tuple[float, float, float, float]:
        """When the runs begin, when their samples begin and end, and the time between those."""
        simulation, flags, last = self.task.simulation, self.flags, self.runs[0].setting.last
        if not isinstance(simulation, TimeCourse):
            now = float(last.result.trace.time[-1]) if last else 0.0
            step = (
                (flags.duration or simulation.step * self.per_time)
                if isinstance(simulation, OneStep)
                else 0.0
            )
            return now, now + step, now + step, 0.0
        initial, start, end = (
            x * self.per_time for x in (simulation.initial, simulation.start, simulation.end)
        )
        sample = flags.sample or (end - start) / (simulation.steps or 1)
        if flags.duration:
            end = initial + flags.duration
            start = end if not sample else start if start < end else initial
        return initial, start, end, sample

    def _control(self, duration: float) -> dict[str, Any]:
        stepper, solver, dt = self.stepper, self.solver, self.flags.dt
        if not stepper.adaptive:
            dt = dt or stepper.description.dt or (solver.step and solver.step * self.per_time) or stepper.dt
            if dt is None and duration and stepper.state_names:
                self.flags.tell(f"note: the step is {duration / _GUESSED_STEPS:g}\n  Choose it with --dt.")
            return {"dt": dt or duration / _GUESSED_STEPS or 1.0}
        rtol, atol = self.given["rtol"] or solver.rtol, self.given["atol"]
        if atol is None and solver.atol and not self.given["rtol"]:
            # Ours is a share of each state's size, and is not to be looser than the file's.
            sizes = [
                abs(x) / self.subject.scale(y) for y, x in zip(self.model.rates, stepper.initial_state())
            ]
            atol = min(solver.atol / max([1.0, *sizes]), ATOL_PER_RTOL * (rtol or stepper.description.rtol))
        return {
            "dt": dt or (solver.largest_step and solver.largest_step * self.per_time),
            "rtol": rtol,
            "atol": atol,
        }

    def _equilibrium(self, arguments: Mapping[str, Any]) -> Array:
        model, task = self.model, self.task
        if self.flags.is_paced:
            raise UsageError(
                f"the task {task.id} looks for a state at rest, so it cannot be paced or clamped"
            )
        if model.resets or (model.time and not Drive(model).after([model.time]).isdisjoint(model.rates)):
            message = (
                f"the task {task.id} asks for a steady state, and the model has resets or depends on time"
            )
            raise CellMLError.at(
                task.place, message, "For beats that repeat, use --steady and a time course."
            )
        start = self.stepper.simulate(0, sample=1, **arguments).final_state
        return equilibrium(self.stepper, start, arguments["parameters"]) if model.rates else start


def _stacked(values: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    """Each name's value in one run, or its values in several."""
    return {
        name: np.array([each[name] for each in values]) if values[1:] else x for name, x in values[0].items()
    }
