"""A `Run` is one simulation of one model, and a `Subject` is a model with the means to do its runs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from cellml_compile.analysis.equations import constant_names
from cellml_compile.cellml.sedml.records import Equilibrium, OneStep, Task, TimeCourse
from cellml_compile.errors import CellMLError, Place, SimulationError, UsageError
from cellml_compile.model.drive import Drive
from cellml_compile.model.model import Model
from cellml_compile.model.sedml_models import value_at
from cellml_compile.runtime.adaptive import ATOL_PER_RTOL
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.sedml.equilibrium import equilibrium
from cellml_compile.studies.sedml.solvers import Solver, solver_for
from cellml_compile.studies.steady import SteadyState

_GUESSED_STEPS = 1_000_000


class Flags(Protocol):
    """What the user asks for, which comes before the file. Times are in the stepper's units."""

    duration: float | None
    sample: float | None
    dt: float | None
    names_method: bool
    standard_units: bool
    settle: Callable[[Stepper, dict[str, Any]], SteadyState] | None

    def changed(self, model: Model) -> tuple[Model, Collection[str]]:
        """With the user's own equations and roles, and the variables whose values the user has set."""

    def compiled(self, model: Model, method: str | None, expose: Sequence[str]) -> Stepper: ...

    def arguments(self, stepper: Stepper) -> dict[str, Any]:
        """For `simulate`: `parameters`, `state`, `protocol`, `rtol`, `atol` and `checks`."""

    def tell(self, message: str) -> None: ...


class Setting(NamedTuple):
    """How a model stands between two runs. Values are in the file's units."""

    constants: Mapping[str, float] = {}
    states: Mapping[str, float] = {}
    """Those that have been set since the last run."""
    every_state: Mapping[str, float] = {}
    """Those that have been set at all."""
    last: Run | None = None


class Result(NamedTuple):
    trace: Trace
    stepper: Stepper
    arguments: Mapping[str, Any]
    """Those of `simulate`, from the first sample on."""
    steady: SteadyState | None


@dataclass(eq=False)
class Run:
    task: Task
    subject: Subject
    setting: Setting
    path: tuple[tuple[str, int, int], ...]
    """For each repeated task around it: its id, the repeat, and the position of the subtask."""
    ranges: Mapping[str, float]
    result: Result = field(init=False)

    def __str__(self) -> str:
        values = ", ".join(f"{key} = {value:g}" for key, value in self.ranges.items())
        return f"{self.path[0][0]} with {values}" if self.path else self.task.id

    def in_file_units(self, name: str | None) -> Array:
        """A variable's samples, or with None their times."""
        trace = self.result.trace
        return (trace[name] if name else trace.time) / self.subject.scale(name or self.subject.model.time)


class Subject:
    def __init__(self, model: Model, flags: Flags) -> None:
        self.model, self.pinned = flags.changed(model)
        self.flags, self.constants = flags, constant_names(self.model)
        self.exposed: set[str] = set()
        self.recorded: dict[str, None] = {}
        """Both are filled before the first run, so that one build serves all."""
        self._steppers: dict[str | None, tuple[Stepper, dict[str, Any]]] = {}

    def scale(self, name: str | None) -> float:
        """From a variable's units in the file to the stepper's."""
        model = self.model
        factors = {model.voltage: model.mv_per_voltage_unit, model.time: model.ms_per_time_unit}
        return factors.get(name, 1.0) if model.knows_scale and self.flags.standard_units else 1.0

    def rate_of(self, state: str, place: Place) -> str:
        """The name of a state's rate, which is made a variable if it is none."""
        model, name = self.model, f"{state}'"
        if name not in model.variables:
            if state not in model.rates:
                raise CellMLError.at(place, f"{state} is no state, so its rate is not known")
            of, per = model.variables[state], model.variables[str(model.time)]
            rate = replace(of, name=name, units=f"{of.units}/{per.units}", molar=None, millivolts=None)
            equations = {**model.equations, name: model.rates[state]}
            self.model = replace(model, variables={**model.variables, name: rate}, equations=equations)
        return name

    def value(self, name: str, setting: Setting) -> float:
        """As the model stands, in the file's units. Its last run has been done."""
        known: dict[str, float] = {}
        if self.pinned:
            arguments = next(iter(self._steppers.values()), None) or self._stepper(None)
            known = arguments[1]["parameters"] | {
                y: x / self.scale(y) for y, x in arguments[1]["state"].items()
            }
        if last := setting.last:
            known |= {y: x / self.scale(y) for y, x in zip(self.model.rates, last.result.trace.final_state)}
            known[self.model.time or ""] = last.in_file_units(None)[-1]
        return value_at(self.model, name, {**known, **setting.constants, **setting.states})

    def _stepper(self, method: str | None) -> tuple[Stepper, dict[str, Any]]:
        """And the user's arguments, in which each variable has its own name."""
        if method not in self._steppers:
            stepper = self.flags.compiled(self.model, method, sorted(self.exposed))
            arguments, names = self.flags.arguments(stepper), stepper.description.names
            for key in ("parameters", "state"):
                arguments[key] = {
                    names(x).variable: names(x).written(value) for x, value in arguments[key].items()
                }
            self._steppers[method] = stepper, arguments
        return self._steppers[method]

    def do(self, run: Run, progress: Callable[[float], None]) -> None:
        solver = solver_for(run.task.simulation.algorithm, self.flags.names_method)
        for message in (*map(str, solver.warnings), *([f"note: {solver.note}"] if solver.note else [])):
            self.flags.tell(message)
        stepper, own = self._stepper(solver.method)
        setting, last = run.setting, run.setting.last
        state = dict(zip(self.model.rates, last.result.trace.final_state)) if last else own["state"]
        state = state | {name: value * self.scale(name) for name, value in setting.states.items()}
        arguments = own | {"parameters": own["parameters"] | setting.constants, "state": state}
        try:
            run.result = self._result(run, stepper, solver, arguments, progress)
        except SimulationError as error:
            raise SimulationError(
                f"in the task {run}: {error}", error.cell, error.time, error.variable
            ) from None

    def _result(
        self,
        run: Run,
        stepper: Stepper,
        solver: Solver,
        arguments: dict[str, Any],
        progress: Callable[[float], None],
    ) -> Result:
        initial, start, end, sample = self._course(run)
        arguments |= self._control(stepper, solver, arguments, end - initial) | {"start": initial}
        steady = None
        if isinstance(run.task.simulation, Equilibrium):
            arguments["state"] = self._equilibrium(run, stepper, arguments)
        elif self.flags.settle and not run.setting.last:
            steady = self.flags.settle(stepper, {key: x for key, x in arguments.items() if key != "start"})
            arguments |= {"state": steady.state, "start": steady.start}
            initial, start, end = (time - initial + steady.start for time in (initial, start, end))

        def share(first: float, last: float) -> Callable[[float], None]:
            return lambda done: progress((first - initial + done * (last - first)) / ((end - initial) or 1))

        if start > initial:
            lead = stepper.simulate(
                start - initial, sample=start - initial, progress=share(initial, start), **arguments
            )
            arguments |= {"state": lead.final_state, "start": start}
        trace = stepper.simulate(
            end - start, sample=sample or 1, record=self.recorded, progress=share(start, end), **arguments
        )
        return Result(trace, stepper, arguments, steady)

    def _course(self, run: Run) -> tuple[float, float, float, float]:
        """When the run begins, when its samples begin and end, and the time between them, in the stepper's units."""
        simulation, scale, flags = run.task.simulation, self.scale(self.model.time), self.flags
        if not isinstance(simulation, TimeCourse):
            now = float(run.setting.last.result.trace.time[-1]) if run.setting.last else 0.0
            end = now + (
                (flags.duration or simulation.step * scale) if isinstance(simulation, OneStep) else 0.0
            )
            return now, end, end, 0.0
        initial, start, end = (
            time * scale for time in (simulation.initial, simulation.start, simulation.end)
        )
        sample = flags.sample or (end - start) / (simulation.steps or 1)
        if flags.duration:
            end = initial + flags.duration
            start = end if not sample else start if start < end else initial
        return initial, start, end, sample

    def _control(
        self, stepper: Stepper, solver: Solver, given: Mapping[str, Any], duration: float
    ) -> dict[str, Any]:
        scale, dt = self.scale(self.model.time), self.flags.dt
        if not stepper.adaptive:
            dt = dt or stepper.description.dt or (solver.step and solver.step * scale) or stepper.dt
            if dt is None and duration and stepper.state_names:
                self.flags.tell(f"note: the step is {duration / _GUESSED_STEPS:g}\n  Choose it with --dt.")
            return {"dt": dt or duration / _GUESSED_STEPS or 1.0}
        rtol, atol = given["rtol"] or solver.rtol, given["atol"]
        if atol is None and solver.atol and not given["rtol"]:
            # Ours is a share of each state's size, and is not to be looser than the file's.
            sizes = [abs(x) / self.scale(y) for y, x in zip(self.model.rates, stepper.initial_state())]
            atol = min(solver.atol / max([1.0, *sizes]), ATOL_PER_RTOL * (rtol or stepper.description.rtol))
        return {"dt": dt or (solver.largest_step and solver.largest_step * scale), "rtol": rtol, "atol": atol}

    def _equilibrium(self, run: Run, stepper: Stepper, arguments: Mapping[str, Any]) -> Array:
        model = self.model
        if arguments["protocol"] or self.flags.settle:
            raise UsageError(
                f"the task {run.task.id} looks for a state at rest, so it cannot be paced or clamped"
            )
        if model.resets or (model.time and not Drive(model).after([model.time]).isdisjoint(model.rates)):
            message = (
                f"the task {run.task.id} asks for a steady state, and the model has resets or depends on time"
            )
            raise CellMLError.at(
                run.task.place, message, "For beats that repeat, use --steady and a time course."
            )
        start = stepper.simulate(0, sample=1, **arguments).final_state
        return equilibrium(stepper, start, arguments["parameters"]) if model.rates else np.array(start)
