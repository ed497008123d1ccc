"""The partitioned method: its formulas, what it conserves, and when it takes a long step."""

import json
import warnings

import numpy as np
import pytest
from scipy.linalg import expm

import cellml_compile as cc
from cellml_compile.errors import UsageError
from tests.building import CELL_UNITS, build, coarse, loaded, one_step
from tests.cellml_text import ode_model

pytestmark = pytest.mark.slow

DECAYS = ode_model({"x": (1, "-1000 * x"), "y": (1, "-y * y")})
# `a` empties into `b` a thousand times faster than anything else moves.
GENERATOR = np.array([[-1000.0, 1, 0], [1000, -3, 1], [0, 2, -1]])
CHAINS = {
    "explicit": ode_model(
        {"a": (1, "b - 1000 * a"), "b": (0, "1000 * a - 3 * b + c"), "c": (0, "2 * b - c")}
    ),
    "implicit": ode_model({"b": (0, "1000 * a - 3 * b + c"), "c": (0, "2 * b - c")}, {"a": "1 - b - c"}),
    "leaking": ode_model({"a": (1, "b - 1001 * a"), "b": (0, "1000 * a - 3 * b + c"), "c": (0, "2 * b - c")}),
}
# At rest nothing is faster than 2 per ms. A pulse lifts the potential, and `n` is then stiff.
CELL = ode_model(
    {
        "V": (-80, "-(V + 79) / 2 - i_stim"),
        "n": (0.5, "k * (0.2 - n)"),
        "p": (0.3, "exp(V / 80) * q - p"),
        "q": (0.3, "p - (exp(V / 80) + 0.5) * q + (1 - p - q) / 2"),
    },
    {
        "k": "1 + 5000 / (1 + exp(-(V + 60) / 2))",
        "i_stim": "-amplitude if 1.03 < t and t < 1.53 else 0",
        "amplitude": "100",
    },
    units=CELL_UNITS,
)


def partitioned(text, stiff, multiple=1, method="partitioned", **more):
    return build(text, method, stiff=stiff, multiple=multiple, **more)


@coarse
def test_stiff_states_follow_their_tangents_and_the_rest_take_eulers_step():
    cells = one_step(partitioned(DECAYS, "x"), 0.1, x=[2.0], y=[3.0])
    assert cells["x"][0] == pytest.approx(0, abs=1e-13) and cells["y"][0] == pytest.approx(3 - 0.9)
    cells = one_step(partitioned(DECAYS, "y"), 0.1, checks="off", x=[2.0], y=[3.0])
    assert cells["x"][0] == pytest.approx(-198) and cells["y"][0] == pytest.approx(3 + 1.5 * np.expm1(-0.6))


@pytest.mark.parametrize("kind", CHAINS)
@coarse
def test_a_stiff_occupancy_passes_on_what_it_loses(kind):
    generator = GENERATOR - np.diag([kind == "leaking", 0, 0])
    stepper = partitioned(CHAINS[kind], "b" if kind == "implicit" else "a")
    trace = stepper.simulate(1, 0.02, record="a")
    found = np.array([trace[name] for name in "abc"])
    exact = np.transpose([expm(generator * t)[:, 0] for t in trace.time])
    assert found.min() > -1e-12 and np.abs(found - exact).max() < 0.05
    assert found.sum(axis=0) == pytest.approx(exact.sum(axis=0), abs=1e-4 if kind == "leaking" else 1e-13)


def test_the_papers_form_is_grl1_and_warns_of_the_sum_that_it_loses():
    with pytest.warns(cc.AccuracyWarning, match="sum"):
        ours = partitioned(CHAINS["explicit"], "a,b,c", chains="plain").simulate(1, 0.02)
        theirs = build(CHAINS["explicit"], "grl1").simulate(1, 0.02)
    assert ours.final_state == pytest.approx(theirs.final_state, rel=1e-12)


@coarse
def test_a_long_euler_step_is_taken_only_where_it_is_stable():
    cells = partitioned(DECAYS, "x", 4).cells(3, state={"y": [1, 1, 1e3]})
    cells.advance(4e-4, 1e-4)
    assert cells["x"][:2] == pytest.approx(1 - 0.4) and cells["y"][0] == pytest.approx(1 - 4e-4, rel=1e-14)
    # Now the third cell's `y` is too stiff for a long step, though it is not in the partition.
    cells["x"], cells["y"] = 1, [1, 1, 2e3]
    cells.advance(4e-4, 1e-4)
    assert cells["x"] == pytest.approx([0.6, 0.6, np.exp(-0.4)])
    assert partitioned(DECAYS, "x", 4).simulate(4e-3, 1e-3)["x"][-1] == pytest.approx(np.exp(-4))


def bends(trace, name):
    """The times at which a state leaves a straight line."""
    return trace.time[1:-1][np.abs(np.diff(trace[name], 2)) > 1e-13].round(6)


@pytest.mark.parametrize("method", ["partitioned", "partitioned+uni"])
@pytest.mark.parametrize(
    ("protocol", "onset"),
    [(None, 1.03), (cc.Pulse(0.67, 0.03, -900), 0.67), (cc.Clamp("V", [0.45], [0]), 0.45)],
    ids=["own", "pulse", "clamp"],
)
@pytest.mark.long
def test_a_stimulus_breaks_a_long_step_off(method, protocol, onset):
    trace, short = (partitioned(CELL, "n", m, method).simulate(3, 0.01, protocol=protocol) for m in (20, 1))
    for name in ("n", "p"):
        early = bends(trace, name)[bends(trace, name) < onset - 0.015]
        assert early == pytest.approx(np.arange(0.2, onset, 0.2))
        assert trace[name] == pytest.approx(short[name], abs=0.02)
    assert short.voltage.max() > -55 and trace.voltage == pytest.approx(short.voltage, abs=0.05)


def test_a_long_step_is_not_resumed_after_a_pulse_that_lies_inside_it():
    text = ode_model({"x": (1, "(300 if 0.02 < t and t < 0.05 else 0) - x")})
    trace = partitioned(text, "x", 20).simulate(0.2, 0.01)
    assert trace["x"][-1] == pytest.approx(trace["x"][5] * np.exp(-0.15), rel=1e-12)


def test_a_current_from_outside_may_arrive_at_any_step_and_neighbours_do_not_matter():
    currents = np.array([0, -200, 0, 0, -0.2, -60, 0, -200, 0.0])

    def run(multiple, given):
        cells = partitioned(CELL, "n", multiple).cells(len(given), start=2)
        for duration, scale in ((0.47, 0), (0.31, 1), (0.01, 0), (2, 0.001)):
            cells.advance(duration, 0.01, stimulus=scale * given)
        return np.array([cells[name] for name in ("V", "n", "p")])

    together = run(20, currents)
    assert together == pytest.approx(run(1, currents), abs=0.05)
    assert (together == np.hstack([run(20, currents[[at]]) for at in range(len(currents))])).all()


@pytest.mark.parametrize("method", ["partitioned", "partitioned+mrl"])
def test_single_precision_agrees_with_double(method):
    options = {"stiff": "n,p", "multiple": 20}
    single, double = (
        cc.compile(loaded(CELL), method, options=options, precision=each).simulate(3, 0.01)
        for each in ("single", "double")
    )
    assert single.final_state == pytest.approx(double.final_state, rel=1e-3)


def test_the_long_step_keeps_the_order():
    exact = 1 / 1.002
    errors = [partitioned(DECAYS, "x", 4).simulate(0.002, dt)["y"][-1] - exact for dt in (2e-5, 1e-5)]
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stiff": "nn"}, "option stiff: .* has no variable 'nn'"),
        ({"stiff": "k"}, "c.k is not a state"),
        ({"stiff": "n,c.n"}, "names c.n twice"),
        ({"multiple": 2.5}, "multiple must be a whole number"),
        ({"chains": "exact"}, "conserved or plain"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(UsageError, match=message):
        cc.compile(loaded(CELL), "partitioned", options=options)


def test_winslow_keeps_its_chains_at_fifty_times_the_step_of_rl(shared):
    reference = json.loads((shared / "references/cardiac/winslow_model_1999.json").read_text())["trace"]
    options = {"stiff": "P_C1,Ca_ss", "multiple": 1}
    stepper = cc.compile(shared / "models/cardiac/winslow_model_1999.cellml", "partitioned", options=options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        voltage = stepper.simulate(300, 0.0056, sample=reference["sample_ms"]).voltage
    assert cc.mrms(voltage, reference["v_mv"][: len(voltage)]) < 0.05
