"""Tries a tissue's velocity before the run, and again once constants have been set, as a drug alters the front."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypedDict

from cellml_compile.tissue.assembly import CellKind
from cellml_compile.tissue.configuration.cell_types import CellType
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.raised_rest import raised_rest
from cellml_compile.tissue.setting import Setter
from cellml_compile.tissue.trials.velocity import Velocity, first_cells, tried

_PROMPT_TRIALS, _INTERVAL_MS = 8, 250.0
"""So many settings are tried at once. Later ones wait until this long after the last trial."""


class _Note(TypedDict):
    errors: dict[str, float]
    cautions: list[str]
    trials: int
    next: int
    is_owed: bool


class VelocityCheck:
    """All its calls are collective."""

    def __init__(self, config: Config, loop: Loop, kinds: Sequence[CellKind], setter: Setter) -> None:
        self._config, self._loop, self._kinds, self._setter = config, loop, kinds, setter
        self.worst = self._first = tried(config, loop.domain, kinds)
        """Of all trials so far."""
        self._seen = self._trials = self._next = 0
        self._has_told_of_rest = False

    @property
    def due(self) -> float:
        """The step at which to call it."""
        return math.inf if self._setter.changes == self._seen else self._next

    def __call__(self) -> list[str]:
        """Tries what has been set since the last trial. Returns the cautions that are new."""
        if self.due == math.inf:
            return []
        step, dt = self._loop.step, self._config.solver.dt
        self._seen, self._trials = self._setter.changes, self._trials + 1
        self._next = step + math.ceil(_INTERVAL_MS / dt) * (self._trials >= _PROMPT_TRIALS)
        later = tried(self._config, self._loop.domain, self._kinds, cells := self._setter.changed_cells())
        when = f"with the constants that were set by {step * dt:g} ms: "
        cautions = [when + each for each in later.cautions]
        before, self.worst = self.worst, self.worst.worst_with(Velocity(later.errors, cautions))
        return ([] if before.cautions else cautions) + [when + each for each in self.of_rest(cells)]

    def of_rest(self, changed: Sequence[Sequence[CellType]] | None = None) -> list[str]:
        """The cells of a trial also show whether their rest has moved. That is told once."""
        if self._has_told_of_rest:
            return []
        cells, loop = changed or [first_cells(kind) for kind in self._kinds], self._loop
        found = loop.domain.ranks.on_first(lambda: raised_rest(self._config, self._kinds, cells, loop.step))
        self._has_told_of_rest = bool(found)
        return [found] if found else []

    def note(self) -> _Note | None:
        """For a checkpoint, as a drug may have been washed out by then."""
        if not self._trials:
            return None
        return {
            "errors": self.worst.errors,
            "cautions": self.worst.cautions,
            "trials": self._trials,
            "next": self._next,
            "is_owed": self.due < math.inf,
        }

    def restored(self, note: _Note | None) -> list[str]:
        """After the setter. Returns the checkpoint's caution, if that has not been given."""
        before, self.worst, self._trials, self._next = self.worst, self._first, 0, 0
        if note:
            self.worst = self._first.worst_with(Velocity(note["errors"], note["cautions"]))
            self._trials, self._next = note["trials"], note["next"]
            self._seen = self._setter.changes - note["is_owed"]
        return [] if before.cautions else self.worst.cautions
