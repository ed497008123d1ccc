"""A mesh's operator in the form that the loop in C sweeps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.c_library import interface, pointer
from cellml_compile.tissue.mesh_library import Graph

_PIECE = 4096
"""Nodes that a thread sweeps at once."""


@dataclass(frozen=True)
class SlicedRows:
    """The rate at which diffusion changes each of the first few nodes of a field.

    The links are kept in single precision, which halves their way from memory. A link is rounded alike at both of its
    ends, so charge is still conserved to double precision.
    """

    runs: NDArray[np.int64]
    pieces: NDArray[np.int64]
    slices: Any
    arrays: list[NDArray[Any]]
    """Those that `slices` points to."""
    radius: float
    """Gershgorin's bound on the eigenvalues, per ms."""

    @classmethod
    def of(cls, graph: Graph, links: Array, capacitances: Array, margin: int) -> SlicedRows:
        firsts = np.arange(0, len(graph), _PIECE, dtype=np.int64)
        runs = np.column_stack([margin + firsts, np.diff(firsts, append=len(graph)), firsts, 0 * firsts])
        arrays: list[NDArray[Any]] = [*graph.sliced(links, margin), np.append(1 / capacitances, np.zeros(4))]
        pointers = list(map(pointer, ("int64_t", "int32_t", "float", "double"), arrays))
        radius = float((graph.bounds(links) / capacitances).max(initial=0)) * (1 + 1e-6)
        pieces = np.arange(len(runs) + 1, dtype=np.int64)
        return cls(runs, pieces, interface().new("tissue_slices *", pointers), arrays, radius)

    def fields(self) -> dict[str, Any]:
        """Those of a `tissue_operator`. They point into this object."""
        return {
            "runs": pointer("tissue_run", self.runs),
            "pieces": pointer("int64_t", self.pieces),
            "piece_count": len(self.runs),
            "slices": self.slices,
        }
