"""The bundled models agree with the public encodings, and Stary's chain is a sound Markov chain."""

import json

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import symbol
from cellml_compile.model.load import load_model
from cellml_compile.resources import bundled_models
from tests.building import coarse

REFERENCES = {
    "hodgkin_huxley_1952": "hodgkin_huxley_squid_axon_model_1952_modified",
    "luo_rudy_1991": "luo_rudy_1991",
    "ten_tusscher_2006_epi": "ten_tusscher_model_2006_epi",
    "bondarenko_2004": "bondarenko_szigeti_bett_kim_rasmusson_2004_apical",
}
CHAIN = [f"ina_chain.{state}" for state in "OPQRSTUVW"]


def load(name):
    return load_model(bundled_models()[name])


def initial_state(model):
    return dict(zip(model.initial, map(float, evaluate(model.initial.values(), {}))))


def rates_at(model, time, state):
    values = {symbol(name): value for name, value in {model.time: time, **state}.items()}
    for name, equation in model.equations.items():
        (values[symbol(name)],) = evaluate([equation], values)
    return dict(zip(model.rates, evaluate(model.rates.values(), values)))


def generator(model, voltage):
    """The sodium chain's matrix: column j holds the rates when every channel is in state j."""
    state = {**initial_state(model), model.voltage: voltage, **dict(zip(CHAIN, np.eye(len(CHAIN))))}
    rates = rates_at(model, 0.0, state)
    return np.array([rates[name] for name in CHAIN])


@pytest.fixture(scope="module")
def stary():
    return load("stary_2015")


@pytest.mark.parametrize("name", bundled_models())
def test_loads_without_warnings_in_ms_and_mv(name):
    model = load(name)
    assert not model.warnings
    assert model.voltage == "membrane.V"
    assert (model.ms_per_time_unit, model.mv_per_voltage_unit) == pytest.approx((1, 1))
    # CellML 2.0 has no place for annotations.
    assert model.resets or model.aliases["membrane_stimulus_current"].target == "stimulus.i_stim"


@pytest.mark.parametrize("name", REFERENCES)
def test_initial_state_and_rates_match_the_reference(name, shared):
    model = load(name)
    reference = json.loads((shared / "references" / "cardiac" / f"{REFERENCES[name]}.json").read_text())
    # The components differ from the public encoding's, but each state has the same name within its own.
    by_short_name = {state.split(".")[1]: state for state in model.rates}
    states = [by_short_name[state.split(".")[1]] for state in reference["states"]]

    assert initial_state(model) == dict(zip(states, reference["initial"]))
    for sample in reference["samples"]:
        state = dict(zip(states, sample["y"]))
        rates = rates_at(model, sample["t"], state)
        for key, expected in zip(states, sample["dydt"]):
            # Near a steady state a rate is a difference of terms that scale with the state.
            assert rates[key] == pytest.approx(expected, rel=1e-9, abs=1e-13 * abs(state[key])), (
                key,
                sample["t"],
            )


def test_stary_chain_starts_at_a_steady_state_that_sums_to_one(stary):
    state = initial_state(stary)
    occupancy = np.array([state[name] for name in CHAIN])
    matrix = generator(stary, state[stary.voltage])
    assert occupancy.min() > 0
    assert occupancy.sum() == pytest.approx(1, abs=1e-14)
    assert np.all(np.abs(matrix @ occupancy) <= 1e-13 * (np.abs(matrix) @ occupancy))


@pytest.mark.parametrize("voltage", [-95.0, -40.0, 0.0, 45.0])
def test_stary_chain_has_22_transitions_and_keeps_its_sum(stary, voltage):
    matrix = generator(stary, voltage)
    transitions = matrix - np.diag(np.diag(matrix))
    assert transitions.min() == 0
    assert np.count_nonzero(transitions) == 22
    np.testing.assert_allclose(transitions.sum(axis=0), -np.diag(matrix), rtol=1e-14)


@pytest.mark.parametrize("voltage", [-95.0, 0.0, 45.0])
def test_both_of_stary_cells_have_the_same_chain(stary, voltage):
    np.testing.assert_allclose(
        generator(load("stary_2015_cell"), voltage), generator(stary, voltage), rtol=1e-13
    )


@coarse
def test_stary_cell_has_the_limit_of_the_paper():
    stepper = cc.compile("stary_2015_cell", "rl")
    jump = {"state": {"membrane.V": -35}, "protocol": cc.Pulse(0, 1, 0)}
    assert 40 < stepper.simulate(400, 0.04, **jump).voltage.max() < 55
    with pytest.warns(cc.AccuracyWarning, match="ina_chain.* went negative"):
        stepper.simulate(400, 0.044, **jump)


@coarse
def test_stary_cell_restarts_its_release_at_the_steepest_point_of_each_upstroke():
    trace = cc.compile("stary_2015_cell", "rl").simulate(1500, 0.01, protocol=cc.Pacing(500))
    upstrokes = np.diff(trace.voltage).reshape(3, -1).argmax(axis=1) + 50_000 * np.arange(3)
    assert np.flatnonzero(np.diff(trace["t_c"]) < 0) == pytest.approx(upstrokes, abs=3)
    assert trace["Cai"][1:].reshape(3, -1).max(axis=1).min() > 5e-4
