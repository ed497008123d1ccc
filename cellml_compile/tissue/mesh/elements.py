"""Linear finite elements: each kind's shape functions, and the links and volumes that they give its corners.

An element's stiffness is the integral of grad(u) . sigma grad(v), by a Gauss rule. A *link* is minus an entry off its
diagonal: the conductance between two corners. Its mass is lumped: a corner's volume is the integral of its function.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import DIMENSIONS, Block
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.mesh.mesh_library import address, interface, library

_GAUSS = ((1 - 3**-0.5) / 2, (1 + 3**-0.5) / 2)
_CUBE = list(itertools.product(_GAUSS, repeat=3))


def _square(u: Any, v: Any) -> list[Any]:
    return [(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v]


def _extruded(base: list[Any], w: Any) -> list[Any]:
    return [part * height for height in (1 - w, w) for part in base]


_KINDS: dict[str, tuple[Callable[[Any, Any, Any], list[Any]], list[tuple[float, ...]], float]] = {
    "line": (lambda u, v, w: [1 - u, u], [(1 / 2, 0, 0)], 1),
    "triangle": (lambda u, v, w: [1 - u - v, u, v], [(1 / 3, 1 / 3, 0)], 1 / 2),
    "quad": (lambda u, v, w: _square(u, v), _CUBE[::2], 1),
    "tetra": (lambda u, v, w: [1 - u - v - w, u, v, w], [(1 / 4, 1 / 4, 1 / 4)], 1 / 6),
    "pyramid": (
        lambda u, v, w: [*_extruded(_square(u, v), w)[:4], w],
        _CUBE,
        1,
    ),  # A cube whose top is one point.
    "wedge": (
        lambda u, v, w: _extruded([1 - u - v, u, v], w),
        [(u / 6, v / 6, w) for u, v in ((1, 1), (4, 1), (1, 4)) for w in _GAUSS],
        1 / 2,
    ),
    "hexahedron": (lambda u, v, w: _extruded(_square(u, v), w), _CUBE, 1),
}
"""The shape functions, the points of a rule with equal weights, and the volume of the reference element."""


@cache
def _rule(kind: str) -> tuple[Any, list[Array]]:
    """A `mesh_rule`, and the arrays that it points to."""
    functions, listed, volume = _KINDS[kind]
    points = np.array(listed, dtype=float)
    values = np.transpose(functions(*points.T))
    slopes = [
        np.transpose(functions(*(points + step).T)) - values for step in np.eye(3)
    ]  # Linear along each axis.
    tables = [np.full(len(points), volume / len(points)), values.copy(), np.stack(slopes, axis=-1).copy()]
    fields = [DIMENSIONS[kind], values.shape[1], len(points), *map(address, tables)]
    return interface().new("mesh_rule *", fields), tables


def volumes(points: Array, block: Block) -> Array:
    """By element and corner."""
    result = np.empty(block.nodes.shape)
    batch = interface().new("mesh_batch *", [address(points), address(block.nodes), len(block)])
    library().mesh_volumes(_rule(block.kind)[0], batch, address(result))
    return result


def links(
    points: Array, block: Block, conductivities: Array, fibres: NDArray[Any], sheets: NDArray[Any] | None
) -> Array:
    """By element and two corners. Each element has three conductivities, and directions by sample and axis."""
    directions = [
        None if each is None else np.ascontiguousarray(each, np.float32) for each in (fibres, sheets)
    ]
    result, sigma = np.empty((*block.nodes.shape, block.nodes.shape[1])), np.ascontiguousarray(conductivities)
    fields = [address(points), address(block.nodes), len(block), fibres.shape[1], address(sigma)]
    batch = interface().new("mesh_batch *", fields + [address(each) for each in directions])
    library().mesh_links(_rule(block.kind)[0], batch, address(result))
    return result
