"""An implicit equation stays on the root that it had at the start."""

import warnings

import numpy as np
import pytest

from tests.building import build
from tests.cellml_text import component, model

ROOTS = model(
    component(
        "c",
        "t total=100 free B=70 K=0.5 upper=1 outer=1 wave=6.3 flow=1 moved=30 p=1 q=1 "
        "area=0 swept=0 push=0 speed=0 folded=-1",
        "d(total) = -total",
        "total = free + B * free / (K + free)",
        "d(area) = free",
        "d(swept) = outer + flow * abs(flow)",
        "(upper - 3 * t) * (upper - 3 * t) = 1",
        "(outer - 5 * t) ** 3 = outer - 5 * t",
        "sin(wave - 4 * t) + 0.1 * sin(2 * wave - 8 * t) = 0",
        "flow * abs(flow) = cos(t)",
        "100 = moved + 70 * (moved - 10 * t) / (0.5 + moved - 10 * t) - 10 * t",
        "p * p + q * q = 2 * exp(t)",
        "p * p * p = q * q * q",
        "d(push) = speed",
        "d(speed) = 0",
        "folded ** 3 - folded = push",
    )
)


def stepper(method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return build(ROOTS, method, expose=("K",))


def unbound(total, k=0.5):
    b = 70 + k - total
    return np.where(
        b > 0, 2 * k * total / (np.sqrt(b * b + 4 * k * total) + b), (np.sqrt(b * b + 4 * k * total) - b) / 2
    )


@pytest.mark.parametrize(("method", "dt"), [("rosenbrock", None), ("rk2", 1e-3)])
def test_roots_are_followed_in_steps_and_in_recorded_variables(method, dt):
    names = ["free", "upper", "outer", "wave", "flow", "moved", "p"]
    trace = stepper(method).simulate(12, dt, sample=0.05, record=names)
    t = trace.time
    expected = {
        "free": unbound(trace["total"]),
        "upper": 3 * t + 1,
        "outer": 5 * t + 1,
        "wave": 2 * np.pi + 4 * t,
        "flow": np.sign(np.cos(t)) * np.abs(np.cos(t)) ** 0.5,
        "moved": 10 * t + unbound(100.0),
        "p": np.exp(t / 2),
    }
    for name, values in expected.items():
        assert trace[name] == pytest.approx(values, rel=1e-9), name
    assert trace["swept"] == pytest.approx(2.5 * t * t + t + np.sin(t), rel=1e-5)
    fine = np.linspace(0, 12, 200_001)
    free = unbound(100 * np.exp(-fine))
    assert trace["area"][-1] == pytest.approx((free[1:] + free[:-1]).sum() * fine[1] / 2, rel=1e-4)


def test_other_states_and_constants_keep_the_root():
    total, k = (x.ravel() for x in np.meshgrid(10.0 ** np.arange(-9, 9), 10.0 ** np.arange(-5, 4)))
    cells = stepper("rk2").cells(len(k), state={"total": total}, parameters={"K": k})
    assert cells["free"] == pytest.approx(unbound(total, k), rel=1e-8, abs=0)


@pytest.mark.parametrize(("method", "dt"), [("rosenbrock", None), ("rk2", 1e-3)])
def test_a_root_that_ends_does_not_jump_to_another(method, dt):
    trace = stepper(method).simulate(1, dt, sample=0.01, state={"speed": 1}, record=["folded"])
    before = trace.time < 2 / 27**0.5
    assert (trace["folded"][before] < -(3**-0.5)).all() and np.isnan(trace["folded"][~before]).all()
