"""One recording serves any cells, variables and times, under every method and in every width."""

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.runtime.prepare import launch, read_control
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.stepper import builds_of
from tests.building import build, loaded
from tests.cellml_text import apply, math, mathml, ode_model, variable
from tests.methods.test_adaptive import needs_sundials
from tests.tissues import after, excitable

# `x` follows a jump within 1e-6, which no interpolant of a long step shows.
TEXT = ode_model(
    {"x": (0, "1e6 * ((1 if t > 1 else 0) - x)"), "y": (1, "-k * y")},
    {"k": 1, "flux": "k * y", "late": "1 if t > 2.0137 else 0", "hum": "sin(200 * t)"},
)


@pytest.mark.parametrize(
    ("method", "dt"),
    [("sast1", 1e-3), ("rosenbrock", None), pytest.param("cvode", None, marks=needs_sundials)],
)
def test_any_cells_of_many_match_their_closed_forms(method, dt):
    stepper, rates = build(TEXT, method, expose=("k",)), np.linspace(0.1, 3, 37)
    engine = launch(builds_of(stepper), len(rates), {"k": rates}, None, None, 2, 0.0, "off")
    wanted = [([36, 0, 17, 18], np.linspace(0, 3, 77)), ([17], np.array([0.5, 1.0123, 3]))]
    recordings = [engine.record(Recording(times, 2, cells)) for cells, times in wanted]
    for _ in range(2):
        engine.advance(1.5, read_control(engine.library.manifest, dt, None, None))
    for recording in recordings:
        engine.finish(recording)
        for position, k in enumerate(rates[recording.cells]):
            x, flux = engine.recorded(recording, ["c.x", "c.flux"], position)
            np.testing.assert_allclose(flux, k * np.exp(-k * recording.times), rtol=1e-3)
            np.testing.assert_allclose(x, recording.times > 1, atol=1e-4)


@pytest.mark.parametrize("method", ["rl", "rosenbrock"])
def test_a_tissues_probe_records_any_variable(method):
    probe = [{"at": ["1.2 mm"], "name": "p", "record": ["ina.i_Na", "ina.m"]}]
    config = excitable(3, probe=probe, cell={"method": method}, solver={"order": 2, "checks": "off"})
    tissue, seen = cc.Tissue(config), []
    for _ in range(30):
        tissue.advance(0.1)
        seen.append([tissue[name][6] for name in probe[0]["record"]])
    assert np.min(seen) < -100
    for probes in (tissue.probes, after(config, 3).probes):
        np.testing.assert_allclose(
            np.transpose([probes["p:ina.i_Na"], probes["p:ina.m"]])[1:], seen, rtol=1e-12
        )


def test_samples_keep_their_times_where_calls_cut_a_cycle_of_steps():
    stepper = build(ode_model({"x": (0, "1"), "g": (0, "1 - g")}), "rl", multiple=4)
    engine = launch(builds_of(stepper), 5, None, None, None, 1, 0.0, "off")
    recording = engine.record(Recording(np.linspace(0, 6, 47), 2, [3]))
    for duration in [0.5] * 6 + [0.75] * 4:
        engine.advance(duration, read_control(stepper.description, 0.1, None, None))
    engine.finish(recording)
    np.testing.assert_allclose(engine.recorded(recording, ["c.x"])[0], recording.times, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "dt", "error"),
    [
        ("sast1", 1e-3, 1e-3),
        ("rosenbrock", None, 3e-6),
        pytest.param("cvode", None, 3e-6, marks=needs_sundials),
    ],
)
@pytest.mark.parametrize("count", [None, 7])
def test_variables_and_integrals_need_no_stored_states(method, dt, error, count):
    stepper, rates = build(TEXT, method, expose=("k",)), np.linspace(0.1, 3, count or 1)
    engine = launch(builds_of(stepper), count, {"k": rates if count else 0.1}, None, None, 2, 0.0, "off")
    times, k = np.linspace(0.3, 2.9, 777), rates[:, None]
    wanted = {"variables": ["c.flux", "dot(c.y)", "c.k"], "integrals": ["c.flux", "c.x", "c.late", "c.hum"]}
    recording = engine.record(Recording(times, 0, range(len(rates)), **wanted))
    for _ in range(2):
        engine.advance(1.5, read_control(engine.library.manifest, dt, None, None))
    engine.finish(recording)
    assert recording.states.size == 0
    np.testing.assert_allclose(recording.values["c.flux"], k * np.exp(-k * times), atol=3 * error)
    np.testing.assert_array_equal(recording.values["dot(c.y)"], -recording.values["c.flux"])
    np.testing.assert_array_equal(recording.values["c.k"], k + 0 * times)
    exact = {
        "c.flux": np.exp(-0.3 * rates) - np.exp(-2.9 * rates),
        "c.x": 1.9 - 1e-6,
        "c.late": 2.9 - 2.0137,  # No state knows of this jump, or of the hum.
        "c.hum": (np.cos(200 * 0.3) - np.cos(200 * 2.9)) / 200,
    }
    for name, integral in exact.items():
        np.testing.assert_allclose(recording.integrals[name], integral, atol=error, rtol=0, err_msg=name)


@pytest.mark.parametrize("choices", [{}, {"method": "rk4", "precision": "single"}], ids=["double", "single"])
def test_a_tape_has_every_kind_of_operation(choices):
    formulas = {
        "smooth": "ln(2 + x) * sin(t) / (1 + exp(-x)) + (2 + x) ** 1.3",
        "picked": "abs(x - 1) if (x > 0.5 and not t > 1.5) else floor(4 * x)",
    }
    implicit = apply("eq", mathml("z + exp(z)"), mathml("1 + x"))
    extra = variable("z") + math(apply("eq", mathml("z"), mathml("0")) if choices else implicit)
    text = ode_model({"x": (0, "1")}, formulas, extra=extra)
    trace = cc.compile(loaded(text), **choices).simulate(
        2, 0.125, record="all", sample=np.linspace(0, 2, 1001) ** 2 / 2
    )
    t, x, z = trace.time, trace["x"], trace["z"]
    smooth = np.log(2 + x) * np.sin(t) / (1 + np.exp(-x)) + (2 + x) ** 1.3
    np.testing.assert_allclose(trace["smooth"], smooth, rtol=1e-14)
    np.testing.assert_array_equal(
        trace["picked"], np.where((x > 0.5) & (t <= 1.5), abs(x - 1), np.floor(4 * x))
    )
    if not choices:  # Single precision has no Newton's method.
        np.testing.assert_allclose(z + np.exp(z), 1 + x, rtol=1e-12)
