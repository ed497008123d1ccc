"""What a tissue makes of a model: its potential, its stimulus, its scale and its initial state."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import CELL_UNITS
from tests.cellml_text import ode_model, reset, write
from tests.tissues import after, excitable, merged, mm, passive

pytestmark = pytest.mark.slow


def strand(folder, states, equations=None, units=CELL_UNITS, extra="", **tables):
    model = write(folder, ode_model(states, equations, units=units, extra=extra))
    return merged(passive((4,), 0.5, 0.01, cell={"model": model, "method": "euler"}), **tables)


def test_a_regions_state_is_laid_over_the_cells(tmp_path):
    stepper = cc.compile("luo_rudy_1991", "rl")
    cc.save_state(tmp_path / "state.json", stepper, state := stepper.simulate(150).final_state)
    saved = dict(zip(stepper.state_names, state))
    regions = [
        {"to": mm(0), "state": {"membrane_voltage": -30}},
        {"from": mm(0.2), "to": mm(0.2), "state": str(tmp_path / "state.json")},
        {"from": mm(0.4), "to": mm(0.4), "conductivity": 0, "tables": True},
    ]
    field = np.linspace(0.001, 0.004, 4)
    tissue = cc.Tissue(excitable(0.6, cell={"state": {"V": -60, "Cai": field}}, region=regions))
    assert list(tissue.voltage) == [-30, saved["membrane.V"], -60, -60]
    assert list(tissue["Cai"]) == [field[0], saved["calcium.Cai"], *field[2:]]
    tissue = cc.Tissue(excitable(0.6, cell={"state": str(tmp_path / "state.json")}, region=regions[:1]))
    assert list(tissue.voltage[:2]) == [-30, saved["membrane.V"]]
    assert set(tissue["Cai"]) == {saved["calcium.Cai"]}


@pytest.mark.parametrize(
    ("units", "rest", "size", "threshold"),
    [
        ("dimensionless", 0, 1, 0.5),
        ("mV", 0, 1, 0.5),
        ("mV", 0, 100, 50),
        ("dimensionless", -1, 3, 0.5),
        ("mV", -80, 100, -20),
    ],
)
def test_the_maps_follow_the_scale_of_the_potential(tmp_path, units, rest, size, threshold):
    states = {
        "V": (rest, f"{size} * (8 * u * (u - 0.15) * (1 - u) - u * r)"),
        "r": (0, "0.1 * u * u - 0.01 * r"),
    }
    kick = {"to": mm(1), "duration": "0.1 ms", "current": f"{-8 * size} uA/uF"}
    config = strand(
        tmp_path,
        states,
        {"u": f"(V - {rest}) / {size}"},
        {"t": "ms", "V": units},
        cell={"voltage_variable": "V"},
        tissue={"conductivity": "0.2 S/m"},
        solver={"duration": "60 ms"},
        stimulus=[kick],
        probe=[{"at": mm(4), "name": "end"}],
        output={"probes": "0.01 ms", "picture": False},
    )
    level = cc.Tissue(config).run(tmp_path)["activation_mv"]
    assert level == pytest.approx(threshold, abs=0.03 * size)
    tissue = after(config, 60)
    time, voltage = tissue.probes.values()
    top = voltage.argmax()
    assert tissue.activation[-1] == pytest.approx(time[np.argmax(voltage > level)], abs=0.01)
    back = top + np.argmax(voltage[top:] < rest + 0.1 * (voltage[top] - rest))
    assert tissue.repolarisation[-1] == pytest.approx(time[back], abs=0.011)
    weak = after(merged(config, stimulus=[kick | {"current": f"{-size} uA/uF"}]), 60)
    assert np.isnan(weak.activation).all()


@pytest.mark.parametrize("coupling", ["splitting", "current"])
@pytest.mark.parametrize("named", [{}, {"voltage_variable": "V"}])
def test_one_of_two_potentials_in_volts_and_seconds_is_converted(tmp_path, coupling, named):
    states = {
        "V": (-0.08, "-100 * (V + 0.07) - i_stim"),
        "W": (-0.08, "V - W"),
        "a": (0, "exp(V) - a"),
        "b": (0, "exp(W) - b"),
    }
    units = {"t": "second", "V": "volt", "W": "volt"}
    pulse = {"i_stim": "-9 if 0.001 < t < 0.002 else 0"}
    tissue = after(strand(tmp_path, states, pulse, units, cell=named, solver={"coupling": coupling}), 10)
    assert tissue.voltage == pytest.approx(-70 - 10 / np.e, abs=0.01)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ({"voltage_variable": "V"}, r"c.V is computed\n.*key voltage_variable"),
        ({"voltage_variable": False}, "cell.voltage_variable is false, and a tissue needs"),
        ({"stimulus_variable": True}, "cell.stimulus_variable must be a variable's name"),
        ({"voltage_variable": "qq"}, "cell: the membrane potential: .* no variable 'qq'"),
        ({"stimulus_variable": "V"}, r"none was found\n.*key voltage_variable"),
    ],
)
def test_what_cannot_be_diffused_is_refused_in_a_tissues_words(tmp_path, cell, message):
    with pytest.raises(cc.Error, match=message) as error:
        cc.Tissue(strand(tmp_path, {"q": (1, "-V")}, {"V": "q * q"}, units={"t": "ms"}, cell=cell))
    assert " --" not in str(error.value)


def test_a_potential_that_is_computed_from_a_charge_diffuses(tmp_path):
    mode = np.cos(np.linspace(0, np.pi, 9))
    cell = {"voltage_variable": "V", "state": {"V": mode - 80}, "parameters": {"C": 4}}
    config = strand(tmp_path, {"q": (-160, "-(V + 80)")}, {"V": "q / C", "C": 2}, cell=cell)
    tissue = after(config, 1)
    assert tissue.voltage + 80 == pytest.approx(mode * np.exp(-1 / 4 - (np.pi / 4) ** 2), abs=0.005)
    assert tissue["q"] == pytest.approx(4 * tissue.voltage)


def test_a_potential_that_falls_when_it_fires_is_warned_of(tmp_path):
    with pytest.warns(cc.AccuracyWarning, match="falls when it fires"):
        cc.Tissue(strand(tmp_path, {"V": (0, "-100 * u * (u - 0.15) * (1 - u)")}, {"u": "-V / 100"}))


def test_the_named_stimulus_is_switched_off_and_false_keeps_it(tmp_path):
    config = strand(tmp_path, {"V": (-80, "a + b")}, {"a": "3 if t < 1 else 0", "b": "5 if t < 1 else 0"})
    config["region"] = [
        {"from": mm(2), "stimulus_variable": "b"},
        {"from": mm(4), "stimulus_variable": False},
    ]
    tissue = after(merged(config, cell={"stimulus_variable": "a"}, tissue={"conductivity": 0}), 2)
    assert tissue.voltage[[0, 4, 8]] == pytest.approx([-75, -77, -72], abs=0.1)


def test_a_bias_current_that_is_set_acts(tmp_path):
    config = strand(tmp_path, {"V": (-70, "I_app - (V + 70)")}, {"I_app": 2})
    assert after(merged(config, cell={"parameters": {"I_app": 3}}), 20).voltage == pytest.approx(-67)


def test_an_amplitude_that_is_set_and_switched_off_is_warned_of(tmp_path):
    config = strand(tmp_path, {"V": (-70, "-i_stim")}, {"i_stim": "size if 1 < t < 2 else 0", "size": -2})
    with pytest.warns(cc.AccuracyWarning, match=r"(?s)size is set, but has no effect.*\[\[stimulus\]\]"):
        cc.Tissue(merged(config, cell={"parameters": {"size": -3}}))


LEAK = "-(V + 80) / 5"
SELF_PACED = {
    "a second pulse": (
        {"V": (-80, f"{LEAK} - i_stim + (90 if 30 < t < 31 else 0)")},
        {"i_stim": "-90 if 10 < t < 11 else 0"},
        "",
    ),
    "a clock": ({"V": (-80, f"{LEAK} + (90 if 30 < age < 31 else 0)"), "age": (0, "1")}, {}, ""),
    "a reset": ({"V": (-80, LEAK)}, {"late": "t - 30"}, reset("V", "late", 0, 20)),
}


@pytest.mark.parametrize("how", SELF_PACED)
def test_a_cell_that_paces_itself_is_warned_of_unless_that_is_meant(tmp_path, how):
    states, equations, extra = SELF_PACED[how]
    config = strand(tmp_path, states, equations, extra=extra)
    with pytest.warns(
        cc.AccuracyWarning, match=r"(?s)(pace itself|switched off)\n.*stimulus_variable"
    ) as said:
        assert np.isfinite(after(config, 40).activation).all()
    assert len(said) == 1 and " --" not in str(said[0].message)
    assert np.isfinite(after(merged(config, cell={"stimulus_variable": False}), 40).activation).all()


def test_a_slow_drift_beside_a_stimulus_is_no_pacing(tmp_path):
    states = {"V": (-80, f"{LEAK} - i_stim + t * 1e-5")}
    config = strand(
        tmp_path, states, {"i_stim": "-90 if 10 < t < 11 else 0"}, cell={"stimulus_variable": "i_stim"}
    )
    assert np.isnan(after(config, 20).activation).all()


def test_a_run_that_would_never_end_is_refused(tmp_path):
    tissue = cc.Tissue(passive((1,), 0.5, 0.01, cell={"step": "1e-7 ms"}, solver={"duration": "1e8 ms"}))
    for run in (lambda: tissue.advance(1e8), lambda: tissue.run(tmp_path / "out")):
        with pytest.raises(cc.Error, match=r"1e\+15 steps, which is too many"):
            run()
    assert not (tmp_path / "out").exists()
