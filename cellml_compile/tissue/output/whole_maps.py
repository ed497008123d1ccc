"""The maps of a beat over the whole tissue. Only the first rank gets them, and all take part."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cellml_compile.formats.meshes.mesh import Mesh
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Grid
from cellml_compile.tissue.configuration.mesh_geometry import MeshGeometry
from cellml_compile.tissue.output.front_speed import front_speed
from cellml_compile.tissue.output.ownership import MAPS
from cellml_compile.tissue.run import TissueRun


def space_of(run: TissueRun) -> Grid | Mesh:
    """On the first rank."""
    geometry = run.config.geometry
    return geometry.load() if isinstance(geometry, MeshGeometry) else run.config.grid


def beat_count(run: TissueRun) -> int:
    return max(run.ranks.everyones(run.loop.maps.beat_count))


def _gathered(run: TissueRun, values: Array) -> Array:
    return run.loop.domain.gathered(run.loop.domain.spread(values))


def velocity(run: TissueRun, activation: Array, ends: Array) -> Array:
    """From times at this rank's nodes of the tissue."""
    activation, ends = _gathered(run, activation), _gathered(run, ends)
    with run.ranks.together():
        return front_speed(space_of(run), activation, ends).ravel() if run.ranks.is_first else activation


def maps_of(run: TissueRun, beat: int | None = None) -> Iterator[tuple[str, Array]]:
    """Each by its name, and flat. With no beat, they are of each node's first activation and repolarisation."""
    maps = run.loop.maps
    activation, repolarisation = (maps.activation, maps.repolarisation) if beat is None else maps.beat(beat).T
    ends = repolarisation if beat is None else np.fmin(repolarisation, maps.beat(beat + 1)[:, 0])
    for name, values in zip(MAPS, (activation, repolarisation, repolarisation - activation)):
        yield name, _gathered(run, values)
    yield MAPS[-1], velocity(run, activation, ends)
