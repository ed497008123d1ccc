"""Traces of single nodes: their columns, and where in memory the loop finds each value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.internals import names_of
from cellml_compile.runtime.names import Name
from cellml_compile.tissue.cell_groups import Group
from cellml_compile.tissue.config import Config, Probe
from cellml_compile.tissue.domain import Domain


class Column(NamedTuple):
    label: str
    address: int
    name: Name = Name("")
    probe: int = 0


def _columns(
    probe: Probe, node: int, voltage: Array, outer: Array | None, group: Group | None
) -> list[Column]:
    columns = [Column(probe.name, voltage[node:].ctypes.data)] if group else []
    if outer is not None:
        columns.append(Column(f"{probe.name}:extracellular", outer[node:].ctypes.data))
    if not columns or (probe.record and not group):
        raise UsageError(f"{probe.where} lies outside the tissue")
    for given in probe.record:
        assert group
        names = names_of(group.stepper)
        try:
            name = names(given)
        except UsageError as error:
            raise UsageError(f"{probe.where}: {error}") from None
        if (index := names.state_index.get(name.variable)) is None:
            raise UsageError(f"{probe.where} records {name.variable}, which is no state")
        address = columns[0].address if index == group.voltage_index else group.state_address(node, index)
        columns.append(Column(f"{probe.name}:{given}", address, name))
    return columns


def own_columns(
    config: Config, domain: Domain, groups: Sequence[Group], voltage: Array, outer: Array | None
) -> list[Column]:
    """Those of the probes in this rank's planes. `voltage` and `outer` have a value for each of its nodes."""
    columns = []
    for number, probe in enumerate(config.output.probes):
        if 0 <= (node := probe.node - domain.first) < domain.size:
            group = next((group for group in groups if np.any(group.nodes == node)), None)
            there = outer if outer is not None and not np.isnan(outer[node]) else None
            columns += [
                column._replace(probe=number) for column in _columns(probe, node, voltage, there, group)
            ]
    return columns
