"""A factor multiplies what the model makes a variable, given the cell's other values."""

import csv
import io

import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.building import CELL_UNITS, build
from tests.cellml_text import ode_model, write

CELL = ode_model(
    {"V": ("start", "-g * (V + 80) - i_stim")},
    {
        "kind": 0,
        "base": 0.1,
        "typed": "base * (3 if kind == 1 else 0 if kind == 2 else 1)",
        "g": "2 * typed",
        "start": "-80 - kind - base",
        "i_stim": "-1000 if rem(t, 100) < 0.1 else 0",
    },
    units=CELL_UNITS | {"start": "mV"},
    version="1.1",
)


def test_factors_apply_to_what_set_makes_of_the_model(tmp_path, capsys):
    words = ["population", write(tmp_path, CELL), "--scale", "--beats=1", "--count=1", "--vary=g=2:2"]
    assert main([*words, "--vary=V=0.5:0.5", "--set=kind=1"]) == 0
    (row,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert [float(row[name]) for name in ("g", "V", "kind")] == pytest.approx([1.2, -40.55, 1])
    assert main([*words, "--set=kind=2"]) == 2
    assert "c.g is 0 in the model with the given kind" in capsys.readouterr().err


def test_factors_of_a_constant_and_of_one_that_follows_it_multiply():
    found = cc.population(build(CELL, "rosenbrock"), {"g": 3, "base": [1, 2, 0]}, scale=True, beats=1)
    assert found["g"] == pytest.approx([0.6, 1.2, 0])
