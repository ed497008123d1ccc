"""The Niederer slab on tetrahedra in fenicsx-beat, with our cells in it, side by side with our own tissue."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cellml_compile as cc
from benchmarks import boxes
from benchmarks.meshes import DT, SLAB, activated, slab, step_cost
from benchmarks.timing import Effort, Table, figure
from cellml_compile.runtime.arrays import Array

_METHOD, _CAPACITANCE = "sast1+uni", 1.4
_SOLVERS = {
    "its default, a direct solver": None,
    "conjugate gradients with Jacobi": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-7},
}


class _Peer:
    """It has Crank-Nicolson and first-order splitting. With `lumped`, it has our standard operator too."""

    def __init__(self, points: Array, elements: NDArray[Any], options: object, lumped: bool) -> None:
        import basix.ufl
        import beat
        import dolfinx
        import ufl
        from mpi4py import MPI

        shape = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=elements.astype(np.int64), x=points, e=shape)
        clock, self.pulse = dolfinx.fem.Constant(mesh, 0.0), dolfinx.fem.Constant(mesh, 0.0)
        rule = {"quadrature_rule": "vertex", "quadrature_degree": 1} if lumped else {}
        site = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        site.interpolate(lambda x: (x <= 1.5).all(axis=0))
        self._pde = beat.MonodomainModel(
            time=clock,
            mesh=mesh,
            M=ufl.as_matrix(np.diag([0.1334, 0.0176, 0.0176]).tolist()),
            I_s=self.pulse * site,
            C_m=_CAPACITANCE,
            dx=ufl.dx(domain=mesh, metadata=rule),
            params={"petsc_options": options} if options else None,
        )
        stepper = cc.compile("ten_tusscher_2006_epi", _METHOD)
        cells = beat.odesolver.DolfinODESolver(
            v_ode=dolfinx.fem.Function(self._pde.V),
            v_pde=self._pde.state,
            fun=partial(stepper.step, own_stimulus=False, threads=1),
            init_states=stepper.initial_state(),
            parameters=None,
            num_states=len(stepper.state_names),
            v_index=stepper.state_names.index(stepper.description.voltage or ""),
        )
        self._solver, self._steps = beat.MonodomainSplittingSolver(pde=self._pde, ode=cells), 0
        self._order = np.lexsort(self._pde.V.tabulate_dof_coordinates().round(6).T[::-1])

    def step(self) -> None:
        self.pulse.value = 50.0 * (self._steps < round(2 / DT))
        self._solver.step((self._steps * DT, (self._steps + 1) * DT))
        self._steps += 1

    def cost(self, steps: int = 4) -> float:
        began = time.process_time()
        for _ in range(steps):
            self.step()
        return (time.process_time() - began) * 1e9 / steps / len(self._order)

    def activation(self) -> Array:
        """In the order of a box's nodes."""
        times, voltage = np.full(len(self._order), np.nan), self._pde.state.x.array
        while np.isnan(times).any() and self._steps * DT < 100:
            before = voltage.copy()
            self.step()
            new = np.isnan(times) & (voltage >= 0)
            times[new] = DT * (self._steps - voltage[new] / (voltage[new] - before[new]))
        return np.asarray(times[self._order])


def side_by_side(effort: Effort) -> Table:
    points, elements = boxes.box(SLAB, 0.2)
    ours = cc.Tissue(slab(points, elements, np.eye(3)[0], cell={"method": _METHOD}), threads=1)
    timers: dict[str, Callable[[], float]] = {"cellml-compile, corrected": partial(step_cost, ours)}
    for name in effort.some(_SOLVERS):
        (peer := _Peer(points, elements, _SOLVERS[name], lumped=False)).cost(2)
        timers[f"fenicsx-beat, {name}"] = peer.cost
    table, costs = Table(["Solver", "ns per node and step", "Over ours"]), effort.interleave(timers)
    for name, cost in costs.items():
        table.add(name, figure(cost), figure(cost / costs["cellml-compile, corrected"]))
    return table


def agreement(effort: Effort) -> Table:
    """Both with lumped mass and Crank-Nicolson. To be quick, only the slab's first 4 by 3 by 3 mm."""
    points, elements = boxes.box((4, 3, 3) if effort.quick else SLAB, 0.2)
    solver = {"space": "standard", "diffusion": "crank-nicolson"}
    ours = activated(slab(points, elements, np.eye(3)[0], cell={"method": _METHOD}, solver=solver))
    theirs = _Peer(points, elements, _SOLVERS["conjugate gradients with Jacobi"], lumped=True).activation()
    table = Table(["Nodes", "Far corner, ours (ms)", "fenicsx-beat's", "Most that a node differs (ms)"])
    table.add(f"{len(ours):,}", f"{ours[-1]:.2f}", f"{theirs[-1]:.2f}", figure(np.abs(ours - theirs).max()))
    return table
