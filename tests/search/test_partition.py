"""The search that completes the options of `partitioned`."""

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.building import build, loaded
from tests.cellml_text import ode_model, reset, write
from tests.methods.test_partitioned import CELL, CHAINS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def chosen():
    return cc.compile(loaded(CELL), "partitioned", dt=0.01)


def test_the_stiff_state_and_a_long_step_are_found(chosen):
    assert chosen.options["stiff"] == ["c.n"] and chosen.options["multiple"] >= 8 and chosen.dt == 0.01


def test_the_choice_holds_under_other_pacing(chosen):
    protocol = cc.Pacing(7.013, start=0.37)
    trace, exact = (
        s.simulate(100, sample=0.1, protocol=protocol) for s in (chosen, build(CELL, "rosenbrock"))
    )
    assert cc.relative_l2(trace.voltage, exact.voltage) < 0.01
    assert trace["n"] == pytest.approx(exact["n"], abs=0.05)


def test_a_given_partition_is_kept_and_a_step_is_found_that_is_stable_under_it():
    stepper = cc.compile(
        loaded(CELL), "partitioned", options={"stiff": "n,V", "multiple": None}, tables=False
    )
    assert stepper.options["stiff"] == ["c.n", "c.V"] and 0.02 < stepper.dt <= 0.1
    trace, exact = (s.simulate(1000, sample=0.1) for s in (stepper, build(CELL, "rosenbrock")))
    assert cc.relative_l2(trace.voltage, exact.voltage) <= 0.01


def test_a_chain_solver_leaves_its_states_out_of_the_partition():
    model = loaded(CHAINS["explicit"])
    assert cc.compile(model, "partitioned", options={"multiple": 1}, dt=0.02).options["stiff"] == ["c.a"]
    assert cc.compile(model, "partitioned+uni", options={"multiple": 1}, dt=0.02).options["stiff"] == []


@pytest.mark.long
def test_an_oscillator_stays_accurate_though_no_state_alone_is_fast():
    stepper = cc.compile(loaded(ode_model({"x": (1, "y"), "y": (0, "-x")})), "partitioned")
    trace = stepper.simulate(10)
    assert stepper.options["stiff"] == [] and cc.relative_l2(trace["x"], np.cos(trace.time)) < 0.01


def test_a_model_with_resets_takes_no_long_step():
    model = loaded(ode_model({"x": (0, "1"), "y": (0, "1000 * (x - y)")}, extra=reset("x", "x", "1", "0")))
    stepper = cc.compile(model, "partitioned", dt=0.01)
    assert dict(stepper.options) == {"stiff": ["c.y"], "multiple": 1, "chains": "conserved"}
    assert stepper.simulate(2.5).final_state == pytest.approx([0.5, 0.5], abs=0.011)
    with pytest.raises(cc.Error, match="resets"):
        cc.compile(model, "partitioned", options={"stiff": "y", "multiple": 4})


def test_a_search_that_fails_says_how_to_do_without_it():
    with pytest.raises(cc.SimulationError, match="stiff and multiple both given"):
        cc.compile(loaded(ode_model({"x": (1, "x * x")})), "partitioned")


def test_explain_shows_the_partition(tmp_path, capsys):
    words = ["--method", "partitioned", "--option", "stiff=n", "--option", "multiple=8"]
    assert main(["explain", str(write(tmp_path, CELL)), *words]) == 0
    section = capsys.readouterr().out.partition("Partition")[2]
    assert "c.n\n" in section and "c.V,c.p,c.q" in section and "8 times the step" in section
