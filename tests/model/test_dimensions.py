"""Units and truth values inside equations."""

import pytest

from cellml_compile.cellml.imports import ImportedFiles
from cellml_compile.cellml.source import open_source
from cellml_compile.model.dimensions import check_dimensions
from cellml_compile.model.units import UnitsTable
from tests.cellml_text import component, model, reset, write

VARIABLES = "t:ms V:mV E:mV U:volt A:area L:metre x n=2 m slope:mV_per_ms bad:undefined"
UNITS = """<units name="area"><unit units="metre" exponent="2"/></units>
<units name="mV_per_ms"><unit units="mV"/><unit units="ms" exponent="-1"/></units>"""


def mismatches(folder, *equations, extra=""):
    library = ImportedFiles(
        open_source(write(folder, model(UNITS, component("c", VARIABLES, *equations, extra=extra))))
    )
    return [str(fault) for fault in check_dimensions(library.main, UnitsTable(library))]


@pytest.mark.parametrize(
    "equation",
    [
        "V = -E + 2*abs(E) - max(V, E)",
        "d(V) = slope",
        "d(V, 2) = slope/t",
        "x = exp(V/E) + log(x, logbase=2) + pi",
        "A = L**2",
        "A = L**n",
        "L = A**(1/2)",
        "L = (L*A)**0.333",
        "1/L = L**-1",
        "L = sqrt(A)",
        "L = root(A*L, degree=3)",
        "x = L**m/(L**m + A)",
        "x = x**m",
        "V = E if V > E and not x == 1 else infinity",
        "V = bad + E",
    ],
)
def test_consistent_units_pass(tmp_path, equation):
    assert mismatches(tmp_path, equation) == []


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ("V = t", "V in mV, and t in ms"),
        ("V = U", "factor of 1000"),
        ("V = 2*(E + t)", "operands of <plus/>"),
        ("d(V) = E", "an expression in mV_per_ms, and E in mV"),
        ("x = V*t", "an expression in mV*ms"),
        ("x = exp(V)", "must be dimensionless, but is V in mV"),
        ("x = exp(U/V)", "factor of 1000"),
        ("x = 2**V", "an exponent"),
        ("x = root(x, degree=V)", "the degree"),
        ("L = L**n", "an expression in area"),
        ("x = 1 if V > t else 0", "operands of <gt/>"),
        ("V = E if x > 0 else U", "branches"),
        ("x = 1 + (V > E)", "a truth value where a number belongs"),
        ("x = 1 if V else 0", "a number where a condition belongs"),
    ],
)
def test_a_mismatch_is_reported_once(tmp_path, equation, cause):
    (fault,) = mismatches(tmp_path, equation)
    assert ": warning: " in fault and cause in fault


def test_an_initial_value_is_not_taken_for_a_constant_exponent(tmp_path):
    assert mismatches(tmp_path, "d(n) = 1/t", "L = L**n") == []


def test_the_values_of_a_reset_are_checked(tmp_path):
    (fault,) = mismatches(tmp_path, extra=reset("V", "t", "t", "U"))
    assert "V in mV, and U in volt" in fault
