"""Configurations as people write them, and their faults."""

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from cellml_compile.tissue.configuration.config import read_config
from cellml_compile.tissue.configuration.quantities import convert
from tests.building import ROOT
from tests.tissues import excitable, mm, saved

STRAND = (ROOT / "examples/strand.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "units", "value"),
    [
        ("1.75 mS/cm", "S/m", 0.175),
        ("1400 /cm", "/mm", 140),
        ("1400 1/cm", "/mm", 140),
        ("1400 cm^-1", "/mm", 140),
        ("1400 cm⁻¹", "/mm", 140),
        ("0.01 F/m2", "uF/cm^2", 1),
        ("1 µF cm-2", "uF/cm^2", 1),
        ("−5e4 μA/cm³", "uA/mm^3", -50),
        ("3 pA/pF", "uA/uF", 3),
        ("100um", "mm", 0.1),
        ("0.5\N{NO-BREAK SPACE}s", "ms", 500),
        ("30°", "deg", 30),
        (0, "ms", 0),
    ],
)
def test_a_quantity_is_converted_exactly(text, units, value):
    assert convert(text, units) == (value, units)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (0.1, 'needs its units, as in "0.1 mm"'),
        ("0,1 mm", "decimal point"),
        ("50 000 mm", "between thousands"),
        ("1 ms", "ms cannot be converted to mm"),
        ("1 MM", "no unit"),
        ("1e999 mm", "too large"),
        ("nan mm", "must be a number"),
        (True, "must be a number"),
    ],
)
def test_a_bad_quantity_says_why(text, cause):
    with pytest.raises(ValueError, match=cause):
        convert(text, "mm")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "conductivity =",
            "conductivty =",
            "tissue.conductivty is an unknown key. Did you mean conductivity?",
        ),
        ("[[stimulus]]", "[[stimuli]]", "stimuli is an unknown key. Did you mean stimulus?"),
        ('at = ["1 cm"]', 'at = ["2 cm"]', "probe[2].at has 20 mm, and the grid reaches from 0 to 10 mm"),
        ('"0.01 cm"', "0.01", "grid.spacing is 0.01: it needs its units"),
        (
            'size = ["1 cm"]',
            'size = ["1.005 cm"]',
            "grid.size has 10.05 mm, which is no multiple of the spacing",
        ),
        ('"0.005 ms"', '"-1 ms"', "solver.step must be greater than zero"),
        ('to = ["0.1 cm"]', 'to = ["1 mm", "1 mm"]', "stimulus[1].to must list a length for each axis (1)"),
        ('frames = "10 ms"', "frames = true", "output.frames is True: it must be a number and its units"),
        ("# The strand", "version = 2 #", "version is 2, and this cellml-compile reads version 1"),
    ],
)
def test_a_fault_names_its_line(tmp_path, old, new, message):
    (path := tmp_path / "a.toml").write_text(STRAND.replace(old, new), encoding="utf-8")
    with pytest.raises(UsageError) as error:
        cc.Tissue(path)
    assert f"a.toml:{STRAND[: STRAND.index(old)].count(chr(10)) + 1}: {message}" in str(error.value)


PULSE = {"duration": "1 ms", "current": "-1 uA/uF"}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"cell": {"method": "rush"}}, "cell: .*method"),
        ({"cell": {"parameters": {"g_Naa": 1}}}, "cell: .*Did you mean ina.g_Na"),
        ({"cell": {"parameters": {"g_Na": "1 mS/uF"}}}, "cell.parameters.g_Na must be a finite number"),
        ({"cell": {"state": {"V": np.full((11, 6), np.nan)}}}, "must be finite"),
        ({"cell": {"rtol": 1e-3}}, "takes fixed steps"),
        ({"solver": {"order": 2, "coupling": "current"}}, "first order"),
        ({"solver": {"order": True}}, "must be 1 or 2"),
        ({"tissue": {"mask": np.ones((6, 11))}}, r"has shape \(6, 11\), and the nodes need \(11, 6\)"),
        ({"tissue": {"mask": np.zeros((11, 6))}}, "tissue holds no node"),
        ({"tissue": {"mask": "absent.npy"}}, "absent.npy, which cannot be read"),
        ({"tissue": {"mask": __file__}}, "no array from numpy.save"),
        ({"tissue": {"fibres": 30}}, 'as in "30 deg"'),
        ({"tissue": {"fibres": [0, 0], "conductivity": {"along": "1 S/m", "across": 0}}}, "no direction"),
        ({"stimulus": [PULSE]}, r"stimulus\[1\] needs a place"),
        ({"stimulus": [PULSE | {"from": mm(0.05, 0), "to": mm(0.1, 1)}]}, r"stimulus\[1\] holds no node"),
        (
            {"stimulus": [PULSE | {"region": "apx"}], "region": [{"name": "apex", "to": mm(1, 1)}]},
            "Did you mean apex",
        ),
        ({"stimulus": [PULSE | {"to": mm(1, 1), "kind": "extracellular"}]}, r"needs a \[bidomain\]"),
        ({"region": [{"from": mm(3, 3), "conductivity": 0}]}, r"region\[1\] holds no node"),
        ({"probe": [{"at": mm(0, 0), "name": "time"}]}, "which another has too"),
        ({"probe": [{"at": mm(0, 0), "record": ["ina.nothing"]}]}, "no variable"),
        ({"probe": [{"at": mm(2, 1)}], "tissue": {"to": mm(1, 1)}}, "lies outside the tissue"),
        ({"grid": {"spacing": "10 nm"}}, r"a grid of 200001 x 100001 nodes would take .* GB"),
    ],
)
def test_what_cannot_run_is_refused(tables, message):
    with pytest.raises(UsageError, match=message):
        cc.Tissue(excitable(2, 1, **tables))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_as_windows_saves_it(tmp_path, encoding):
    (path := tmp_path / "a.toml").write_bytes(
        STRAND.replace("uF/cm^2", "µF/cm²").replace("\n", "\r\n").encode(encoding)
    )
    assert read_config(path) == read_config(ROOT / "examples/strand.toml")


def test_a_quantity_with_no_quotes_is_shown(tmp_path):
    (path := tmp_path / "a.toml").write_text(STRAND.replace('"0.01 cm"', "0.01 cm"), encoding="utf-8")
    with pytest.raises(UsageError, match=r"not valid TOML.*line 6.*\n  spacing = 0.01 cm\n.*straight quotes"):
        cc.Tissue(path)


def test_paths_are_relative_to_the_file(tmp_path):
    np.save(tmp_path / "mask.npy", mask := np.arange(11) < 8)
    (tmp_path / "cell.cellml").write_bytes((ROOT / "models_cellml/hodgkin_huxley_1952.cellml").read_bytes())
    tissue = cc.Tissue(
        saved(tmp_path, excitable(2, tissue={"mask": "mask.npy"}, cell={"model": "cell.cellml"}))
    )
    assert np.array_equal(np.isfinite(tissue.voltage), mask)
