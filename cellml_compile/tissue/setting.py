"""Sets states and constants of a tissue's cells during a run, and keeps what was set for a checkpoint."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, zip_longest
from typing import Any, NamedTuple, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import AccuracyWarning, UnknownNameError, UsageError, warn
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.builds import require_constant
from cellml_compile.runtime.names import Name
from cellml_compile.tissue.assembly import CellKind
from cellml_compile.tissue.cell_groups import PULSE_ADVICE
from cellml_compile.tissue.configuration.cell_types import CellType
from cellml_compile.tissue.configuration.changes import Change
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.output.checkpoint_parts import Part, Table

_Item = TypeVar("_Item")
_MOST_TRIED = 8
_NO_NODES = np.empty(0, np.int64)
_Constants = dict[str, float | None]
"""The value that all cells of a kind have, or None if they differ."""


class _Note(TypedDict):
    constants: list[_Constants | None]
    """For each kind of cell. None if not even a state was set."""
    chains: list[int]
    """How many sums the cells of each kind are held to."""


class _Target(NamedTuple):
    """The cells of one kind that get a value."""

    kind: int
    name: Name
    cells: Mask
    values: Array


class Setter(Part):
    """All its calls are collective."""

    def __init__(self, loop: Loop, kinds: Sequence[CellKind]) -> None:
        self._loop, self._kinds, self._ranks = loop, kinds, loop.domain.ranks
        self._changed: list[_Constants | None] = [None] * len(kinds)
        self._read: dict[tuple[int, str], Array] = {}
        self.changes = 0
        """How often constants have been set."""
        self._first_sums = [_columns(kind, "") for kind in kinds]

    def check(self, change: Change) -> None:
        """Refuse now what would fail when its time comes."""
        inside, seen = self._inside(change), set()
        for where, name, value, is_state in change.settings():
            try:
                targets = self._targets(name, value, inside, warns=True)
                if not targets:
                    raise UsageError("its shape holds no node of the tissue")
                for target in targets:
                    stepper, variable = self._kinds[target.kind].stepper, target.name.variable
                    if (target.kind, variable) in seen:
                        raise UsageError(f"{variable} is set twice")
                    seen.add((target.kind, variable))
                    if is_state and variable not in stepper.state_names:
                        raise UsageError(f"{variable} is not a state. A constant goes in `parameters`.")
                    if not is_state and variable in stepper.state_names:
                        raise UsageError(f"{variable} is not a constant. A state goes in `state`.")
            except UsageError as error:
                raise UsageError(f"{where}: {error}") from None

    def make(self, change: Change) -> None:
        inside = self._inside(change)
        for _, name, value, _ in change.settings():
            self._set(self._targets(name, value, inside, warns=False))

    def assign(self, name: str, value: Array) -> None:
        """One value, or a field."""
        self._set(self._targets(name, value, np.ones(self._loop.domain.size, dtype=bool), warns=True))

    def _inside(self, change: Change) -> Mask:
        with self._ranks.together():
            return self._loop.domain.holds(change.shape)

    def _targets(self, name: str, value: float | NDArray[Any], inside: Mask, warns: bool) -> list[_Target]:
        """Nothing is set yet, so a fault leaves the tissue as it was."""
        domain, targets, lacking = self._loop.domain, [], []
        for number, kind in enumerate(self._kinds):
            nodes = kind.group.nodes if kind.group else _NO_NODES
            cells = inside[nodes]
            given = domain.taken(np.asarray(value), nodes[cells]) if np.ndim(value) else value
            values = np.broadcast_to(given, int(cells.sum())).astype(float)
            is_finite = np.isfinite(values)
            reaches, any_finite, all_finite = np.transpose(
                self._ranks.everyones((cells.any(), is_finite.any(), is_finite.all()))
            )
            if not reaches.any():
                continue
            with self._ranks.together():
                manifest = kind.stepper.description
                try:
                    found = manifest.names(name)
                except UnknownNameError as error:
                    lacking.append((error, kind, any_finite.any()))
                    continue
                if found.variable not in manifest.states:
                    require_constant(found.variable, manifest.variables[found.variable].kind)
                if not all_finite.all():
                    raise UsageError(f"{name} must be finite at every node of the tissue")
            targets.append(_Target(number, found, cells, found.written(values)))
        if lacking and not targets:
            raise lacking[0][0]
        for _, kind, is_meant in lacking:
            if is_meant and warns:
                file = kind.stepper.description.file
                message = f"{kind.cell.where}: {file} has no {name}, so these cells are left as they are"
                self._ranks.on_first(partial(warn, message, AccuracyWarning))
        return targets

    def _set(self, targets: list[_Target]) -> None:
        loop = self._loop
        loop.wake()
        try:
            for target in targets:
                kind, variable = self._kinds[target.kind], target.name.variable
                group, manifest = kind.group, kind.stepper.description
                if variable not in manifest.states:
                    self._set_constant(target)
                elif variable == manifest.voltage and group:
                    loop.voltage[group.nodes[target.cells]] = target.values
                elif group:
                    group.set_state(manifest.states.index(variable), target.cells, target.values)
                if variable != manifest.voltage:
                    self._changed[target.kind] = self._changed[target.kind] or {}
        finally:
            loop.rebind()
            loop.watch_from_here()

    def _set_constant(self, target: _Target) -> None:
        """One value for all is faster. All ranks agree on that, so that their number changes nothing."""
        kind, name, values = self._kinds[target.kind], target.name.variable, np.empty(0)
        with self._ranks.together():
            if kind.group:
                values = kind.group.constant(name)
                values[target.cells] = target.values
        ends = np.concatenate(self._ranks.everyones([values.min(), values.max()] if len(values) else []))
        shared = float(ends[0]) if ends.min() == ends.max() else None
        with self._ranks.warning_once(), self._ranks.together(), kind.cell.blamed(PULSE_ADVICE):
            if kind.group:
                kind.group.set_constants({name: values if shared is None else np.array(shared)})
        self._changed[target.kind] = {**(self._changed[target.kind] or {}), name: shared}
        self.changes += 1

    def changed_cells(self) -> list[list[CellType]]:
        """For each kind whose constants were set, a few cells with no fields that stand for all."""
        return [
            [replace(kind.typical, parameters=each, inherited={}) for each in self._extremes(kind, constants)]
            if constants and kind.typical
            else []
            for kind, constants in zip(self._kinds, self._changed)
        ]

    def _extremes(self, kind: CellKind, constants: _Constants) -> list[dict[str, float]]:
        """The constants of cells with the two lowest and the two highest values of each that varies.

        The very lowest is often that of a lesion, which carries no wave.
        """
        group, names = kind.group, kind.stepper.description.names
        fields = [
            names(name).variable for name, x in kind.cell.all_parameters(kind.stepper).items() if np.ndim(x)
        ]
        varying = [name for name in dict.fromkeys([*constants, *fields]) if constants.get(name) is None]
        numbers = self._loop.domain.numbers(group.nodes if group else _NO_NODES)
        order, found = np.argsort(numbers), []
        for name in varying or list(constants)[:1]:
            own = []
            if group:
                values, firsts = np.unique(group.constant(name)[order], return_index=True)
                own = [
                    (value, numbers[cell], group.parameters_of(cell))
                    for value, cell in _ends([*zip(values.tolist(), order[firsts].tolist())])
                ]
            offers = sorted(chain(*self._ranks.everyones(own)), key=lambda offer: (offer[0], -offer[1]))
            found.append(_ends([*{value: parameters for value, _, parameters in offers}.values()]))
        in_turn = (each for tier in zip_longest(*found) for each in tier if each is not None)
        return [*{tuple(sorted(each.items())): each for each in in_turn}.values()][:_MOST_TRIED]

    def note(self) -> _Note | None:
        if all(each is None for each in self._changed):
            return None
        own = [_columns(kind, "").shape[1] for kind in self._kinds]
        return {"constants": self._changed, "chains": np.max(self._ranks.everyones(own), axis=0).tolist()}

    def tables(self, note: _Note) -> Iterator[Table]:
        for number, (kind, constants, sums) in enumerate(zip(self._kinds, note["constants"], note["chains"])):
            if constants is None:
                continue
            widths = {name: 1 for name, shared in constants.items() if shared is None} | {"": sums}
            for name, width in widths.items():
                nodes, put = kind.group.nodes if kind.group else _NO_NODES, self._read.__setitem__
                yield Table.whole(nodes, width, partial(_columns, kind, name), partial(put, (number, name)))

    def restored(self, note: _Note | None) -> None:
        """What was set since the checkpoint is undone."""
        changed: list[_Constants | None] = note["constants"] if note else [None] * len(self._kinds)
        read = self._read
        with self._ranks.together(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They were given when the constants were set.
            for number, (kind, constants) in enumerate(zip(self._kinds, changed)):
                if kind.group and not (constants is None and self._changed[number] is None):
                    values = {
                        name: read[number, name][:, 0] if shared is None else np.array(shared)
                        for name, shared in (constants or {}).items()
                    }
                    kind.group.set_constants(values, afresh=True)
                    kind.group.set_chain_sums(read.get((number, ""), self._first_sums[number]))
        self._changed, self._read = changed, {}
        self.changes += any(changed)
        self._loop.rebind()


def _ends(ordered: list[_Item]) -> list[_Item]:
    """The first and the last, and then those next to them."""
    return [ordered[at] for at in (0, -1, 1, -2)[: len(ordered)]]


def _columns(kind: CellKind, name: str) -> Array:
    """Of a constant; or with no name, of what the chains sum to."""
    if not kind.group:
        return np.empty((0, 0))
    return kind.group.constant(name)[:, None] if name else kind.group.chain_sums()
