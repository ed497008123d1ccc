"""Naming the potential and the stimulus, and what a guess may change."""

import dataclasses
import pickle

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile import package
from cellml_compile.cli.main import main
from cellml_compile.model.charge import with_voltage_as_state
from cellml_compile.pipeline import choices, libraries
from cellml_compile.search.settle import settled
from cellml_compile.settings import read_settings
from tests.building import loaded
from tests.cellml_text import ode_model, write

# In seconds and volts. The pulse moves `a` by 2 mV, and `b` by `k` mV.
TWO = ode_model(
    {"a": (-0.08, "-i_stim"), "b": (-0.07, "-k * other")},
    {"i_stim": "-2 if 0.002 <= t < 0.003 else 0", "other": "-1 if 0.004 <= t < 0.005 else 0", "k": 5},
    units={"t": "second", "a": "volt", "b": "volt"},
)
NAMED = {"voltage_variable": "b", "stimulus_variable": "other"}


def ends(stepper, duration, **run):
    return pytest.approx(stepper.simulate(duration, **run).final_state.tolist())


def test_a_guess_changes_no_units_and_no_defaults(tmp_path, capsys):
    stepper = cc.compile(loaded(TWO))
    trace = stepper.simulate(0.01)
    assert (len(trace.time), trace.time_units, trace.voltage[-1]) == (1001, "second", pytest.approx(-0.078))
    assert ends(stepper, 0.01, protocol=cc.Pacing(0.005, amplitude=-3)) == [-0.074, -0.065]
    assert cc.compile(loaded(TWO), "euler").dt is None
    assert main(["run", write(tmp_path, TWO), "--record", "k", "--duration", "0.01"]) == 0
    assert capsys.readouterr().out.splitlines()[0] == "c.t,c.k"


def test_named_roles_survive_rebuilds_and_pickles(tmp_path):
    path = write(tmp_path, TWO)
    for stepper in (cc.compile(path, **NAMED), cc.compile(cc.load(path, **NAMED))):
        stepper = pickle.loads(pickle.dumps(stepper))
        assert dataclasses.astuple(stepper.pacing())[1:4] == pytest.approx((4, 1, -5))
        assert ends(stepper, 20, protocol=cc.Pacing(10), parameters={"k": 3}) == [-0.078, -64]
    assert ends(cc.compile(path), 0.02) == [-0.078, -0.065]


def test_a_package_rebuilds_with_its_roles(tmp_path):
    from cellml_compile.export.python_package import write_package

    model = cc.load(write(tmp_path, TWO), **NAMED)
    folder = write_package(model, libraries.built(model, read_settings(model.path)), tmp_path)
    stepper = package.open_package(str(folder / "__init__.py"))
    assert ends(stepper, 20, protocol=cc.Pacing(10), parameters={"k": 3}) == [-0.078, -64]


def test_the_command_line(tmp_path, capsys):
    words = ["run", write(tmp_path, TWO), "--voltage-variable", "b", "--stimulus-variable", "none"]
    words += ["--duration", "20", "--pulse-start", "1", "--pulse-duration", "2", "--pulse-amplitude", "-3"]
    assert main([*words, "--pace", "10"]) == 0
    last = capsys.readouterr().out.splitlines()[-1]
    assert list(map(float, last.split(","))) == pytest.approx([20, -70 + 5 + 12, -0.078])
    assert main(words) != 0
    assert "--pulse-start describes the pulses of --pace" in capsys.readouterr().err


def test_the_stimulus_points_to_the_potential():
    model = read_settings("m", stimulus_variable="other").cast(loaded(TWO))
    assert (model.voltage, model.knows_scale) == ("c.b", False)


def test_a_potential_takes_the_place_of_its_charge():
    text = ode_model({"q": (1, "-q"), "n": (0, "exp(u / 9)")}, {"u": "q / C + 3", "C": 2}, units={"u": "mV"})
    stepper = cc.compile(with_voltage_as_state(loaded(text)))
    trace = stepper.simulate(1, record=["q"], parameters={"C": 4})
    assert stepper.state_names == ["c.u", "c.n"]
    assert (trace["q"][-1], trace.voltage[-1]) == pytest.approx((np.exp(-1), np.exp(-1) / 4 + 3), rel=1e-5)


def test_no_potential():
    model = read_settings("m", voltage_variable=False).cast(cc.load("hodgkin_huxley_1952"))
    assert (model.voltage, model.knows_scale) == (None, False)


def test_a_pulse_acts_on_a_potential_that_is_computed_from_charge():
    units = {"t": "second", "u": "volt"}
    text = ode_model({"q": (-0.16, "0")}, {"u": "q / 2"}, units=units)
    stepper = cc.compile(loaded(text), voltage_variable="u")
    assert stepper.simulate(5, protocol=cc.Pulse(1, 2, -3)).voltage[-1] == pytest.approx(-74)
    with pytest.raises(cc.Error, match="has no stimulus to take the duration and amplitude from"):
        stepper.simulate(5, protocol=cc.Pacing(2))


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"voltage_variable": "othre"}, "the membrane potential: .* Did you mean c.other"),
        ({"voltage_variable": "t"}, "it is time"),
        ({"voltage_variable": True}, "a variable's name, or False"),
        ({"stimulus_variable": 0}, "a variable's name, or False"),
        ({"voltage_variable": "a", "stimulus_variable": "a"}, "cannot be both"),
        ({"voltage_variable": False, "stimulus_variable": "other"}, "no membrane potential"),
        ({"voltage_variable": "a", "stimulus_variable": "other"}, "adds nothing to the rate of c.a"),
    ],
)
def test_a_role_that_cannot_be(roles, message):
    with pytest.raises(cc.Error, match=message):
        cc.compile(loaded(TWO), **roles)


def test_the_cache_knows_a_model_by_its_content(tmp_path):
    path = write(tmp_path, ode_model({"x": (1, "-k * x")}, {"k": 1}))
    model = cc.load(path)
    faster = dataclasses.replace(model, rates={"c.x": 2 * model.rates["c.x"]})
    steppers = [cc.compile(each) for each in (faster, path, model)]
    model.initial["c.x"] += 1
    steppers.append(cc.compile(model))
    assert [each.simulate(1)["x"][-1] for each in steppers] == pytest.approx(
        np.exp([-2, -1, -1, np.log(2) - 1])
    )
    assert steppers[2].initial_state({"k": 2}) == [1]
    sources = [each.description.sources for each in steppers]
    assert sources[0] != sources[1] == sources[2] != sources[3]


def test_a_search_is_remembered_by_content(tmp_path):
    model = cc.load(write(tmp_path, ode_model({"x": (1, "-x"), "y": (1, "-1000 * y")})))
    swapped = dataclasses.replace(
        model, rates={"c.x": 1000 * model.rates["c.x"], "c.y": model.rates["c.y"] / 1000}
    )
    asked = read_settings(model.path, "partitioned", options={"multiple": 1})
    settled(model, asked)
    assert choices.recalled(model.path, model.identity(), asked, None)
    assert not choices.recalled(model.path, swapped.identity(), asked, None)
