"""`simulate` on many cells, at listed times, and of derivatives."""

import pickle

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from tests.building import build
from tests.cellml_text import ode_model
from tests.methods.test_adaptive import needs_sundials

# With `b` above zero, `x` blows up at t = 1/b.
TEXT = ode_model({"x": (1, "b * x * x"), "y": (1, "-k * y")}, {"k": 1, "b": 0, "flux": "k * y"})
METHODS = [("rk4", 1e-2), ("rosenbrock", None), pytest.param("cvode", None, marks=needs_sundials)]


def stepper_for(method="rosenbrock"):
    return build(TEXT, method, expose=("b", "k"))


@pytest.mark.parametrize(("method", "dt"), METHODS)
def test_each_cell_has_a_row_whatever_the_threads(method, dt):
    rates, starts, times = np.linspace(0.1, 3, 37), np.linspace(0.5, 1, 37), [0, 0.013, 0.5, 0.5, 1.9]
    given = {
        "parameters": {"k": rates},
        "state": {"y": starts},
        "record": ["flux", "dot(y)"],
        "sample": times,
    }
    trace, alone = (stepper_for(method).simulate(2, dt, threads=threads, **given) for threads in (3, 1))
    assert (trace.cells, list(trace), trace.time.tolist()) == (37, ["c.flux", "dot(c.y)"], times)
    exact = (rates * starts)[:, None] * np.exp(-np.outer(rates, times))
    np.testing.assert_allclose(trace["flux"], exact, rtol=2e-4)
    np.testing.assert_array_equal(trace["dot(y)"], -alone["flux"])
    np.testing.assert_allclose(trace.final_state[:, 1], starts * np.exp(-2 * rates), rtol=1e-4)
    assert not trace.failed.any()
    assert not trace.problems
    with pytest.raises(UsageError, match="was not recorded"):
        trace["y"]


@pytest.mark.parametrize(("method", "dt"), METHODS)
def test_a_cell_that_fails_is_marked_and_disturbs_no_other(method, dt):
    def run(b, **more):
        parameters = {"b": b, "k": np.linspace(1, 2, 11)}
        return stepper_for(method).simulate(
            2, dt, parameters=parameters, record=["x", "k"], sample=0.25, **more
        )

    growth = np.full(11, 0.1)
    sound = run(growth)
    growth[[1, 10]] = 1.1, 1.7
    with pytest.warns(cc.AccuracyWarning, match=r"2 of 11 cells \(1, 10\) failed") as told:
        trace = run(growth)
    assert len(told) == 1
    assert np.flatnonzero(trace.failed).tolist() == list(trace.problems) == [1, 10]
    assert all(f"cell {cell} at t = 0." in text and "c.x" in text for cell, text in trace.problems.items())
    np.testing.assert_array_equal(trace["x"][~trace.failed], sound["x"][~trace.failed])
    for cell in (1, 10):
        early = trace.time < 1 / growth[cell]
        np.testing.assert_allclose(
            trace["x"][cell, early], 1 / (1 - growth[cell] * trace.time[early]), rtol=1e-3
        )
        assert np.isnan(trace["k"][cell, ~early]).all()
    with pytest.raises(cc.SimulationError, match="cell 10"):
        run(growth, checks="raise")


def test_rows_of_states_go_on_from_a_final_state():
    first = stepper_for().simulate(1, state=[[1, 0.1], [1, 0.2], [1, 0.3]])
    second = stepper_for().simulate(1, state=first.final_state, start=1)
    assert list(second) == ["c.x", "c.y"]
    np.testing.assert_allclose(second["y"], np.outer([0.1, 0.2, 0.3], np.exp(-second.time)), rtol=1e-5)


def test_the_views_of_many_cells():
    trace = stepper_for().simulate(1, parameters={"k": [1, 2, 3]}, record="all", sample=0.5)
    assert set(trace) == set(trace.description.variables) - {trace.description.time}
    last = pickle.loads(pickle.dumps(trace)).cell(-1)
    assert last.cells is None
    np.testing.assert_allclose(last["flux"], 3 * np.exp(-3 * trace.time), rtol=1e-5)
    assert last.statistics.steps == trace.statistics.steps[2] > trace.statistics.steps[0]
    pytest.importorskip("pandas")
    assert trace.to_pandas().loc[(1, 0.5), "c.flux"] == pytest.approx(2 / np.e, rel=1e-5)


@pytest.mark.parametrize(("method", "dt"), METHODS)
def test_statistics_count_the_steps(method, dt):
    loose = stepper_for(method).simulate(2, dt or 0.125, **({} if dt else {"rtol": 0.1})).statistics
    if dt:
        assert loose == (200, 0, 800)
        return
    tight = stepper_for(method).simulate(0.999, parameters={"b": 1}, rtol=1e-9).statistics
    assert 16 <= loose.steps < 40 < tight.steps < tight.evaluations
    assert loose.rejected_steps == 0


def test_a_clamped_state_shows_each_cells_level_from_its_very_time():
    clamp = cc.Clamp("y", [0.5, 1], [[2.0, 3.0], 4.0])
    trace = stepper_for().simulate(1.5, protocol=clamp, record=["flux", "y"], sample=[0, 0.5, 0.7, 1, 1.5])
    np.testing.assert_array_equal([trace["y"], trace["flux"]], [[[1, 2, 2, 4, 4], [1, 3, 3, 4, 4]]] * 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sample": []}, "at least one time"),
        ({"sample": [0, 0.5, 0.4]}, "0.4 follows 0.5 at index 2"),
        ({"sample": [0.5, 1.5]}, "only from 0 to 1"),
        ({"sample": [0, np.nan]}, "must be finite"),
        ({"record": ["dot(k)"]}, "only a state has a derivative"),
        (
            {"parameters": {"k": [1, 2], "b": [0, 0, 0]}},
            r"parameter b must be one number or have shape \(2,\)",
        ),
        ({"parameters": {"k": []}}, "no cell to run"),
        ({"parameters": {"k": np.ones(10**6)}, "sample": 1e-7}, "in 1000000 cells would take .* GB"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_what_cannot_be_recorded_is_refused(given, message):
    with pytest.raises(UsageError, match=message):
        stepper_for().simulate(1, **given)


@pytest.mark.slow
def test_many_paced_cells_are_measured_and_checked_as_single_ones_are():
    stepper = cc.compile("luo_rudy_1991", method="rl", expose=["ina.g_Na"])
    given, conductances = {"protocol": cc.Pacing(450, 10), "sample": 0.1}, [10, 1e7, 23, 16, 12]
    with pytest.warns(cc.AccuracyWarning, match=r"1 of 5 cells \(1\) failed") as told:
        found = cc.biomarkers(stepper.simulate(900, parameters={"ina.g_Na": conductances}, **given), 30)
    assert len(told) == 1
    assert found["status"][:3].tolist() == [["ok", "ok"], ["failed", "failed"], ["ok", "ok"]]
    alone = cc.biomarkers(stepper.simulate(900, parameters={"ina.g_Na": 23}, **given), 30)
    np.testing.assert_allclose(found["apd30"][2], alone["apd30"], rtol=1e-6)
    with pytest.warns(cc.AccuracyWarning) as told:
        stepper.simulate(900, 0.25, parameters={"ina.g_Na": conductances}, **given)
    assert any("at a step of 0.25 is off by" in str(each.message) for each in told)
