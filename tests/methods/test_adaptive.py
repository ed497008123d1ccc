"""The adaptive methods, against closed forms and published values."""

import importlib.util
import math

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import build
from tests.cellml_text import ode_model
from tests.methods.test_resets import BALL, EVENTS

needs_sundials = pytest.mark.skipif(not importlib.util.find_spec("sksundae"), reason="needs the extra cvode")


@pytest.fixture(params=["rosenbrock", pytest.param("cvode", marks=needs_sundials)])
def method(request):
    return request.param


SMOOTH = ode_model(
    {
        "x": (1, "-k * x * x * cos(t)"),
        "tiny": (1e-15, "-tiny"),
        "huge": (1e15, "-huge"),
        "born": (0, "1e-12 * cos(t)"),
        "k": (0.5, 0),
    }
)


def smooth_error(trace):
    t = trace.time
    exact = {"x": 1 / (1 + 0.5 * np.sin(t)), "tiny": 1e-15 * np.exp(-t), "huge": 1e15 * np.exp(-t)}
    exact["born"] = 1e-12 * np.sin(t)
    return max(np.abs(trace[name] - values).max() / values.max() for name, values in exact.items())


def test_rodas_has_order_five_and_so_has_the_error_between_its_steps():
    def errors(dt):
        stepper = build(SMOOTH, "rosenbrock")
        traces = [stepper.simulate(end, dt, rtol=0.1, atol=1e9, sample=0.001) for end in (1, 2, 4, 5)]
        errors = [np.abs(trace["x"] - 1 / (1 + 0.5 * np.sin(trace.time))) for trace in traces]
        return np.array([max(error[-1] for error in errors), errors[0].max()])

    assert np.log2(errors(0.08) / errors(0.02)) / 2 == pytest.approx([5, 5], abs=0.4)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7, 1e-9])
def test_the_error_follows_the_tolerance_at_any_scale(method, rtol):
    # CVODE keeps the very result whose error it estimates, so its steps' errors add up to rtol^(5/6).
    most = 10 * rtol ** (5 / 6 if method == "cvode" else 1)
    assert rtol / 1000 < smooth_error(build(SMOOTH, method).simulate(10, rtol=rtol)) < most


def test_a_rate_that_turns_sharply_and_depends_on_no_state_of_its_own():
    """Rodas5's own estimate is zero for it, in a step of any length."""
    turn = "1 + tanh((ln(z) - middle) / width)"
    stepper = build(
        ode_model({"x": (1, turn), "z": (1, "z"), "middle": (3, 0), "width": (1, 0)}), "rosenbrock"
    )
    for middle, power in np.random.default_rng(0).uniform([2, -2.5], [4, 0], (30, 2)):
        trace = stepper.simulate(6, state={"middle": middle, "width": (width := 10**power)}, rtol=1e-6)
        area = width * np.logaddexp(0, 2 * (trace.time - middle) / width)
        assert trace["x"] == pytest.approx(1 + area - area[0], abs=3e-5)


def test_a_largest_step_is_kept_to(method):
    stepper = build(SMOOTH, method)
    free, capped = (smooth_error(stepper.simulate(10, dt, rtol=1e-2)) for dt in (None, 1e-3))
    assert capped < free / 10


def test_results_depend_on_neither_threads_nor_position(method):
    stepper, k = build(SMOOTH, method), np.random.default_rng(1).uniform(0.1, 0.9, 13)

    def run(k, threads):
        cells = stepper.cells(len(k), state={"k": k}, threads=threads)
        for duration in (600, 1.5):  # The first takes several jobs.
            cells.advance(duration, rtol=1e-11)
        return cells

    together = run(k, 1)
    assert together["x"] == pytest.approx(1 / (1 + k * math.sin(601.5)), rel=1e-2)
    assert np.array_equal(run(k[::-1], 3).state[::-1], together.state)
    assert np.array_equal(run(k[5:6], 1).state, together.state[5:6])


def test_samples_do_not_change_the_steps(method):
    ends = [build(SMOOTH, method).simulate(10, sample=sample).final_state for sample in (10, 0.001)]
    assert np.array_equal(*ends)


def test_an_interrupted_run_leaves_the_cells_as_they_were(method):
    stepper, shares = build(SMOOTH, method), []
    cells, expected = stepper.cells(9, threads=2), stepper.cells(9)

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cells.advance(1e8, progress=interrupt)
    cells.advance(10)
    expected.advance(10)
    assert cells.time == 10 and np.array_equal(cells.state, expected.state)
    stepper.simulate(3000, 0.01, rtol=1e-9, progress=shares.append)
    assert len(shares) > 1 and shares == sorted(shares) and shares[-1] == 1


ROBERTSON = ode_model(
    {
        "a": (1, "-0.04 * a + 1e4 * b * c"),
        "b": (0, "0.04 * a - 1e4 * b * c - 3e7 * b * b"),
        "c": (0, "3e7 * b * b"),
    }
)
PUBLISHED = {  # At 40 as in Hairer and Wanner's book, and at 1e11 as in the Bari test set for IVP solvers.
    40: [0.7158270687, 9.185534765e-6, 0.2841637457],
    1e11: [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050],
}


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("rosenbrock", {}),
        pytest.param("cvode", {}, marks=needs_sundials),
        pytest.param("cvode", {"jacobian": "numerical"}, marks=needs_sundials),
    ],
)
def test_robertson(method, options):
    stepper = build(ROBERTSON, method, **options)
    assert stepper.simulate(40).final_state == pytest.approx(PUBLISHED[40], rel=2e-4)
    for end, values in PUBLISHED.items():
        assert stepper.simulate(end, rtol=1e-10, atol=1e-18).final_state == pytest.approx(
            values, rel=1e-6, abs=0
        )


SINCE = "(t - start)"
SPELLINGS = {
    "floored": f"t >= start and {SINCE} - floor({SINCE} / period) * period <= 0.5",
    "ceiled": f"ceiling({SINCE} / period) * period - {SINCE} > period - 0.5",
    "remainder": f"t > start and rem({SINCE}, period) < 0.5",
    "distance": f"abs(rem({SINCE} + period / 2, period) - period / 2 - 0.25) < 0.25",
    "sine": f"cos(2 * pi * ({SINCE} - 0.25) / period) > cos(pi * 0.5 / period)",
    "seconds": f"t / 1000 >= start / 1000 and rem({SINCE} / 1000, period / 1000) <= 0.0005",
    "two_floors": f"floor({SINCE} / period) != floor(({SINCE} - 0.5) / period)",
}
PHASE = f"(rem({SINCE} + period / 2, period) - period / 2)"
SHAPES = {
    **{name: f"1 if {test} else 0" for name, test in SPELLINGS.items()},
    "triangle": f"max(0, 1 - 2 * abs({PHASE}))",
    "bell": f"exp(-4 * pi * ({PHASE} - 9) * ({PHASE} - 9))",
    "over_half": f"1 if exp(-16 * ln(2) * ({PHASE} - 20) * ({PHASE} - 20)) > 0.5 else 0",
    "smooth_box": f"(tanh(50 * ({PHASE} - 30)) - tanh(50 * ({PHASE} - 30.5))) / 2",
}
# Each shape has its own start, so that none is found by the stops of another.
PULSES = ode_model(
    {name: (0, shape.replace("start", f"start{i}")) for i, (name, shape) in enumerate(SHAPES.items())},
    {"period": 1e4, "start": 100, **{f"start{i}": f"start + {211.3 * i}" for i in range(len(SHAPES))}},
)


@pytest.mark.parametrize("origin", [0, 1e6, 1e9])
def test_a_short_pulse_is_never_missed(method, origin):
    stepper = build(PULSES, method, expose=("period", "start"))
    period = np.array([1e4, 9999.9, 7001.7, 12345.678, 2e4])
    parameters = {"period": period, "start": origin + 100}
    cells = stepper.cells(5, parameters=parameters, start=origin)
    cells.advance(1e5)
    for i, name in enumerate(SHAPES):
        pulses = (1e5 - 100 - 211.3 * i) // period + 1
        assert cells[name] == pytest.approx(0.5 * pulses, abs=0.02), name


AWKWARD = ode_model(
    {
        "ramp": (0, 1),
        "tracker": (0, "1e4 if ramp > 3 else 0"),
        "faint": (1e-200, "1 if ramp > 4 else 0"),
        "overflowing": (1, "-overflowing + exp(-exp(1000 * (overflowing + 0.5)))"),
        "steep": (0, "sqrt(steep) + 1"),
        "solved": (1, "-root"),
        "grazed": (0, "1 if cos(t) < 1 else 0"),
        "stiff": (1, "-1e9 * (stiff - cos(t)) - sin(t)"),
    },
    {"root": "2 * solved + sin(solved) - root - sin(root)"},
)


def test_jumps_overflows_and_implicit_equations(method):
    stepper = build(AWKWARD, method)
    assert not np.isfinite(stepper.jacobian(0, stepper.initial_state())[3, 3])
    trace = stepper.simulate(5, rtol=1e-7)
    t, root = trace.time, np.sqrt(trace["steep"])
    assert trace["tracker"] == pytest.approx(1e4 * np.maximum(t - 3, 0), rel=1e-5, abs=1e-3)
    assert trace["faint"] == pytest.approx(np.maximum(t - 4, 0), abs=1e-5)
    assert 2 * (root - np.log1p(root)) == pytest.approx(t, abs=1e-4)
    for name, values in {
        "overflowing": np.exp(-t),
        "solved": np.exp(-t),
        "grazed": t,
        "stiff": np.cos(t),
    }.items():
        assert trace[name] == pytest.approx(values, abs=1e-4), name


DOOMED = ode_model(
    {
        "calm": (1, "-calm"),
        "square": (0, "square * square"),
        "power": (-1e3, "exp(power)"),
        "level": (1e3, "-1"),
        "rooted": (0, "sqrt(level - 1)"),
        "racing": (0, "1e12 * lead"),
        "lead": (0, "-1e12 * racing"),
        "V": (-80, 0),
        "Cai": (1, "-drain"),
        "drain": (0, 0),
    },
    units={"t": "ms", "V": "mV", "Cai": "mM"},
)


@pytest.mark.parametrize(
    ("state", "variable", "time"),
    [
        ({"square": 0.5}, "c.square", 2),
        ({"power": 0}, "c.power", 1),
        ({"level": 4}, "c.rooted", 3),
        ({"level": 0}, "c.rooted", 0),
        ({"racing": 1}, "c.(racing|lead)", 0),
    ],
)
def test_a_run_that_cannot_go_on_says_where(method, state, variable, time):
    stepper = build(DOOMED, method)
    with pytest.raises(cc.SimulationError, match=variable) as caught:
        stepper.simulate(100, state=state)
    assert caught.value.time == pytest.approx(time, abs=0.01)


def test_one_cell_fails_and_the_others_arrive(method, capfd):
    cells = build(DOOMED, method).cells(7, state={"square": [0, 0, 0, 0, 0, 1, 0.1]})
    with pytest.raises(cc.SimulationError) as caught:
        cells.advance(5)
    assert (caught.value.cell, caught.value.variable) == (5, "c.square")
    assert cells["square"] == pytest.approx([0, 0, 0, 0, 0, math.nan, 0.2], nan_ok=True, rel=1e-3)
    assert capfd.readouterr() == ("", "")


def test_a_range_check_names_the_cell(method):
    cells = build(DOOMED, method).cells(7, state={"drain": [0, 0, 0, 0, 0, 0.5, 0.1]})
    with pytest.warns(cc.AccuracyWarning, match="Cai went negative in cell 5"):
        cells.advance(5)


def test_a_model_with_no_ode(method):
    assert set(build(ode_model({}, {"t": 2, "x": "t * t"}), method).simulate(1)["x"]) == {4}


def events(method, duration, when=0.55, period=1e3, start=0):
    count, stepper = max(np.size(when), np.size(period)), build(EVENTS, method, expose=("period",))
    cells = stepper.cells(count, state={"when": when}, parameters={"period": period}, start=start)
    cells.advance(duration)
    return cells


def test_an_event_happens_once(method):
    when = np.concatenate([np.arange(10, 900, 7) / 100, [0.33], np.random.default_rng(1).uniform(0.2, 9, 50)])
    cells = events(method, 10, when)
    for name in ("on_time", "on_state", "on_curve"):
        assert when[cells[name] != 1].tolist() == [], name
    assert cells["position"] == pytest.approx(2 * when - 10, abs=1e-8)
    assert set(events(method, 3, 1e7 + np.arange(1, 50) / 25, period=1e9, start=1e7)["on_time"]) == {1}


def test_periodic_events_are_all_counted(method):
    period = np.arange(8, 60) / 10
    cells = events(method, 30.005, period=period)
    assert cells["periodic"].tolist() == cells["lapped"].tolist() == (30.005 // period + 1).tolist()
    assert cells["saw"] == pytest.approx(30.005 % period, abs=1e-8)


def test_order_cascades_and_jumps(method):
    cells = events(method, 1)
    expected = {"at_start": 1, "never": 0, "contested": 10, "first": 5, "second": 6, "third": 7}
    expected |= {"left": 2, "right": 1, "jumped": 0}
    assert {name: cells[name][0] for name in expected} == expected


def test_an_event_between_two_runs_happens_in_the_second(method):
    stepper = build(EVENTS, method, expose=("period",))
    for when in (0.3, 0.6, 0.7, 1.1):
        before = stepper.simulate(when, state={"when": when})
        after = stepper.simulate(1, state=before.final_state, start=when)
        cells = events(method, when, when)
        cells.advance(1)
        for name in ("on_time", "on_state"):
            assert (before[name][-1], after[name][-1], cells[name][0]) == (0, 1, 1)


def test_a_ball_bounces_until_its_bounces_pile_up(method):
    trace = build(BALL, method).simulate(3.9, rtol=1e-9)
    expected, speed, start = 1 - 5 * trace.time**2, 20**0.5, 0.2**0.5
    while start < 3.9:
        speed, since = 0.8 * speed, trace.time - start
        expected = np.where(since > 0, speed * since - 5 * since**2, expected)
        start += speed / 5
    assert trace["x"] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(cc.SimulationError) as caught:
        build(BALL, method).simulate(5)
    assert caught.value.time == pytest.approx(9 * 0.2**0.5, rel=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rtol": 0}, "rtol"),
        ({"rtol": 1}, "rtol"),
        ({"atol": -1}, "atol"),
        ({"dt": 1e-20}, "too small"),
    ],
)
def test_bad_tolerances(arguments, message):
    with pytest.raises(cc.Error, match=message):
        build(SMOOTH, "rosenbrock").simulate(1, **arguments)


def test_an_unknown_kind_of_jacobian():
    with pytest.raises(cc.Error, match="analytic or numerical, not 'exact'"):
        build(SMOOTH, "cvode", jacobian="exact")
