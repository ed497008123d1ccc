"""Packs an operator whose rows are wide, or differ from node to node, for the sweep that takes eight at once."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.grid.stencil import Indices, Stencil

_LANES = 8
_PIECE = 4096
"""Nodes that a thread sweeps at once."""


class Rows(NamedTuple):
    """The rates, per ms, at which some nodes follow their neighbours."""

    places: Indices
    """Of the nodes, rising."""
    offsets: Indices
    """Of the neighbours, in the order in which they are summed."""
    rates: Array
    """A row for each offset, with a value for each node."""


def packed(parts: Iterable[Rows], line: int, margin: int) -> Stencil:
    """Lanes start afresh at each `line` of nodes, so that most lines have the same rows, which are kept once."""
    known: dict[bytes, int] = {}
    runs, offsets, weights = list[list[int]](), [np.empty(0, np.int64)], [np.empty((0, _LANES))]
    index, radius = 0, 0.0
    for places, steps, rates in parts:
        if not len(places):
            continue
        radius = max(radius, float(np.max(sum(map(np.abs, rates), 0.0) + np.abs(sum(rates, 0.0)))))
        count = np.arange(len(places))
        begins = np.append(True, np.diff(places) > 1) | (places % line == 0)
        lane = (count - np.maximum.accumulate(count * begins)) % _LANES
        first = np.flatnonzero(lane == 0)
        packs = np.zeros((len(first), len(steps), _LANES))
        packs[np.cumsum(lane == 0) - 1, :, lane] = rates.T
        sizes = np.diff(first, append=len(places)).tolist()
        for pack, used, place, size in zip(
            packs, np.count_nonzero(packs, axis=2) > 0, (margin + places[first]).tolist(), sizes
        ):
            own, pack = steps[used], pack[used]
            digest = hashlib.blake2b(own.tobytes() + pack.tobytes(), digest_size=20).digest()
            if (row := known.setdefault(digest, len(known))) == len(weights) - 1:
                offsets.append(own)
                weights.append(pack)
            last = runs[-1] if runs and index % _PIECE >= _LANES else [0, 0, 0, -1]
            if last[3] == row and last[0] + last[1] == place and last[1] % _LANES == 0:
                last[1] += size
            else:
                runs.append([place, size, index, row])
            index += size
    table = np.array(runs, dtype=np.int64).reshape(-1, 4)
    pieces = np.unique(np.append(np.searchsorted(table[:, 2], np.arange(0, index, _PIECE)), len(table)))
    starts = np.cumsum([len(each) for each in offsets], dtype=np.int64)
    return Stencil(
        np.concatenate(offsets), table, np.concatenate(weights), pieces.astype(np.int64), radius, starts
    )
