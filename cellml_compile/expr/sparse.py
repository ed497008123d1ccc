"""Sparse elimination, worked out when the graph is built, so that no index is left for run time."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from cellml_compile.expr.node import ZERO, Node


class Pivot(NamedTuple):
    position: int
    below: list[int]
    """The rows not yet eliminated that have an entry in its column."""
    right: list[int]
    """The columns not yet eliminated that have an entry in its row."""


class Substitution(NamedTuple):
    """A row of the factors. Each entry is its place in `SparseLU.entries`, and its column."""

    position: int
    lower: list[tuple[int, int]]
    upper: list[tuple[int, int]]
    diagonal: int
    """The place of the pivot's inverse."""


def pivots(size: int, entries: Iterable[tuple[int, int]]) -> Iterator[Pivot]:
    """The diagonal, in an order that makes few new entries (Markowitz's rule)."""
    rows: dict[int, set[int]] = {index: set() for index in range(size)}
    columns: dict[int, set[int]] = {index: set() for index in range(size)}
    for i, j in entries:
        if i != j:
            rows[i].add(j)
            columns[j].add(i)
    while rows:
        k = min(rows, key=lambda index: len(rows[index]) * len(columns[index]))
        below, right = columns.pop(k), rows.pop(k)
        for i in below:
            rows[i] = (rows[i] | right) - {i, k}
        for j in right:
            columns[j] = (columns[j] | below) - {j, k}
        yield Pivot(k, sorted(below), sorted(right))


_TERMS_AT_ONCE = 4
"""How many products a processor can begin while it waits for one."""


def _less(start: tuple[float, Node], terms: Iterable[tuple[float, Node]]) -> tuple[float, Node]:
    """A value less some products. Each comes with the time at which it is known, and the earliest two go first."""
    parts = [(start[0], -1, start[1])]
    for place, (time, term) in enumerate(sorted(terms, key=lambda item: item[0])):
        parts.append((max(time, 1 + place / _TERMS_AT_ONCE), place, term))
    heapq.heapify(parts)
    while len(parts) > 1:
        early, late = heapq.heappop(parts), heapq.heappop(parts)
        (_, place, a), (_, _, b) = sorted((early, late), key=lambda part: part[1])
        heapq.heappush(parts, (late[0] + 1, place, a - b if place < 0 else a + b))
    return parts[0][0], parts[0][2]


class SparseLU:
    """The factors of a matrix. It pivots on the diagonal, which suits `I - dt J` and fails loudly where not."""

    def __init__(self, size: int, matrix: Mapping[tuple[int, int], Node]) -> None:
        self._entries = entries = dict(matrix)
        self._pivots = list(pivots(size, entries))
        for k, below, right in self._pivots:
            entries[k, k] = 1 / entries[k, k]
            for i in below:
                entries[i, k] = entries[i, k] * entries[k, k]
                for j in right:
                    entries[i, j] = entries.get((i, j), ZERO) - entries[i, k] * entries[k, j]

    @property
    def entries(self) -> tuple[Node, ...]:
        return tuple(self._entries.values())

    def substitutions(self) -> list[Substitution]:
        """The rows in the order of elimination, for code that solves for several right sides at once."""
        places = {entry: place for place, entry in enumerate(self._entries)}
        turn = {k: position for position, (k, _, _) in enumerate(self._pivots)}
        rows = {k: Substitution(k, [], [], places[k, k]) for k in turn}
        for k, below, right in self._pivots:
            for i in below:
                rows[i].lower.append((places[i, k], k))
            rows[k].upper.extend((places[k, j], j) for j in sorted(right, key=turn.__getitem__, reverse=True))
        return list(rows.values())

    def solve(self, right_side: Sequence[Node], stored: Sequence[Node] | None = None) -> list[Node]:
        """`stored` stands for `entries`, where those were computed elsewhere."""
        entries, x = dict(zip(self._entries, stored or self.entries)), list(right_side)
        for k, below, _ in self._pivots:
            for i in below:
                x[i] = x[i] - entries[i, k] * x[k]
        turn = {k: position for position, (k, _, _) in enumerate(self._pivots)}
        for k, _, right in reversed(self._pivots):
            for j in sorted(right, key=turn.__getitem__, reverse=True):  # What is known soonest goes first.
                x[k] = x[k] - entries[k, j] * x[j]
            x[k] = x[k] * entries[k, k]
        return x

    def solve_in_strands(self, right_side: Sequence[Node], stored: Sequence[Node]) -> list[Node]:
        """The same where nothing else can be done meanwhile: a long row is summed in parts that do not wait."""
        rows, x = self.substitutions(), [(1.0, value) for value in right_side]

        def reduced(k: int, entries: Iterable[tuple[int, int]]) -> tuple[float, Node]:
            return _less(x[k], [(x[j][0], stored[place] * x[j][1]) for place, j in entries])

        for row in rows:
            x[row.position] = reduced(row.position, row.lower)
        for row in reversed(rows):
            time, value = reduced(row.position, row.upper)
            x[row.position] = time + 1, value * stored[row.diagonal]
        return [value for _, value in x]
