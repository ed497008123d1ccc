"""Reading and changing a model, without a compiler."""

import math
import pickle
import random
import warnings

import pytest

import cellml_compile as cc
from cellml_compile.errors import UnknownNameError, UsageError
from tests.building import loaded
from tests.cellml_text import component, connection, model, ode_model, reset, values
from tests.random_formulas import cases

pytestmark = pytest.mark.filterwarnings("error::cellml_compile.errors.ModelWarning")

PAIR = ode_model({"x": (2, "-k * x"), "y": (3, "flux")}, {"k": 5, "flux": "k * x", "lambda": 7})
SCALED = model(
    component("a", "t:second V=-0.08:volt", "d(V) = 0.5"),
    component("b", "V:mV u:mV", "u = V + 1"),
    connection("a", "b", "V"),
)
ROOT = model(component("c", "t x=4 r=1 k", "d(x) = -r", "r * r = k * x", "k = 1"))


@pytest.fixture(scope="module")
def axon():
    return cc.load("hodgkin_huxley_1952")


def edit(text, changes=None, **initial):
    return values(loaded(text).edit(changes, initial))


def test_a_variable_shows_its_equation_units_value_and_users(axon):
    current = axon["membrane_fast_sodium_current"]
    assert current.equation == "ina.i_Na = ina.g_Na * ina.m**3 * ina.h * (membrane.V - ina.E_Na)"
    assert current.value == pytest.approx(120 * 0.05**3 * 0.6 * (-75 - 40))
    assert (current.kind, current.units, current.used_by) == ("computed", "uA_per_cm2", ("membrane.V",))
    assert all(part in str(current) for part in (current.equation, "uA_per_cm2", "-1.035", "used by"))
    assert (
        r"\frac{d}{dt} \mathrm{ina.m} &=" in axon["m"]._repr_latex_() and r"g\_Na" in current._repr_latex_()
    )
    assert axon.states == ["membrane.V", "ina.m", "ina.h", "ik.n"] and "V" in axon and "W" not in axon
    assert "ina.E_Na" in axon.constants and "ina.i_Na" not in axon.constants
    with pytest.raises(KeyError, match=r"Did you mean ina\.g_Na"):
        axon["gNa"]


def test_what_is_shown_can_be_given_back(axon):
    shown = dict(axon[name].equation.split(" = ") for name in axon if name != axon.time)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A factor of 1 with units is not shown.
        assert axon.edit(shown).digest() == axon.digest()


def test_an_implicit_equation_is_shown_as_it_was_written():
    root = loaded(ROOT)["r"]
    assert (
        root.equation.startswith("c.r * c.r = ") and root.value == pytest.approx(2) and "Newton" in str(root)
    )


def test_a_name_means_its_old_equation_only_in_its_own_formula():
    before = loaded(PAIR).digest()
    found = edit(
        PAIR, {"w": "flux + lambda", "flux": "flux / (1 + dose)", "dose": 1, "dot(x)": "dot(x) + x + t"}
    )
    assert (found["c.flux"], found["w"], found["d(c.y)"], found["d(c.x)"]) == (5, 12, 5, -8)
    assert loaded(PAIR).digest() == before


def test_states_come_and_go():
    changed = loaded(PAIR).edit(
        {"x": "x / 2", "dot(k)": "-k", "dot(c.q)": "dot(y)"}, {"q": "2 * y", "y": "y + 1"}
    )
    found = values(changed)
    assert changed.states == ["c.y", "c.k", "c.q"] and "c.x" in changed.constants
    assert [found[name] for name in ("c.x", "c.k", "c.y", "c.q", "d(c.q)")] == [1, 5, 4, 8, 5]
    assert values(changed.edit(initial={"y": 1}))["c.q"] == 2


def test_equations_that_use_a_rate_follow_it():
    text = model(component("c", "t x=2 speed", "d(x) = 3", "speed = 10 * d(x)"))
    assert edit(text, {"dot(x)": "dot(x) + 1"})["c.speed"] == 40 and edit(text, {"x": 1})["c.speed"] == 0
    with pytest.raises(UsageError, match=r"under the name c\.x'"):
        edit(text, {"x": "2 * t"})
    assert edit(text, {"x": "2 * t", "c.x'": 2})["c.speed"] == 20


def test_a_warning_goes_once_it_is_mended():
    lacking = loaded(ode_model({"x": (None, "1")}))
    assert lacking.edit({"w": 1}).warnings and not lacking.edit(initial={"x": 1}).warnings


def test_a_held_state_is_not_reset():
    held = loaded(ode_model({"x": (0, "1"), "y": (0, "x")}, extra=reset("x", "x", 1, 0))).edit({"x": 3})
    assert not held.resets


def test_implicit_equations_are_solved_again():
    assert edit(ROOT, {"k": 4}, x=9)["c.r"] == pytest.approx(6)
    assert edit(ROOT, {"r": "r + 1"})["d(c.x)"] == pytest.approx(-3)
    assert not loaded(ROOT).edit({"r": "x"}).iterated


def test_a_name_brings_its_units_on_both_sides():
    assert edit(SCALED, {"w": "b.V"})["w"] == pytest.approx(-80)
    assert edit(SCALED, {"b.V": "b.V + 10"})["a.V"] == pytest.approx(-0.07)
    assert edit(SCALED, {"dot(b.V)": "dot(b.V) + 250"})["d(a.V)"] == pytest.approx(0.75)
    assert edit(SCALED, **{"b.V": -60})["a.V"] == pytest.approx(-0.06)


def test_units_are_inferred(axon):
    leak = {"dot(V)": "dot(V) - leak / Cm", "leak": "g * (V - E)", "g": 0.1, "E": -60, "half": "i_K / 2"}
    changed = axon.edit({**leak, "dot(charge)": "i_Na + i_K", "dot(w)": "(m - w) / 5"}, {"charge": 0, "w": 0})
    found = [changed[name].units for name in ("leak", "g", "E", "half", "charge", "w")]
    assert found == ["uA_per_cm2", "mS_per_cm2", "mV", "uA_per_cm2", "uA_per_cm2*ms", "dimensionless"]


@pytest.mark.parametrize(
    ("text", "changes", "words"),
    [
        (None, {"i_K": "V"}, "the formula is in mV, but i_K is in uA_per_cm2"),
        (None, {"z": "2 * (V + i_K)"}, "units differ"),
        (None, {"z": "exp(V)"}, "should be dimensionless"),
        (None, {"dot(m)": "m"}, r"dot\(m\) is in per_ms"),
        (None, {"z": "V", "i_K": "z"}, "the formula is in mV"),
        (None, {"gNa": 0}, r"nothing uses\n  Did you mean ina\.g_Na"),
        (None, {"dot(q)": "V"}, "starts at 0"),
        (None, {"i_K": "i_K / (1 + 2**n)", "n": 0.9}, r"n changes the model's own ik\.n"),
        (None, {"i_K": "i_K * (1 - h)", "dot(h)": "0.1 * (1 - h)"}, r"own ina\.h, and adds no"),
        (None, {"dot(h)": "0.01 * i_K"}, r"own ina\.h, and adds no"),
        (None, {"ina.V": "membrane.V + 5"}, "holds in every component"),
        (SCALED, {"u": "a.V"}, "a factor of 1000"),
        (SCALED, {"a.V": -80}, "-80000 mV"),
    ],
)
def test_doubts_are_warned_of(axon, text, changes, words):
    with pytest.warns(cc.ModelWarning, match=words) as said:
        changed = (loaded(text) if text else axon).edit(changes)
    assert len(said) == 1 and str(changed.warnings[-1]) == str(said[0].message)


@pytest.mark.parametrize(
    ("changes", "initial", "words"),
    [
        ({"k": "w", "w": "flux"}, None, r"c\.k -> w -> c\.flux -> c\.k"),
        ({"flux": "dot(y)"}, None, r"c\.flux -> dot\(c\.y\) -> c\.flux"),
        ({"k": "2 * flx"}, None, r"formula for k: .* Did you mean c\.flux\?\n +2 \* flx\n {8}\^\^\^"),
        ({"w": "w + 1"}, None, "no earlier value"),
        ({"k": "dot(flux)"}, None, "is no state"),
        ({"k": 1, "c.k": 2}, None, "both change"),
        ({"x": 1, "dot(x)": 2}, None, "both a formula and a rate"),
        ({"t": 1}, None, "is time"),
        ({"a + b": 1}, None, "A new one is called"),
        ({"k": "1 / 0"}, None, "must be finite"),
        ({"k": None}, None, "must be a number"),
        ("k = 1", None, "must map names"),
        (None, {"k": 1}, "is no state"),
        (None, {"xx": 1}, "Did you mean"),
    ],
)
def test_faults_are_refused(changes, initial, words):
    with pytest.raises(UsageError, match=words):
        loaded(PAIR).edit(changes, initial)


def test_an_ambiguous_name_makes_no_new_variable():
    with pytest.raises(UnknownNameError, match=r"a\.k, b\.k"):
        loaded(model(component("a", "k=1"), component("b", "k=2"))).edit({"k": 3})


def test_random_formulas_have_pythons_values():
    base = loaded(ode_model(dict.fromkeys("xyz", (0, "0"))))
    for text, point, expected in cases(random.Random(1), 150):
        assert base.edit({"f": text}, point)["f"].value == pytest.approx(expected, rel=1e-9, abs=1e-12), text


def test_sympy_expressions_have_sympys_values():
    sympy = pytest.importorskip("sympy")
    x, y = sympy.symbols("x c.y")
    for given in (
        sympy.Piecewise((sympy.log(y) / x**2, (x > 1) & ~(y < 0)), (0, True)) + sympy.pi * sympy.sqrt(y),
        sympy.Max(x, y, 1) ** sympy.Rational(-1, 3)
        - sympy.Mod(-y, x) * sympy.sign(x - y)
        + sympy.exp(-x) / 7,
        sympy.Heaviside(x - 2) + sympy.asinh(y) * sympy.Abs(x - y) + sympy.ceiling(y / x) + sympy.cot(x),
    ):
        assert edit(PAIR, {"f": given})["f"] == pytest.approx(float(given.subs({x: 2, y: 3})))
    for given in (sympy.erf(x), sympy.I * x, sympy.Function("exp")(x), sympy.Symbol("nothing")):
        with pytest.raises(UsageError, match="in the formula for f"):
            edit(PAIR, {"f": given})


def test_an_edit_has_its_own_identity_which_a_pickle_keeps():
    base = loaded(ROOT)
    changed = base.edit({"k": 4})
    assert math.isclose(changed["r"].value, 4) and changed.identity() != base.identity()
    copy = pickle.loads(pickle.dumps(changed))
    assert copy.identity() == changed.identity() and math.isclose(copy.edit({"k": 9})["r"].value, 6)
