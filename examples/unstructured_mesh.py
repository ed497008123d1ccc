"""A wave goes round a hole in an unstructured mesh. scikit-fem diffuses the potential; a stepper runs the cells."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

import cellml_compile as cc

LENGTH, WIDTH, SPACING = 8.0, 3.0, 0.07  # mm
HOLE, RADIUS = np.array([5.5, 1.5]), 0.8  # mm
DIFFUSIVITY = np.diag([0.15, 0.05])  # mm^2/ms, along and across the fibres


def plate(length, width, spacing, hole=None, radius=0.0):
    """Triangles between points that are shaken off a grid. Any other mesh will do: see `skfem.Mesh.load`."""
    x, y = np.meshgrid(*(np.linspace(0, side, round(side / spacing) + 1) for side in (length, width)))
    points = np.column_stack([x.ravel(), y.ravel()])
    inner = ((points > 0) & (points < [length, width])).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.3, 0.3, (inner.sum(), 2)) * spacing
    if hole is None:
        return skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy())
    angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius / spacing), endpoint=False)
    rim = hole + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([points[np.linalg.norm(points - hole, axis=1) > radius + spacing / 2], rim])
    triangles = Delaunay(points).simplices
    outside = np.linalg.norm(points[triangles].mean(axis=1) - hole, axis=1) > radius
    return skfem.MeshTri(points.T.copy(), triangles[outside].T.copy())


def activation_times(mesh, cells, diffusivity, duration, dt, stimulus=lambda t: None, threshold=-20.0):
    """The monodomain equation, with a cell at each node, by Strang splitting and Crank-Nicolson."""
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    flux = skfem.BilinearForm(lambda u, v, _: dot(np.tensordot(diffusivity, grad(u), 1), grad(v))).assemble(
        basis
    )
    implicit, explicit = splu((mass + dt / 2 * flux).tocsc()), mass - dt / 2 * flux

    times = np.full(len(cells), np.nan)
    for _ in range(round(duration / dt)):
        before, current = cells.voltage, stimulus(cells.time + dt / 2)
        cells.advance(dt / 2, dt=dt / 2, stimulus=current)
        cells["V"] = implicit.solve(explicit @ cells.voltage)
        cells.advance(dt / 2, dt=dt / 2, stimulus=current)
        after = cells.voltage
        new = np.isnan(times) & (before < threshold) & (after >= threshold)
        times[new] = cells.time - dt * (after[new] - threshold) / (after[new] - before[new])
        if not np.isnan(times).any():
            break
    return times


def main():
    mesh = plate(LENGTH, WIDTH, SPACING, HOLE, RADIUS)
    x = mesh.p[0]
    no_pacing = cc.Pulse(0, duration=1, amplitude=0)  # takes the place of the model's own stimulus
    cells = cc.compile("luo_rudy_1991", "auto").cells(len(x), protocol=no_pacing)
    edge = np.where(x < 0.7, -80.0, 0.0)  # uA/uF
    times = activation_times(mesh, cells, DIFFUSIVITY, 50, 0.02, lambda t: edge if t < 1.5 else None)
    if np.isnan(times).any():
        sys.exit("the wave did not reach every node")

    plane = (x > 2) & (x < 4)
    print(f"{len(x)} nodes, the last activated at {times.max():.2f} ms")
    print(f"conduction velocity before the hole: {1 / np.polyfit(x[plane], times[plane], 1)[0]:.4f} m/s")
    figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
    figure.colorbar(axes.tricontourf(*mesh.p, mesh.t.T, times, 24), label="activation (ms)")
    axes.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    figure.savefig("unstructured_mesh.png")
    print("wrote unstructured_mesh.png")


if __name__ == "__main__":
    main()
