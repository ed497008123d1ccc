"""The search for the largest step, and the reference that it measures against."""

import math
import warnings

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.studies import compare
from cellml_compile.studies.compare import Comparison, StepSearch, candidate_steps, make_reference
from tests.cellml_text import load, ode_model

EXPERIMENT = Comparison("c.x", 10.0, 0.1, cc.relative_l2)
STEPS = candidate_steps(10.0)


class Scripted:
    """A first-order stepper whose error is a given function of the step."""

    method, state_names, description = "euler", ("c.x",), None

    def __init__(self, error):
        self.error, self.tried = error, []

    def simulate(self, duration, dt, **_):
        self.tried.append(dt)
        return Samples({"c.x": np.full(101, 1.0 + self.error(dt))})


class Samples(dict):
    time = np.arange(101) / 10


@pytest.fixture(autouse=True)
def scripted_steppers_pass(monkeypatch):
    """They have no library, to be checked or to name calcium."""
    real = compare.unaudited
    monkeypatch.setattr(compare, "unaudited", lambda each: each if isinstance(each, Scripted) else real(each))
    monkeypatch.setattr(compare, "calcium_variables", lambda manifest: [])


def find(error, tolerances, **limits):
    stepper = Scripted(error)
    return StepSearch(stepper, EXPERIMENT, np.ones(101), STEPS).find(tolerances, **limits), stepper.tried


def test_finds_the_largest_step_for_each_tolerance_in_few_runs():
    outcomes, tried = find(lambda dt: 0.99 * dt, [0.01, 0.5, 0.002])
    assert [(each.run.dt, each.note) for each in outcomes] == [(0.01, ""), (0.5, ""), (0.002, "")]
    assert len(set(tried)) == len(tried) <= 25


def diverge():
    raise cc.SimulationError("diverged")


def warn():
    warnings.warn("negative", cc.AccuracyWarning, stacklevel=1)
    return 0


@pytest.mark.filterwarnings("ignore::cellml_compile.errors.AccuracyWarning")
@pytest.mark.parametrize("fault", [diverge, warn, lambda: math.nan])
def test_a_run_that_goes_wrong_meets_no_tolerance(fault):
    outcomes, _ = find(lambda dt: fault() if dt > 0.0123 else 0, [0.01, 0.05])
    assert [each.run.dt for each in outcomes] == [0.0118, 0.0118]


def test_a_step_that_is_lucky_is_not_taken():
    (outcome,), tried = find(lambda dt: 1e-4 if dt == 0.1 else 0.99 * dt, [0.01])
    assert 0.1 in tried
    assert outcome.run.dt == 0.01


def test_says_why_when_no_step_is_found():
    (outcome,), tried = find(lambda dt: 0.3, [0.01], smallest=0.001)
    assert (outcome.run, outcome.note, min(tried)) == (None, "not met: at 0.001 the error is 0.3", 0.001)
    (outcome,), _ = find(lambda dt: 0, [0.01], seconds=-1)
    assert (outcome.run, outcome.note) == (None, "out of time")


def test_says_when_even_the_largest_step_is_good():
    (outcome,), _ = find(lambda dt: 0, [0.01])
    assert (outcome.run.dt, outcome.note) == (1.0, "the largest step allowed")


def test_steps_can_be_made_to_divide_a_time():
    counts = 0.5 / np.array(candidate_steps(1000, divide=0.5))
    np.testing.assert_allclose(counts, np.rint(counts), rtol=1e-14)
    assert list(np.rint(counts[-4:])) == [4, 3, 2, 1]


def test_the_reference_is_as_close_as_it_says(tmp_path):
    model = load(tmp_path, ode_model({"x": (0.01, "3*x*(1 - x)")}))
    reference = make_reference(model, EXPERIMENT, 1e-6, "standard", 60, lambda _: None)
    exact = 1 / (1 + 99 * np.exp(-3 * np.arange(101) / 10))
    assert cc.relative_l2(reference.values, exact) < reference.error < 1e-7


def test_a_solution_that_does_not_exist_gives_no_reference(tmp_path):
    model = load(tmp_path, ode_model({"x": (1, "-1/sqrt(x)")}))
    with pytest.raises(cc.SimulationError, match="no reference converged"):
        make_reference(model, EXPERIMENT, 0.01, "standard", 0.5, lambda _: None)
