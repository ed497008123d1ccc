"""A fixed-step run warns if it is off, says by how much, and otherwise keeps quiet and cheap."""

import pickle
import re
import warnings

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.runtime.check.audit import Audit, Case
from cellml_compile.runtime.prepare import launch
from cellml_compile.runtime.stepper import builds_of
from tests.building import build, relative_l2
from tests.cellml_text import ode_model, reset
from tests.small_cells import BUFFERED_CELL, CELL, PACEMAKER

DECAY = ode_model({"x": (1e-30, "-x")})


def open_cell():
    return build(CELL, "sast1", expose=("kon",))


def said(work):
    with pytest.warns(cc.AccuracyWarning, match="off by") as caught:
        result = work()
    (warning,) = caught
    return result, str(warning.message)


def size_in(message, what):
    return float(re.search(rf"([\d.]+)% in {what}", message)[1]) / 100


def reference(stepper, times, protocol=None):
    case = Case.of(launch(builds_of(stepper), None, None, None, protocol, 1, 0.0, "off"))
    return Audit(case, 0.01, 0.1).true_states(np.array(times, dtype=float))


def test_the_reference_follows_a_ramp_and_a_pulse_as_their_closed_forms_do():
    text = ode_model({"x": (0, "(u - x) / 2"), "u": (0, "0"), "q": (0, "7 if 3 <= t < 3.001 else 0")})
    times = np.arange(1, 11.0)
    x, _, q = reference(build(text), times, cc.Clamp("u", [0, 10], [0, 10], interpolate=True)).T
    np.testing.assert_allclose(x, times - 2 + 2 * np.exp(-times / 2), rtol=1e-4)
    np.testing.assert_allclose(q, 0.007 * (times > 3), atol=1e-9)


def test_the_reference_applies_resets():
    sawtooth = ode_model({"x": (0, "1")}, extra=reset("x", "x", 0.7, 0), version="2.0")
    np.testing.assert_allclose(reference(build(sawtooth), [1, 2, 5])[:, 0], [0.3, 0.6, 0.1], atol=1e-6)


def test_the_size_is_that_of_a_closed_form_whatever_the_units():
    trace, message = said(lambda: build(DECAY).simulate(4, 0.2))
    error = relative_l2(trace["x"][1:] / 1e-30, np.exp(-trace.time[1:]))
    assert size_in(message, "c.x") == pytest.approx(error, rel=0.05)


def test_calcium_is_judged_where_the_potential_is_right_and_a_shorter_step_hardly_helps():
    true = build(BUFFERED_CELL, "rosenbrock").simulate(500)
    trace, message = said(lambda: build(BUFFERED_CELL, "sast1").simulate(500, 0.02, sample=0.1))
    assert relative_l2(trace.voltage, true.voltage) < 0.005
    error = abs(np.ptp(trace["Cai"]) / np.ptp(true["Cai"]) - 1)
    assert size_in(message, "the amplitude of c.Cai") == pytest.approx(error, rel=0.1)
    build(BUFFERED_CELL, "block").simulate(500, 0.02)


def test_the_step_that_it_names_does():
    stepper, true = build(CELL, "sast1"), build(CELL, "rosenbrock").simulate(1000)
    _, message = said(lambda: stepper.simulate(1000, 0.8))
    step = float(re.search(r"A step of ([\d.]+) would do", message)[1])
    assert relative_l2(stepper.simulate(1000, step, sample=0.1).voltage, true.voltage) < 0.0125


def test_checks_say_what_it_does():
    stepper = build(BUFFERED_CELL, "sast1")
    with pytest.raises(cc.SimulationError, match="off by") as caught:
        stepper.simulate(500, 0.02, checks="raise")
    assert caught.value.variable == "c.Cai"
    quiet, (warned, _) = stepper.simulate(500, 0.02, checks="off"), said(lambda: stepper.simulate(500, 0.02))
    assert np.array_equal(quiet.final_state, warned.final_state)


def test_a_run_that_was_right_does_not_vouch_for_another_step_or_constant():
    stepper = open_cell()
    for _ in range(3):
        stepper.simulate(500, 0.02)
    said(lambda: stepper.simulate(500, 0.02, parameters={"kon": 200}))
    said(lambda: stepper.simulate(500, 1.0))
    said(lambda: pickle.loads(pickle.dumps(stepper)).simulate(500, 1.0))


def test_a_stimulus_that_comes_late_is_waited_for():
    said(lambda: build(BUFFERED_CELL, "sast1").simulate(5000, 0.02, protocol=cc.Pulse(4500, 1, -40)))
    said(lambda: build(BUFFERED_CELL, "sast1").simulate(30_000, 0.1, protocol=cc.Pulse(15_500, 1, -40)))


def test_a_pacemaker_warns_once_its_beats_have_drifted():
    stepper, exact = build(PACEMAKER, "euler"), build(PACEMAKER, "rosenbrock")

    def error(trace):
        return relative_l2(trace.voltage, exact.simulate(trace.time[-1], sample=1, rtol=1e-8).voltage)

    assert error(stepper.simulate(1000, 0.02, sample=1)) < 0.005
    assert error(said(lambda: stepper.simulate(60_000, 0.02, sample=1))[0]) > 0.02


@pytest.mark.parametrize("kon", [0.05, 200])
def test_runs_that_continue_one_another_are_judged_as_one(kon):
    state, stepper = None, open_cell()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for start in range(0, 300, 2):
            state = stepper.simulate(2, 0.02, start=start, state=state, parameters={"kon": kon}).final_state
    assert bool(caught) == (kon > 1)


@pytest.mark.parametrize("call", [400, 0.5, 0.03])
def test_one_odd_cell_among_many_is_found_in_calls_of_any_length(call):
    def run(kon):
        cells = open_cell().cells(300, parameters={"kon": kon}, threads=2)
        for _ in range(round(300 / call)):
            cells.advance(call, 0.02)

    kon = np.linspace(0.04, 0.06, 300)
    run(kon)
    kon[137] = 200
    assert "cell 137 " in said(lambda: run(kon))[1]


def test_a_cell_that_is_stimulated_later_is_found():
    cells = build(BUFFERED_CELL, "sast1").cells(100, protocol=cc.Pulse(-2, 1, 0))
    cells.advance(50, 0.02)
    cells.advance(1, 0.02, stimulus=-40 * (np.arange(100) == 41))
    assert "cell 41 " in said(lambda: cells.advance(300, 0.02))[1]


def test_a_constant_that_is_set_in_a_run_is_judged():
    cells = open_cell().cells(2)
    cells.advance(5000, 0.02)
    cells["kon"] = 200
    said(lambda: cells.advance(500, 0.02))


@pytest.mark.parametrize("by_current", [True, False])
def test_coupled_cells_are_judged_by_a_trial_beat(by_current):
    def run(text):
        cells = build(text, "sast1").cells(
            20, protocol=cc.Pulse(-2, 1, 0), state={"V": np.linspace(-80, -79, 20)}
        )
        for _ in range(100):
            flow = np.diff(np.pad(cells.voltage, 1, "edge"), 2)
            if not by_current:
                cells["V"] = cells.voltage + 0.02 * flow
            cells.advance(0.02, 0.02, stimulus=-flow if by_current else None)

    run(CELL)
    assert "a trial beat" in said(lambda: run(BUFFERED_CELL))[1]


def test_a_cell_that_starts_at_the_end_of_a_beat_is_tried_on_the_next():
    def step(text):
        stepper = build(text, "sast1")
        states = stepper.initial_state()
        states[:2] = -60, 0
        stepper.step(states, 0, 0.02, own_stimulus=False)

    step(CELL)
    assert "amplitude of c.Cai" in said(lambda: step(BUFFERED_CELL))[1]


def test_the_reference_takes_a_small_share_of_the_steps(monkeypatch):
    samples, add = [], Audit.add
    monkeypatch.setattr(Audit, "add", lambda self, states: (samples.append(len(states)), add(self, states)))
    stepper = build(CELL, "rl")
    stepper.simulate(200_000, 0.02, sample=1000)
    assert 0 < 0.1 * sum(samples) < 0.05 * 200_000
    samples.clear()
    for _ in range(100):
        stepper.simulate(500, 0.025, sample=100)
    assert 0 < 0.1 * sum(samples) < 0.05 * 100 * 500


def test_a_run_of_endless_steps_is_refused():
    for run in (
        lambda: build(DECAY).simulate(1, 1e-15, sample=1),
        lambda: build(DECAY).cells(1).advance(1, 1e-15),
    ):
        with pytest.raises(cc.Error, match="1e\\+15 steps, which is too many"):
            run()


def test_a_transient_far_shorter_than_the_step_does_not_blind_it():
    robertson = ode_model(
        {
            "a": (1, "1e4 * b * c - 0.04 * a"),
            "b": (0, "0.04 * a - 1e4 * b * c - 3e7 * b * b"),
            "c": (0, "3e7 * b * b"),
        }
    )
    assert "% in c." in said(lambda: build(robertson, "sast1").simulate(400, 10))[1]
    assert build(robertson, "be").simulate(400, 0.2)["a"][-1] == pytest.approx(0.4505, rel=0.002)


def test_a_run_that_steps_over_a_pole_is_not_taken_for_right():
    pole = ode_model({"x": (0, "1e-9 / (t - 1.0303) ** 2"), "y": (1, 0)})
    with pytest.warns(cc.AccuracyWarning, match="off by"):
        build(pole).simulate(2, 0.02)


def test_a_state_that_has_vanished_is_not_judged_by_what_is_left():
    assert build(ode_model({"x": (10, "-500 * x")}), "sast1").simulate(10, 0.1)["x"][1] < 1e-20


def test_a_late_step_of_a_clamp_is_followed():
    gate = ode_model(
        {"V": (-80, 0), "n": (0, "(1 / (1 + exp(-V / 5)) - n) / 2")}, units={"t": "ms", "V": "mV"}
    )
    clamp = cc.Clamp("V", [0, 8000, 8005], [-80, 40, -80])
    said(lambda: build(gate).simulate(20_000, 0.5, protocol=clamp))
    # Two cells with the same levels in another order are not alike. Only one of them leaves its rest.
    for levels in ([-80, 40], [40, -80]):
        crossed = cc.Clamp("V", [-1, 0, 1, 6], [levels, -80, levels[::-1], -80])
        said(lambda c=crossed: build(gate).simulate(20, 0.5, protocol=c, state={"n": 1 / (1 + np.exp(16))}))


@pytest.mark.parametrize("text", [CELL, BUFFERED_CELL], ids=["right", "wrong"])
def test_cells_that_are_made_anew_for_each_step_get_one_trial_beat(text, monkeypatch):
    audits, add = set(), Audit.add
    monkeypatch.setattr(Audit, "add", lambda self, states: (audits.add(self), add(self, states)))
    stepper, state = build(text, "sast1"), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for call in range(100):
            cells = stepper.cells(3, state=state, start=0.1 * call)
            cells.advance(0.1, 0.025)
            state = cells.state
    assert bool(caught) == (text is BUFFERED_CELL) and len(audits) < 8


def test_an_error_that_grows_over_many_calls_is_seen_with_no_potential():
    def run(calls):
        cells = build(ode_model({"x": (1, "y"), "y": (0, "-x")})).cells(1)
        for _ in range(calls):
            cells.advance(1, 0.001)
        return np.hypot(*cells.state[0])

    assert run(40) < 1.03
    assert said(lambda: run(1000))[0] == pytest.approx(np.exp(0.5), rel=1e-3)
