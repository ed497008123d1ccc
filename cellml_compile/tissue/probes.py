"""Traces of single nodes. The loop samples the tissue's own fields, and each group's engine records its cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.names import Name
from cellml_compile.runtime.recording import Recording
from cellml_compile.tissue.cell_groups import CellGroup
from cellml_compile.tissue.configuration.config import Config, Probe
from cellml_compile.tissue.domain import Domain


class Column(NamedTuple):
    label: str
    probe: int
    is_potential: bool


class _Cell(NamedTuple):
    """One that a probe records variables of."""

    group: CellGroup
    cell: int
    names: list[Name]
    first: int
    """The column of the first of them."""
    potential: int
    """Which of the fields' samples is its potential."""


class Probes:
    """Those in this rank's planes. `voltage` and `outer` have a value for each of its nodes."""

    def __init__(
        self, config: Config, domain: Domain, groups: Sequence[CellGroup], voltage: Array, outer: Array | None
    ) -> None:
        self.columns: list[Column] = []
        self.fields: list[Array] = []
        """For each potential, a view that begins with its value."""
        self._cells: list[_Cell] = []
        for number, probe in enumerate(config.output.probes):
            if (node := domain.find(probe.node)) is not None:
                group = next((group for group in groups if np.any(group.nodes == node)), None)
                has_outer = outer is not None and not np.isnan(outer[node])
                if not (group or has_outer) or (probe.record and not group):
                    raise UsageError(f"{probe.where} lies outside the tissue")
                fields = {probe.name: voltage[node:]} if group else {}
                fields |= (
                    {f"{probe.name}:extracellular": outer[node:]} if outer is not None and has_outer else {}
                )
                if group and probe.record:
                    cell, first = int(np.searchsorted(group.nodes, node)), len(self.columns) + len(fields)
                    self._cells.append(_Cell(group, cell, _names(probe, group), first, len(self.fields)))
                self.fields += fields.values()
                self.columns += [Column(label, number, True) for label in fields]
                self.columns += [Column(f"{probe.name}:{given}", number, False) for given in probe.record]
        self._potentials = [at for at, column in enumerate(self.columns) if column.is_potential]

    @contextmanager
    def recording(self, now: float, times: Array, potentials: Array) -> Iterator[Array]:
        """Around the steps from `now` through `times`, which fill `potentials`. Afterwards the rows are whole."""
        rows, cells = np.empty((len(times), len(self.columns))), self._cells if len(times) else []
        recordings = [
            each.group.record(now, Recording(times, each.group.storage.size, [each.cell])) for each in cells
        ]
        try:
            yield rows
        finally:
            for each, recording in zip(cells, recordings):
                each.group.engine.finish(recording)
        rows[:, self._potentials] = potentials
        for (group, _, names, first, potential), recording in zip(cells, recordings):
            recording.states[0, :, group.voltage_index] = potentials[:, potential]
            values = group.engine.recorded(recording, [name.variable for name in names])
            rows[:, first : first + len(names)] = np.transpose(
                [name.read(x) for name, x in zip(names, values)]
            )


def _names(probe: Probe, group: CellGroup) -> list[Name]:
    try:
        return [group.engine.library.names(given) for given in probe.record]
    except UsageError as error:
        raise UsageError(f"{probe.where}: {error}") from None
