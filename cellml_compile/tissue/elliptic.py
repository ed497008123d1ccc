"""The bidomain's extracellular potential, by conjugate gradients with algebraic multigrid."""

from __future__ import annotations

from typing import Any

import numpy as np

from cellml_compile.errors import Error, SimulationError, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue import c_library
from cellml_compile.tissue.config import Config, Stimulus
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.stencil import Indices

_REMEMBERED = 4
"""The changes between earlier solutions from which a first guess is made."""
_MOST_ITERATIONS = 300


def require_pyamg() -> Any:
    try:
        import pyamg
    except ImportError:
        raise Error("a bidomain needs the package pyamg\n  Run pip install pyamg.") from None
    return pyamg


def _dot(a: Array, b: Array) -> float:
    """Not by the BLAS, whose sums depend on its threads."""
    return float(np.einsum("i,i", a, b))


def _stiffness(domain: Domain, material: Material) -> Any:
    """The matrix that gives the current out of each node from the potentials."""
    return domain.stiffness(material)[:, domain.margin : domain.margin + domain.size]


class Elliptic:
    """Solves div((sigma_i + sigma_e) grad phi) = -div(sigma_i grad V) - I_e, on the tissue and the bath.

    In a part that no electrode grounds, the potential's mean is zero.
    """

    def __init__(self, config: Config, domain: Domain) -> None:
        assert config.bidomain
        pyamg, inner = require_pyamg(), _stiffness(domain, Material.intracellular(config))
        from scipy.sparse.csgraph import connected_components

        matrix = (inner + _stiffness(domain, Material.extracellular(config))).tocsr()
        self._domain, self._tolerance, self._native = domain, config.bidomain.tolerance, c_library.library()
        self.present = matrix.diagonal() > 0
        self._volumes = domain.volumes(with_bath=True) * self.present
        grounded = np.zeros(domain.size, dtype=bool)
        for ground in config.bidomain.grounds:
            grounded[self._conducting(domain.holds(ground), ground.where)] = True
        count, self._parts = connected_components(matrix, directed=False)
        self._floating = (np.bincount(self._parts, grounded, count) == 0) & (self._sums(1.0) > 0)
        free = self.present & ~grounded
        free[np.unique(self._parts, return_index=True)[1][self._floating]] = (
            False  # One node of each is pinned.
        )
        self.free = np.flatnonzero(free)
        if not len(self.free):
            raise UsageError(
                f"{config.name}: every node of the extracellular space is grounded, or conducts nothing"
            )
        self._matrix, self._inner = matrix[self.free][:, self.free], inner[self.free]
        hierarchy = pyamg.ruge_stuben_solver(self._matrix, max_coarse=2000, coarse_solver="splu")
        self._precondition = hierarchy.aspreconditioner().matvec
        self._stimuli = [self._electrode(each) for each in config.stimulus if each.extracellular]
        self.memory = np.zeros((1 + _REMEMBERED, len(self.free)))
        """The last solution, and the changes that led to it."""
        self._images = np.zeros_like(self.memory)
        self.iterations = 0

    def _conducting(self, inside: Any, where: str) -> Indices:
        if not len(nodes := np.flatnonzero(inside & self.present)):
            raise UsageError(f"{where} holds no node of the tissue or of a bath")
        return nodes

    def _sums(self, values: Array | float) -> Array:
        """The integral over each connected part."""
        return np.bincount(self._parts, self._volumes * values).astype(float)

    def _electrode(self, stimulus: Stimulus) -> tuple[Any, Array, Array, str]:
        currents, where = np.zeros(self._domain.size), stimulus.shape.where
        currents[self._conducting(self._domain.holds(stimulus.shape), where)] = stimulus.current
        pulses = c_library.interface().new("tissue_pulses *", stimulus.pulses)
        return pulses, (currents * self._volumes)[self.free], self._sums(currents)[self._floating], where

    def _sources(self, voltage: Array, start: float, stop: float) -> Array:
        sources: Array = -(self._inner @ voltage)
        shares = [
            self._native.tissue_time_on(each[0], start, stop) / (stop - start) for each in self._stimuli
        ]
        on = [(share, *each[1:]) for share, each in zip(shares, self._stimuli) if share]
        for share, currents, _, _ in on:
            sources += share * currents
        totals = [share * total for share, _, total, _ in on]
        if on and np.any(np.abs(sum(totals)) > 1e-6 * sum(map(np.abs, totals))):
            raise UsageError(
                f"{on[0][3]} has no way out for its current at t = {start:.6g} ms\n  Add a [[ground]], or a "
                "stimulus that takes the same current out: the opposite density in the same volume."
            )
        return sources

    def recall(self) -> None:
        """After `memory` has been set."""
        self._images[:] = [self._matrix @ row for row in self.memory]

    def _guess(self, sources: Array) -> Array:
        """The best that can be made of the last solution and the changes before it."""
        changes = self.memory[1:]
        products = np.einsum("ik,jk->ij", changes, self._images[1:])
        wanted = np.einsum("ik,k->i", changes, sources - self._images[0])
        guess: Array = self.memory[0] + np.einsum(
            "i,ik->k", np.linalg.lstsq(products, wanted, 1e-12)[0], changes
        )
        return guess

    def _solve(self, sources: Array, time: float) -> Array:
        """Until a cycle of multigrid, which estimates the error, finds less than the tolerance at every node."""
        solution = self._guess(sources)
        residual = sources - self._matrix @ solution
        direction, before = np.zeros(len(sources)), 1.0
        for _ in range(_MOST_ITERATIONS):
            error = self._precondition(residual)
            size, self.iterations = np.abs(error).max(), self.iterations + 1
            if size <= self._tolerance:
                solution += error
                return solution
            if not np.isfinite(size):
                break
            product = _dot(residual, error)
            direction, before = error + product / before * direction, product
            image = self._matrix @ direction
            length = product / _dot(direction, image)
            solution += length * direction
            residual -= length * image
        raise SimulationError(
            f"the extracellular potential does not converge to {self._tolerance:g} mV at t = {time:.6g} ms\n"
            "  Is a conductivity far from the others, or the tolerance too small?",
            time=time,
        )

    def potential(self, voltage: Array, start: float, stop: float, remember: bool) -> Array:
        """At each node, under the stimuli's mean between two times. Only looking at it must not change a run."""
        solution = self._solve(self._sources(voltage, start, stop), start)
        if remember:
            self.memory[2:], self._images[2:] = self.memory[1:-1], self._images[1:-1]
            self.memory[1], self.memory[0] = solution - self.memory[0], solution
            self._images[:2] = [self._matrix @ row for row in self.memory[:2]]
        potential = np.zeros(self._domain.size)
        potential[self.free] = solution
        if self._floating.any():
            means = self._sums(potential) / np.where(self._floating, self._sums(1.0), np.inf)
            potential -= means[self._parts]
        return potential
