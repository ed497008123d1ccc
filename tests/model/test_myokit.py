"""Myokit's files and models, held to Myokit's own evaluation."""

import math
import pickle
import random
import sys
import warnings

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import symbol
from cellml_compile.model.load import load_model
from cellml_compile.model.mmt import events
from tests.cellml_text import values, write

myokit = pytest.importorskip("myokit")

CELL = """\
# A passive membrane, in seconds and volts.
[[model]]
name: passive
square(a) = a * a
cell.charge = 0
cell.u = cell.rest + 0.01

[engine]
time = 0 in [s] bind time
pace = 7 bind pace

[cell]
use engine.pace as level
dot(u) = -(leak + drive + coupling) / C
    in [V]
    label membrane_potential
    leak = g * (u - rest)
dot(charge) = -C * dot(u)
rest = -0.08 [V]
C = 1 [F/F]
g = square(10)
    oxmeta: leak_conductance
drive = level * -2
    label stimulus_current
coupling = 0 bind diffusion_current

[[protocol]]
1    0.01  0.002  0.02  3
0.5  0.1   0.01   0     0

[[script]]
raise SystemExit(open(__file__ + ".ran", "w"))
"""
TIMES = np.arange(0, 300, 0.5) + 0.013
pytestmark = pytest.mark.filterwarnings("ignore:The use of user-defined functions")


def exact(ms, pulses):
    """The potential of CELL in mV, for pulses of (start, end, level)."""
    rises = (
        np.exp(-np.maximum(ms - end, 0) / 10) - np.exp(-np.maximum(ms - start, 0) / 10)
        for start, end, _ in pulses
    )
    return -80 + 10 * np.exp(-ms / 10) + sum(20 * pulse[2] * rise for pulse, rise in zip(pulses, rises))


def mmt(*lines, protocol=""):
    return "\n".join(["[[model]]", "c.x = 0.3", "[c]", "t = 0 bind time", *lines, protocol])


def test_a_file_runs_with_its_protocol_in_ms_and_mv_and_can_be_paced(tmp_path):
    stepper = cc.compile(write(tmp_path, CELL, "cell.txt"))
    assert stepper.state_names == ["cell.charge", "cell.u"]
    trace = stepper.simulate(150, rtol=1e-9)
    own = [(10, 12, 1), (30, 32, 1), (50, 52, 1), (100, 110, 0.5)]
    assert trace.voltage == pytest.approx(exact(trace.time, own), abs=1e-5)
    assert trace["charge"] == pytest.approx((-70 - trace.voltage) / 1000, abs=1e-8)
    assert trace.stimuli == pytest.approx([10, 30, 50, 100])
    paced = pickle.loads(pickle.dumps(stepper)).simulate(150, protocol=cc.Pacing(70), rtol=1e-9)
    assert paced.voltage == pytest.approx(exact(trace.time, [(10, 12, 1), (80, 82, 1)]), abs=1e-5)
    assert [path.name for path in tmp_path.iterdir()] == ["cell.txt"]


def test_names_units_and_lines(tmp_path):
    model = load_model(write(tmp_path, CELL, "cell.mmt"))
    assert not model.warnings and (model.ms_per_time_unit, model.mv_per_voltage_unit) == (1000, 1000)
    assert model.aliases["leak_conductance"].target == "cell.g"
    assert model.aliases["cell.level"].target == "engine.pace"
    assert model.variables["cell.u.leak"].place.line == 17 and model.variables["cell.rest"].millivolts == 1000


@pytest.mark.parametrize(
    "formula",
    [
        "-7 // x + 7 % -x + -7 % x",
        "log(x) + log(x, 3) + log10(x) + sqrt(x) + exp(+x) + x^-x",
        "sin(x) + cos(x) * tan(x) + asin(x) - acos(x) / atan(x)",
        "floor(-x) + 2 * ceil(x) + abs(-x)",
        "piecewise(x > 1, 1, x >= 0.3 and not (x != 0.3), 2, x < 1, 3, 4)",
        "if(x == 1 or x <= 0.2, 1, 2) + piecewise(x < 0, 1, 5)",
    ],
)
def test_mathematics_means_what_it_does_in_myokit(formula, tmp_path):
    text = mmt(f"dot(x) = {formula}")
    (expected,) = myokit.parse(text)[0].evaluate_derivatives()
    assert values(load_model(write(tmp_path, text, "a.mmt")))["d(c.x)"] == pytest.approx(expected, rel=1e-15)


def random_protocols():
    """Each with its levels at TIMES. Events interrupt each other, but never begin together."""
    chance, time = random.Random(1), symbol("t")
    for _ in range(150):
        listed = []
        for at, start in enumerate(sorted(chance.sample(range(100), chance.randint(1, 6)))):
            period = chance.choice([0, 0, chance.randint(5, 60)])
            count = chance.choice([math.inf, 1, 3]) if period else 1
            listed.append(
                events.PacingEvent(at + 1, start + at / 8, chance.randint(1, period or 40), period, count)
            )
        yield listed, evaluate([events.level(listed, time)], {time: TIMES})[0].tolist()


def test_the_event_that_began_last_sets_the_level():
    for listed, levels in random_protocols():
        expected = np.zeros_like(TIMES)
        for start, event in sorted(
            (e.start + n * e.period, e) for e in listed for n in range(min(e.occurs, 70))
        ):
            expected[start <= TIMES] = np.where(start + event.duration > TIMES, event.level, 0)[
                start <= TIMES
            ]
        assert levels == expected.tolist(), listed


def test_objects_are_read_and_left_alone(tmp_path):
    parsed = myokit.parse(CELL)
    before = parsed[0].code()
    assert cc.load(parsed).digest() == cc.load(write(tmp_path, CELL, "cell.mmt")).digest()
    with pytest.warns(cc.ModelWarning, match="no protocol"):
        alone = cc.load(parsed[0])
    assert values(alone)["engine.pace"] == 0 and parsed[0].code() == before
    assert alone.identity() != cc.load(parsed).identity()
    with pytest.raises(cc.Error, match=r"myokit\.Protocol or None"):
        cc.load((parsed[0], myokit.TimeSeriesProtocol([0, 1], [0, 1])))
    parsed[0].time().set_binding(None)
    with pytest.raises(cc.CellMLError, match="not valid"):
        cc.load(parsed)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (mmt("dot(x) = 1", protocol="[[protocol]]\n1 0 1 0 0"), "no variable is bound to pace"),
        (mmt("dot(x) = n", "n = 0 bind evaluations"), "only Myokit supplies"),
        (
            mmt("dot(x) = p", "p = 0 bind pace", protocol="[[protocol]]\n1 0 1 10 0\n2 30 1 0 0"),
            "together at 30",
        ),
        (mmt("dot(x) = 1 label membrane_potential"), "no units are given for c.t and c.x"),
    ],
)
def test_what_is_doubtful_is_told(text, warning, tmp_path):
    with pytest.warns(cc.ModelWarning, match=warning):
        cc.load(write(tmp_path, text, "a.mmt"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (mmt("dot(x) = y"), "a.mmt:5: error: .*y"),
        (mmt("dot(x) = (1"), r"a.mmt:\d: error"),
        (mmt("dot(x) = 1", protocol="[[protocol]]\n1 0 -1 0 0"), "a.mmt:7: error: .*duration"),
        ("[[protocol]]\n1 0 1 0 0", r"no \[\[model\]\] section"),
    ],
)
def test_a_fault_has_its_place(text, cause, tmp_path, capsys):
    with pytest.raises(cc.CellMLError, match=cause):
        cc.load(path := write(tmp_path, text, "a.mmt"))
    assert main(["check", path]) == 1 and "not valid" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_file_may_be_saved_in_any_way(encoding, ending, tmp_path):
    (tmp_path / "a.mmt").write_bytes(f"# 5 µm\n{CELL}".replace("\n", ending).encode(encoding))
    assert cc.load(tmp_path / "a.mmt").digest() == cc.load(myokit.parse(CELL)).digest()


def test_without_myokit_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "myokit", None)
    with pytest.raises(cc.CellMLError, match=r"pip install 'cellml-compile\[myokit\]'"):
        cc.load(write(tmp_path, CELL, "a.mmt"))


@pytest.mark.slow
def test_every_state_and_random_protocols_follow_myokits_simulation():
    model, _, _ = myokit.load("example")
    protocol = myokit.parse_protocol("[[protocol]]\n1 20 2 450 2\n1.5 830 1 0 0")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            simulation = myokit.Simulation(model, protocol)
    except myokit.CompilationError:
        pytest.skip("Myokit finds no SUNDIALS")
    trace = cc.compile((model, protocol)).simulate(1200, sample=1, rtol=1e-9)
    simulation.set_tolerance(1e-12, 1e-10)
    log = simulation.run(1201, log_times=trace.time)
    for name in trace.description.states:
        assert trace[name] == pytest.approx(log[name], abs=1e-5 * np.ptp(log[name])), name
    for listed, levels in random_protocols():
        protocol = myokit.Protocol()
        for *event, count in listed:
            protocol.schedule(event[0] / 1024, *event[1:], count if event[3] and count < math.inf else 0)
        simulation.reset()
        simulation.set_tolerance(1e-3, 1e-3)
        simulation.set_protocol(protocol)
        paced = model.binding("pace").qname()
        assert [1024 * x for x in simulation.run(300, log=[paced], log_times=TIMES)[paced]] == levels, listed
