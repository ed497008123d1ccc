"""Formulas against Python's own evaluation, and what their faults say."""

import math
import random

import pytest

from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.formula import formula_text
from cellml_compile.expr.node import symbol
from cellml_compile.expr.parse import parse_formula
from tests.random_formulas import cases, plain_value


def parse(text):
    return parse_formula(text, symbol)


def only_xyz(name):
    if name not in "xyz":
        raise UnknownNameError(name)
    return symbol(name)


def value(node, point):
    return float(evaluate([node], {symbol(name): x for name, x in point.items()})[0])


def test_random_formulas_have_pythons_values_and_print_as_themselves():
    for text, point, expected in cases(random.Random(15), 1500):
        node = parse(text)
        assert value(node, point) == pytest.approx(expected, rel=1e-9, abs=1e-12), text
        assert parse_formula(formula_text(node), only_xyz) is node, text


@pytest.mark.parametrize(
    "text",
    [
        *(
            "-2**2",
            "2**-1**2",
            "2**3**2",
            "-7 % 3",
            "7 % -3",
            "-7 // 2",
            "8 / 4 / 2",
            "1 - 2 - 3",
            "1_000 + .5e1 + 2.",
        ),
        *(
            "3 > 2 > 2",
            "not 1 == 2",
            "2 and 3",
            "0 or 4",
            "1 or 0 and 0",
            "1 if 0 else 2 if 0 else 3",
            "log(8, 2)",
        ),
    ],
)
def test_precedence_is_pythons(text):
    assert value(parse(text), {}) == pytest.approx(plain_value(text, {}))


def test_mathmls_functions():
    found = [
        value(parse(text), {})
        for text in ("root(-8, 3)", "rem(-7, 3)", "factorial(4)", "arcsec(2)", "xor(1, 1)")
    ]
    assert found == pytest.approx([-2, -1, 24, math.pi / 3, 0])


def test_log_is_natural_and_says_so():
    with pytest.warns(UserWarning, match="ln or log10"):
        assert value(parse("log(10)"), {}) == pytest.approx(math.log(10))


@pytest.mark.parametrize(
    "name", ["lambda", "cell.if", "in.is", "gate.2nd", "x.y'", "exp", "é", "a b.c-d", "if"]
)
def test_any_name_can_be_written(name):
    node = 2 * symbol(name) + 1
    assert parse(formula_text(node)) is node
    assert "`" not in formula_text(node) or name in ("a b.c-d", "if")


def test_a_variable_hides_a_constant_even_if_it_is_ambiguous():
    def resolve(name):
        error = UnknownNameError(f"no {name}")
        error.ambiguous = name == "e"
        raise error

    assert parse("pi") is symbol("pi") and parse_formula("pi", resolve).value == math.pi
    with pytest.raises(UnknownNameError):
        parse_formula("e", resolve)


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("x ^ 2", 2, "a**b"),
        ("2 x", 2, "an operator"),
        ("1 + (x", 4, "never closed"),
        ("x)", 1, "closes nothing"),
        ("1 +", 3, "missing"),
        ("1 if x", 6, "'else'"),
        ("3 * expp(x)", 4, "Did you mean exp"),
        ("exp(x, 1)", 0, "at most 1"),
        ("x[0]", 1, "an operator"),
        ("open('file')", 0, "no function"),
        ("1e999", 0, "too large"),
        ("x\n+\t'a'", 4, "a value"),
    ],
)
def test_a_fault_is_shown_at_its_place(text, column, words):
    with pytest.raises(UsageError) as caught:
        parse(text)
    _, shown, mark, *_ = str(caught.value).split("\n")
    assert words in str(caught.value) and shown.split() == text.split() and mark.index("^") == column + 4


def test_length_is_no_limit_and_depth_is_refused():
    assert value(parse(" + ".join(["x"] * 3000)), {"x": 1}) == 3000
    for text in ("(" * 3000, "-" * 3000, "not " * 3000, "x**" * 3000, "exp(" * 3000):
        with pytest.raises(UsageError, match="nested"):
            parse(text + "x")
