"""How fast a front moves, from the times at which it reaches the nodes: one over the size of their gradient.

Two nodes were reached by the same front only if the later activated before the earlier's beat had ended. No slope is
taken between others, as across a line of block.
"""

from __future__ import annotations

import numpy as np

from cellml_compile.formats.meshes.mesh import Block, Mesh
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Grid

_FASTEST = 1e6
"""In mm/ms. Nodes that seem faster were activated all at once."""
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_CORNERS = {
    "line": [(0,), (1,)],
    "triangle": _TRIANGLE,
    "quad": _SQUARE,
    "tetra": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "pyramid": [*((*corner, 0) for corner in _SQUARE), (0.5, 0.5, 1)],
    "wedge": [(*corner, z) for z in (0, 1) for corner in _TRIANGLE],
    "hexahedron": [(*corner, z) for z in (0, 1) for corner in _SQUARE],
}
"""Of each kind's reference element."""


def _inverse(slowness: Array, measure: Array | float = 1.0) -> Array:
    speeds = np.full(slowness.shape, np.nan)
    np.divide(measure, slowness, out=speeds, where=slowness * _FASTEST > measure)
    return speeds


def _slope(times: Array, ends: Array) -> Array:
    """Along the first axis, per node. Where two fronts meet, it is that of the one that is slower."""
    steps = np.diff(times, axis=0)
    steps[(times[1:] > ends[:-1]) | (times[:-1] > ends[1:])] = np.nan
    none = np.full((1, *steps.shape[1:]), np.nan)
    back, forth = np.concatenate([none, steps]), np.concatenate([steps, none])
    one_sided, central = np.nan_to_num(np.fmax(np.abs(back), np.abs(forth))), (back + forth) / 2
    slopes: Array = np.where(np.isnan(central) | ((back > 0) & (forth < 0)), one_sided, central)
    return slopes


def _on_grid(grid: Grid, times: Array, ends: Array) -> Array:
    speeds = np.empty(grid.shape)
    for batch in grid.batches(range(grid.shape[0])):
        wider = slice(max(batch.start - 1, 0), batch.stop + 1)
        squares = sum(
            (_slope(times[wider].swapaxes(0, axis), ends[wider].swapaxes(0, axis)).swapaxes(0, axis) / step)
            ** 2
            for axis, step in enumerate(grid.spacing)
        )
        speeds[batch.start : batch.stop] = _inverse(np.sqrt(squares))[batch.start - wider.start :][
            : len(batch)
        ]
    return speeds


def _in_elements(block: Block, points: Array, times: Array) -> tuple[Array, Array]:
    """Each one's size, and that times the size of the gradient at its centre. `times` go by corner."""
    corners = np.array(_CORNERS[block.kind], dtype=float)
    derivative = np.linalg.pinv(corners - corners.mean(axis=0))
    edges = np.tensordot(derivative, points[block.nodes], (1, 1))
    rises = (derivative @ (times - times[:, :1]).T)[..., None]
    if block.dimensions == 1:
        size, gradient = edges[0], rises[0]
    elif block.dimensions == 2:
        size, gradient = np.cross(*edges), rises[0] * edges[1] - rises[1] * edges[0]
    else:
        normals = np.cross(edges[[1, 2, 0]], edges[[2, 0, 1]])
        size, gradient = (normals[0] * edges[0]).sum(axis=1, keepdims=True), (rises * normals).sum(axis=0)
    return np.linalg.norm(size, axis=1), np.linalg.norm(gradient, axis=1)


def _on_mesh(mesh: Mesh, times: Array, ends: Array) -> Array:
    """From the mean over the elements around each node."""
    sums = np.zeros((2, len(times)))
    for batch in (batch for block in mesh.blocks for batch in block.batches()):
        latest = times[batch.nodes].max(axis=1)
        batch = batch[np.isfinite(latest) & ~(latest[:, None] > ends[batch.nodes]).any(axis=1)]
        for total, values in zip(sums, _in_elements(batch, mesh.points, times[batch.nodes])):
            np.add.at(total, batch.nodes.ravel(), values.repeat(batch.nodes.shape[1]))
    return _inverse(sums[1], sums[0])


def front_speed(space: Grid | Mesh, activation: Array, ends: Array) -> Array:
    """In mm/ms. `ends` are the times at which each node's beat ended, or NaN."""
    if isinstance(space, Grid):
        return _on_grid(space, activation.reshape(space.shape), ends.reshape(space.shape))
    return _on_mesh(space, activation, ends)
