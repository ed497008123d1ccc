"""A gate that is infinitely fast is at its steady value after a step, and an ordinary one keeps its exact step."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import CELL_UNITS, loaded, one_step
from tests.cellml_text import ode_model

# At 40 mV `fast` overflows, at 35.47 it nearly does, and at -1 it is nothing.
VOLTAGES = np.array([40, 35.47, 60, 4.42, -1])
GATES = ["divided", "negated", "piecewise", "opening", "closing", "given", "amount"]
TEXT = ode_model(
    {
        "V": (-80, 0),
        "divided": (0.2, "(steady - divided) / tau"),
        "negated": (0.2, "-(negated - steady) * (fast + 0.1)"),
        "piecewise": (0.2, "(steady - piecewise) / tau if V > -50 else -piecewise"),
        "opening": (0.2, "fast * (1 - opening) - 0.1 * opening"),
        "closing": (0.2, "0.1 - (0.1 + fast) * closing"),
        "given": (0.2, "(steady - given) / none"),
        "amount": (0.2, "(steady - amount) / tau"),
    },
    {"fast": "exp(20 * V)", "tau": "1 / (fast + 0.1)", "steady": "1 / (1 + exp(-V / 50))", "none": 0},
    units=CELL_UNITS | {"amount": "mM"},
)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("sast1", {"tables": False}),
        ("sast1", {"precision": "single", "expose": ["none"]}),
        ("sast2", {}),
        ("block", {}),
        ("partitioned", {"options": {"stiff": GATES, "multiple": 1}}),
    ],
)
def test_steady_value_is_reached(method, settings):
    cells = one_step(cc.compile(loaded(TEXT), method, **settings), 0.5, V=VOLTAGES)
    steady, left = 1 / (1 + np.exp(-VOLTAGES / 50)), np.where(VOLTAGES > 0, 0, np.exp(-0.05))
    ends = dict.fromkeys(["divided", "negated", "piecewise", "amount"], steady)
    for name, end in (ends | {"opening": VOLTAGES > 0, "closing": VOLTAGES < 0}).items():
        assert cells[name] == pytest.approx(end + (0.2 - end) * left, abs=2e-5), name
    assert cells["given"] == pytest.approx(steady, abs=2e-5)


def test_two_infinite_rates_have_no_answer():
    text = ode_model({"V": (40, 0), "n": (0.2, "exp(20 * V) * (1 - n) - exp(21 * V) * n")}, units=CELL_UNITS)
    with pytest.raises(cc.SimulationError):
        cc.compile(loaded(text), "rl").simulate(1)
