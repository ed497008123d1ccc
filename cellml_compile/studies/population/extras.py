"""What a population yields besides biomarkers, on request: integrals, final states and traces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import Name, name_list
from cellml_compile.runtime.recording import Recording
from cellml_compile.studies.population.integrals import Integral

STATE, TRACE, TIME = "state", "trace", "time"
DEFAULT_POINTS = 2001


@dataclass(frozen=True)
class Extras:
    """They end a cell's row: the integrals, the state, how long the traces last, and then each trace."""

    integrals: dict[str, Integral]
    states: int
    """How many are kept: all, or 0."""
    traces: dict[str, Name]
    points: int
    """In each trace."""

    @property
    def width(self) -> int:
        return len(self.integrals) + self.states + bool(self.traces) + len(self.traces) * self.points

    @property
    def kept(self) -> list[str]:
        """The results that have a row per cell."""
        return [STATE] * bool(self.states) + [TIME] * bool(self.traces) + list(self.traces)

    def recording(self, start: float, stop: float, cells: Sequence[int], size: int) -> Recording:
        """`size` is as in a `Recording`."""
        variables = dict.fromkeys(name.variable for name in self.traces.values())
        summed = dict.fromkeys(name for integral in self.integrals.values() for name in integral.weights)
        times = np.linspace(start, stop, self.points if self.traces else 2)
        return Recording(times, size, cells, variables=list(variables), integrals=list(summed))

    def packed(self, recording: Recording, position: int, state: Array, ms: float) -> Array:
        """The end of a row, from a finished recording. `ms` is the milliseconds in a unit of time."""
        length = recording.times[-1] - recording.times[0]
        integrals = [
            constant * length + sum(w * recording.integrals[name][position] for name, w in weights.items())
            for _, constant, weights in self.integrals.values()
        ]
        traces = [name.read(recording.values[name.variable][position]) for name in self.traces.values()]
        return np.concatenate(
            [ms * np.array(integrals), state[: self.states], [length] * bool(traces), *traces]
        )

    def unpacked(self, ends: Array) -> dict[str, Array]:
        """From the ends of rows."""
        integrals, states, rest = np.split(ends, np.cumsum([len(self.integrals), self.states]), axis=1)
        columns = {name: values.copy() for name, values in zip(self.integrals, integrals.T)}
        if self.states:
            columns[STATE] = states.copy()
        if self.traces:
            columns[TIME] = rest[:, :1] * np.linspace(0, 1, self.points)
            columns |= zip(self.traces, map(np.array, np.split(rest[:, 1:], len(self.traces), axis=1)))
        return columns

    def described(self) -> dict[str, Any]:
        """What decides them, as JSON. What is not asked for is None."""
        return {
            "integrals": [[name, each.formula] for name, each in self.integrals.items()] or None,
            "kept": self.kept or None,
            "points": self.points if self.traces else None,
        }


def read_extras(
    manifest: Manifest, voltage: str | None, integrals: dict[str, Integral], keep: object, points: object
) -> Extras:
    asked, traces = name_list(keep, "keep"), dict[str, Name]()
    for name in asked:
        if name == TRACE and voltage is None:
            raise UsageError(
                f"{manifest.file} has no membrane potential for a trace. Keep a variable by its name."
            )
        try:
            traces |= (
                {}
                if name == STATE
                else {name: manifest.names.recordable(voltage or "" if name == TRACE else name)}
            )
        except UnknownNameError as error:
            raise UnknownNameError(
                f'keep takes "state", "trace" and names of variables, but {error}'
            ) from None
    if points is not None and not traces:
        raise UsageError("points is the number of samples in each trace, and no trace is kept")
    if (count := DEFAULT_POINTS if points is None else arrays.count(points, "points")) < 2:
        raise UsageError("a trace needs at least 2 points")
    return Extras(integrals, len(manifest.states) * (STATE in asked), traces, count)
