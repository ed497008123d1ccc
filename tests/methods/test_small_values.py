"""States that matter far below their peak, or close to a resting value, against closed forms."""

import numpy as np
import pytest
from scipy.special import expit, wrightomega

import cellml_compile as cc
from cellml_compile.analysis.equations import assemble
from cellml_compile.analysis.ranges import find_ranges
from cellml_compile.analysis.rests import find_rests
from cellml_compile.analysis.saturation import half_saturations
from cellml_compile.analysis.system import classify
from cellml_compile.expr.evaluate import evaluate
from tests.building import build, loaded, system_of
from tests.cellml_text import ode_model
from tests.methods.test_conditions import both

pytestmark = pytest.mark.filterwarnings("error")

SMALL = ode_model(
    {"drug": (1, "-drug"), "dose": (0, "-dose / (dose + K)"), "allele": (0, "r * allele * (1 - allele / N)")},
    {"bound": "1 / (1 + (K / drug) ** 2)", "r": "1 if t < turn else -1", "K": "1e-3", "N": "3", "turn": "20"},
)


def small(method):
    return build(SMALL, method, expose=("K", "N", "turn"))


@both
@pytest.mark.parametrize("half", [1e-6, 1e-11])
def test_a_state_is_followed_down_to_its_half_saturation(method, half):
    trace = small(method).simulate(40, parameters={"K": half}, state={"dose": 5}, record=["bound", "dose"])
    t = trace.time
    assert trace["bound"] == pytest.approx(expit(-2 * (t + np.log(half))), abs=1e-4)
    assert trace["dose"] == pytest.approx(
        half * wrightomega(np.log(5 / half) + (5 - t) / half).real, abs=1e-5
    )


@pytest.mark.parametrize(
    "form",
    [
        "x / (x + 1e-9)",
        "1 / (1 + 1e-9 / x)",
        "x ** 2.5 / (x ** 2.5 + 1e-9 ** 2.5)",
        "x * (2 * x + 2e-9) ** -1",
        "x / (x + 5e-10 * (1 + z))",
        "1 - exp(-x / 1e-9)",
        "1 if x > 1e-9 else 0",
    ],
)
def test_a_half_saturation_is_found_however_it_is_written(form):
    equations = system_of(ode_model({"x": (1, "-x"), "z": (1, "-z")}, {"read": form})).equations
    found = {y.value: half for y, half in half_saturations(equations, equations.values.values()).items()}
    assert evaluate([found["c.x"]], equations.starting_point())[0] == pytest.approx(1e-9, rel=1e-9, abs=0)


@both
def test_a_state_leaves_a_resting_value_on_time_or_is_warned_of(method):
    trace = small(method).simulate(44, parameters={"N": 7}, state={"allele": 3.5})
    assert trace["allele"] == pytest.approx(7 * expit(20 - abs(trace.time - 20)), rel=1e-4)
    with pytest.warns(cc.AccuracyWarning, match="allele came closer to a resting value"):
        small(method).simulate(120, parameters={"turn": 60}, state={"allele": 1.5})
    # One that starts on the value stays there, and so does one for which it stays stable.
    assert small(method).simulate(120, parameters={"N": 1}, state={"allele": 1})["allele"][-1] == 1
    trace = small(method).simulate(120, parameters={"turn": 200}, state={"allele": 1.5})
    assert trace["allele"][-1] == pytest.approx(3)


@both
def test_the_loss_of_a_gap_is_noticed_over_several_calls(method):
    cells = small(method).cells(2, parameters={"turn": [200, 60]}, state={"allele": 1.5})
    with pytest.warns(cc.AccuracyWarning, match="resting value .* cell 1"):
        for _ in range(12):
            cells.advance(10)


@pytest.mark.parametrize(
    ("rate", "values"),
    [
        ("cos(t) * x - cos(t) * x * x / 4", [4]),
        ("cos(t) * (2 - x)", [2]),
        ("x * (x - 0.25) * (1 - x) * cos(t)", [0.25, 1]),
        ("x * (1 - x)", []),
        ("cos(t) * x * (1 - x) + 0.1", []),
    ],
)
def test_resting_values_that_can_be_unstable_are_found(rate, values):
    rests = find_rests(system_of(ode_model({"x": (0.5, rate)})))
    assert sorted(value.value for _, value in rests) == pytest.approx(values)


def test_a_state_that_relaxes_to_an_exposed_constant_is_no_probability():
    model = loaded(ode_model({"x": (0, "k * (goal - x)")}, {"goal": "0", "k": "2"}))
    for exposed, kinds in (("c.k", ["probability"]), ("c.goal", [])):
        assert [found.kind for found in find_ranges(classify(assemble(model, [exposed])))] == kinds
