"""Cells on an OpenCL device do what they do on the processor."""

import pickle
import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import cellml_compile as cc
from benchmarks import devices as sweeps
from cellml_compile.cli.main import main
from cellml_compile.errors import UsageError
from cellml_compile.runtime.device import opencl
from tests.building import CELL_UNITS, build, loaded
from tests.cellml_text import component, model, ode_model, reset
from tests.small_cells import CELL

FRAGILE = ode_model(
    {"x": (0, "x * x"), "a": (1, "k * (b - a)"), "b": (0, "k * (a - b)"), "k": (1, 0), "s": (1, "0 * ln(s)")}
)
PLACES = ("cpu", "opencl")
slow = pytest.mark.slow


@cache
def built(text, method="euler", **choices):
    return sweeps.stepper_for_both(loaded(text), method, **choices)


def paced():
    return built(CELL, "sast1", expose=("kon",))


def both(stepper, count, **arguments):
    return [stepper.cells(count, device=place, **arguments) for place in PLACES]


def assert_alike(pair, tolerance=1e-6):
    assert pair[1].time == pair[0].time
    np.testing.assert_allclose(pair[1].state, pair[0].state, rtol=tolerance, atol=1e-3 * tolerance)


@pytest.mark.parametrize("count", [3, 203], ids=["own clocks", "shared clocks"])
def test_stimuli_parameters_and_changes_between_calls(device, count):
    ramp = np.linspace(0, 1, count)
    pair = both(paced(), count, parameters={"kon": 0.02 + 0.1 * ramp}, state={"V": -80 - ramp})
    for cells in pair:
        cells.advance(0.5, stimulus=-60 * ramp)
        cells.advance(0.503, stimulus=2)  # It ends with a shorter step.
        cells["Cai"] = cells["Cai"] + 0.1 * ramp
        cells.advance(11, dt=0.02)  # The model's own pulse has its edges within steps.
        cells["kon"], cells["h"] = 0.07, 0.9
        cells.advance(5)
    assert pair[1].voltage.min() > 0 and np.ptp(pair[1]["bind"]) > 0
    assert pair[1]["bind"] == pytest.approx(pair[0]["bind"], rel=1e-5)
    assert_alike(pair, 1e-5)


def test_pacing_and_potentials_outside_the_tables(device):
    protocol = cc.Pacing(20, start=1.005, duration=1, amplitude=-30)
    pair = both(paced(), 130, state={"V": np.linspace(-140, -70, 130)}, protocol=protocol, checks="off")
    for cells in pair:
        cells.advance(45)
    assert_alike(pair, 1e-4)


def test_a_failure_names_the_first_cell_and_leaves_no_finite_state(device):
    starts, errors = np.zeros(301), []
    starts[[3, 200, 300]] = 1, 2, 2
    for cells in both(built(FRAGILE), 301, state={"x": starts}, checks="off"):
        with pytest.raises(cc.SimulationError, match=r"(?s)cell 200 .* c\.x is not finite") as caught:
            cells.advance(0.8, dt=0.01)
        errors.append((str(caught.value), caught.value.time))
        assert np.flatnonzero(~np.isfinite(cells["x"])).tolist() == [200, 300]
    assert errors[0] == errors[1]


def test_an_alarm_warns_once_or_raises(device):
    arguments = {"state": {"k": [1, 1, 1, 1, 11, 1]}, "device": "opencl"}
    cells = built(FRAGILE).cells(6, **arguments)
    with pytest.warns(cc.AccuracyWarning, match="went negative in cell 4") as caught:
        for _ in range(3):
            cells.advance(1, dt=0.1)
    assert len(caught) == 1
    with pytest.raises(cc.SimulationError, match="went negative in cell 4"):
        built(FRAGILE).cells(6, checks="raise", **arguments).advance(1, dt=0.1)


def test_a_step_that_is_too_long_is_found_out(device):
    messages = []
    for cells in both(paced(), 9, parameters={"kon": np.append(np.full(8, 0.05), 200)}):
        with pytest.warns(cc.AccuracyWarning, match="off by .* in cell 8") as caught:
            cells.advance(300, dt=0.05)
        messages.append(str(caught[0].message))
    assert messages[0] == messages[1]


def test_what_cannot_run_is_refused():
    with pytest.raises(UsageError, match=r"(?s)rosenbrock chooses .*sast1\+uni"):
        build(FRAGILE, "rosenbrock").cells(2, device="opencl")
    for name, words in (("cuda", "--language cuda"), ("opencl:x", "must be"), (0, "must be")):
        with pytest.raises(UsageError, match=words):
            built(FRAGILE).cells(2, device=name)


def driver(*kinds):
    """Stands for pyopencl. Each device is given as whether it is a GPU, and its extensions."""
    platform = SimpleNamespace(name="Maker")
    facts = {"name": "Chip", "platform": platform, "global_mem_size": 2e9}
    platform.get_devices = lambda: [SimpleNamespace(type=gpu, extensions=has, **facts) for gpu, has in kinds]
    return SimpleNamespace(
        Error=OSError, get_platforms=lambda: [platform], device_type=SimpleNamespace(GPU=1)
    )


@pytest.mark.parametrize(
    ("module", "name", "words"),
    [
        (None, "opencl", "pip install pyopencl"),
        (driver(), "opencl", "no OpenCL driver"),
        (driver((False, "cl_khr_fp64"), (True, "")), "opencl", "opencl:1, Chip .* has no doubles"),
        (
            driver((True, "cl_khr_fp64")),
            "opencl:1",
            r"(?s)no device opencl:1.*opencl:0  Chip \(Maker\), GPU, 2 GB",
        ),
    ],
)
def test_no_device_stands_in_for_another(module, name, words, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyopencl", module)
    monkeypatch.setattr(opencl, "devices", opencl.devices.__wrapped__)
    with pytest.raises(cc.Error, match=words):
        built(FRAGILE).cells(2, device=name)


@slow
def test_doctor_lists_a_device_and_tries_it(device, capsys):
    assert main(["doctor", "--device", "opencl"]) == 0
    assert f"{device}\n" in (out := capsys.readouterr().out) and f"right result, on {device.key}" in out


@slow
def test_a_clamp_with_a_level_for_each_cell_and_a_curve(device):
    clamp = cc.Clamp("V", [0, 2, 4], [np.linspace(-90, 20, 140), "-30 + 20 * sin(t)", None])
    pair = both(pickle.loads(pickle.dumps(paced())), 140, protocol=clamp, checks="off")
    for _ in range(3):
        for cells in pair:
            cells.advance(1.9)
        assert_alike(pair, 1e-4)


def ring(size, forward):
    """A chain whose states pass on to the next at a rate that follows the potential, and back at a fixed one."""
    names = [f"p{at}" for at in range(size)]
    rates = {
        y: (float(at == 0), f"f * {names[at - 1]} + g * {names[(at + 1) % size]} - (f + g) * {y}")
        for at, y in enumerate(names)
    }
    return ode_model({"V": (-80, 3), **rates}, {"f": forward, "g": 0.5}, units=CELL_UNITS)


@slow
@pytest.mark.parametrize(
    ("text", "method", "choices", "tolerance"),
    [
        (ring(5, "exp(V / 15)"), "sast2+uni", {"tables": False}, 1e-9),
        (ring(5, "exp(V / 15)"), "sast1+mrl", {"precision": "single", "tables": {"spacing": 0.05}}, 1e-3),
        (ring(34, "exp(V / 15)"), "rl+uni", {"tables": False}, 1e-4),
        (ring(4, "exp(V / 50)"), "sast1+hos", {"options": {"multiple": 4}}, 1e-5),
        (
            model(component("c", "t s=4 x=0 y=1", "d(s) = -s * x", "y**2 + y**4 = s", "d(x) = y")),
            "be",
            {},
            1e-9,
        ),
        (ode_model({"x": (0, 1), "y": (0, "x")}, extra=reset("x", "x", 0.33, 0)), "rk4", {}, 1e-9),
    ],
    ids=["series and squaring", "a matrix in floats", "a long chain", "cycles", "Newton", "resets"],
)
def test_each_kind_of_statement(device, text, method, choices, tolerance):
    stepper = sweeps.stepper_for_both(loaded(text), method, **choices)
    state = {"V": np.linspace(-150, 150, 7)} if "c.V" in stepper.state_names else None
    pair = both(stepper, 7, state=state, checks="off")
    for cells in pair:
        cells.advance(1.11, dt=0.02)
    assert_alike(pair, tolerance)


@slow
@pytest.mark.parametrize("method", sweeps.BUNDLED)
def test_a_bundled_model_matches_the_processor_over_a_beat(device, method):
    table = sweeps.compared([method], "opencl")
    assert table.good and table.rows, table
