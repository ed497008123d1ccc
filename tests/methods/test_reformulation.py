"""Reductions keep probability and mass, follow the full model, and vanish as the step shrinks."""

import json

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.building import build, loaded, relative_l2
from tests.cellml_text import ode_model

# A channel whose opening becomes very fast for a while, and a small compartment that follows its neighbours.
EQUATIONS = {
    "drive": "exp(-(t - 3) * (t - 3))",
    "opening": "3000 * drive * drive * closed - 2 * open1",
    "widening": "(0.1 + 800 * drive) * open1 - 5 * open2",
    "adapting": "0.8 * open1 - 0.3 * adapted",
    "release": "0.1 * (open1 + open2) * (store - cleft)",
    "spread": "2 * (cleft - free)",
}
STATES = {
    "open1": (0, "opening - widening - adapting"),
    "open2": (0, "widening"),
    "adapted": (0.1, "adapting"),
    "cleft": (0.1, "(release - spread) / 0.001"),
    "free": (0.1, "spread"),
    "store": (4, "-release"),
}
UNITS = dict.fromkeys(["cleft", "free", "store"], "mM")
FULL = ode_model({"closed": (0.9, "-opening"), **STATES}, EQUATIONS, units=UNITS)
LEFT_OUT = ode_model(STATES, {"closed": "1 - open1 - open2 - adapted", **EQUATIONS}, units=UNITS)
REDUCED = "closed,open1,open2/cleft"


def run(stepper, dt=None, **more):
    return stepper.simulate(8, dt, sample=0.02, **more)


@pytest.mark.parametrize("text", [FULL, LEFT_OUT], ids=["every state", "one left out"])
@pytest.mark.parametrize("method", ["euler", "rl+uni", "tmsd"])
@pytest.mark.slow
@pytest.mark.long
def test_a_long_step_follows_the_full_model_and_conserves(text, method):
    options = {"groups": "2:store"} if method == "tmsd" else {}
    trace = run(build(text, method, reformulate=REDUCED, **options), 0.01, record=["closed"])
    exact = run(build(text, "rosenbrock"), rtol=1e-9)
    assert max(relative_l2(trace[name], exact[name]) for name in STATES) < 0.03
    occupancies = np.array([trace[name] for name in ("closed", "open1", "open2", "adapted")])
    assert occupancies.min() > -1e-15
    assert np.abs(occupancies.sum(axis=0) - 1).max() < 1e-12
    mass = 0.001 * trace["cleft"] + trace["free"] + trace["store"]
    assert np.abs(mass / mass[0] - 1).max() < 1e-12


def test_the_full_model_is_unstable_at_that_step_and_comes_back_at_a_short_one():
    full, reduced = build(FULL, "euler"), build(FULL, "euler", reformulate=REDUCED)
    with pytest.raises(cc.SimulationError):
        run(full, 0.01, checks="off")
    assert run(reduced, 2e-4).final_state == pytest.approx(run(full, 2e-4).final_state, rel=1e-9)


def test_splitting_takes_a_chain_with_a_lump():
    trace, exact = run(build(FULL, "rl+hos", reformulate=REDUCED), 0.005), run(build(FULL, "rosenbrock"))
    assert relative_l2(trace["adapted"], exact["adapted"]) < 0.01


@pytest.mark.slow
def test_a_late_stimulus_shows_what_to_reduce_though_the_time_has_no_units():
    equations = EQUATIONS | {"i_stim": "-2 if 500 <= t <= 501 else 0", "drive": "V * V"}
    states = {"V": (0, "-(i_stim + V)"), "closed": (0.9, "-opening"), **STATES}
    stepper = cc.compile(loaded(ode_model(states, equations)), "rl", dt=0.01, options={"reformulate": "on"})
    assert {"c.closed", "c.open1", "c.open2"} in map(set, stepper.options["reformulate"])


def test_a_fast_lump_is_in_detailed_balance():
    trace = build(FULL, "euler", reformulate=REDUCED).simulate(3.01, 0.01)
    assert trace["open1"][-1] / trace["closed"][-1] == pytest.approx(3000 / 2, rel=1e-6)
    assert trace["open2"][-1] / trace["open1"][-1] == pytest.approx(800.1 / 5, rel=1e-6)


def test_a_cell_does_not_depend_on_its_neighbours():
    stepper = build(FULL, "euler", reformulate=REDUCED)
    cells = stepper.cells(5, state={"store": np.arange(1.0, 6.0)})
    cells.advance(4, dt=0.01)
    assert cells["free"][3] == pytest.approx(stepper.simulate(4, 0.01)["free"][-1], rel=1e-12)


def test_the_analysis_finds_both_and_explain_shows_them(tmp_path, capsys):
    (path := tmp_path / "channel.cellml").write_text(LEFT_OUT)
    assert main(["explain", str(path), "--method", "rl", "--option", "reformulate=on", "--json"]) == 0
    lump, steady = json.loads(capsys.readouterr().out)["reductions"]
    assert sorted(name.partition(".")[2] for name in lump["states"]) == ["closed", "open1", "open2"]
    assert lump["condition"].count("while dt * (") == 2
    assert [name.partition(".")[2] for name in steady["states"]] == ["cleft"]
    assert steady["equation"].startswith("y becomes inflow/loss")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("closed,opne1", "no variable 'opne1'"),
        ("closed,open2", "not joined by reversible transitions"),
        ("closed,cleft", "not occupancies of one Markov chain"),
        ("open1,...", "not occupancies of one Markov chain"),
        ("open1", "cannot be held steady"),
        ("spread", "cannot be held steady"),
        ("cleft/free", "depend on each other"),
    ],
)
def test_what_cannot_be_reduced_is_refused(value, message):
    with pytest.raises(cc.Error, match=f"option reformulate: .*{message}"):
        cc.compile(loaded(FULL), "rl", options={"reformulate": value})


def test_a_steady_state_takes_no_long_step():
    with pytest.raises(cc.Error, match="must stay at the smallest step"):
        cc.compile(loaded(FULL), "tmsd", options={"reformulate": "cleft", "groups": "2:cleft"})


@pytest.mark.slow
@pytest.mark.long
def test_winslow_at_a_step_four_hundred_times_its_limit(shared):
    reference = json.loads((shared / "references/cardiac/winslow_model_1999.json").read_text())["trace"]
    path = shared / "models/cardiac/winslow_model_1999.cellml"
    trace = cc.compile(path, "tmsd", options={"reformulate": True}).simulate(1000, 0.05, sample=0.1)
    assert relative_l2(trace.voltage, reference["v_mv"]) < 0.01
