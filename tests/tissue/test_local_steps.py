"""`solver.step = "auto"`, against fixed steps and closed forms."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from cellml_compile.tissue.local_steps import stages
from tests.building import CELL_UNITS
from tests.cellml_text import ode_model, write
from tests.tissue.test_mesh_output import on_mesh
from tests.tissues import after, coordinates, excitable, merged, mm, passive, results, saved

AUTO, FIXED = {"step": "auto"}, {"step": "0.02 ms"}
PULSE = {"duration": "1 ms", "current": "-100 uA/uF"}
_FOLDER = tempfile.TemporaryDirectory()


@cache
def small_cell():
    """Nagumo's cell with recovery, and a pair that can `turn`, on a circle that long steps of Euler's widen."""
    states = {
        "V": (-80, "gain * (V + 80) * (V + 70) * (20 - V) / 10000 - w + drive"),
        "w": (0, "gain * (0.004 * gain * (V + 80) - 0.005 * w)"),
        "x": (1, "-turn * y"),
        "y": (0, "turn * x"),
    }
    text = ode_model(
        states, {"gain": "1", "drive": "0", "turn": "0"}, units=CELL_UNITS | {"x": "mole", "y": "mole"}
    )
    return write(Path(_FOLDER.name), text)


def small(*size, cell=(), **tables):
    parameters = {"gain": 1, "drive": 0, "turn": 0, **dict(cell)}
    config = excitable(*size, cell={"model": small_cell(), "method": "euler", "parameters": parameters})
    return merged(config, **tables)


def both(config, duration):
    return [after(merged(config, solver=solver), duration, threads=1) for solver in (AUTO, FIXED)]


def share_of_steps(tissue):
    loop = tissue._run.loop
    return loop.cell_steps / loop.step / len(loop.domain.nodes)


@pytest.mark.parametrize("reach", [0.5, 1.9, 2.1, 30, 4000])
def test_stages_add_up_and_damp_every_ripple(reach):
    lengths = stages(0.1, reach / 0.1)
    growth = np.cumprod(1 - np.outer(lengths, np.linspace(1, reach / 0.1, 3000)), axis=0)
    assert lengths.sum() == pytest.approx(0.1) and len(lengths) <= 1.2 + (reach / 1.9) ** 0.5
    assert np.abs(growth[-1]).max() < 1 and np.abs(growth).max() < max(reach, 1)


def test_colliding_waves_are_those_of_fixed_steps_in_a_tenth_of_the_steps():
    config = excitable(8, probe=[{"name": "p", "at": mm(4), "record": ["Cai", "ina.h"]}])
    config["stimulus"] += [{"from": mm(7), "start": "3.03 ms", **PULSE}]
    auto, fixed = both(config, 500)
    assert share_of_steps(auto) < 0.1 and 20 < np.argmax(auto.activation) < 35
    assert auto.activation == pytest.approx(fixed.activation, abs=0.03)
    assert auto.repolarisation == pytest.approx(fixed.repolarisation, rel=0.005)
    for name in ("p", "p:Cai", "p:ina.h"):
        assert np.abs(auto.probes[name] - fixed.probes[name]).mean() < 0.003 * np.ptp(fixed.probes[name])
    for name in ("p", "p:Cai"):  # Samples within a long step are no staircase.
        slopes = [np.diff(each.probes[name][2500:3000]) for each in (auto, fixed)]
        assert slopes[0] == pytest.approx(slopes[1], rel=0.05)


@pytest.mark.parametrize("gain", [1, 0.1])
def test_a_slow_front_keeps_its_velocity(gain):
    auto, fixed = both(small(6, cell={"gain": gain}, tissue={"conductivity": f"{0.1 * gain} S/m"}), 60 / gain)
    assert np.isfinite(fixed.activation).all() and share_of_steps(auto) < 0.6
    assert auto.activation == pytest.approx(fixed.activation, rel=0.01)


def test_spontaneous_beats_start_their_waves_on_time():
    pacemaker = [{"to": mm(2), "parameters": {"drive": 20}}]
    auto, fixed = both(small(6, stimulus=[], region=pacemaker, output={"maps_from": "300 ms"}), 600)
    assert np.isfinite(fixed.activation).all() and share_of_steps(auto) < 0.6
    assert auto.activation == pytest.approx(fixed.activation, abs=1)


@pytest.mark.slow
def test_a_short_pulse_of_the_cells_own_gives_its_whole_charge_at_any_phase(tmp_path):
    states = {"V": (-80, "(100 if t > start and t < start + 0.12 else 0) - 0.01 * (V + 80)")}
    model, starts = (
        write(tmp_path, ode_model(states, {"start": "5"}, units=CELL_UNITS)),
        5 + 0.02 * np.arange(21),
    )
    cell = {"model": model, "method": "euler", "stimulus_variable": False, "parameters": {"start": starts}}
    auto, fixed = both(excitable(4, cell=cell, tissue={"conductivity": "0 S/m"}, stimulus=[]), 20)
    assert share_of_steps(auto) < 0.4 and fixed.voltage == pytest.approx(-80 + 12 * np.exp(-0.148), abs=0.05)
    assert auto.voltage == pytest.approx(fixed.voltage, abs=0.01)


@pytest.mark.slow
def test_a_wave_runs_round_a_ring_and_into_its_own_tail():
    ring = np.ones((26, 26), dtype=bool)
    ring[1:-1, 1:-1] = False
    x, y = np.indices(ring.shape)
    config = excitable(
        *(5, 5),
        tissue={"mask": ring, "conductivity": "0.04 S/m"},
        cell={"parameters": {"g_si": 0, "ik.g_K": 0.705}},
        stimulus=[{"to": mm(0, 1), **PULSE}],
        output={"maps_from": "250 ms"},
    )
    config["cell"]["state"] = {"ina.j": np.where((y == 0) & (x > 0) & (x < 12), 0.0, 1.0)}
    auto, fixed = both(config, 350)
    assert np.isfinite(fixed.activation[ring]).all() and share_of_steps(auto) < 0.4
    assert np.nanmedian(np.abs(auto.activation - fixed.activation)) < 0.01 * 250


@pytest.mark.parametrize("diffusion", ["explicit", "crank-nicolson"])
def test_charge_is_kept_and_diffusion_is_right_beyond_its_explicit_limit(diffusion):
    config = passive([4], 0.1, 1, solver=AUTO | {"diffusion": diffusion})
    config["stimulus"] = [{"to": mm(0.55), "start": "2.03 ms", "duration": "0.5 ms", "current": "-40 uA/uF"}]
    tissue = cc.Tissue(config)
    (x,) = coordinates(tissue)
    tissue.voltage = np.cos(np.pi * x / 4)
    tissue.advance(2)
    assert tissue.voltage == pytest.approx(np.exp(-2 * (np.pi / 4) ** 2) * np.cos(np.pi * x / 4), abs=0.01)
    mixed = 0
    for _ in range(40):
        tissue.advance(0.1)
        mixed += 0 < tissue._run.loop.groups[0].marks.mean() < 1
    assert mixed > 5 and np.trapezoid(tissue.voltage, x) == pytest.approx(20 * 0.55, rel=1e-12)


def test_a_cell_goes_the_same_way_whichever_others_share_its_vector():
    found = []
    for shift in range(4):
        mask = (np.arange(51) < shift) | (np.arange(51) > 5)  # An island comes before the strand.
        config = small(10, tissue={"mask": mask}, solver=AUTO, stimulus=[{"from": mm(8.5), **PULSE}])
        found.append(after(config, 80)["w"][6:])
    assert np.ptp(found[0]) > 1 and all(np.array_equal(found[0], other) for other in found)


def mixed_sheet(folder):
    np.save(folder / "gains.npy", np.random.default_rng(1).uniform(0.9, 1.1, (21, 31)))
    return small(
        *(4, 6),
        cell={"gain": "gains.npy"},
        tissue={"centre": mm(2, 3), "radius": "0.5 mm", "outside": True},
        solver=AUTO | {"duration": "60 ms"},
        region=[{"from": mm(3, 0), "parameters": {"gain": 0.8}}],
        probe=[{"at": mm(4, 6), "record": "w"}, {"at": mm(0, 3)}],
        electrode=[{"at": mm(9, 0, 0)}],
        change=[{"time": "30.1 ms", "state": {"w": 0}, "to": mm(1, 1)}],
        output={"frames": "7.3 ms", "record": "w", "beats": True},
    )


def test_threads_and_stops_within_a_long_step_change_nothing(tmp_path):
    config = mixed_sheet(tmp_path)
    summary = cc.Tissue(path := saved(tmp_path, config), threads=1).run(tmp_path / "one")
    assert summary["activated"] == summary["nodes"] and summary["cells"][0]["long_step"]["ms"] >= 0.1
    for duration in ("8.1 ms", "40.7 ms"):
        part = saved(tmp_path, merged(config, solver={"duration": duration}), "part.toml")
        cc.Tissue(part, threads=2).run(tmp_path / "many", resume=True)
    assert cc.Tissue(path, threads=3).run(tmp_path / "many", resume=True)["resumed_at_ms"] == 40.7
    assert results(tmp_path / "many") == results(tmp_path / "one")


@pytest.mark.slow
def test_ranks_change_nothing(tmp_path, mpirun):
    config = mixed_sheet(tmp_path)
    cc.Tissue(path := saved(tmp_path, config), threads=1).run(tmp_path / "one")
    part = saved(tmp_path, merged(config, solver={"duration": "20.1 ms"}), "part.toml")
    for ranks, file in ((3, part), (2, path)):
        done = mpirun(ranks, file, "-o", tmp_path / "many", "--resume")
        assert done.returncode == 0, done.stderr
    assert results(tmp_path / "many") == results(tmp_path / "one")


def test_states_are_read_and_set_at_their_present_time():
    auto, fixed = both(small(1, stimulus=[], cell={"turn": 0.005}), 50.3)
    assert share_of_steps(auto) < 0.1
    assert auto["y"] == pytest.approx(np.sin(0.2515), abs=2e-4)  # It was 1.5e-3 less at its last long step.
    for tissue in (auto, fixed):
        tissue["turn"], tissue.voltage = 0, np.where(tissue.axes[0] < 0.5, 0, -80)
        tissue.advance(10)
    assert auto["y"] == pytest.approx(np.sin(0.2515), abs=2e-4)
    assert auto.activation == pytest.approx(fixed.activation, abs=1e-6)


def test_cells_that_need_short_steps_get_them_with_a_warning():
    config = small(2, cell={"turn": 0.2}, solver={"checks": "off"})
    with pytest.warns(cc.AccuracyWarning, match="no long step is accurate for model.cellml under euler"):
        auto, fixed = both(config, 20)
    assert np.array_equal(auto.voltage, fixed.voltage) and np.array_equal(auto["x"], fixed["x"])


@pytest.mark.slow
def test_a_drift_too_slow_for_one_beat_shortens_the_step_of_a_long_run_or_warns():
    config = small(0.4, stimulus=[], cell={"turn": 0.005}, solver=AUTO)
    tissue = cc.Tissue(merged(config, solver={"duration": "12000 ms"}))
    tissue.advance(12000)
    assert np.hypot(tissue["x"], tissue["y"]) == pytest.approx(1, abs=0.03)
    with pytest.warns(cc.AccuracyWarning, match="long steps of 0.[24] ms are off by .* in a trial of"):
        after(config, 13000)


def test_a_constant_that_spoils_the_long_step_brings_a_warning():
    tissue = after(small(2, cell={"turn": 0.004}, solver=AUTO), 5)
    tissue["turn"] = np.where(tissue.axes[0] > 1.5, 0.03, 0.004)
    with pytest.warns(cc.AccuracyWarning, match="long steps of 0.4 ms are off .* state at t = 5 ms"):
        tissue.advance(1)
    changes = [{"time": f"{ms} ms", "parameters": {"turn": turn}} for ms, turn in ((1, 0.003), (5, 0.03))]
    with pytest.warns(cc.AccuracyWarning, match="long steps of 0.4 ms are off .* state at t = 5 ms"):
        after(small(2, cell={"turn": 0.004}, solver=AUTO, change=changes), 5.1)


def test_a_failure_names_its_cell():
    blow = {"from": mm(3, 1), "start": "5 ms", "duration": "1 ms", "current": "-1e9 uA/uF"}
    for solver in (AUTO, FIXED):
        with pytest.raises(cc.SimulationError, match=r"in the cell at \(2.4, 1\) mm at t = 5.06 ms"):
            after(small(3, 1, stimulus=[blow], solver=solver | {"checks": "off"}), 10)


def test_the_stride_meets_the_samples_and_a_run_stops_nowhere_else():
    config = small(1, solver=AUTO, probe=[{"at": mm(1)}], output={"probes": "0.05 ms"})
    assert after(config, 0.15).probes["time"] == pytest.approx([0, 0.05, 0.1, 0.15])
    with pytest.raises(UsageError, match=r"0.16 ms is no multiple of the step, 0.1 ms"):
        after(small(1, solver=AUTO), 0.16)


@pytest.mark.parametrize("other", [{"order": 2}, {"coupling": "current"}])
def test_what_does_not_go_with_it_is_refused(other):
    with pytest.raises(UsageError, match=f'solver.{next(iter(other))} does not go with step = "auto"'):
        cc.Tissue(small(1, solver=AUTO | other))


CATHODE = {"to": mm(0.6, 2), "start": "5 ms", "duration": "2 ms", "current": "-1e5 uA/cm^3"}
PAIRS = {
    "corrected": {"solver": {"space": "corrected"}},
    "mesh": {},
    "bidomain": {
        "bidomain": {"extracellular_conductivity": "0.4 S/m"},
        "ground": [{"from": mm(4, 0)}],
        "stimulus": [CATHODE | {"kind": "extracellular"}],
    },
    "rosenbrock": {"cell": {"method": "rosenbrock"}},
    "single": {"cell": {"precision": "single"}},
    "groups": {"cell": {"method": "tmsd+be", "options": {"groups": {2: ["w"]}}}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_it_goes_with(name, tmp_path):
    pytest.importorskip("pyamg" if name == "bidomain" else "scipy")
    config = merged(small(4, 1, probe=[{"name": "p", "at": mm(4, 1), "record": "w"}]), **PAIRS[name])
    config = on_mesh(config, tmp_path, (4, 1), 0.2, "triangle") if name == "mesh" else config
    auto, fixed = both(config, 100)
    assert np.isfinite(fixed.activation).sum() > 80 and share_of_steps(auto) < 0.6
    assert auto.activation == pytest.approx(fixed.activation, rel=0.01, nan_ok=True)
    assert auto.probes["p:w"] == pytest.approx(fixed.probes["p:w"], abs=0.02 * fixed.probes["p:w"].max())
