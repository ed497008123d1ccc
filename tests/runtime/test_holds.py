"""While a clamp holds its level, the default method gives gates and chains their exact solution."""

import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp
from scipy.linalg import expm

import cellml_compile as cc
from cellml_compile.errors import UsageError
from tests.building import loaded
from tests.cellml_text import component, model

KINETICS = [
    "up = k * exp(V / 20)",
    "down = 0.03 * exp(-V / 30)",
    "d(a) = up * (1 - a) - down * a",
    "d(C) = down * O - 2 * up * C",
    "d(O) = 2 * up * C + 0.01 * (1 - C - O) - (down + fast) * O",
    "I = a * O * (V - E)",
]
NAMES = ["t:ms", "a=0.1", "C=0.7", "O=0.2", "k=0.05", "fast=0.4", "up", "down", "I", "E=-88:mV"]
CHANNEL = model(component("c", [*NAMES, "V=-80:mV"], *KINETICS))
CELL = model(
    component("c", [*NAMES, "V=-80:mV", "Ca=1"], *KINETICS, "d(V) = -I", "d(Ca) = I**2 / 1000 - fast * Ca**2")
)
EDGES, LEVELS = [0, 30, 30.05, 200, 350], [-80, 60, 20, -120, -40]
STAIRS = cc.Clamp("V", EDGES, LEVELS)
USUAL = {"k": 0.05, "fast": 0.4}


@pytest.fixture(scope="module")
def channel():
    return cc.compile(loaded(CHANNEL), expose=USUAL)


@pytest.fixture(scope="module")
def cell():
    return cc.compile(loaded(CELL), expose=USUAL)


def matrix(v, k=0.05, fast=0.4):
    """Of a, C, O and the number 1."""
    up, down = k * np.exp(v / 20), 0.03 * np.exp(-v / 30)
    rows = [[-up - down, 0, 0, up], [0, -2 * up, down, 0], [0, 2 * up - 0.01, -0.01 - down - fast, 0.01]]
    return np.array([*rows, [0] * 4])


def exact(times, levels=LEVELS, **constants):
    y, found = np.array([0.1, 0.7, 0.2, 1]), []
    for start, stop, level in zip(EDGES, [*EDGES[1:], np.inf], levels):
        a = matrix(level, **constants)
        found += [expm(a * (t - start)) @ y for t in times if start <= t < stop]
        y = expm(a * (min(stop, 1e3) - start)) @ y
    return np.array(found)[:, :3].T


SAMPLES = {
    "even": np.arange(401.0),
    "with holes": np.delete(np.arange(0, 400, 0.7), np.s_[100:130]),
    "uneven": np.sort(np.random.default_rng(0).uniform(0, 400, 200)),
    "repeated": np.repeat([0, 30, 31, 400.0], 6),
}


@pytest.mark.parametrize("kind", ["channel", "cell"])
@pytest.mark.parametrize("spacing", SAMPLES)
@pytest.mark.slow
def test_gates_and_chains_are_exact_at_any_tolerance(request, kind, spacing):
    times = SAMPLES[spacing]
    trace = request.getfixturevalue(kind).simulate(400, sample=times, protocol=STAIRS, rtol=1e-3)
    np.testing.assert_allclose([trace[name] for name in "aCO"], exact(times), atol=1e-12)
    np.testing.assert_allclose(trace.final_state[:3], exact([400])[:, 0], atol=1e-12)
    assert (trace.statistics.steps == len(EDGES)) == (kind == "channel")


@pytest.mark.parametrize("kind", ["channel", "cell"])
def test_so_they_are_in_each_of_many_cells(request, kind):
    times, ks, tests = np.arange(0, 400.0, 9), np.geomspace(0.01, 1, 5), np.linspace(-60, 60, 5)
    clamp = cc.Clamp("V", EDGES, [-80, 60, tests, -120, -40])
    run = {"sample": times, "parameters": {"k": ks}, "record": ["I"], "rtol": 1e-3}
    trace = request.getfixturevalue(kind).simulate(400, protocol=clamp, **run)
    for current, potential, k, level in zip(trace["I"], trace.voltage, ks, tests):
        a, _, o = exact(times, [-80, 60, level, -120, -40], k=k)
        assert potential[10] == level
        np.testing.assert_allclose(current, a * o * (potential + 88), atol=1e-10)


def test_other_states_keep_their_accuracy_and_calls_may_end_anywhere(cell):
    def rate(t, calcium):
        a, _, o = exact([t])[:, 0]
        return (a * o * 8) ** 2 / 1000 - 0.4 * calcium**2

    cells = cell.cells(3, protocol=STAIRS, threads=1)
    for _ in range(4):
        cells.advance(5.5)
    np.testing.assert_allclose([cells[name][0] for name in "aCO"], exact([22])[:, 0], atol=1e-12)
    assert cells["Ca"][0] == pytest.approx(
        solve_ivp(rate, (0, 22), [1.0], rtol=1e-8, atol=1e-10).y[0, -1], rel=1e-5
    )


def test_a_very_fast_rate_opens_no_leak(channel):
    trace = channel.simulate(1e6, sample=1e5, protocol=cc.Clamp("V", 0, 0), parameters={"fast": 1e9})
    up, down, leaving = 0.05, 0.03, 1e9 / 0.01
    assert trace["O"][-1] == pytest.approx(1 / (1 + down / (2 * up) + leaving), rel=1e-6, abs=1e-16)


def test_levels_and_ramps_alternate(channel):
    mixed = cc.Clamp("V", [0, 30, 80], [-80, "-80 + 2 * (t - 30)", -50])
    never_level = cc.Clamp("V", [0, 30, 80], ["-80 + 1e-9 * t", "-80 + 2 * (t - 30)", "-50 + 1e-9 * t"])
    run = {"sample": 1, "record": ["O"], "parameters": {"k": np.geomspace(0.01, 1, 6)}, "rtol": 1e-9}
    found, expected = (channel.simulate(150, protocol=clamp, **run) for clamp in (mixed, never_level))
    np.testing.assert_allclose(found["O"], expected["O"], atol=1e-7)
    assert (found.statistics.steps < expected.statistics.steps).all()


def test_a_population_integrates_along_the_levels(channel):
    times = np.linspace(0, 30, 301)
    a, _, o = exact(times)
    found = cc.population(channel, {"k": [0.05, 0.1]}, protocol=STAIRS, duration=30, integrate={"q": "I"})
    assert found["q"][0] == pytest.approx(simpson(a * o * 8, x=times), rel=1e-5)


def test_a_cell_whose_rates_overflow_fails_alone(channel):
    with pytest.warns(cc.AccuracyWarning, match=r"1 of 3 cells \(1\) failed"):
        trace = channel.simulate(
            40, sample=10, protocol=cc.Clamp("V", [0, 30], [-80, [60, 1e5, 60]]), record=["a"]
        )
    assert np.isnan(trace["a"][1, -1])
    assert trace["a"][2, 3] == pytest.approx(exact([30])[0, 0], abs=1e-13)


def test_a_later_run_never_takes_the_memory_of_samples_that_are_kept(channel):
    def run(k):
        return channel.simulate(400, sample=0.02, protocol=STAIRS, parameters={"k": k})["a"][::5000]

    kept = [run(k) for k in (0.01, 0.1, 1)]
    for found, k in zip(kept, (0.01, 0.1, 1)):
        run(5)
        np.testing.assert_allclose(found, exact(np.arange(5) * 100, k=k)[0], atol=1e-11)


def test_a_clamped_constant_is_the_potential_but_sets_no_defaults(channel):
    trace = channel.simulate(400, protocol=STAIRS)
    assert (list(trace), len(trace.time)) == (["c.a", "c.C", "c.O", "c.V"], 1001)
    assert trace.voltage[[0, -1]].tolist() == [-80, -40]
    assert (channel.description.voltage, channel.description.input_voltages) == (None, ["c.V"])


# -- Recorded waveforms

GRID = np.arange(4001) * 0.1
WAVE = np.round(-30 + 50 * np.sin(0.03 * GRID) + 10 * np.sin(0.19 * GRID), 5)


def follow(stepper, values, rtol=None):
    clamp = cc.Clamp("V", GRID, values, interpolate=True)
    return stepper.simulate(400, sample=GRID, protocol=clamp, rtol=rtol)


def test_a_smooth_waveform_takes_far_fewer_steps_than_it_has_points(channel):
    trace, fine = follow(channel, WAVE, 1e-5), follow(channel, WAVE, 1e-11)
    assert trace.statistics.steps < len(GRID) / 5 < len(GRID) <= fine.statistics.steps + 1
    np.testing.assert_allclose(trace.voltage, WAVE, atol=1e-12)
    for name in "aCO":
        np.testing.assert_allclose(trace[name], fine[name], atol=2e-5)


@pytest.mark.parametrize("kind", ["channel", "cell"])
@pytest.mark.parametrize("height", [80, 0.05])
def test_no_step_skips_one_point_of_a_waveform(request, kind, height):
    stepper, spiked = request.getfixturevalue(kind), WAVE + height * (np.arange(len(GRID)) == 2345)
    plain, fine = follow(stepper, WAVE, 1e-11)["a"], follow(stepper, spiked, 1e-11)["a"]
    assert np.abs(follow(stepper, spiked)["a"] - fine).max() < 3e-6 < np.abs(fine - plain).max()


# -- The steady state at a holding potential


def resting(v, **constants):
    a = matrix(v, **constants)
    return np.linalg.solve(a[:3, :3], -a[:3, 3])


def test_a_channel_rests_at_a_holding_potential(channel):
    steady = cc.steady_state(channel, cc.Clamp("V", [0], [-80]), parameters={"k": 2})
    assert (steady.settled, steady.start, steady.period) == (True, 0, 1)
    np.testing.assert_allclose(steady.state, resting(-80, k=2), rtol=1e-9)
    levels = [-100, -20, 40]
    each = cc.steady_state(channel, cc.Clamp("V", [0], [levels])).state
    np.testing.assert_allclose(each, list(map(resting, levels)), rtol=1e-9)


def test_a_cell_rests_with_its_slow_states(cell):
    a, c, o = resting(-100)
    steady = cc.steady_state(cell, cc.Clamp("V", [0], [-100]))
    np.testing.assert_allclose(steady.state, [a, c, o, -100, a * o * 12 / 20], rtol=1e-6)


def test_a_cell_that_cannot_rest_is_told_of(cell):
    with pytest.warns(cc.AccuracyWarning, match="did not reach a steady state .* most of all c.Ca"):
        assert not cc.steady_state(cell, cc.Clamp("V", [0], [0]), parameters={"fast": 0}).settled


@pytest.mark.parametrize("values", [[-80, 0], [-80, "t"]])
def test_a_steady_state_needs_one_level(channel, values):
    with pytest.raises(UsageError, match="must hold"):
        cc.steady_state(channel, cc.Clamp("V", [0, 1], values))
