"""Formulas in t: their language, and the pieces that stand for them."""

import math

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.parse import CALLS, parse_formula
from cellml_compile.expr.symbols import TIME
from cellml_compile.runtime.courses import course_of
from cellml_compile.runtime.formulas import Formula
from cellml_compile.runtime.names import Name

TIMES = np.array([-2.5, -1, -0.3, 0, 0.4, 1, 1.5, 2, 7.25])


def pieces(text, start=0.0, stop=8000.0):
    return course_of(cc.Clamp("V", [start], [text]), Name("V")).schedule(start, stop)


def raw_values(text):
    formula = Formula(text, "a test")
    return formula.steps_at(TIMES)[formula._result]


@pytest.mark.filterwarnings("ignore:.*natural logarithm")
@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"and", "or", "not"}))
def test_a_function_means_what_it_does_in_a_models_formula(name):
    text = (
        f"{name}({', '.join(['t', '1.5'][: CALLS[name].fewest + (CALLS[name].most > CALLS[name].fewest)])})"
    )
    with np.errstate(all="ignore"):
        (expected,) = evaluate([parse_formula(text, lambda _: TIME)], {TIME: TIMES})
    found = raw_values(text)
    np.testing.assert_allclose(*(np.where(np.isfinite(x), x, np.nan) for x in (found, expected)), rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "-t**2 + 2**-t - +t / 4",
        "t % 2 + t // -2",
        "3 if -1 < t <= 1 else 4 if t == 2 or not t != 7.25 else t",
        "(t and 5) + (t or 6) + (t > 0) + (t >= 1) * True",
    ],
)
def test_arithmetic_is_pythons(text):
    np.testing.assert_allclose(raw_values(text), [eval(text, {"t": t}) for t in TIMES.tolist()], rtol=1e-15)


@pytest.mark.slow
def test_a_sympy_expression_serves_too():
    sympy = pytest.importorskip("sympy")
    t = sympy.Symbol("t")
    given = sympy.Piecewise((abs(t), (t < 1) & (t > -2)), (sympy.Max(sympy.E, t) / 3, True)) + t % 2
    (text,) = cc.Clamp("V", [0], [given]).values
    np.testing.assert_allclose(raw_values(text), [float(given.subs(t, x)) for x in TIMES])


@pytest.mark.parametrize(
    ("text", "near"),
    [
        ("-30 + 54*sin(0.007*t) + 26*sin(0.037*t) + 10*sin(0.19*t)", 100),
        ("-80 + 100 * exp(-((t - 4321.7) / 0.01)**2)", 4321.7),
        ("-80 + 100 / (1 + 1e6 * (t - 4321.7)**2)", 4321.7),
        ("-80 + 50 * (tanh(900 * (t - 777)) - tanh(900 * (t - 777.01)))", 777),
        ("40 if 100.3 < t < 100.31 else -80", 100.3),
        ("-80 + 120 * (t % 1000 < 0.01)", 3000),
        ("40 if sin(t / 100) > 0.9999999 else -80", 50 * math.pi),
        ("max(-80, 20 - 5000 * abs(t - 61))", 61),
        ("-80 if t < 500 else sqrt(t - 500) - 80", 500),
        ("-80 + (t - t > 0) + (t * t - 2 * t + 1 >= -1e-9)", 1),
        ("1e-7 * (2 + cos(t / 30))", 1),
    ],
)
def test_pieces_follow_a_formula_and_miss_no_narrow_feature(text, near):
    random = np.random.default_rng(1)
    times = np.append(random.uniform(0, 8000, 3000), near + random.uniform(-0.05, 0.05, 3000))
    expected, schedule = Formula(text, "a test")(times), pieces(text)
    assert np.abs(schedule.at(times) - expected).max() < 1e-9 * np.abs(expected).max()
    assert len(schedule.times) < 4000


def test_a_line_and_a_level_stay_what_they_are():
    ramp = pieces("-80 + 0.1 * (t - 500)", 500, 1000)
    assert (ramp.times[1:], ramp.levels[1:], len(ramp.bends)) == ([500], [-80], 0)
    assert ramp.slopes[1] == pytest.approx(0.1, rel=1e-14)
    stairs = pieces("-80 + 20 * floor(t / 1000)", 0, 2500)
    assert stairs.is_level
    assert stairs.times[1:] == pytest.approx([0, 1000, 2000], rel=1e-15)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t ^ 2", r"power as a\*\*b"),
        ("V + 1", "only variable is t"),
        ("np.sin(t)", r"as in sin\(t\)"),
        ("sine(t)", "Did you mean sin"),
        ("sin(t, 2)", "does not take 2"),
        ("__import__('os').getcwd()", "not arithmetic"),
        ("3 +", "cannot read"),
        ("", "cannot read"),
        ("-" * 5000 + "t", "cannot read"),
        ("sqrt(100 - t)", "no finite value at t = "),
        ("1 / (t - 123.456)", "no finite value at t = 123.456"),
        ("floor(1e9 * t)", "changes too often"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_is_refused(text, words):
    with pytest.raises(UsageError, match=words):
        pieces(text)
