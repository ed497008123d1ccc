"""Kinds are decided from the mathematics, and each chain's generator gives back the model's rates."""

import json

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.analysis.equations import assemble
from cellml_compile.analysis.system import classify
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from tests.building import CELL_UNITS, system_of
from tests.cellml_text import ode_model

RATES = {"a": "exp(V / 20)", "b": "2 * exp(-V / 30)", "k": "1 / (1 + exp(V / 10))"}


def cell(states, equations=None, **units):
    return system_of(
        ode_model({"V": (-80, "-V"), **states}, RATES | (equations or {}), units=CELL_UNITS | units)
    )


def kinds(system):
    assert all(verdict.reason for verdict in system.verdicts.values())
    return {y.value[2:]: verdict.kind for y, verdict in system.verdicts.items()}


@pytest.mark.parametrize(
    ("rate", "kind"),
    [
        *[(rate, "gating") for rate in (
            "a * (1 - x) - b * x", "-b * x + a * (1 - x)", "(k - x) / a", "(a - x) * b", "opening - closing",
            "a - (a + b) * x", "-(x - k) * b**-1", "(k - x) / a if V < -40 else -b * x", "-x",
        )],
        *[(rate, "nonlinear") for rate in (
            "a * x + b * x**2", "1 / x", "x * (1 - x)", "a - abs(x)", "a - exp(x)", "a", "a * x",
            "(k - x) / a if x < k else (k - x) / b", "(k - x) / (1 + x)",
        )],
    ],
)  # fmt: skip
def test_single_states(rate, kind):
    system = cell({"x": (0.5, rate)}, {"opening": "a * (1 - x)", "closing": "b * x"})
    assert kinds(system) == {"V": "nonlinear", "x": kind}


def test_a_linear_concentration_is_no_gate():
    assert kinds(cell({"x": (0.5, "a - b * x")}, x="mM"))["x"] == "nonlinear"


def exchange(forward, back, p="p", q="q"):
    return {p: (0.6, f"({back}) * {q} - ({forward}) * {p}"), q: (0.4, f"({forward}) * {p} - ({back}) * {q}")}


def implicit(rest):
    return {"p": (0.2, f"a * {rest} - (b + k) * p + 3 * q"), "q": (0.1, "k * p - 3 * q")}


LINE = {"p": (0.5, "b * q - a * p"), "q": (0.3, "a * p - (b + k) * q + 3 * r"), "r": (0.2, "k * q - 3 * r")}
# Each case: the states, other equations, and for each chain its occupancies.
CHAINS = {
    "explicit": (LINE, {}, ["p q r"]),
    "two states": (exchange("a", "b"), {}, ["p q"]),
    "named fluxes": (
        {"p": (0.5, "-f"), "q": (0.3, "f - g"), "r": (0.2, "g")}, {"f": "a * p - b * q", "g": "k * q - r"}, ["p q r"],
    ),
    "implicit": (implicit("rest"), {"rest": "1 - (p + q)"}, ["p q rest"]),
    "implicit, term by term": (implicit("rest"), {"rest": "-q + 1 - p"}, ["p q rest"]),
    "implicit, another total": (implicit("rest"), {"rest": "0.5 - p - q"}, ["p q rest"]),
    "anonymous": (implicit("(1 - p - q)"), {}, ["p q ?"]),
    "multiplied out": (
        {"p": (0.2, "a - (a + b + k) * p + (3 - a) * q"), "q": (0.1, "k * p - 3 * q")}, {}, ["p q ?"],
    ),
    "implicit hub": (
        {"p": (0.2, "a * rest - b * p"), "q": (0.1, "k * rest - 3 * q")}, {"rest": "1 - p - q"}, ["p q rest"],
    ),
    "irreversible": ({"p": (1, "-a * p"), "q": (0, "a * p - b * q"), "r": (0, "b * q")}, {}, ["p q r"]),
    "one-way ring": ({"p": (1, "k * r - a * p"), "q": (0, "a * p - b * q"), "r": (0, "b * q - k * r")}, {}, ["p q r"]),
    "implicit one-way ring": (
        {"p": (0.2, "a * rest - b * p"), "q": (0.1, "b * p - k * q")}, {"rest": "1 - p - q"}, ["p q rest"],
    ),
    "on another chain": (LINE | exchange("5 * r", "b", "u", "w"), {}, ["p q r", "u w"]),
    "on each other": (exchange("a * u", "b") | exchange("5 * q", "k", "u", "w"), {}, ["p q", "u w"]),
    "on a gate and on time": (exchange("a * g", "b * (2 + sin(t))") | {"g": (0.5, "k - g")}, {}, ["p q"]),
    "watched by a gate": (LINE | {"g": (0, "(q - g) / 5")}, {}, ["p q r"]),
    "switched rates": (exchange("a if V < -40 else k", "b"), {}, ["p q"]),
    "in a piecewise": (
        {"p": (0.6, "b * q - a * p if V < -40 else -k * p"), "q": (0.4, "a * p - b * q if V < -40 else k * p")},
        {}, ["p q"],
    ),
    "equal only by algebra": (
        {"p": (0.6, "b * q - p * (a + k)**2"), "q": (0.4, "p * (a * a + 2 * a * k + k * k) - b * q")}, {}, ["p q"],
    ),
    "oscillator": ({"p": (1, "q"), "q": (0, "-p")}, {}, []),
    "damped oscillator": ({"p": (1, "q - p"), "q": (0, "-p - q")}, {}, []),
    "negative rates": (exchange("-a", "-b"), {}, []),
    "leaky": (LINE | {"r": (0.2, "k * q - 3.5 * r")}, {}, []),
    "leaky by a hair": (LINE | {"r": (0.2, "k * q - 3.000001 * r")}, {}, []),
    "leaky only far from rest": (LINE | {"r": (0.2, "k * q - 3 * r - (r if V > 70 else 0)")}, {}, []),
    "fed": (LINE | {"p": (0.5, "1 + b * q - a * p")}, {}, []),
    "not linear": (exchange("a * p", "b"), {}, []),
    "bilinear": (exchange("a * q", "b"), {}, []),
}  # fmt: skip


def assert_generators_give_the_rates(system):
    equations, random = system.equations, np.random.default_rng(0)
    point = {
        y: x * random.uniform(0.5, 1, 50) + random.uniform(0, 0.01, 50)
        for y, x in equations.starting_point().items()
    }
    point |= {equations.voltage.args[0]: random.uniform(-100, 80, 50), TIME: 0.3, SWITCH_TIME: 0.3}
    for chain in system.chains:
        occupancies, net, gross = evaluate(chain.occupancies, point), *np.zeros((2, chain.size, 50))
        for (to, source), rate in zip(chain.rates, evaluate(chain.rates.values(), point)):
            flux = rate * occupancies[source]
            net[to] += flux
            net[source] -= flux
            gross[[to, source]] += abs(flux)
        for y, rate, size in zip(chain.states, net, gross):
            assert (abs(rate - evaluate([equations.rates[y]], point)[0]) <= 1e-9 * size).all(), y


@pytest.mark.parametrize("case", CHAINS)
def test_chains(case):
    states, equations, expected = CHAINS[case]
    system = cell(states, equations)
    found = [" ".join(name[2:] if "." in name else "?" for name in chain.labels) for chain in system.chains]
    assert sorted(found) == expected
    assert {name for name, kind in kinds(system).items() if kind == "markov"} == set(
        " ".join(expected).split()
    ) - {"rest", "?"}
    assert_generators_give_the_rates(system)


def test_a_leaky_block_is_explained():
    system = cell(*CHAINS["leaky"][:2])
    assert all("nothing is conserved" in system.verdicts[y].reason for y in system.blocks[0].states)


def test_amounts_are_a_chain_unless_they_bind_another_state():
    units = dict.fromkeys(("p", "q", "ca"), "mM")
    pair, flux = {"p": (3, "-flux"), "q": (4, "flux")}, {"flux": "a * ca * p - b * q"}
    assert cell(pair | {"ca": (1, "k * q - ca**2")}, flux, **units).chains
    assert not cell(pair | {"ca": (1, "k - flux - ca**2")}, flux, **units).chains


def test_luo_rudy_has_six_gates_and_no_chain():
    system = classify(assemble(cc.load("luo_rudy_1991")))
    assert (len(system.gates), system.chains) == (6, ())


@pytest.mark.parametrize(
    "name",
    [
        "bondarenko_szigeti_bett_kim_rasmusson_2004_apical",
        "iyer_2004",
        "winslow_model_1999",
        "mahajan_shiferaw_2008",
    ],
)
def test_published_chains(shared, name):
    system = classify(assemble(cc.load(shared / f"models/cardiac/{name}.cellml")))
    found = {frozenset(y.value for y in chain.states): chain.total is not None for chain in system.chains}
    for chain in json.loads((shared / "references/chains.json").read_text()).get(name, []):
        assert found[frozenset(chain["states"])] == chain["implicit"]
    assert_generators_give_the_rates(system)
