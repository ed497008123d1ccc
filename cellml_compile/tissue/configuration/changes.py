"""A `[[change]]` table: states and constants that are set at a given time, as for a drug."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from cellml_compile.tissue.configuration.cell_types import Values, read_values
from cellml_compile.tissue.configuration.geometry import SHAPE_KEYS, Geometry, Shape
from cellml_compile.tissue.configuration.sections import Section

CHANGE_KEYS = ("time", "parameters", "state", "region", *SHAPE_KEYS)


@dataclass(frozen=True)
class Change:
    """It is made when the run leaves its step, so what is sampled or saved there does not have it."""

    step: int
    shape: Shape
    parameters: Values
    state: Values
    section: Section = field(compare=False)

    @classmethod
    def read(cls, section: Section, geometry: Geometry, shape: Shape, dt: float) -> Change:
        step = round(min(section.quantity("time", "ms", least=0) / dt, 2**60))
        parameters, state = (read_values(section.flattened(key), geometry) for key in ("parameters", "state"))
        if not parameters and not state:
            raise section.fault("", "changes nothing: give it parameters or a state")
        return cls(step, shape, parameters, state, section)

    def settings(self) -> Iterator[tuple[str, str, float | NDArray[Any], bool]]:
        """For each name: its place in the file, the name, its value, and whether it is a state's."""
        for key, values in (("parameters", self.parameters), ("state", self.state)):
            for name, value in values.items():
                yield self.section.where(f"{key}.{name}"), name, value, key == "state"
