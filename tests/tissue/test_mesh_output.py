"""What comes out of a mesh: its ECG, its velocities, its files and its picture."""

import math
from xml.etree import ElementTree

import numpy as np
import pytest

import cellml_compile as cc
from benchmarks.boxes import box
from cellml_compile.formats.meshes.mesh import Block, Mesh
from cellml_compile.tissue.output.front_speed import front_speed
from cellml_compile.tissue.output.views import view_of
from tests.building import ROOT
from tests.tissue.test_runs import interrupted
from tests.tissues import excitable, merged, mm, passive, results, saved

LETTERS = {"line": "Ln", "triangle": "Tr", "tetra": "Tt"}


def in_memory(points, elements, kind):
    rows = np.arange(len(elements))
    return Mesh(points, (Block(kind, elements, 0 * rows, rows),))


def on_mesh(config, folder, size, spacing, kind="tetra", shake=0.2):
    points, elements = box(size, spacing, kind, shake)
    np.savetxt(folder / "a.pts", points, header=str(len(points)), comments="")
    line = " ".join([LETTERS[kind], *["%d"] * elements.shape[1], "7"])
    np.savetxt(folder / "a.elem", elements, line, header=str(len(elements)), comments="")
    return {k: v for k, v in config.items() if k != "grid"} | {
        "mesh": {"file": str(folder / "a.pts"), "units": "mm"}
    }


@pytest.mark.parametrize(
    ("size", "kind", "plate"),
    [
        ((8,), "line", lambda d: 1 / d),
        ((8, 4), "triangle", lambda d: 2 * math.asinh(2 / d)),
        (
            (8, 4, 4),
            "tetra",
            lambda d: (
                8 * (2 * math.asinh(2 / math.hypot(2, d)) - d / 2 * math.atan(4 / d / math.hypot(d, 8**0.5)))
            ),
        ),
    ],
)
def test_the_ecg_of_a_ramp_is_that_of_a_charged_plate_at_each_end(tmp_path, size, kind, plate):
    electrode = {"at": mm(14, *(side / 2 for side in size[1:]))}
    tissue = cc.Tissue(on_mesh(passive((1,), 1, 1e-4, electrode=[electrode]), tmp_path, size, 0.5, kind))
    tissue.voltage = -10 * tissue.points[:, 0]
    tissue.advance(1e-4)
    expected = 10 * (plate(6) - plate(14)) / (4 * math.pi)
    assert tissue.ecg["electrode1"][0] == pytest.approx(expected, rel=0.004)


@pytest.mark.parametrize(
    ("kind", "dimensions"),
    [("line", 1), ("triangle", 2), ("quad", 2), ("tetra", 3), ("wedge", 3), ("hexahedron", 3)],
)
def test_a_plane_front_has_its_speed_on_any_elements(kind, dimensions):
    points, elements = box((4, 3, 3)[:dimensions], 1, kind, shake=0.25)
    direction = np.array([2.0, 3.0, 6.0][:dimensions])
    times = points[:, :dimensions] @ direction / np.linalg.norm(direction) / 0.6
    turned = points @ np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    assert front_speed(in_memory(turned, elements, kind), times, times + 100) == pytest.approx(0.6)


def test_the_two_views_show_opposite_faces_and_a_flat_mesh_its_plane():
    points, elements = box((2, 2, 2), 0.5, "wedge")
    view = view_of(in_memory(points, elements, "wedge"), np.ones(len(points), dtype=bool))
    towards = (points - 1) @ [0.5 * 0.75**0.5, -0.75, 0.5]
    front, back = np.hsplit(view.shown(towards), 2)
    assert np.nanmean(front) > 0.5 and np.nanmean(back) < -0.5
    points, elements = box((4, 2), 0.5, "triangle", shake=0.2)
    image = view_of(in_memory(points, elements, "triangle"), np.ones(len(points), dtype=bool)).shown(
        points[:, 0]
    )
    assert image == pytest.approx(np.tile((np.arange(480) + 0.5) / 120, (240, 1)))


def wedge(folder, **tables):
    config = excitable(
        *(6, 1, 1),
        electrode=[{"at": mm(9, 0, 0)}],
        change=[{"time": "3 ms", "parameters": {"isi.g_si": 0}, "to": mm(2, 1, 1)}],
        output={"frames": "2 ms", "record": "Cai", "beats": True, "checkpoints": "3 ms"},
    )
    return merged(on_mesh(config, folder, (6, 0.8, 0.8), 0.4), **tables)


def stored(folder, item):
    """As XDMF's readers take a DataItem."""
    dtype = f"<{item.get('NumberType')[0].lower()}{item.get('Precision')}"
    shape = [int(each) for each in item.get("Dimensions").split()]
    return np.fromfile(folder / item.text, dtype, math.prod(shape), offset=int(item.get("Seek"))).reshape(
        shape
    )


def test_a_run_writes_the_mesh_once_and_resumes(tmp_path):
    tissue, out = cc.Tissue(config := wedge(tmp_path)), tmp_path / "whole"
    tissue.run(out)
    assert cc.Tissue(config).run(interrupted(config, tmp_path / "cut"))["resumed_at_ms"] == 6
    assert results(tmp_path / "cut") == results(out)
    grids = ElementTree.parse(out / "frames.xdmf").findall("Domain/Grid/Grid")
    assert [float(grid.find("Time").get("Value")) for grid in grids] == [0, 2, 4, 6, 8, 10]
    points, elements = box((6, 0.8, 0.8), 0.4, shake=0.2)
    topology = stored(out, grids[-1].find("Topology/DataItem")).reshape(-1, 5)
    assert np.array_equal(stored(out, grids[-1].find("Geometry/DataItem")), points)
    assert set(topology[:, 0]) == {6} and np.array_equal(np.sort(topology[:, 1:]), np.sort(elements))
    fields = {each.get("Name"): stored(out, each[0]) for each in grids[-1].iter("Attribute")}
    assert fields["Cai"] == pytest.approx(tissue["Cai"]) and set(fields["tags"]) == {7}
    assert (out / "frames/frame_000005.bin").stat().st_size < 8 * len(points) + 200
    frames = cc.load_frames(out)
    assert np.array_equal(frames.points, points) and frames["voltage"][-1] == pytest.approx(tissue.voltage)
    maps = {each.get("Name"): each[0] for each in ElementTree.parse(out / "maps.xdmf").iter("Attribute")}
    assert stored(out, maps["activation"]) == pytest.approx(tissue.activation, nan_ok=True)


def test_the_arrays_of_the_first_version_are_read():
    frames = cc.load_frames(ROOT / "tests/releases/mesh_frames")
    assert list(frames.time) == [0.5] and frames.points.tolist() == [[0, 0, 0], [1, 0, 0], [0, 2, 0]]
    assert frames["voltage"].tolist() == [[-80, 0.5, 20]]


@pytest.mark.slow
def test_ranks_give_the_same_output(tmp_path, mpirun):
    cc.Tissue(config := wedge(tmp_path)).run(tmp_path / "one")
    part = merged(config, solver={"duration": "4 ms"}, output={"picture": True})
    done = mpirun(2, saved(tmp_path, part), "-o", tmp_path / "many")
    assert done.returncode == 0 and (tmp_path / "many/tissue.png").exists(), done.stderr
    assert cc.Tissue(config).run(tmp_path / "many", resume=True)["resumed_at_ms"] == 4
    one, many = results(tmp_path / "one"), results(tmp_path / "many")
    assert [name for name in {*one, *many} if one.get(name) != many.get(name)] == []
