"""A population's rows are those of plain runs of each cell, whatever the other cells do."""

import json
import tracemalloc

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from cellml_compile.studies.population import tolerances
from tests.building import CELL_UNITS, build
from tests.cellml_text import ode_model

EXPOSED = ("g_Na", "g_si", "Ko")
CELLS = {"g_Na": [23, 12, 18], "g_si": [0.09, 0.05, 0.11]}
MARKERS = {
    "apd90": 0.05,
    "apd50": 0.05,
    "rest": 0.01,
    "peak": 0.02,
    "max_upstroke": 0.5,
    "calcium_peak": 1e-5,
}


@pytest.fixture(scope="module")
def stepper():
    return cc.compile("luo_rudy_1991", expose=EXPOSED)


def toy(method="rosenbrock", expose=("tau", "k", "drain"), until=1e9):
    """V decays to -80 mV after each pulse. `k` blows x up at t = 1/k, and `drain` empties c."""
    states = {"V": (-80, "-(V + 80) / tau - i_stim"), "x": (1, "k * x * x"), "c": (1, "-drain")}
    pulse = f"piecewise(-1000, t >= 5 and t < {until} and t - 5 - every * floor((t - 5) / every) < 0.1, 0)"
    equations = {"tau": 10, "k": 0, "drain": 0, "every": 200, "i_stim": pulse}
    return build(ode_model(states, equations, units=CELL_UNITS | {"c": "mM"}), method, expose=expose)


def plainly(stepper, parameters, duration, **run):
    trace = stepper.simulate(duration, sample=0.01, parameters=parameters, **run)
    return {name: values[-1] for name, values in cc.biomarkers(trace).items()}


def assert_row(found, cell, expected):
    assert found["status"][cell] == expected["status"] == "ok"
    for name, error in MARKERS.items():
        assert found[name][cell] == pytest.approx(expected[name], abs=error), name
    assert found["activation_time"][cell] == pytest.approx(
        expected["activation_time"] - expected["start"], abs=0.01
    )


def assert_equal(found, expected, rows=slice(None)):
    assert list(found) == list(expected)
    for name in found:
        np.testing.assert_array_equal(found[name][rows], expected[name], name)


@pytest.mark.parametrize("method", ["rosenbrock", "sast2"])
def test_durations_of_an_exponential_decay(method):
    tau = np.linspace(4, 20, 37)
    found = cc.population(toy(method), {"tau": tau}, beats=3, levels=[30])
    for level in (90, 50, 30):
        ends = found[f"apd{level}"] + found["activation_time"]
        np.testing.assert_allclose(ends, 0.1 - tau * np.log(1 - level / 100), rtol=5e-4, atol=0.005)
    np.testing.assert_allclose(found["peak"], -80 + 1000 * tau * -np.expm1(-0.1 / tau), atol=0.01)


@pytest.mark.parametrize("protocol", [None, cc.Pacing(500, start=7), cc.Pacing(800, 0, 40, -4)])
def test_rows_are_those_of_plain_runs(stepper, protocol):
    """The third puts the peak at the end of a long pulse."""
    found, pacing = (
        cc.population(stepper, CELLS, beats=3, protocol=protocol),
        protocol or stepper.pacing(),
    )
    for cell in range(3):
        values = {name: column[cell] for name, column in CELLS.items()}
        assert {name: found[name][cell] for name in CELLS} == values
        assert_row(found, cell, plainly(stepper, values, pacing.start + 3 * pacing.period, protocol=protocol))


def test_an_upstroke_long_after_a_weak_stimulus(stepper):
    pacing = cc.Pacing(800, 0, 2, -15)
    found = cc.population(stepper, {"g_Na": [18], "g_si": 0.11}, beats=3, protocol=pacing, rtol=1e-6)
    assert found["activation_time"] > 5.5
    assert_row(found, 0, plainly(stepper, {"g_Na": 18, "g_si": 0.11}, 2400, protocol=pacing))


def test_the_first_beat_against_the_reference(stepper, shared):
    trace = json.loads((shared / "references/cardiac/luo_rudy_1991.json").read_text())["trace"]
    v, found = np.array(trace["v_mv"]), cc.population(stepper, {"g_Na": [23]}, beats=1)
    level = found["peak"][0] - 0.9 * (found["peak"][0] - found["rest"][0])
    end = 100 + found["activation_time"][0] + found["apd90"][0]
    assert np.interp(end, trace["sample_ms"] * np.arange(len(v)), v) == pytest.approx(level, abs=0.01)


def test_a_column_may_start_a_state(stepper):
    found = cc.population(stepper, {"V": [-84, -70], "Ko": 5}, beats=1, protocol=cc.Pacing(600, start=0))
    assert found["rest"].tolist() == [-84, -70]
    assert found["Ko"].tolist() == [5, 5]


def test_cells_may_have_periods_of_their_own():
    stepper, every = toy(expose=("every", "tau")), np.array([40.0, 25.0, 40.0, 60.0])
    found = cc.population(stepper, {"every": every}, beats=2)
    np.testing.assert_allclose(found["rest"] + 80, 1e4 * np.expm1(0.01) * np.exp(-every / 10), atol=0.01)


def test_pacing_goes_on_where_the_files_stimulus_ends():
    found = cc.population(toy(until=300), {"tau": [10]}, beats=5)
    assert found["apd90"] == pytest.approx(10 * np.log(10), abs=0.15)


@pytest.mark.parametrize("method", ["rosenbrock", "sast2"])
def test_a_cell_that_fails_is_marked_and_disturbs_no_other(method):
    tau, k, drain = np.linspace(5, 15, 21), np.zeros(21), np.zeros(21)
    k[[0, 6, 20]], drain[7], tau[9] = (1 / 50, 1 / 500, 1 / 3), 1 / 100, 1e-3
    found = cc.population(toy(method), {"tau": tau, "k": k, "drain": drain}, beats=3)
    failed = {0: "diverged", 6: "diverged", 7: "out of range", 9: "not fired", 20: "diverged"}
    assert found["status"].tolist() == [failed.get(cell, "ok") for cell in range(21)]
    assert np.isnan(found["apd90"][list(failed)]).all()
    for cell, variable, time in ((0, "c.x", 50), (6, "c.x", 500), (7, "c.c", 100)):
        assert found["cause"][cell].startswith(f"{variable} at t = ")
        assert time - 0.1 < float(found["cause"][cell].split()[-2]) < time + (110 if cell == 7 else 0.1)
    good = found["status"] == "ok"
    assert_equal(found, cc.population(toy(method), {"tau": tau[good], "k": 0, "drain": 0}, beats=3), good)


def test_ranges_may_go_unchecked():
    assert cc.population(toy(), {"drain": [0.01]}, beats=3, checks=False)["status"] == ["ok"]


def test_a_cell_that_stays_depolarised_is_not_ok(stepper):
    found = cc.population(stepper, {"g_si": [0.09, 0.3, 3]}, beats=4, protocol=cc.Pacing(450))
    assert found["status"][0] == "ok"
    assert set(found["status"][1:]) <= {"not fired", "not repolarised"}


def test_threads_change_nothing(stepper):
    job = {"ranges": {"g_Na": (10, 30), "g_si": (0.04, 0.1)}, "count": 41, "beats": 2}
    assert_equal(cc.population(stepper, threads=1, **job), cc.population(stepper, threads=3, **job))


def test_memory_does_not_grow_with_the_beats():
    peaks = []
    for beats in (2, 2, 2000):
        tracemalloc.start()
        cc.population(toy(), {"tau": [5, 10]}, beats=beats, threads=1, rtol=1e-4)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_steady_cells_are_those_of_long_pacing(stepper):
    found = cc.population(stepper, CELLS, steady=True, protocol=cc.Pacing(600, start=10))
    assert found["period"].tolist() == [1, 1, 1]
    run = {"parameters": {"g_Na": 12, "g_si": 0.05}, "protocol": cc.Pacing(600, start=10)}
    state = stepper.simulate(600 * 60, sample=600, **run).final_state
    assert_row(found, 1, plainly(stepper, duration=610, state=state, **run))


def test_of_two_to_one_block_the_beat_that_fires_is_reported(stepper):
    found = cc.population(stepper, {"g_si": [0.09]}, steady=True, protocol=cc.Pacing(200, start=10))
    assert found["period"] == [2]
    assert found["peak"] > 20


def test_a_cell_that_drifts_is_not_steady():
    found = cc.population(toy(), {"drain": [0, -1e-3]}, steady=True, beats=60)
    assert found["status"].tolist() == ["ok", "not steady"]
    assert np.isnan(found["apd90"]).tolist() == [False, True]


def test_progress_rises_to_one():
    shares = []
    cc.population(toy(), {"tau": np.linspace(5, 15, 70)}, beats=100, progress=shares.append)
    assert len(shares) > 2 and shares == sorted(shares) and shares[-1] == 1


BAD = [
    ({}, "nothing varies"),
    ({"parameters": {"Ko": 5}}, "nothing varies"),
    ({"parameters": {"Ko": []}}, "no cells"),
    ({"parameters": [1, 2]}, "must be a CSV"),
    ({"parameters": {"Ko": [1, 2], "g_Na": [1]}}, "Ko has values for 2 cells, and g_Na for 1"),
    ({"parameters": {"Ko": [[1, 2]]}}, "shape"),
    ({"parameters": {"Ko": [1, np.nan]}}, "finite.*index 1"),
    ({"parameters": {"Ko": [1], "ions.Ko": [2]}}, "set twice"),
    ({"parameters": {"Ko": [1]}, "ranges": {"Ko": (1, 2)}}, "set twice"),
    ({"parameters": CELLS, "count": 3}, "no range"),
    ({"ranges": {"Ko": (1, 2)}}, "number of cells"),
    ({"ranges": {"Ko": (2, 1)}, "count": 2}, "backwards"),
    ({"ranges": {"Ko": (0, 1, "log")}, "count": 2}, "above zero"),
    ({"ranges": {"Ko": 1}, "count": 2}, "low, high"),
    ({"ranges": {"Ko": (1, 2)}, "count": 10**15}, "GB"),
    ({"ranges": {"Ko": (1, 2)}, "count": 2, "seed": -1}, "seed"),
    ({"parameters": CELLS, "beats": 0}, "beats"),
    ({"parameters": CELLS, "protocol": cc.Pulse(5)}, "one Pacing"),
    ({"parameters": CELLS, "protocol": cc.Pacing(1)}, "does not fit"),
    ({"parameters": CELLS, "calcium": "Caj"}, "Did you mean"),
    ({"parameters": CELLS, "threads": 2, "scheduler": "x"}, "not both"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD)
def test_bad_arguments(stepper, arguments, message):
    with pytest.raises(UsageError, match=message):
        cc.population(stepper, **arguments)


def test_the_trial_tightens_tolerances_until_the_cell_meets_them(stepper, monkeypatch):
    errors, exact = [], cc.population(stepper, {"g_Na": [23]}, beats=5, rtol=1e-6)["apd90"][0]
    for share in (1, 0.5, 0):
        allowed = share * (errors[0] if errors else 1e-3)
        monkeypatch.setattr(tolerances, "_ALLOWED", {"apd90": allowed})
        errors.append(abs(cc.population(stepper, {"g_Na": [23]}, beats=5)["apd90"][0] / exact - 1))
        assert errors[-1] <= allowed
    assert errors[0] > errors[1] > 0


@pytest.mark.parametrize("beats", [1, 3])
def test_cells_that_also_fire_by_themselves_are_measured_as_in_a_trace(beats):
    states = {
        "V": (-80, "100 * (h * (v + drive) ** 2 * (1 - v) / 0.3 - v / 6)"),
        "h": (1, "(1 - up) * (1 - h) / 120 - up * h / 150"),
    }
    equations = {"drive": 0.02, "v": "(V + 80) / 100", "up": "1 / (1 + exp((0.13 - v) / 0.01))"}
    stepper = build(ode_model(states, equations, units=CELL_UNITS), "rosenbrock", expose=("drive",))
    drive, pacing = np.linspace(0.014, 0.024, 24), cc.Pacing(1000, 330, 1, -10)
    found = cc.population(stepper, {"drive": drive}, beats=beats, protocol=pacing)
    assert {"ok", "not fired"} <= set(found["status"])
    for cell, value in enumerate(drive):
        trace = stepper.simulate(330 + 1000 * beats, parameters={"drive": value}, protocol=pacing)
        expected = cc.biomarkers(trace)
        assert found["status"][cell] == expected["status"][-1]
        assert found["apd90"][cell] == pytest.approx(expected["apd90"][-1], abs=0.5, nan_ok=True)
