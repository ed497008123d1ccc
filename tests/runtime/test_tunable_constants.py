"""Constants that are set with no rebuild, against closed forms."""

import pickle

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.backend.toolchain import Toolchain
from cellml_compile.pipeline import stages
from cellml_compile.settings import Settings
from tests.cellml_text import load, ode_model, write

UNITS = {"t": "ms", "V": "mV"}
CONSTANTS = {"g": 0.5, "E": -60, "half": -70, "rest": "E - 20", "tau": "2 * g", "off": 0, "n": 2}
STATES = {
    "V": ("E", "-g * (V - rest) + (5 if t > start else 0)"),
    "m": (0, "(1 / (1 + exp((half - V) / 5)) - m) / tau"),
    "x": (1, "-x**n - off * m"),
}


@pytest.fixture(scope="module", params=["rosenbrock", "grl1"])
def stepper(request, tmp_path_factory):
    text = ode_model(STATES, CONSTANTS | {"start": 1000}, units=UNITS)
    return cc.compile(write(tmp_path_factory.mktemp("tunable"), text), request.param)


@pytest.fixture
def no_compiler(stepper, monkeypatch):
    stepper.cells(1)
    monkeypatch.setattr(Toolchain, "build", lambda *_: pytest.fail("it was built again"))


def potential(t, g=0.5, start=-60, rest=-80):
    return rest + (start - rest) * np.exp(-g * t)


def test_a_constant_moves_all_that_follows_from_it(stepper, no_compiler):
    trace = stepper.simulate(3, parameters={"g": 0.25, "E": -40}, record=["tau", "rest"], sample=1)
    assert trace["V"] == pytest.approx(potential(trace.time, 0.25, -40, -60), rel=1e-5)
    assert (trace["tau"][-1], trace["rest"][-1]) == (0.5, -60)
    assert stepper.jacobian(0, [0, 0, 0], {"g": 0.25}).diagonal()[:2] == pytest.approx([-0.25, -2])
    assert stepper.simulate(3)["V"][-1] == pytest.approx(potential(3), rel=1e-5)


def test_one_that_has_a_formula_is_set_in_its_place(stepper, no_compiler):
    trace = stepper.simulate(3, parameters={"rest": -30, "E": -50})
    assert trace["V"][-1] == pytest.approx(potential(3, start=-50, rest=-30), rel=1e-5)


@pytest.mark.parametrize("half", [-70, -85, -80])
def test_the_tables_are_filled_again(stepper, no_compiler, half):
    trace = stepper.simulate(60, parameters={"half": half})
    assert trace["m"][-1] == pytest.approx(1 / (1 + np.exp((half + 80) / 5)), rel=1e-4)


def test_a_switch_on_time_moves(stepper, no_compiler):
    trace = stepper.simulate(50, parameters={"start": 48})
    assert trace["V"][-1] == pytest.approx(potential(2, start=-80, rest=-70), rel=1e-5)


def test_cells_keep_what_was_set_before(stepper, no_compiler):
    cells, others = stepper.cells(5, parameters={"rest": -90}), stepper.cells(5)
    cells["g"] = 1
    cells.advance(2)
    others.advance(2)
    assert cells.voltage == pytest.approx(potential(2, 1, rest=-90), rel=1e-5)
    assert others.voltage == pytest.approx(potential(2), rel=1e-5)


def test_and_also_once_a_constant_differs_between_them(stepper):
    cells = stepper.cells(2, parameters={"rest": -90})
    cells["g"] = [1, 2]
    cells.advance(2)
    assert cells.voltage == pytest.approx(potential(2, np.array([1, 2]), rest=-90), rel=1e-5)


def test_a_copy_runs_many_cells(stepper):
    cells = pickle.loads(pickle.dumps(stepper)).cells(3, parameters={"g": 1})
    cells.advance(2)
    assert cells.voltage == pytest.approx(potential(2, 1), rel=1e-5)


def folded(folder, states, constants):
    model = load(folder, ode_model({"V": (-80, "-V"), **states}, constants, units=UNITS))
    system = stages.analyse(model, Settings("m", "grl1", {}, "standard", True, (), for_stepper=True))
    return set(constants) - {each.name.removeprefix("c.") for each in system.equations.tunables.values()}


@pytest.mark.parametrize(
    ("states", "constants", "expected"),
    [
        ({"x": (1, "-a * x**n - off * x")}, {"a": 1, "n": "k + 1", "k": 1, "off": 0}, {"n", "k"}),
        ({"x": (1, "-a * x + off * a * ln(x - 1)")}, {"a": 1, "off": 0}, {"off"}),
        ({"x": (1, "-a * x if kind == 1 else exp(x)")}, {"a": 1, "kind": 1}, {"kind"}),
        ({"x": (0, "a * r - x")}, {"a": 1, "b": 40, "r": "(V + b) / (1 - exp(-(V + 40)))"}, {"b", "r"}),
        ({"x": (1, "y - a * x"), "y": (0, "b * x - y")}, {"a": 2, "b": 2}, {"a", "b"}),
    ],
    ids=["exponent", "zero", "switch", "singularity", "chain"],
)
def test_what_decides_the_code_stays_folded(tmp_path, states, constants, expected):
    assert folded(tmp_path, states, constants) == expected


def test_one_under_a_logarithm_may_change_its_sign(tmp_path):
    states = {"V": (-80, "-V"), "z": ("c0", "-z"), "late": (0, "1 if ln(c0 / z) > 1 else 0")}
    stepper = cc.compile(write(tmp_path, ode_model(states, {"c0": 2}, units=UNITS)), "grl1")
    assert stepper.simulate(3, parameters={"c0": -2})["late"][-1] == pytest.approx(2, abs=0.02)
