"""What a fixed step leaves out or shares where it has tables, against closed forms and against no tables."""

from dataclasses import replace

import numpy as np
import pytest

from cellml_compile.analysis.weak_terms import strong_slopes
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import symbol
from cellml_compile.expr.symbols import DT
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.kernel.share import share
from cellml_compile.runtime.stepper import builds_of
from tests.building import CELL_UNITS, build, coarse, one_step, system_of
from tests.cellml_text import ode_model

IONS = ode_model(
    {
        "V": (-80, "-rectifier * (V - E)"),
        "K": (140, "(140 - K) / 2 - 1e-4 * rectifier * (V - E)"),
        "Na": (10, "-1e-4 * Na**3 / (Na**3 + 1000) - 1e-2 * Na**2"),
        "Ca": (1e-4, "-1e-4 * Ca**1.6 / (Ca**1.6 + 1)"),
        "bent": (0, "tanh(K - 140)"),
    },
    {
        "E": "26 * log(outside / K)",
        "outside": 5.4,
        "rectifier": "exp((E - V + 3) / 20) / (1 + exp(0.2 * (V - E - 9)))",
    },
    units=CELL_UNITS | {"K": "mM", "Na": "mM", "Ca": "mM"},
)
CHAIN = ode_model(
    {
        "V": (-80, 0),
        "ca": (1e-4, 0),
        "a": (0.7, "200 * exp(-V / 60) * b - 9 * exp(V / 50) * a"),
        "b": (0.2, "9 * exp(V / 50) * a - 200 * exp(-V / 60) * b - ca * b + 0.01 * c"),
        "c": (0.1, "ca * b - 0.01 * c"),
    },
    units=CELL_UNITS,
)
SCALED = ode_model({"V": (0, 0), "x": (0, "2 + tanh(65 * (V - 0.03)) if V < 0.3 else 0.5")}, units=CELL_UNITS)


def test_only_weak_terms_of_plentiful_ions_are_left_out():
    system = system_of(IONS)
    slopes = strong_slopes(system, system.equations.rates)
    found = evaluate(slopes.values(), system.equations.starting_point())
    assert dict(zip((y.value for y in slopes), found)) == pytest.approx(
        {"c.K": -0.5, "c.Na": -0.2}, rel=1e-12
    )


def test_rates_that_depend_on_the_step_keep_their_slopes():
    system = system_of(IONS)
    rates = {y: rate / DT for y, rate in system.equations.rates.items()}
    assert not strong_slopes(replace(system, equations=replace(system.equations, rates=rates)), rates)


@coarse
@pytest.mark.parametrize("outside", [5.4, 40, 0.01])
def test_a_driving_force_has_a_table_that_follows_its_ion(outside):
    random = np.random.default_rng(0)
    state = {
        "V": random.uniform(-100, 60, 999),
        "K": random.uniform(130, 150, 999),
        "Ca": np.linspace(0, 2, 999),
    }
    changes = []
    for stepper in (build(IONS, "sast1"), build(IONS, "sast1", tables=False)):
        cells = stepper.cells(999, state=state, parameters={"outside": outside})
        before = cells.state
        cells.advance(0.01)
        changes.append(cells.state - before)
    assert (
        len(build(IONS, "sast1").description.table_widths) == 1
    )  # The potential alone is in no exponential.
    assert changes[0] == pytest.approx(changes[1], rel=2e-4, abs=2e-7)
    assert changes[1][:, 4] == pytest.approx(0.01 * np.tanh(state["K"] - 140), rel=1e-14)


@coarse
def test_slow_transitions_go_beside_a_table_and_fast_ones_take_the_series():
    voltages, ca = np.linspace(-90, 50, 300), np.resize([1e-4, 0.09, 0.2, 50, 0], 300)
    cells = one_step(build(CHAIN, "sast1+uni"), 0.02, V=voltages, ca=ca)
    rates = np.zeros((300, 3, 3))
    rates[:, 0, 1], rates[:, 1, 0] = 200 * np.exp(-voltages / 60), 9 * np.exp(voltages / 50)
    rates[:, 2, 1], rates[:, 1, 2] = ca, 0.01
    values, vectors = np.linalg.eig(0.02 * (rates - rates.sum(axis=1)[:, None] * np.eye(3)))
    exact = (vectors * np.exp(values)[:, None]) @ np.linalg.inv(vectors) @ [0.7, 0.2, 0.1]
    found = cells.state[:, 2:]
    errors = np.abs(found - exact).max(axis=1)
    assert (errors < 2e-5 + 0.2 * 0.01 * ca * (ca < 0.1)).all() and errors[ca == 0.09].max() > 3e-5
    assert found.min() > 0 and found.sum(axis=1) == pytest.approx(1, abs=1e-14)


@coarse
def test_a_scaled_potential_gets_rows_that_fit():
    stepper, voltages = build(SCALED), np.linspace(-0.1, 2.5, 2000)
    exact = np.where(voltages < 0.3, 2 + np.tanh(65 * (voltages - 0.03)), 0.5)
    errors = np.abs(one_step(stepper, 1, V=voltages)["x"] / exact - 1)
    assert errors.max() < 4e-4 and errors[(voltages > 0) & (voltages < 0.06)].min() > 1e-12
    assert builds_of(stepper).base.tables(1, 1).handle[0].low == pytest.approx(-2, abs=0.01)


def test_shared_factors_are_multiplied_once_but_for_a_comparison():
    a, b, c, d, e = states = tuple(map(symbol, "abcde"))
    updates = (3 * a * d * b, c * b * 5 * a, b * e * a, a * (c * d) < 1, a * a * a)
    shared = share(Kernel(states, updates, (), {})).updates
    point = dict(zip(states, np.random.default_rng(0).uniform(0.5, 2, (5, 20))))
    np.testing.assert_allclose(evaluate(shared, point), evaluate(updates, point), rtol=1e-15)
    assert sum(node.op == "mul" for node in postorder(shared[:3])) == 6 and shared[3] is updates[3]
