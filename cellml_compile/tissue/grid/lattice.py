"""The links of the corrected operator at a node of a grid, from its diffusivity alone. Lengths count nodes.

Any tensor is a sum of w e e' over a few vectors e of the grid, with no w negative: one in a strand, three in a
sheet and six in a slab (Selling's decomposition). Each e is then a strand of
its own, with the gain that its length asks for.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.grid.stencil import Indices, ratio
from cellml_compile.tissue.trials.front import Front

LONGEST = 4
"""No link spans more nodes than this along an axis."""
_RIDGE, _CHIEF = 1e-4, 2.0
"""In the fit: how much it counts to stay near the strands' own gains, and how much more the chief waves count."""
_EIGENVALUES = 0.05, 2.0
"""The fitted matrix keeps its own between these, so that its energy is a sum of squares."""
_AT_ONCE = 256


class TooAnisotropicError(ValueError):
    pass


def tensors(values: Array, fibres: Array, spacing: Sequence[float]) -> Array:
    """From rows of the values along and across, and of unit fibres."""
    along, across = values.T[:, :, None, None]
    whole = across * np.eye(len(spacing)) + (along - across) * (fibres[:, :, None] * fibres[:, None, :])
    return np.asarray(whole / np.outer(spacing, spacing))


def _form(tensors: Array, left: Array | Indices, right: Array | Indices) -> Array:
    """Of vectors in the last axis but one. Not by the BLAS, whose sums depend on the size of a batch."""
    axes = range(tensors.shape[-1])
    return np.asarray(
        sum(tensors[:, k, m, None] * (left[..., k] * right[..., m]) for k in axes for m in axes)
    )


def links(tensors: Array) -> tuple[Indices, Array]:
    """The vectors of each tensor, whose first part that is not 0 is positive, and their weights."""
    count, size = tensors.shape[:2]
    if size == 1:
        return np.ones((count, 1, 1), dtype=np.int64), tensors[:, 0].copy()
    bases = np.tile(np.vstack([np.eye(size), -np.ones(size)]).astype(np.int64), (count, 1, 1))
    first, second = np.transpose([*itertools.combinations(range(size + 1), 2)])
    others = np.array([[k for k in range(size + 1) if k not in pair] for pair in zip(first, second)])
    noise = 1e-12 * np.trace(tensors, axis1=1, axis2=2)[:, None]
    going = np.arange(count)
    for _ in range(12 * LONGEST):
        products = _form(tensors[going], bases[going][:, first], bases[going][:, second]) - noise[going]
        pair, going = products.argmax(axis=1)[is_acute := products.max(axis=1) > 0], going[is_acute]
        if not len(going):
            break
        turned = bases[going, first[pair]]
        bases[going, first[pair]] = -turned
        for other in others[pair].T:
            bases[going, other] += turned * (2 if size == 2 else 1)
    weights = -_form(tensors, bases[:, first], bases[:, second])
    weights[weights <= noise] = 0
    if size == 2:
        vectors = bases[:, others[:, 0], ::-1] * (1, -1)
    else:
        vectors = np.cross(bases[:, others[:, 0]], bases[:, others[:, 1]])
    if len(going) or np.abs(vectors[weights > 0]).max(initial=0) > LONGEST:
        raise TooAnisotropicError
    leading = np.take_along_axis(vectors, (vectors != 0).argmax(axis=2)[..., None], 2)
    return vectors * np.sign(leading), weights


class Bending(NamedTuple):
    """The correction's energy at a node is s' `matrix` s, for the second differences s along its `vectors`."""

    vectors: Indices
    matrix: Array


@cache
def directions(size: int, most: int = 2) -> Indices:
    """From a node to those near it, one for each line."""
    cube = itertools.product(range(most, -most - 1, -1), repeat=size)
    found = [each for each in cube if each > (0,) * size and math.gcd(*each) == 1]
    return np.array(sorted(found, key=lambda each: np.dot(each, each)), dtype=np.int64)


def _fitted(lengths: Array, weights: Array, sizes: Array, front: Front, stress: Array) -> Array:
    """The matrix that brings the speed closest to the true one, in all the directions that `lengths` are along.

    Links that each have the right speed along themselves are too fast for a wave that meets them at an angle,
    by up to 10 %. The products of their second differences take that away.
    """
    felt, count = front.felt, weights.shape[1]
    first, second = np.triu_indices(count)
    a, b = lengths[..., first], lengths[..., second]
    whole = (weights[:, None] * lengths**2).sum(axis=2)
    scale = ratio(stress, np.maximum(whole, 1e-3 * whole.max(axis=1, keepdims=True)))
    terms = (2 * felt(a) + 2 * felt(b) - felt(a + b) - felt(a - b)) * scale[..., None]
    terms *= (sizes[:, first] * sizes[:, second])[:, None]
    lacking = whole * (1 + front.mixing(weights[:, None], lengths)) - (weights[:, None] * felt(lengths)).sum(
        axis=2
    )
    lacking *= scale
    lacking -= terms[..., first == second].sum(axis=2)
    normal = _RIDGE * len(stress) * np.eye(len(first)) + sum(
        row[:, :, None] * row[:, None, :] for row in terms.swapaxes(0, 1)
    )
    wanted = sum(row * each[:, None] for row, each in zip(terms.swapaxes(0, 1), lacking.T))
    matrix = np.zeros((len(weights), count, count))
    matrix[:, first, second] = np.linalg.solve(normal, np.asarray(wanted)[..., None])[..., 0]
    values, axes = np.linalg.eigh(np.eye(count) + (matrix + matrix.swapaxes(1, 2)) / 2)
    return _from_eigen(np.clip(values, *_EIGENVALUES), axes)


def _times(matrices: Array, vectors: Array | Indices) -> Array:
    """Each matrix times each of its vectors."""
    return np.asarray((matrices[:, None] * vectors[:, :, None, :]).sum(axis=3))


def _from_eigen(values: Array, axes: Array) -> Array:
    return np.asarray((axes[:, :, None, :] * axes[:, None, :, :] * values[:, None, None, :]).sum(axis=3))


def _normals(fibres: Array, spacing: Sequence[float]) -> Array:
    """Of the waves that matter most, per node: along the fibres, along each axis, and across the fibres."""
    axes = np.broadcast_to(np.eye(len(spacing)), (len(fibres), len(spacing), len(spacing)))
    normals = np.concatenate([fibres[:, None], axes, axes - fibres[:, :, None] * fibres[:, None, :]], axis=1)
    return np.asarray(normals * spacing)


def bending(values: Array, widths: Array, fibres: Array, spacing: Sequence[float], front: Front) -> Bending:
    """The `widths` are the diffusivities that set the width of a front. In a monodomain they are the `values`."""
    vectors, weights = links(tensors(values, fibres, spacing))
    eigenvalues, axes = np.linalg.eigh(tensors(widths, fibres, spacing))
    roots = np.sqrt(np.maximum(eigenvalues, 1e-9 * eigenvalues[:, -1:] + 1e-30))
    scaled = _times(_from_eigen(1 / roots, axes), vectors)
    sizes = np.sqrt(weights * front.gain(np.linalg.norm(scaled, axis=2)))
    chief = _times(_from_eigen(roots, axes), _normals(fibres, spacing))
    others = directions(len(spacing), 3 if len(spacing) == 2 else 2)
    normals = np.concatenate([chief, np.broadcast_to(others, (len(chief), *others.shape))], axis=1)
    normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
    stress = np.where(np.arange(normals.shape[1]) < chief.shape[1], _CHIEF, 1.0)
    parts = (slice(first, first + _AT_ONCE) for first in range(0, len(weights), _AT_ONCE))
    matrix = np.concatenate(
        [_fitted(_times(scaled[at], normals[at]), weights[at], sizes[at], front, stress) for at in parts]
    )
    return Bending(vectors, matrix * (sizes[:, :, None] * sizes[:, None, :]))


def interior(
    values: Array, fibre: Array, spacing: Sequence[float], front: Front | None
) -> Iterator[tuple[Indices, float]]:
    """Where nothing varies: the pairs of neighbours of a node, and the rate at which it follows each."""
    vectors, weights = links(tensors(values[None], fibre[None], spacing))
    yield from zip(vectors[0], weights[0].tolist())
    if front:
        matrix = bending(values[None], values[None], fibre[None], spacing, front).matrix
        for (k, m), entry in np.ndenumerate(matrix[0]):
            a, b = vectors[0, k], vectors[0, m]
            yield from ((a, 2 * entry), (b, 2 * entry), (a + b, -entry), (a - b, -entry))
