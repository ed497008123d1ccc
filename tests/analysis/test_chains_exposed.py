"""A chain stays one, and its generator gives the model's rates, for any value of an exposed constant."""

import numpy as np
import pytest

from cellml_compile.analysis.equations import assemble
from cellml_compile.analysis.system import classify
from cellml_compile.expr.evaluate import evaluate
from tests.building import loaded
from tests.cellml_text import ode_model

PAIR = {"a": (0.3, "flow"), "b": (0.2, "-flow")}
# Each case: the states, and those of the chain once `k`, which is 0 in the file, is exposed.
CASES = {
    "an influx": (PAIR | {"b": (0.2, "k - flow")}, "a b"),
    "a loss": (PAIR | {"b": (0.2, "-k * b - flow")}, "a b"),
    "a second-order loss": (PAIR | {"b": (0.2, "-k * a * b - k * exp(b) - flow")}, "a b"),
    "one side of a flux": (PAIR | {"b": (0.2, "-(1 + k) * flow")}, "a b"),
    "a rate that turns negative": (
        {"a": (0.3, "(1 - 5 * k) * b - a"), "b": (0.2, "a - (1 - 5 * k) * b")},
        "a b",
    ),
    "saturation": ({"a": (0.3, "b / (1 + k * b) - a"), "b": (0.2, "a - b / (1 + k * b)")}, "a b"),
    "a new state": (PAIR | {"b": (0.2, "-2 * k * b - flow"), "d": (0, "k * b")}, "a b d"),
    "a watcher": (PAIR | {"b": (0.2, "k - flow"), "g": (0, "b - g")}, "a b"),
    "a state left out": ({"a": (0.3, "1 - k - a - b - 3 * a + b"), "b": (0.2, "2 * a - b")}, "a b"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_chain_stays(case):
    states, expected = CASES[case]
    model = loaded(ode_model(states, {"flow": "2 * b - a", "k": 0}))
    assert not classify(assemble(model)).chains[0].is_open
    system = classify(assemble(model, ["c.k"]))
    (chain,), equations = system.chains, system.equations
    assert [y.value[2:] for y in chain.states] == expected.split()
    assert not system.blocks
    random = np.random.default_rng(0)
    point = equations.starting_point() | {
        x: random.uniform(0, 1, 9) for x in [*equations.rates, *equations.parameters]
    }
    occupancies, net = evaluate(chain.occupancies, point), np.zeros((chain.size, 9))
    for (to, source), rate in zip(chain.rates, evaluate(chain.rates.values(), point)):
        net[to] += rate * occupancies[source]
        net[source] -= rate * occupancies[source]
    rates = evaluate([equations.rates[y] for y in chain.states], point)
    assert net[: len(rates)] == pytest.approx(np.array(rates), abs=1e-12)
