"""A cycle of PETSc's multigrid, which roughly solves a symmetric, positive definite system on any number of ranks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cellml_compile.errors import Error
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.ranks import Ranks

_PREFIX = "bidomain_"
_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
"""The first level is coarsened hard, which halves the cost of a cycle."""
_GAMG = {"mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
_INSTALL = "Install Debian's python3-petsc4py or conda-forge's petsc4py. pip install petsc4py builds it."


def require_petsc(ranks: Ranks) -> Any:
    try:
        import petsc4py

        if ranks.size > 1:
            from mpi4py import MPI
        petsc4py.init(["cellml-compile", "-no_signal_handler"])  # A run ends on a signal with a checkpoint.
        from petsc4py import PETSc
    except ImportError as error:
        why = "on several ranks" if ranks.size > 1 else 'with solver = "petsc"'
        raise Error(f"a bidomain {why} needs the package petsc4py: {error}\n  {_INSTALL}") from None
    if PETSc.ScalarType is not np.float64:
        raise Error(
            f"this PETSc computes in {np.dtype(PETSc.ScalarType)}\n  Install one for real numbers, in double."
        )
    if ranks.size > 1 and PETSc.COMM_WORLD.getSize() != MPI.COMM_WORLD.Get_size():
        raise Error("PETSc and mpi4py were built for different MPIs\n  Install both from the same source.")
    return PETSc


@contextmanager
def _explained(petsc: Any) -> Iterator[None]:
    try:
        yield
    except petsc.Error as error:
        raise Error(f"PETSc failed: {error}\n  Is PETSC_OPTIONS sound, and the memory enough?") from None


class PetscCycle:
    """hypre's BoomerAMG, or PETSc's own GAMG if it was built without that. Collective.

    `matrix` has this rank's rows, and the columns of all ranks in their order.
    """

    def __init__(self, matrix: Any, ranks: Ranks) -> None:
        self._petsc = petsc = require_petsc(ranks)
        options, communicator = petsc.Options(_PREFIX), ranks.communicator or petsc.COMM_SELF
        kind = options.getString("pc_type", "hypre" if petsc.Sys.hasExternalPackage("hypre") else "gamg")
        usual = {"hypre": _HYPRE, "gamg": _GAMG}.get(kind, {}) | {"pc_type": kind}
        ours = [name for name in usual if not options.hasName(name)]
        rows = matrix.indptr.astype(petsc.IntType), matrix.indices.astype(petsc.IntType), matrix.data
        with _explained(petsc):
            whole = petsc.Mat().createAIJ((matrix.shape, matrix.shape), csr=rows, comm=communicator)
            whole.setOption(petsc.Mat.Option.SPD, True)
            self._sources, self._solution = whole.createVecs()
            self._cycle = petsc.PC().create(communicator)
            self._cycle.setOptionsPrefix(_PREFIX)
            self._cycle.setOperators(whole)
            try:
                for name in ours:
                    options[name] = usual[name]
                self._cycle.setFromOptions()
                self._cycle.setUp()
            finally:
                for name in ours:
                    del options[name]

    def __call__(self, sources: Array) -> Array:
        self._sources.setArray(sources)
        with _explained(self._petsc):
            self._cycle.apply(self._sources, self._solution)
        return np.array(self._solution.getArray(readonly=True))
