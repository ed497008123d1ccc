"""Groups of states at their own steps, against conservation laws and accurate solutions."""

import json

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.building import CELL_UNITS, build, coarse, loaded, relative_l2
from tests.cellml_text import ode_model

# Calcium in three compartments of volumes 0.01, 1 and 0.1, and on a buffer that looks like a gate.
CLOSED = ode_model(
    {
        "cleft": (0.5, "(release - spread) / 0.01"),
        "free": (0.1, "spread - uptake - 0.3 * binding"),
        "store": (4, "(uptake - release) / 0.1"),
        "bound": (0, "binding"),
        "gate": (0, "cleft * (1 - gate) - gate * (1 + sin(t))"),
    },
    {
        "release": "gate * gate * (store - cleft)",
        "spread": "20 * (cleft - free)",
        "uptake": "0.2 * free * free / (0.1 + free * free)",
        "binding": "2 * free * (1 - bound) - 0.5 * bound",
    },
    units=dict.fromkeys(["cleft", "free", "store"], "mM"),
)
PASSIVE = ode_model(
    {"V": (0, "-(i_stim + 0 * V)")},
    {"i_stim": "-10 if 1.03 <= t <= 1.53 else 0"},
    units=CELL_UNITS,
)


@pytest.mark.parametrize("groups", ["", "4:store", "2:free/8:store,bound,gate", "3:bound"])
def test_what_one_group_loses_another_gains(groups):
    stepper = build(CLOSED, "tmsd", groups=groups)
    trace = stepper.simulate(20.003, dt=0.005)
    calcium = 0.01 * trace["cleft"] + trace["free"] + 0.1 * trace["store"] + 0.3 * trace["bound"]
    assert np.abs(calcium / calcium[0] - 1).max() < 1e-12
    exact = build(CLOSED, "rosenbrock").simulate(20.003, sample=0.005, rtol=1e-9)
    assert max(relative_l2(trace[name], exact[name]) for name in ("free", "store", "bound")) < 0.01
    cells = stepper.cells(5)
    cells.advance(20.003, dt=0.005)
    assert cells["store"] == pytest.approx(trace["store"][-1], rel=1e-10)


@coarse
def test_a_rapid_buffer_in_a_group_keeps_what_it_binds():
    """Its free share grows fourfold here, so that holding it through each long step would lose some."""
    text = ode_model(
        {"free": (0.1, "release / (1 + 2 / ((0.5 + free) * (0.5 + free)))"), "store": (4, "-release")},
        {"release": "0.5 * (store - free)"},
        units=dict.fromkeys(["free", "store"], "mM"),
    )
    trace = build(text, "tmsd", groups="16:free").simulate(8, dt=0.01)
    calcium = trace["store"] + trace["free"] + 4 * trace["free"] / (0.5 + trace["free"])
    assert np.abs(calcium / calcium[0] - 1).max() < 1e-5


@coarse
def test_a_gate_moves_once_in_its_period():
    trace = build(CLOSED, "tmsd", groups="2:free/8:store,bound,gate").simulate(0.8, dt=0.01)
    assert np.flatnonzero(np.diff(trace["gate"])).tolist() == list(range(4, 80, 8))


def test_the_potential_is_of_second_order():
    stepper = cc.compile("hodgkin_huxley_1952", "tmsd", options={"groups": ""}, tables=False)
    exact = cc.compile("hodgkin_huxley_1952").simulate(60, sample=0.2, rtol=1e-10).voltage
    errors = [relative_l2(stepper.simulate(60, dt, sample=0.2).voltage, exact) for dt in (0.05, 0.025)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("dt", [0.07, 0.1, 0.3])
@coarse
def test_a_pulse_gives_its_whole_charge_at_any_step(dt):
    stepper = build(PASSIVE, "tmsd", groups="")
    assert stepper.simulate(3, dt).voltage[-1] == pytest.approx(5, rel=1e-5)
    pulse = cc.Pulse(start=0.41, duration=0.77, amplitude=-2)
    assert stepper.simulate(3, dt, protocol=pulse).voltage[-1] == pytest.approx(1.54, rel=1e-5)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.slow
@pytest.mark.long
def test_the_groups_that_are_found_meet_one_percent(precision):
    stepper = cc.compile("ten_tusscher_2006_epi", "tmsd", precision=precision)
    slow = {name.partition(".")[2] for names in stepper.options["groups"].values() for name in names}
    assert {"Na_i", "K_i", "Xs"} <= slow
    assert slow.isdisjoint({"V", "m"})
    assert stepper.dt >= 0.05
    exact = cc.compile("ten_tusscher_2006_epi")
    for protocol in (None, cc.Pacing(400)):
        run = {"duration": 1200, "sample": 0.1, "protocol": protocol}
        assert relative_l2(stepper.simulate(**run).voltage, exact.simulate(**run, rtol=1e-8).voltage) < 0.01


def test_explain_lists_the_groups(capsys):
    flags = ["--method", "tmsd", "--option", "groups=4:Cai,X", "--json"]
    assert main(["explain", "luo_rudy_1991", *flags]) == 0
    parts = json.loads(capsys.readouterr().out)["method_parts"]
    assert [(part["multiple"], len(part["states"])) for part in parts] == [(1, 1), (1, 5), (4, 1), (4, 1)]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("4:stor", "option groups: .* no variable 'stor'. Did you mean .*store"),
        ("4:uptake", "uptake is not a state"),
        ("2:store/4:store", "names .*store twice"),
        ("2:store/3:free", "each multiple must divide the next"),
        ("store", "must give each group's multiple"),
        ("0:store", "whole number from 1"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(cc.Error, match=message):
        cc.compile(loaded(CLOSED), "tmsd", options={"groups": groups})


def test_a_chain_stays_in_one_group():
    with pytest.raises(cc.Error, match="are in one Markov chain"):
        cc.compile("bondarenko_2004", "tmsd+uni", options={"groups": "2:C_K1/4:C_K2"})
