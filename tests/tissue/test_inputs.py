"""What goes into a tissue: a diffusivity, a state, a model, and changes during a run."""

import math

import numpy as np
import pytest

import cellml_compile as cc
from tests.tissue.test_runs import SHEET, interrupted
from tests.tissues import after, excitable, merged, mm, model_file, passive, results


def decaying(**tables):
    """Uncoupled cells, in which w' = -k w and V' = w."""
    model = cc.load(model_file()).edit({"k": 0, "dot(w)": "-k * w", "dot(c.V)": "w"}, initial={"w": 1})
    return merged(passive((4,), 1, 0.001, cell={"model": model}, tissue={"conductivity": 0}), **tables)


def test_a_diffusivity_is_the_rate_at_which_a_mode_decays():
    config = passive(
        (1, 1),
        0.05,
        0.0005,
        region=[{"from": mm(0, 0), "diffusivity": {"along": "0.002 cm^2/ms", "across": 0}}],
    )
    config["tissue"] = {"diffusivity": "1 mm2/s", "capacitance": "3 uF/cm^2"}
    mode = np.outer(*[np.cos(np.linspace(0, math.pi, 21))] * 2)
    for tables, rate in (({}, 0.2), ({"region": []}, 0.002)):
        tissue = after(merged(config, cell={"state": {"V": mode}}, **tables), 0.5)
        assert -math.log(tissue.voltage[0, 0]) == pytest.approx(rate * math.pi**2 * 0.5, rel=0.003)


@pytest.mark.parametrize("solver", [{}, pytest.param({"coupling": "current"}, marks=pytest.mark.slow)])
def test_changes_come_at_their_times_and_places(solver):
    changes = [
        {"time": "0.5 ms", "parameters": {"k": 2}, "from": mm(2)},
        {"time": "0.25 ms", "state": {"w": np.arange(5.0), "V": 0}},
    ]
    tissue = after(decaying(change=changes, solver=solver), 1)
    late = np.arange(5) >= 2
    assert tissue["w"] == pytest.approx(np.arange(5) * np.where(late, math.exp(-1), 1), rel=1e-5)
    areas = 0.25 + np.where(late, (1 - math.exp(-1)) / 2, 0.5)
    assert tissue.voltage == pytest.approx(np.arange(5) * areas, rel=1e-5)


def test_a_checkpoint_keeps_what_was_set_and_undoes_what_came_later(tmp_path):
    tissue = after(decaying(), 0.1)
    tissue.save(tmp_path / "before")
    tissue["k"] = rates = np.arange(5.0)
    tissue.save(tmp_path / "field")
    tissue["k"], tissue["w"] = 3, 2
    tissue.save(tmp_path / "uniform")
    for other in (tissue, cc.Tissue(decaying())):
        for name, expected in (("field", np.exp(-rates)), ("before", 1), ("uniform", 2 * math.exp(-3))):
            other.restore(tmp_path / name)
            other.advance(1)
            assert other["w"] == pytest.approx(expected, rel=1e-4)


def test_a_run_with_a_drug_resumes_bit_for_bit(tmp_path):
    drugs = [{"time": f"{t} ms", "parameters": {"isi.g_si": g}} for t, g in ((1, 0), (6, 0.2))]
    config = merged(SHEET, change=drugs)
    cc.Tissue(config).run(tmp_path / "whole")
    assert cc.Tissue(config).run(interrupted(config, tmp_path / "cut"))["resumed_at_ms"] == 6
    assert results(tmp_path / "cut") == results(tmp_path / "whole")


@pytest.mark.slow
def test_a_chain_that_was_set_keeps_its_new_sum_through_a_checkpoint(tmp_path):
    rates = {"dot(a)": "b - 2 * a", "dot(b)": "2 * a - 2 * b + d", "dot(d)": "b - d"}
    model = cc.load(model_file()).edit(rates, initial={"a": 1, "b": 0, "d": 0})
    config = passive(
        (1,),
        1,
        0.01,
        cell={"model": model, "method": "sast1", "precision": "single"},
        solver={"checks": "off"},
    )
    tissue, other = after(config, 0.1), cc.Tissue(config)
    tissue["a"] = [2, 3]
    tissue.advance(0.1)
    tissue.save(tmp_path / "state")
    other.restore(tmp_path / "state")
    tissue.advance(1), other.advance(1)
    assert np.array_equal(other["a"], tissue["a"]) and other["a"][0] > 0.4


def test_the_velocity_is_tried_again_after_a_drug():
    """The operator stays fitted to the cells as they were."""
    tissue = cc.Tissue(excitable(2, solver={"space": "corrected"}, tissue={"conductivity": "0.02 S/m"}))
    tissue["g_Na"] = 5
    with pytest.warns(cc.AccuracyWarning, match="constants that were set by 0 ms.*too slow"):
        tissue.advance(0.1)


def dosed(*changes, duration):
    return excitable(
        2,
        solver={"space": "corrected", "duration": f"{duration} ms"},
        tissue={"conductivity": "0.02 S/m"},
        change=[
            {"time": f"{time} ms", "parameters": {"g_Na": dose}, **shape} for time, dose, shape in changes
        ],
    )


@pytest.mark.parametrize("harmless", [2, 10])
def test_the_last_of_several_doses_is_tried_too(harmless, tmp_path):
    config = dosed(*((time, 23, {}) for time in range(harmless)), (harmless, 5, {}), duration=12)
    with pytest.warns(cc.AccuracyWarning, match="constants that were set.*too slow"):
        assert cc.Tissue(config).run(tmp_path)["velocity_error"]["along"] < -0.1


def test_a_lesion_does_not_hide_a_drug_from_the_trial():
    tissue = cc.Tissue(dosed((0, 5, {"to": mm(1)}), (0, 0, {"from": mm(1.8)}), duration=1))
    with pytest.warns(cc.AccuracyWarning, match="constants that were set.*too slow"):
        tissue.advance(0.1)


def test_a_drug_that_leaves_no_steady_wave_is_pointed_out():
    with pytest.warns(cc.AccuracyWarning, match="no longer carries a steady wave"):
        after(dosed((0, 2, {}), duration=1), 0.1)


def test_a_resumed_run_knows_the_velocity_under_a_drug_that_was_washed_out(tmp_path):
    summaries = []
    for duration in (3, 4):
        tissue = cc.Tissue(dosed((1, 5, {}), (2, 23, {}), duration=duration))
        with pytest.warns(cc.AccuracyWarning, match="constants that were set by 1 ms.*too slow"):
            summaries.append(tissue.run(tmp_path, resume=True))
    assert summaries[1]["resumed_at_ms"] == 3
    assert summaries[1]["velocity_error"] == summaries[0]["velocity_error"]


def in_potassium(**tables):
    """The cells' rest rises by 9 mV, long before the pulse."""
    config = excitable(
        4, solver={"space": "corrected", "duration": "60 ms"}, tissue={"conductivity": "0.014 S/m"}
    )
    config["stimulus"][0]["start"] = "100 ms"
    return merged(config, **tables)


@pytest.mark.parametrize(
    "tables",
    [{"cell": {"parameters": {"Ko": 7.5}}}, {"change": [{"time": "0.02 ms", "parameters": {"Ko": 7}}]}],
)
def test_a_rest_that_rises_is_pointed_out_as_it_misleads_the_maps(tables):
    with pytest.warns(cc.AccuracyWarning, match="comes to rest at -7"):
        after(in_potassium(**tables), 0.1)
    for output in ({"maps_from": "90 ms"}, {"repolarisation": "-60 mV"}):
        after(in_potassium(**tables, output=output), 0.1)


def test_the_correction_is_fitted_to_cells_at_their_new_rest():
    config = in_potassium(cell={"parameters": {"Ko": 11}}, output={"maps_from": "90 ms"})
    fine = merged(config, grid={"spacing": "0.025 mm"}, solver={"step": "0.0025 ms", "space": "standard"})
    delays = [np.diff(after(each, 125).activation[::n][[10, 16]]) for each, n in ((config, 1), (fine, 8))]
    assert delays[0] == pytest.approx(delays[1], rel=0.02)


def test_a_name_that_some_cells_lack_is_pointed_out():
    tissue = cc.Tissue(decaying(region=[{"from": mm(3), "model": model_file()}]))
    tissue["w"] = 2 * tissue["w"]
    with pytest.warns(cc.AccuracyWarning, match=r"region\[1\].* has no w"):
        tissue["w"] = 3
    assert tissue["w"] == pytest.approx([3, 3, 3, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("w", [1, 2], "have shape"), ("w", np.nan, "must be finite"), ("x", 1, "x"), ("t", 1, "changes during")],
)
def test_what_cannot_be_set_leaves_the_tissue_as_it_was(name, value, message):
    tissue = cc.Tissue(decaying())
    with pytest.raises(cc.Error, match=message):
        tissue[name] = value
    tissue.advance(0.5)
    assert tissue.voltage == pytest.approx(0.5)


def test_a_state_vector_starts_every_cell_or_each(tmp_path):
    assert list(after(decaying(cell={"state": [2, 3]}), 0)["w"]) == [3] * 5
    np.save(tmp_path / "states.npy", np.arange(10).reshape(5, 2))
    tissue = cc.Tissue(
        decaying(cell={"state": str(tmp_path / "states.npy")}, region=[{"from": mm(4), "state": {"w": 0}}])
    )
    assert list(tissue.voltage) == [0, 2, 4, 6, 8] and list(tissue["w"]) == [1, 3, 5, 7, 0]


@pytest.mark.slow
def test_prepaced_cells_start_from_their_own_steady_states():
    gradient = np.repeat([0.02, 0.03, np.nan], 2)
    config = excitable(
        1,
        cell={"parameters": {"isi.g_si": gradient}, "prepace": "200 ms"},
        region=[{"from": mm(0.8), "parameters": {"isi.g_si": 0.01}, "state": {"V": -70}}],
    )
    tissue, stepper = cc.Tissue(config), cc.compile("luo_rudy_1991", expose=["isi.g_si"])
    for node, conductance in ((0, 0.02), (3, 0.03), (5, 0.01)):
        paced = stepper.simulate(20_000, protocol=cc.Pacing(200, 0), parameters={"isi.g_si": conductance})
        for name in stepper.state_names:
            expected = -70 if (node, name) == (5, "membrane.V") else paced[name][-1]
            assert tissue[name][node] == pytest.approx(expected, rel=2e-3)
    for pacing in ({"period": "500 ms", "current": "-1 uA/uF"}, {"period": "50 ms"}):
        with pytest.raises(cc.Error, match="does not fire and recover when it is paced"):
            cc.Tissue(excitable(1, cell={"prepace": pacing | {"beats": 4}}))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"tissue": {"diffusivity": "1 mm2/ms"}}, "diffusivity is given, and so is conductivity"),
        ({"cell": {"state": [1, 2]}}, r"cell.state must have shape \(8,\)"),
        ({"cell": {"state": [-0.08] * 8}}, "in volts"),
        ({"cell": {"state": [-80] * 8, "prepace": "1 s"}}, "prepace is given, and so is a whole state"),
        ({"change": [{"time": "1 ms"}]}, "changes nothing"),
        (
            {"change": [{"time": "1 ms", "parameters": {"g_Naa": 1}}]},
            r"(?s)change\[1\].parameters.g_Naa.*g_Na",
        ),
        ({"change": [{"time": "1 ms", "parameters": {"V": 1}}]}, "A state goes in `state`"),
        ({"change": [{"time": "1 ms", "state": {"V": 1}, "from": mm(9)}]}, "holds no node"),
        ({"change": [{"time": "1 ms", "state": {"V": 1, "membrane.V": 2}}]}, "membrane.V is set twice"),
        ({"output": {"record": "Cai"}}, "record needs frames"),
        ({"output": {"record": "Cax", "frames": "1 ms"}}, r"(?s)output.record: .*Cai"),
        ({"electrode": [{"at": mm(3), "name": "time"}]}, "which another column has too"),
        ({"electrode": [{"at": mm(3)}], "output": {"probes": False}}, "probes is false"),
    ],
)
def test_a_fault_is_found_before_the_run(tables, message):
    with pytest.raises(cc.Error, match=message):
        cc.Tissue(excitable(1, **tables))
