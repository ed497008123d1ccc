"""The result of simulating one cell, or many."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.runtime import trace_views
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import name_list
from cellml_compile.runtime.sensitivities import Sensitivities

_DEFAULT_PANELS = 4


class Statistics(NamedTuple):
    """What a run cost. Of many cells, each is an array with an entry per cell."""

    steps: Any
    """The steps that were kept."""
    rejected_steps: Any
    """Those that error control tried, and found too long."""
    evaluations: Any
    """Of the rates, by the stages of those steps. A fixed step's Newton iterations are not counted."""


class RunFacts(NamedTuple):
    """How a run went."""

    counts: Array | None = None
    """A row of `Statistics` for each cell. The first packages do not count."""
    problems: Mapping[int, str] = {}
    stimuli_differ: bool = False
    sensitivities: Sensitivities | None = None


class Trace(Mapping[str, Array]):
    """Samples of every state, and of the variables that were recorded, by any of their names.

    Of many cells it has only what was recorded and the potential, each with a row per cell.
    """

    _step, _outcome = 0.0, RunFacts()  # For pickles that have none.

    def __init__(
        self,
        manifest: Manifest,
        time: Array,
        series: dict[str, Array],
        final_state: Array,
        onsets: Callable[[int], Array],
        step: float = 0.0,
        outcome: RunFacts = _outcome,
    ) -> None:
        self._onsets, self._step, self._outcome = onsets, step, outcome
        self._manifest, self._names, self._series = manifest, manifest.names, series
        self.time = time
        """The times of the samples."""
        self.final_state = final_state
        """The state at the end, from which `state=` continues the run. Of many cells, a row for each."""

    @property
    def description(self) -> Manifest:
        """That of the stepper that made it."""
        return self._manifest

    @property
    def dt(self) -> float:
        """The fixed step of its run, or 0 under an adaptive method."""
        return self._step

    @property
    def cells(self) -> int | None:
        """How many cells it has a row for, or None if it is of a single cell."""
        return len(self.final_state) if self.final_state.ndim == 2 else None

    @property
    def failed(self) -> NDArray[np.bool_]:
        """For each of many cells, whether it could not go on. Its later samples and its final state are NaN."""
        return np.asarray(np.isnan(self.final_state).any(axis=-1))

    @property
    def problems(self) -> dict[int, str]:
        """What went wrong in those of many cells that failed, or in which a state left its range."""
        return dict(self._outcome.problems)

    @property
    def statistics(self) -> Statistics:
        """The counts of `steps`, `rejected_steps` and `evaluations` of the rates."""
        if self._outcome.counts is None:
            raise UsageError(
                f"this trace is from an earlier release's build. Compile {self._manifest.file} again."
            )
        counts = self._outcome.counts.astype(int).T
        return Statistics(*(counts if self.cells else counts[:, 0].tolist()))

    def sensitivity(self, name: str) -> Array:
        """The derivatives of `trace[name]`: a row per sample, and a column for each of the run's `sensitivities`.

        Of many cells, there is such a matrix for each. Each name has the units that it has in `parameters` or
        `state`. For a state that `record` did not name, the first call repeats the run.
        """
        if self._outcome.sensitivities is None:
            raise UsageError(
                "this run took no sensitivities. Ask for them with simulate(sensitivities=[...])."
            )
        return self._outcome.sensitivities.of(self._manifest, name)

    def cell(self, index: int) -> Trace:
        """The trace of one of many cells, which shares this one's samples."""
        count = self.cells or 1
        if not isinstance(index, Integral) or not -count <= index < count:
            raise UsageError(f"the trace has the cells 0 to {count - 1}, and none numbered {index!r:.60}")
        if not self.cells:
            return self
        index, (counts, problems, differ, sensitivities) = int(index) % count, self._outcome
        series = {name: rows[index] for name, rows in self._series.items()}
        own = RunFacts(
            None if counts is None else counts[[index]], {0: problems[index]} if index in problems else {}
        )
        own = own._replace(sensitivities=sensitivities._replace(cells=index)) if sensitivities else own
        onsets = (lambda _: self._onsets(index)) if differ else (lambda _: self.stimuli)
        return Trace(self._manifest, self.time, series, self.final_state[index], onsets, self._step, own)

    @property
    def voltage(self) -> Array:
        """The membrane potential."""
        return self._series[voltage_name(self._manifest)]

    @cached_property
    def stimuli(self) -> Array:
        """The times at which stimulus pulses begin: the protocol's, or else the model's own."""
        if self._outcome.stimuli_differ:
            raise UsageError(
                "each cell has a stimulus of its own. Ask one of them, with `trace.cell(0).stimuli`."
            )
        return self._onsets(0)

    def units(self, name: str) -> str:
        """The units in which `trace[name]` is given."""
        return self._names.units(name)

    @property
    def time_units(self) -> str:
        """The units of `time`."""
        return self.units(self._manifest.time) if self._manifest.time else "dimensionless"

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with time as its index and a column per variable, the potential first.

        Of many cells, the index is the cell and the time. It is a copy. `attrs["units"]` gives the units of time and
        of each column.
        """
        return trace_views.frame(self, sorted(self, key=lambda name: name != self._first))

    def plot(self, variables: str | Iterable[str] | None = None, *, ax: Any = None, **style: Any) -> Any:
        """Draw variables against time, a panel each, and return the matplotlib `Figure`.

        The default is the potential, or with none the first few variables. With `ax`, all go into those axes.
        Many cells get a line each. `style` is passed to matplotlib's `plot`.
        """
        default = [self._first] if self._first else list(self)[:_DEFAULT_PANELS]
        return trace_views.plot(self, name_list(variables, "variables") or default, ax, style)

    def __getitem__(self, name: str) -> Array:
        found = self._names.recordable(name)
        if found.variable == self._manifest.time:
            return found.read(self.time)
        if found.variable not in self._series:
            raise UnknownNameError(f"{found.variable} was not recorded. Ask for it with record=[{name!r}].")
        return found.read(self._series[found.variable])

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __getstate__(self) -> dict[str, object]:
        """A copy takes the times of the stimuli along, not the library that finds them."""
        if self._outcome.stimuli_differ:
            return vars(self) | {"_onsets": list(map(self._onsets, range(self.cells or 1))).__getitem__}
        return vars(self) | {"stimuli": self.stimuli, "_onsets": None}

    @property
    def _first(self) -> str | None:
        """What a table begins with and a picture shows."""
        return self._manifest.voltage if self._manifest.knows_scale else None

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        span = f"{len(self.time)} samples from {self.time[0]:g} to {self.time[-1]:g}"
        cells = f"{self.cells} cells, " if self.cells else ""
        return f"<Trace of {self._manifest.model}: {cells}{len(self)} variables, {span}>"


def voltage_name(manifest: Manifest) -> str:
    if manifest.voltage is None:
        raise UnknownNameError(
            f"no membrane potential was found in {manifest.file}. Ask for a variable by name, or name the "
            "potential with voltage_variable or --voltage-variable."
        )
    return manifest.voltage
