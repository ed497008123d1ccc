"""`explain --verify` agrees where the graph is right, and only there."""

import json

import pytest

from cellml_compile.analysis import chains, linearity
from cellml_compile.cli.main import main
from cellml_compile.expr import derive
from tests.building import ROOT
from tests.cellml_text import ode_model, write

STATES = {
    "V": (-0.03, "40 * O * m - tanh(V)"),
    "m": (0.1, "(0.5 - m) / 2"),
    "x": (0.4, "-x * x"),
    "C1": (0.3, "on * C0 - (off + 1.5 * on) * C1 + 3 * off * O"),
    "O": (0.2, "1.5 * on * C1 - 3 * off * O"),
}
EQUATIONS = {"C0": "1 - (C1 + O)", "on": "2 * exp(40 * V)", "off": "0.5 * exp(-40 * V)"}


@pytest.fixture
def verified(tmp_path, capsys):
    def run(states=STATES, equations=EQUATIONS, *words):
        units = {"t": "second", "V": "volt"}
        status = main(
            [
                "explain",
                write(tmp_path, ode_model(states, equations, units=units)),
                "--verify",
                "--json",
                *words,
            ]
        )
        found = json.loads(capsys.readouterr().out)
        assert status == bool(found["differences"])
        return found

    return run


@pytest.mark.parametrize("units", ["standard", "file"])
def test_it_agrees_in_either_units(verified, units):
    found = verified(STATES, EQUATIONS, "--units", units)
    assert found["compared"] == {"kinds": 5, "rates": 5, "diagonal": 5, "jacobian": 6, "generators": 7}
    assert not found["differences"]


def test_it_agrees_on_every_function(verified):
    smooth = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh ln log exp sqrt abs"
    rates = [f"{name}(X)" for name in smooth.split()] + [
        "arccosh(1 + X)",
        "X**X",
        "floor(9 * X) * X",
        "ceiling(9 * X) * X",
    ]
    rates += [
        "rem(-3, X)",
        "min(X, 0.3) * max(X, 0.3)",
        "X / (exp(X) - 1)",
        "X if X > 0.3 and X < 0.35 else 2 * X",
    ]
    states = {f"y{at}": (0.4, rate.replace("X", f"y{at}")) for at, rate in enumerate(rates)}
    assert not verified(states, {})["differences"]


def test_a_spoilt_derivative_is_found(verified, monkeypatch):
    monkeypatch.setitem(derive._SLOPES, "tanh", lambda x, y: 1 - 0.999 * y * y)
    (difference,) = verified()["differences"]
    assert difference.startswith("the derivative of the rate of c.V by c.V differs")


def test_a_spoilt_kind_is_found(verified, monkeypatch):
    monkeypatch.setattr(linearity.Dependence, "curved", lambda self, root: 0)
    assert any("c.x is nonlinear to sympy, but gating" in each for each in verified()["differences"])


def test_a_missed_chain_is_found(verified, monkeypatch):
    monkeypatch.setattr(chains.ChainFinder, "find", lambda self, candidates: ([], []))
    assert "only sympy finds the chain c.C1, c.O" in verified()["differences"]


def test_a_spoilt_generator_is_found(verified, monkeypatch):
    rates = chains.ChainFinder._rates
    monkeypatch.setattr(
        chains.ChainFinder, "_rates", lambda *args: rates(*args) | {(1, 2): chains.const(1e-3)}
    )
    assert "the generator's entry from c.C0 to c.O differs" in verified()["differences"][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "models_cellml").glob("*.cellml")))
def test_it_agrees_on_the_bundled_models(name, capsys):
    assert main(["explain", name, "--verify"]) == 0
    assert "sympy agrees" in capsys.readouterr().out


def test_a_source_is_no_sign_of_a_chain(verified):
    states = {"m": (0, "1 - m"), "bound": (0, "2 * free - bound"), "free": (0, "5 * m - 2.2 * free + bound")}
    found = verified(states, {})
    assert not found["differences"] and not found["compared"]["generators"]
