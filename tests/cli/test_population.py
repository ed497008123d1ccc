"""`population`, as a user calls it."""

import csv
import io
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.building import start_python

TABLE = "\ufeffTwo cells\n\nname;g_Na;Ko\n=wild;23;5,4\n;;\nbroken;12,5;-1\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text(TABLE, encoding="utf-8")
    return lambda line: (main(["population", "luo_rudy_1991", *line.split()]), *capsys.readouterr())


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.slow
def test_a_table_gives_a_row_per_cell_and_a_picture(run):
    status, out, _ = run("--parameters t.csv --beats 2 --apd 30 -o out/a.csv --plot out/a.png")
    assert status == 0 and "2 cells at beat 2: 1 ok, 1 diverged" in out
    wild, broken = rows(Path("out/a.csv").read_text())
    expected = cc.population(cc.compile("luo_rudy_1991"), "t.csv", beats=2, levels=30)
    assert list(wild) == list(expected)
    assert (wild["name"], wild["Ko"], float(wild["apd30"])) == ("'=wild", "5.4", expected["apd30"][0])
    assert (broken["g_Na"], broken["apd90"], broken["status"]) == ("12.5", "nan", "diverged")
    assert broken["cause"].startswith("ions.")
    assert Path("out/a.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.csv", "a.png"]


def test_factors_leave_set_values_alone_and_the_csv_is_printed(run):
    status, out, err = run("--vary g_Na=0.5:1:log --count 4 --seed 3 --scale --set Ko=4 --steady --pace 700")
    assert status == 0 and "4 cells at steady state: 4 ok" in err
    assert all(
        11.5 < float(row["g_Na"]) < 23 and (row["Ko"], row["period"]) == ("4.0", "1") for row in rows(out)
    )


def test_kept_states_and_traces_are_saved_and_a_later_run_starts_from_them(run):
    status, out, _ = run(
        "--parameters t.csv --beats 2 --integrate q=i_K1 --keep state --keep trace -o a.csv --plot a.png"
    )
    assert status == 0 and "*ms" in out and list(rows(Path("a.csv").read_text())[0])[-1] == "q"
    with np.load("a.npz") as kept:
        assert kept["version"] == 1 and kept["trace"].shape == kept["time"].shape == (2, 2001)
        assert kept["trace"][0].max() > 30 and np.isnan(kept["state"][1]).all()
    later, whole = (
        rows(run(f"--parameters t.csv {how}")[1]) for how in ("--beats 1 --state a.npz", "--beats 3")
    )
    assert float(later[0]["apd90"]) == pytest.approx(float(whole[0]["apd90"]), abs=0.1)
    assert later[1]["status"] == "no state"
    Path("cut.npz").write_bytes(Path("a.npz").read_bytes()[:500])
    for line, message in {
        "--state a.npz --keep state -o a.csv": "a.npz is the saved state, and would be overwritten",
        "--state cut.npz": "cut.npz is damaged",
        "--parameters t.csv --keep state": "--keep needs a file",
        "--parameters t.csv --duration 5 --steady": "not both",
    }.items():
        status, _, err = run(line)
        assert status and message in err


def test_a_run_in_which_every_cell_fails_has_failed(run):
    status, _, err = run("--vary g_Na=10:20 --count 2 --set Ko=-1 --beats 1 -o a.csv --plot a.svg")
    assert status == 1 and "every cell failed" in err
    assert [row["status"] for row in rows(Path("a.csv").read_text())] == ["diverged"] * 2


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "give the cells"),
        ("--parameters none.csv", 2, "cannot read none.csv"),
        ("--parameters t.csv -o t.csv", 2, "would be overwritten"),
        ("--parameters t.csv -o t.csv/a.csv", 1, "t.csv is not a folder"),
        ("--parameters t.csv -o .", 1, "it is a folder"),
        ("--parameters t.csv --plot a.txt", 2, "format"),
        ("--parameters t.csv --seed 1", 2, "--vary"),
        ("--parameters t.csv --set Ko=3", 2, "set twice"),
        ("--parameters t.csv -o a.csv --resume", 2, "no a.csv.resume"),
        ("--vary Ko=4:5", 2, "--count"),
    ],
)
def test_bad_usage(run, line, status, message):
    found, out, err = run(line)
    assert (found, out) == (status, "") and message in err


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_to_the_same_file(run, tmp_path, how):
    line = "--vary g_Na=10:30 --vary Ko=4:6 --count 64 --beats 10 --threads 1 -o"
    # Each batch after the first waits for ever, so the signal always comes midway.
    script = (
        "import itertools, signal, sys, time; from cellml_compile.cli.main import main\n"
        "from cellml_compile.studies.population import study, workers\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "real, calls, study._BEATS_PER_BATCH = workers.run_batch, itertools.count(), 1\n"
        "def stalled(experiment, cells, tick):\n"
        "    while next(calls): tick(0), time.sleep(0.05)\n"
        "    return real(experiment, cells, tick)\n"
        "workers.run_batch = stalled\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    with start_python(
        "-c", script, "population", "luo_rudy_1991", *line.split(), "a.csv", cwd=tmp_path
    ) as process:
        while not Path("a.csv.resume").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(how)
        assert process.wait() == (130 if how == signal.SIGINT else -how)
    assert not Path("a.csv").exists()
    assert run(f"--seed 1 {line} a.csv")[0] == 2
    status, _, err = run(f"{line} a.csv")
    assert status == 0 and "16 of 64 cells are done" in err
    assert not Path("a.csv.resume").exists()
    Path("b.csv.resume").write_text("damaged")
    assert [run(f"{flag} {line} b.csv")[0] for flag in ("--resume", "--restart")] == [1, 0]
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()
