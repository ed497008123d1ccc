"""Finite elements, against closed forms and scikit-fem."""

import re

import numpy as np
import pytest

import cellml_compile as cc
from benchmarks.boxes import box
from cellml_compile.errors import UsageError
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.mesh.mesh_library import along_a_curve
from tests.meshed import TURN, of_a_box, passive_on, written
from tests.tissues import after, merged, mm

THREE = {"along": "1 S/m", "across": "0.5 S/m", "normal": "0.2 S/m"}


def pyramids(points, cubes):
    faces = [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)]
    tops = np.repeat(len(points) + np.arange(len(cubes)), 6)
    return np.vstack([points, points[cubes].mean(axis=1)]), np.column_stack(
        [cubes[:, faces].reshape(-1, 4), tops]
    )


def blocks_of(kind, size, spacing):
    if kind not in ("pyramid", "mixed"):
        points, elements = box([1] * size, spacing, kind, 0.15)
        return points, {kind: elements}
    points, cubes = box([1] * size, spacing, "hexahedron", 0.15)
    is_split = (points[cubes, 0].mean(axis=1) > 0.5) | (kind == "pyramid")
    points, split = pyramids(points, cubes[is_split])
    return points, {"pyramid": split, "hexahedron": cubes[~is_split]}


@pytest.mark.parametrize(
    ("kind", "size"),
    [("line", 1), ("triangle", 2), ("quad", 2), *((k, 3) for k in ("tetra", "wedge", "hexahedron", "mixed"))],
)
def test_a_mode_decays_at_second_order_in_space(tmp_path, kind, size):
    """The mesh is irregular and turned, with three conductivities."""
    errors = []
    for count in (6, 12):
        points, blocks = blocks_of(kind, size, 1 / count)
        mesh = written(tmp_path, points @ TURN, blocks, fibres=TURN[:2].ravel())
        tissue = cc.Tissue(passive_on(mesh, 1 / 36 / count**2, tissue={"conductivity": THREE}))
        tissue.voltage = mode = np.cos(np.pi * points[:, :size]).prod(axis=1)
        tissue.advance(1 / 36)
        errors.append(np.std(tissue.voltage - mode * np.exp(-(np.pi**2) / 36 * sum([1, 0.5, 0.2][:size]))))
    assert np.log2(errors[0] / errors[1]) > 1.8 and errors[1] < 0.004


def test_the_stiffness_is_that_of_scikit_fem(tmp_path):
    skfem = pytest.importorskip("skfem")
    points, elements = box([1, 1, 1], 1 / 3, shake=0.2)
    mesh = written(tmp_path, points, {"tetra": elements}, fibres=TURN[:2].ravel())
    run = cc.Tissue(passive_on(mesh, 1e-4, tissue={"conductivity": THREE}))._run
    domain, sigma = run.loop.domain, TURN.T @ np.diag([1, 0.5, 0.2]) @ TURN
    basis = skfem.Basis(skfem.MeshTet(points.T, elements.T), skfem.ElementTetP1())
    form = skfem.BilinearForm(lambda u, v, _: np.einsum("ij,i...,j...", sigma, u.grad, v.grad))
    order = domain.numbers(domain.nodes)
    ours = domain.stiffness(Material.intracellular(run.config)).toarray()[:, domain.margin :][:, : len(order)]
    assert ours == pytest.approx(form.assemble(basis).toarray()[np.ix_(order, order)], abs=2e-6)
    assert domain.volumes() == pytest.approx(skfem.LinearForm(lambda v, _: v).assemble(basis)[order])


def test_a_fibre_that_leaves_a_surface_is_laid_flat(tmp_path):
    found = []
    for fibre in ([1, 1, 0], [1, 1, 2]):
        mesh = of_a_box(tmp_path, [1, 1], 0.2, "triangle", 0.2, fibres=fibre)
        tissue = cc.Tissue(
            passive_on(mesh, 0.002, tissue={"conductivity": {"along": "1 S/m", "across": "0.1 S/m"}})
        )
        tissue.voltage = tissue.points[:, 0]
        tissue.advance(0.1)
        found.append(tissue.voltage)
    assert found[0] == pytest.approx(found[1], abs=1e-6) and np.ptp(found[0]) < 0.8


def test_a_line_between_two_sheets_is_as_wide_as_an_edge(tmp_path):
    points, quads = box([1, 1], 0.5, "quad")
    blocks = {"quad": np.vstack([quads, quads + 9]), "line": np.array([[7, 10]])}
    tissue = cc.Tissue(
        passive_on(written(tmp_path, np.vstack([points, points + np.eye(3)[0] * 2]), blocks), 0.01)
    )
    tissue.voltage = 1.0 * (np.arange(18) == 7)
    tissue.advance(40)
    assert tissue.voltage == pytest.approx((0.125 + 0.25) / 2.5, abs=1e-6)


def test_tags_give_a_sharp_change_of_conductivity(tmp_path):
    """A steady current from one end to the other."""
    mesh = of_a_box(tmp_path, [1, 0.25, 0.25], 0.125, tags=lambda at: 1 + (at[0] > 0.5))
    ends = [{"to": mm(0, 1, 1), "current": "-1 uA/uF"}, {"from": mm(1, 0, 0), "current": "1 uA/uF"}]
    region = [{"tags": 2, "conductivity": "4 S/m"}]
    tissue = after(
        passive_on(mesh, 4e-4, region=region, stimulus=[end | {"duration": "9 ms"} for end in ends]), 2
    )
    x, volts = tissue.points[:, 0], tissue.voltage
    drops = -np.diff([volts[x == at].mean() for at in (0.25, 0.5, 0.75)])
    assert drops == pytest.approx(0.0625 * 0.25 / np.array([1, 4]), rel=0.01)


def limit_of(config):
    with pytest.raises(UsageError, match="on this mesh is stable only up to") as refusal:
        cc.Tissue(merged(config, solver={"step": "1 ms"}))
    return float(re.search(r"up to (\S+) ms", str(refusal.value))[1])


def diffused(config, step, duration):
    tissue = cc.Tissue(merged(config, solver={"step": f"{step} ms"}))
    tissue.voltage = np.cos(np.pi * tissue.points[:, 0])
    tissue.advance(step * round(duration / step))
    return tissue.voltage / np.exp(-(np.pi**2) * tissue.time) - np.cos(np.pi * tissue.points[:, 0])


def test_a_few_slivers_do_not_set_the_step(tmp_path):
    points, elements = box([1, 1, 1], 0.1)
    clean = passive_on(written(tmp_path, points, {"tetra": elements}, name="clean"), 1)
    for row, weights in ((3000, [1, 1, 1, 1e-5]), (1500, [1, 1e-4, 1e-4, 1e-4]), (4400, [1, 1, 1e-4, 1e-4])):
        corners = elements[row].copy()  # A new node next to a face, a corner or an edge.
        points = np.vstack([points, np.average(points[corners], axis=0, weights=weights)])
        parts = np.where(np.eye(4, dtype=bool), len(points) - 1, corners)
        elements = np.vstack([elements, parts[1:]])
        elements[row] = parts[0]
    spoilt = passive_on(written(tmp_path, points, {"tetra": elements}), 1)
    limit = limit_of(spoilt)
    assert limit > 0.5 * limit_of(clean)
    assert np.std(diffused(spoilt, limit, 0.1)) < 1.3 * np.std(diffused(clean, limit, 0.1)) < 0.02


def test_a_part_that_is_fine_on_purpose_does_set_the_step(tmp_path):
    lengths = np.r_[np.full(200, 0.1), np.full(5, 0.01)]
    points, lines = np.outer(np.r_[0, np.cumsum(lengths)], [1, 0, 0]), np.arange(205)[:, None] + [0, 1]
    assert 0.9 < limit_of(passive_on(written(tmp_path, points, {"line": lines}), 1)) / (0.01**2 / 2) < 1.7


def test_the_order_of_the_nodes_goes_from_neighbour_to_neighbour():
    points = np.indices((8, 8, 8)).reshape(3, -1).T.astype(float)
    assert (np.abs(np.diff(points[np.argsort(along_a_curve(points))], axis=0)).sum(axis=1) == 1).all()
