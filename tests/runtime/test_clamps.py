"""The forms of a clamp under each kind of method, against the integrals that a simple cell takes of them."""

import pickle

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from tests.building import loaded
from tests.methods.test_adaptive import needs_sundials
from tests.runtime.test_protocols import CELL

METHODS = [
    "rosenbrock",
    pytest.param("sast2", marks=pytest.mark.slow),
    pytest.param("cvode", marks=[needs_sundials, pytest.mark.slow]),
]
FREE = [cc.Clamp(name, [1e6], [0]) for name in ("V", "flow")]


@pytest.fixture(scope="module", params=METHODS)
def stepper(request):
    return cc.compile(loaded(CELL), request.param)


def with_others(*parts):
    """Every test clamps the same variables, and so shares one build."""
    named = [getattr(part, "variable", None) for part in parts]
    idle = [*FREE, cc.Clamp("stimulus", [1e6, 2e6], [0, 1], interpolate=True)]
    return [*parts, *(clamp for clamp in idle if clamp.variable not in named)]


def run(stepper, duration, *parts, **more):
    return stepper.simulate(duration, sample=0.25, protocol=with_others(*parts), record=["flow"], **more)


def test_steps_ramps_and_formulas_share_a_clamp(stepper):
    trace = run(stepper, 12, cc.Clamp("flow", [0, 2, 4, 6], [3, "t - 2", -1, "cos(2 * t)"]))
    t = trace.time
    stages = [t < 2, t < 4, t < 6, True]
    np.testing.assert_allclose(trace["flow"], np.select(stages, [3, t - 2, -1, np.cos(2 * t)]), atol=1e-10)
    area = [3 * t, 6 + (t - 2) ** 2 / 2, 12 - t, 6 + (np.sin(2 * t) - np.sin(12)) / 2]
    np.testing.assert_allclose(trace["area"], np.select(stages, area), atol=5e-5)


def test_a_time_that_is_given_twice_is_a_jump(stepper):
    trace = run(stepper, 6, cc.Clamp("flow", [0, 2, 2, 4, 5], [0, 2, -4, 0, "t"], interpolate=True))
    assert trace["flow"][[7, 8, 12, 18, 24]] == pytest.approx([1.75, -4, -2, 2.5, 6])
    assert trace["area"][-1] == pytest.approx(2 - 4 + 2.5 + 5.5, abs=1e-5)


@pytest.mark.parametrize("duration", [0.9, 1.5])
@pytest.mark.parametrize("test", ["t > 0.9", "t >= 0.9", "t > 0.3 * 3"])
def test_a_sample_on_a_formulas_jump_has_the_new_value(stepper, test, duration):
    """The fourth is at 0.8999999999999999. Many cells share one potential, which no step writes."""
    protocol = with_others(*(cc.Clamp(name, [0], [f"40 if {test} else -80"]) for name in ("V", "flow")))
    for state in ({"area": 0}, {"area": [0, 1]}):
        trace = stepper.simulate(duration, sample=0.3, protocol=protocol, record=["flow"], state=state)
        assert (trace["V"][..., 2:4] == [-80, 40]).all()
        assert np.array_equal(trace["V"], trace["flow"])


def test_a_clamp_lets_go_and_takes_hold_again(stepper):
    potential = cc.Clamp("V", [0, 1, 1.5, 5], [-50, "-50 + 8 * (t - 1)**2", None, 10])
    trace = run(stepper, 6, potential, cc.Clamp("flow", [0, 1], [7, None]))
    # The cell's own pulse, from 2 to 3 ms, adds 2 mV to where the clamp left it.
    assert trace["V"][[5, 7, 16, 20]] == pytest.approx([-49.5, -48, -46, 10], abs=1e-4)
    assert trace["area"][-1] == pytest.approx(7 + 5 * 2)


def test_each_cell_has_its_own_levels(stepper):
    levels = np.linspace(-60, 40, 11)
    flow = cc.Clamp("flow", [0, 1, 2, 3], [0, levels, "t", -levels], interpolate=True)
    cells = stepper.cells(11, protocol=with_others(flow, cc.Clamp("V", [0, 2], [-80, levels])), threads=1)
    cells.advance(1.5)
    np.testing.assert_allclose(cells["flow"], (levels + 2) / 2)
    cells.advance(2.5)
    np.testing.assert_allclose(cells["area"], levels / 2 + (levels + 2) / 2 + 2.5 - levels, atol=1e-4)
    np.testing.assert_array_equal(cells["V"], levels)
    low, high = (1 / (1 + np.exp(-v / 50)) for v in (-80, levels))
    np.testing.assert_allclose(cells["n"], high + (low * (1 - np.exp(-2)) - high) * np.exp(-2), atol=1e-5)
    with pytest.raises(UsageError, match="levels for 11 cells, but the run is of 3"):
        stepper.cells(3, protocol=flow)


def test_a_clamped_states_derivative_is_the_clamps(stepper):
    clamp = cc.Clamp("V", [0, 1, 2, 2.5], [-80, [-70, -60], "-50 + t**2", None], interpolate=True)
    trace = stepper.simulate(3, sample=[0, 1.5, 2.25, 2.75], protocol=with_others(clamp), record=["dot(V)"])
    np.testing.assert_allclose(trace["dot(V)"], [[10, 24, 4.5, 2], [20, 14, 4.5, 2]], rtol=1e-8)


def test_a_feature_that_is_narrower_than_a_step_does_no_harm(stepper):
    trace = run(
        stepper, 2, cc.Clamp("flow", 0, "1 + sqrt(abs(t - 1.00499)) + exp(-((t - 0.505) / 1e-6)**2) / 1e3")
    )
    assert trace["area"][-1] == pytest.approx(2 + (1.00499**1.5 + 0.99501**1.5) / 1.5, rel=3e-4)


def test_a_formula_with_no_end_goes_as_far_as_the_cells(stepper):
    cells = stepper.cells(2, protocol=with_others(cc.Clamp("flow", 0, "sqrt(21 - t)")), threads=1)
    for _ in range(20):
        cells.advance(1)
    np.testing.assert_allclose(cells["area"], (21**1.5 - 1) / 1.5, rtol=1e-5)
    with pytest.raises(UsageError, match="no finite value"):
        cells.advance(2)


def test_a_stimulus_follows_a_waveform_and_adds_to_pulses(stepper):
    wave = cc.Clamp("stimulus", [0, 1, 5, 11], [0, "-3 * sin(t - 1)", 0, None])
    trace = run(stepper, 14, wave)
    t = trace.time
    charge = 3 * (1 - np.cos(np.clip(t - 1, 0, 4)))
    np.testing.assert_allclose(trace["V"], -80 + charge + 2 * np.clip(t - 12, 0, 1), atol=5e-4)
    assert list(trace.stimuli) == pytest.approx([1, 12])
    both = run(stepper, 14, wave, cc.Pulse(2, 2, -5))
    np.testing.assert_allclose(both["V"], -80 + charge + 5 * np.clip(t - 2, 0, 2), atol=5e-4)


def test_each_cell_has_its_own_stimulus(stepper):
    heights = -np.arange(5.0)
    protocol = with_others(cc.Clamp("stimulus", [0, 1, 4], [0, heights, 0]), cc.Pulse(2, 1, -5))
    cells = stepper.cells(5, protocol=protocol, threads=1)
    cells.advance(5)
    np.testing.assert_allclose(cells["V"], -75 - 3 * heights, atol=1e-6)


def test_a_clamp_is_a_value():
    levels = np.array([1.0, 2.0])
    clamp = cc.Clamp("V", [0, 1, 2], [levels, "t", None])
    levels[0] = 9
    copy = pickle.loads(pickle.dumps(clamp))
    assert (copy.values[0].tolist(), copy.values[1:], copy.cells) == ([1, 2], ("t", None), 2)
    assert cc.Clamp("V", [0, 1], np.ones((2, 5))).cells == 5
    assert cc.Clamp("V", [0, 1], np.array([1, 2.5], dtype=object)).values.tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("times", "values", "words"),
    [
        ([0, 1, 1, 1], [1, 2, 3, 4], "1 follows 1 at index 3"),
        ([0, 1], [[1, 2], [1, 2, 3]], "for 2 cells, and for 3"),
        ([0], [1, 2, 3], r"\[levels\]"),
        ([0, 1], ["t"], "one for each of its 2 times, not 1"),
        ([0, 1], ["t", np.nan], "value 1 .* finite"),
        ([0, 1], [0, [1, np.inf]], "value 1 .* finite"),
        ([0, 1], [0, []], "value 1"),
        ([0, 1], [0, ["t", "2 * t"]], "real numbers"),
        ([0, 1], [0, np.sin], "Give a formula as text"),
    ],
)
def test_bad_values_are_refused(times, values, words):
    with pytest.raises(UsageError, match=words):
        cc.Clamp("V", times, values, interpolate=True)
