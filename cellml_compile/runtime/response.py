"""How fast the states of a clamped model can respond, which decides how much of a waveform's ripple they feel."""

from __future__ import annotations

import math

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import Engine

_LEVELS = 12
_MOST_CLAMPS = 3
_POINTS = 20_000
"""At a time."""


def fastest_response(engine: Engine, start: float, stop: float) -> float:
    """A power of two, so that a fit's runs share their curves. It is known only of a model of gates and chains.

    Their rates are linear in the states, so the bound holds whatever those are.
    """
    library, storage, signals = engine.library, engine.storage, engine.library.manifest.signals
    clamps = [engine.plan.clamps[name] for name in signals[1:]]
    are_held = len(clamps) == 1 or all(clamp.holds_from(start) for clamp in clamps)
    if not (library.manifest.linear_when_clamped and are_held and len(clamps) <= _MOST_CLAMPS):
        return math.inf
    ranges = [np.unique(np.linspace(*clamp.level_range(start, stop), _LEVELS)) for clamp in clamps]
    levels = [grid.ravel() for grid in np.meshgrid(*ranges)]
    held = dict(zip(map(library.names.state_index.get, signals[1:]), levels))
    free = [index for index in range(storage.size) if index not in held]
    # At each level, every free state is 1 in turn, and last none is.
    states = np.repeat(np.eye(storage.size + 1, storage.size)[[*free, -1], None], len(levels[0]), axis=1)
    for index in held.keys() - {None}:
        states[:, :, index] = held[index]
    count = storage.count if any(len(values) > 1 for values in storage.parameters.values()) else 1
    batch = max(_POINTS // states[..., 0].size, 1)
    fastest = max(
        _largest_norm(engine, states, levels, free, engine.parameters(first, min(first + batch, count)))
        for first in range(0, count, batch)
    )
    return 2.0 ** math.ceil(math.log2(fastest)) if 0 < fastest < 1e100 else math.inf


def _largest_norm(
    engine: Engine, states: Array, levels: list[Array], free: list[int], parameters: Array
) -> float:
    """Of the Jacobians of some cells. One that is not finite does not count, as its cell fails anyway."""
    library, (tried, places, size), cells = engine.library, states.shape, len(parameters)
    signals = [np.tile(each, tried * cells) for each in (np.full(places, math.nan), *levels)]
    rows = np.tile(states.reshape(-1, size), (cells, 1))
    points = library.points(engine.time, rows, np.repeat(parameters, tried * places, axis=0), signals)
    rates = library.evaluate(points, library.rate_outputs[free]).reshape(len(free), cells, tried, places)
    with np.errstate(all="ignore"):
        norms = np.abs(rates[:, :, :-1] - rates[:, :, -1:]).sum(axis=0)
    return float(np.max(norms, initial=0.0, where=np.isfinite(norms)))
