"""Tables are close to the exact values everywhere: at jumps, outside their range, and after a change of step."""

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import aligned_empty
from cellml_compile.runtime.stepper import builds_of
from tests.building import CELL_UNITS, build, loaded, one_step, relative_l2
from tests.cellml_text import ode_model

SHAPES = {
    "smooth": ("exp(V / 17) / (1 + exp(V / 9))", lambda v: np.exp(v / 17) / (1 + np.exp(v / 9))),
    "steep": ("1 + 1 / (1 + exp((V + 20) / 0.3))", lambda v: 1.5 - np.tanh((v + 20) / 0.6) / 2),
    "below": ("exp(V / 50) if V < -40 else 3", lambda v: np.where(v < -40, np.exp(v / 50), 3)),
    "up_to": ("exp(V / 50) if V <= -30 else 3", lambda v: np.where(v <= -30, np.exp(v / 50), 3)),
    "off_grid": ("exp(V / 50) if V < 10.037 else 3", lambda v: np.where(v < 10.037, np.exp(v / 50), 3)),
    "window": (
        "7 if 20.024 < V < 20.026 else exp(V / 50)",
        lambda v: np.where((v > 20.024) & (v < 20.026), 7, np.exp(v / 50)),
    ),
    "point": ("7 if V == 33.3 else exp(V / 50)", lambda v: np.where(v == 33.3, 7, np.exp(v / 50))),
    "stairs": ("exp(floor(V / 7) / 9)", lambda v: np.exp(np.floor(v / 7) / 9)),
    "kink": ("1 + sqrt(abs(V - 5.01))", lambda v: 1 + np.sqrt(np.abs(v - 5.01))),
    "pole": ("1 / (V - 55.111)", lambda v: 1 / (v - 55.111)),
}
TEXT = ode_model(
    {"V": (-80, "push"), "gate": (0, "exp(V / 40) * (1 - gate)"), "source": (1, 0)}
    | {name: (0, text) for name, (text, _) in SHAPES.items()},
    {"push": "sqrt(source) - 1"},
    units=CELL_UNITS,
)
EDGES = np.array([-128, 128, -40, -30, 10.037, 33.3, 14, -21, 0.5])
VOLTAGES = np.concatenate(
    [
        np.random.default_rng(0).uniform(-140, 140, 20_000),
        EDGES,
        *(np.nextafter(EDGES, to) for to in (-999, 999)),
        [20.025, -2000, 150],
    ]
)


@pytest.mark.parametrize("name", SHAPES)
def test_values(name):
    found, expected = one_step(build(TEXT, "rl"), 1, V=VOLTAGES)[name], SHAPES[name][1](VOLTAGES)
    # A row may be off by a share of how much its value changes over 4 mV, which beside a pole is the larger part.
    size = 1 + 4 * np.abs(expected) * (name == "pole")
    assert VOLTAGES[np.abs(found / expected - 1) > 1e-3 * size].tolist() == []


def test_tables_are_used_inside_their_range_only():
    error = np.abs(one_step(build(TEXT, "rl"), 1, V=VOLTAGES)["smooth"] / SHAPES["smooth"][1](VOLTAGES) - 1)
    assert np.median(error) > 1e-12 and error[np.abs(VOLTAGES) > 130].max() < 1e-12


def test_a_potential_that_is_not_finite_indexes_nothing():
    stepper = build(TEXT, "rl")
    for state in ({"source": -1}, {"V": 1e300}):
        with pytest.raises(cc.SimulationError):
            stepper.cells(9, state=state).advance(5, dt=1)
        with pytest.raises(cc.SimulationError):
            stepper.simulate(5, dt=1, state=state)


def test_a_change_of_step_refills_the_tables():
    voltages = np.linspace(-90, 30, 13)
    cells = build(TEXT, "rl").cells(13, state={"V": voltages})
    for dt in (0.1, 0.02, 0.25, 0.07, 0.01, 0.3, 0.1):
        cells.advance(0.5, dt=dt)
        assert cells["gate"] == pytest.approx(-np.expm1(-np.exp(voltages / 40) * cells.time), rel=1e-3)


@pytest.mark.parametrize(("name", "duration"), [("luo_rudy_1991", 600), ("bondarenko_2004", 200)])
def test_tables_hardly_change_a_trace(name, duration):
    tabulated, exact = (
        cc.compile(name, tables=on).simulate(duration, sample=0.1).voltage for on in (True, False)
    )
    assert exact.max() > 0 and 0 < relative_l2(tabulated, exact) < 1e-4


# ---- A range and a spacing from the user ----------------------------------------------------------------------


def laid_out(method="rl", text=TEXT, **settings):
    grid = {key: settings.pop(key) for key in ("range", "spacing") if key in settings}
    return cc.compile(loaded(text), method, tables=grid, **settings)


def test_a_given_range_is_tabulated_and_the_rest_is_exact():
    found = one_step(laid_out(range=(-60, 135.05), spacing=0.01), 1, V=VOLTAGES)["smooth"]
    error, inside = np.abs(found / SHAPES["smooth"][1](VOLTAGES) - 1), (VOLTAGES > -60) & (VOLTAGES < 135)
    # A line that is lifted to a mean error of zero is off by at most h^2 f'' / 12.
    assert error[inside].max() == pytest.approx(0.01**2 / 17**2 / 12, rel=0.05)
    assert np.median(error[inside & (VOLTAGES > 128)]) > 1e-10 and error[VOLTAGES < -60.001].max() < 1e-12


@pytest.mark.parametrize(("method", "precision"), [("rl", "single"), ("rosenbrock", "double")])
def test_a_coarse_spacing_warns_and_stays_right(method, precision):
    """In the row from -30 to -10 mV the steep step is straight at its ends and middle, and the bump lies between."""
    bump = "1 + exp(-(V - 13)**2)"
    states = {"V": (-80, 0), "steep": (0, SHAPES["steep"][0]), "bump": (0, bump)}
    stepper = laid_out(
        method, ode_model(states, units=CELL_UNITS), range=(-90, 50), spacing=20, precision=precision
    )
    voltages = np.linspace(-45, 45, 901)
    with pytest.warns(UserWarning, match="spacing of 20 mV is too coarse for .* right but slow"):
        cells = one_step(stepper, 1, V=voltages)
    assert cells["steep"] == pytest.approx(SHAPES["steep"][1](voltages), rel=2e-4)
    assert cells["bump"] == pytest.approx(1 + np.exp(-((voltages - 13) ** 2)), rel=2e-4)


def test_no_row_is_written_past_a_table_that_does_not_fill_a_vector():
    library = builds_of(laid_out(range=(-60, 135.05), spacing=0.01)).base
    table = library.new("table *")
    size = library.function("plan_table")(0, 1, 1, table, library.c_numbers)
    table.rows = library.pointer(rows := aligned_empty(2 * size))
    rows[:] = 7
    library.function("fill_table")(0, 1, 1, table, library.c_numbers)
    assert table.count % 16 == 1 and (rows[size:] == 7).all()


def test_a_range_is_in_millivolts_for_a_model_in_volts():
    text = ode_model({"V": (-0.08, 0), "x": (0, "exp(V / 0.017)")}, units={"t": "second", "V": "volt"})
    volts = np.array([-0.0612, -0.0588, 0.0188, 0.0212])
    found = one_step(laid_out(text=text, range=(-60, 20), units="file"), 1, V=volts)["x"]
    assert (np.abs(found / np.exp(volts / 0.017) - 1) > 1e-10).tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ((-100, 80), "True or False, or be like"),
        ({"step": 1}, "no key 'step'"),
        ({"range": 80}, "two potentials in mV"),
        ({"range": (80, -100)}, "must rise"),
        ({"range": (-0.1, 0.08)}, "in mV for every model"),
        ({"range": (0, np.inf)}, "finite number"),
        ({"spacing": 0}, "greater than zero"),
        ({"spacing": 1e-9}, "need a spacing from 0.000256 to 256 mV"),
    ],
)
def test_a_bad_layout_is_refused(tables, message):
    with pytest.raises(UsageError, match=message):
        cc.compile("luo_rudy_1991", tables=tables)
