"""`Stepper.step`, on arrays that the caller owns."""

import pickle
import runpy
import tracemalloc

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from tests.building import CELL_UNITS, ROOT, build, coarse, loaded
from tests.c_interface.building import CELL
from tests.cellml_text import ode_model

EXPOSED = ("g", "leak", "twice")
PULSED = ode_model(
    {"V": (-80, "-k * (V + 80) - i_stim"), "n": (0.5, "0.1 * ((1 - n) * exp(V / 90) - n)")},
    {"k": 0.5, "i_stim": "piecewise(-40, t - floor(t / 2) * 2 < 0.5, 0)"},
    units=CELL_UNITS,
)


def packed(size, count):
    return np.zeros((size, count), [("flag", "u1"), ("value", "f8")])["value"]


LAYOUTS = {
    "an array per state": lambda size, count: np.zeros((size, count)),
    "a row per cell": lambda size, count: np.zeros((count, size)).T,
    "backwards, with gaps": lambda size, count: np.zeros((2 * size, 3 * count))[::-2, ::-3],
    "unaligned": packed,
}


@pytest.fixture
def stepper():
    return build(CELL, "sast1+uni", expose=EXPOSED)


def start(stepper, count):
    return np.tile(stepper.initial_state()[:, None], count)


@coarse
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("count", [1, 7, 1501])
def test_any_layout_gives_what_cells_do(stepper, layout, count):
    states = LAYOUTS[layout](7, count)
    states[:] = start(stepper, count)
    parameters, stimulus = {"g": np.linspace(0.5, 2, 2 * count)[::-2], "leak": 0.3}, np.linspace(-9, 5, count)
    cells = stepper.cells(count, parameters=parameters, start=0.25)
    for n in range(8):
        current = (stimulus, -3, None)[n % 3]
        assert stepper.step(states, cells.time, 0.0625, parameters, current, threads=1 + n % 3) is states
        cells.advance(0.0625, 0.0625, stimulus=current)
    assert (states == cells.state.T).all()
    assert np.count_nonzero(states.base["value"] if layout == "unaligned" else states.base) <= states.size


@coarse
def test_a_step_that_only_rounding_sets_apart_is_the_same_step(stepper):
    one, other = start(stepper, 1), stepper.initial_state()
    stepper.step(one, 1000.7, 0.05)
    stepper.step(other, 1000.7, (1000.7 + 0.05) - 1000.7, np.array([]))
    assert (one[:, 0] == other).all()


def test_error_control_meets_the_closed_form():
    stepper, k = build(PULSED, "rosenbrock", expose=("k",)), np.linspace(0.1, 3, 700)
    own, silenced = start(stepper, 700), start(stepper, 700)
    stepper.step(own, 0, 1.5, {"k": k})
    assert own[0] + 80 == pytest.approx(40 / k * (1 - np.exp(-0.5 * k)) * np.exp(-k), abs=2e-3)
    stepper.step(silenced, 0, 1.5, {"k": k}, -2, own_stimulus=False)
    assert silenced[0] + 80 == pytest.approx(2 / k * (1 - np.exp(-1.5 * k)), abs=2e-3)


@coarse
def test_no_step_is_longer_than_the_chosen_one_and_floats_keep_a_chains_sum():
    stepper = cc.compile(loaded(CELL), "sast1+uni", dt=0.03, precision="single")
    states, chain = start(stepper, 5), [stepper.state_names.index(name) for name in ("c.p", "c.q")]
    states[chain] *= np.linspace(0.5, 1, 5)
    cells = stepper.cells(5, state=states.T)
    for n in range(200):
        stepper.step(states, n / 8, 1 / 8)
    cells.advance(25, 0.025)
    assert states == pytest.approx(cells.state.T, rel=1e-4)
    assert states[chain].sum(axis=0) == pytest.approx(np.linspace(0.5, 1, 5), abs=1e-13)


@coarse
def test_nothing_of_the_cells_size_is_allocated(stepper):
    states, g = start(stepper, 100_000), np.linspace(0.5, 2, 100_000)
    tracemalloc.start()
    stepper.step(states, 0, 0.0625, {"g": g}, g, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < g.nbytes / 2
    assert (
        pickle.loads(pickle.dumps(stepper)).step(start(stepper, 1), 0, 0.0625, {"g": 2}, 2)[0]
        == states[0, -1]
    )


def test_a_step_that_is_too_long_is_found_out():
    stepper = build(PULSED, "euler", expose=("k",))
    stepper.step(start(stepper, 3), 0, 0.002)
    with pytest.raises(cc.SimulationError, match=r"off by .* a trial beat of cell"):
        stepper.step(start(stepper, 3), 0, 0.5, {"k": [0.5, 3.5, 0.5]}, checks="raise")


@coarse
def test_a_failure_or_an_alarm_names_its_cell():
    stepper = build(PULSED, "euler", expose=("k",))
    states = start(stepper, 5000)
    states[1, 4321] = 7
    with pytest.warns(cc.AccuracyWarning, match="c.n left the range .* cell 4321"):
        stepper.step(states, 0, 0.001, {"k": np.ones(5000)}, threads=2)
    states[0, [3456, 4999]] = np.nan
    with pytest.raises(cc.SimulationError, match="cell 3456") as caught:
        stepper.step(states, 0, 0.001, {"k": np.ones(5000)}, threads=2)
    assert caught.value.cell == 3456 and np.isfinite(states[:, :3456]).all()
    stepper.step(states[:, :3456], 0, 0.001, {"k": np.ones(3456)}, threads=2)


@pytest.mark.parametrize(
    ("states", "more", "message"),
    [
        ([[0.0]] * 7, {}, "not a list"),
        (np.zeros((7, 3), np.float32), {}, "one of float32"),
        (np.zeros((3, 7)), {}, r"pass states\.T"),
        (np.broadcast_to(0.0, (7, 3)), {}, "read-only"),
        (np.lib.stride_tricks.as_strided(np.zeros(9), (7, 3), (8, 8)), {}, "overlap"),
        (np.zeros((7, 3)), {"parameters": np.ones(3)}, "map names to values"),
        (np.zeros((7, 3)), {"parameters": {"g": [1, 2]}}, r"shape \(3,\)"),
        (np.zeros((7, 3)), {"stimulus": [0, np.nan, 0]}, "finite"),
    ],
)
def test_bad_arguments_change_nothing(stepper, states, more, message):
    with pytest.raises(UsageError, match=message):
        stepper.step(states, 0, 0.01, **more)
    assert not np.any(states)


@pytest.mark.slow
def test_fenicsx_beat_conducts_as_a_plain_cable_does():
    pytest.importorskip("beat")
    example, stepper = (
        runpy.run_path(ROOT / "examples" / "fenicsx_beat.py"),
        cc.compile("luo_rudy_1991", "grl1"),
    )
    x, times = example["activation_times"](stepper)

    spacing, dt = 0.025, 0.002
    places = np.arange(0, 6.001, spacing)
    cells, expected = stepper.cells(len(places), protocol=cc.Pulse(0, 1, 0), checks="off"), places + np.inf
    while cells.time < 15:
        curvature = np.diff(np.pad(cells.voltage, 1, "reflect"), 2) / spacing**2
        cells.advance(dt, dt, stimulus=-0.1 * curvature - 80 * (places < 0.7) * (cells.time < 1.5))
        expected[np.isinf(expected) & (cells.voltage > -20)] = cells.time
    assert times[x > 2] == pytest.approx(np.interp(x[x > 2], places, expected), rel=0.05)
