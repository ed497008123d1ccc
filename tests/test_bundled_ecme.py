"""The bundled ECME-type cell is sound, and Plank's method keeps its every state, also in a carelessly written file."""

import re

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.resources import bundled_models
from cellml_compile.studies.compare import states_of
from tests.cellml_text import write
from tests.test_bundled_models import initial_state, load, rates_at

NAME = "cortassa_2006_variant"
ON = {"reformulate": "on"}


@pytest.fixture(scope="module")
def beats():
    return cc.compile(NAME).simulate(2000, sample=0.025, rtol=1e-8)


def charge(y):
    """In mM of the cytosol: that of the ions, free and bound, less what the membrane holds."""

    def buffered(free, total, half):
        return free + total * free / (half + free)

    calcium = (
        25.84 * (buffered(y["Cai"], 0.05, 0.00238) + y["LTRPNCa"] + y["HTRPNCa"])
        + 0.495e-3 * buffered(y["Ca_ss"], 0.05, 0.00238)
        + 0.16 * buffered(y["Ca_JSR"], 5, 0.8)
        + 1.4 * y["Ca_NSR"]
        + 15.89 * y["Cam"] / 0.0003
    )
    return y["Nai"] + y["Ki"] + (2 * calcium - y["V"] * 153.4 / 96485) / 25.84


@pytest.mark.parametrize("time", [0.0, 10.2])
def test_the_rates_conserve_charge_and_each_chain(time):
    model, random = load(NAME), np.random.default_rng(0)
    state = {name: value * random.uniform(0.8, 1) + 0.01 for name, value in initial_state(model).items()}
    rates = rates_at(model, time, state)
    moved = {name.partition(".")[2]: state[name] + 1e-30j * float(rates[name]) for name in state}
    assert abs(charge(moved).imag) / 1e-30 < 1e-12 * abs(rates["calcium.Ca_JSR"])
    for chain in ("lcc.", "myofilaments."):
        flows = [rate for name, rate in rates.items() if name.startswith(chain)]
        assert abs(sum(flows)) < 1e-14 * max(map(abs, flows))


def test_it_starts_near_the_resting_state_that_its_authors_publish():
    """That of ModelDB's entry 105383."""
    ours = {name.partition(".")[2]: value for name, value in initial_state(load(NAME)).items()}
    assert ours["V"] == pytest.approx(-85.64, abs=1.5)
    theirs = {"Nai": 6.852, "Ki": 143.0, "Cai": 5.187e-5, "Ca_NSR": 0.1826, "LTRPNCa": 0.008038, "Psi": 154.2}
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, rel=0.15)


@pytest.mark.slow
@pytest.mark.long
def test_the_step_and_groups_that_are_found_keep_every_state(beats):
    stepper = cc.compile(NAME, "tmsd", options=ON)
    reduced, slow = (
        {name.partition(".")[2] for names in lists for name in names}
        for lists in (stepper.options["reformulate"], stepper.options["groups"].values())
    )
    assert {"P_C1", "P_O1", "Ca_ss"} <= reduced
    assert {"Cai", "P0", "NADH", "ATPi"} <= slow
    assert stepper.dt >= 0.02
    true, trace = states_of(beats), stepper.simulate(2000, sample=0.025)
    assert np.max(np.sqrt(np.mean((states_of(trace) - true) ** 2, axis=0)) / np.ptp(true, axis=0)) < 0.01
    assert np.ptp(charge(trace)) < 1e-4


@pytest.mark.slow
def test_a_file_with_empty_units_repeated_ids_and_a_bare_time_is_paced_and_reformulated(beats, tmp_path):
    text = bundled_models()[NAME].read_text(encoding="utf-8")
    text = re.sub(r"<rdf:RDF.*</rdf:RDF>", "", text, flags=re.DOTALL)
    text = re.sub(r'<units name="(\w+)">.*</units>', r'<units name="\1" base_units="no"/>', text)
    text = re.sub(r'cmeta:id="\w+"', 'cmeta:id="id_1"', re.sub(r' cellml:units="\w+"', "", text))
    path = write(tmp_path, text.replace('name="time" units="ms"', 'name="time" units="dimensionless"'))
    stepper = cc.compile(path, "tmsd", dt=0.02, options=ON | {"groups": ""})
    trace = stepper.simulate(2000, sample=0.025, protocol=cc.Pacing(1000, start=10))
    for name in ("V", "Cai"):
        assert np.sqrt(np.mean((trace[name] - beats[name]) ** 2)) < 0.005 * np.ptp(beats[name])
