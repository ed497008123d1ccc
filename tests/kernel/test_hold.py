"""A step with the potential held, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from cellml_compile.errors import UsageError
from cellml_compile.pipeline import libraries
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.settings import read_settings
from tests.building import CELL_UNITS, build, coarse, loaded
from tests.cellml_text import ode_model, reset

STATES = {"V": (-80, "-3 * n * (V + 90) - 0.1 * V - z"), "n": (0.1, "(1 / (1 + exp(-V / 20)) - n) / 2")}
CELL = ode_model(STATES | {"z": (0, "0")}, units=CELL_UNITS)
WITH_RESET = ode_model(
    STATES | {"z": (0, "0"), "s": (0, "1")}, units=CELL_UNITS, extra=reset("s", "s", 0.33, 0)
)
HELD = np.linspace(-70, 40, 8)


def holdable(text, method, **choices):
    settings = replace(read_settings("cell", method, **choices), hold_voltage=True)
    return Stepper(libraries.built(loaded(text), settings), None)


@pytest.mark.parametrize(
    "text, method, precision, error",
    [
        (CELL, "sast1", "single", 5e-3),
        (CELL, "be", "double", 5e-3),
        (WITH_RESET, "rk4", "double", 2e-4),
        (CELL, "rosenbrock", "double", 1e-5),
    ],
    ids=lambda value: str(value)[:10],
)
@coarse
def test_the_charge_of_a_held_step(text, method, precision, error):
    cells = holdable(text, method, precision=precision).cells(8, state={"V": HELD})
    cells._engine.held = np.append(HELD, HELD)  # As a tissue does, for whole blocks.
    cells.advance(1, dt=0.005)
    steady = 1 / (1 + np.exp(-HELD / 20))
    mean_gate = steady + (0.1 - steady) * 2 * (1 - np.exp(-0.5))
    assert cells["n"] == pytest.approx(steady + (0.1 - steady) * np.exp(-0.5), rel=error)
    assert HELD - cells.voltage == pytest.approx(3 * mean_gate * (HELD + 90) + 0.1 * HELD, rel=error)


def test_a_potential_that_is_not_held_steps_as_ever():
    free, usual = (s.simulate(5, dt=0.1) for s in (holdable(CELL, "sast1"), build(CELL, "sast1")))
    assert free.voltage == pytest.approx(usual.voltage, rel=1e-6)


def test_a_model_without_a_potential_is_refused():
    with pytest.raises(UsageError, match="no membrane potential"):
        holdable(ode_model({"x": (1, "-x")}), "euler")
