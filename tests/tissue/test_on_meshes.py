"""A tissue on a mesh: its keys, its waves, its checkpoints and its ranks."""

import gc
import re
import weakref

import numpy as np
import pytest

import cellml_compile as cc
from benchmarks.boxes import box
from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.tissue.configuration import mesh_geometry
from tests.meshed import TURN, excitable_on, of_a_box, passive_on, written
from tests.tissues import after, excitable, merged, mm, results, saved

FIBROUS = {"conductivity": {"along": "0.175 S/m", "across": "0.03 S/m"}}
STANDARD = {"space": "standard"}


def test_right_triangles_are_the_grid(tmp_path):
    tables = {"tissue": FIBROUS | {"fibres": [1, 0, 0]}, "solver": STANDARD, "probe": [{"at": mm(2, 1)}]}
    tables["stimulus"] = [{"to": mm(1, 2), "duration": "1 ms", "current": "-100 uA/uF"}]
    mesh = after(excitable_on(of_a_box(tmp_path, [3, 2], 0.2, "triangle"), **tables), 8)
    grid = after(excitable(3, 2, **tables | {"tissue": FIBROUS}), 8)
    assert mesh.points == pytest.approx(grid.points.reshape(-1, 3)) and mesh.shape == (176,)
    assert mesh.activation == pytest.approx(grid.activation.ravel(), abs=0.05)
    assert mesh.probes["probe1"] == pytest.approx(grid.probes["probe1"], abs=1)


@pytest.mark.parametrize("shake", [0, 0.2])
def test_a_turned_and_shuffled_copy_has_the_same_times(tmp_path, shake):
    points, elements = box([3, 1.2, 0.8], 0.2, shake=shake)
    order = np.random.default_rng(0).permutation(len(points))
    found = []
    for turn, new in ((np.eye(3), np.arange(len(points))), (TURN, order)):
        mesh = written(tmp_path, points[new] @ turn, {"tetra": np.argsort(new)[elements]}, fibres=turn[0])
        pulse = {
            "nodes": np.flatnonzero(points[new].max(axis=1) < 0.9),
            "duration": "1 ms",
            "current": "-100 uA/uF",
        }
        cell = {"parameters": {"g_Na": 20 + points[new, 0]}}
        found.append(after(excitable_on(mesh, tissue=FIBROUS, stimulus=[pulse], cell=cell), 7).activation)
    assert found[1] == pytest.approx(found[0][order], abs=0.02)


def speed(config, across):
    tissue = after(config, 24 if across else 10)
    x, times = tissue.points[..., 0].ravel(), tissue.activation.ravel()
    return 1 / np.polyfit(x[abs(x - 3) < 1], times[abs(x - 3) < 1], 1)[0]


def true_speed(across):
    tissue = {"conductivity": FIBROUS["conductivity"]["across" if across else "along"]}
    return speed(
        excitable(5, grid={"spacing": "0.025 mm"}, tissue=tissue, solver={"step": "0.002 ms"}), across
    )


@pytest.mark.parametrize(
    ("shake", "across", "error"), [(0, True, 0.03), (0.25, False, 0.06), (0.25, True, 0.08)]
)
def test_the_default_corrects_the_velocity(tmp_path, shake, across, error):
    mesh = of_a_box(tmp_path, [5, 1], 0.25, "triangle", shake, fibres=[1 - across, +across, 0])
    config, true = excitable_on(mesh, tissue=FIBROUS), true_speed(across)
    assert speed(config, across) == pytest.approx(true, rel=error)
    assert speed(merged(config, solver=STANDARD), across) < 0.9 * true


def test_a_coarse_standard_mesh_is_warned_of(tmp_path):
    mesh = of_a_box(tmp_path, [3, 3], 0.25, "triangle", 0.1, fibres=[1, 0, 0])
    with pytest.warns(cc.AccuracyWarning, match="too slow across the fibres"):
        cc.Tissue(excitable_on(mesh, tissue=FIBROUS, solver=STANDARD))


def test_the_error_of_a_lattice_with_oblique_fibres_is_told_however_it_is_turned(tmp_path):
    """Along its rows a wave stays too slow, though the mean over the directions across the fibres is right."""
    points, elements = box([5, 1.5, 1.5], 0.25)
    mesh = written(tmp_path, points @ TURN, {"tetra": elements}, fibres=[0, 0.8, 0.6] @ TURN)
    pulse = {"mask": points[:, 0] < 1.1, "duration": "1 ms", "current": "-100 uA/uF"}
    with pytest.warns(cc.AccuracyWarning, match="too slow across the fibres") as caught:
        times = after(excitable_on(mesh, tissue=FIBROUS, stimulus=[pulse]), 24).activation
    timed = abs(points[:, 0] - 3) < 1
    error = 1 / np.polyfit(points[timed, 0], times[timed], 1)[0] / true_speed(True) - 1
    assert int(re.search(r"(\d+)% too", str(caught[0].message))[1]) == pytest.approx(-100 * error, abs=4)


def test_a_coarse_half_with_few_of_the_nodes_is_warned_of(tmp_path):
    points, elements = box([8, 2], 0.05, "quad")
    points[:, 0] = np.interp(points[:, 0], [0, 7.5, 8], [0, 7.5, 15])
    mesh = written(tmp_path, points, {"quad": elements})
    with pytest.warns(cc.AccuracyWarning, match="too slow"):
        cc.Tissue(excitable_on(mesh, solver=STANDARD | {"step": "0.002 ms"}))


def test_hexahedra_are_slow_on_their_diagonals(tmp_path):
    with pytest.warns(cc.AccuracyWarning, match="too slow across the fibres"):
        cc.Tissue(
            excitable_on(of_a_box(tmp_path, [2.4] * 3, 0.3, "hexahedron", fibres=[1, 0, 0]), tissue=FIBROUS)
        )


def test_the_corrected_operator_does_not_cross_a_scar(tmp_path):
    mesh = of_a_box(tmp_path, [3, 1], 0.2, "triangle", 0.1, tags=lambda at: 2 < at[0] < 2.2)
    tissue = after(excitable_on(mesh, region=[{"tags": [1], "conductivity": "0 S/m"}]), 6)
    beyond = tissue.points[:, 0] > 2.1
    assert np.ptp(tissue.voltage[beyond]) < 1e-9 and not np.isnan(tissue.activation[~beyond]).any()


def test_a_dip_ahead_of_a_front_is_not_taken_for_rest(tmp_path):
    """Cells that only leak go down by 30 mV, up by 130 mV, and back."""
    pulses = [
        {"to": mm(1, 0), "start": f"{start} ms", "duration": "0.1 ms", "current": f"{size} uA/uF"}
        for start, size in ((1, 300), (1.1, -1300))
    ]
    config = passive_on(of_a_box(tmp_path, [1], 0.5, "line"), 0.01, rate="-V", stimulus=pulses)
    tissue = after(merged(config, output={"activation": "50 mV"}), 5)
    assert tissue.repolarisation == pytest.approx(1.2 + np.log(10), abs=0.03)


def test_shapes(tmp_path):
    mesh = of_a_box(tmp_path, [2, 1], 0.5, "quad", tags=lambda at: 1 + (at[0] > 1))
    (tmp_path / "two.vtx").write_text("2\nintra\n0\n4\n")
    x = box([2, 1], 0.5, "quad")[0][:, 0]
    for shape, expected in [
        ({"tags": 2}, x >= 1),
        ({"tags": [2], "outside": True}, x < 1),
        ({"tags": 1, "from": mm(0.5, 0)}, (x >= 0.5) & (x <= 1)),
        ({"nodes": [0, 4]}, np.isin(np.arange(15), [0, 4])),
        ({"nodes": tmp_path / "two.vtx"}, np.isin(np.arange(15), [0, 4])),
        ({"mask": x == 2}, x == 2),
    ]:
        config = passive_on(mesh, 0.01, region=[shape | {"state": {"V": 1}}])
        assert np.array_equal(cc.Tissue(config).voltage, expected), shape
    part = cc.Tissue(passive_on(mesh, 0.01, tissue={"tags": 2, "outside": True}))
    assert np.array_equal(np.isnan(part.voltage), x > 1)


def test_a_fibre_of_zero_marks_a_bath(tmp_path):
    mesh = of_a_box(tmp_path, [2, 0.5], 0.5, "quad", fibres=np.outer([1, 1, 1, 0], [1, 0, 0]))
    with pytest.warns(cc.ModelWarning, match=r"mesh.elem:5: .* marks a bath"):
        tissue = cc.Tissue(passive_on(mesh, 0.01))
    assert np.array_equal(np.isnan(tissue.voltage), tissue.points[:, 0] == 2)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"grid": {}}, "mesh is given, and so is grid"),
        ({"mesh": {"units": "inch"}}, "mesh.units must be one of um, mm"),
        ({"probe": [{"at": mm(9, 0, 0)}]}, r"lies outside the mesh. The nearest node is 8 mm away"),
        ({"probe": [{"at": mm(1, 1)}]}, r"a length for each axis \(3\)"),
        ({"tissue": {"to": mm(0.6, 1, 1)}, "probe": [{"at": mm(1, 1, 1)}]}, "lies outside the tissue"),
        ({"tissue": {"to": mm(0.1, 1, 1)}}, "holds no whole element"),
        ({"tissue": {"tags": 7}}, "no element has that tag"),
        ({"tissue": {"nodes": [27]}}, "has 27, and the mesh's nodes count from 0 to 26"),
        ({"tissue": {"nodes": [0.5]}}, "must list the numbers of nodes"),
        (
            {"tissue": {"conductivity": {"along": "3 S/m", "across": "2 S/m", "normal": "1 S/m"}}},
            "with sheets",
        ),
        ({"tissue": FIBROUS | {"fibres": np.zeros((27, 3))}}, "has no direction at"),
    ],
)
def test_a_fault_is_named(tmp_path, tables, message):
    with pytest.raises(UsageError, match=message):
        cc.Tissue(merged(passive_on(of_a_box(tmp_path, [1, 1, 1], 0.5), 0.001), **tables))


def test_what_is_missing_is_named(tmp_path):
    mesh = of_a_box(tmp_path, [1, 1, 1], 0.5)
    with pytest.raises(UsageError, match=r"mesh\.units is missing"):
        cc.Tissue(passive_on({"file": mesh["file"]}, 0.001))
    with pytest.raises(UsageError, match=r"tags needs a \[mesh\]"):
        cc.Tissue(excitable(2, tissue={"tags": 1}))
    with pytest.warns(cc.ModelWarning, match="the mesh has no fibres"):
        cc.Tissue(passive_on(mesh, 0.001, tissue=FIBROUS))


def test_a_mesh_too_large_for_memory_is_refused_before_it_is_built(tmp_path, monkeypatch):
    config = passive_on(of_a_box(tmp_path, [150, 150], 1, "quad"), 0.01)
    monkeypatch.setattr(arrays, "_memory", lambda: 8e6)
    monkeypatch.setattr("cellml_compile.tissue.mesh.mesh_domain.take_part", None)
    with pytest.raises(UsageError, match=r"of 22,801 nodes, would take .* GB"):
        cc.Tissue(config)


def test_the_whole_mesh_is_let_go(tmp_path, monkeypatch):
    read, kept = mesh_geometry.read_mesh, []

    def reading(*arguments):
        mesh = read(*arguments)
        kept.extend(map(weakref.ref, (mesh.points, mesh.blocks[0].nodes, mesh.fibres.along)))
        return mesh

    monkeypatch.setattr(mesh_geometry, "read_mesh", reading)
    tissue = cc.Tissue(passive_on(of_a_box(tmp_path, [1, 1, 1], 0.5, fibres=[1, 0, 0]), 0.001))
    gc.collect()
    assert [each() is None for each in kept] == [True] * 3 and tissue.points.shape == (27, 3)


def varied(folder, **tables):
    """Irregular at one end, with a scar and two kinds of cell."""
    points, elements = box([3, 1.2, 0.8], 0.2)
    points = np.where(points[:, :1] > 1.5, box([3, 1.2, 0.8], 0.2, shake=0.2)[0], points)
    mesh = written(folder, points, {"tetra": elements}, lambda at: at[0] > 2, [1, 0, 0])
    regions = [
        {"tags": 1, "parameters": {"g_Na": 18}},
        {"centre": mm(1.6, 0, 0), "radius": "0.3 mm", "conductivity": "0 S/m"},
    ]
    probes = [{"at": mm(3, 1, 0), "record": "Cai"}]
    config = excitable_on(mesh, tissue=FIBROUS, region=regions, probe=probes, solver={"duration": "6 ms"})
    return merged(config, **tables)


@pytest.mark.parametrize("solver", [{}, {"step": "auto"}, {"diffusion": "crank-nicolson", "order": 2}])
def test_a_checkpoint_goes_on_to_the_last_bit(tmp_path, solver):
    config = varied(tmp_path, solver=solver)
    first, second = after(config, 2, threads=1), cc.Tissue(config, threads=2)
    first.save(tmp_path / "saved")
    second.restore(tmp_path / "saved")
    for each in (first, second):
        each.advance(3)
    assert np.array_equal(first["Cai"], second["Cai"]) and np.nanmax(first.activation) > 3


def test_a_checkpoint_of_another_mesh_is_refused(tmp_path):
    cc.Tissue(passive_on(of_a_box(tmp_path, [1, 1], 0.25, "quad"), 0.001)).save(tmp_path / "saved")
    with pytest.raises(cc.Error, match="the mesh of the configuration changed"):
        cc.Tissue(passive_on(of_a_box(tmp_path, [1, 1], 0.25, "quad", 0.1), 0.001)).restore(
            tmp_path / "saved"
        )


@pytest.mark.slow
def test_ranks_give_the_same_files_and_resume_each_other(tmp_path, mpirun):
    pytest.importorskip("pymetis")
    config = varied(tmp_path, electrode=[{"at": mm(5, 0, 0)}], output={"frames": "2 ms"})
    assert cc.Tissue(path := saved(tmp_path, config)).run(tmp_path / "one")["activated"] > 400
    for ranks, duration, words in ((3, "2 ms", []), (2, "4 ms", ["--resume"])):
        part = saved(tmp_path, merged(config, solver={"duration": duration}), "part.toml")
        done = mpirun(ranks, part, "-o", tmp_path / "many", *words)
        assert done.returncode == 0, done.stderr
    assert cc.Tissue(path).run(tmp_path / "many", resume=True)["resumed_at_ms"] == 4
    assert results(tmp_path / "many") == results(tmp_path / "one")


def test_a_bidomain_of_equal_ratios_is_the_monodomain(tmp_path):
    pytest.importorskip("pyamg")
    mesh = of_a_box(tmp_path, [3, 1.2], 0.2, "triangle", 0.2, fibres=[2, 1, 0])
    double = {"along": "0.35 S/m", "across": "0.06 S/m"}
    outer = {"extracellular_conductivity": double, "tolerance": "1e-6 mV"}
    two = after(excitable_on(mesh, tissue={"conductivity": double}, bidomain=outer), 6)
    assert two.activation == pytest.approx(after(excitable_on(mesh, tissue=FIBROUS), 6).activation, abs=0.02)


@pytest.mark.slow
def test_a_rank_may_have_no_tissue(tmp_path, mpirun):
    pytest.importorskip("pymetis")
    mesh = of_a_box(tmp_path, [30, 1], 0.2, "triangle", 0.1)
    path = saved(tmp_path, excitable_on(mesh, tissue={"to": mm(2, 1)}, solver={"duration": "3 ms"}))
    assert (done := mpirun(2, path, "-o", tmp_path / "two")).returncode == 0, done.stderr
    assert cc.Tissue(path).run(tmp_path / "one")["activated"] > 40
    assert results(tmp_path / "two") == results(tmp_path / "one")
