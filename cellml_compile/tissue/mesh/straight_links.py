"""The corrected operator where a mesh is regular: links that run straight on through a node are a strand.

Three nodes in line get the energy of their second difference, times the gain that a strand of that spacing needs. That
is what a grid has, so a regular mesh with its fibres along its rows is corrected in every direction.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Block
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.mesh.stars import Frames, Stars

_CROOKED = 0.1
"""Two links are straight if their vectors add up to less than this share of their length."""
_UNRELATED = 0.45
"""A node with a pair between the two is irregular. Strands with gaps in them would let a front through too slowly."""
_UNEQUAL = 0.7
"""Between links that differ by more, a steady current bends the potential."""
_NEGATIVE = 0.05
"""Where negative links undo more than this share of the others, those are no strands."""
_SQUARE = np.array([[0.0, 2, 2], [2, 0, -1], [2, -1, 0]])
"""The links of (left - 2 middle + right)^2, with the middle first."""


def among_strands(carried: Array) -> NDArray[np.intp]:
    """The rows whose links can be taken as strands, from each link's conductance times its squared length."""
    return np.flatnonzero(-np.minimum(carried, 0).sum(axis=1) < _NEGATIVE * carried.sum(axis=1))


def bends(
    around: Stars, links: Array, frames: Frames, gain: Callable[[Array], Array]
) -> tuple[NDArray[np.int32], Array]:
    """Rows of three nodes with the middle one first, and the weight of each one's square."""
    own, squares = links[around.places], np.square(frames.scaled(around)).sum(axis=2)
    rows = among_strands(own * squares)
    own, vectors = own[rows], around.vectors[rows]
    products = vectors @ vectors.transpose(0, 2, 1)
    sizes = np.diagonal(products, axis1=1, axis2=2)
    gaps = 2 + 4 * products / np.maximum(sizes[:, :, None] + sizes[:, None], 1e-300)  # Squared.
    least = gaps.min(axis=2)
    is_regular = ((least < _CROOKED**2) | (least > _UNRELATED**2)).all(axis=1)
    row, left, right = np.nonzero(np.triu(gaps < _CROOKED**2) & is_regular[:, None, None])
    weaker, stronger = np.sort([own[row, left], own[row, right]], axis=0)
    row, left, right, weaker = (each[weaker > _UNEQUAL * stronger] for each in (row, left, right, weaker))
    row = rows[row]
    nodes = np.column_stack([around.nodes[row], around.others[row, left], around.others[row, right]])
    return nodes.astype(np.int32), weaker * gain(np.sqrt((squares[row, left] + squares[row, right]) / 2))


def links_of(block: Block, weights: Array) -> Iterator[tuple[Block, Array]]:
    """Those of bends, as elements give them."""
    return ((batch, weights[batch.numbers, None, None] * _SQUARE) for batch in block.batches())
