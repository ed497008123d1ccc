"""Picks the few cells that stand for many: those that are least like one another."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import Engine
from cellml_compile.runtime.storage import CHUNK, Storage

_SPREAD = 32
_ALIKE = 0.02
"""Cells whose states and inputs differ by less than this share of each one's size need not both be watched."""
_BINS = 20
"""Parameters count as the same within a factor of `exp(1 / _BINS)`."""


def rough_size(x: float) -> Hashable:
    return (x > 0, round(_BINS * math.log(abs(x)))) if x else 0


def build_and_step(engine: Engine, dt: float) -> Hashable:
    """Equal for two engines with the same step, whose cells have about the same range of parameters."""
    given = engine.storage.parameters
    ends = [
        float(x)
        for values in given.values()
        for x in (values if len(values) == 1 else (values.min(), values.max()))
    ]
    ends += (constants := engine.library.constants).values()
    return engine.library.as_filed, dt, *given, *constants, *map(rough_size, ends)


def spread_out(values: Array) -> Array:
    """Each column on a scale that shows both shares of its largest value and decades. Zero counts as the least size."""
    sizes = np.abs(values)
    largest = sizes.max(axis=0) + 1e-300
    least = np.maximum(np.where(sizes > 0, sizes, largest).min(axis=0), 1e-12 * largest)
    scaled: Array = values / largest + np.log10(np.maximum(sizes, least) / largest) / 2
    return scaled


def unlike_cells(
    storage: Storage, stimulus: Array, voltage: int | None, most: int, traits: Sequence[Array] = ()
) -> list[int]:
    """Up to `most` of the cells with an extreme input or potential, and of some from all along. The oddest first."""
    if storage.count == 1:
        return [0]
    inputs = [
        values[: storage.count]
        for values in (stimulus, *storage.parameters.values(), *traits)
        if len(values) > 1
    ]
    extremes = [int(pick(values)) for values in inputs for pick in (np.argmin, np.argmax)]
    extremes += [] if voltage is None else _extreme_cells(storage, voltage)
    spread = np.linspace(0, storage.count - 1, _SPREAD).astype(int).tolist()
    cells = np.array(list(dict.fromkeys([*extremes, *spread])))
    rows = np.column_stack(
        [
            storage.states[cells // storage.width, :, cells % storage.width],
            *(values[cells] for values in inputs),
        ]
    )
    sound = np.isfinite(rows).all(axis=1)
    cells, rows = cells[sound], rows[sound]
    if not len(cells):
        return []
    states, given = np.hsplit(rows, [storage.size])
    rows = np.hstack([states / (np.abs(states).max(axis=0) + 1e-300), spread_out(given)])
    # A cell that is being stimulated has the most to show.
    first = np.abs(stimulus[cells]) if len(stimulus) > 1 else np.zeros(len(cells))
    chosen = [int(np.argmax(first + 1e-9 * np.linalg.norm(rows - np.median(rows, axis=0), axis=1)))]
    distances = np.full(len(cells), np.inf)
    while len(chosen) < most:
        distances = np.minimum(distances, np.linalg.norm(rows - rows[chosen[-1]], axis=1))
        if distances.max() < _ALIKE:
            break
        chosen.append(int(distances.argmax()))
    return [int(cell) for cell in cells[chosen]]


def _extreme_cells(storage: Storage, state: int) -> list[int]:
    """Those in which a state is lowest and highest, found with no copy of it for all cells."""
    found = []
    for first in range(0, storage.blocks, CHUNK):
        values = storage.states[first : first + CHUNK, state].reshape(-1)
        found += [(values[at], first * storage.width + int(at)) for at in (values.argmin(), values.argmax())]
    return [min(pick(found)[1], storage.count - 1) for pick in (min, max)]
