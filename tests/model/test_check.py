"""`check_file` as a whole: what is an error, what is a warning, and the public conformance suite."""

import random
import re

import pytest

from cellml_compile.model.check import check_file
from cellml_compile.resources import bundled_models
from tests.cellml_text import component, connection, model, ode_model, reset, variable, write

INVALID_FOLDERS = ("invalid", "duplicate_connections", "unit_deca", "units_empty")
# docs/measurements.md gives the reason for each of these.
OTHER_VERDICT = {
    "3.4.3.7.variable_with_initial_value_variable",
    "4.math_and_initial_value",
    "4.math_overdefined",
}
OTHER_UNITS = {
    "5.2.7.unit_checking_piecewise_2",
    "C.3.3.unit_checking_power_fraction",
    "C.3.3.unit_checking_power_half",
}


def test_every_fault_is_found_in_one_pass_and_in_order(tmp_path):
    text = model(component("c", ["V:mV", "t=1:ms", variable("9", 1), "k=1:furlong"], "V = t", "k = missing"))
    found = [(fault.place.line, fault.severity) for fault in check_file(write(tmp_path, text))]
    assert found == [(5, "error"), (6, "error"), (8, "warning"), (9, "error")]


@pytest.mark.parametrize("equations", [["x = k"], ["k = 1", "x = 1", "x = 2"]], ids=["undefined", "twice"])
def test_a_model_that_cannot_be_solved_is_valid(tmp_path, equations):
    faults = check_file(write(tmp_path, model(component("c", "x k", *equations))))
    assert {fault.severity for fault in faults} == {"warning"}


@pytest.mark.parametrize(("version", "severity"), [("1.1", "warning"), ("2.0", "error")])
def test_connected_units_must_convert(tmp_path, version, severity):
    ways = (
        [{"interface": "public"}] * 2
        if version == "2.0"
        else [{"public_interface": w} for w in ("out", "in")]
    )
    parts = (
        component("a", [variable("x", 1, "mV", **ways[0])]),
        component("b", [variable("x", None, "ms", **ways[1])]),
    )
    (fault,) = check_file(
        write(tmp_path, model(*parts, connection("a", "b", "x", version=version), version=version))
    )
    assert fault.severity == severity and "do not convert" in fault.message


def test_a_missing_import_is_reported_once(tmp_path):
    text = model('<import xlink:href="gone.cellml">', '<component name="c" component_ref="c"/>', "</import>")
    (fault,) = check_file(write(tmp_path, text))
    assert fault.severity == "error" and "gone.cellml does not exist" in fault.message


def test_messages_are_short_and_cannot_drive_a_terminal(tmp_path):
    (fault,) = check_file(write(tmp_path, model(name="a&#x9b;2J&#13;&#10;&#x202e;" + "b" * 100_000)))
    assert fault.message.isprintable() and r"a\x9b2J\r\n\u202e" in fault.message and len(fault.message) < 2000


@pytest.mark.parametrize("name", bundled_models())
def test_a_bundled_model_is_clean(name):
    assert check_file(bundled_models()[name]) == []


def test_mutated_files_give_diagnostics_and_no_traceback(tmp_path):
    rate = "(x**2 if t > 1 else root(k, degree=3)) - ln(x)"
    tokens = re.findall(
        r'<[^>]*/>|"[^"]*"|\w+|.', ode_model({"x": (1, rate)}, {"k": 2}, extra=reset("x", "t", 1, 0))
    )
    swappable = [index for index, token in enumerate(tokens) if token.startswith('"') or token.endswith("/>")]
    generator = random.Random(1)
    verdicts = set()
    for _ in range(300):
        mutant = list(tokens)
        for index in generator.sample(swappable, 2):
            alike = [tokens[other] for other in swappable if tokens[other][0] == tokens[index][0]]
            mutant[index] = generator.choice(alike)
        verdicts |= {fault.severity for fault in check_file(write(tmp_path, "".join(mutant)))}
    assert verdicts == {"error", "warning"}


def test_the_conformance_suite(shared):
    other_verdict, other_units = set(), set()
    for path in (shared / "conformance" / "cellml_1_0").glob("*/*.cellml"):
        faults, folder = check_file(path), path.parent.name
        if any(fault.severity == "error" for fault in faults) != (folder in INVALID_FOLDERS):
            other_verdict.add(path.stem)
        warned = any(re.search("differ in units|be dimensionless|do not convert", f.message) for f in faults)
        if folder.startswith("unit_c") and warned != folder.endswith(("_inconsistent", "_inconvertible")):
            other_units.add(path.stem)
        assert faults or folder not in ("booleans", "overdefined"), path
    assert (other_verdict, other_units) == (OTHER_VERDICT, OTHER_UNITS)
