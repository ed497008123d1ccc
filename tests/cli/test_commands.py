"""The compile form, `run`, `models` and `doctor`: results, bad input and exit statuses."""

import csv
import io
import os
import signal
import sys

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.formats import csv_output
from tests.building import CELL_UNITS, start_python
from tests.cellml_text import ode_model, write

CELL = ode_model(
    {"x": (1, "x * x * growth"), "V": (-80, "-i")}, {"i": "(V + 60) / 2", "growth": 0}, units=CELL_UNITS
)
AXON = "hodgkin_huxley_1952 --method rl"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds cell.cellml. Gives the status and both streams."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path, CELL, "cell.cellml")

    def call(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def read(text):
    header, *rows = csv.reader(io.StringIO(text))
    return header, np.array(rows, dtype=float)


def test_csv_has_time_first_and_voltage_second(command):
    status, out, err = command("run cell.cellml --duration 2 --sample 0.5 --set V=-70")
    header, rows = read(out)
    assert (status, err, header) == (0, "", ["c.t", "c.V", "c.x"])
    assert rows[:, 0].tolist() == [0, 0.5, 1, 1.5, 2]
    assert rows[:, 1] == pytest.approx(-60 - 10 * np.exp(-rows[:, 0] / 2))


def test_files_are_written_and_numbers_read_back_exactly(command, tmp_path):
    status, out, _ = command(f"run {AXON} --duration 20 --record i_Na -o out/a.csv --plot out/a.png")
    header, rows = read((tmp_path / "out/a.csv").read_text())
    trace = cc.compile("hodgkin_huxley_1952", "rl").simulate(20, sample=0.1, record=["i_Na"], checks="off")
    assert (status, header[1:]) == (0, ["membrane.V", "ina.i_Na"]) and "apd90" in out
    assert np.array_equal(rows[:, 1:].T, [trace.voltage, trace["i_Na"]])
    assert (tmp_path / "out/a.png").read_bytes().startswith(b"\x89PNG")


def test_a_guessed_step_is_reported(command, tmp_path):
    write(tmp_path, ode_model({"x": (1, "-x")}, units={"t": "second"}))
    status, out, err = command("run model.cellml --method sast1 --duration 2")
    assert status == 0 and "--dt" in err
    assert read(out)[1][-1] == pytest.approx([2, np.exp(-2)])
    assert command("run model.cellml --method sast1 --duration 2 --dt 0.1")[2] == ""


BAD = {
    "": (2, "usage"),
    "missing.cellml": (1, "missing.cellml"),
    "run missing.cellml": (1, "missing.cellml"),
    "run .": (1, "folder"),
    "broken.cellml": (1, "broken.cellml:"),
    "rnu cell.cellml": (2, "Did you mean run"),
    "cell.cellml --method sats1": (2, "Did you mean sast1"),
    "cell.cellml --method euler --option tolerance=1": (2, "no option"),
    "cell.cellml --method rl+uni --option tolerance=much": (2, "must be a number"),
    "cell.cellml --option tolerance=1e-3 --option tolerance=1e-4": (2, "twice"),
    "cell.cellml --name 2x": (2, "cannot be imported"),
    "cell.cellml --name ../x": (2, "cannot be imported"),
    "cell.cellml --name numpy": (2, "another module"),
    "cell.cellml --expose grwth": (2, "Did you mean c.growth"),
    "cell.cellml --expose V": (2, "is a state"),
    "cell.cellml -o cell.cellml/below": (1, "cannot write"),
    "cell.cellml --dump cell.cellml": (1, "cannot write"),
    "run cell.cellml --dt 0": (2, "greater than zero"),
    "run cell.cellml --dt nan": (2, "finite"),
    "run cell.cellml --dt inf": (2, "finite"),
    "run cell.cellml --method rl --dt 1e-300": (2, "too many"),
    "run cell.cellml --dt 1e-300": (2, "too small"),
    "run cell.cellml --duration soon": (2, "not a number"),
    "run cell.cellml --duration 1e13": (2, "GB"),
    "run cell.cellml --record nothing": (2, "no variable"),
    "run cell.cellml --set growth": (2, "NAME=VALUE"),
    "run cell.cellml --set growth=nan": (2, "finite"),
    "run cell.cellml --set V=1 --set V=2": (2, "twice"),
    "run cell.cellml --set i=1": (2, "cannot be set"),
    "run cell.cellml --plot picture.txt": (2, ".png"),
    "run cell.cellml --plot same.png -o same.png": (2, "both"),
    "run cell.cellml -o cell.cellml": (2, "the model itself"),
    "run cell.cellml -o .": (1, "folder"),
    "run cell.cellml -o cell.cellml/a.csv": (1, "cannot write"),
    "run cell.cellml --method rl --set growth=1 -o a.csv": (1, "c.x is not finite"),
    "run cell.cellml --set growth=1 -o a.csv": (1, "the error in c.x"),
}


@pytest.mark.parametrize("line", BAD)
def test_bad_input_gets_a_message_and_leaves_nothing(command, tmp_path, line):
    write(tmp_path, CELL[:-20], "broken.cellml")
    status, out, err = command(line)
    assert (status, out) == (BAD[line][0], "")
    assert BAD[line][1] in err
    assert sorted(os.listdir()) == ["broken.cellml", "cell.cellml"]
    assert (tmp_path / "cell.cellml").read_text() == CELL


@pytest.mark.parametrize(
    ("variable", "value", "words"),
    [
        ("CC", "no-such-compiler", "was not found"),
        ("CC", "false", "the C compiler failed"),
        ("CELLML_COMPILE_CACHE", "cell.cellml/cache", "cannot write to the cache"),
        ("CELLML_COMPILE_TARGET", "avx9", "runs only"),
    ],
)
def test_bad_environment(command, monkeypatch, variable, value, words):
    monkeypatch.setenv(variable, value)
    status, _, err = command("cell.cellml")
    assert status == 1 and words in err
    status, out, _ = command("doctor")
    assert status == 1 and words in out


def test_no_compiler_at_all(command, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    status, _, err = command("cell.cellml")
    assert status == 1 and "no C compiler was found" in err


def test_a_model_that_cannot_start_has_its_equation_named(command, tmp_path):
    write(tmp_path, ode_model({"x": (0, "w")}, {"w": "1 / x"}))
    for line, expected in (("run model.cellml", 1), ("model.cellml", 0)):
        status, _, err = command(line)
        assert status == expected and "the equation for c.w gives inf" in err


def test_dump_writes_each_stage(command, tmp_path):
    name = os.fsdecode(b"caf\xe9.cellml") if sys.platform == "linux" else "caf\xe9.cellml"
    write(tmp_path, CELL, name)
    assert command("--dump stages", name)[0] == 0
    stages = sorted((tmp_path / "stages").iterdir())
    assert [path.name for path in stages[:3]] == ["01-model.txt", "02-system.txt", "03-kernel.txt"]
    assert all("c.V" in path.read_text() for path in stages)


@pytest.mark.slow
def test_models_and_doctor(command):
    status, out, _ = command("models")
    assert status == 0 and "bondarenko_2004" in out and "Luo-Rudy 1991" in out
    status, out, _ = command("doctor")
    assert status == 0 and os.environ["CELLML_COMPILE_CACHE"] in out and "right result" in out


def test_clearing_the_cache_removes_only_builds(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CELLML_COMPILE_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    write(tmp_path, "{}", f"{'a' * 32}/manifest.json")
    write(tmp_path, "{}", "mine/manifest.json")
    command("doctor --clear-cache")
    assert sorted(os.listdir()) == ["cell.cellml", "mine"]


def test_text_stays_text_in_a_terminal_and_in_csv(command):
    assert "\x1b" not in command("run cell.cellml --record", "\x1b[2J")[2]
    assert "\x1b" not in command("run", "\x1b[2J.cellml")[2]
    stream = io.StringIO()
    csv_output.write_columns(stream, {"=1+1": np.ones(1), 'a,"b"\n': -np.ones(1)})
    header, rows = read(stream.getvalue())
    assert (header, rows.tolist()) == (["'=1+1", 'a,"b"\n'], [[1, -1]])


@pytest.mark.skipif(os.name == "nt", reason="needs SIGINT")
def test_ctrl_c_stops_a_run_and_keeps_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    # A job that a shell starts in the background inherits an ignored SIGINT.
    script = "import runpy, signal; signal.signal(2, signal.default_int_handler)\n"
    script += "runpy.run_module('cellml_compile', run_name='__main__')"
    with start_python(
        "-c", script, *f"run {AXON} --duration 1e10 --sample 1e7 -o a.csv".split(), cwd=tmp_path
    ) as process:
        try:
            assert "%" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, err.splitlines()[-1]) == (130, "interrupted")
    assert os.listdir(tmp_path) == ["a.csv"] and (tmp_path / "a.csv").read_text() == "old"


def test_a_closed_pipe_is_no_error_message():
    with start_python("-m", "cellml_compile", "run", *AXON.split()) as process:
        assert "membrane.V" in process.stdout.readline()
        process.stdout.close()
        assert "rror" not in process.stderr.read()
