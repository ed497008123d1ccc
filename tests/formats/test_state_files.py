"""A state is saved and loaded by name."""

import json

import pytest

import cellml_compile as cc
from tests.building import build
from tests.cellml_text import ode_model

UNITS = {"t": "second", "V": "volt"}
CELL = ode_model({"V": (-0.08, "-V"), "x": (1, "-x")}, units=UNITS)


@pytest.fixture
def saved(tmp_path):
    cc.save_state(tmp_path / "state.json", build(CELL), [-80 / 3, 1e-300])
    return tmp_path / "state.json"


def test_values_come_back_exactly_and_by_name(saved):
    assert cc.load_state(saved, build(CELL)).tolist() == [-80 / 3, 1e-300]
    reordered = build(ode_model({"x": (1, "-x"), "V": (-0.08, "-V")}, units=UNITS))
    assert cc.load_state(str(saved), reordered).tolist() == [1e-300, -80 / 3]


def test_the_first_version_of_the_format(saved):
    states = {"c.V": {"value": -80 / 3, "units": "mV"}, "c.x": {"value": 1e-300, "units": "dimensionless"}}
    expected = {"format": "cellml-compile state", "version": 1, "model": "test", "states": states}
    assert json.loads(saved.read_text()) == expected


def test_other_units_are_refused(saved):
    with pytest.raises(cc.Error, match=r"c\.V in 'mV', but this run has it in 'volt'"):
        cc.load_state(saved, build(CELL, units="file"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"c.x"', '"c.y"', "lacks c.x, and has c.y"),
        ('"c.x"', '"c.V"', "given twice"),
        ('"version": 1', '"version": 2', "Upgrade"),
        ('"version": 1', '"version": "1"', "damaged"),
        ("1e-300", "NaN", "value of c.x must be a finite number"),
        ("1e-300", '"1"', "value of c.x must be a finite number"),
        ('"value"', '"size"', "damaged"),
        ("}\n}", "", "damaged.*line"),
        ("cellml-compile", "another", "no state file"),
    ],
)
def test_a_file_that_does_not_fit(saved, old, new, message):
    saved.write_text(saved.read_text().replace(old, new))
    with pytest.raises(cc.Error, match=message):
        cc.load_state(saved, build(CELL))


@pytest.mark.parametrize("state", [[1.0], [1.0, float("nan")]])
def test_a_bad_state_leaves_the_old_file(saved, state):
    before = saved.read_bytes()
    with pytest.raises(cc.Error):
        cc.save_state(saved, build(CELL), state)
    assert saved.read_bytes() == before
