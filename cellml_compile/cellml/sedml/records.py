"""What a SED-ML file asks for. Numbers are in the models' own units, and no variable is looked up yet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cellml_compile.cellml.sedml.script import Script
from cellml_compile.cellml.xmltree import Element
from cellml_compile.errors import Diagnostic, Place
from cellml_compile.expr.node import Node


@dataclass(frozen=True)
class Target:
    """An XPath into a model's file, and the prefixes that are in force where it is written."""

    path: str
    prefixes: tuple[tuple[str, str], ...]
    place: Place


@dataclass(frozen=True)
class VariableReference:
    """A `<variable>`: time, a variable of a model, or something of the SED-ML file itself."""

    target: Target | None
    """None for time, and for what `own` names."""
    own: str
    """The id of a range, a data source or a data generator."""
    model: str
    task: str
    degree: int
    """How often it is differentiated with respect to time."""
    reduction: str
    """The name of a numpy function, such as "nanmax", that reduces its values."""
    over: tuple[str, ...]
    """The tasks whose dimensions that reduces. With none, all."""
    place: Place


@dataclass(frozen=True)
class Calculation:
    """`symbol(id)` stands for each reference in the formula."""

    formula: Node
    references: Mapping[str, VariableReference]


@dataclass(frozen=True)
class ModelChange:
    """One of a model's changes. `kind` is its element's name."""

    kind: str
    target: Target
    value: str
    calculation: Calculation | None
    elements: tuple[Element, ...]


@dataclass(frozen=True)
class ModelEntry:
    source: str
    """A file, or the id of the model that it starts from."""
    language: str
    changes: tuple[ModelChange, ...]
    place: Place


@dataclass(frozen=True)
class Algorithm:
    kisao: int | None
    parameters: Mapping[int, str]
    """By KiSAO number."""
    place: Place


@dataclass(frozen=True)
class TimeCourse:
    initial: float
    start: float
    end: float
    steps: int
    algorithm: Algorithm


@dataclass(frozen=True)
class OneStep:
    step: float
    algorithm: Algorithm


@dataclass(frozen=True)
class Equilibrium:
    """A `<steadyState>`: where every rate is zero."""

    algorithm: Algorithm


Simulation = TimeCourse | OneStep | Equilibrium


@dataclass(frozen=True, eq=False)
class Task:
    id: str
    model: str
    simulation: Simulation
    place: Place


@dataclass(frozen=True)
class SetValue:
    model: str
    target: Target
    calculation: Calculation


@dataclass(frozen=True)
class SubTask:
    task: Task | RepeatedTask
    changes: tuple[SetValue, ...]


@dataclass(frozen=True, eq=False)
class RepeatedTask:
    id: str
    count: int
    ranges: Mapping[str, Sequence[float] | Calculation]
    """Each follows the ranges that it uses."""
    resets: bool
    concatenates: bool
    changes: tuple[SetValue, ...]
    subtasks: tuple[SubTask, ...]
    """In the order of their runs."""
    place: Place


@dataclass(frozen=True)
class Generator:
    id: str
    name: str
    calculation: Calculation
    place: Place


@dataclass(frozen=True)
class Report:
    id: str
    columns: tuple[tuple[str, Generator], ...]
    """Each with its label, which may be empty."""


@dataclass(frozen=True)
class Axis:
    name: str = ""
    is_log: bool = False
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Curve:
    name: str
    data: tuple[Generator, ...]
    """x and y, and in three dimensions z."""
    on_right: bool


@dataclass(frozen=True)
class Plot:
    id: str
    name: str
    curves: tuple[Curve, ...]
    axes: Mapping[str, Axis]
    """By "x", "y", "z" and "right"."""
    undrawn: tuple[Diagnostic, ...]
    """What a picture of it leaves out."""


@dataclass(frozen=True, eq=False)
class SedmlDocument:
    """One file, less what is not followed, which the warnings name. All is in the file's order."""

    script: Script
    models: Mapping[str, ModelEntry]
    tasks: Mapping[str, Task | RepeatedTask]
    generators: Mapping[str, Generator]
    data: Mapping[str, Sequence[float]]
    """The values of each data source."""
    data_files: tuple[str, ...]
    outputs: tuple[Report | Plot, ...]
    warnings: tuple[Diagnostic, ...]
