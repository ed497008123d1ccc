"""`run` with protocols, steady states and saved states."""

import io
import os
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs Luo-Rudy with these options, and this text in p.csv. Gives the status and both streams."""
    monkeypatch.chdir(tmp_path)

    def call(line, protocol=None):
        if protocol is not None:
            Path("p.csv").write_text(protocol, encoding="utf-8")
        return main(["run", "luo_rudy_1991", *line.split()]), *capsys.readouterr()

    return call


def rows(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1)


def test_biomarkers_never_mix_with_the_csv(run):
    status, out, err = run("--pace 500 --duration 1100")
    trace = cc.compile("luo_rudy_1991").simulate(1100, sample=0.1, protocol=cc.Pacing(500))
    assert status == 0 and np.array_equal(rows(out)[:, 1], trace.voltage)
    header, _, *beats = (line.split() for line in err.splitlines())
    printed = [float(beat[header.index("apd90")]) for beat in beats]
    assert printed == pytest.approx(cc.biomarkers(trace)["apd90"], abs=0.01)
    assert run("--pace 500 --duration 1100 -o a.csv")[1] == err


@pytest.mark.parametrize(("method", "fine"), [("rosenbrock", 0.002), ("rl", 0.01)])
def test_the_upstroke_does_not_depend_on_the_sampling(run, method, fine):
    exact = cc.biomarkers(cc.compile("luo_rudy_1991", method).simulate(1000, sample=fine))
    for sample in (0.1, 0.333, 5):
        out = run(f"--method {method} --sample {sample} -o a.csv")[1]
        printed = dict(zip(*(out.splitlines()[at].split() for at in (0, 2))))
        for name in ("activation_time", "peak", "max_upstroke"):
            assert float(printed[name]) == pytest.approx(exact[name][0], rel=2e-3)
        assert ("rough" in out) == (sample > 1)


def test_what_is_easily_overlooked_is_told(run):
    assert "set g_Na to 11 " in (err := run("--set g_Na=11 --duration 1")[2]) and ", from 23\n" in err
    assert "first stimulus is at 3000 ms" in run("--set offset=3000 -o a.csv")[2]
    assert "first stimulus" not in run("--set offset=500 -o a.csv")[2]


def test_a_long_run_prints_its_last_beats(run):
    out = run("--pace 250 --duration 5100 --sample 1 -o a.csv")[1]
    assert "The last 6 of 20 beats" in out and "not fired" in out


def test_a_clamp_in_steps_or_lines_and_in_other_units(run):
    protocol = "Time (s);Voltage [V];CAI\n0;-0,08;0,0002\n0,002;0,02;\n0,003;;0,0005\n"
    steps = rows(run("--protocol p.csv --duration 4 --sample 0.5 --record Cai", protocol)[1])
    assert steps[1::2, 1:] == pytest.approx(np.array([[-80, 2e-4], [-80, 2e-4], [20, 2e-4], [20, 5e-4]]))
    lines = rows(run("--protocol p.csv --duration 4 --sample 0.5 --interpolate")[1])
    assert lines[1::2, 1] == pytest.approx([-55, -5, 20, 20])


def test_a_stimulus_column_replaces_the_models_own(run):
    status, out, _ = run("--protocol p.csv --sample 1", "time,stimulus\n0,0\n600,-40\n600.5,-40\n601,0\n")
    trace = cc.compile("luo_rudy_1991").simulate(1600, sample=1, protocol=cc.Pulse(600, 1, -40))
    assert status == 0 and np.array_equal(rows(out)[:, 1], trace.voltage)
    assert trace.voltage[:600].max() < -80 < 0 < trace.voltage.max()


def test_a_steady_state_is_saved_and_continued(run):
    status, out, err = run("--steady --pace 600 --save-state s.json --sample 100 --rtol 1e-8")
    first = rows(out)
    assert status == 0 and "every beat is the same" in err and first[-1, 0] == 700
    assert first[6, 1:] == pytest.approx(first[0, 1:], abs=1e-5)
    again = rows(run("--state s.json --set V=-70 --duration 1 --save-state s.json")[1])
    assert again[0, 1:].tolist() == [-70, *first[0, 2:]]
    assert cc.load_state("s.json", cc.compile("luo_rudy_1991")) == pytest.approx(again[-1, 1:])


def test_checks(run):
    line = "--duration 1 --set ik.X=3"
    assert "warning" in run(line)[2] and run(f"{line} --checks off")[2] == ""
    status, out, err = run(f"{line} --checks raise")
    assert (status, out) == (1, "") and "ik.X" in err


def test_a_protocol_file_has_formulas_jumps_and_lets_go(run):
    protocol = 'time (s),V (V),Cai\n0,-0.08,0.0002\n0.001,"max(-0.08 + 20 * t, -0.05)",\n0.003,Free,\n'
    found = rows(run("--protocol p.csv --duration 4 --sample 0.5 --record Cai", protocol)[1])
    assert found[:7, 1] == pytest.approx([-80, -80, -50, -50, -40, -30, -20], abs=1e-3)
    assert found[-1, 1] > 0
    jump = "time,V,Cai\n0,-80,0.0002\n1,-60,\n1,0,\n2,20,\n"
    found = rows(run("--protocol p.csv --duration 2 --sample 0.5 --interpolate", jump)[1])
    assert found[:, 1] == pytest.approx([-80, -70, 0, 10, 20])


def test_steady_holds_the_first_values_of_a_protocol(run):
    status, out, err = run(
        "--protocol p.csv --duration 4 --sample 1 --steady", "time,V,Cai\n0,-60,0.0002\n2,0,\n"
    )
    assert status == 0 and "steady state at the protocol's first values" in err
    found = rows(out)
    assert found[1, 1:] == pytest.approx(found[0, 1:], rel=1e-9)
    assert found[[0, -1], 1].tolist() == [-60, 0]


BAD = [
    ("", "time,V\n0,-80\n5,2 * t + V\n", "p.csv:3: cannot read the formula"),
    ("", "time,V\n0,-80\n0,20\n", "With --interpolate, a time may be given twice"),
    ("", "time,Vm_\n0,1\n", "p.csv:1: luo_rudy_1991.cellml has no variable 'Vm_'"),
    ("", "time,V\n0,1\n\n5,2\n3,3\n", "p.csv:5: times must increase, but 3 follows 5 on line 4"),
    ("", "time,V\n0,1\n,2\n", "p.csv:3: this row has no time"),
    ("", "V,Cai\n0,1\n", 'a column named "time"'),
    ("", "time,V,membrane.V\n0,1,2\n", "two columns are for membrane.V"),
    ("", "time,V,Cai\n0,1,\n", "'Cai' is empty"),
    ("", "time,Cai (uM)\n0,1\n", "cannot convert Cai from 'uM'"),
    ("", "time,stimulus (nA)\n0,1\n1,0\n", "uA/uF"),
    ("", "time,stimulus\n0,0\n5,-40\n", "p.csv:3: the stimulus never ends"),
    ("--steady", "time,stimulus\n5,-40\n6,0\n", "repeats for ever"),
    ("-o p.csv", "time,V\n0,1\n", "is the protocol"),
    ("-o a --save-state a", "time,V\n0,1\n", "both"),
    ("--state p.csv", "time,V\n0,1\n", "no state file"),
    ("--state none.json", "time,V\n0,1\n", "cannot read none.json"),
]


@pytest.mark.parametrize(("line", "protocol", "message"), BAD)
def test_bad_input_gets_a_message_and_leaves_nothing(run, line, protocol, message):
    status, out, err = run(f"--protocol p.csv {line}", protocol)
    assert (status, out) == (2, "") and message in err
    assert os.listdir() == ["p.csv"]
