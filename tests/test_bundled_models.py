"""The bundled models agree with the public encodings, and Stary's chain is a sound Markov chain."""

import json

import numpy as np
import pytest

from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import symbol
from cellml_compile.model.load import load_model
from cellml_compile.resources import bundled_models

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
    assert model.aliases["membrane_stimulus_current"].target == "stimulus.i_stim"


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
