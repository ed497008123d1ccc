"""Hybrid operator splitting, compiled, against scipy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import cellml_compile as cc
from cellml_compile.errors import UsageError
from tests.building import CELL_UNITS, build, coarse, loaded, one_step, relative_l2
from tests.cellml_text import ode_model

NAMES = "abcd"
START = np.array([0.4, 0.3, 0.2, 0.1])
# The two rates towards c are equal, and the last one follows a concentration.
RATES = {
    "ab": "2 * exp(V / 25)",
    "bc": "2 * exp(V / 25)",
    "ba": "0.5 * exp(-V / 25)",
    "cb": "0.7 * exp(-V / 30)",
    "dc": "0.05",
    "cd": "0.1 * Ca * Ca",
}
STIFF = RATES | {"ab": "900", "ba": "700", "bc": "800", "cb": "500", "cd": "0.1"}


def cell(rates):
    def rate(name):
        return " ".join(f"{'+-'[e[0] == name]} k{e} * {e[0]}" for e in rates if name in e).lstrip("+ ")

    states = {"V": (-30, "40 * c - 0.1 * V"), "Ca": (1, "-0.1 * Ca")}
    states |= {name: (float(start), rate(name)) for name, start in zip(NAMES, START)}
    return ode_model(
        states, {f"k{edge}": rate for edge, rate in rates.items()}, units=CELL_UNITS | {"Ca": "mM"}
    )


def generator_of(rates, **state):
    generator = np.zeros((4, 4))
    for edge, rate in rates.items():
        source, to = map(NAMES.index, edge)
        generator[[to, source], source] += np.array([1, -1]) * eval(rate, {"exp": np.exp, **state})
    return generator


def exact(rates, dt, **state):
    return expm(generator_of(rates, **state) * dt) @ START


def occupancies(cells):
    return np.array([cells[f"c.{name}"] for name in NAMES]).T


@pytest.mark.parametrize(("method", "order"), [("sast1+hos", 1), ("sast2+hos", 2)])
def test_the_order_is_that_of_the_base(method, order):
    stepper = build(cell(RATES), method, tables=False)
    expected = solve_ivp(stepper.rhs, (0, 2), stepper.initial_state(), rtol=1e-11, atol=1e-13).y[:, -1]
    errors = [np.abs(stepper.simulate(2, dt).final_state - expected)[2:].max() for dt in (0.02, 0.01, 0.005)]
    assert -np.diff(np.log2(errors)) == pytest.approx([order, order], abs=0.1)


def test_the_split_gives_way_to_an_exact_step_where_it_does_not_hold():
    stepper = build(cell(RATES), "sast1+hos", tables=False)
    calm, surge = occupancies(one_step(stepper, 0.05, Ca=[1.0, 300.0]))
    assert 1e-4 < np.abs(calm - exact(RATES, 0.05, V=-30, Ca=1)).max() < 1e-2
    np.testing.assert_allclose(surge, exact(RATES, 0.05, V=-30, Ca=300), atol=1e-5)
    (long,) = occupancies(one_step(stepper, 1.0, Ca=[0.0]))
    np.testing.assert_allclose(long, exact(RATES, 1.0, V=-30, Ca=0), atol=1e-5)


@pytest.mark.parametrize("dt", [1e-6, 0.1, 100.0])
@coarse
def test_occupancies_stay_positive_and_keep_their_sum(dt):
    voltages, calcium = (grid.ravel() for grid in np.meshgrid(np.linspace(-250, 250, 41), [0, 1, 4, 1e3]))
    after = occupancies(one_step(build(cell(RATES), "sast1+hos", tables=False), dt, V=voltages, Ca=calcium))
    assert after.min() >= 0
    np.testing.assert_allclose(after.sum(axis=1), 1, atol=1e-12)


@coarse
def test_a_chain_with_no_good_split_is_solved_exactly():
    (after,) = occupancies(one_step(build(cell(STIFF), "sast1+hos", tables=False), 0.1, V=[0.0]))
    np.testing.assert_allclose(after, exact(STIFF, 0.1), atol=1e-10)


@coarse
def test_the_sodium_chain_is_stable_at_a_tenth_of_a_millisecond():
    stepper = cc.compile("stary_2015", "sast1+hos")
    coarse, fine = (stepper.simulate(500, dt, sample=0.1) for dt in (0.1, 0.002))
    chain = np.array([coarse[f"ina_chain.{name}"] for name in "OPQRSTUVW"])
    assert chain.min() >= 0 and chain[0].max() > 0.1
    np.testing.assert_allclose(chain.sum(axis=0), chain[:, 0].sum(), rtol=1e-11)
    assert relative_l2(coarse.voltage, fine.voltage) < 0.025


@pytest.mark.parametrize("dt", [0.05, 2.0])
@coarse
def test_a_given_split_is_taken_in_its_order_at_any_step(dt):
    stepper = build(cell(RATES), "sast1+hos", tables=False, split="c-b, c-d / c.a-c.b, b-c")
    first, second, rest = (
        dt * generator_of({edge: RATES[edge] for edge in part.split()}, V=-30, Ca=2)
        for part in ("cb cd", "ab bc", "ba dc")
    )
    (after,) = occupancies(one_step(stepper, dt, "off", Ca=[2.0]))
    np.testing.assert_allclose(after, (np.eye(4) + rest) @ expm(second) @ expm(first) @ START, atol=1e-13)
    assert stepper.options["split"] == [["c-b", "c-d"], ["c.a-c.b", "b-c"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "a,b"}, "must list transitions"),
        ({"split": [["a-b"], []]}, "must list transitions"),
        ({"split": "a-d"}, "no transition a-d. Choose from .*a-b"),
        ({"split": "a-b/c.a-b"}, "names c.a-b twice"),
        ({"split": "a-b,b-a,b-c"}, "has no closed form"),
        ({"split": "a-b", "reformulate": "c.a,c.b"}, "give only one"),
    ],
)
def test_a_bad_split_is_refused(options, message):
    with pytest.raises(UsageError, match=message):
        cc.compile(loaded(cell(RATES)), "sast1+hos", options=options)


def test_a_split_needs_a_chain():
    with pytest.raises(UsageError, match="no Markov chain"):
        cc.compile("hodgkin_huxley_1952", "rl+hos", options={"split": "m-h"})
