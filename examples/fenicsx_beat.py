"""fenicsx-beat diffuses the potential along a strip, and calls a stepper for its cells. It needs FEniCSx."""

from functools import partial

import beat
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

import cellml_compile as cc

LENGTH, SPACING = 6.0, 0.05  # mm
DIFFUSIVITY = 0.1  # mm^2/ms
DT = 0.02  # ms


def activation_times(stepper, duration=15.0):
    """The position of each of this rank's nodes along the strip, and when its potential passed -20 mV."""
    corners, divisions = [(0, 0), (LENGTH, 2 * SPACING)], (round(LENGTH / SPACING), 2)
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, divisions)
    time = dolfinx.fem.Constant(mesh, 0.0)
    pulse = ufl.conditional(
        ufl.And(ufl.lt(ufl.SpatialCoordinate(mesh)[0], 0.7), ufl.lt(time, 1.5)), 80.0, 0.0
    )
    tissue = beat.MonodomainModel(time=time, mesh=mesh, M=DIFFUSIVITY, I_s=pulse)
    x = tissue.V.tabulate_dof_coordinates()[:, 0]

    cells = beat.odesolver.DolfinODESolver(
        v_ode=dolfinx.fem.Function(tissue.V),
        v_pde=tissue.state,
        fun=partial(stepper.step, own_stimulus=False),
        init_states=stepper.initial_state(),
        parameters={"ik.g_K": 0.2 + 0.15 * x / LENGTH},  # one for each node
        num_states=len(stepper.state_names),
        v_index=stepper.state_names.index(stepper.description.voltage),
    )
    solver, times = beat.MonodomainSplittingSolver(pde=tissue, ode=cells), np.full(len(x), np.inf)
    for t in DT * np.arange(round(duration / DT)):
        solver.step((t, t + DT))
        times[np.isinf(times) & (tissue.state.x.array > -20)] = t + DT
    return x, times


if __name__ == "__main__":
    x, times = activation_times(cc.compile("luo_rudy_1991", "grl1"))
    middle = (x > 2) & (x < 5)
    print(f"conduction velocity: {1 / np.polyfit(x[middle], times[middle], 1)[0]:.3f} m/s")
