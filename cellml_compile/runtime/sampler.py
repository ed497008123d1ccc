"""Variables from states that Python holds: the samples that no step writes, such as a run's first and last."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import AccuracyWarning, warn
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.pieces import Indices
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.schedules import Plan
from cellml_compile.runtime.storage import CHUNK, Storage


class Sampler(NamedTuple):
    """Of an engine's cells."""

    library: Library
    plan: Plan
    storage: Storage

    def fill(self, recording: Recording, positions: Sequence[int], first: int, stop: int) -> None:
        """Give some samples of some of a recording's cells the states that those have now.

        Where states are stored, the variables follow later: with the library's first batch, or at the finish.
        """
        samples, (library, plan, storage) = recording.samples, self
        for position in positions:
            samples.fill(position, first, stop, storage)
        if recording.has_states or not samples.variables:
            return
        places, cells = np.asarray(positions), np.asarray(recording.cells)[positions]
        states = storage.get_cells(cells)
        parameters = storage.get_parameters(library.defaults, 0, storage.count)[cells]
        for start in range(first * len(cells), stop * len(cells), CHUNK):
            sample, which = np.divmod(np.arange(start, min(start + CHUNK, stop * len(cells))), len(cells))
            point = recording.times[sample], states[which], parameters[which], cells[which]
            samples.values[:, places[which], sample] = variables_at(library, plan, samples.variables, *point)

    def finish(self, recording: Recording, failed: Mapping[int, float]) -> None:
        """Rounding may have put a last sample past the end. `failed` has the times at which cells did."""
        times, samples, behind = recording.times, recording.samples, defaultdict(list)
        for position, cell in enumerate(recording.cells):
            if cell in failed:
                recording.spoil(position, int(np.searchsorted(times, failed[cell], "right")))
            elif (taken := samples.taken(position)) < len(times):
                behind[taken].append(position)
        for taken, positions in behind.items():
            self.fill(recording, positions, taken, len(times))
        for position, cell in enumerate(
            recording.cells if recording.has_states and samples.variables else ()
        ):
            if (first := samples.played(position)) < len(times) and cell not in failed:
                samples.values[:, position, first:] = self.recorded(
                    recording, samples.variables, position, first
                )
        if recording.is_unsettled:
            warn(
                f"{self.library.manifest.file}: the integral of {' or '.join(recording.integrals)} is not to be "
                "trusted, as it swings or jumps too often within one step. Give a largest step, dt.",
                AccuracyWarning,
            )

    def recorded(
        self, recording: Recording, variables: Sequence[str], position: int, first: int = 0
    ) -> list[Array]:
        """Any variables of one of its cells, from its stored states."""
        (library, plan, storage), cell = self, recording.cells[position]
        times, states = recording.times[first:], recording.states[position, first:]
        for column, held in clamped_states(library, plan, times, cell):
            np.copyto(states[:, column], held, where=~np.isnan(held))
        index, parameters = (
            library.names.state_index,
            storage.get_parameters(library.defaults, cell, cell + 1),
        )
        computed = [name for name in variables if name not in index]
        values = np.empty((len(computed), len(times)))
        for start in range(0, len(times) if computed else 0, CHUNK):
            part = slice(start, start + CHUNK)
            values[:, part] = variables_at(
                library, plan, computed, times[part], states[part], parameters, cell
            )
        rows = iter(values)
        return [states[:, index[name]] if name in index else next(rows) for name in variables]


def clamped_states(
    library: Library, plan: Plan, times: Array, cells: Indices | int
) -> Iterator[tuple[int, Array]]:
    """Each one's index, and its values. NaN where it is free."""
    index = library.names.state_index
    return ((index[name], clamp.at(times, cells)) for name, clamp in plan.clamps.items() if name in index)


def points_at(
    library: Library, plan: Plan, times: Array, states: Array, parameters: Array, cells: Indices | int = 0
) -> Array:
    """What the exact equations take, with the protocol's values at those times."""
    return library.points(times, states, parameters, plan.levels(library.manifest.signals, times, cells))


def variables_at(
    library: Library,
    plan: Plan,
    variables: Sequence[str],
    times: Array,
    states: Array,
    parameters: Array,
    cells: Indices | int = 0,
) -> Array:
    """A row for each variable, from a row of states for each point."""
    values = library.compute(points_at(library, plan, times, states, parameters, cells), variables)
    plan.show_slopes(dict(zip(variables, values)), times, cells)
    return values
