"""What to record, and what has been: the one way in which samples leave a run, for any method and width."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array, recycled_empty, require_memory
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.storage import Storage
from cellml_compile.runtime.tapes import MOST_BATCH, Tape

_FEW_CELLS = 1024
"""More than these take shorter batches, as each cell has room for one."""


class Recording:
    """Some cells at some times: their states, some variables, and the integrals of others over the whole span.

    With a `size` of 0 no states are stored, and otherwise it is their number. Variables go by their full names,
    or as `dot(state)`.
    """

    def __init__(
        self,
        times: Array,
        size: int,
        cells: Sequence[int] = (0,),
        *,
        variables: Sequence[str] = (),
        integrals: Sequence[str] = (),
    ) -> None:
        self.times, self.cells, self.has_states = times, cells, size > 0
        self.samples = Samples(times, cells, variables, size)
        self._sums = Sums(times[[0, -1]], cells, integrals) if integrals else None
        self.values: dict[str, Array] = dict(zip(variables, self.samples.values)) if variables else {}
        """Each by cell and sample."""
        self.integrals: dict[str, Array] = dict(zip(integrals, self._sums.sums[:, 0].T)) if self._sums else {}
        """Each by cell, in the variable's units times those of time."""
        self.tracks: list[Track] = [self.samples] if size or variables else []
        self.tracks += [self._sums] if self._sums else []

    @property
    def states(self) -> Array:
        """By cell, sample and state."""
        return self.samples.states

    @property
    def is_unsettled(self) -> bool:
        """Whether an integral could not be brought within the tolerance."""
        return self._sums is not None and any(map(self._sums.unsettled, range(len(self.cells))))

    def taken(self, position: int = 0) -> int:
        """How many samples there are of one of its cells."""
        return self.samples.taken(position)

    def spoil(self, position: int, first: int) -> None:
        """One of its cells has failed, before this sample."""
        first = min(first, self.taken(position))
        self.samples.states[position, first:] = self.samples.values[:, position, first:] = np.nan
        for integral in self.integrals.values():
            integral[position] = np.nan

    def open(self, library: Library) -> None:
        if self._sums and not library.manifest.states:
            raise UsageError(
                f"{library.manifest.file} has no states, and so no steps to take integrals along"
            )
        if library.manifest.graph:
            for track in self.tracks:
                track.open(library)
        elif (
            self._sums
            or len(self.cells) > 1
            or (self.values and library.manifest.states and not self.has_states)
        ):
            raise UsageError(
                f"{library.manifest.name} was built by an earlier release, and records only the samples of one cell\n"
                f"  Compile {library.manifest.file} again."
            )


class Track(ABC):
    """The memory behind one C trace for each of some cells."""

    _most_held = MOST_BATCH
    """Samples that wait for the tape."""

    def __init__(self, times: Array, cells: Sequence[int], variables: Sequence[str]) -> None:
        self.times, self.cells, self.variables = times, cells, tuple(variables)
        self.tape: Tape | None = None
        self._traces: dict[int, tuple[Any, int]] = {}
        """Those of the latest job, with each cell's place among them."""

    def open(self, library: Library) -> None:
        if self.variables:
            count = len(self.cells)
            most = min(self._most_held, MOST_BATCH if count <= _FEW_CELLS else MOST_BATCH // 4)
            self.tape = tape = library.tape(self.variables, 1 << (most - 1).bit_length())
            self._room = (len(tape.states) + 2) * tape.pitch
            doubles = count * (self._room + len(self.variables) * len(self.times))
            require_memory(doubles, f"a recording of {count} cells", "Run fewer cells at once.")
            self._columns = library.pointer(np.empty(len(self.cells) * self._room))

    def bind(self, library: Library, position: int, traces: Any, index: int) -> None:
        """From now on the library writes a cell's results through this one of a job's traces."""
        trace = traces + index
        if self.tape:
            trace.tape, trace.columns = self.tape.c, self._columns + position * self._room
        self._point(library, position, trace)
        self._traces[position] = traces, index

    @abstractmethod
    def _point(self, library: Library, position: int, trace: Any) -> None: ...

    def _field(self, position: int, name: str) -> int:
        if position not in self._traces:
            return 0
        traces, index = self._traces[position]
        return int(getattr(traces[index], name))


class Samples(Track):
    def __init__(self, times: Array, cells: Sequence[int], variables: Sequence[str], size: int) -> None:
        super().__init__(times, cells, variables)
        block = recycled_empty(size + len(variables), len(cells), len(times))
        self.states, self.values = block[:size].reshape(len(cells), len(times), size), block[size:]
        self._filled, self._most_held = [0] * len(cells), len(times)

    def taken(self, position: int) -> int:
        return max(self._filled[position], self._field(position, "next"))

    def played(self, position: int) -> int:
        """How many samples have their variables."""
        return self._field(position, "played") if self.states.shape[2] else self.taken(position)

    def fill(self, position: int, first: int, stop: int, storage: Storage) -> None:
        """Give some samples the cell's present states, while no job has it."""
        if self.states.shape[2]:
            self.states[position, first:stop] = storage.get_cell(self.cells[position])
        self._filled[position] = stop

    def _point(self, library: Library, position: int, trace: Any) -> None:
        trace.next, trace.played = self.taken(position), self.played(position)
        if self.states.shape[2]:
            trace.states = library.pointer(self.states[position])
        if self.tape:
            trace.times, trace.stride = library.pointer(self.times), len(self.cells) * len(self.times)
            trace.values = library.pointer(self.values) + position * len(self.times)


class Sums(Track):
    def __init__(self, span: Array, cells: Sequence[int], variables: Sequence[str]) -> None:
        super().__init__(span, cells, variables)
        self.sums = np.zeros((len(cells), 2, len(variables)))

    def unsettled(self, position: int) -> int:
        return self._field(position, "unsettled")

    def _point(self, library: Library, position: int, trace: Any) -> None:
        trace.sums, trace.unsettled = library.pointer(self.sums[position]), self.unsettled(position)
