"""A mesh's operator in the form that the loop in C sweeps, and its largest eigenvalue."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue import c_library
from cellml_compile.tissue.c_library import interface, pointer
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.mesh.mesh_library import Graph

_PIECE = 4096
"""Nodes that a thread sweeps at once."""
_ITERATIONS, _SAFETY = 64, 1.02
"""An eigenvalue this far beyond the estimate would have grown ten-million-fold in those iterations."""
_RUNGS = 64
"""The estimate is rounded up to one of so many values in a factor of two, so that the ranks do not matter."""


class SlicedRows:
    """The rate at which some links change each node of the tissue.

    The links are kept in single precision, which halves their way from memory. A link is rounded alike at both of its
    ends, so charge is still conserved to double precision.
    """

    def __init__(self, domain: Domain, graph: Graph, links: NDArray[Any], capacitances: Array) -> None:
        self._count, self._margin, self._native = len(graph), domain.margin, c_library.library()
        self._arrays: list[NDArray[Any]] = [*graph.sliced(links, domain.margin)]
        self._arrays.append(np.append(1 / capacitances, np.zeros(4)))
        pointers = map(pointer, ("int64_t", "int32_t", "float", "double"), self._arrays)
        self.c: Any = interface().new("tissue_slices *", list(pointers))

    def rates(self, field: Array) -> Array:
        """From a field whose halo is filled in."""
        out = np.empty(self._count + 4)
        self._native.tissue_slice_rates(
            self.c, self._count, self._margin, pointer("double", field), pointer("double", out)
        )
        return out[: self._count]


def _largest_rate(domain: Domain, rows: SlicedRows, blend: SlicedRows | None) -> float:
    """By Lanczos' method, in the product that the links' energy defines: in that a blended operator is symmetric."""
    volumes = domain.volumes()[domain.nodes]

    def applied(operator: SlicedRows, values: Array) -> Array:
        return -operator.rates(domain.filled(values))

    def dot(a: Array, b: Array) -> float:
        return sum(domain.ranks.everyones(float(np.einsum("i,i,i", volumes, a, b))))

    noise = np.sin(domain.numbers(domain.nodes) * 12.9898) * 43758.5453 % 1 - 0.5
    vector, before = noise / np.sqrt(volumes), np.zeros(len(volumes))
    diagonal, beside = list[float](), list[float]()
    for _ in range(_ITERATIONS):
        image = applied(rows, vector)
        size = math.sqrt(max(dot(vector, image), 0))
        if size <= 1e-6 * max(diagonal, default=0):
            break
        vector, image = vector / size, image / size
        following = image + applied(blend, image) if blend else image
        diagonal.append(dot(following, image))
        beside.append(size)
        vector, before = following - diagonal[-1] * vector - size * before, vector
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1))[-1]) if diagonal else 0.0


@dataclass(frozen=True)
class MeshOperator:
    rows: SlicedRows
    blend: SlicedRows | None
    unblended: Array
    runs: NDArray[np.int64]
    pieces: NDArray[np.int64]
    radius: float
    """Just above the largest eigenvalue of all ranks, per ms."""

    @classmethod
    def of(cls, domain: Domain, rows: SlicedRows, blend: SlicedRows | None) -> MeshOperator:
        """Collective."""
        firsts = np.arange(0, len(domain.nodes), _PIECE, dtype=np.int64)
        counts = np.diff(firsts, append=len(domain.nodes))
        runs = np.column_stack([domain.margin + firsts, counts, firsts, 0 * firsts])
        largest = _SAFETY * _largest_rate(domain, rows, blend)
        radius = 2 ** (math.ceil(_RUNGS * math.log2(largest)) / _RUNGS) if largest > 0 else 0.0
        unblended = domain.new_field() if blend else np.empty(0)
        return cls(rows, blend, unblended, runs, np.arange(len(runs) + 1, dtype=np.int64), radius)

    def fields(self) -> dict[str, Any]:
        """Those of a `tissue_operator`. They point into this object."""
        return {
            "runs": pointer("tissue_run", self.runs),
            "pieces": pointer("int64_t", self.pieces),
            "piece_count": len(self.runs),
            "slices": self.rows.c,
            "blend": self.blend.c if self.blend else interface().NULL,
            "unblended": pointer("double", self.unblended),
        }
