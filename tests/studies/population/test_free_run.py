"""Cells that are run for a duration, against an oscillator's closed form."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import CELL_UNITS, build
from tests.cellml_text import ode_model
from tests.studies.population.test_study import assert_equal, toy

# V = -20 - 40 cos(2 pi t / period) exp(-fade t), in a file that has seconds and volts.
RING = ode_model(
    {"V": (-0.06, "omega * w - fade * (V + 0.02)"), "w": (0, "-omega * (V + 0.02) - fade * w")},
    {"period": 0.3, "fade": 0, "omega": f"{2 * np.pi} / period"},
    units=CELL_UNITS | {"t": "second", "V": "volt"},
).replace('name="c"', 'name="membrane"')


def ring(method="rosenbrock", **settings):
    return build(RING, method, expose=("period", "fade"), **settings)


@pytest.mark.parametrize(("method", "units", "ms"), [("rosenbrock", "standard", 1), ("rk4", "file", 1e-3)])
def test_the_last_whole_cycle(method, units, ms):
    period = np.geomspace(90, 2100, 9)  # They need stretches of several lengths.
    asked = {
        "duration": 7000 * ms,
        "integrate": {"area": "V", "one": "1"},
        "keep": ["state", "trace"],
        "points": 5,
    }
    found = cc.population(ring(method, units=units), {"period": period / 1000}, **asked)
    assert set(found["status"]) == {"ok"}
    assert found["cycle_length"] == pytest.approx(period * ms, rel=3e-4)
    assert found["one"] == pytest.approx(period, rel=3e-4)
    assert found["area"] == pytest.approx(-20 * ms * period, rel=1e-3)
    assert found["apd50"] == pytest.approx(period * ms / 2, rel=3e-3)
    assert found["max_upstroke"] == pytest.approx(80 * np.pi / period, rel=1e-3)
    assert found["trace"] / ms == pytest.approx(np.tile([-60, -20, 20, -20, -60], (9, 1)), abs=1)
    assert found["state"][:, 0] / ms == pytest.approx(-20 - 40 * np.cos(2 * np.pi * 7000 / period), abs=0.05)


def test_a_cell_that_stops_or_fails_is_marked_and_disturbs_no_other():
    cells = {"period": [0.3, 0.3, 0.3, 0.4], "fade": [0, 0.5, -300, 0]}
    run = {"duration": 9000, "threshold": -10, "integrate": {"area": "V"}, "threads": 1}
    found = cc.population(ring(), cells, **run)
    assert found["status"].tolist() == ["ok", "not fired", "diverged", "ok"]
    assert np.isnan([found["cycle_length"][1:3], found["area"][1:3]]).all()
    assert_equal(found, cc.population(ring(), {"period": [0.4], "fade": 0}, **run), slice(3, 4))


def test_a_formula_is_in_the_steppers_units():
    found = cc.population(ring(), {"period": [0.3]}, duration=2000, integrate={"power": "(V + 20) ** 2"})
    assert found["power"] == pytest.approx(800 * 300, rel=1e-3)


def test_a_paced_cell_is_measured_from_its_last_stimulus_but_one():
    found, expected = (
        cc.population(toy(), {"tau": [5, 30]}, **how) for how in ({"duration": 1100}, {"beats": 5})
    )
    for name in ("activation_time", "rest", "apd90", "cycle_length"):
        assert found[name] == pytest.approx(expected[name], abs=0.05), name
    assert cc.population(toy(until=500), {"tau": [5]}, duration=3000)["status"] == ["not fired"]


def test_without_a_duration_the_error_names_it():
    with pytest.raises(cc.Error, match="give duration=T"):
        cc.population(ring(), {"period": [0.3]})
