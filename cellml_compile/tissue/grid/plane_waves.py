"""A plane wave on a grid, in the direction of one of its lines of nodes, is exactly a wave in a strand."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Conductivity, Config
from cellml_compile.tissue.grid import lattice
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.trials.front import Front, Strand

_THINNEST = 4
"""No wave runs along an axis with fewer nodes."""
_FIBRES = 5
"""So many stand for a field."""
_ASKEW = 0.3
"""A direction further than this from the one that is wanted, in radians, does not stand for it."""


def _standard(tensor: Array) -> Iterator[tuple[Indices, float]]:
    """As `lattice.interior`."""
    axes = np.eye(len(tensor), dtype=np.int64)
    yield from zip(axes, np.diag(tensor).tolist())
    for k, m in itertools.combinations(range(len(tensor)), 2):
        yield from ((axes[k] + sign * axes[m], sign * tensor[k, m] / 2) for sign in (1, -1))


def strand_of(links: Iterable[tuple[Indices, float]], normal: Indices) -> Strand | None:
    """None if nothing conducts that way."""
    rates: dict[int, float] = defaultdict(float)
    for vector, rate in links:
        if rate and (apart := abs(int(vector @ normal))):
            rates[apart] += float(rate)
    diffusivity = sum(rate * apart**2 for apart, rate in rates.items())
    is_open = diffusivity > 1e-9 * sum(map(abs, rates.values()))
    return Strand(diffusivity**-0.5, dict(sorted(rates.items()))) if is_open else None


def _fibres(config: Config) -> Array:
    fibres, size = config.tissue.fibres, config.grid.dimensions
    if fibres.directions is None:
        assert fibres.angles
        angles = np.radians(np.linspace(*fibres.angles, _FIBRES))
        some = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])[:, :size]
    else:
        some = fibres.directions.reshape(-1, size)
        some = some[:: len(some) // 1009 + 1].astype(float)
    lengths = np.linalg.norm(some, axis=1, keepdims=True)
    some = (some / np.where(lengths > 0, lengths, 1))[np.isfinite(lengths[:, 0]) & (lengths[:, 0] > 0)]
    some = some if len(some) else np.eye(size)[:1]
    return np.unique(some[np.linspace(0, len(some) - 1, _FIBRES).astype(int)], axis=0)


def _ways(config: Config, fibre: Array) -> Iterator[tuple[str, Indices]]:
    """The lines of nodes that are closest to each direction. Of those that are as close, the simplest."""
    grid = config.grid
    normals = lattice.directions(grid.dimensions)
    normals = normals[~(normals[:, np.less(grid.shape, _THINNEST)]).any(axis=1)]
    units = normals / grid.spacing / np.linalg.norm(normals / grid.spacing, axis=1, keepdims=True)
    angles = np.arccos(np.minimum(np.abs(units @ fibre), 1))
    for way, angle in (("along", 0), ("across", np.pi / 2), ("oblique", np.pi / 4)):
        misses = np.round(np.abs(angles - angle), 6)
        closest = np.argsort(misses, kind="stable")[: 3 if way == "across" else 1]
        yield from ((way, normals[at]) for at in closest if misses[at] <= min(misses.min() + 0.1, _ASKEW))


def plane_waves(config: Config, conductivity: Conductivity, front: Front | None) -> list[tuple[str, Strand]]:
    values = np.array([[conductivity.along, conductivity.across]]) / config.tissue.capacitance_per_volume
    found = []
    for fibre in _fibres(config) if np.ptp(values) else np.eye(config.grid.dimensions)[:1]:
        tensor = lattice.tensors(values, fibre[None], config.grid.spacing)[0]
        links = [
            *(
                lattice.interior(values[0], fibre, config.grid.spacing, front)
                if config.solver.space
                else _standard(tensor)
            )
        ]
        found += [(way, strand_of(links, normal)) for way, normal in _ways(config, fibre)]
    return [(way, strand) for at, (way, strand) in enumerate(found) if strand and found[at] not in found[:at]]
