"""Starting states, integrals, what is kept, clamps and the later biomarkers, against closed forms and plain runs."""

import pickle

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from cellml_compile.studies.population import workers
from tests.building import build
from tests.small_cells import CELL
from tests.studies.population.test_study import assert_equal, toy

TAU = np.linspace(4, 20, 11)
PEAK = 1000 * TAU * -np.expm1(-0.1 / TAU)


@pytest.mark.parametrize("method", ["rosenbrock", "sast2"])
def test_integrals_and_traces_of_an_exponential_decay(method):
    asked = {"integrate": {"pulse": "i_stim", "area": "(V + 80) / 2"}, "keep": ["trace", "x"], "points": 201}
    found = cc.population(toy(method), {"tau": TAU}, beats=3, **asked)
    assert found["pulse"] == pytest.approx(-100, rel=1e-6)
    assert found["area"] == pytest.approx(50 * TAU, rel=3e-4)
    assert found["time"] == pytest.approx(np.tile(np.arange(201.0), (11, 1)))
    decay = -80 + PEAK[:, None] * np.exp(-(np.arange(1, 201) - 0.1) / TAU[:, None])
    assert found["trace"][:, 1:] == pytest.approx(decay, abs=0.02)
    assert (found["x"] == 1).all()
    plain = cc.population(toy(method), {"tau": TAU}, beats=3)
    assert list(found) == [*plain, "pulse", "area", "time", "trace", "x"]
    assert list(plain)[-6:] == ["status", "cause", "cycle_length", "diastolic_slope", "eads", "alternans"]
    assert plain["cycle_length"] == pytest.approx(200, abs=0.02) and plain["alternans"].max() < 0.01


def test_any_formula_is_integrated_by_a_pickled_stepper_too():
    found = cc.population(
        pickle.loads(pickle.dumps(toy())), {"tau": TAU}, beats=2, integrate={"high": "V > -30"}
    )
    rise = -TAU * np.log1p(-50 / (1000 * TAU))
    assert found["high"] == pytest.approx(0.1 - rise + TAU * np.log(PEAK / 50), rel=1e-3)


def test_a_population_goes_on_from_its_kept_states():
    cells, run = {"k": [1e-4, 5e-4, 0.1], "drain": 1e-4}, {"keep": "state", "rtol": 1e-8}
    first = cc.population(toy(), cells, beats=2, **run)
    second = cc.population(toy(), cells, beats=3, state=first["state"], **run)
    assert second["status"].tolist() == ["ok", "ok", "no state"] and first["status"][2] == "diverged"
    assert second["state"][:2, 1:] == pytest.approx(np.array([[1 / 0.9, 0.9], [2, 0.9]]), rel=1e-6)
    assert len(cc.population(toy(), state=first["state"], beats=1)["status"]) == 3


def test_a_column_replaces_or_scales_a_state_of_the_start():
    run = {"state": {"x": 3, "c": [4, 5]}, "beats": 1, "keep": "state"}
    assert cc.population(toy(), {"x": [1, 2]}, **run)["state"][:, 1:].tolist() == [[1, 4], [2, 5]]
    assert cc.population(toy(), {"x": [1, 2]}, scale=True, **run)["state"][:, 1].tolist() == [3, 6]


@pytest.mark.parametrize("first", [10, 700])
def test_cells_that_start_from_a_steady_state_are_on_its_cycle(first):
    stepper, pacing = build(CELL, "rosenbrock", expose=("kon",)), cc.Pacing(330, start=first)
    steady, cell = cc.steady_state(stepper, pacing), {"kon": [0.05]}
    found = cc.population(stepper, cell, protocol=pacing, state=steady, beats=1, keep="state", rtol=1e-8)
    expected = cc.population(stepper, cell, protocol=pacing, steady=True, keep="state")
    assert found["apd90"] == pytest.approx(expected["apd90"], abs=0.01)
    for each in (found, expected):
        assert each["state"][0] == pytest.approx(steady.state, rel=1e-4)


def test_alternans_and_block_are_those_of_a_trace():
    stepper, seen = build(CELL, "rosenbrock", expose=("kon",)), set()
    for period, beats in ((285, 12), (200, 11), (200, 12), (1000, 2)):
        pacing = cc.Pacing(period, start=10)
        found = cc.population(stepper, {"kon": [0.05]}, protocol=pacing, beats=beats, rtol=1e-7)
        expected = cc.biomarkers(stepper.simulate(10 + period * beats, protocol=pacing, sample=0.01))
        for name in ("apd90", "cycle_length", "alternans", "eads", "diastolic_slope", "catd50", "catd90"):
            assert found[name][0] == pytest.approx(expected[name][-1], rel=1e-3, abs=0.01, nan_ok=True), name
        seen |= {"alternans"} if found["alternans"] > 10 else {str(found["status"][0])}
    assert seen >= {"alternans", "ok", "not fired"}


def test_clamps_beside_pacing_and_in_place_of_it():
    levels, asked = np.linspace(-60, 20, 19), {"integrate": {"area": "V", "c": "c"}, "keep": "state"}
    clamps = [cc.Clamp("V", [0, 100], [-80, levels]), cc.Clamp("c", [0], [2])]
    held = cc.population(toy(), protocol=clamps, duration=150, **asked)
    assert held["area"] == pytest.approx(-8000 + 50 * levels) and held["c"] == pytest.approx(300)
    assert set(held["status"]) == {"ok"} and np.isnan(held["apd90"]).all()
    assert held["state"][:, 0] == pytest.approx(levels)
    for how in ({"beats": 2}, {"steady": True}):
        paced = cc.population(
            toy(), {"drain": [1]}, protocol=[cc.Pacing(300), cc.Clamp("c", [0], [2])], **how, **asked
        )
        assert paced["status"] == ["ok"] and paced["c"] == pytest.approx(600)


def test_what_is_kept_resumes_and_belongs_to_its_job(tmp_path, monkeypatch):
    job = {"parameters": {"tau": np.linspace(5, 15, 100)}, "threads": 1, "state": {"x": 2}, "points": 5}
    job |= {"keep": ["state", "trace"], "integrate": {"area": "V"}, "resume": tmp_path / "rows"}

    def interrupt(share):
        if share > 0.6:
            raise KeyboardInterrupt

    whole, counts, run_batch = cc.population(toy(), **job | {"resume": None}), [], workers.run_batch
    with pytest.raises(KeyboardInterrupt):
        cc.population(toy(), progress=interrupt, **job)
    monkeypatch.setattr(workers, "run_batch", lambda *a: counts.append(len(a[1])) or run_batch(*a))
    assert_equal(cc.population(toy(), **job), whole)
    assert 0 < sum(counts) < 100
    for change in (
        *({"state": {"x": 3}}, {"points": 6}, {"keep": "trace"}, {"integrate": {"area": "x"}}),
        *({"duration": 1000}, {"protocol": cc.Clamp("c", [0], [2])}),
    ):
        with pytest.raises(UsageError, match="holds the progress of a run with another"):
            cc.population(toy(), **job | change)


def test_steady_rows_do_not_depend_on_the_lanes_that_they_share():
    cells = {"tau": np.linspace(20, 60, 12), "k": np.zeros(12), "drain": np.zeros(12)}
    cells["k"][3], cells["drain"][5] = 1e-3, 1e-3
    found = cc.population(toy(), cells, steady=True, threads=1, keep="state")
    assert found["status"][[3, 5]].tolist() == ["diverged", "out of range"]
    good = found["period"] == 1
    rest = -80 + 1000 * cells["tau"] * np.expm1(0.1 / cells["tau"]) / np.expm1(200 / cells["tau"])
    assert good.sum() == 10 and found["rest"][good] == pytest.approx(rest[good], abs=1e-4)
    alone = cc.population(toy(), {name: x[7:8] for name, x in cells.items()}, steady=True, keep="state")
    assert_equal(found, alone, slice(7, 8))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": [1, 2]}, "state must have shape"),
        ({"state": [1, np.nan, 2]}, "finite"),
        ({"state": np.ones((3, 3))}, "tau has values for 2 cells, and the state c.V for 3"),
        ({"state": {"tau": 1}}, "not a state"),
        ({"state": "absent.json"}, "cannot read absent.json"),
        ({"integrate": "V"}, "must map names to formulas"),
        ({"integrate": {"q": "V +"}}, "in the integral q"),
        ({"integrate": {"q": "W"}}, "no variable 'W'"),
        ({"integrate": {"peak": "V"}}, "two results would be named peak"),
        ({"keep": "states"}, 'keep takes "state"'),
        ({"protocol": cc.Clamp("stimulus", [0, 1], [-50, 0])}, "no beats to count"),
        ({"points": 5}, "no trace is kept"),
        ({"keep": "trace", "points": 10**12}, "GB"),
        ({"duration": 5, "beats": 5}, "not both"),
        ({"duration": 5, "steady": True}, "not both"),
        ({"duration": -1}, "greater than zero"),
        ({"duration": 5, "protocol": cc.Clamp("V", [0], [0])}, "no beats to measure"),
        ({"protocol": cc.Clamp("c", [0], [[1, 2, 3]])}, "and the clamp for 3"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(UsageError, match=message):
        cc.population(toy(), {"tau": [5, 10]}, **arguments)
