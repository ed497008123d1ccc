"""When each of a rank's nodes activated and repolarised: first, and in every beat. The loop in C watches them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array, aligned_empty, require_memory
from cellml_compile.tissue.c_library import interface, pointer
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.stencil import Indices

_CREEP = 0.005
"""Of the way from rest to the threshold, per ms."""
_PIECE = 4096
"""Nodes that a thread watches at once."""


def _spans(places: Indices) -> tuple[Indices, Indices]:
    """The `tissue_span`s of these places in a field, and the bounds of the pieces that they make."""
    begins = np.arange(len(places)) % _PIECE == 0
    begins[1:] |= np.diff(places) > 1
    index = np.flatnonzero(begins)
    spans = np.column_stack([places[index], index, np.diff(index, append=len(places))])
    return spans.astype(np.int64), np.append(np.flatnonzero(index % _PIECE == 0), len(index)).astype(np.int64)


class Maps:
    """Its arrays have a value or a row for each node of the tissue."""

    def __init__(self, config: Config, domain: Domain, threshold: float) -> None:
        output, count = config.output, len(domain.nodes)
        self.before, self._low, self._floor, self._ceiling = (aligned_empty(count) for _ in range(4))
        """Between steps, `before` is the potential."""
        self._first = np.full((count, 4), np.nan)
        self.activation, self.repolarisation = self._first.T[:2]
        self.has_beats = bool(output.beats)
        self._latest = np.full((count * self.has_beats, 4), np.nan)
        self._counts = np.zeros(len(self._latest), dtype=np.int64)
        self._beats: list[Array] = []
        self._spans, self._pieces = _spans(domain.nodes + domain.margin)
        fields = {
            "threshold": threshold,
            "recovery": output.recovery,
            "level": output.level,
            "from": output.map_from * config.solver.dt,
            "before": pointer("double", self.before),
            "low": pointer("double", self._low),
            "floor": pointer("double", self._floor),
            "ceiling": pointer("double", self._ceiling),
            "first": pointer("tissue_beat", self._first),
            "latest": pointer("tissue_beat", self._latest) if self.has_beats else interface().NULL,
            "counts": pointer("int64_t", self._counts),
            "spans": pointer("tissue_span", self._spans),
            "pieces": pointer("int64_t", self._pieces),
            "piece_count": len(self._pieces) - 1,
        }
        self.c: Any = interface().new("tissue_maps *", fields)

    def begin(self, rest: Array, now: Array) -> None:
        """Forget all. The potential is taken to have just come from `rest`."""
        self.before[:], self._low[:] = rest, np.where(now < self.c.threshold, now, rest)
        self._first[:] = self._latest[:] = np.nan
        self._counts[:], self._beats = 0, []
        self._look_again()

    def ignore_dips(self, rest: float) -> None:
        """From now on, a brief fall below this potential does not lower the base of the next beat."""
        self.c.rest, self.c.creep = rest, max(_CREEP * (self.c.threshold - rest), 0)

    def _look_again(self) -> None:
        """With bounds that nothing is within, every node is attended to at the next step."""
        self._floor[:] = self._ceiling[:] = -np.inf
        self.make_room()

    @property
    def beat_count(self) -> int:
        """The most that a node has had."""
        return int(self._counts.max(initial=0))

    def make_room(self) -> None:
        """For one beat more than any node has had."""
        while len(self._beats) < self.has_beats * (self.beat_count + 1):
            require_memory(
                2 * len(self.before) * (len(self._beats) + 1),
                f"the maps of {len(self._beats) + 1} beats",
                "Map only the later ones, with maps_from.",
            )
            self._beats.append(np.full((len(self.before), 2), np.nan))
        self._pointers = interface().new("double *[]", [pointer("double", beat) for beat in self._beats])
        self.c.beats, self.c.room, self.c.crowded = self._pointers, len(self._beats), 0

    def arrays(self) -> list[NDArray[Any]]:
        """All that watching changes, in the order that a device keeps it."""
        return [
            self.before,
            self._low,
            self._floor,
            self._ceiling,
            self._first,
            self._latest,
            self._counts,
            *self._beats,
        ]

    def beat(self, index: int) -> Array:
        """Its activation and its repolarisation, in two columns."""
        return self._beats[index] if index < len(self._beats) else np.full((len(self.before), 2), np.nan)

    def rows(self) -> Array:
        """For a checkpoint: the potential, and the first beat's times, lowest potential before, and peak."""
        rows = np.column_stack([self.before, self._first])
        np.copyto(rows[:, 3], self._low, where=np.isnan(self.activation))
        return rows

    def set_rows(self, rows: Array) -> None:
        self.begin(rows[:, 3], rows[:, 3])
        self.before[:], self._first[:] = rows[:, 0], rows[:, 1:]

    def progress(self) -> Array:
        """For a checkpoint: the count of beats, the latest as for the first, and the lowest potential since."""
        return np.column_stack([self._counts, self._latest, self._low])

    def set_progress(self, rows: Array) -> None:
        """After `set_rows`, and before the beats are filled."""
        self._counts[:], self._latest[:], self._low[:] = rows[:, 0], rows[:, 1:5], rows[:, 5]
        self.make_room()
