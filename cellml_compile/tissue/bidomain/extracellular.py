"""The linear system of a bidomain's extracellular potential, on all ranks together, and its conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.bidomain.multigrid import PyamgCycle, require_pyamg
from cellml_compile.tissue.bidomain.petsc import PetscCycle, require_petsc
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.configuration.geometry import Mask, Shape
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.ranks import Ranks

_LEAK = 1e-3
"""For multigrid alone, one node of each floating part leaks to ground, by this share of its own conductance."""


def _uses_petsc(config: Config, ranks: Ranks) -> bool:
    assert config.bidomain
    return config.bidomain.solver == "petsc" or ranks.size > 1


def require_solver(config: Config, ranks: Ranks) -> None:
    """Before anything is built. Collective."""
    with ranks.together():
        if config.bidomain and config.bidomain.solver == "pyamg" and ranks.size > 1:
            raise UsageError(
                f'{config.name}: bidomain.solver is "pyamg", which runs in one process. Leave it out.'
            )
        if config.bidomain:
            _ = require_petsc(ranks) if _uses_petsc(config, ranks) else require_pyamg()


def dot(a: Array, b: Array) -> float:
    """Of this rank's part. Not by the BLAS, whose sums depend on its threads."""
    return float(np.einsum("i,i", a, b))


class ExtracellularSpace:
    """The tissue and the bath as a conductor. Its vectors have a value for each own node that is `unknown`.

    A connected part with no ground *floats*: only differences of its potential are known, and no net current can
    enter it. Its first node in the user's order is its *pin*. Every method is collective.
    """

    def __init__(self, config: Config, domain: Domain) -> None:
        assert config.bidomain
        self._domain, self._ranks, self._field = domain, domain.ranks, domain.new_field()
        with self._ranks.together():
            inner = domain.stiffness(Material.intracellular(config))
            matrix = (inner + domain.stiffness(Material.extracellular(config))).tocsr()
            self.present: Mask = matrix.diagonal(domain.margin) > 0
            """Whether each own node conducts."""
        grounded = np.zeros(domain.size, dtype=bool)
        for ground in config.bidomain.grounds:
            grounded |= self.conducting(ground)
        self.unknown = np.flatnonzero(self.present & ~grounded)
        if not self.sum(len(self.unknown)):
            raise UsageError(
                f"{config.name}: every node of the extracellular space is grounded, or conducts nothing"
            )
        self.where = slice(None) if len(self.unknown) == domain.size else self.unknown
        """The same, as the quickest index."""
        self.volumes = domain.volumes(with_bath=True)[self.unknown]
        self._find_floating(_first_nodes(domain, matrix, self.present), grounded)
        self._matrix, self._inner = matrix[self.unknown], inner[self.unknown]
        del matrix, inner
        system = self._grounded_system()
        self._cycle: Callable[[Array], Array] = (
            PetscCycle(system, self._ranks) if _uses_petsc(config, self._ranks) else PyamgCycle(system)
        )
        self.cycles = 0

    def conducting(self, shape: Shape) -> Mask:
        with self._ranks.together():
            inside = self._domain.holds(shape) & self.present
        if not self.sum(inside.any()):
            raise UsageError(f"{shape.where} holds no node of the tissue or of a bath")
        return inside

    def _find_floating(self, firsts: Indices, grounded: Mask) -> None:
        def everyones(nodes: Mask) -> Indices:
            return np.unique(np.concatenate(self._ranks.everyones(np.unique(firsts[nodes]))))

        pins, firsts = np.setdiff1d(everyones(self.present), everyones(grounded)), firsts[self.unknown]
        self._floating = len(pins)
        self._parts = np.where(np.isin(firsts, pins), np.searchsorted(pins, firsts), len(pins))
        """Each unknown's floating part. All that are grounded come last, as one."""
        self.pins = np.flatnonzero((self._domain.numbers(self.unknown) == firsts) & (self._parts < len(pins)))
        self._sizes = self.totals(self.volumes)

    def _grounded_system(self) -> Any:
        """This rank's rows, with a column for each unknown of every rank, and with the pins' leaks."""
        from scipy import sparse

        counts = self._ranks.everyones(len(self.unknown))
        own = sum(counts[: self._ranks.rank]) + np.arange(len(self.unknown))
        columns = self._spread(own.astype(float) + 1).astype(np.int64) - 1
        places, shape = np.flatnonzero(columns >= 0), (len(own), sum(counts))
        chosen = sparse.csr_matrix(
            (np.ones(len(places)), (places, columns[places])), (len(columns), shape[1])
        )
        system = self._matrix @ chosen
        leaks = _LEAK * system.diagonal(sum(counts[: self._ranks.rank]))[self.pins]
        system = (system + sparse.csr_matrix((leaks, (self.pins, own[self.pins])), shape)).tocsr()
        system.sort_indices()
        return system

    def sum(self, values: ArrayLike) -> Any:
        """Over the ranks, and to the last bit the same on each."""
        return self._ranks.stacked(values).sum(axis=0)

    def largest(self, *vectors: Array) -> Array:
        """The largest size of a value in each, or NaN."""
        sizes = [np.maximum(vector.max(initial=0), -vector.min(initial=0)) for vector in vectors]
        return np.asarray(self._ranks.stacked(sizes).max(axis=0))

    def totals(self, vector: Array) -> Array:
        """The sum over each floating part."""
        return np.asarray(self.sum(np.bincount(self._parts, vector, self._floating + 1)[:-1]))

    def _by_part(self, values: Array) -> Array | float:
        """For each unknown, from a value for each floating part."""
        return np.append(values, 0.0)[self._parts] if self._floating else 0.0

    def pinned(self, potential: Array) -> Array:
        """With 0 at the pins."""
        if not self._floating:
            return potential
        at_pins = np.bincount(self._parts[self.pins], potential[self.pins], self._floating)
        return potential - self._by_part(self.sum(at_pins))

    def centred(self, potential: Array) -> Array:
        """With a mean of 0 in each floating part."""
        return potential - self._by_part(self.totals(self.volumes * potential) / self._sizes)

    def balanced(self, currents: Array) -> Array:
        """What enters a floating part is taken out again all over it."""
        return currents - self.volumes * self._by_part(self.totals(currents) / self._sizes)

    def _spread(self, vector: Array) -> Array:
        """As a field, which is 0 elsewhere."""
        self._domain.own(self._field)[self.where] = vector
        self._domain.exchange(self._field)
        return self._field

    def currents(self, potential: Array) -> Array:
        """Those that must be fed to the nodes to keep up a potential."""
        return np.asarray(self._matrix @ self._spread(potential))

    def sources(self, voltage: Array) -> Array:
        """Those that a field of the membrane's potential feeds to them. Its halo gets filled."""
        self._domain.exchange(voltage)
        sources: Array = self._inner @ voltage
        return np.negative(sources, out=sources)

    def weights_of(self, vector: Array) -> Array:
        """Of that field, whose halo is filled, in the product of its `sources` with a vector."""
        return np.asarray(-(self._inner.T @ vector))

    @cached_property
    def _reaches(self) -> Array:
        """Each row's sum of sizes. Over these, the eigenvalues lie between 0 and 1."""
        return np.asarray(abs(self._matrix).sum(axis=1)).ravel()

    def smooth(self, solution: Array, residual: Array) -> None:
        """Two sweeps of Jacobi, in place, with Chebyshev's weights for the upper three quarters of the spectrum."""
        for weight in (1.12, 2.78):
            solution += (step := weight * residual / self._reaches)
            residual -= self.currents(step)

    def cycle(self, currents: Array) -> Array:
        """Roughly, the potential that they keep up."""
        self.cycles += 1
        return self._cycle(currents)

    def improvements(self, solution: Array, residual: Array) -> Iterator[tuple[Array, float]]:
        """Conjugate gradients, in place. After each cycle, what it found and by what factor that was lengthened."""
        direction, before = None, 0.0
        while True:
            error = self.cycle(residual)
            product = self.sum(dot(residual, error))
            direction = error if direction is None else error + product / before * direction
            image, before = self.currents(direction), product
            if not (energy := self.sum(dot(direction, image))) > 0 or not product > 0:
                yield error, 1.0  # Nothing is left to find, or all is lost.
                return
            solution += (length := product / energy) * direction
            residual -= length * image
            yield error, length
            residual[:] = self.balanced(
                residual
            )  # Rounding leaves a net current, which no potential can cancel.


def _first_nodes(domain: Domain, matrix: Any, present: Mask) -> Indices:
    """For each own node that is present, the lowest number in its connected part, on whichever rank that is."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    def lowest(graph: Any, numbers: Indices) -> Indices:
        order, labels = np.argsort(numbers), connected_components(graph, directed=False)[1]
        return np.asarray(numbers[order[np.unique(labels[order], return_index=True)[1]]][labels])

    own, field = slice(domain.margin, domain.margin + domain.size), domain.new_field()
    firsts = lowest(matrix[:, own], domain.numbers(np.arange(domain.size)))
    if domain.ranks.size == 1:
        return firsts
    field[own] = firsts
    domain.exchange(field)
    outside = np.r_[: own.start, own.stop : len(field)]
    rows, columns = matrix[:, outside].nonzero()
    pairs = np.unique(np.column_stack([firsts[rows], field[outside[columns]].astype(np.int64)]), axis=0)
    pairs = np.vstack(domain.ranks.everyones(pairs))
    if not len(names := np.unique(pairs)):
        return firsts
    joints = sparse.csr_matrix(
        (np.ones(len(pairs)), tuple(np.searchsorted(names, pairs).T)), (len(names),) * 2
    )
    at = np.minimum(np.searchsorted(names, firsts), len(names) - 1)
    return np.where(present & (names[at] == firsts), lowest(joints, names)[at], firsts)
