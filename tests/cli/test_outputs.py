"""No command loses a file: an input, one that no run wrote, or another run's."""

import csv
import io
import os
import stat
from pathlib import Path

import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.files import claimed, replacing
from cellml_compile.formats.csv_output import write_rows
from tests.building import CELL_UNITS, start_python
from tests.cellml_text import model, ode_model, write

CELL = ode_model(
    {"V": (-80, "-(V + 80) / tau - i_stim")},
    {"tau": 10, "i_stim": "-1000 if rem(t, 100) < 0.1 else 0"},
    units=CELL_UNITS,
)
POPULATION = "population top.cellml --parameters cells.csv --beats 1"


def importing(file):
    return model(f'<import xlink:href="{file}"><component name="c" component_ref="c"/></import>')


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in {
        "top": importing("middle.cellml"),
        "middle": importing("cell.cellml"),
        "cell": CELL,
    }.items():
        write(tmp_path, text, f"{name}.cellml")
    Path("cells.csv").write_text("tau\n5\n")
    return lambda line: (main(line.split()), capsys.readouterr().err)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize("source", ["top.cellml", "cell.cellml"])
@pytest.mark.parametrize(
    "line",
    [f"{POPULATION} -o", f"{POPULATION} --plot", "explain top.cellml --latex", "stiffness top.cellml --plot"],
)
def test_no_output_replaces_the_model_or_an_import(command, line, source, link):
    link(source, "out.png")
    before = contents()
    status, err = command(f"{line} out.png")
    assert status == 2 and "would be overwritten" in err and contents() == before


def test_a_table_is_not_lost_under_another_spelling_or_as_a_resume_file(command):
    os.link("cells.csv", "out.csv.resume")
    before = contents()
    for flags in ("-o missing/../cells.csv", "-o out.csv --restart"):
        status, err = command(f"{POPULATION} {flags}")
        assert status == 2 and "is the table of parameters" in err and contents() == before


def test_what_is_replaced_keeps_its_permissions(tmp_path):
    (folder := tmp_path / "folder").mkdir(0o710)
    (file := folder / "file").touch(0o600)
    with replacing(file) as draft:
        draft.write_text("first")
    with replacing(folder, folder=True) as draft:
        draft.mkdir()
        (draft / "file").write_text("second")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o710, 0o600]
    assert file.read_text() == "second"


def test_an_output_is_one_runs_until_that_is_killed(command, tmp_path):
    script = (
        "import pathlib, time; from cellml_compile.files import claimed\n"
        "with claimed(pathlib.Path('out.csv')): print(flush=True); time.sleep(600)"
    )
    os.symlink("out.csv", "link.csv")
    before = set(contents())
    with start_python("-c", script, cwd=tmp_path) as other:
        try:
            other.stdout.readline()
            status, err = command(f"{POPULATION} -o link.csv")
        finally:
            other.kill()
    assert status == 1 and "another run is writing to link.csv" in err
    assert command(f"{POPULATION} -o out.csv")[0] == 0
    assert set(contents()) - before == {Path("out.csv"), Path("link.csv")}
    with claimed(Path("kept")), pytest.raises(cc.Error, match="another run"):
        cc.population(cc.compile("top.cellml"), "cells.csv", resume="kept")


def test_a_dump_replaces_only_a_dump(command):
    line = "top.cellml --source-only --method euler --dump stages"
    assert command(line)[0] == command(line)[0] == 0
    Path("stages/02-system.txt").write_text("# my notes")
    status, err = command(line)
    assert status == 1 and "did not write it" in err
    assert Path("stages/02-system.txt").read_text() == "# my notes"
    Path("stages/01-model.txt").write_text(
        "# model test: time c.t, voltage c.V\n"
    )  # As the first releases wrote.
    assert command(line)[0] == 0


def test_a_package_is_not_replaced_at_the_cost_of_a_model_or_a_link(command):
    flags, copy = "--method euler --name p -o .", Path("p/model/cell.cellml")
    assert command(f"top.cellml {flags}")[0] == 0
    assert command(f"{copy} {flags}")[0] == 0
    copy.write_text(edited := CELL.replace("1000", "900"))
    status, err = command(f"top.cellml {flags}")
    assert status == 1 and "has been edited" in err and copy.read_text() == edited
    copy.write_text(CELL)
    os.symlink("..", "p/mine")
    status, err = command(f"top.cellml {flags}")
    assert status == 1 and "it holds mine" in err


def test_text_in_a_csv_is_neither_a_formula_nor_split():
    formulas, others = ["=1+1", " @x", "-a", "\t1", "\n=1"], ["a\r=1", "a;=1", 'a,"b"', "", "µ"]
    write_rows(stream := io.StringIO(newline=""), [[*formulas, *others, -1.5]])
    stream.seek(0)
    assert list(csv.reader(stream)) == [[*(f"'{text}" for text in formulas), *others, "-1.5"]]
    assert '"a;=1"' in stream.getvalue()
