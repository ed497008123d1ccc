"""One cell's runs share an engine, and must give what a new one would. A run with `progress` takes a new one."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.runtime.stepper import builds_of

RUNS = [
    {},
    {"rtol": 1e-3},
    {"protocol": cc.Pacing(200, start=5)},
    {"rtol": 1e-3, "sample": [3.0, 3.0, 101.5, 250.0]},
    {"parameters": {"g_Na": 12.0, "stimulus.offset": 40.0}},
    {"parameters": {"g_Na": 30.0}, "dt": 0.5},
    {"protocol": cc.Pulse(50), "state": {"V": -70.0}},
    {"start": 950.0, "sample": 7.0},
    {"dt": 0.004},  # It takes several jobs.
    {},
]


@pytest.fixture(scope="module")
def stepper():
    return cc.compile("luo_rudy_1991")


def assert_same(trace, other):
    assert list(trace) == list(other) and trace.statistics == other.statistics
    assert all(np.array_equal(trace[name], other[name]) for name in trace)
    assert np.array_equal(trace.final_state, other.final_state)
    assert np.array_equal(trace.stimuli, other.stimuli)


def test_no_run_leaves_a_mark_on_the_next_or_on_the_last(stepper):
    kept = [stepper.simulate(300, **run) for run in RUNS]
    assert builds_of(stepper).base.idle_engines
    for trace, run in zip(kept, RUNS):
        assert_same(trace, stepper.simulate(300, **run, progress=lambda _: None))
    assert_same(pickle.loads(pickle.dumps(kept[4])), kept[4])


def test_threads_take_an_engine_each(stepper):
    runs = RUNS[:8] * 6
    with ThreadPoolExecutor(4) as pool:
        for trace, run in zip(pool.map(lambda run: stepper.simulate(300, **run), runs), runs):
            assert_same(trace, stepper.simulate(300, **run))


def test_each_run_warns_or_fails_for_itself(stepper):
    before = stepper.simulate(10)
    for _ in range(2):
        with pytest.warns(cc.AccuracyWarning):
            stepper.simulate(1, state={"j": 1.5})
        stepper.simulate(1, state={"j": 1.5}, checks="off")
        with pytest.raises(cc.SimulationError):
            stepper.simulate(1, state={"j": 1.5}, checks="raise")
        with pytest.raises(cc.SimulationError):
            stepper.simulate(1, state={"Cai": -1.0})
        assert_same(stepper.simulate(10), before)
