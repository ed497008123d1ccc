"""A cell that magnifies the solver's errors is run again more tightly, or marked."""

import numpy as np
import pytest
from scipy.optimize import brentq

import cellml_compile as cc
from cellml_compile.studies.population import doubts
from tests.building import CELL_UNITS, build
from tests.cellml_text import ode_model
from tests.studies.population.test_study import toy

# Each beat takes x through the logistic map: y follows r x (1 - x) in its first half, and x follows y in its
# second. The potential decays faster the larger x is.
LOGISTIC = ode_model(
    {
        "V": (-80, "-(V + 80) * (0.1 + x) - i_stim"),
        "x": (0.3, "0 if rem(t, 200) < 100 else (y - x) * (1 + x * x) / 80"),
        "y": (0.3, "(r * x * (1 - x) - y) / 2 if rem(t, 200) < 100 else 0"),
    },
    {"r": 2, "i_stim": "-2000 if rem(t, 200) < 0.05 else 0"},
    units=CELL_UNITS,
)


def exact_rate(r, beats):
    """The potential's rate of decay in the last beat, from the closed form of a half beat."""
    x = 0.3
    for _ in range(beats - 1):
        y = r * x * (1 - x)

        def time_to(gap, y=y):
            at = y - gap
            return (np.log1p(at * at) / 2 + y * np.arctan(at) - np.log(abs(gap))) / (1 + y * y)

        if gap := y - x:
            share = brentq(lambda s, gap=gap: time_to(s * gap) - time_to(gap) - 1.25, 1e-9, 1, xtol=1e-15)
            x = y - share * gap
    return 0.1 + x


@pytest.fixture(scope="module")
def stepper():
    return build(LOGISTIC, "rosenbrock", expose=("r",))


@pytest.mark.parametrize("tolerance", [{}, {"rtol": 1e-3}])
def test_a_row_that_is_ok_is_right_from_order_to_chaos(stepper, tolerance):
    r = np.linspace(2, 4.5, 51)
    found = cc.population(stepper, {"r": r}, beats=60, checks=False, **tolerance)
    ok, rates = found["status"] == "ok", np.log(5) / (found["apd90"] - found["apd50"])
    assert set(found["status"]) == {"ok", "sensitive"} and ok[r < 3.9].all()
    assert rates[ok] == pytest.approx([exact_rate(each, 60) for each in r[ok]], rel=0.01)


def test_cells_that_settle_are_run_once(stepper, monkeypatch):
    reruns, confirms = [], doubts.confirms
    monkeypatch.setattr(doubts, "confirms", lambda *runs: reruns.append(runs) or confirms(*runs))
    for beats in (1, 2, 10, 100):
        cc.population(stepper, {"r": [1.5, 2, 2.5]}, beats=beats)
    assert not reruns
    cc.population(stepper, {"r": [4]}, beats=100)
    assert reruns


def test_fixed_steps_that_decide_a_chaotic_cell_are_marked():
    fixed = build(LOGISTIC, "rk2", expose=("r",))
    found = cc.population(fixed, {"r": [2, 3.5, 4.3]}, beats=80, dt=0.025, checks=False)
    assert found["status"].tolist() == ["ok", "ok", "sensitive"]


@pytest.mark.parametrize("job", [{"beats": 3}, {"beats": 3, "checks": False}, {"steady": True}])
def test_a_step_that_is_too_long_for_some_cells_marks_them_and_warns_once(job):
    with pytest.warns(cc.AccuracyWarning, match=r"1 of 2 cells.*Row 2 is off by.*A step of") as caught:
        found = cc.population(
            toy("euler"), {"tau": [20, 1.5]}, dt=0.1, protocol=cc.Pacing(200, 5, 2, -80), **job
        )
    assert len(caught) == 1 and found["status"].tolist() == ["ok", "inaccurate"]
    assert found["cause"][1].startswith("c.V")
