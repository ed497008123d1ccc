"""`cc.analyse`, against closed forms, differences and scipy."""

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

import cellml_compile as cc
from cellml_compile.symbolic.exponentials import decays
from tests.cellml_text import component, model, ode_model, values, write


@pytest.fixture
def channel(tmp_path):
    states = {
        "V": (-0.03, "40 * O * m - V * V"),
        "m": (0.1, "(0.5 - m) / tau"),
        "C1": (0.3, "on * C0 - (off + 1.5 * on) * C1 + 3 * off * O"),
        "O": (0.2, "1.5 * on * C1 - 3 * off * O"),
    }
    equations = {"C0": "1 - (C1 + O)", "on": "2 * exp(V / 25)", "off": "k * exp(-V / 25)", "k": 0.5, "tau": 2}
    return cc.analyse(write(tmp_path, ode_model(states, equations, units={"t": "second", "V": "volt"})))


def test_expressions_are_in_the_names_and_units_of_the_file(channel):
    V, m, opened, tau, k = (channel.symbols[name] for name in ("V", "c.m", "O", "tau", "k"))
    assert dict(channel.kinds) == {"c.V": "nonlinear", "c.m": "gating", "c.C1": "markov", "c.O": "markov"}
    assert (channel.time.name, channel.rates[V]) == ("c.t", 40 * opened * m - V**2)
    assert channel.equations["off"] == k * sympy.exp(-V / 25)
    assert channel.diagonal["m"] == -1 / tau
    assert channel.inline(channel.diagonal["m"]) == sympy.Rational(-1, 2)
    assert channel.inline(sympy.Symbol("c.tau")) == 2
    assert list(channel.jacobian.row(0)) == [-2 * V, 40 * opened, 0, 40 * m]


def test_a_generator_has_the_state_that_the_file_leaves_out(channel):
    (chain,) = channel.chains
    on, off = channel.symbols["on"], channel.symbols["off"]
    assert chain.states == ["c.C1", "c.O"]
    assert chain.generator == sympy.Matrix(
        [[-off - 1.5 * on, 3 * off, on], [1.5 * on, -3 * off, 0], [off, 0, -on]]
    )
    rates = sympy.Matrix([channel.rates[name] for name in chain.states])
    assert sympy.expand(channel.inline((chain.generator * chain.occupancies)[:2, :] - rates)).is_zero_matrix


def test_a_wrong_name_or_argument_is_explained(channel):
    with pytest.raises(KeyError, match=r"Did you mean c\.tau"):
        channel.symbols["tau_"]
    with pytest.raises(KeyError, match=r"c\.tau is not a state"):
        channel.rates["tau"]
    with pytest.raises(cc.Error, match="takes a sympy expression"):
        channel.inline("tau")


def test_the_jacobian_is_that_of_differences():
    loaded = cc.load("luo_rudy_1991")
    analysis, start = cc.analyse(loaded), values(loaded, {loaded.voltage: -31.0})
    point = {analysis.symbols[name]: start[name] for name in analysis.states}
    jacobian = np.array(analysis.inline(analysis.jacobian).xreplace(point), dtype=float)
    for column, name in zip(jacobian.T, analysis.states):
        step = 1e-6 * abs(start[name])
        low, high = (values(loaded, {loaded.voltage: -31.0, name: start[name] + s}) for s in (-step, step))
        expected = [(high[f"d({y})"] - low[f"d({y})"]) / (2 * step) for y in analysis.states]
        assert column == pytest.approx(expected, rel=1e-5, abs=1e-12)


def test_closed_forms_are_the_exponentials_of_the_parts():
    analysis = cc.analyse("stary_2015")
    (chain,) = analysis.chains
    assert chain.parts
    for part, form in zip(chain.parts, chain.closed_forms, strict=True):
        both = sympy.lambdify(
            [analysis.symbols["membrane.V"], chain.step], [analysis.inline(part), analysis.inline(form)]
        )
        generator, exponential = both(-20.3, 0.1)
        assert exponential == pytest.approx(expm(0.1 * generator), abs=1e-13)


def test_decays_have_a_value_where_rates_are_equal():
    a, b = sympy.symbols("a b")
    assert float(decays(2, 2, 2)) == pytest.approx(np.exp(-2) / 2, rel=1e-14)
    written = decays(a, a, b).rewrite(sympy.exp)
    assert not written.has(decays)
    assert float(written.subs({a: 1, b: 3})) == pytest.approx(float(decays(1, 1, 3)), rel=1e-14)
    assert float(decays(a, b).diff(a).subs({a: 1, b: 3})) == pytest.approx(
        float(decays(a, b).rewrite(sympy.exp).diff(a).subs({a: 1, b: 3})), rel=1e-14
    )


def test_a_steep_sigmoid_does_not_overflow(tmp_path):
    text = ode_model({"x": (-40, "1 / (1 + exp((x + half) / 0.024))")}, {"half": 40.5})
    analysis = cc.analyse(write(tmp_path, text))
    rate = sympy.lambdify(analysis.symbols["x"], analysis.inline(analysis.rates["x"]), "math")
    assert rate(-40.5) == pytest.approx(0.5)


def test_derivatives_pass_through_implicit_equations(tmp_path):
    equations = ("z + z**3 = x", "p + q = x", "p - 2 * q = z", "d(x) = -p")
    analysis = cc.analyse(write(tmp_path, model(component("c", "t x=2 z p q", *equations))))
    x, z = analysis.symbols["x"], analysis.symbols["z"]
    assert [each.lhs for each in analysis.implicit] == [z + z**3 - x]
    assert sympy.expand(analysis.inline(analysis.rates["x"])) == -(2 * x + z) / 3
    assert float(analysis.inline(analysis.diagonal["x"]).subs(z, 1)) == pytest.approx(-(2 + 1 / 4) / 3)
