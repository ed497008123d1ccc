"""The slowest and the fastest plane waves in some patches of a mesh, each as a strand that can be tried.

Links that are projected on a wave's normal make a strand. On a lattice that is exact. Elsewhere it is the mean over
the patch, less what the wave loses because the potential gives way from node to node.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.mesh.blend import Judge
from cellml_compile.tissue.mesh.stars import Frames
from cellml_compile.tissue.trials.front import Strand

_THIN = 1.2
"""No wave runs where the nodes' variance is under so many squared links, as in a wall of three nodes."""
_ROWS = 14
"""So many of a node's links and their diagonals are taken in pairs, as planes of a lattice."""
_RING = 6
"""Directions across the fibres that are tried on any mesh."""
_MISFIT = 0.01
"""The mean square by which links are moved to fit a strand's nodes, as a share of that of their lengths."""
_AT_ONCE = 8
_MANY = 5
"""Of so many patches the worst is passed over, as it owes most to chance."""
_WAYS = {"along": 0.92, "oblique": 0.38, "across": 0.0}
"""Each one's least cosine to the fibres."""


class Links(NamedTuple):
    rows: NDArray[np.intp]
    """The node of the patch that each one changes."""
    vectors: Array
    """Laid flat where the tissue is a surface or a line."""
    rates: Array


def _unlike(vectors: Array) -> Array:
    """Without those that are parallel to an earlier one."""
    units = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    return np.asarray(vectors[~np.tril(np.abs(units @ units.T) > 0.9999, -1).any(axis=1)])


def _units(vectors: Array) -> Array:
    """Of those that have a direction."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray((vectors / np.maximum(lengths, 1e-300))[lengths[:, 0] > 1e-3])


def _spacing(lengths: Array, rates: Array) -> float:
    """The longest of which these lengths are nearly multiples."""
    weights = np.abs(rates) / (np.abs(rates) @ lengths**2)
    for spacing in (weights @ lengths**4) ** 0.5 * 0.95 ** np.arange(40):
        counts = np.rint(lengths / spacing)
        if weights @ (lengths - spacing * counts) ** 2 < _MISFIT:
            break
    return float((weights @ (lengths * counts)) / (weights @ counts**2))


def _kernel(lengths: Array, rates: Array) -> Array:
    """A strand's row, from links that are so many of its spacings long. Each keeps its part of the diffusivity."""
    counts = np.maximum(np.rint(lengths), 1).astype(int)
    half = np.bincount(counts, rates * (lengths / counts) ** 2 / 2, minlength=3)[1:]
    return np.concatenate([half[::-1], [-2 * half.sum()], half])


def _stable(half: Array) -> Array:
    """With as much of the fourth difference as keeps every ripple from growing, which rounded links may let it."""
    phases = np.linspace(0, np.pi, 16 * len(half) + 1)[1:]
    decay = (1 - np.cos(phases[:, None] * np.arange(1, len(half) + 1))) @ half
    gain = max(0.0, (-decay / (2 * (1 - np.cos(phases)) ** 2)).max())
    stable: Array = half + gain * np.pad([4, -1], (0, len(half) - 2))
    return stable


@dataclass(frozen=True)
class Patch:
    """Its arrays go by node, with the middle one first."""

    weights: Array
    spread: Array
    """The covariance of its points."""
    frames: Frames
    yielding: Array
    """The share of its diffusivity that a wave loses so, by principal direction."""
    links: Links
    blend: Links

    def _wide_axes(self) -> Array:
        """Those along which there is room for a wave, as columns."""
        variances, axes = np.linalg.eigh(self.spread)
        rows, vectors, rates = self.links
        strengths = self.weights[rows] * np.abs(rates) * np.square(vectors).sum(axis=1)
        steps = strengths @ np.square(vectors @ axes) / strengths.sum()
        is_wide = variances > _THIN * steps + 1e-6 * variances[-1]
        return np.asarray(axes[:, is_wide | (np.arange(3) == 2)])

    def normals(self) -> Array:
        """The principal directions, some between them, and those of the planes that the middle's links lie in."""
        rows, vectors, rates = self.links
        axes, wide = self.frames.axes[0].T.astype(float), self._wide_axes()
        own = _unlike(vectors[rows == 0][np.argsort(-np.abs(rates[rows == 0]), kind="stable")])
        diagonals = [a + sign * b for a, b in itertools.combinations(own[:3], 2) for sign in (1, -1)]
        own = _unlike(_units(np.vstack([own, *diagonals])))[:_ROWS]
        angles = np.arange(_RING)[:, None] * np.pi / _RING
        ring = np.cos(angles) * axes[1] + np.sin(angles) * axes[2]
        if is_solid := self.frames.scales[0, 2] > 0:
            planes = np.cross(own[:, None], own)[np.triu_indices(len(own), 1)]
        else:
            ring, planes = ring[:1], np.cross(own, axes[2])
        normals = np.vstack([axes[: 2 + is_solid], ring, axes[0] + ring, axes[0] - ring, planes])
        return _unlike(_units(normals @ wide @ wide.T))

    def way(self, normal: Array) -> str:
        along, across, last = self.frames.scales[0]
        cosine = abs(normal @ self.frames.axes[0, :, 0]) if max(across, last) > 1.01 * along else 1
        return next(way for way, least in _WAYS.items() if cosine >= least)

    def _seen(self, normals: Array) -> tuple[list[tuple[Array, Array]], Array]:
        """By link and normal: the scaled lengths and mean rates of the links and of the blend. Then the yielding."""
        axes, scales = (each.astype(float) for each in self.frames)
        turned = axes.swapaxes(1, 2) @ normals.T * (scales > 0)[..., None]
        weights = self.weights[:, None] * np.square(turned).sum(axis=1)
        weights /= np.maximum(weights.sum(axis=0), 1e-300)
        parts = np.square(turned / np.maximum(scales, 1e-30)[..., None])
        diffusivities = np.maximum(parts.sum(axis=1), 1e-300)
        slowness = diffusivities**-0.5
        seen = [
            (np.abs(vectors @ normals.T) * slowness[rows], rates[:, None] * weights[rows])
            for rows, vectors, rates in (self.links, self.blend)
        ]
        return seen, (weights * (parts * self.yielding[..., None]).sum(axis=1) / diffusivities).sum(axis=0)

    def sums(self, normals: Array, judge: Judge) -> Array:
        """Roughly the square of each wave's share of the true speed; NaN where nothing conducts."""
        ((lengths, rates), (reaches, shares)), yielding = self._seen(normals)
        carried = rates * lengths**2
        whole = np.where(carried.sum(axis=0) > 1, carried.sum(axis=0), np.nan)
        kept = 1 - (carried * judge.lost(lengths)).sum(axis=0) / whole
        return np.asarray(kept * (1 - yielding) * (1 + (shares * judge.gained(reaches)).sum(axis=0)))

    def strand(self, normal: Array) -> Strand:
        seen, yielding = self._seen(normal[None])
        (lengths, rates), (reaches, shares) = ((a[:, 0], b[:, 0]) for a, b in seen)
        spacing = _spacing(lengths, rates)
        row = _kernel(lengths / spacing, rates * 2 * (1 - yielding) / (rates @ lengths**2))
        blend = -_kernel(reaches / spacing, shares)
        blend[len(blend) // 2] += 1
        row = np.convolve(row, blend)
        half = _stable(row[len(row) // 2 + 1 :])
        links = {apart: float(f"{rate:.5g}") for apart, rate in enumerate(half, 1) if rate}
        return Strand(float(f"{spacing:.5g}"), links)


def extremes(patches: Sequence[Patch], judge: Judge) -> Iterator[tuple[str, Strand]]:
    """The slowest and the fastest wave of each way."""
    found = defaultdict[tuple[str, int], list[tuple[float, int, Array]]](list)
    for number, patch in enumerate(patches):
        normals = patch.normals()
        ways, batches = (
            np.array([*map(patch.way, normals)]),
            np.array_split(normals, 1 + len(normals) // _AT_ONCE),
        )
        sums = np.concatenate([patch.sums(some, judge) for some in batches]).round(6)
        for way, sign in itertools.product(_WAYS, (1, -1)):
            if len(some := np.flatnonzero((ways == way) & np.isfinite(sums))):
                worst = some[np.argmin(sign * sums[some])]
                found[way, sign].append((sign * sums[worst], number, normals[worst]))
    for (way, _), waves in found.items():
        _, number, normal = sorted(waves)[len(waves) // _MANY]
        yield way, patches[number].strand(normal)
