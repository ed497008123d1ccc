"""A cycle of pyamg's multigrid, which roughly solves a symmetric, positive definite system in one process."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cellml_compile.errors import Error
from cellml_compile.runtime.arrays import Array

_DIRECT = 2000
"""So many unknowns are solved for exactly."""
_COARSEST = 300


def require_pyamg() -> Any:
    try:
        import pyamg
    except ImportError:
        raise Error("a bidomain needs the package pyamg\n  Run pip install pyamg.") from None
    return pyamg


class _Level(NamedTuple):
    matrix: Any
    lower: Any
    """Its lower triangle, which is all that a sweep from zero needs."""
    leftover: Any
    """Gives the residual after that sweep."""
    down: Any
    up: Any


class PyamgCycle:
    """Smoothed aggregation, with one sweep of Gauss-Seidel on the way down and one back on the way up.

    A cycle of classical multigrid gains more, but costs two to six times as much, and a step needs little.
    """

    def __init__(self, matrix: Any) -> None:
        pyamg = require_pyamg()
        from scipy import sparse
        from scipy.sparse.linalg import splu

        *levels, last = pyamg.smoothed_aggregation_solver(
            matrix,
            strength=("symmetric", {"theta": 0.02}),
            smooth=("jacobi", {"weighting": "local"}),  # The default draws random numbers.
            improve_candidates=None,
            presmoother=None,
            postsmoother=None,
            max_coarse=_DIRECT if matrix.shape[0] <= _DIRECT else _COARSEST,
        ).levels
        self._levels = [
            _Level(
                each.A.tocsr(),
                *(part.tocsr() for part in (sparse.tril(each.A), -sparse.triu(each.A, 1), each.R, each.P)),
            )
            for each in levels
        ]
        coarsest = last.A.tocsc()
        coarsest.setdiag(np.where(coarsest.diagonal() > 0, coarsest.diagonal(), 1))  # Of an empty aggregate.
        self._solve = splu(coarsest, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        self._sweep = pyamg.relaxation.relaxation.gauss_seidel

    def __call__(self, sources: Array, depth: int = 0) -> Array:
        solution: Array
        if depth == len(self._levels):
            solution = self._solve(sources)
            return solution
        level, solution = self._levels[depth], np.zeros_like(sources)
        self._sweep(level.lower, solution, sources, sweep="forward")
        solution += level.up @ self(level.down @ (level.leftover @ solution), depth + 1)
        self._sweep(level.matrix, solution, sources, sweep="backward")
        return solution
