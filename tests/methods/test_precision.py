"""Single precision stays close to double, loses no small increment, and is refused where it cannot work."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import loaded, relative_l2
from tests.cellml_text import ode_model, reset


@pytest.mark.slow
def test_a_beat_is_close_to_that_in_double_precision():
    single, double = (
        cc.compile("bondarenko_2004", "sast1+uni", precision=name) for name in ("single", "double")
    )
    traces = [stepper.simulate(70, sample=0.1).voltage for stepper in (single, double)]
    assert 0 < relative_l2(*traces) < 1e-3
    cells = single.cells(11)
    cells.advance(30)
    assert cells.voltage == pytest.approx(traces[1][300], abs=0.1)


def test_small_increments_and_late_switches_are_kept():
    text = ode_model(
        {"x": (140, "1e-6"), "q": (0, "1 if rem(t, 1000) < 0.5 else 0"), "s": (0, "cos(t - 1e6)")}
    )
    cells = cc.compile(loaded(text), "rk2", precision="single").cells(3, start=1e6)
    cells.advance(2, dt=0.01)
    assert cells["x"] - 140 == pytest.approx(2e-6, rel=1e-5)
    assert cells["q"] == pytest.approx(0.5, rel=1e-5)
    assert cells["s"] == pytest.approx(np.sin(2), rel=1e-4)


@pytest.mark.parametrize(
    ("method", "extra"), [("be", ""), ("euler", reset("x", "x", "0.5", "1"))], ids=["be", "resets"]
)
def test_what_needs_double_precision_is_refused(method, extra):
    with pytest.raises(cc.Error, match="needs double precision"):
        cc.compile(loaded(ode_model({"x": (1, "-x * x")}, extra=extra)), method, precision="single")
