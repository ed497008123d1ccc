"""Refuses an explicit step of diffusion that would be unstable."""

from __future__ import annotations

import math

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Solver
from cellml_compile.tissue.domain import Operator
from cellml_compile.tissue.grid.grid_domain import GridDomain
from cellml_compile.tissue.grid.stencil import Stencil
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.ranks import Ranks

_ITERATIONS = 100
_SAFETY = 1.01
"""An eigenvalue this far beyond the estimate would have grown ten-million-fold in those iterations."""


def _largest_rate(loop: Loop, ranks: Ranks, bound: float) -> float:
    """By Lanczos' method. It decides only whether a run may start, so its sums may depend on the ranks."""
    domain = loop.domain
    weights = domain.volumes()

    def dot(a: Array, b: Array) -> float:
        return sum(ranks.everyones(float(np.einsum("i,i,i", weights, domain.own(a), domain.own(b)))))

    vector, before = domain.new_field(), domain.new_field()
    domain.own(vector)[domain.nodes] = np.random.default_rng(ranks.rank).standard_normal(len(domain.nodes))
    diagonal, beside = list[float](), [math.sqrt(dot(vector, vector))]
    while len(diagonal) < _ITERATIONS and (not diagonal or beside[-1] > 1e-9 * bound):
        vector /= beside[-1]
        domain.exchange(vector)
        loop.subtract_diffusion(vector, before, -beside[-1])
        diagonal.append(dot(before, vector))
        before -= diagonal[-1] * vector
        beside.append(math.sqrt(dot(before, before)))
        vector, before = before, vector
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1])


def require_stable(solver: Solver, stencil: Operator, loop: Loop, ranks: Ranks) -> None:
    """The stencil's bound is exact for fibres along an axis, and up to 60 % too high for oblique ones."""
    radius, allowed = stencil.radius, 2 * solver.order / solver.dt * (1 + 1e-9)
    if solver.implicit or radius <= allowed:
        return
    domain = loop.domain  # The bound on a mesh is such an estimate already.
    if (
        isinstance(stencil, Stencil)
        and isinstance(domain, GridDomain)
        and len(stencil.offsets) > 2 * domain.grid.dimensions
    ):
        radius = min(radius, _SAFETY * _largest_rate(loop, ranks, radius))
    if radius > allowed:
        limit = 2 * solver.order / radius
        digit = 10.0 ** (math.floor(math.log10(limit)) - 2)
        table = "grid" if isinstance(stencil, Stencil) else "mesh"
        raise UsageError(
            f"{solver.where} is {solver.dt:g} ms, and explicit diffusion on this {table} is stable only up to "
            f"{math.floor(limit / digit + 1e-9) * digit:.3g} ms\n"
            '  Shorten it. diffusion = "crank-nicolson" has no such limit, but a wave is slowed by a long step.'
        )
