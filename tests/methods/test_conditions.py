"""What adaptive methods locate, slide along and follow, against closed forms."""

import re

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.analysis.conditions import Conditions
from tests.building import CELL_UNITS, build, system_of
from tests.cellml_text import ode_model, reset
from tests.methods.test_adaptive import needs_sundials

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("method", ["rosenbrock", pytest.param("cvode", marks=needs_sundials)])
RTOL = {"rosenbrock": None, "cvode": 1e-8}

# Each has an area of 0.01 in a unit of its own clock.
SHAPES = {
    "window": "1 if 0.4 < s - floor(s) < 0.41 else 0",
    "remainder": "1 if rem(s + 0.5, 1) < 0.01 else 0",
    "wave": "1 if sin(2 * pi * s) > cos(0.01 * pi) else 0",
    "parabola": "1 if (rem(s, 1) - 0.7) * (rem(s, 1) - 0.71) < 0 else 0",
    "triangle": "max(0, 1 - 100 * abs(rem(s, 1) - 0.3))",
    "bell": "exp(-pi * (100 * (rem(s, 1) - 0.6)) ** 2)",
    "dome": "2 / pi * sqrt(1 - (100 * (rem(s, 1) - 0.2)) ** 2) if abs(rem(s, 1) - 0.2) < 0.01 else 0",
    "bump": "exp(1 / ((100 * (rem(s, 1) - 0.8)) ** 2 - 1)) / 0.4439938162 if abs(rem(s, 1) - 0.8) < 0.01 else 0",
}
CLOCKS = ode_model(
    {name: (0, re.sub(r"\bs\b", f"{name}_clock", shape)) for name, shape in SHAPES.items()}
    | {f"{name}_clock": (0, f"{name}_speed") for name in SHAPES}
    | {f"{name}_speed": (0, 0) for name in SHAPES}
)


@both
@pytest.mark.parametrize("name", SHAPES)
def test_no_pulse_of_a_clock_is_stepped_over(method, name):
    speed, stepper = np.array([1e-6, 1, 7, 1e6]), build(CLOCKS, method)
    for each in speed:
        trace = stepper.simulate(50 / each, state={f"{name}_speed": each}, rtol=RTOL[method])
        assert trace[name][::20] * each == pytest.approx(0.01 * np.arange(51), rel=2e-4, abs=1e-9)
    cells = stepper.cells(5, state={f"{name}_speed": np.arange(1, 6)})
    for duration in (4, 6):
        cells.advance(duration, rtol=RTOL[method])
    assert cells[name] == pytest.approx(0.1, rel=2e-4)


SLIDES = ode_model(
    {
        # A tank that is drained faster than it fills, until the inflow passes the drain's capacity.
        "tank": (1, "0.5 * t - drain"),
        "drained": (0, "drain"),
        # A second one below it, which is empty at the same time.
        "below": (0, "drain - (3 if below > 0 else 0)"),
        # Pushed to a circle from inside and outside, and round it.
        "x": (0.1, "push * x - y"),
        "y": (0, "push * y + x"),
        "chaser": (0, "2 if chaser < 1 + sin(t) else -2"),
        "stairs": (0, "2.5 - floor(stairs)"),
        "spelt": (0, "(1 if spelt < 1 else 0) - (2 if 2 * spelt - 2 >= 0 else 0)"),
    },
    {"drain": "2 if tank > 0 else 0", "push": "1 if x * x + y * y < 1 else -3"},
)


@both
def test_a_state_slides_along_an_edge_and_leaves_it(method):
    trace = build(SLIDES, method).simulate(6, rtol=1e-8)
    t, empty = trace.time, 4 - 12**0.5
    tank = np.where(t < empty, 1 - 2 * t + t * t / 4, np.maximum(t - 4, 0) ** 2 / 4)
    expected = {
        "tank": tank,
        "drained": 1 + t * t / 4 - tank,
        "below": 0 * t,
        "x": np.minimum(0.1 * np.exp(t), 1) * np.cos(t),
        "chaser": np.minimum(2 * t, 1 + np.sin(t)),
        "stairs": np.interp(t, np.cumsum([0, 1 / 2.5, 1 / 1.5, 1 / 0.5]), [0, 1, 2, 3]),
        "spelt": np.minimum(t, 1),
    }
    for name, values in expected.items():
        assert trace[name] == pytest.approx(values, abs=1e-5), name


@both
@pytest.mark.slow
def test_cells_slide_by_themselves(method):
    stepper, start = build(SLIDES, method), np.array([0, 1, 3, 3.9, 5, 9, 0.5])

    def run(start):
        cells = stepper.cells(len(start), state={"tank": start, "x": start / 10 + 0.1})
        for _ in range(3):
            cells.advance(2)
        return cells

    together = run(start)
    assert together["tank"] == pytest.approx(np.maximum(start - 4, 0) + 1, abs=1e-5)
    assert np.array_equal(run(start[2:3]).state, together.state[2:3])


SPIRAL = ode_model(
    {
        "x": (0, "50 * (1 - x) if y < 0.4 else -0.5 * x"),
        "y": (0, "50 * (1 - y) if x > 0.9 and t < 50 else -0.1 * y"),
        "spent": (0, "1 if x > 0.9 else 0"),
    }
)


@both
def test_two_conditions_that_switch_each_other_come_to_rest_where_they_meet(method):
    trace = build(SPIRAL, method).simulate(100, sample=1)
    assert trace["x"][30:50] == pytest.approx(0.9, abs=1e-6)
    assert trace["y"][30:] == pytest.approx(
        0.4 * np.exp(-0.1 * np.maximum(trace.time[30:] - 50, 0)), abs=1e-5
    )
    assert np.diff(trace["spent"][30:50]) == pytest.approx(0.04 / 30.04, rel=1e-4)
    assert trace["x"][-1] == pytest.approx(1)


THERMOSTAT = ode_model(
    {"room": (0, "heat - room"), "heat": (0, "3 * (burning - heat)"), "burnt": (0, "burning")},
    {"burning": "(2 if t < 60 else 0.5) if room < 1 else 0"},
)


@both
def test_a_switch_that_acts_with_a_lag_comes_to_rest_too(method):
    trace = build(THERMOSTAT, method).simulate(70, sample=1)
    since = np.maximum(trace.time[30:] - 60, 0)
    assert trace["room"][30:] == pytest.approx(
        0.5 + 0.75 * np.exp(-since) - 0.25 * np.exp(-3 * since), abs=1e-5
    )
    assert np.diff(trace["burnt"][30:60]) == pytest.approx(1, abs=1e-5)
    cells = build(THERMOSTAT, method).cells(3, state={"room": [0, 1, 2]})
    for _ in range(5):
        cells.advance(10)
    assert cells["heat"] == pytest.approx(1, abs=1e-5)


FAST = ode_model(
    {
        "follower": (0.5, "(u - follower) / tau"),
        "second": (0.5, "(follower - second) / tau"),
        "apart": (0, "1 / tau if follower - second > 0.1 else 0"),
    },
    {"u": 0.5, "tau": 1e-3},
)
TRACKER = ode_model({"tracker": (1, "-1e9 * (tracker - cos(t)) - sin(t)")})


@both
@pytest.mark.parametrize("tau", [1e-6, 1e-3, 1, 100])
def test_a_fast_state_is_right_between_steps_after_a_stop(method, tau):
    clamp = cc.Clamp("u", [0, 1e4], [0.5, 1])
    trace = build(FAST, method, expose=("tau",)).simulate(
        2e4, sample=1, protocol=clamp, parameters={"tau": tau}
    )
    since = np.maximum(trace.time - 1e4, 0) / tau
    assert trace["follower"] == pytest.approx(1 - 0.5 * np.exp(-since), abs=1e-5)
    assert trace["second"] == pytest.approx(1 - 0.5 * (1 + since) * np.exp(-since), abs=1e-5)
    assert trace["apart"][-1] == pytest.approx(2.542641358 - 0.259171102, rel=1e-4)  # where s exp(-s) is 0.2


def test_a_stiff_state_is_right_between_long_steps():
    trace = build(TRACKER, "rosenbrock").simulate(100)
    assert trace["tracker"] == pytest.approx(np.cos(trace.time), abs=1e-5)


REGROWING = ode_model(
    {
        "alone": (1e6, "r * alone"),
        "seeded": (1, "r * seeded + 1e-20"),
        "crowded": (0.5, "r * crowded * (1 - crowded)"),
        "young": (1, "(r - 1) * young + old"),
        "old": (1, "(r - 1) * old + young"),
        "x": (1, "r * x - y"),
        "y": (0, "r * y + x"),
        "fed": (1, "r * fed + 1e-20 * (2 - drug)"),
        "trace": (1, "-2 * trace"),
        "present": (0, "1 if trace > 0 else 0"),
        "drug": (1, "-drug"),
        "waited": (0, "1 if drug > 1e-15 else 0"),
    },
    {"r": "-1 if t < turn else 1", "turn": 40},
)


@both
def test_a_state_that_falls_to_nothing_grows_again(method):
    trace = build(REGROWING, method, expose=("turn",)).simulate(80)
    t = trace.time
    left = np.exp(np.abs(t - 40) - 40)
    expected = {"alone": 1e6 * left, "crowded": left / (1 + left), "young": left}
    expected["seeded"] = left + 1e-20 * np.where(t < 40, 1, 2 * np.exp(t - 40) - 1)
    for name, values in expected.items():
        assert trace[name] == pytest.approx(values, rel=1e-3, abs=0), name
    assert trace["x"] / left == pytest.approx(np.cos(t), abs=1e-3)
    assert trace["fed"][-1] == pytest.approx(1 + 4e-20 * np.exp(40), rel=1e-3)
    assert trace["present"][-1] == pytest.approx(80)
    assert trace["waited"][-1] == pytest.approx(15 * np.log(10), rel=1e-5)


@both
def test_a_state_that_falls_below_all_numbers_and_would_grow_again_is_warned_of(method):
    stepper, rest = (
        build(REGROWING, method, expose=("turn",)),
        dict.fromkeys(["seeded", "young", "old", "x"], 0),
    )
    stepper.simulate(1000, parameters={"turn": 1000}, state=rest)
    with pytest.warns(cc.AccuracyWarning, match="fell below the smallest number"):
        stepper.simulate(1500, parameters={"turn": 1000}, state=rest)


ONSETS = ode_model(
    {
        "ramp": (0, 1),
        "kinked": (1e-69, "((15 * (ramp - 300) if ramp > 300 else 0) - kinked) / 2"),
        "gentle": (1e-69, "max(ramp - 301, 0) ** 6"),
        "late": (1e-69, "kinked ** 3"),
    }
)


@both
@pytest.mark.parametrize("rtol", [1e-6, 1e-8, 1e-11])
def test_a_state_of_almost_nothing_is_switched_on(method, rtol):
    trace = build(ONSETS, method).simulate(303, rtol=rtol)
    since = np.maximum(trace.time - 300, 0)
    assert trace["kinked"] == pytest.approx(
        15 * (since + 2 * np.expm1(-since / 2)), abs=300 * rtol ** (5 / 6)
    )
    assert trace["gentle"] == pytest.approx(np.maximum(since - 1, 0) ** 7 / 7, abs=300 * rtol ** (5 / 6))


LOOPS = ode_model(
    {
        "x": (0, 1),
        "rounds": (0, 0),
        "most": (3, 0),
        "next": (1e3, 0),
        "dose": (0, "1 if next < t < next + 0.01 else 0"),
    },
    {"late": "t - next"},
    extra=reset("x", "x", "4", "9")
    + reset("x", "x", "9", "4 if rounds < most else 10", order=2)
    + reset("rounds", "x", "4", "rounds + 1")
    + reset("next", "late", "0.02", "next + 1000"),
)
ANY_METHOD = pytest.mark.parametrize(
    ("method", "dt"),
    [("rosenbrock", None), pytest.param("cvode", None, marks=needs_sundials), ("euler", 0.3)],
)


@ANY_METHOD
def test_resets_set_one_another_off_until_they_end_or_fail(method, dt):
    stepper = build(LOOPS, method)
    trace = stepper.simulate(5, dt)
    assert (trace["rounds"][-1], trace["x"][-1]) == pytest.approx((3, 11))
    with pytest.raises(cc.SimulationError, match=r"resets .*without end") as caught:
        stepper.simulate(5, dt, state={"most": 1e300}, checks="off")
    assert caught.value.time == pytest.approx(4, abs=0.3)


@both
def test_a_time_that_a_reset_moves_is_not_stepped_over(method):
    assert build(LOOPS, method).simulate(100_500)["dose"][-1] == pytest.approx(1, rel=1e-6)


def test_a_tiny_largest_step_is_refused_without_blaming_the_model():
    with pytest.raises(cc.Error, match="largest step of 1e-09 is too small"):
        build(TRACKER, "rosenbrock").simulate(1000, 1e-9)


def test_only_the_guard_of_a_singularity_is_not_located():
    rates = {
        "guarded": "10 if abs(V + 40) < 1e-5 else (V + 40) / (1 - exp(-(V + 40) / 10))",
        "narrow": "10 if abs(V + 30) < 1e-5 else 0",
    }
    for name, count in {"guarded": 0, "narrow": 2}.items():
        equations = system_of(ode_model({"V": (-80, 1), "x": (0, rates[name])}, units=CELL_UNITS)).equations
        assert len(Conditions(equations, list(equations.rates.values())).found) == count
