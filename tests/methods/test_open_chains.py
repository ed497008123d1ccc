"""Chains that a constant or a clamp opens, chains of amounts, and long ones, against the matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

import cellml_compile as cc
from tests.building import CELL_UNITS, build, coarse, loaded, one_step
from tests.cellml_text import ode_model

pytestmark = pytest.mark.slow

SCHEME = {
    "V": (-80, 0),
    "A": (10, "influx - 200 * A + 50 * B"),
    "B": (0, "200 * A - 51 * B + 0.1 * C"),
    "C": (0, "B - 0.1 * C - loss * C"),
}
UNITS = CELL_UNITS | dict.fromkeys("ABC", "uM")
CLOSED = ode_model(SCHEME, {"loss": 0, "influx": 0}, units=UNITS)
LOSSES, INFLUXES = np.array([0, 1e-3, 0.5, 1e5, -0.2, 0, 3]), np.array([0, 0, 0, 0, 0, 2, 1e3])


def exact(time, loss=0.0, influx=0.0):
    matrix = np.array([[-200, 50, 0, influx], [200, -51, 0.1, 0], [0, 1, -0.1 - loss, 0], [0, 0, 0, 0]])
    return (expm(time * matrix) @ [10, 0, 0, 1])[:3]


def ends(stepper, time, dt):
    cells = stepper.cells(len(LOSSES), parameters={"loss": LOSSES, "influx": INFLUXES}, threads=1)
    cells.advance(time, dt=dt)
    return np.transpose([cells[name] for name in "ABC"])


@pytest.mark.parametrize(
    ("method", "error"), [("sast1+uni", 1e-5), ("sast2+hos", 1e-5), ("rl+be", 0.02), ("block", 0.02)]
)
@pytest.mark.long
def test_any_value_of_a_loss_or_an_influx(method, error):
    found = ends(build(CLOSED, method, expose=("loss", "influx")), 5, 0.01)
    expected = np.array([exact(5, *values) for values in zip(LOSSES, INFLUXES)])
    assert found == pytest.approx(expected, rel=error)
    assert found[0].sum() == pytest.approx(10, rel=1e-12)


def test_rounding_to_floats_does_not_leak():
    stepper = cc.compile(loaded(CLOSED), "sast1+uni", expose=["loss"], precision="single")
    cells = stepper.cells(2, parameters={"loss": [0, 1e-5]}, threads=1)
    cells.advance(5000, dt=0.01)
    assert sum(cells[name] for name in "ABC") == pytest.approx([10, exact(5000, 1e-5).sum()], rel=1e-4)


def test_the_sum_is_watched_while_it_should_hold():
    stepper = build(CLOSED, "sast1", expose=("loss",))
    with pytest.warns(cc.AccuracyWarning) as said:
        stepper.simulate(50, parameters={"loss": 0})
    assert any("the sum of the Markov chain" in str(warning.message) for warning in said)
    found = stepper.simulate(5, dt=1e-5, parameters={"loss": 1}).final_state
    assert found[1:] == pytest.approx(exact(5, 1), rel=0.01)


def test_a_clamped_occupancy_feeds_the_others():
    trace = build(CLOSED, "sast1+uni").simulate(5, protocol=cc.Clamp("A", [0], [4]))
    expected = expm(5 * np.array([[0, 0, 0], [200, -51, 0.1], [0, 1, -0.1]])) @ [4, 0, 0]
    assert [trace[name][-1] for name in "ABC"] == pytest.approx(expected, rel=1e-6)


@coarse
def test_a_rate_that_comes_to_depend_on_its_chain():
    flux = "100 * (1 + help * q) * p - 300 * q"
    text = ode_model({"p": (1, "-flux"), "q": (0, "flux")}, {"flux": flux, "help": 0})
    cells = build(text, "sast1+uni", expose=("help",)).cells(2, parameters={"help": [0, 2]}, threads=1)
    cells.advance(2, dt=0.1)
    assert cells["q"] == pytest.approx([0.25, (3**0.5 - 1) / 2], rel=1e-6)
    assert cells["p"] + cells["q"] == pytest.approx(1, rel=1e-12)


def test_a_scheme_that_leaks_in_the_file_has_the_solver_too():
    text = ode_model(SCHEME, {"loss": "0.5 * exp((V + 80) / 20)", "influx": 2}, units=UNITS)
    found = build(text, "sast1+mrl").simulate(50).final_state
    assert found[1:] == pytest.approx(exact(50, 0.5, 2), rel=1e-3)


def test_amounts_in_several_units_keep_their_total():
    states = {"A": (10, "-flux"), "B": (0, "flux / 1000")}
    text = ode_model(states, {"flux": "200 * A - 50000 * B"}, units={"A": "uM", "B": "mM"})
    assert build(text, "sast1+uni").simulate(5, dt=0.1).final_state == pytest.approx([2, 0.008], rel=1e-5)


@pytest.mark.parametrize("settings", [{}, {"precision": "single"}])
def test_a_long_chain_at_any_speed(settings):
    size, speeds = 40, np.array([0, 1e-3, 1, 20, 300, 3000, 1e7, -0.01])
    fluxes = {f"f{i}": f"speed * (2 * p{i} - p{i + 1})" for i in range(size - 1)}
    states = {f"p{i}": (float(i == 0), f"f{i - 1} - f{i}") for i in range(1, size - 1)}
    states = {"p0": (1, "-f0"), **states, f"p{size - 1}": (0, f"f{size - 2}"), "speed": (1, 0)}
    stepper = cc.compile(loaded(ode_model(states, fluxes)), "euler+uni", **settings)
    cells = one_step(stepper, 0.1, checks="off", speed=speeds)
    found = np.transpose([cells[f"p{i}"] for i in range(size)])
    generator = 2 * np.eye(size, k=-1) + np.eye(size, k=1)
    generator -= np.diag(generator.sum(axis=0))
    expected = np.array([expm(0.1 * speed * generator)[:, 0] for speed in speeds])
    assert found == pytest.approx(expected, abs=5e-6)
    alone = one_step(stepper, 0.1, checks="off", speed=[speeds[3], 1e7])
    assert [alone[f"p{i}"][0] for i in range(size)] == list(found[3])
