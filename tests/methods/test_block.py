"""`block` against closed forms, conservation laws, and the references of the models that `sast1` gets wrong."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import cellml_compile as cc
from cellml_compile.analysis.coupling import coupled_groups
from cellml_compile.cli.main import main
from tests.building import CELL_UNITS, build, coarse, loaded, one_step, relative_l2, system_of
from tests.cellml_text import ode_model, write

pytestmark = pytest.mark.slow

UNITS = CELL_UNITS | {"ca": "mM", "store": "mM"}
BINDING = {"bind": "200 * ca * (1 - full) - 50 * full"}
# The buffer is a fraction, so it is tagged as a gate. The total is ca + 3 full + store.
BUFFERED = ode_model(
    {
        "V": (-80, "n - V / 100"),
        "n": (0.1, "(1 / (1 + exp(-V / 10)) - n) * 40"),
        "ca": (0.5, "-3 * bind - ca / 100"),
        "full": (0.1, "bind"),
        "store": (0, "ca / 100"),
    },
    BINDING,
    units=UNITS,
)
CLOSED = ode_model({"ca": (0.5, "-3 * bind"), "full": (0.1, "bind")}, BINDING, units={"ca": "mM"})
# Linear, but a tenth of what leaves a is lost.
LEAKY = ode_model(
    {"a": (1, "20 * b - 300 * a"), "b": (0, "270 * a - 21 * b + c"), "c": (0, "b - c")},
)


def names(text):
    return [[y.value[2:] for y in group.states] for group in coupled_groups(system_of(text))]


def test_a_fast_buffer_is_grouped_and_gates_and_slow_stores_are_not():
    assert names(BUFFERED) == [["ca", "full"]]


def test_a_linear_block_that_leaks_is_a_group():
    assert names(LEAKY) == [["a", "b", "c"]]


@pytest.mark.parametrize(
    "states",
    [
        {
            "ca": (0.5, "(0.2 * full - ca * (1 - full)) / 100"),
            "full": (0.1, "(ca * (1 - full) - full / 5) / 100"),
        },
        {"ca": (0.5, "50 * (1 - full) - 50 * ca"), "full": (0.1, "50 * ca * (1 - full) - 50 * full")},
        {"ca": (0.5, "500 * full - 50 * ca"), "full": (0.1, "50 * ca * (1 - full) - 50 * full")},
    ],
    ids=["slow exchange", "inactivation", "regenerative release"],
)
def test_what_is_no_fast_exchange_is_not_grouped(states):
    assert names(ode_model({"V": (-80, "-V"), **states}, units=UNITS)) == []


@pytest.mark.parametrize("options", [{}, {"multiple": 4}])
@pytest.mark.parametrize("dt", [0.001, 0.1, 5])
@coarse
def test_a_total_with_weights_is_kept_at_any_step(dt, options):
    trace = build(CLOSED, "block", **options).simulate(40 * dt, dt)
    assert trace["ca"] + 3 * trace["full"] == pytest.approx(0.8, rel=1e-13)
    assert abs(trace["full"][-1] - 0.1) > 0.05


@coarse
def test_a_slow_leak_from_a_buffered_pool_has_its_true_pace():
    exact = build(BUFFERED, "rosenbrock").simulate(200, rtol=1e-9)["store"][-1]
    errors = {
        m: abs(build(BUFFERED, m).simulate(200, 0.02)["store"][-1] / exact - 1) for m in ("block", "sast1")
    }
    assert errors["block"] < 0.002 < 0.1 < errors["sast1"]


@coarse
def test_a_stiff_linear_group_follows_its_exponential():
    matrix = np.array([[-300, 20, 0], [270, -21, 1], [0, 1, -1]])
    final = build(LEAKY, "block").simulate(1, 0.01).final_state
    assert final == pytest.approx(expm(matrix)[:, 0], rel=0.02)
    assert build(LEAKY, "sast1").simulate(1, 0.01).final_state != pytest.approx(final, rel=0.3)


@coarse
def test_a_chain_with_no_solver_stays_positive_and_keeps_its_sum():
    text = ode_model({"a": (0.7, "b - 900 * a"), "b": (0.2, "900 * a - 51 * b + c"), "c": (0, "50 * b - c")})
    trace = build(text, "block").simulate(20, 1)
    occupancies = np.array([trace[name] for name in "abc"])
    assert occupancies.min() >= 0
    assert occupancies.sum(axis=0) == pytest.approx(0.9, rel=1e-13)
    with pytest.raises(cc.Error, match=r"c\.a is in a Markov chain"):
        cc.compile(loaded(text), "block+uni", options={"groups": "a,b"})


@coarse
def test_growth_in_a_group_is_bounded_where_the_matrix_is_singular():
    text = ode_model({"x": (1, "x * x"), "y": (1, "x - y")})
    start = np.array([0.4, 0.5, 0.6, 5.0])
    change = one_step(build(text, "block", groups="x,y"), 1.0, x=start)["x"] - start
    assert (start**2 <= change * (1 + 1e-12)).all()
    assert (change <= 2 * start**2).all()


@coarse
def test_the_option_replaces_the_groups_and_is_checked():
    alone = build(CLOSED, "block", groups="").simulate(1, 0.01).final_state
    assert alone == pytest.approx(build(CLOSED, "sast1").simulate(1, 0.01).final_state)
    with pytest.raises(cc.Error, match=r"(?s)option groups.*ful\b.*c\.full"):
        cc.compile(loaded(CLOSED), "block", options={"groups": [["ca", "ful"]]})


def test_explain_shows_the_groups(tmp_path, capsys):
    assert main(["explain", write(tmp_path, BUFFERED), "--method", "block", "--json"]) == 0
    assert [part["states"] for part in json.loads(capsys.readouterr().out)["method_parts"]] == [
        ["c.ca", "c.full"]
    ]


@pytest.mark.parametrize(
    "name", ["grandi_pasqualini_bers_2010_ss", "carro_2011_endo", "jafri_rice_winslow_model_1998"]
)
@pytest.mark.long
def test_public_models_that_sast1_misses_by_several_percent(name, shared):
    reference = json.loads((shared / "references" / "cardiac" / f"{name}.json").read_text())["trace"]["v_mv"]
    stepper = cc.compile(shared / "models" / "cardiac" / f"{name}.cellml", "block+uni")
    assert relative_l2(stepper.simulate(1000, 0.01, sample=0.1).voltage, reference) < 0.003


def test_two_potentials_that_share_their_charge_are_a_group():
    text = ode_model(
        {
            "V": (-20, "200 * (W - V) - (V + 80) * n / 10"),
            "W": (-20, "100 * (V - W)"),
            "n": (1, "(1 / (1 + exp(-200 - V)) - n) / 3"),
        },
        units=CELL_UNITS | {"W": "mV"},
    )
    assert names(text) == [["V", "W"]]
    exact = 60 * expm(30 * np.array([[-200.1, 200], [100, -100]])).sum(axis=1)
    np.testing.assert_allclose(build(text, "block").simulate(30, 0.05).final_state[:2] + 80, exact, rtol=1e-3)
    with pytest.warns(cc.AccuracyWarning, match="off by"):
        assert build(text, "sast1").simulate(30, 0.05).final_state[0] + 80 > 1.5 * exact[0]
