"""The bidomain, against the monodomain and against closed forms."""

import sys

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.tissue.material import Material
from tests.tissues import after, excitable, merged, mm, passive

pytest.importorskip("pyamg")


def scaled(factor):
    return {"along": f"{0.2 * factor} S/m", "across": f"{0.05 * factor} S/m"}


@pytest.mark.parametrize(
    ("solver", "ground", "error"),
    [
        ({}, [], 1e-5),
        ({"order": 2}, [{"to": mm(0, 0)}], 1e-5),
        ({"coupling": "current"}, [], 1e-5),
        ({"diffusion": "crank-nicolson"}, [], 0.05),
        ({"diffusion": "crank-nicolson", "order": 2}, [], 0.001),
    ],
)
@pytest.mark.slow
def test_equal_anisotropy_ratios_give_the_monodomain(solver, ground, error):
    shape = {"fibres": "30 deg", "centre": mm(2, 1), "radius": "0.5 mm", "outside": True}
    one = after(excitable(4, 2, tissue=shape | {"conductivity": scaled(0.75)}, solver=solver), 10)
    bidomain = {"extracellular_conductivity": scaled(3), "tolerance": "1e-6 mV"}
    tables = {"tissue": shape | {"conductivity": scaled(1)}, "solver": solver, "ground": ground}
    two = after(excitable(4, 2, bidomain=bidomain, **tables), 10)
    assert np.isfinite(one.activation[-1, -1])
    assert two.activation == pytest.approx(one.activation, abs=error, nan_ok=True)
    assert np.nanstd(two.extracellular + two.voltage / 4) < 1e-6


def test_multigrid_meets_the_default_tolerance_on_a_larger_slab():
    one = after(excitable(5, 3, 1.6, tissue={"conductivity": scaled(0.75), "fibres": [2, 1, 1]}), 2)
    tables = {"tissue": {"conductivity": scaled(1), "fibres": [2, 1, 1]}}
    two = after(excitable(5, 3, 1.6, bidomain={"extracellular_conductivity": scaled(3)}, **tables), 2)
    assert np.ptp(one.voltage) > 90 and np.abs(two.voltage - one.voltage).max() < 0.02
    assert np.ptp(two.extracellular + two.voltage / 4) < 0.005


def in_a_bath(spacing, **tables):
    """A passive strand from 1 to 3 mm, through which 1 uA/mm^2 flows along x. Its faces lie between nodes."""
    anode = {"to": mm(0), "kind": "extracellular", "duration": "1 s", "current": f"{2 / spacing} uA/mm^3"}
    config = passive(
        (4 + spacing,),
        spacing,
        0.01,
        "-4 * V",
        tissue={"from": mm(1 + spacing), "to": mm(3)},
        solver={"diffusion": "crank-nicolson", "step": "0.002 ms"},
        bidomain={"extracellular_conductivity": "3 S/m", "bath_conductivity": "2 S/m"},
        stimulus=[anode],
        ground=[{"from": mm(4 + spacing)}],
    )
    return config | tables


def test_a_field_polarises_a_strand_in_a_bath_as_cable_theory_says():
    tissue = after(in_a_bath(0.05), 3)
    (x,), constant = tissue.axes, (1 * 3 / (1 + 3) / 4) ** 0.5
    exact = constant / 3 * np.sinh((x - 2.025) / constant) / np.cosh(1 / constant)
    inside = np.isfinite(tissue.voltage)
    assert inside.sum() == 40 and tissue.voltage[inside] == pytest.approx(exact[inside], abs=0.01 * exact[60])
    outer = tissue.extracellular
    assert outer[-1] == 0 and np.diff(outer)[[0, 10, 70]] == pytest.approx(-0.05 / 2)


def test_with_no_ground_the_currents_must_balance():
    config = in_a_bath(0.25, ground=[])
    with pytest.raises(cc.Error, match=r"stimulus\[1\] has no way out.*\n.*ground"):
        after(config, 0.1)
    cathode = config["stimulus"][0] | {"from": mm(4.25), "to": mm(5), "current": "-8 uA/mm^3"}
    free, grounded = (
        after(config | {"stimulus": [*config["stimulus"], cathode]}, 0.1),
        after(in_a_bath(0.25), 0.1),
    )
    assert free.voltage == pytest.approx(grounded.voltage, nan_ok=True)
    assert free.extracellular[0] == pytest.approx(-free.extracellular[-1])


def test_probes_give_both_potentials_and_change_nothing():
    probes = [{"name": "bath", "at": mm(0.5)}, {"name": "end", "at": mm(3)}]
    tissue = after(in_a_bath(0.25, probe=probes), 0.2)
    assert {name: values[-1] for name, values in tissue.probes.items()} == {
        "time": pytest.approx(0.2),
        "bath:extracellular": tissue.extracellular[2],
        "end": tissue.voltage[12],
        "end:extracellular": tissue.extracellular[12],
    }
    assert np.array_equal(tissue.voltage, after(in_a_bath(0.25), 0.2).voltage, equal_nan=True)


def test_without_pyamg_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(cc.Error, match="pip install pyamg"):
        cc.Tissue(in_a_bath(0.25))


def test_without_petsc_the_ways_to_get_it_are_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    with pytest.raises(cc.Error, match=r"needs the package petsc4py.*\n.*python3-petsc4py"):
        cc.Tissue(merged(in_a_bath(0.25), bidomain={"solver": "petsc"}))


WIDE = excitable(
    12,
    7,
    tissue={"conductivity": {"along": "0.17 S/m", "across": "0.019 S/m"}, "fibres": "30 deg"},
    solver={"checks": "off"},
    bidomain={"extracellular_conductivity": {"along": "0.62 S/m", "across": "0.24 S/m"}},
)
"""Too large to be solved directly."""


@pytest.mark.parametrize(("order", "cycles"), [(1, 1.6), (2, 3)])
def test_steps_with_few_cycles_give_the_times_of_tight_ones(order, cycles):
    config = merged(WIDE, solver={"order": order})
    usual, tight = after(config, 3), after(merged(config, bidomain={"tolerance": "1e-6 mV"}), 3)
    assert np.nanmax(tight.activation) > 2.5
    assert usual.activation == pytest.approx(tight.activation, abs=5e-5, nan_ok=True)
    assert usual._run.loop.elliptic.space.cycles < cycles * 150


@pytest.mark.parametrize(("probes", "error"), [(2, 1e-6), (30, 1e-3)])
@pytest.mark.parametrize("ground", [[], [{"from": mm(12, 7)}]])
def test_fields_and_probes_are_those_of_a_direct_solve(probes, error, ground):
    from scipy.sparse.linalg import spsolve

    places = [{"at": mm(round(0.2 * index, 1), 0)} for index in range(probes)]
    tissue = after(merged(WIDE, probe=places, ground=ground), 1)
    config, domain = tissue._run.config, tissue._run.loop.domain
    inner, outer = (
        domain.stiffness(each)[:, domain.margin : -domain.halo] for each in Material.spaces(config)
    )
    exact = np.append(spsolve((inner + outer)[:-1, :-1], -(inner @ tissue.voltage.ravel())[:-1]), 0)
    exact = (exact - (0 if ground else np.average(exact, weights=domain.volumes()))).reshape(tissue.shape)
    sampled = [tissue.probes[f"probe{index + 1}:extracellular"][-1] for index in range(probes)]
    assert np.ptp(exact) > 10 and sampled == pytest.approx(exact[:probes, 0], abs=error)
    assert tissue.extracellular == pytest.approx(exact, abs=1e-3)


def test_a_resumed_run_owes_what_the_unbroken_one_did(tmp_path):
    whole, resumed = after(WIDE, 1), cc.Tissue(WIDE)
    whole.save(tmp_path / "state")
    resumed.restore(tmp_path / "state")
    assert np.ptp(resumed.extracellular) > 10  # Looking changes nothing.
    whole.advance(0.5)
    resumed.advance(0.5)
    assert np.array_equal(resumed.voltage, whole.voltage)
