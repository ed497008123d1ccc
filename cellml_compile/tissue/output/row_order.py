"""A checkpoint's rows go by the user's numbers of their nodes, whatever order the ranks keep them in."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.output.checkpoint_parts import Table

_DOUBLES_AT_ONCE = 1 << 20


def _places(domain: Domain, nodes: Indices) -> Indices:
    """In a table with a row for these nodes of every rank."""
    numbers = domain.numbers(nodes)
    everyones = domain.ranks.firsts(np.sort(domain.ranks.joined(numbers.astype(np.int32))))
    return np.searchsorted(everyones, numbers)


def send_rows(domain: Domain, table: Table, put: Callable[[Array], object]) -> None:
    """The first rank puts everyone's, and holds only a few of the others' at a time. Collective."""
    ranks = domain.ranks
    if domain.is_in_order:
        ranks.funnel(table.rows(), put)
        return
    places, rows, at = _places(domain, table.nodes), np.empty((len(table.nodes), table.width)), 0
    for some in table.rows():
        rows[at : at + len(some)], at = some, at + len(some)
    order, count = np.argsort(places), 1 + _DOUBLES_AT_ONCE // max(table.width, 1)
    firsts = np.arange(count, sum(ranks.everyones(len(places))), count)
    for own in np.split(order, np.searchsorted(places[order], firsts)):
        where, values = ranks.joined(places[own]), ranks.joined(rows[own].ravel())
        with ranks.together():
            if ranks.is_first:
                put(values.reshape(len(where), table.width)[np.argsort(where)].ravel())


def fill_rows(domain: Domain, table: Table, path: Path, offset: int) -> int:
    """Each rank reads its own. Returns where the table ends in the file. Collective."""
    ranks, counts = domain.ranks, domain.ranks.everyones(len(table.nodes))
    first, shape, done = sum(counts[: ranks.rank]), (sum(counts), table.width), 0
    places = None if domain.is_in_order else _places(domain, table.nodes)

    def rows(count: int) -> Array:
        nonlocal done
        own = slice(first + done, first + done + count) if places is None else places[done : done + count]
        done += count
        return np.array(whole[own])

    with ranks.together():
        whole = np.memmap(path, "<f8", "r", offset, shape) if all(shape) else np.empty(shape)
        table.fill(rows)
    return offset + whole.nbytes
