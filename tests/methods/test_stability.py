"""What holds at any step: gates do not overshoot, and chains stay positive, keep their sum and match expm."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import cellml_compile as cc
from tests.building import CELL_UNITS, build, coarse, one_step
from tests.cellml_text import ode_model

GATE = ode_model({"V": (-80, 0), "n": (0, "(1 / (1 + exp(-V / 9)) - n) * exp(V / 12)")}, units=CELL_UNITS)
SIZE = 5
# A ring one way, which has complex eigenvalues. Without its last edge, equal rates give one repeated eigenvalue.
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 0), (3, 1)]


def chain(rates, implicit, prefix):
    """The states of a chain on EDGES."""
    names = [f"{prefix}{i}" for i in range(SIZE)]
    if implicit:
        names[-1] = f"(1 - ({' + '.join(names[:-1])}))"
    flows = [(source, to, f"({rate}) * {names[source]}") for (source, to), rate in zip(EDGES, rates)]
    return {
        names[i]: (
            0.2,
            " ".join(f"{'+' if to == i else '-'} {flow}" for source, to, flow in flows if i in (source, to)),
        )
        for i in range(SIZE - implicit)
    }


FREE = [f"k{i}" for i in range(len(EDGES))]
SLOPES = [11, -13, 40, 25, -60, 18, -9]
GATED = [f"exp(V / {slope})" for slope in SLOPES]
CHAINS = {"a": (FREE, False), "b": (FREE, True), "e": (GATED, False), "f": (GATED, True)}
TEXT = ode_model(
    {"V": (-80, 0), **dict.fromkeys(FREE, (1, 0))}
    | {name: state for prefix, spec in CHAINS.items() for name, state in chain(*spec, prefix).items()},
    units=CELL_UNITS,
)
RANDOM = np.random.default_rng(0)
RATES = np.array(
    [
        *(
            np.multiply(shape, 10.0**size)
            for shape in ([1, 1, 1, 1, 1, 0, 0], [1, 1, 1, 1, 0, 0, 0])
            for size in range(-6, 6)
        ),
        *(10 ** RANDOM.uniform(-4, 3, (100, len(EDGES)))),
        np.zeros(len(EDGES)),
    ]
)
VOLTAGES = RANDOM.uniform(-100, 60, len(RATES))
STARTS = RANDOM.dirichlet(np.full(SIZE, 0.3), len(RATES))
STARTS[:24] = np.eye(SIZE)[0]


def stepped(stepper, dt, rates=RATES, steps=1, order=slice(None)):
    """Each chain's occupancies. The explicit ones sum to 0.9."""
    state = {"V": VOLTAGES, **dict(zip(FREE, rates.T))}
    for prefix, (_, implicit) in CHAINS.items():
        state |= {f"{prefix}{i}": STARTS[:, i] * (1 if implicit else 0.9) for i in range(SIZE - implicit)}
    cells = stepper.cells(len(rates), state={name: values[order] for name, values in state.items()})
    cells.advance(steps * dt, dt=dt)
    results = {}
    for prefix, (_, implicit) in CHAINS.items():
        columns = [cells[f"{prefix}{i}"] / (1 if implicit else 0.9) for i in range(SIZE - implicit)]
        results[prefix] = np.transpose(columns + [1 - sum(columns)] * implicit)
    return results


def generators(prefix):
    rates = RATES if CHAINS[prefix][0] is FREE else np.exp(VOLTAGES[:, None] / SLOPES)
    matrices = np.zeros((len(rates), SIZE, SIZE))
    for (source, to), rate in zip(EDGES, rates.T):
        matrices[:, to, source] += rate
        matrices[:, source, source] -= rate
    return matrices


@pytest.mark.parametrize(("method", "tables"), [*itertools.product(["rl", "sast1"], [False, True])])
def test_a_gate_never_overshoots(method, tables):
    voltages, starts = np.linspace(-130, 130, 4001), np.resize([0, 1, 2.6], 4001)
    steady, slack = 1 / (1 + np.exp(-voltages / 9)), 2e-4 if tables else 1e-15
    for dt in (1e-3, 1, 1e3, 1e9):
        gate = one_step(build(GATE, method, tables=tables), dt, "off", V=voltages, n=starts)["n"]
        exact = steady + (starts - steady) * np.exp(-dt * np.exp(voltages / 12))
        assert gate == pytest.approx(exact, abs=3 * slack)
        assert (np.sign(starts - steady) * (gate - steady) >= -slack * steady - 1e-15).all()


@pytest.mark.parametrize("tables", [False, True])
@pytest.mark.parametrize("solver", ["uni", "mrl", "be"])
@coarse
def test_chains_stay_positive_and_keep_their_sum(solver, tables):
    stepper = build(TEXT, f"euler+{solver}", tables=tables)
    for dt, scale in ((1e-3, 1), (1, 1), (1e6, 1), (1, 1e100), (1, 1e-300)):
        for prefix, occupancies in stepped(stepper, dt, RATES * scale, steps=20).items():
            assert occupancies.min() >= (-1e-14 if CHAINS[prefix][1] else 0), (prefix, dt, scale)
            assert np.abs(occupancies.sum(axis=1) - 1).max() < 1e-12, (prefix, dt, scale)


@pytest.mark.parametrize("dt", [1e-3, 0.1, 10])
@pytest.mark.parametrize(
    ("solver", "tables", "tolerance"),
    [
        ("uni", False, 2e-6),
        ("mrl", False, 1e-8),
        ("be", False, 1e-9),
        *((s, True, 5e-4) for s in ("uni", "mrl", "be")),
    ],
)
@coarse
def test_frozen_rates_match_dense_algebra(solver, tables, tolerance, dt):
    for prefix, found in stepped(build(TEXT, f"euler+{solver}", tables=tables), dt).items():
        flows = generators(prefix) * dt
        matrices = (
            np.linalg.inv(np.eye(SIZE) - flows) if solver == "be" else np.array([expm(a) for a in flows])
        )
        assert np.abs(found - np.einsum("nij,nj->ni", matrices, STARTS)).max() < tolerance, prefix


def test_a_cell_does_not_feel_its_neighbours_series():
    stepper, order = build(TEXT, "euler+uni"), np.random.default_rng(1).permutation(len(RATES))
    shuffled = stepped(stepper, 0.1, steps=3, order=order)
    for prefix, occupancies in stepped(stepper, 0.1, steps=3).items():
        assert np.array_equal(shuffled[prefix], occupancies[order])


@pytest.mark.parametrize("solver", ["uni", "mrl", "be"])
def test_a_rate_that_overflows_ends_the_run(solver):
    with pytest.raises(cc.SimulationError):
        one_step(build(TEXT, f"euler+{solver}"), 1, V=[-80, 1e4])


def test_an_implicit_state_follows_a_total_that_is_set():
    states = {"p": (0.2, "2 * rest - 3 * p + q"), "q": (0.1, "2 * p - q")}
    text, totals = ode_model(states, {"whole": 1, "rest": "whole - p - q"}), [1, 5, 0.3, 0]
    cells = build(text, "euler+uni", expose=("whole",), tolerance=1e-12).cells(
        4, parameters={"whole": totals}, state={"p": np.multiply(0.2, totals), "q": np.multiply(0.1, totals)}
    )
    cells.advance(1, dt=1)
    expected = expm(np.array([[-3, 1, 2], [2, -1, 0], [1, 0, -2]])) @ [0.2, 0.1, 0.7]
    assert np.array([cells[name] for name in ("p", "q", "rest")]) == pytest.approx(np.outer(expected, totals))


def test_a_leaky_block_still_leaks_under_a_chain_solver():
    text = ode_model({"p": (1, "2 * q - p"), "q": (0, "p - 2.5 * q")})
    found = build(text, "sast2+uni").simulate(2, dt=1e-3).final_state
    assert found == pytest.approx(expm(2 * np.array([[-1, 2], [1, -2.5]]))[:, 0], rel=1e-5)
