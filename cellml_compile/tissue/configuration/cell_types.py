"""A kind of cell in a tissue: its model, method, parameters and initial state."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile import compiler
from cellml_compile.errors import SimulationError, UsageError, warn
from cellml_compile.formats.state_files import load_state
from cellml_compile.model.mmt.read import is_myokit
from cellml_compile.model.model import Model, Role
from cellml_compile.pipeline import libraries
from cellml_compile.resources import locate_model
from cellml_compile.roles import with_roles
from cellml_compile.runtime import arrays
from cellml_compile.runtime.stepper import Stepper, builds_of
from cellml_compile.runtime.table_grid import TableGrid, read_tables
from cellml_compile.search.settle import settled
from cellml_compile.settings import is_auto, read_settings
from cellml_compile.tissue.configuration.auto_step import LongStep
from cellml_compile.tissue.configuration.geometry import Geometry
from cellml_compile.tissue.configuration.sections import Section

_ROLES = ("voltage_variable", "stimulus_variable")
CELL_KEYS = (
    "model",
    "method",
    "options",
    "parameters",
    "state",
    "step",
    "rtol",
    "atol",
    "precision",
    "tables",
    *_ROLES,
    "define",
    "prepace",
)
_NOT_IN_A_TISSUE = re.compile(r"(?<![\w-])--[a-z]|\bprotocol\b|(?i:loosen the tolerance)|`units`")
"""In advice that is meant for single cells."""
Values = Mapping[str, float | NDArray[Any]]
"""By name: one number, or one for each node."""


def read_values(section: Section, geometry: Geometry) -> Values:
    def is_array(value: object) -> bool:
        return isinstance(value, (np.ndarray, Path)) or (isinstance(value, str) and value.endswith(".npy"))

    return {
        name: section.array(name, geometry.shape) if is_array(value) else section.number(name)
        for name, value in section.values.items()
    }


def _model(section: Section) -> tuple[str, Model | None]:
    """The path, and the model itself if a configuration in Python holds it."""
    if isinstance(given := section.get("model"), Model):
        return given.path, given
    if is_myokit(given):
        return (model := compiler.load(given)).path, model
    beside, bundled = section.file("model"), locate_model(given)
    return bundled if bundled != os.fspath(given) and not beside.is_file() else str(beside), None


def _tables(section: Section) -> bool | TableGrid:
    try:
        return read_tables(section.values["tables"])
    except UsageError as error:
        raise UsageError(f"{section.where('tables')}: {error}") from None


def _role(section: Section, key: str) -> Role:
    given = section.get(key)
    if given is False and key == "voltage_variable":
        raise section.fault(key, "is false, and a tissue needs a membrane potential to diffuse")
    if given is not False and not isinstance(given, str):
        raise section.fault(key, f"must be a variable's name in quotes, or false for none, not {given!r:.60}")
    return False if given is False else section.text(key)


def overlaid(stepper: Stepper, below: Values, above: Values) -> Values:
    """Both, and of a variable that both set, by whatever names, the value `above`."""
    names = stepper.description.names
    own = {names(name).variable for name in above}
    return {**{name: x for name, x in below.items() if names(name).variable not in own}, **above}


def _reworded(message: str, advice: str) -> str:
    """With `advice` in place of any that a tissue has no key for."""
    first, *hints = message.split("\n")
    lines = [re.split(r"(?<=\.) ", hint) for hint in hints]
    kept = [" ".join(each for each in line if not _NOT_IN_A_TISSUE.search(each)) for line in lines]
    if kept == hints:
        return message
    return "\n".join([first, *filter(str.strip, kept), f"  {advice}"])


@dataclass(frozen=True)
class Prepacing:
    """With no `beats`, until they repeat. A pulse's `duration` and `current` are by default the model's own."""

    period: float
    beats: int | None = None
    duration: float | None = None
    current: float | None = None

    @classmethod
    def read(cls, section: Section) -> Prepacing | None:
        if not isinstance(given := section.get("prepace"), Mapping):
            return None if given is False else cls(section.positive("prepace", "ms"))
        table = section.table("prepace", ("period", "beats", "duration", "current"))
        if "beats" in table and not (1 <= table.number("beats") <= 1e6 and table.number("beats") % 1 == 0):
            raise table.fault("beats", "must be a whole number, from 1 to a million")
        return cls(
            table.positive("period", "ms"),
            int(table.number("beats")) if "beats" in table else None,
            table.positive("duration", "ms") if "duration" in table else None,
            table.quantity("current", "uA/uF") if "current" in table else None,
        )


def _vector(section: Section, geometry: Geometry, cell: CellType) -> Values:
    """By name, from a state vector for all nodes or for each."""
    with cell.blamed(""), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The build tells of the model's faults.
        names, alone = cell.loaded().states, cell.edited().states
    if changed := [name for name in alone if name not in names]:
        raise section.fault(
            "state", f"is a vector, but in a tissue {changed[0]} is no state. Give them by name."
        )
    given = getattr(section.get("state"), "state", section.get("state"))
    if isinstance(given, (str, Path)):
        given = section.array("state", (len(names),), (*geometry.shape, len(names)))
    vector = arrays.shaped(
        given, section.where("state"), (len(names),), (*geometry.shape, len(names)), finite=False
    )
    return {name: vector[..., at] if vector.ndim > 1 else float(vector[at]) for at, name in enumerate(names)}


@dataclass(frozen=True)
class CellType:
    model: str = field(compare=False)
    where: str = field(compare=False)
    method: str | None = None
    """None until it is `settled`, if the configuration names none."""
    options: Mapping[str, object] = field(default_factory=dict)
    parameters: Values = field(default_factory=dict)
    state: Values = field(default_factory=dict)
    state_file: Path | None = None
    step: float | None = None
    rtol: float | None = None
    atol: float | None = None
    precision: str = "double"
    tables: bool | TableGrid = True
    voltage_variable: Role = None
    stimulus_variable: Role = None
    around: CellType | None = field(default=None, compare=False)
    """The cell whose initial state a region's own is laid over."""
    inherited: Values = field(default_factory=dict)
    """The parameters of the tissue around, which its own replace."""
    given: Model | None = field(default=None, compare=False)
    """What stands in for the file at `model`."""
    define: tuple[Mapping[str, object], ...] | None = None
    """The edits of the model, in turn: that of the tissue around, and then its own."""
    prepace: Prepacing | None = None
    has_vector: bool = field(default=False, compare=False)
    """Whether its state, or that of the cell around, was given as a vector, which does not tell its units."""
    long_step: LongStep | None = field(default=None, compare=False)
    """Under local steps, the one that a trial has chosen, if any will do."""

    @classmethod
    def read(cls, section: Section, geometry: Geometry, around: CellType | None) -> CellType:
        """A region takes what it leaves out from the cell `around` it, as far as that still has a meaning."""
        if around is None:
            path, given = _model(section)
            cell = cls(path, "", given=given)
        elif "model" in section:
            path, given = _model(section)
            cell = replace(
                around, model=path, given=given, parameters={}, state={}, state_file=None, has_vector=False
            )
            cell = replace(cell, voltage_variable=None, stimulus_variable=None, define=None)
        else:
            cell = replace(around, inherited=around.parameters, parameters={}, around=around)
        own: dict[str, Any] = {"where": section.where()}
        if "method" in section:
            own |= {
                "method": section.text("method").strip().lower(),
                "options": {},
                "rtol": None,
                "atol": None,
            }
        if "options" in section:
            own["options"] = dict(section.table("options", None).values)
        own["parameters"] = read_values(section.flattened("parameters"), geometry)
        own |= {key: section.number(key) for key in ("rtol", "atol") if key in section}
        own |= {key: _role(section, key) for key in _ROLES if key in section}
        if changes := section.flattened("define").values:
            own["define"] = (*(cell.define or ()), changes)
        if "step" in section:
            own["step"] = section.positive("step", "ms")
        if "precision" in section:
            own["precision"] = section.choice("precision", "double", "single")
        if "tables" in section:
            own["tables"] = _tables(section)
        return replace(cell, **own)._started(section, geometry)

    def _started(self, section: Section, geometry: Geometry) -> CellType:
        """With how it starts. Pacing, a file and a vector each give all states, and a table is laid over them."""
        cell, given = self, section.values.get("state")
        is_table = "state" not in section or isinstance(given, Mapping)
        if "prepace" in section:
            cell = replace(cell, prepace=Prepacing.read(section))
            if cell.prepace and not is_table:
                raise section.fault("prepace", "is given, and so is a whole state: leave one out")
            if cell.prepace and (cell.state_file or cell.has_vector):
                cell = replace(cell, state={}, state_file=None, around=None, has_vector=False)
        if "state" not in section:
            return cell
        if is_table:
            return replace(cell, state_file=None, state=read_values(section.flattened("state"), geometry))
        cell = replace(cell, prepace=None, has_vector=False)
        if isinstance(given, (str, Path)) and not str(given).endswith(".npy"):
            return replace(cell, state_file=section.file("state"), state={})
        return replace(cell, state_file=None, state=_vector(section, geometry, cell), has_vector=True)

    @contextmanager
    def blamed(self, advice: str) -> Iterator[None]:
        """Puts this table's place before an error. `advice` replaces any that only single cells can follow."""
        said: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                yield
        except (UsageError, SimulationError) as error:
            kind = UsageError if isinstance(error, UsageError) else SimulationError
            raise kind(f"{self.where}: {_reworded(str(error), advice)}") from None
        finally:
            for message, category in dict.fromkeys((str(each.message), each.category) for each in said):
                warn(_reworded(message, advice), category)

    def compiled(self, holds: bool) -> Stepper:
        """In ms and mV, and able to take the parameters. Most that are one number need no build of their own."""
        given = {**self.inherited, **self.parameters}
        if any(map(np.ndim, given.values())):
            return self._built(holds, list(given))
        builds = builds_of(stepper := self._built(holds, []))
        with self.blamed(""):
            values = builds.read(self.all_parameters(stepper))
            library, exposed = builds.setting(values, (), bool(stepper.description.stimulus))
        return Stepper(library, builds.rebuild) if exposed else stepper

    def _built(self, holds: bool, expose: list[str]) -> Stepper:
        assert self.method is not None
        choices: dict[str, Any] = {
            "options": self.options,
            "tables": self.tables,
            "precision": self.precision,
            "expose": expose,
        }
        with self.blamed("Name a method with its options and its step."):
            changes = (self.voltage_variable, self.stimulus_variable, self.given, self.define)
            if not (holds or is_auto(self.method)) and all(change is None for change in changes):
                stepper = compiler.compile(self.model, self.method, **choices)  # The cache spares it a parse.
                if (manifest := stepper.description).knows_scale and manifest.voltage in manifest.states:
                    return stepper
            settings = replace(read_settings(self.model, self.method, **choices), hold_voltage=holds)
            if holds:
                model = self.loaded()
                return libraries.stepper(model, settled(model, settings))
            return compiler.compile(self.loaded(), self.method, **choices)

    def edited(self) -> Model:
        return reduce(Model.edit, self.define or (), self.given or compiler.load(self.model))

    def loaded(self) -> Model:
        """The model, with a potential that is a state and that brings ms and mV with it."""
        from cellml_compile.model.charge import with_voltage_as_state

        model = with_roles(self.edited(), self.voltage_variable, None)
        if model.voltage is not None:
            model = with_voltage_as_state(with_roles(model, None, self.stimulus_variable))
        if model.voltage not in model.rates:
            cause = f"{model.voltage} is computed" if model.voltage else "none was found"
            raise UsageError(
                f"{Path(model.path).name} has no membrane potential among its states to diffuse: {cause}\n"
                "  If a state is the potential, name it with the key voltage_variable."
            )
        return with_roles(model, model.voltage, None) if model.tentative else model

    def all_parameters(self, stepper: Stepper) -> Values:
        return overlaid(stepper, self.inherited, self.parameters)

    def initial_state(self, stepper: Stepper) -> Values:
        """What it leaves out is as in the model's file."""
        if self.state_file:
            return dict(zip(stepper.state_names, load_state(self.state_file, stepper).tolist()))
        if self.has_vector and (voltage := stepper.description.voltage or "") in self.state:
            rest = stepper.initial_state()[stepper.state_names.index(voltage)]
            if rest < -20 and 0 < np.fmax.reduce(np.abs(self.state[voltage]), axis=None) < 0.2:
                raise UsageError(f"the state has {voltage} in volts, and a tissue needs it in mV")
        return overlaid(stepper, self.around.initial_state(stepper) if self.around else {}, self.state)
