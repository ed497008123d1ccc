"""From energies that are sums of squares, at a grid's nodes, to the rows of the operator that they make.

Such an operator is symmetric and has no mode that grows, whichever squares are left out at an edge of the tissue.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.grid.lanes import Rows
from cellml_compile.tissue.grid.stencil import Indices


class Energies(NamedTuple):
    """Each is a quadratic form in the potentials at a few nodes, which a constant does not change."""

    nodes: Indices
    """A row for each."""
    rows: Callable[[Indices, Indices], Array]
    """For some of the forms, one row each of their matrices."""

    @classmethod
    def of_squares(cls, nodes: Indices, factors: Array, weights: Array) -> Energies:
        """Each is its weight times the square of the sum of factors times potentials."""
        return cls(nodes, lambda which, row: (weights[which] * factors[which, row])[:, None] * factors[which])


def conductances(energies: Sequence[Energies], parts: Sequence[Indices]) -> Iterator[Rows]:
    """For each part's nodes, which rise. A row is summed in an order that does not depend on the parts."""
    orders = [np.argsort(each.nodes, axis=None, kind="stable") for each in energies]
    met = [each.nodes.reshape(-1)[order] for each, order in zip(energies, orders)]
    for nodes in filter(len, parts):
        span = np.full(nodes[-1] + 1 - nodes[0], -1)
        span[nodes - nodes[0]] = np.arange(len(nodes))
        found = []
        for each, order, own in zip(energies, orders, met):
            within = slice(*np.searchsorted(own, [nodes[0], nodes[-1] + 1]))
            at = span[own[within] - nodes[0]]
            which, row = np.divmod(order[within][at >= 0], each.nodes.shape[1])
            at, entries = at[at >= 0], each.rows(which, row)
            offsets = each.nodes[which] - nodes[at, None]
            kept = (entries != 0) & (offsets != 0)
            found.append((np.broadcast_to(at[:, None], kept.shape)[kept], offsets[kept], entries[kept]))
        at, offsets, entries = map(np.concatenate, zip(*found))
        least = offsets.min(initial=0)
        used = np.bincount(offsets - least, minlength=1) > 0
        places = (np.cumsum(used) - 1)[offsets - least] * len(nodes) + at
        sums = np.bincount(places, -entries, used.sum() * len(nodes)).astype(float)
        yield Rows(nodes, np.flatnonzero(used) + least, sums.reshape(-1, len(nodes)))
