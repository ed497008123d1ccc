"""`run --sweep`: a cell for each value of one constant or initial value, and what is told of them."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from cellml_compile.cli import arguments
from cellml_compile.cli.terminal import table
from cellml_compile.errors import SimulationError, UsageError

if TYPE_CHECKING:
    from cellml_compile.runtime.arrays import Array
    from cellml_compile.runtime.manifest import Manifest
    from cellml_compile.runtime.protocols import Protocol
    from cellml_compile.runtime.trace import Trace

_MOST_ROWS = 25
_MARKERS = ("apd90", "apd50", "rest", "peak", "calcium_amplitude")


class Span(NamedTuple):
    """What the flag says."""

    name: str
    low: float
    high: float
    number: int
    is_logarithmic: bool


def span(text: str) -> Span:
    name, value = arguments.pair(text)
    words = [word.strip() for word in value.split(":")]
    if len(words) < 3 or words[3:] not in ([], ["log"]):
        raise argparse.ArgumentTypeError(f"expected VAR=LOW:HIGH:N or VAR=LOW:HIGH:N:log, not {text!r}")
    low, high, number = map(arguments.finite, words[:3])
    if number < 2 or number % 1:
        raise argparse.ArgumentTypeError(
            f"N counts the values, so it must be a whole number from 2, not {words[2]}"
        )
    if low == high:
        raise argparse.ArgumentTypeError(f"LOW and HIGH are both {low:g}. One value is given with --set.")
    if words[3:] and min(low, high) <= 0:
        raise argparse.ArgumentTypeError(f"a logarithmic sweep must lie above zero, and {value} does not")
    return Span(name, low, high, int(number), bool(words[3:]))


class Sweep:
    """A span, checked against a model."""

    def __init__(
        self, asked: Span, manifest: Manifest, given: Mapping[str, float], protocol: Protocol | None
    ) -> None:
        import numpy as np

        from cellml_compile.runtime.arrays import require_memory
        from cellml_compile.runtime.protocols import Clamp, parts_of
        from cellml_compile.runtime.schedules import clamped_name

        found, self._manifest = manifest.names(asked.name), manifest
        if any(manifest.names(name).variable == found.variable for name in given):
            raise UsageError(f"{found.variable} is both set and swept")
        require_memory(
            asked.number * (len(manifest.states) + 10), f"{asked.number} cells", "Sweep fewer values."
        )
        self.name = found.variable if found[1:] == (1, 0) else asked.name
        self._group = "state" if found.variable in manifest.states else "parameters"
        clamps = [clamped_name(part, manifest) for part in parts_of(protocol) if isinstance(part, Clamp)]
        self.label = self.name
        """Of the swept values. It is the variable's own name only if the variable keeps them throughout."""
        if self._group == "state":
            self.label = f"initial({self.name})"
        elif any(clamp.variable == found.variable for clamp in clamps):
            self.label = f"unclamped({self.name})"
        self.is_logarithmic = asked.is_logarithmic
        spaced = (np.geomspace if asked.is_logarithmic else np.linspace)(asked.low, asked.high, asked.number)
        self.values: Array = np.array([float(f"{value:.14g}") for value in spaced])
        """Without the rounding noise that would show in a table."""

    def applied(self, experiment: Mapping[str, Any], cell: int | slice = slice(None)) -> dict[str, Any]:
        """The arguments of a run of all its cells, or of one."""
        names, variable = self._manifest.names, self._manifest.names(self.name).variable
        others = {name: x for name, x in experiment[self._group].items() if names(name).variable != variable}
        return {**experiment, self._group: others | {self.name: self.values[cell]}}

    def settled(
        self, experiment: Mapping[str, Any], settle: Callable[[dict[str, Any]], tuple[Any, float]]
    ) -> tuple[dict[str, Any], float]:
        """Each cell at its steady state, and the longest cycle. `settle` gives those for one cell."""
        found = []
        for cell, value in enumerate(self.values):
            try:
                found.append(settle(self.applied(experiment, cell)))
            except SimulationError as error:
                raise SimulationError(f"with {self.label} = {value:g}: {error}") from None
        if len(starts := {steady.start for steady, _ in found}) > 1:
            raise UsageError(
                f"{self.name} delays the first stimulus, so --steady needs --pace and --pulse-start"
            )
        begin = {"state": [steady.state for steady, _ in found], "start": starts.pop()}
        return self.applied(experiment) | begin, max(cycle for _, cycle in found)

    def columns(self, trace: Trace, names: Sequence[str], cell: int) -> dict[str, Array]:
        """Those of one cell's rows in the CSV."""
        import numpy as np

        first = {
            self._manifest.time or "time": trace.time,
            self.label: np.full(len(trace.time), self.values[cell]),
        }
        return first | {name: trace[name][cell] for name in names if name not in first}

    def require_a_result(self, trace: Trace) -> None:
        if trace.failed.all():
            raise SimulationError(
                f"every cell failed. With {self.label} = {self.values[0]:g}:\n  {trace.problems[0]}"
            )

    def summary(self, trace: Trace, first: str) -> str:
        """A row for each value: its last whole beat, or where there are no beats the range of the `first` variable."""
        import numpy as np

        cells = np.unique(
            np.linspace(0, len(self.values) - 1, min(len(self.values), _MOST_ROWS)).round().astype(int)
        )
        units, rows = _beats(trace, cells.tolist()) or _ranges(trace, cells.tolist(), first)
        lines = [["cell", self.label, *units, "status"], ["", trace.units(self.name), *units.values(), ""]]
        for cell, (numbers, status) in zip(cells.tolist(), rows):
            status = (
                "failed" if trace.failed[cell] else "not to be trusted" if cell in trace.problems else status
            )
            shown = ["-" if np.isnan(x) else f"{x:.5g}" for x in numbers]
            lines.append([str(cell), f"{self.values[cell]:.6g}", *shown, status])
        some = f"\nThese are {len(cells)} of {len(self.values)} cells, of which {trace.failed.sum()} failed."
        return table(lines) + some * (len(cells) < len(self.values))


_Rows = tuple[dict[str, str], list[tuple[list[float], str]]]


def _beats(trace: Trace, cells: Sequence[int]) -> _Rows | None:
    import numpy as np

    from cellml_compile.studies.biomarkers import (
        NOT_FIRED,
        NOT_REPOLARISED,
        biomarkers,
        calcium_name,
        marker_units,
    )

    if (voltage := trace.description.voltage) is None or trace.description.input_voltages:
        return None
    found = {cell: biomarkers(trace.cell(cell)) for cell in cells if not trace.failed[cell]}
    if not any(len(each["status"]) for each in found.values()):
        return None
    calcium = calcium_name(trace.description, trace)
    known = marker_units((90, 50), trace.time_units, trace.units(voltage), calcium and trace.units(calcium))
    units, rows = {name: known[name] for name in _MARKERS if name in known}, []
    for cell in cells:
        if not len(status := found[cell]["status"] if cell in found else np.empty(0)):
            rows.append(([0.0] + [np.nan] * len(units), NOT_FIRED))
            continue
        beat = -2 if len(status) > 1 and status[-1] == NOT_REPOLARISED else -1  # The run's end cut it short.
        fired = float(np.sum(found[cell]["status"] != NOT_FIRED))
        rows.append(([fired, *(found[cell][name][beat] for name in units)], str(status[beat])))
    return {"beats": "", **units}, rows


def _ranges(trace: Trace, cells: Sequence[int], name: str) -> _Rows:
    units = dict.fromkeys((f"{what} {name}" for what in ("lowest", "highest", "last")), trace.units(name))
    return units, [([row.min(), row.max(), row[-1]], "ok") for row in (trace[name][cell] for cell in cells)]
