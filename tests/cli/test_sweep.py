"""`run --sweep` and `--phase`."""

import io
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.cellml_text import ode_model

# A circle about (a, 0). With `b` above zero, `x` blows up.
TEXT = ode_model({"x": (2, "b * x * x - y"), "y": (0, "x - a")}, {"a": 1, "b": 0})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.cellml").write_text(TEXT, encoding="utf-8")

    def call(line, model="m.cellml"):
        try:
            status = main(["run", model, *line.split()])
        except SystemExit as end:
            status = end.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def figures(monkeypatch):
    """Those that were to be saved."""
    kept = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: (kept.append(figure), path.write_text("")))
    return kept


def test_a_sweep_has_rows_for_each_value(run):
    status, out, err = run("--sweep x=8:2:3:log --duration 3 --sample 0.5 --record dot(y)")
    assert (status, out.splitlines()[0]) == (0, "c.t,initial(c.x),dot(c.y)")
    time, start, rate = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1).T
    assert start.tolist() == [8] * 7 + [4] * 7 + [2] * 7
    np.testing.assert_allclose(rate, (start - 1) * np.cos(time), atol=1e-4)
    assert err.splitlines()[3].split()[:2] == ["1", "4"]


def test_a_swept_constant_that_is_clamped_has_a_column_for_each_meaning(run):
    Path("p.csv").write_text("time,a\n0,7\n1,free\n", encoding="utf-8")
    _, out, _ = run("--sweep a=2:3:2 --protocol p.csv --duration 1 --sample 1 --record a")
    assert out.splitlines()[0] == "c.t,unclamped(c.a),c.a"
    rows = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1)
    assert rows.tolist() == [[0, 2, 7], [1, 2, 2], [0, 3, 7], [1, 3, 3]]


@pytest.mark.filterwarnings("default")
def test_a_failed_cell_is_told_and_does_not_flatten_the_picture(run, figures):
    status, out, err = run("--sweep b=0:1:2 --duration 3 --plot p.png")
    assert status == 0 and "1 of 2 cells (1) failed" in err
    assert [line.split()[-1] for line in out.splitlines()[2:]] == ["ok", "failed"]
    assert figures[0].axes[0].get_ylim()[1] < 2.2
    status, _, err = run("--sweep b=1:2:2 --duration 3 -o all.csv")
    assert status == 1 and "every cell failed" in err and not Path("all.csv").exists()


def test_a_phase_plane_has_the_path_and_the_nullclines(run, figures):
    assert run("--duration 7 --phase y x --plot p.png")[0] == 0
    plane = figures[0].axes[0]
    y, x = plane.lines[0].get_data()
    np.testing.assert_allclose(np.hypot(x - 1, y), 1, atol=1e-4)
    still_y, still_x = (each.get_paths()[0].vertices for each in plane.collections[1:3])
    np.testing.assert_allclose(still_y[:, 1], 1, atol=1e-9)
    np.testing.assert_allclose(still_x[:, 0], 0, atol=1e-9)


@pytest.mark.slow
def test_each_cell_of_a_sweep_gets_its_own_steady_state(run):
    status, out, _ = run("--sweep ina.g_Na=8:23:2 --pace 400 --steady -o s.csv", "luo_rudy_1991")
    header, _, *rows = (line.split() for line in out.splitlines())
    assert status == 0 and len(rows) == 2
    stepper = cc.compile("luo_rudy_1991")
    for row in rows:
        given = {"parameters": {"ina.g_Na": float(row[1])}, "protocol": cc.Pacing(400)}
        trace = stepper.simulate(500, state=cc.steady_state(stepper, **given).state, **given)
        assert float(row[header.index("apd90")]) == pytest.approx(cc.biomarkers(trace)["apd90"][0], abs=0.02)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--sweep a=0:1", "expected VAR=LOW:HIGH:N"),
        ("--sweep a=0:1:2.5", "whole number"),
        ("--sweep a=0:1:3:log", "above zero"),
        ("--sweep a=0:1:1e15", "GB"),
        ("--sweep a=0:1:3 --sweep b=0:1:3", "one variable"),
        ("--sweep a=0:1:3 --set c.a=2", "both set and swept"),
        ("--sweep a=0:1:3 --save-state s.json", "saves one cell"),
        ("--sweep t=0:1:3", "cannot be set"),
        ("--phase x y", "needs --plot"),
        ("--phase x z --plot p.png", "no variable 'z'"),
    ],
)
def test_bad_usage(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "") and message in err
