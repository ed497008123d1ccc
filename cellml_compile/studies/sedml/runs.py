"""A `Run` is one simulation of one model, and a `Subject` is a model with its steppers."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from cellml_compile.analysis.equations import constant_names
from cellml_compile.cellml.sedml.records import Task
from cellml_compile.errors import UsageError
from cellml_compile.model.model import Model
from cellml_compile.model.sedml_models import value_at
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.names import differentiated
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.runtime.trace import Trace
from cellml_compile.studies.steady import SteadyState


class Flags(Protocol):
    """What the user asks for, which comes before the file. Times are in the stepper's units."""

    duration: float | None
    sample: float | None
    dt: float | None
    names_method: bool
    standard_units: bool
    is_paced: bool
    """Whether there is a protocol, or a steady state to find."""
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
        self.method: str | None = None
        """Those three are settled before the first run, so that one build serves all."""
        self._steppers: dict[str | None, tuple[Stepper, dict[str, Any]]] = {}

    def scale(self, name: str | None) -> float:
        """From a variable's units in the file to the stepper's."""
        model = self.model
        if state := differentiated(name or ""):
            return self.scale(state) / self.scale(model.time)
        factors = {model.voltage: model.mv_per_voltage_unit, model.time: model.ms_per_time_unit}
        return factors.get(name, 1.0) if model.knows_scale and self.flags.standard_units else 1.0

    @property
    def converts(self) -> bool:
        return self.scale(self.model.time) != 1 or self.scale(self.model.voltage) != 1

    def value(self, name: str, setting: Setting) -> float:
        """As the model stands, in the file's units. If that depends on its last run, that has been done."""
        given = self.stepper(self.method)[1]
        known, states = given["parameters"], given["state"]
        if name not in self.constants and setting.last:
            states = dict(zip(self.model.rates, setting.last.result.trace.final_state))
            known = known | {self.model.time or "": setting.last.in_file_units(None)[-1]}
        elif name not in self.constants and self.flags.settle:
            raise UsageError(
                f"--steady cannot be used here: the SED-ML reads {name} before the model has run"
            )
        known = known | {y: x / self.scale(y) for y, x in states.items()}
        return value_at(self.model, name, {**known, **setting.constants, **setting.states})

    def stepper(self, method: str | None) -> tuple[Stepper, dict[str, Any]]:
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
