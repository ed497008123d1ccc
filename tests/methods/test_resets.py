"""CellML 2.0 resets, against events that are known in closed form."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import build
from tests.cellml_text import ode_model, reset

COUNTED = {
    "on_time": ("t", "when"),
    "on_state": ("ramp", "when"),
    "on_curve": ("square", "when * when"),
    "periodic": ("phase", "0"),
    "lapped": ("lap", "0"),
    "at_start": ("t", "0"),
    "never": ("t", "-1"),
}
EVENTS = ode_model(
    {
        **dict.fromkeys([*COUNTED, "first", "second", "third", "contested", "jumped"], (0, 0)),
        **{"when": (0.55, 0), "left": (1, 0), "right": (2, 0), "ramp": (0, 1)},
        **{"saw": (0, 1), "position": (0, "speed"), "speed": (1, 0)},
    },
    {"period": 1e3, "square": "t * t", "phase": "rem(t, period)", "switch": "1 if t > 0.33 else -1"}
    | {"lap": "rem(ramp, period)", "stair": "floor(ramp / 0.43)"},
    extra="".join(
        [
            *(reset(name, *test, f"{name} + 1") for name, test in COUNTED.items()),
            reset("third", "second", "6", "second + 1"),
            reset("second", "first", "5", "first + 1"),
            reset("first", "t", "when", "5"),
            reset("contested", "t", "when", "20", order=2),
            reset("contested", "t", "when", "10", order=-1),
            reset("left", "t", "when", "right"),
            reset("right", "t", "when", "left"),
            reset("saw", "saw", "period", "0"),
            reset("speed", "position", "when", "-speed"),
            reset("jumped", "switch", "0", "1"),
            reset("jumped", "stair", "1.5", "2", order=2),
        ]
    ),
)
BALL = ode_model({"x": (1, "v"), "v": (0, "-10")}, extra=reset("v", "x", "0", "-0.8 * v"))


def events():
    return build(EVENTS, expose=("period",))


def finished(duration, dt, when=0.55, period=1e3, start=0):
    count = max(np.size(when), np.size(period))
    cells = events().cells(count, state={"when": when}, parameters={"period": period}, start=start)
    cells.advance(duration, dt=dt)
    return cells


@pytest.mark.parametrize("dt", [0.1, 0.01, 0.03, 0.07, 0.001])
def test_an_event_happens_once_on_the_edge_of_a_step_or_inside(dt):
    when = np.concatenate([np.arange(10, 900) / 100, np.random.default_rng(1).uniform(0.2, 9, 300)])
    cells = finished(10, dt, when=when)
    for name in ("on_time", "on_state", "on_curve"):
        assert when[cells[name] != 1].tolist() == [], name
    assert cells["position"] == pytest.approx(2 * when - 10, abs=1e-8)


@pytest.mark.parametrize(
    "dt", [0.1, 0.01, pytest.param(0.7, marks=pytest.mark.filterwarnings("ignore:.* is off by "))]
)
def test_periodic_events_are_all_counted(dt):
    period = np.arange(8, 60) / 10
    cells = finished(30.005, dt, period=period)
    assert cells["periodic"].tolist() == cells["lapped"].tolist() == (30.005 // period + 1).tolist()
    assert cells["saw"] == pytest.approx(30.005 % period, abs=1e-8)


def test_several_events_in_one_step():
    cells = finished(1, 1, period=[0.3, 0.07])
    assert cells["saw"] == pytest.approx([0.1, 0.02])
    assert cells["periodic"].tolist() == cells["lapped"].tolist() == [4, 15]


def test_start_order_and_cascades():
    cells = finished(1, 0.1)
    expected = {"at_start": 1, "never": 0, "contested": 10, "first": 5, "second": 6, "third": 7}
    assert {name: cells[name][0] for name in expected} == expected


def test_simultaneous_resets_read_the_old_values():
    cells = finished(1, 0.1)
    assert (cells["left"][0], cells["right"][0]) == (2, 1)


def test_a_jump_across_the_test_value_is_no_event():
    assert finished(1, 0.1)["jumped"][0] == 0


def test_an_event_between_two_runs_happens_in_the_second():
    stepper = events()
    for when in (0.3, 0.6, 0.7, 1.1):
        before = stepper.simulate(when, dt=0.1, state={"when": when})
        after = stepper.simulate(1, dt=0.1, state=before.final_state, start=when)
        for name in ("on_time", "on_state"):
            assert (before[name][-1], after[name][-1]) == (0, 1)


def test_an_event_late_in_time_happens_once():
    when = 1e7 + np.arange(1, 200) / 100
    assert set(finished(3, 0.01, when, period=1e9, start=1e7)["on_time"]) == {1}


def test_bouncing_ball():
    trace = build(BALL, "rk2").simulate(2.5, dt=1e-3)
    expected, speed, start = 1 - 5 * trace.time**2, 20**0.5, 0.2**0.5
    while start < 2.5:
        speed, since = 0.8 * speed, trace.time - start
        expected = np.where(since > 0, speed * since - 5 * since**2, expected)
        start += speed / 5
    assert trace["x"] == pytest.approx(expected, abs=1e-4)


def test_events_without_end_fail_the_run():
    with pytest.raises(cc.SimulationError):
        finished(1, 1, period=1e-3)


def test_two_time_steps_are_refused():
    with pytest.raises(cc.Error, match="resets must take steps of one size"):
        build(BALL, "tmsd", groups="2:v")
