"""The public interface, on models whose solutions are known."""

import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cellml_compile as cc
from tests.building import build, coarse, loaded, relative_l2
from tests.cellml_text import component, connection, model, ode_model, reset, variable

# V relaxes to E with rate k. `probe` sees it in volts, and g in other units.
PASSIVE = model(
    component(
        "membrane",
        "t:ms V=-80:mV E=-60:mV k=0.5 g=3:mM x0=2 x=x0 q=0 twice i pulse",
        *["d(V) = -i", "i = k * (V - E)", "d(x) = -twice * x", "twice = 2 * k"],
        *["pulse = 1 if 0.3 <= t < 0.6 else 0", "d(q) = pulse"],
    ),
    component("probe", "U:volt h:uM seen k=7", "seen = U"),
    connection("membrane", "probe", "V~U", "g~h"),
)
OPEN = ("membrane.k", "E", "x0", "twice", "g")


@pytest.fixture(scope="module")
def passive():
    return build(PASSIVE, "sast1", tables=False, expose=OPEN)


@pytest.fixture(scope="module")
def axon():
    return cc.compile("hodgkin_huxley_1952", "rl")


def voltage(t, start=-80.0, rest=-60.0, k=0.5):
    return rest + (start - rest) * np.exp(-k * t)


def test_trace_has_every_state_and_what_was_recorded(passive):
    trace = passive.simulate(4, dt=0.05, sample=0.1, record=["membrane.i"])
    assert trace.time == pytest.approx(np.linspace(0, 4, 41), abs=1e-14)
    assert trace.voltage == pytest.approx(voltage(trace.time), rel=1e-13)
    assert trace["i"] == pytest.approx(0.5 * (trace.voltage + 60))
    assert set(trace) == {*passive.state_names, "membrane.i"}
    assert trace.final_state.tolist() == [trace[name][-1] for name in passive.state_names]
    assert (trace.units("V"), trace.time_units) == ("mV", "ms")
    with pytest.raises(KeyError, match="record="):
        trace["seen"]
    assert np.array_equal(pickle.loads(pickle.dumps(trace))["V"], trace.voltage)


@pytest.mark.parametrize("duration", [0, 0.02, 0.3, 1.03])
def test_last_step_is_shortened(passive, duration):
    trace, cells = passive.simulate(duration, dt=0.1, sample=0.2), passive.cells(3)
    cells.advance(duration, dt=0.1)
    assert trace.time[-1] == duration and cells.time == pytest.approx(duration, abs=1e-15)
    assert (np.diff(trace.time) > 0).all()
    assert [trace.voltage[-1], *cells.voltage] == pytest.approx([voltage(duration)] * 4, rel=1e-13)


def test_samples_between_steps_are_interpolated(passive):
    trace = passive.simulate(2.3, dt=0.5, sample=0.07, start=10)
    steps = np.array([0, 0.5, 1, 1.5, 2, 2.3])
    assert trace.voltage == pytest.approx(np.interp(trace.time - 10, steps, voltage(steps)), rel=1e-12)


def test_a_switch_on_time_is_decided_at_the_middle_of_a_step(passive):
    for dt in (0.1, 0.05, 0.01, 0.003):
        assert passive.simulate(1, dt=dt)["q"][-1] == pytest.approx(0.3, rel=1e-12)
    assert passive.simulate(1, dt=0.1, start=0.5)["q"][-1] == pytest.approx(0.1)


def test_connected_names_have_their_own_units_but_the_potential_is_always_in_mv(passive):
    trace = passive.simulate(1, dt=0.1, record=["seen", "g"], state={"probe.U": -70}, parameters={"h": 500})
    assert trace["probe.U"] == pytest.approx(voltage(trace.time, -70))
    assert trace["seen"] == pytest.approx(trace["U"] / 1000)
    assert trace["membrane.g"] == pytest.approx(0.5)
    assert trace["probe.h"] == pytest.approx(500)


def test_names(passive, axon):
    trace = axon.simulate(1, record="membrane_fast_sodium_current")
    assert trace["membrane_voltage"] is trace.voltage
    assert trace["ina.i_Na"] is trace["i_Na"]
    with pytest.raises(cc.Error, match=r"Did you mean ina\.g_Na"):
        axon.simulate(1, parameters={"ina.gNa": 1})
    with pytest.raises(cc.Error, match=r"several variables named k: .*probe\.k"):
        passive.simulate(1, record=["k"])


def test_parameters_per_cell(passive):
    k, x0 = np.linspace(0.1, 2, 8203), np.linspace(1, 3, 8203)
    cells = passive.cells(len(k), parameters={"membrane.k": k, "x0": x0, "E": -50})
    expected, k[:] = k.copy(), 0  # The cells hold a copy.
    cells.advance(1, dt=0.25)
    np.testing.assert_allclose(cells.voltage, voltage(1, rest=-50, k=expected), rtol=1e-13)
    np.testing.assert_allclose(cells["x"], x0 * np.exp(-2 * expected), rtol=1e-13)
    np.testing.assert_allclose(cells["i"], expected * (cells.voltage + 50), rtol=1e-13)


def test_a_derived_constant_follows_until_it_is_set(passive):
    assert passive.simulate(1, parameters={"membrane.k": 2})["x"][-1] == pytest.approx(2 * math.exp(-4))
    assert passive.simulate(1, parameters={"twice": 3})["x"][-1] == pytest.approx(2 * math.exp(-3))
    assert passive.initial_state({"x0": 9})[passive.state_names.index("membrane.x")] == 9


def test_writing_states_and_parameters_during_a_run(passive):
    cells, starts = passive.cells(5), np.linspace(-90, 10, 5)
    cells.advance(1, dt=0.5)
    cells["membrane.V"], cells["E"] = starts, starts[::-1]
    cells.advance(1, dt=0.25)
    assert cells.voltage == pytest.approx(voltage(1, starts, starts[::-1]))
    assert cells.time == 2
    for array in (cells.voltage, cells["i"], cells.state):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_state_continues_a_run(passive):
    half = passive.simulate(1, dt=0.1)
    assert passive.simulate(1, state=half.final_state, start=1).voltage[-1] == pytest.approx(voltage(2))
    rows = np.random.default_rng(0).normal(size=(11, 3))
    assert np.array_equal(passive.cells(11, state=np.asfortranarray(rows)).state, rows)
    assert np.array_equal(passive.cells(3, state=rows[0]).state, rows[[0, 0, 0]])


def test_stimulus_depolarises_when_negative_and_lasts_one_call(passive):
    cells, current = passive.cells(7), -np.arange(7.0)
    cells.advance(1, dt=0.1, stimulus=current)
    assert cells.voltage == pytest.approx(raised := voltage(1, rest=-60 - 2 * current))
    cells.advance(1, dt=0.1)
    assert cells.voltage == pytest.approx(lowered := voltage(1, raised))
    cells.advance(1, dt=0.1, stimulus=-5)
    assert cells.voltage == pytest.approx(voltage(1, lowered, -50))


def test_rhs_and_jacobian_drive_scipy(axon):
    trace = axon.simulate(20, dt=1e-4, sample=0.1)
    start, settings = axon.initial_state(), {"rtol": 1e-8, "atol": 1e-8, "max_step": 0.2}
    solved = solve_ivp(axon.rhs, (0, 20), start, "LSODA", trace.time, jac=axon.jacobian, **settings)
    assert trace.voltage.max() > 0
    assert relative_l2(trace.voltage, solved.y[0]) < 2e-3


def test_results_depend_neither_on_threads_nor_on_position(axon):
    random = np.random.default_rng(2)
    starts, order = random.uniform(-140, 60, 1001), random.permutation(1001)

    def final(values, threads):
        cells = axon.cells(len(values), state={"V": values}, threads=threads)
        cells.advance(3, dt=0.01, stimulus=values / 10)
        return cells.state

    expected = final(starts, 1)
    for threads in (2, 3, 16):
        assert np.array_equal(final(starts[order], threads), expected[order])
    assert np.array_equal(final(starts[5:6], 2), expected[5:6])


@coarse
def test_results_do_not_depend_on_how_a_run_is_cut(axon):
    whole, pieces = axon.cells(2), axon.cells(2)
    whole.advance(15, dt=0.01)
    for _ in range(500):
        pieces.advance(0.03, dt=0.01)
    assert np.array_equal(whole.state, pieces.state) and whole.time == pieces.time
    assert axon.simulate(15, dt=0.01).final_state == pytest.approx(whole.state[0], rel=1e-9)


@coarse
def test_calls_do_not_affect_one_another(axon):
    steps = [0.001 * n for n in range(1, 9)] * 2
    expected = [axon.simulate(15, dt=dt).final_state for dt in steps]
    axon.initial_state()[:] = 0
    axon.state_names.clear()
    axon.simulate(1, state={"V": 0})
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(
            list(pool.map(lambda dt: axon.simulate(15, dt=dt).final_state, steps)), expected
        )


def test_only_new_names_rebuild(monkeypatch):
    from cellml_compile.pipeline import stages

    stepper = cc.compile(loaded(ode_model({"x": (1, "-rate * x")}, {"rate": 1.25})), "sast1")
    builds, original = [], stages.build
    monkeypatch.setattr(stages, "build", lambda *args: (builds.append(args), original(*args))[1])
    cells = stepper.cells(2)
    cells.advance(1, dt=0.5)
    assert not builds
    cells["rate"] = [2, 3]
    cells.advance(1, dt=0.5)
    assert cells["x"] == pytest.approx(np.exp([-3.25, -4.25]))
    for name, value in (("rate", 4), ("c.rate", 5)):
        assert stepper.simulate(1, dt=0.5, parameters={name: value})["x"][-1] == pytest.approx(
            math.exp(-value)
        )
    assert stepper.simulate(1, dt=0.5)["x"][-1] == pytest.approx(math.exp(-1.25))
    assert len(builds) == 1


def test_progress_and_interrupt(axon):
    shares, cells, expected = [], axon.cells(9, threads=2), axon.cells(9)

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cells.advance(1e9, dt=0.01, progress=interrupt)
    expected.advance(cells.time, dt=0.01, progress=shares.append)
    assert 0 < cells.time < 1e9 and np.array_equal(cells.state, expected.state)
    assert shares == sorted(shares) and shares[-1] == pytest.approx(1)


SI = ode_model(
    {"V": (-0.08, "-i"), "n": (0, "1000 * (1 / (1 + exp(-V / 0.05)) - n)"), "age": (0, "t")},
    {"i": "500 * (V + 0.06)"},
    units={"t": "second", "V": "volt"},
)


@pytest.mark.parametrize(("units", "ms", "mv"), [("standard", 1, 1), ("file", 1e-3, 1e-3)])
def test_seconds_and_volts(units, ms, mv):
    stepper = build(SI, "sast2", units=units)
    trace = stepper.simulate(2 * ms, sample=0.5 * ms, record=["i"])
    assert stepper.dt == pytest.approx(0.01 * ms)
    assert (trace.time_units, trace.units("V")) == (("ms", "mV") if ms == 1 else ("second", "volt"))
    assert trace.voltage / mv == pytest.approx(voltage(trace.time / ms))
    assert trace["i"] == pytest.approx(0.5 * (trace.voltage / mv + 60))
    assert trace["age"][-1] == pytest.approx(0.002**2 / 2)
    gate = solve_ivp(lambda t, n: 1 / (1 + np.exp(-voltage(t) / 50)) - n, (0, 2), [0], rtol=1e-9, atol=1e-9)
    assert trace["n"][-1] == pytest.approx(gate.y[0, -1], rel=1e-4)
    assert stepper.rhs(0, stepper.initial_state())[0] == pytest.approx(10 * mv / ms)
    assert stepper.jacobian(0, stepper.initial_state())[0, 0] == pytest.approx(-0.5 / ms)
    cells = stepper.cells(1)
    cells.advance(ms, stimulus=-5)
    assert cells.voltage / mv == pytest.approx(voltage(1, rest=-50))


def test_a_computed_potential_in_volts_is_given_in_mv():
    states = {"q": (-0.16, "100"), "n": (0, "1000 * exp(V / 0.05) * (1 - n)")}
    stepper = build(ode_model(states, {"V": "q / 2"}, units={"t": "second", "V": "volt"}), "sast2")
    trace = stepper.simulate(2, dt=0.002, sample=0.5)
    assert trace.voltage == pytest.approx(-80 + 50 * trace.time)
    assert trace["n"] == pytest.approx(-np.expm1(-np.exp(-1.6) * np.expm1(trace.time)), rel=2e-4)


@coarse
def test_resets_in_seconds_and_volts():
    resets = reset("V", "V", "-0.05", "-0.07") + reset("seen", "t", "0.0015", "V")
    text = ode_model({"V": (-0.08, "10"), "seen": (0, 0)}, units={"t": "second", "V": "volt"}, extra=resets)
    trace = build(text).simulate(4, dt=0.4)
    assert (trace.voltage[-1], trace["seen"][-1]) == pytest.approx((-60, -0.065))


def test_many_cells_need_little_more_memory_than_their_states(axon):
    tracemalloc.start()
    try:
        axon.cells(1_000_000).advance(0.02, dt=0.01)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 <= peak / (8e6 * len(axon.state_names)) < 1.2


def test_model_with_no_ode():
    stepper = build(model(component("c", [variable("a", 3), variable("b")], "b = a**2")), expose=("a",))
    assert stepper.state_names == [] and stepper.rhs(0, []).shape == (0,)
    assert stepper.simulate(0)["b"].tolist() == [9]
    assert stepper.simulate(1, sample=0.5, parameters={"a": 4})["b"].tolist() == [16] * 3
    cells = stepper.cells(3, parameters={"a": [1, 2, 3]})
    cells.advance(1, dt=0.5)
    assert cells["b"].tolist() == [1, 4, 9] and cells.time == 1 and cells.state.shape == (3, 0)


def test_model_with_no_voltage_keeps_its_units():
    stepper = build(ode_model({"x": (1, "-x")}, units={"t": "second"}), "sast1")
    trace = stepper.simulate(1, dt=0.5)
    assert (trace["x"][-1], trace.time_units) == (pytest.approx(math.exp(-1)), "second")
    for call, words in [
        (lambda: trace.voltage, "no membrane potential"),
        (lambda: stepper.cells(1).advance(1, dt=1, stimulus=1), "no membrane potential"),
        (lambda: stepper.simulate(1), "give the step dt"),
        (lambda: stepper.cells(1).advance(1), "give the step dt"),
    ]:
        with pytest.raises(cc.Error, match=words):
            call()


BAD_CALLS = {
    "s.simulate(1, dt=0)": "greater than zero",
    "s.simulate(1, dt=float('nan'))": "finite",
    "s.simulate(float('inf'))": "finite",
    "s.simulate(10**400)": "finite",
    "s.simulate(-1)": "negative",
    "s.simulate('1')": "finite number",
    "s.simulate(1, dt=1e-300, sample=1)": "too many",
    "s.simulate(1e12, sample=1e-3)": "GB",
    "s.simulate(1, sample=0)": "sample",
    "s.simulate(1, start=1e20)": "too small",
    "s.simulate(1, record=3)": "record",
    "s.simulate(1, record=[3])": "string",
    "s.simulate(1, progress=True)": "progress",
    "s.simulate(1, state=[1, 2])": r"shape \(3,\)",
    "s.simulate(1, state={'E': 1})": "not a state",
    "s.simulate(1, state={'V': 1, 'membrane.V': 2})": "set twice",
    "s.simulate(1, parameters={'V': 1})": "is a state",
    "s.simulate(1, parameters={'i': 1})": "cannot be set",
    "s.simulate(1, parameters={'E': [[1, 2]]})": "one number",
    "s.simulate(1, parameters={'E': 1j})": "real numbers",
    "s.simulate(1, parameters={'g': 1, 'h': 2})": "set twice",
    "s.simulate(1, parameters=[1])": "map names",
    "s.cells(0)": "at least 1",
    "s.cells(2.5)": "whole number",
    "s.cells(10**400)": "whole number",
    "s.cells(10**15)": "GB",
    "s.cells(2, threads=0)": "threads",
    "s.cells(2, state=np.zeros((3, 2)))": r"shape \(2, 3\)",
    "s.cells(2, parameters={'E': [1, np.nan]})": "nan at index 1",
    "s.cells(2, parameters={'E': np.ma.array([1, 2], mask=[0, 1])})": "nan at index 1",
    "s.cells(2).advance(1, stimulus=[1, 2, 3])": r"shape \(2,\)",
    "s.cells(2).__setitem__('V', [[1], [2, 3]])": "real numbers",
    "s.cells(2).__setitem__('i', 1)": "cannot be set",
    "s.rhs(0, [1])": "shape",
    "s.jacobian(None, [1, 2, 3])": "time",
    "cc.compile(3)": "a path",
    "cc.compile(m, 'sast3')": "Did you mean",
    "cc.compile(m, 'rl+')": "unknown method",
    "cc.compile(m, units='SI')": "units",
    "cc.compile(m, tables='off')": "tables",
    "cc.compile(m, expose=3)": "expose",
    "cc.compile(m, expose=['V'])": "is a state",
    "cc.compile(m, 'euler', options={'multiple': 2})": "no option",
    "cc.compile(m, 'rl', options={'multiple': 2.5})": "whole number",
}


@pytest.mark.parametrize("call", BAD_CALLS)
def test_bad_arguments(passive, call):
    with pytest.raises(cc.Error, match=BAD_CALLS[call]):
        eval(call, {"s": passive, "m": loaded(PASSIVE), "cc": cc, "np": np})
