"""Cells in a tissue: methods, couplings, regions and failures."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import ROOT
from tests.tissues import after, excitable, mm, model_file, passive


@pytest.fixture(scope="module")
def cable():
    """The strand's activation times from scipy, on the exact equations."""
    from scipy.integrate import solve_ivp

    stepper = cc.compile("luo_rudy_1991", "rl")
    at, size = stepper.state_names.index("membrane.V"), len(stepper.state_names)

    def rates(t, y, stimulus):
        y = y.reshape(11, size)
        change = np.array([stepper.rhs(0, row) for row in y])
        change[:, at] += 0.125 / 0.04 * np.diff(np.pad(y[:, at], 1, "reflect"), 2) + stimulus * (
            np.arange(11) <= 5
        )
        return change.ravel()

    first = solve_ivp(rates, (0, 1), np.tile(stepper.initial_state(), 11), args=(100,), rtol=1e-7, atol=1e-9)
    last = lambda t, y, _: y[10 * size + at] + 20  # noqa: E731
    return solve_ivp(rates, (1, 4), first.y[:, -1], args=(0,), rtol=1e-7, atol=1e-9, events=last).t_events[0][
        0
    ]


@pytest.mark.parametrize(
    ("cell", "solver", "error"),
    [
        ({}, {"step": "0.001 ms"}, 0.01),
        ({"step": "0.0005 ms"}, {"step": "0.01 ms", "order": 2}, 0.005),
        ({"options": {"multiple": 2}}, {"step": "0.001 ms"}, 0.01),
        ({"method": "rosenbrock"}, {"step": "0.01 ms", "order": 2, "diffusion": "crank-nicolson"}, 0.001),
        ({}, {"step": "0.001 ms", "coupling": "current", "diffusion": "crank-nicolson"}, 0.01),
        ({"method": "cvode"}, {"step": "0.002 ms"}, 0.01),
        ({"method": "cvode"}, {"step": "0.02 ms", "order": 2}, 0.003),
    ],
)
@pytest.mark.slow
@pytest.mark.long
def test_a_wave_arrives_when_it_does_in_the_unsplit_equations(cable, cell, solver, error):
    if cell.get("method") == "cvode":
        pytest.importorskip("sksundae")
    assert after(excitable(2, cell=cell, solver=solver), 4).activation[-1] == pytest.approx(cable, abs=error)


def test_the_cells_own_stimulus_is_off():
    stepper = cc.compile("luo_rudy_1991", "rl")
    assert stepper.simulate(200).voltage.max() > 0
    tissue = after(excitable(1, stimulus=[]), 200)
    assert np.isnan(tissue.activation).all() and tissue.voltage.max() < -80


def test_a_model_that_time_drives_with_no_known_stimulus_warns():
    with pytest.warns(cc.AccuracyWarning, match="depends on time"):
        cc.Tissue(passive((1,), 0.5, 0.01, "sin(t)"))


def test_a_held_potential_gives_the_ionic_current():
    tables = {"solver": {"coupling": "current"}, "tissue": {"capacitance": "2 uF/cm^2"}}
    tissue = after(excitable(2, **tables), 0.9)
    before = tissue["membrane.V"], tissue["ina.m"]
    tissue.advance(0.02)
    stepper = cc.compile("luo_rudy_1991", "rl")
    again = after(excitable(2, **tables), 0.9)
    states = np.transpose([again[name] for name in stepper.state_names])
    rates = np.array([stepper.rhs(0, row)[stepper.state_names.index("membrane.V")] for row in states])
    assert np.array_equal(before[0], again.voltage) and np.abs(rates).max() > 10
    assert tissue.ionic_current == pytest.approx(-2 * rates, rel=1e-3, abs=1e-3)


def test_cvode_goes_on_with_no_reset(tmp_path):
    """A checkpoint resets it. Doing that at every step changes the digits, and not the answer."""
    pytest.importorskip("sksundae")
    kept, reset = (cc.Tissue(excitable(1.2, cell={"method": "cvode"})) for _ in range(2))
    for _ in range(60):
        kept.advance(0.02), reset.advance(0.02), reset.save(tmp_path / "state")
    assert 0 < np.abs(kept.voltage - reset.voltage).max() < 0.01
    assert np.array_equal(kept.voltage, after(excitable(1.2, cell={"method": "cvode"}), 1.2).voltage)


def test_uncoupled_regions_follow_their_own_models_and_parameters():
    gradient = np.linspace(0.05, 0.1, 11)
    regions = [
        {"from": mm(0.4), "parameters": {"ina": {"g_Na": 5}}},
        {"from": mm(1), "to": mm(1.4), "parameters": {"g_si": gradient}},
        {"from": mm(1.8), "model": "hodgkin_huxley_1952"},
    ]
    stimulus = [{"from": mm(0), "duration": "1 s", "current": "-15 uA/uF"}]
    tables = {"tissue": {"conductivity": 0}, "cell": {"parameters": {"isi.g_si": 0.02}}}
    tissue = after(excitable(2, region=regions, stimulus=stimulus, **tables), 10)

    def alone(model, parameters):
        cells = cc.compile(model, "rl", expose=parameters).cells(
            1, parameters=parameters, protocol=cc.Pulse(-2, 1, 0)
        )
        for _ in range(500):
            cells["membrane_voltage"] = cells.voltage + 15 * 0.02
            cells.advance(0.02, 0.02)
        return cells.voltage[0]

    assert tissue.voltage[[0, 2, 6, 8, 10]] == pytest.approx(
        [
            alone("luo_rudy_1991", {"isi.g_si": 0.02}),
            *[alone("luo_rudy_1991", {"isi.g_si": 0.02, "ina.g_Na": 5})],
            alone("luo_rudy_1991", {"isi.g_si": gradient[6]}),
            *[alone("luo_rudy_1991", {"isi.g_si": 0.02, "ina.g_Na": 5})],
            alone("hodgkin_huxley_1952", {}),
        ]
    )
    assert tissue["isi.g_si"][5:] == pytest.approx([*gradient[5:8], 0.02, np.nan, np.nan], nan_ok=True)


def test_a_saved_state_starts_every_cell(tmp_path):
    stepper = cc.compile("luo_rudy_1991", "rl")
    cc.save_state(tmp_path / "state.json", stepper, state := stepper.simulate(150).final_state)
    tissue = cc.Tissue(excitable(1, cell={"state": str(tmp_path / "state.json")}))
    assert [tissue[name][3] for name in stepper.state_names] == list(state)


@pytest.mark.parametrize("solver", [{}, {"order": 2, "diffusion": "crank-nicolson"}, {"coupling": "current"}])
def test_threads_change_nothing(solver):
    medium = {"conductivity": {"along": "0.175 S/m", "across": "0.05 S/m"}, "fibres": [1, 1, 1]}
    one, three = (after(excitable(6, 4, 3, tissue=medium, solver=solver), 1.5, threads=n) for n in (1, 3))
    assert 0 < np.isfinite(one.activation).sum() < one.activation.size
    assert np.array_equal(one.voltage, three.voltage)
    assert np.array_equal(one.activation, three.activation, equal_nan=True)


def test_a_cell_that_diverges_is_named_by_its_place_and_stops_the_tissue():
    start = np.zeros((5, 3))
    start[3, 1] = 1e60
    tissue = cc.Tissue(
        passive(
            (2, 1),
            0.5,
            0.01,
            "V * (1 - V * V)",
            tissue={"conductivity": 0},
            cell={"state": {"V": start}, "tables": False},
        )
    )
    with pytest.raises(
        cc.SimulationError, match=r"diverged in the cell at \(1.5, 0.5\) mm at t = 0 ms"
    ) as error:
        tissue.advance(1)
    assert error.value.cell == 10
    with pytest.raises(cc.SimulationError, match="has failed"):
        tissue.advance(1)


def test_a_state_outside_its_range_warns_or_stops():
    config = excitable(1, cell={"model": "ten_tusscher_2006_epi", "state": {"Ca_SR": -1.0}})
    with pytest.warns(cc.AccuracyWarning, match=r"in the cell at \(0\) mm"):
        after(config, 0.2)
    with pytest.raises(cc.SimulationError, match="not to be trusted"):
        after(config | {"solver": config["solver"] | {"checks": "raise"}}, 0.2)


def test_a_model_with_no_potential_is_refused(tmp_path):
    path = tmp_path / "x.cellml"
    with open(model_file()) as file:
        path.write_text(file.read().replace('units="mV"', 'units="dimensionless"'))
    with pytest.raises(cc.Error, match="no membrane potential"):
        cc.Tissue(passive((1,), 0.5, 0.01, cell={"model": str(path)}))


def test_the_strand_conducts_as_in_myokit(tmp_path):
    """The benchmark tissue-myokit gives 0.7224 mm/ms for Myokit's Simulation1d, under Euler's method."""
    text = (ROOT / "examples/strand.toml").read_text(encoding="utf-8")
    (path := tmp_path / "a.toml").write_text(text.replace("[cell]", '[cell]\nmethod = "euler"'))
    activation = after(path, 20).activation
    assert 4 / (activation[70] - activation[30]) == pytest.approx(0.7224, rel=0.001)
