"""The bidomain on PETSc and on real ranks, against pyamg in one process. `.ci/petsc` runs these."""

import pickle

import numpy as np
import pytest

import cellml_compile as cc
from benchmarks import boxes
from tests.tissues import after, excitable, merged, mm, results, saved

pytest.importorskip("petsc4py")
pytest.importorskip("pyamg")
pytestmark = pytest.mark.slow

OUTER = {"extracellular_conductivity": {"along": "0.62 S/m", "across": "0.24 S/m"}}
INNER = {"conductivity": {"along": "0.17 S/m", "across": "0.019 S/m"}}
CATHODE = {"kind": "extracellular", "centre": mm(0.6, 1.6), "radius": "0.3 mm", "duration": "1 ms"}
SHEET = excitable(
    6,
    3,
    tissue=INNER | {"fibres": "20 deg"},
    solver={"checks": "off", "duration": "3 ms"},
    bidomain=OUTER,
    probe=[{"at": mm(1.6, 1.6)}],
)
BATH = merged(
    SHEET,
    tissue={"from": mm(1, 1), "to": mm(5, 2)},
    bidomain={"bath_conductivity": "1 S/m"},
    stimulus=[CATHODE | {"current": "-1.5 A/cm^3"}],
    ground=[{"from": mm(6, 0)}],
)

EACH_CASE = """
import pickle, sys
from mpi4py import MPI
import cellml_compile as cc

found = {}
for name, config in pickle.load(open(sys.argv[1], "rb")).items():
    try:
        tissue = cc.Tissue(config, communicator=MPI.COMM_WORLD)
        tissue.advance(3)
        found[name] = tissue.activation, tissue.extracellular, tissue.probes
    except cc.Error as error:
        found[name] = str(error)
if MPI.COMM_WORLD.rank == 0:
    pickle.dump(found, open(sys.argv[2], "wb"))
"""


def on_a_mesh(folder):
    """Irregular tetrahedra in a random order, with a bath above."""
    points, elements = boxes.box((3, 1.2, 0.8), 0.2, shake=0.15)
    order = np.random.default_rng(0).permutation(len(points))
    rows = np.column_stack([np.argsort(order)[elements], points[elements, 2].mean(axis=1) > 0.4])
    np.savetxt(folder / "m.pts", points[order], header=str(len(points)), comments="")
    np.savetxt(folder / "m.elem", rows, "Tt %d %d %d %d %d", header=str(len(rows)), comments="")
    return {key: table for key, table in SHEET.items() if key != "grid"} | {
        "mesh": {"file": str(folder / "m.pts"), "units": "mm"},
        "tissue": INNER | {"fibres": [2, 1, 0], "tags": [0]},
        "bidomain": OUTER | {"bath_conductivity": "1 S/m"},
        "stimulus": [SHEET["stimulus"][0] | {"to": mm(1, 1, 1)}],
        "probe": [{"at": mm(2.8, 1, 0.8)}],
    }


def cases(folder):
    islands = np.ones((31, 16))
    islands[:, 8] = islands[24] = 0  # Two parts cross the ranks' borders, and two do not.
    mesh = on_a_mesh(folder)
    return {
        "sheet": SHEET,
        "bath": BATH,
        "islands": merged(SHEET, tissue={"mask": islands}, probe=[], ground=[{"to": mm(0, 0)}]),
        "a rank all grounded": merged(SHEET, ground=[{"from": mm(3, 0)}]),
        "second order": merged(BATH, solver={"order": 2, "diffusion": "crank-nicolson"}),
        "corrected": merged(SHEET, solver={"space": "corrected"}),
        "local steps": merged(BATH, solver={"step": "auto"}),
        "mesh": mesh,
        "standard mesh": merged(mesh, solver={"space": "standard"}),
    }


FAULTS = {
    "has no way out": merged(BATH, ground=[]),
    "holds no node": merged(SHEET, ground=[{"from": mm(7, 0)}]),
    "runs in one process": merged(SHEET, bidomain={"solver": "pyamg"}),
    "membrane.V": merged(SHEET, stimulus=[SHEET["stimulus"][0] | {"current": "-1e12 uA/uF"}]),
}


def assert_same(found, config):
    activation, outer, probes = found
    one = after(config, 3)
    assert (
        np.isfinite(one.activation).sum() > 10
        and np.nanmax(one.extracellular) > np.nanmin(one.extracellular) + 5
    )
    assert activation == pytest.approx(one.activation, abs=2e-4, nan_ok=True)
    assert outer == pytest.approx(one.extracellular, abs=0.01, nan_ok=True)
    assert list(probes) == list(one.probes)
    for name in (name for name in probes if "extracellular" in name):
        assert probes[name] == pytest.approx(one.probes[name], abs=0.01)


def test_three_ranks_give_what_one_process_does(tmp_path, mpirun):
    pytest.importorskip("pymetis")
    configs = cases(tmp_path)
    (tmp_path / "in").write_bytes(pickle.dumps(FAULTS | configs))
    done = mpirun(3, tmp_path / "in", tmp_path / "out", program=("-c", EACH_CASE))
    assert done.returncode == 0, done.stderr
    found = pickle.loads((tmp_path / "out").read_bytes())
    for message in FAULTS:
        assert message in found[message]
    for name, config in configs.items():
        print(name)
        assert not isinstance(found[name], str), found[name]
        assert_same(found[name], config)


@pytest.mark.parametrize("kind", ["hypre", "gamg"])
def test_one_process_can_use_either_multigrid_of_petsc(kind):
    options = pytest.importorskip("petsc4py.PETSc").Options()
    options["bidomain_pc_type"] = kind
    try:
        tissue = after(merged(BATH, bidomain={"solver": "petsc"}), 3)
    finally:
        del options["bidomain_pc_type"]
    assert_same((tissue.activation, tissue.extracellular, tissue.probes), BATH)
    assert tissue._run.loop.elliptic.space.cycles < 3 * 150


def test_ranks_resume_to_the_bit_and_on_any_number(tmp_path, mpirun):
    config = merged(on_a_mesh(tmp_path), output={"frames": "1 ms"})
    whole, part = (
        saved(tmp_path, config),
        saved(tmp_path, merged(config, solver={"duration": "1 ms"}), "part.toml"),
    )
    for path, folder, words in ((whole, "whole", ()), (part, "parts", ()), (whole, "parts", ("--resume",))):
        done = mpirun(2, path, "-o", tmp_path / folder, *words)
        assert done.returncode == 0, done.stderr
        if path == part:
            alone = cc.Tissue(whole)
            alone.restore(tmp_path / "parts/checkpoint")
    assert results(tmp_path / "parts") == results(tmp_path / "whole")
    alone.advance(2)
    assert np.isfinite(alone.activation).sum() > 50
    assert alone.activation == pytest.approx(
        np.load(tmp_path / "whole/activation.npy"), abs=2e-4, nan_ok=True
    )
