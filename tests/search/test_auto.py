"""The method `auto`, against solutions that do not come from its own reference."""

import shlex
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.search import auto, trials
from cellml_compile.search.candidates import Candidates
from cellml_compile.search.stability_check import Endurance
from cellml_compile.search.trials import make_trial
from cellml_compile.settings import read_settings
from tests.building import CELL_UNITS, build, loaded, relative_l2
from tests.cellml_text import ode_model, write
from tests.small_cells import BUFFERED_CELL

pytestmark = pytest.mark.slow

# No potential, and a time scale of hundreds.
STIFF = ode_model({"x": (1, "-x / 100"), "y": (0, "30 * (x * x - y)"), "z": (0, "x / 100 - z / 50")})
PASSIVE = {"V": (-80, "-(V + 80) / 20 - i_stim")}
# From 1500 ms on it is shaken so fast that error control crawls.
SHAKEN = {"x": (1, "0 if t < 1500 else cos(10000 * t)")}


def cell(states, start=10, period=400, length=2):
    pulse = (
        f"-20 if t >= {start} and t - {start} - floor((t - {start}) / {period}) * {period} < {length} else 0"
    )
    return ode_model(states, {"i_stim": pulse}, units=CELL_UNITS)


def trial_of(text, protocol=None):
    model = loaded(text)
    return make_trial(model, read_settings(model.path, "auto"), protocol)


@pytest.fixture(scope="module")
def squid():
    return cc.compile("hodgkin_huxley_1952", "auto", tolerance=0.01)


def test_the_choice_meets_the_tolerance_without_waste(squid):
    pulse, trace = squid.pacing(), squid.simulate(1000, sample=0.1)
    edges = [0, pulse.start, pulse.start + pulse.duration, 1000]
    assert pulse.period >= 1000
    state, exact = squid.initial_state(), np.empty(len(trace.time))
    for start, stop in pairwise(edges):
        middle = (start + stop) / 2
        piece = solve_ivp(
            lambda _, y, t=middle: squid.rhs(t, y),
            (start, stop),
            state,
            "LSODA",
            rtol=1e-8,
            dense_output=True,
        )
        inside, state = (start <= trace.time) & (trace.time <= stop), piece.y[:, -1]
        exact[inside] = piece.sol(trace.time[inside])[squid.state_names.index("membrane.V")]
    assert not squid.adaptive
    assert 0.001 < relative_l2(trace.voltage, exact) <= 0.01


def test_runs_take_the_chosen_step(squid):
    cells = squid.cells(2)
    cells.advance(48 * squid.dt)
    trace = squid.simulate(48 * squid.dt)
    assert len(trace.time) == 49
    assert cells["m"][0] == pytest.approx(trace["m"][-1], rel=1e-9)


def test_the_choice_is_cached_and_its_flags_repeat_it(squid, monkeypatch, capsys):
    monkeypatch.setattr(auto, "choose", None)
    assert cc.compile("hodgkin_huxley_1952", "auto").dt == squid.dt
    words = ["run", "hodgkin_huxley_1952", "--duration", "20"]
    assert main([*words, "--method", "auto"]) == 0
    first = capsys.readouterr()
    (flags,) = [line.removeprefix("chose ") for line in first.err.splitlines() if line.startswith("chose ")]
    assert main([*words, *shlex.split(flags)]) == 0
    again = capsys.readouterr()
    assert again.out == first.out
    assert "chose" not in again.err


@pytest.mark.long
def test_with_no_potential_every_state_meets_the_tolerance():
    trace = cc.compile(loaded(STIFF), "auto", tolerance=0.002).simulate(1000, sample=0.5)
    x = np.exp(-trace.time / 100)
    exact = {"x": x, "y": (x * x - np.exp(-30 * trace.time)) / (1 - 1 / 1500), "z": x - x * x}
    assert 1e-4 < max(relative_l2(trace[name], values) for name, values in exact.items()) <= 0.002


@pytest.mark.long
def test_a_protocol_guides_the_choice():
    """A step that suits the model's own pulse of 2 ms would miss these."""
    protocol = cc.Pacing(100, start=5, duration=0.05, amplitude=-800)
    stepper = cc.compile(loaded(cell(PASSIVE)), "auto", protocol=protocol)
    trace = stepper.simulate(100, sample=1, protocol=protocol)
    assert stepper.dt <= 0.05
    assert trace.voltage[25] == pytest.approx(-80 + 40 / np.e, abs=0.2)


@pytest.mark.parametrize(
    ("text", "protocol", "duration", "variable"),
    [
        (cell(PASSIVE), None, 1000, "c.V"),
        (cell(PASSIVE, start=3000), None, 4000, "c.V"),
        (cell(PASSIVE), cc.Pacing(400, beats=5), 3000, "c.V"),
        (cell(PASSIVE), cc.Pulse(1200), 2000, "c.V"),
        (cell(PASSIVE), cc.Clamp("V", [0, 1500], [-80, 0]), 1500, None),
        (STIFF, None, 1000, None),
    ],
    ids=["own beat", "late stimulus", "counted beats", "pulse", "clamp", "no potential"],
)
def test_the_trial_covers_what_happens(text, protocol, duration, variable):
    experiment = trial_of(text, protocol).experiment
    assert (experiment.duration, experiment.variable) == (duration, variable)


@pytest.mark.long
def test_a_choice_for_a_cell_at_rest_warns_also_from_the_cache():
    model = loaded(ode_model({"V": (-70, "-(V + 80) / 20")}, units=CELL_UNITS))
    for _ in range(2):
        with pytest.warns(UserWarning, match="does not fire by itself"):
            cc.compile(model, "auto")


def test_explicit_methods_are_not_built_for_a_stiff_model():
    trial = trial_of(STIFF)
    candidates = Candidates(trial, read_settings(trial.model.path, "auto"))
    best = candidates.first()[0]
    assert {"euler", "rk4"} <= {each.method for each in candidates.rivals(best, 0.01)}
    assert {each.method for each in candidates.rivals(best, 1.0)} == {"rl", "sast2"}


@pytest.mark.parametrize("others", [{}, SHAKEN], ids=["smooth", "shaken"])
@pytest.mark.long
def test_a_step_that_is_stable_only_at_the_trials_rate_is_refused(others, monkeypatch):
    """`load` builds up with the rate of pacing, and with it the stiffness of `y`."""
    monkeypatch.setattr("cellml_compile.search.stability_check._ADAPTIVE_SECONDS", 0.3)
    text = cell(PASSIVE | others | {"load": (0, "-i_stim / 40 - load / 1000"), "y": (0, "load * (V - y)")})
    endurance = Endurance(trial := trial_of(text), 0.01)
    assert trial.search(build(text, "euler")).run(0.5).error < 0.01
    assert not endurance.passes(build(text, "euler"), 0.5)
    assert endurance.passes(build(text, "euler"), 0.25)


def test_a_model_that_blows_up_after_the_trial_keeps_its_step():
    text = cell(PASSIVE | {"x": (1, "x * x / 2000")})
    assert Endurance(trial_of(text), 0.01).passes(build(text, "euler"), 0.5)


def test_a_trial_that_error_control_cannot_finish_is_explained(monkeypatch):
    monkeypatch.setattr(trials, "_REFERENCE_SECONDS", 0.1)
    with pytest.raises(cc.SimulationError, match=r"(?s)no method can be judged .* Give a shorter protocol"):
        trial_of(cell(PASSIVE | SHAKEN), cc.Pacing(1000, beats=5))


def test_a_step_that_rounds_a_pulse_below_threshold_is_refused():
    text = cell({"V": (-80, "(0 if V < -45 else 100 - V) / 20 - (V + 80) / 200 - i_stim")}, period=2000)
    endurance, stepper = Endurance(trial_of(text), 0.01), build(text, "euler")
    assert endurance.passes(stepper, 0.5)
    assert not endurance.passes(stepper, 0.42)  # Four steps give 33.6 mV, and 35 are needed.


@pytest.mark.long
def test_a_tolerance_that_no_method_meets_is_explained(monkeypatch):
    """The rate jumps at a state, which holds every method to first order."""
    monkeypatch.setattr(auto, "_MOST_STEPS", (1e3, 1e4))
    text = ode_model({"x": (1, "-x if x > 0.4321 else -3 * x")})
    with pytest.raises(cc.SimulationError, match=r"(?s)no fixed-step method meets .* 1e-06.*least error was"):
        cc.compile(loaded(text), "auto", tolerance=1e-6)


@pytest.mark.parametrize(
    ("text", "words", "status", "message"),
    [
        (STIFF, "--tolerance 1e-16", 1, "no method can be shown to meet a tolerance of 1e-16"),
        (STIFF, "--dt 0.1", 2, "auto chooses the step"),
        (STIFF, "--pace 100", 2, "no stimulus"),
        (ode_model({}, {"a": "1"}), "", 2, "no differential equations"),
    ],
    ids=["below rounding", "step", "pacing", "no ODE"],
)
def test_what_cannot_be_done_is_explained(text, words, status, message, tmp_path, capsys):
    assert main(["run", write(tmp_path, text), "--method", "auto", *words.split()]) == status
    assert message in capsys.readouterr().err


def test_a_percentage_is_not_taken_for_a_fraction(tmp_path, capsys):
    path = write(tmp_path, STIFF)
    with pytest.raises(SystemExit, match="2"):
        main(["run", path, "--method", "auto", "--tolerance", "5"])
    assert "One percent is written 0.01" in capsys.readouterr().err
    with pytest.raises(cc.Error, match=r"One percent is written 0\.01"):
        cc.compile(path, "auto", tolerance=5)


@pytest.mark.long
def test_the_choice_gets_calcium_right_too():
    stepper, true = (
        cc.compile(loaded(BUFFERED_CELL), "auto"),
        build(BUFFERED_CELL, "rosenbrock").simulate(1000),
    )
    assert np.ptp(stepper.simulate(1000, sample=0.1)["Cai"]) == pytest.approx(np.ptp(true["Cai"]), rel=0.025)
