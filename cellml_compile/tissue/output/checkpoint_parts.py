"""The tables of a checkpoint, and the parts that only some runs add to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.loop import Loop


@dataclass(frozen=True)
class Table:
    """This rank's rows of one: a row for each of some own nodes."""

    nodes: Indices
    width: int
    rows: Callable[[], Iterator[Array]]
    fill: Callable[[Callable[[int], Array]], None]
    """From a function that gives the next so many rows."""

    @classmethod
    def whole(
        cls, nodes: Indices, width: int, get: Callable[[], Array], put: Callable[[Array], None]
    ) -> Table:
        return cls(nodes, width, lambda: iter([get()]), lambda read: put(read(len(nodes))))

    @classmethod
    def of(cls, nodes: Indices, array: Array) -> Table:
        return cls.whole(nodes, array.shape[1], lambda: array, lambda rows: np.copyto(array, rows))


class Part(ABC):
    """It has a note in the header, and tables after those of every checkpoint. Its methods are collective."""

    @abstractmethod
    def note(self) -> Any:
        """As JSON, and the same on all ranks. None if there is nothing to keep."""

    @abstractmethod
    def tables(self, note: Any) -> Iterable[Table]:
        """Those that go with a note. Each is written or filled before the next is asked for."""

    def restored(self, note: Any) -> None:  # noqa: B027
        """Once its tables are filled. The note is None if the checkpoint lacks this part."""


class Beats(Part):
    """The maps of every beat. The note is their number."""

    def __init__(self, loop: Loop) -> None:
        self._maps, self._domain = loop.maps, loop.domain

    def note(self) -> int | None:
        return max(self._domain.ranks.everyones(self._maps.beat_count)) if self._maps.has_beats else None

    def tables(self, note: int) -> Iterator[Table]:
        yield Table.whole(self._domain.nodes, 6, self._maps.progress, self._maps.set_progress)
        for index in range(note):
            yield Table.of(self._domain.nodes, self._maps.beat(index))


class Sleep(Part):
    """Under local steps, which cells are on a long one, and how far they have come."""

    def __init__(self, loop: Loop) -> None:
        self._local, self._nodes = loop.local, loop.domain.nodes

    def note(self) -> bool | None:
        return True if self._local else None

    def tables(self, note: bool) -> Iterator[Table]:
        assert self._local
        yield Table.whole(self._nodes, 2, self._local.rows, self._local.set_rows)


class Owed(Part):
    """The charge that a bidomain's last step left to the next."""

    def __init__(self, loop: Loop) -> None:
        self._elliptic = loop.elliptic

    def note(self) -> bool | None:
        return True if self._elliptic else None

    def tables(self, note: bool) -> Iterator[Table]:
        elliptic = self._elliptic
        assert elliptic
        yield Table.whole(elliptic.space.unknown, 2, elliptic.account, elliptic.set_account)
