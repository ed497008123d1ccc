"""The `Manifest`: what the runtime must know about a built library, stored beside it as JSON."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from cellml_compile.errors import BuildError
from cellml_compile.runtime.abi import ABI_VERSION, OLDER_VERSIONS
from cellml_compile.runtime.names import Names
from cellml_compile.runtime.table_grid import TableGrid

FILE_NAME = "manifest.json"
_UNDECLARED: dict[str, dict[str, Any]] = {
    "rosenbrock": {"rtol": 1e-6},
    "cvode": {"hooks": "SUNDIALS", "keeps_solver": True, "work": 100.0},
}
"""What the methods of earlier releases needed, whose manifests do not say."""


class VariableInfo(NamedTuple):
    kind: Literal["time", "state", "constant", "computed", "iterated"]
    units: str
    place: str
    uses: list[str]
    """The variables in its equation, or in its rate's."""


class InputInfo(NamedTuple):
    kind: Literal["parameter", "stimulus", "sum", "held"]
    """An exposed constant; a current from outside, in uA/uF; what a chain's states summed to when they were
    last set; or the potential at which to hold the cell, which is NaN for a free one."""
    name: str | None = None
    """A parameter's."""
    states: tuple[int, ...] = ()
    """The positions of the states that a sum is of."""


class Tuning(NamedTuple):
    """The constants that a library reads from memory, and the numbers that its function `tune` makes of them."""

    defaults: dict[str, float | None]
    """In their order. None: it follows from others."""
    size: int
    """How many numbers there are. The constants' own values come first."""
    tabulated: list[int]
    """Those that the tables depend on."""


class Deferred(NamedTuple):
    """How to build the functions for many cells, which a library lacks."""

    source_sha256: str
    parts: dict[str, int]


def _read_inputs(fields: dict[str, Any]) -> list[InputInfo]:
    """Earlier releases stored only the sums, which came after the parameters and the stimulus."""
    if "inputs" in fields:
        return [InputInfo(kind, name, tuple(states)) for kind, name, states in fields["inputs"]]
    return [
        *(InputInfo("parameter", name) for name in fields["parameters"]),
        InputInfo("stimulus"),
        *(InputInfo("sum", states=tuple(states)) for states in fields.pop("sums")),
    ]


@dataclass(frozen=True)
class Manifest:
    """What a stepper knows of its model and of how it was built: `Stepper.description` and `Trace.description`.

    These are kept for users: `model` (its name), `file`, `method`, `states`, `time`, `voltage` and `stimulus`
    (names, or None), `ms_per_time_unit`, and `variables`, which gives each name's `kind` and `units`.

    Packages of earlier releases lack the later fields, so a new field needs a default.
    """

    name: str
    library: str
    library_sha256: str
    machine: str
    target: str
    model: str
    file: str
    method: str
    options: dict[str, Any]
    units: str
    tables: bool | TableGrid
    precision: str
    states: list[str]
    parameters: dict[str, float | None]
    """The exposed constants and their defaults. None: it follows from other parameters."""
    variables: dict[str, VariableInfo]
    aliases: dict[str, tuple[str, float, float]]
    """Other names: the variable, and the factor and offset from its value."""
    time: str | None
    voltage: str | None
    ms_per_time_unit: float
    initial_varies: bool
    """Whether the initial state depends on parameters."""
    table_widths: list[int]
    cycle: int
    adaptive: bool
    signals: list[str]
    """What each signal drives: first the pacing, then clamped variables."""
    stimulus: str | None
    stimulus_parameters: list[str]
    alarms: list[tuple[str, str | None]]
    """What each says, and the variable that it is about."""
    inputs: list[InputInfo]
    """What a job's `inputs` point to, in order."""
    warnings: list[str]
    dt: float | None = None
    """The step that was chosen at compile time, in the stepper's units. An adaptive method's largest."""
    sources: list[str] | None = None
    """The SHA-256 of the model's file and of each import, and of the model itself if it differs from them."""
    tentative: bool = False
    """Whether `voltage` is only the likeliest variable. It can be paced and measured, but sets no scale."""
    voltage_variable: str | Literal[False] | None = None
    stimulus_variable: str | Literal[False] | None = None
    """What the user named, False for none, or None where it was left to be found."""
    pulses_potential: bool = False
    """Whether a protocol's pulses act on the potential itself, as the model has no stimulus."""
    pulse_parameters: list[str] = field(default_factory=list)
    """The exposed or tunable constants that have no effect but on the pulses of the model's own stimulus."""
    clocks: list[str] = field(default_factory=list)
    """The states that time those pulses, as with resets."""
    other_pulses: list[str] | None = None
    """If the model has pulses that a protocol does not replace, the exposed or tunable constants in them."""
    reset_uses: dict[str, list[str]] | None = None
    """For each state that a reset sets, the variables in the tests and values of its resets."""
    resets: int = 0
    """How many the model has."""
    rtol: float = 1e-7
    hooks: str | None = None
    keeps_solver: bool = False
    work: float = 10.0
    stages: int = 1
    """What the method declares. See `Base` in `methods/registry.py`."""
    linear_when_clamped: bool = False
    """Whether every state that is not clamped is a gate or in a chain, whose rates follow the clamps alone."""
    input_voltages: list[str] = field(default_factory=list)
    """In a model with no potential, the constants of which one is taken for it while a protocol clamps it."""
    outputs: list[str] = field(default_factory=list)
    """The variables that every trace of one cell keeps, as the model's annotations offer them."""
    restores_sums: bool = False
    """Whether the step scales chains to the sums among its inputs. Otherwise only alarms read those."""
    graph: Mapping[str, Any] | None = field(default=None, repr=False)
    """The exact equations, from which `tapes.py` cuts what a recording needs."""
    tuning: Tuning | None = field(default=None, repr=False)
    deferred: Deferred | None = None

    @property
    def knows_scale(self) -> bool:
        """Whether a membrane potential brings the default steps and durations with it."""
        return self.voltage is not None and not self.tentative

    @property
    def clocked_pulses(self) -> bool:
        return bool(self.clocks)

    @property
    def can_be_paced(self) -> bool:
        return self.stimulus is not None or self.pulses_potential

    def clamped_voltage(self, clamped: Collection[str]) -> str | None:
        """The potential that clamps on these variables give a model that has none."""
        found = [name for name in self.input_voltages if name in clamped]
        return found[0] if len(found) == 1 else None

    def under_clamps(self, clamped: Collection[str]) -> Manifest:
        """With that potential, which sets no scale."""
        voltage = self.clamped_voltage(clamped)
        return dataclasses.replace(self, voltage=voltage, tentative=True) if voltage else self

    @cached_property
    def names(self) -> Names:
        """Resolves any name of a variable."""
        return Names(self)

    def _fields(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    def digest(self) -> str:
        """Differs between any two builds that differ."""
        return hashlib.sha256(json.dumps(self._fields()).encode()).hexdigest()

    def write(self, folder: Path) -> None:
        text = json.dumps({"format": ABI_VERSION} | self._fields(), separators=(",", ":"))
        (folder / FILE_NAME).write_text(text + "\n", encoding="ascii")

    @classmethod
    def read(cls, folder: Path) -> Manifest:
        path = folder / FILE_NAME
        try:
            fields = json.loads(path.read_bytes())
            if (version := fields.pop("format")) not in (ABI_VERSION, *OLDER_VERSIONS):
                raise BuildError(
                    f"{path} has format {version}, and this cellml-compile reads formats up to {ABI_VERSION}\n"
                    "  Upgrade cellml-compile, or compile the model again."
                )
            fields["variables"] = {name: VariableInfo(*info) for name, info in fields["variables"].items()}
            for name, kind in (("tuning", Tuning), ("deferred", Deferred)):
                fields[name] = fields.get(name) and kind(*fields[name])
            fields["inputs"] = _read_inputs(fields)
            return cls(**_UNDECLARED.get(fields["method"], {}) | fields)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise BuildError(f"{path} is missing or damaged ({error})\n  Compile the model again.") from None
