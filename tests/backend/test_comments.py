"""What the generated C says about itself is true."""

import re
from dataclasses import replace
from functools import cache

import pytest

from cellml_compile.pipeline import stages
from cellml_compile.pipeline.dump import Dump
from cellml_compile.settings import read_settings
from tests.building import CELL_UNITS, loaded
from tests.cellml_text import ode_model

CELL = ode_model(
    {
        "V": (-80, "-g * m * h * (V - 50) - 0.1 * (V + 80)"),
        "m": (0.1, "alpha_m * (1 - m) - beta_m * m"),
        "h": (0.9, "alpha_h * (1 - h) - beta_h * h"),
    },
    {"g": 2, "alpha_m": "exp(V / 20)", "beta_m": "exp(-V / 30)"}
    | {"alpha_h": "exp(-V / 25)", "beta_h": "1 / (1 + exp(-V / 9))"},
    units=CELL_UNITS,
)


@cache
def code_of(method, **choices):
    model = loaded(CELL)
    settings = replace(read_settings(model.path, method, **choices), hold_voltage=True)
    return stages.generate(model, settings, Dump())[2].code


@pytest.mark.parametrize("method", ["rl", "rosenbrock"])
def test_the_contents_give_the_line_of_every_section(method):
    lines = code_of(method).splitlines()
    opening = "\n".join(lines[: lines.index(" * States, in order:")])
    listed = {int(line): title for line, title in re.findall(r"(?m)^ \* +(\d+)  (.*)", opening)}
    assert list(listed) == [at + 1 for at, line in enumerate(lines) if line.startswith("/* ---- ")]
    assert all(lines[line - 1].startswith(f"/* ---- {title}") for line, title in listed.items())
    assert re.search(r'read "(.*)"', opening)[1] in listed.values()


@pytest.mark.parametrize("precision", ["double", "single"])
def test_each_new_state_is_named(precision):
    stored = re.findall(r"next\[(\d)\] = .*; /\* (.*) \*/", code_of("rl", precision=precision))
    assert sorted(stored) == [("0", "c.V"), ("1", "c.m"), ("2", "c.h")]


def test_a_column_is_told_by_its_gate_and_its_rates():
    code = code_of("rl")
    labels = dict(re.findall(r"/\* row1\[(\d+)\]: (.*) \*/", code))
    assert labels == dict(re.findall(r"column\[(\d+)\] = .*; /\* (.*) \*/", code))
    for at, gate, other in ((1, "m", "h"), (2, "h", "m")):
        columns = re.findall(r"row1\[(\d+)\]", re.search(rf"next\[{at}\] = .*", code)[0])
        assert len(columns) == 2
        for label in map(labels.get, columns):
            assert (
                f"the step of c.{gate}" in label and f"c.alpha_{gate}" in label and f"_{other}" not in label
            )


def test_the_inputs_are_listed_in_the_order_in_which_they_are_read():
    code = code_of("rl", expose=("g",))
    listed = re.findall(r"\d  (.*) \[", code[code.index("Inputs, in order") : code.index("#if")])
    assert listed == ["c.g", "stimulus from outside", "potential to hold, or NaN"]
    assert "c__g = in[0];" in code and "in[2] == in[2]" in code


@pytest.mark.parametrize(("method", "routine"), [("rosenbrock", "linearise"), ("cvode", "jacobian")])
def test_each_entry_of_an_adaptive_jacobian_is_named(method, routine):
    body = code_of(method).partition(f"CC_CALLED void {routine}(")[2].partition("\n}")[0]
    named = re.findall(r"out\[(\d+)\] = .*; /\* the slope of c.(\w)'s rate in c.(\w) \*/", body)
    assert sorted(y + x for _, y, x in named) == ["VV", "Vh", "Vm", "hV", "hh", "mV", "mm"]
    assert max(int(at) for at, _, _ in named) == body.count("out[") - 1
