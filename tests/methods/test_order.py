"""Every registered method has the order that it declares, in every kind of state."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cellml_compile.methods.registry import find_method, known
from tests.building import CELL_UNITS, build
from tests.cellml_text import ode_model

# A potential, a gate, a concentration, a chain with an implicit state and one that depends on the first chain.
STATES = {
    "V": (-20, "30 * cos(t) - n * (V + 50) - p * V"),
    "n": (0.2, "a * (1 - n) - b * n"),
    "ca": (0.5, "u - ca * ca + sin(t) / 4"),
    "p": (0.3, "a * rest - (b + 1) * p + a * q"),
    "q": (0.1, "p - a * q"),
    "u": (0.9, "b * w - (ca + q) * u"),
    "w": (0.1, "(ca + q) * u - b * w"),
}
EQUATIONS = {"a": "2 * exp(V / 40)", "b": "exp(-V / 60)", "rest": "1 - p - q"}
TEXT = ode_model(STATES, EQUATIONS, units=CELL_UNITS | {"ca": "mM"})
BASES = sorted({base.name for base in known()[0].values()})
SOLVERS = list(known()[1])
# Each base alone and with a chain solver; each chain solver under a base of each order.
METHODS = [
    *BASES,
    *(f"{base}+uni" for base in BASES),
    *(f"{b}+{s}" for b in ("sast1", "sast2") for s in SOLVERS),
]
OPTIONS = {"tmsd": {"groups": "2:ca,p/4:n"}}
TWO_STEPS = ["rl", "sast1", "euler+uni", *(f"sast1+{solver}" for solver in SOLVERS)]


def rates(t, y):
    names = {"t": t, "exp": np.exp, "sin": np.sin, "cos": np.cos, **dict(zip(STATES, y))}
    names |= {name: eval(text, names) for name, text in EQUATIONS.items()}
    return [eval(rate, names) for _, rate in STATES.values()]


@pytest.fixture(scope="module")
def solution():
    start = [value for value, _ in STATES.values()]
    return solve_ivp(rates, (0, 2), start, "DOP853", [0.5, 1, 1.5, 2], rtol=1e-13, atol=1e-14).y


def measured_orders(stepper, dt, solution):
    errors = []
    for step in (dt, dt / 2):
        cells, path = stepper.cells(1), []
        for _ in range(4):
            cells.advance(0.5, dt=step)
            path.append([cells[name][0] for name in STATES])
        errors.append(np.linalg.norm(np.transpose(path) - solution, axis=1))
        single = stepper.simulate(2, dt=step)
        assert [single[name][-1] for name in STATES] == pytest.approx(path[-1], rel=1e-10)
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("name", dict.fromkeys(METHODS))
def test_declared_order(name, solution):
    order = find_method(name).order
    stepper = build(TEXT, name, tables=False, **OPTIONS.get(name.partition("+")[0], {}))
    orders = measured_orders(stepper, 0.5 / {1: 1000, 2: 100}.get(order, 40), solution)
    assert orders.min() == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("name", TWO_STEPS)
@pytest.mark.slow
@pytest.mark.long
def test_two_time_steps(name, solution):
    stepper = build(TEXT, name, tables=False, multiple=4)
    assert measured_orders(stepper, 0.5 / 2000, solution).min() == pytest.approx(1, abs=0.15)
    trace = stepper.simulate(0.42, dt=0.01)
    changes = {state: np.count_nonzero(np.abs(np.diff(trace[state])) > 1e-14) for state in ("V", "n", "p")}
    # Ten whole cycles, and two steps that everything takes together.
    assert changes == {"V": 42, "n": 42 if "euler" in name else 12, "p": 12 if "+" in name else 42}
