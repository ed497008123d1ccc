"""The passes change no value: one compiled Euler step, against Python's own arithmetic."""

import math
import random

import numpy as np
import pytest

from tests.building import CELL_UNITS, build, one_step
from tests.cellml_text import ode_model
from tests.random_mathml import POINT, agrees, drawn

# A literal, a parameter, time, the potential and states: every binding time.
LEAVES = ["0.7", "3", "-1.5", "p", "q", "(t + 1)", "(V / 50 + 3)", "exp(V / 90)", "x", "x", "z", "z"]
FORMS = [
    *["({} + {})", "({} - {})", "({} * {})", "({} * {})", "({} / {})"] * 3,
    *["(-{})", "({})**2", "({})**-3", "abs({})**1.5", "abs({})**-0.5", "abs({})**0.3", "2**tanh({})"],
    *["ln(3 / abs({}))", "({} if x < z else {})", "({} if V < -40 else {})"],
    *["exp(0.7 * (2 if x < z else -1)) * {}", "({} if (1 if x < z else 3) > 2 else {})"],
]


def formula(rng, depth, made):
    if depth == 0:
        return rng.choice(LEAVES)
    if made and rng.random() < 0.1:
        return rng.choice(made)  # A shared part must survive its users' regrouping.
    form = rng.choice(FORMS)
    text = form.format(*(formula(rng, rng.randrange(depth), made) for _ in range(form.count("{}"))))
    made += [text] * (len(text) < 80)
    return text


def plain(text, point, wobble=None):
    """With `wobble`, each leaf is a little off, which shows how much an error in it matters."""
    names = {"exp": math.exp, "ln": math.log, "tanh": math.tanh, "t": 0.25, **point}
    return eval(
        text,
        {
            name: x * (1 + wobble.uniform(-1e-9, 1e-9)) if wobble and not callable(x) else x
            for name, x in names.items()
        },
    )


@pytest.mark.parametrize(("tables", "tolerance"), [(False, 1e-12), (True, 1e-3)])
def test_random_arithmetic_at_every_binding_time(tables, tolerance):
    rng, made, cases = random.Random(3), [], {}
    points = [{"V": rng.uniform(-90, 50), **{name: rng.uniform(0.3, 2) for name in "pqxz"}} for _ in range(9)]
    while len(cases) < 150:
        text = formula(rng, 6, made)
        try:
            values = np.array([plain(text, point) for point in points], dtype=float)
            moved = np.array([[plain(text, point, rng) for point in points] for _ in range(3)], dtype=float)
        except (ArithmeticError, ValueError):
            continue
        if len(text) > 40 and (np.abs(moved - values) < 2e-8 * np.abs(values)).all():
            cases[text] = values
    states = {"V": (-80, 0), "x": (1, 0), "z": (1, 0)} | {f"y{i}": (0, text) for i, text in enumerate(cases)}
    stepper = build(ode_model(states, {"p": 1, "q": 1}, units=CELL_UNITS), tables=tables, expose=("p", "q"))
    state, parameters = (
        {name: [point[name] for point in points] for name in names} for names in ("Vxz", "pq")
    )
    cells = stepper.cells(len(points), state=state, parameters=parameters, start=0.25)
    cells.advance(1, dt=1)
    for index, (text, expected) in enumerate(cases.items()):
        assert cells[f"y{index}"] == pytest.approx(expected, rel=tolerance, abs=0), text


def test_random_mathml_on_vectors_and_for_one_cell():
    cases = drawn(25)
    states = {name: (value, 0) for name, value in POINT.items()}
    stepper = build(ode_model(states | {f"y{i}": (0, text) for i, text in enumerate(cases)}))
    cells, trace = one_step(stepper, 1, a=POINT["a"]), stepper.simulate(1, dt=1)
    assert len(cases) > 60
    for index, (text, expected) in enumerate(cases.items()):
        assert agrees(cells[f"y{index}"][0], expected) and agrees(trace[f"y{index}"][-1], expected), text


@pytest.mark.parametrize("method", ["euler", "sast1"])
def test_nan_in_a_branch_not_taken_does_not_leak(method):
    rates = {
        "a": "ln(x) if x > 0 else 2",
        "b": "3 * (sqrt(-V) if V < 0 else 1 / V if V > 0 else 0) * x",
        "e": "(1 / x if x != 0 else 5) / 2 + (x**1.5 if x > 0 else 0)",
        "f": "x * sqrt(V) if x > 1 and V > 0 else 1",
    }
    states = {"V": (0, 0), "x": (0, 0)} | {name: (0, rate) for name, rate in rates.items()}
    x, voltage = (grid.ravel().tolist() for grid in np.meshgrid([-1.0, 0, 4], [-25.0, 0, 16]))
    cells = one_step(build(ode_model(states, units=CELL_UNITS), method), 1, x=x, V=voltage)
    for name, rate in rates.items():
        expected = [
            eval(rate, {"ln": math.log, "sqrt": math.sqrt, "x": a, "V": b}) for a, b in zip(x, voltage)
        ]
        assert cells[name] == pytest.approx(expected, rel=1e-3), name


def test_a_comparison_sees_the_last_bit():
    rates = {
        "a": "floor(x / 49)",
        "b": "1 if x / 49 == 1 else 0",
        "e": "floor(log(z))",
        "f": "floor(z**(x - 46) / 1e9)",
    }
    states = {"x": (49, 0), "z": (1000, 0)} | {name: (0, rate) for name, rate in rates.items()}
    cells = one_step(build(ode_model(states)), 1, x=49)
    assert [cells[name][0] for name in rates] == [1, 1, 3, 1]
