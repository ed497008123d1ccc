"""The steady state is the cycle that one long run reaches."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import cellml_compile as cc
from tests.building import CELL_UNITS, build, loaded
from tests.cellml_text import ode_model, reset

# The cell of Mitchell and Schaeffer (2003), with an ion that each beat moves from one pool to another, and that
# shortens the beat. The pools' sum is conserved. Beats alternate at periods below 274 ms.
CELL = ode_model(
    {
        "V": (-80, "100 * (h * v * v * (1 - v) / 0.3 - v * (0.9 + 0.2 * inner) / 6) - i_stim"),
        "h": (1, "(1 - up) * (1 - h) / 120 - up * h / 150"),
        "inner": (0.1, "flow"),
        "outer": (0.9, "-flow"),
        "spent": (1, "leak"),
    },
    {
        "v": "(V + 80) / 100",
        "up": "1 / (1 + exp((0.13 - v) / 0.01))",
        "flow": "(v * outer - 0.5 * inner) / 25000",
        "leak": "0",
        "i_stim": "-30 if rem(t, 500) >= 10 and rem(t, 500) < 11 else 0",
    },
    units=CELL_UNITS | {"spent": "mM"},
)
ALTERNANS, FADING = 265, 276


@pytest.fixture(scope="module")
def stepper():
    return build(CELL, "rosenbrock", expose=("leak",))


def last_beats(stepper, period):
    """The states at the ends of the last beats of a long run."""
    trace = stepper.simulate(1200 * period, sample=period, protocol=cc.Pacing(period), rtol=1e-8)
    return np.array([trace[name][-2:] for name in stepper.state_names]).T


def test_plain_pacing_stops_at_the_first_beat_that_changes_little(stepper):
    steady = cc.steady_state(stepper, accelerate=False, tolerance=1e-4, rtol=1e-9)
    trace = stepper.simulate(500 * steady.beats, sample=500, rtol=1e-9)
    states = np.array([trace[name] for name in stepper.state_names]).T
    changes = np.linalg.norm(np.diff(states, axis=0) / np.minimum(np.abs(states[1:]), 1), axis=1)
    assert (steady.settled, steady.period) == (True, 1)
    assert changes[-1] < 1e-4 < changes[:-1].min()
    assert steady.state == pytest.approx(states[-1], abs=1e-6)


@pytest.mark.parametrize(("period", "cycle"), [(500, 1), (ALTERNANS, 2)])
def test_acceleration_reaches_the_same_cycle_in_fewer_beats(stepper, period, cycle):
    fast = cc.steady_state(stepper, cc.Pacing(period))
    plain = cc.steady_state(stepper, cc.Pacing(period), accelerate=False)
    assert fast.period == plain.period == cycle
    assert fast.beats < plain.beats / 5
    assert np.linalg.norm(last_beats(stepper, period) - fast.state, axis=1).min() < 1e-3
    assert fast.state[2] + fast.state[3] == pytest.approx(1, abs=1e-7)


def orbit(stepper, period):
    """The state that one beat returns to, stable or not, by scipy."""

    def change(free):
        state = [*free, 1 - free[2], 1]
        end = stepper.simulate(period, sample=period, state=state, protocol=cc.Pacing(period), rtol=1e-10)
        return end.final_state[:3] - free

    free = fsolve(change, [-80, 0.5, 0.5], epsfcn=1e-12)
    return np.array([*free, 1 - free[2], 1])


def test_the_unstable_orbit_inside_alternans_is_left(stepper):
    pacing, start = cc.Pacing(ALTERNANS), {"state": orbit(stepper, ALTERNANS), "rtol": 1e-10}
    assert cc.steady_state(stepper, pacing, accelerate=False, **start).period == 1
    assert cc.steady_state(stepper, pacing, **start).period == 2


@pytest.mark.parametrize("accelerate", [False, True])
def test_alternans_that_dies_out_is_no_cycle(stepper, accelerate):
    settled = orbit(stepper, FADING)
    start = settled * [1, 0.999, 1, 1, 1]
    steady = cc.steady_state(stepper, cc.Pacing(FADING), state=start, accelerate=accelerate)
    assert steady.period == 1
    assert steady.state == pytest.approx(settled, abs=2e-4)


@pytest.mark.parametrize("accelerate", [False, True])
def test_a_cell_that_drifts_for_ever_is_reported(stepper, accelerate):
    with pytest.warns(cc.AccuracyWarning, match="did not reach a steady state in 200 beats"):
        steady = cc.steady_state(stepper, parameters={"leak": 1e-6}, accelerate=accelerate, max_beats=200)
    assert (steady.settled, steady.period, steady.beats) == (False, None, 200)
    assert steady.change > 5e-4


def test_range_checks_warn_once_or_stop_the_search(stepper):
    arguments = {"parameters": {"leak": -1e-5}, "state": {"spent": 0.01}, "max_beats": 12}
    with pytest.warns(cc.AccuracyWarning) as caught:
        cc.steady_state(stepper, **arguments)
    assert sum("c.spent went negative" in str(warning.message) for warning in caught) == 1
    with pytest.raises(cc.SimulationError, match=r"c\.spent went negative"):
        cc.steady_state(stepper, checks="raise", **arguments)


def test_a_run_from_the_result_is_on_the_cycle_when_pacing_starts_late(stepper):
    pacing = cc.Pacing(400, start=1000)
    steady = cc.steady_state(stepper, pacing)
    trace = stepper.simulate(
        400, sample=400, state=steady.state, start=steady.start, protocol=pacing, rtol=1e-8
    )
    assert steady.start == 800 and trace.stimuli.tolist() == [1000]
    assert trace.final_state == pytest.approx(steady.state, abs=2e-6)


@pytest.mark.parametrize(
    "protocol",
    [
        cc.Pacing(500, beats=3),
        cc.Pulse(10),
        [cc.Pacing(500), cc.Pulse(10)],
        cc.Clamp("h", [0, 9], [0, 1]),
        500,
    ],
)
def test_a_protocol_that_does_not_repeat_is_refused(stepper, protocol):
    with pytest.raises(cc.Error, match=r"steady state|a protocol is"):
        cc.steady_state(stepper, protocol)


def test_a_model_with_no_stimulus_is_refused():
    with pytest.raises(cc.Error, match="no periodic stimulus"):
        cc.steady_state(build(ode_model({"V": (-80, "-V")}, units=CELL_UNITS)))


def slow_cell(states, equations, expose):
    pulse = {"i_stim": "-30 if rem(t, 100) < 1 else 0"}
    text = ode_model({"V": (-80, "-(V + 80) / 5 - i_stim"), **states}, pulse | equations, units=CELL_UNITS)
    return build(text, "rosenbrock", expose=expose)


def relaxing():
    return slow_cell({"x": (2, "(aim - x) / (100 * beats)")}, {"aim": 1, "beats": 30}, ("aim", "beats"))


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("unit", [1e-18, 1e-6, 1, 1e12])
def test_units_do_not_decide_when_a_state_has_settled(unit, accelerate):
    run = {"parameters": {"aim": unit}, "state": {"x": unit / 10}, "accelerate": accelerate}
    steady = cc.steady_state(relaxing(), **run)
    assert steady.period == 1 and steady.state[1] / unit == pytest.approx(1, abs=1e-4)


def test_a_state_that_creeps_has_not_settled():
    with pytest.warns(cc.AccuracyWarning, match=r"did not reach.*c\.x"):
        run = {"parameters": {"beats": 1e6}, "state": {"x": 0.5}, "accelerate": False, "max_beats": 50}
        assert not cc.steady_state(relaxing(), **run).settled


def test_a_cell_fails_only_if_pacing_would_reach_its_failure():
    """x runs out after 1 / (100 * drain) beats, which leaps reach long before pacing does."""
    stepper = slow_cell({"x": (1, "-drain"), "y": (1, "(sqrt(x) - y) / 20")}, {"drain": 1e-5}, ("drain",))
    with pytest.warns(cc.AccuracyWarning, match="did not reach a steady state in 600 beats"):
        assert cc.steady_state(stepper, max_beats=600).state[1] > 0.4
    found = cc.population(stepper, {"drain": [1e-5, 1e-4]}, steady=True, beats=600)
    assert list(found["status"]) == ["not steady", "diverged"]


def test_a_state_that_decays_to_nothing_settles():
    steady = cc.steady_state(relaxing(), parameters={"aim": 0}, max_beats=500)
    assert steady.period == 1 and abs(steady.state[1]) < 1e-5


@pytest.mark.parametrize("rate", [1e-2, 1e-3])
def test_a_total_that_is_not_linear_is_kept(rate):
    """A buffered pool, and one whose volume changes."""
    states = {
        "a": (20, "-flow / (1 + 30 / (1 + a) ** 2)"),
        "b": (0.5, "(flow - b * swelling) / w"),
        "w": (1, "swelling"),
    }
    equations = {"k": 1, "flow": "k * (a - b)", "swelling": "k * (3 - w) / 4"}
    steady = cc.steady_state(slow_cell(states, equations, ("k",)), parameters={"k": rate}, max_beats=1000)
    (free,) = fsolve(lambda c: 4 * c + 30 * c / (1 + c) - (20.5 + 600 / 21), 5)
    assert steady.state[1:] == pytest.approx([free, free, 3], rel=2e-4)


def test_a_step_that_is_too_long_is_warned_of_once():
    with pytest.warns(cc.AccuracyWarning, match="is off by") as caught:
        assert cc.steady_state(build(CELL, "euler"), dt=0.8).settled
    assert len(caught) == 1


def test_a_stimulus_that_resets_time_comes_in_every_beat():
    resets = (
        reset("on", "late", 0, 1) + reset("on", "late", 1, 0, 2) + reset("due", "late", 1, "due + 100", 3)
    )
    states = {"V": (-80, "-(V + 80) / 50 - i_stim"), "on": (0, "0"), "due": (10, "0")}
    text = ode_model(states, {"late": "t - due", "i_stim": "-30 * on"}, units=CELL_UNITS, extra=resets)
    stepper = build(text, "rosenbrock")
    steady = cc.steady_state(stepper)
    rest = 1500 * np.expm1(1 / 50) * np.exp(-90 / 50) / -np.expm1(-2) - 80
    assert steady.period == 1 and steady.state == pytest.approx([rest, 0, 10], abs=1e-4)


def test_a_state_that_holds_only_rounding_errors_does_not_keep_a_cell_from_settling():
    states = {
        "y": (0, "(V + 80) / 7 - y / 3"),
        "z": (0, "(V + 80) / 70 - z / 3"),
        "gap": (0, "y - 10 * z - gap / 99"),
    }
    states["x"] = (2, "(1 - x) / 1000 + 1e-3 * (V + 80)")
    states["V"] = (-80, "-(V + 80) / (5 + x) - i_stim")
    steady = cc.steady_state(slow_cell(states, {}, ()), max_beats=400)
    assert steady.period == 1 and 0 < abs(steady.state[3]) < 1e-10


def test_a_drug_that_comes_later_is_warned_of():
    changes = {"flow": "flow * (1 + dose * (t > 50000))", "dose": 0, "dot(charge)": "on * v", "on": 0}
    drugged = cc.compile(loaded(CELL).edit(changes, {"charge": 0}), expose=["dose"])
    assert cc.steady_state(drugged).settled
    with pytest.warns(cc.AccuracyWarning, match=r"time enters c\.flow"):
        cc.steady_state(drugged, parameters={"dose": 5})
    with pytest.warns(cc.AccuracyWarning, match=r"time enters c\.flow"):
        cc.population(drugged, {"dose": [0, 5]}, steady=True)
