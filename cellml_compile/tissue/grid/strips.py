"""Finds thin strips of tissue that run at an angle to the grid, where the staircase of their edges costs conduction.

No current crosses a step of the staircase, so a layer along an oblique wall carries none along it. That layer's
depth follows from the wall's direction and the conductivity. Rays from the steps measure the strip's width, and
the loss is the one over the other. Lengths here are in nodes, in which the conductivity is scaled to suit.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.grid_domain import GridDomain
from cellml_compile.tissue.grid.stencil import Conductor, Indices
from cellml_compile.tissue.material import Material

_MOST_LOSS = 0.04
_UNCORRECTED = 0.25
"""About this share of a loss may be left by the corrected operator."""
_DEEPEST = 0.52
"""No wall takes a deeper layer."""
_LEAST_STEPS = 3
"""Fewer steps with such a loss are a notch or a corner."""
_RADIUS = 4
"""Of the ball whose nodes give a wall's direction."""
_WIDEST = 64
_REACH = 4 * _WIDEST
"""How far from a step any ray goes."""
_INSULATING = 0.02
"""A region with less than this share of another's conductivity is a wall to it."""
_PATCH = 8
"""In a slab, one step stands for all in a square of a plane with this side."""
_STEPS_AT_ONCE = 4096


@dataclass(frozen=True)
class _Body:
    """The nodes that conduct, in some planes. Points count from the first of them."""

    nodes: Mask

    def holds(self, points: Array | Indices) -> Mask:
        """A face of the grid is no wall with steps, so beyond it all is as on it."""
        at = np.clip(np.floor(points + 0.5).astype(np.intp), 0, np.subtract(self.nodes.shape, 1))
        inside: Mask = self.nodes[tuple(np.moveaxis(at, -1, 0))]
        return inside

    def contains(self, points: Array) -> Mask:
        within = ((points >= -0.5) & (points <= np.subtract(self.nodes.shape, 0.5))).all(axis=-1)
        return np.asarray(within & self.holds(points))

    def depth(self, points: Array, directions: Array) -> Array:
        """How far each ray goes to a wall. Infinite if it meets none in time."""
        depths, going = np.full(len(points), np.inf), np.arange(len(points))
        for length in np.arange(0.25, _WIDEST, 0.5):
            inside = self.holds(points[going] + length * directions[going])
            depths[going[~inside]], going = length - 0.25, going[inside]
            if not len(going):
                break
        return depths

    def steps(self, planes: range) -> tuple[Indices, Mask]:
        """The nodes that lack a neighbour along two axes or more, and along which."""
        first = max(planes.start - 1, 0)
        near = np.pad(self.nodes[first : planes.stop + 1], 1, "edge")
        own = (slice(1 + planes.start - first, 1 + planes.stop - first), *[slice(1, -1)] * (near.ndim - 1))
        closed = [~(np.roll(near, 1, axis) & np.roll(near, -1, axis))[own] for axis in range(near.ndim)]
        is_step = near[own] & (np.sum(closed, axis=0) > 1)
        points = np.argwhere(is_step)
        points[:, 0] += planes.start
        patches = points // (1, _PATCH, _PATCH) if near.ndim == 3 else points
        kept = np.unique(np.ravel_multi_index(patches.T, self.nodes.shape), return_index=True)[1]
        return points[kept], np.stack([each[is_step][kept] for each in closed], axis=1)

    def axes(self, points: Indices) -> tuple[Array, Array]:
        """The spreads of the nodes around each point, least first, and their directions as columns."""
        cube = np.array(list(itertools.product(range(-_RADIUS, _RADIUS + 1), repeat=self.nodes.ndim)))
        ball = cube[(cube * cube).sum(axis=1) <= _RADIUS * (_RADIUS + 1)]
        weights = self.holds(points[:, None] + ball).astype(float)
        weights /= weights.sum(axis=1, keepdims=True)
        mean = weights @ ball
        squares = np.tensordot(weights, ball[:, :, None] * ball[:, None, :], 1)
        return np.linalg.eigh(squares - mean[:, :, None] * mean[:, None, :])


def _unit(vectors: Array) -> Array:
    unit: Array = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
    return unit


def _dead_depth(normal: Array, along: Array, tensor: Array) -> Array:
    """Of the layer that a wall takes from a current along it.

    `stepped` is half a node for each face that the current would have to cross, and is exact for an isotropic
    strip at 45 degrees. The current also bends around long steps, and more so against the fibres. The powers are
    fitted to steady currents through straight strips, at 4 to 45 degrees and with anisotropies up to 40.
    """
    stepped = (np.abs(normal) * along**2).sum(axis=1) / 2
    lengthwise, across = (np.einsum("ni,nij,nj->n", way, tensor, way) for way in (along, normal))
    depth: Array = np.minimum(0.65 * stepped**0.56 * (lengthwise / across) ** 0.3, _DEEPEST)
    return depth


def _losses(body: _Body, points: Array, along: Array, normals: list[Array], tensor: Array) -> Array:
    """The share of the conductivity that is lost `along` a strip, or 0 where there is no thin one."""
    middle, narrowest, most = points, np.full(len(points), np.inf), np.zeros(len(points))
    for normal in normals:
        ahead, behind = (body.depth(middle, sign * normal) for sign in (1, -1))
        middle = middle + _off_centre(ahead, behind)[:, None] * normal
        narrowest = np.minimum(narrowest, ahead + behind)
        most += 2 * _DEEPEST / np.maximum(ahead + behind - 1, 0.5)
    # A strip is at least twice as long as it is wide.
    distances = np.linspace(-1, 1, 7)[:, None] * np.clip(narrowest, 3, _WIDEST)
    stations = middle + distances[..., None] * along
    at = np.flatnonzero((most > _MOST_LOSS) & body.contains(stations).all(axis=0))
    flat, distances = stations[:, at].reshape(-1, points.shape[1]), distances[:, at]
    along, normals, widths = along[at], [normal[at] for normal in normals], []
    for normal in normals:
        rays = np.tile(normal, (len(stations), 1))
        ahead, behind = (body.depth(flat, sign * rays).reshape(distances.shape) for sign in (1, -1))
        across = ahead + behind
        is_parallel = np.isfinite(across).all(axis=0) & (across.max(axis=0) <= 1.3 * across.min(axis=0) + 1.5)
        axis = np.abs(normal).argmax(axis=1)
        ends = stations[:, at, axis] + normal[np.arange(len(at)), axis] * np.where(
            is_parallel, [ahead + 0.25, -behind - 0.25], 0
        )
        is_stepped = np.ptp(np.floor(ends + 0.5), axis=1).any(axis=0)
        widths.append(np.where(is_parallel & is_stepped, np.maximum(across.mean(axis=0), 0.5), np.inf))
        # The middles of the stations give the direction better than the nodes near one step do.
        slope = (distances * _off_centre(ahead, behind)).sum(axis=0) / (distances**2).sum(axis=0)
        along = _unit(along + (is_parallel * slope)[:, None] * normal)
    losses = np.zeros(len(points))
    for normal, width in zip(normals, widths):
        upright = _unit(normal - (normal * along).sum(axis=1, keepdims=True) * along)
        losses[at] += 2 * _dead_depth(upright, along, tensor[at]) / width
    return np.minimum(losses, 1)


def _off_centre(ahead: Array, behind: Array) -> Array:
    """How far ahead the middle between two walls is, or 0 if one is missing."""
    return np.subtract(ahead, behind, out=np.zeros(ahead.shape), where=np.isfinite(ahead + behind)) / 2


def _worst_losses(body: _Body, points: Indices, closed: Mask, tensor: Array) -> Array:
    """For each step, over the directions in which a current could follow its wall."""
    spreads, axes = body.axes(points)
    normal, size = axes[..., 0], points.shape[1]
    directions = [axes[..., -1], *(_unit(np.cross(normal, axis)) for axis in np.eye(3) if size == 3)]
    worst = np.zeros(len(points))
    for along in directions:
        # A current along an edge of a box climbs no steps.
        climbs = ((np.abs(along) > 0.03) & closed).sum(axis=1) > 1
        at = np.flatnonzero(climbs & (spreads[:, -1] > 2 * spreads[:, 0]))
        normals = [normal[at], *([np.cross(normal[at], along[at])] if size == 3 else [])]
        losses = _losses(body, points[at].astype(float), along[at], normals, tensor[at])
        if size == 3:
            # At the edge of a flat strip the normal is tilted, and its rays only cut the corner.
            at, losses = at[losses > _MOST_LOSS], losses[losses > _MOST_LOSS]
            level = _unit(np.cross(along[at], np.eye(3)[np.abs(along[at]).argmin(axis=1)]))
            normals = [np.cross(along[at], level), level]
            losses = np.minimum(
                losses, _losses(body, points[at].astype(float), along[at], normals, tensor[at])
            )
        worst[at] = np.maximum(worst[at], losses)
    return worst


def _lossy_steps(config: Config, planes: range, least: float) -> list[tuple[float, int]]:
    """The loss and the node of each step in these planes that loses too much. Nodes conduct above `least`."""
    grid, conductor = config.grid, Conductor(config, Material.intracellular(config))
    found: list[tuple[float, int]] = []
    near = range(max(planes.start - _REACH, 0), min(planes.stop + _REACH, grid.shape[0]))
    body = _Body(
        np.concatenate([np.maximum(*conductor.conductivities(each)) > least for each in grid.batches(near)])
    )
    for batch in grid.batches(planes):
        points, closed = body.steps(range(batch.start - near.start, batch.stop - near.start))
        if not len(points):
            continue
        index = (points[:, 0] + near.start - batch.start, *points.T[1:])
        tensor = np.zeros((len(points), grid.dimensions, grid.dimensions))
        for (k, m), entry in conductor.tensor(batch).items():
            tensor[:, k, m] = tensor[:, m, k] = entry[index] / (grid.spacing[k] * grid.spacing[m])
        tensor += 1e-6 * tensor.max(axis=(1, 2), keepdims=True) * np.eye(grid.dimensions)
        nodes = batch.start * grid.plane + np.ravel_multi_index(index, (len(batch), *grid.shape[1:]))
        for first in range(0, len(points), _STEPS_AT_ONCE):
            part = slice(first, first + _STEPS_AT_ONCE)
            losses = _worst_losses(body, points[part], closed[part], tensor[part])
            found += zip(losses[losses > _MOST_LOSS].tolist(), nodes[part][losses > _MOST_LOSS].tolist())
    return found


def thin_strips(config: Config, domain: Domain) -> str | None:
    """A warning, if there are any. Each rank looks at its own planes."""
    if not isinstance(domain, GridDomain):
        return None
    planes, ranks = domain.planes, domain.ranks
    regions = [region for region in config.region if region.conductivity]
    shapes = [config.tissue.shape, *(region.shape for region in regions)]
    if config.grid.dimensions == 1 or all(shape.mask is None and not shape.centre for shape in shapes):
        return None
    levels = {max(own) for own in (config.tissue.conductivity, *(r.conductivity for r in regions)) if own}
    walls = {level for level in levels if level < _INSULATING * max(levels)} | {0.0}
    with ranks.together():
        own = [step for least in sorted(walls) for step in _lossy_steps(config, planes, least)]
    steps = sorted(
        {node: loss for part in ranks.everyones(own) for loss, node in part}.items(),
        key=lambda x: (round(x[1], 6), x[0]),
    )
    if len(steps) < _LEAST_STEPS:
        return None
    node, loss = steps[len(steps) // 2]
    strip = f"{config.name}: the tissue has a thin strip at an angle to the grid, as at {config.grid.position(node)}"
    if not config.solver.space:
        return (
            f"{strip}. The staircase of its edges takes roughly {loss:.0%} of its conductivity, so a wave along it "
            'is too slow\n  Set solver.space = "corrected", or use a smaller spacing, with which the loss falls in '
            "proportion."
        )
    if _UNCORRECTED * loss <= _MOST_LOSS:
        return None
    return (
        f"{strip}. The staircase of its edges may change its conductivity by some {_UNCORRECTED * loss:.0%}"
        "\n  Use a smaller spacing, with which that falls in proportion."
    )
