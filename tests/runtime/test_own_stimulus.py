"""Pacing puts the model's own pulse at other times, whatever its form, and leaves what the pulse rides on.

Each membrane only gathers charge, so its potential is an integral that scipy can take.
"""

import math
import pickle
from dataclasses import astuple, replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

import cellml_compile as cc
from cellml_compile.analysis.stimulus import Stimuli
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.formats.protocol_files import read_protocol
from tests.building import CELL_UNITS, build, loaded
from tests.cellml_text import ode_model, reset

ON = "10 <= w < 11"
PHASE = {"w": "t - 100 * floor(t / 100)"}


def capacitor(current, name="i_stim", beside="0", states=None, extra="", **equations):
    states = {"V": (0, f"-{name} - ({beside})"), **(states or {})}
    own = {} if current is None else {name: current}
    return ode_model(states, PHASE | equations | own, units=CELL_UNITS, extra=extra)


def square(w):
    return -40.0 * (0 <= w < 1)


def charged(times, starts, pulse, rest=lambda t: 0.0, cuts=(0, 0.5, 1, 1.5, 2, 3)):
    def until(t):
        parts = [(a, min(b, t - start)) for start in starts for a, b in pairwise(cuts) if t - start > a]
        return -sum(quad(pulse, *part)[0] for part in parts) - quad(rest, 0, t, points=[min(t, 50)])[0]

    return pytest.approx([until(t) for t in times], abs=2e-4)


@pytest.mark.parametrize(
    ("text", "pulse", "rest"),
    [
        (capacitor(f"-40 if {ON} else 0.3"), lambda w: -40.3 * (w < 1), lambda t: 0.3),
        (capacitor(f"0.01 * t + 0.2 + (-40 if {ON} else 0)"), square, lambda t: 0.01 * t + 0.2),
        (capacitor(f"(1 if t > 50 else 0) + (-40 if {ON} else 0)", "x"), square, lambda t: t > 50),
        (capacitor(f"-40 if {ON} else 0", "x", "I_x", I_x="sin(t / 9)"), square, lambda t: math.sin(t / 9)),
        (
            capacitor(f"-60 * sin(pi * (w - 10)) if {ON} else 0"),
            lambda w: -60 * math.sin(math.pi * w) * (w < 1),
            None,
        ),
        (
            capacitor("1 - 9 * sin(pi * (w - 10)) if 10 <= w < 12 else 1"),
            lambda w: -9 * math.sin(math.pi * w) * (w < 2),
            lambda t: 1,
        ),
        (
            capacitor(f"piecewise(-40, {ON}, 30, 11.5 <= w < 13, 0)"),
            lambda w: -40 if w < 1 else 30 * (w > 1.5),
            None,
        ),
    ],
    ids=["holding", "ramp", "step", "wave beside", "half sine", "sine on holding", "two phases"],
)
def test_pacing_moves_the_pulses_only(text, pulse, rest):
    trace = build(text, "rosenbrock").simulate(140, sample=1.75, protocol=cc.Pacing(60))
    assert trace.voltage == charged(trace.time, [10, 70, 130], pulse, rest or (lambda t: 0))
    assert trace.stimuli == pytest.approx([10, 70, 130])


@pytest.mark.parametrize(
    ("current", "charge"),
    [
        ("0.5 - 30 * exp(-((w - 10) / 0.5)**2)", 15 * math.sqrt(math.pi)),
        ("0.5 - 10 * (tanh((w - 10) / 0.1) - tanh((w - 12) / 0.1))", 40),
    ],
)
def test_a_pulse_with_no_edges(current, charge):
    stepper = build(capacitor(current), "rosenbrock")
    assert stepper.pacing().period == pytest.approx(100)
    trace = stepper.simulate(110, protocol=cc.Pacing(30))
    assert trace.voltage[-1] == pytest.approx(4 * charge - 55, rel=1e-5)


@pytest.mark.parametrize(
    ("current", "rest"),
    [
        ("high if w < 70 else 0", 0),
        ("high if w < 70 else low", 0.5),
        ("high if rem(t, 60000) < 30000 else 0", 0),
        ("high if t < 20000 else low", 0.5),
        ("high * (1 - (1 if t >= 2 else 0))", 0),
        ("(high if 10 <= w < 10.01 else low) if 5 < t < 9000 else 0", 0.5),
        ("off if w < 1 else low", 0.5),
        ("low + high * exp(-w / 2)", 0.5),
    ],
)
def test_what_lies_between_the_pulses(current, rest):
    stimuli = Stimuli(loaded(capacitor(current, high=-40, low=0.5, off=0)))
    level = stimuli.own().rest
    assert evaluate([level], stimuli.pulses.constants(level)) == [rest]


def test_edges_on_a_curve():
    own = build(capacitor("-1 if sin(2 * pi * t / 100) > 0.99 else 0"), "rosenbrock").pacing()
    half = 100 * math.acos(0.99) / (2 * math.pi)
    assert astuple(own)[:3] == pytest.approx((100, 25 - half, 2 * half))


def test_a_shape_is_stretched_and_another_amplitude_is_square():
    text = capacitor(f"-60 * sin(pi * (w - 10)) if {ON} else 0")
    stepper = build(text, "rosenbrock")
    assert astuple(stepper.pacing())[:4] == pytest.approx((100, 10, 1, -120 / math.pi))
    protocol = [cc.Pulse(1, 2), cc.Pulse(2, amplitude=-5), cc.Pulse(2.5)]
    trace = stepper.simulate(4, sample=0.25, protocol=protocol)
    t = trace.time
    waves = [60 * d / np.pi * (1 - np.cos(np.pi * np.clip((t - s) / d, 0, 1))) for s, d in ((1, 2), (2.5, 1))]
    assert trace.voltage == pytest.approx(sum(waves) + 5 * np.clip(t - 2, 0, 1), abs=1e-4)
    again = pickle.loads(pickle.dumps(replace(stepper.pacing(), start=0)))
    assert stepper.simulate(0.25, protocol=again).voltage[-1] == pytest.approx(
        60 / np.pi * (1 - 0.5**0.5), abs=1e-4
    )
    fixed = build(text, "euler").simulate(80, protocol=cc.Pacing(60))
    assert fixed.voltage[-1] == pytest.approx(240 / np.pi, rel=1e-3)


TOGGLES = reset("on", "late", 0, "height") + reset("on", "late", 1.25, 0, 2)
TOGGLES += reset("due", "late", 1.25, "due + 300", 3)
BY_RESETS = {"states": {"on": (0, 0), "due": (10.005, 0)}, "extra": TOGGLES, "late": "t - due", "height": -8}


@pytest.mark.parametrize(
    ("text", "method"),
    [
        (capacitor("on", **BY_RESETS), "rosenbrock"),
        (capacitor(None, "on", **BY_RESETS), "euler"),
        (
            capacitor(
                "height if 10.005 <= clock < 11.255 else 0",
                states={"clock": (0, 1)},
                extra=reset("clock", "clock", 300, 0),
                height=-8,
            ),
            "euler",
        ),
    ],
    ids=["through a variable", "a state itself", "a clock"],
)
def test_a_stimulus_made_of_resets(text, method):
    stepper = build(text, method, expose=("height",))
    assert astuple(stepper.pacing({"height": -4}))[:4] == pytest.approx((300, 10.005, 1.25, -4), abs=1e-5)
    assert stepper.simulate(400, protocol=cc.Pacing(100)).voltage[-1] == pytest.approx(40)
    assert stepper.simulate(400, protocol=cc.Pulse(0, 1, 0)).voltage[-1] == 0


@pytest.mark.parametrize(("value", "stimulus"), [(2, None), (0, "c.I_app")])
def test_a_bias_current_stays_on(value, stimulus):
    stepper = build(capacitor(value, "I_app"), "rosenbrock", expose=("I_app",))
    assert stepper.description.stimulus == stimulus
    cells = stepper.cells(2, parameters={"I_app": [3, -1]}, protocol=cc.Pacing(5, 0, 1, -10))
    cells.advance(10)
    assert cells.voltage == pytest.approx([20 - 30, 20 + 10])


def test_a_constant_that_is_named_the_stimulus_is_replaced_unless_it_is_set():
    stepper = cc.compile(loaded(capacitor(2, "I_app")), stimulus_variable="I_app", expose="I_app")
    pulse = cc.Pulse(0, 1, -10)
    runs = [{}, {"protocol": pulse}, {"protocol": pulse, "parameters": {"I_app": 2}}]
    assert [stepper.simulate(10, **run).voltage[-1] for run in runs] == pytest.approx([-20, 10, -10])


SETTABLE = {"amp": -40, "period": 100, "end": 1e5, "hold": 0}
SETTINGS = capacitor("amp if 10 <= rem(t, period) < 11 and t < end else hold", **SETTABLE)


@pytest.mark.parametrize(
    ("parameters", "pacing", "voltage"),
    [
        ({"amp": -7}, cc.Pacing(20), 14),
        ({"amp": 0}, cc.Pacing(20, 0, 1, -3), 6),
        ({"period": 20, "amp": -40, "end": 1e9}, cc.Pacing(20, amplitude=-3), 6),
        ({"hold": 1}, cc.Pacing(20), 80 - 38),
    ],
)
def test_a_value_that_is_set_holds_under_pacing(parameters, pacing, voltage):
    stepper = build(SETTINGS, "rosenbrock", expose=tuple(SETTABLE))
    assert stepper.simulate(40, parameters=parameters, protocol=pacing).voltage[-1] == pytest.approx(voltage)


@pytest.mark.parametrize(("name", "value"), [("amp", -7), ("amp", [-3, -4]), ("period", 50), ("end", 30)])
def test_a_value_that_pacing_overrules_is_told(name, value):
    stepper = build(SETTINGS, "rosenbrock", expose=tuple(SETTABLE))
    with pytest.warns(cc.AccuracyWarning, match=f"c.{name} is set, but has no effect"):
        stepper.cells(2, parameters={name: value}, protocol=cc.Pacing(20, 10, 1, -3))


@pytest.mark.parametrize("name", ["i_stim", "0"])
def test_pulses_that_cannot_be_replaced_are_told(name):
    text = capacitor(
        None if name == "0" else f"-40 if {ON} else 0", name, "second if 30 < t < 31 else 0", second=-5
    )
    stepper, pulse = build(text, "rosenbrock", expose=("second",)), cc.Pulse(0, 1, -1)
    with pytest.warns(cc.AccuracyWarning, match="not switched off"):
        assert stepper.simulate(40, protocol=pulse).voltage[-1] == pytest.approx(6)
    assert stepper.simulate(40, protocol=pulse, parameters={"second": 0}).voltage[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("rate", "equations", "expected"),
    [
        ("-g * V - x", {"g": "1 if t > 5 else 2", "x": f"1 if {ON} else 0"}, "c.x"),
        ("-g * V", {"g": f"1 if {ON} else 0"}, None),
        ("E - V", {"E": f"1 if {ON} else 0"}, None),
        ("E - V - i_st", {"E": "t / 100", "i_st": 0}, "c.i_st"),
        ("drift - V", {"drift": "t / 100"}, None),
        ("-V - I_step", {"I_step": "1 if t > 5 else 0"}, "c.I_step"),
        (
            "-V - both",
            {"i_stim": f"1 if {ON} else 0", "s2": "1 if 5 < t < 6 else 0", "both": "i_stim + s2"},
            "c.both",
        ),
    ],
)
def test_which_variable_is_the_stimulus(rate, equations, expected):
    text = ode_model({"V": (0, rate)}, PHASE | equations, units=CELL_UNITS | {"E": "mV"})
    own = Stimuli(loaded(text)).own()
    assert (own and own.variable) == expected


def test_a_stimulus_column_is_interpolated(tmp_path):
    stepper = build(capacitor(f"-40 if {ON} else 0.3"), "rosenbrock")
    rows = [(2, -1), (4, 0), (6, 0), (10, -2), (12, 2), (20, 0)]
    (tmp_path / "p.csv").write_text("time,stimulus\n" + "".join(f"{t},{x}\n" for t, x in rows))
    protocol = read_protocol(tmp_path / "p.csv", stepper.description, interpolate=True)
    trace = stepper.simulate(25, sample=0.5, protocol=protocol)
    times = [t for t, _ in rows]
    assert trace.voltage == charged(
        trace.time, [0], lambda t: np.interp(t, *zip(*rows)), lambda t: 0.3, times
    )
    assert trace.stimuli.tolist() == [2, 6]
