"""A kind of cell in a tissue: its model, method, parameters and initial state."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile import compiler
from cellml_compile.errors import AccuracyWarning, UsageError, warn
from cellml_compile.resources import locate_model
from cellml_compile.runtime.internals import manifest_of
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.settings import read_settings
from cellml_compile.studies.tissue.geometry import Grid
from cellml_compile.studies.tissue.sections import Section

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
)
DEFAULT_METHOD = "sast1+uni"
Values = Mapping[str, float | NDArray[Any]]
"""By name: one number, or one for each node of the grid."""


def _values(section: Section, grid: Grid) -> Values:
    def is_array(value: object) -> bool:
        return isinstance(value, (np.ndarray, Path)) or (isinstance(value, str) and value.endswith(".npy"))

    return {
        name: section.array(name, grid.shape) if is_array(value) else section.number(name)
        for name, value in section.values.items()
    }


def _model(section: Section) -> str:
    beside = section.file("model")
    bundled = locate_model(section.get("model"))
    return bundled if bundled != os.fspath(section.get("model")) and not beside.is_file() else str(beside)


@dataclass(frozen=True)
class CellType:
    model: str = field(compare=False)
    where: str = field(compare=False)
    method: str = DEFAULT_METHOD
    options: Mapping[str, object] = field(default_factory=dict)
    parameters: Values = field(default_factory=dict)
    state: Values = field(default_factory=dict)
    state_file: Path | None = None
    step: float | None = None
    rtol: float | None = None
    atol: float | None = None
    precision: str = "double"
    tables: bool = True
    inherited: Values = field(default_factory=dict)
    """The parameters of the tissue around, which its own replace."""

    @classmethod
    def read(cls, section: Section, grid: Grid, around: CellType | None) -> CellType:
        """A region takes what it leaves out from the cell `around` it, as far as that still has a meaning."""
        if around is None:
            cell = cls(_model(section), "")
        elif "model" in section:
            cell = replace(around, model=_model(section), parameters={}, state={}, state_file=None)
        else:
            cell = replace(around, inherited=around.parameters, parameters={})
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
        if isinstance(section.values.get("state"), (str, Path)):
            own |= {"state_file": section.file("state"), "state": {}}
        elif "state" in section:
            own |= {"state_file": None, "state": _values(section.flattened("state"), grid)}
        own["parameters"] = _values(section.flattened("parameters"), grid)
        own |= {key: section.number(key) for key in ("rtol", "atol") if key in section}
        if "step" in section:
            own["step"] = section.positive("step", "ms")
        for key, choices in (("precision", ("double", "single")), ("tables", (True, False))):
            if key in section:
                own[key] = section.choice(key, *choices)
        return replace(cell, **own)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Puts this table's place before a message about its names or values."""
        try:
            yield
        except UsageError as error:
            raise UsageError(f"{self.where}: {error}") from None

    def compiled(self, holds: bool) -> Stepper:
        """With the parameters exposed, so that no run builds again."""
        choices: dict[str, Any] = {
            "options": self.options,
            "tables": self.tables,
            "precision": self.precision,
        }
        choices["expose"] = [*self.inherited, *self.parameters]
        with self.blamed():
            if holds:
                settings = replace(read_settings(self.model, self.method, **choices), hold_voltage=True)
                stepper = Stepper(compiler.built(compiler.load(self.model), settings), _never)
            else:
                stepper = compiler.compile(self.model, self.method, **choices)
            manifest = manifest_of(stepper)
            if manifest.voltage not in manifest.states:
                raise UsageError(f"{manifest.file} has no membrane potential among its states to diffuse")
        if manifest.stimulus is None and _depends_on_time(manifest):
            warn(
                f"{self.where}: {manifest.file} depends on time, and has no stimulus that can be switched off. If "
                "it paces itself, set that amplitude to 0 in the parameters.",
                AccuracyWarning,
            )
        return stepper


def _never(exposed: tuple[str, ...], clamped: tuple[str, ...]) -> Library:
    raise UsageError(f"only {', '.join(exposed)} were to be set")


def _depends_on_time(manifest: Manifest) -> bool:
    seen, waiting = set(manifest.states), list(manifest.states)
    while waiting:
        fresh = set(manifest.variables[waiting.pop()].uses) - seen
        seen |= fresh
        waiting += fresh
    return manifest.time in seen
