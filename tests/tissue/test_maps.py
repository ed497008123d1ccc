"""Maps of each beat, frames, and pictures."""

import numpy as np
import pytest
from PIL import Image

import cellml_compile as cc
from cellml_compile.tissue.configuration.geometry import Grid
from cellml_compile.tissue.output.front_speed import front_speed
from tests.tissue.test_runs import SHEET, interrupted
from tests.tissues import after, excitable, merged, mm, passive, results


def crossings(time, voltage, level, rising):
    above = (voltage >= level) == rising
    at = np.flatnonzero(above[1:] & ~above[:-1])
    return time[at] + np.diff(time)[at] * (level - voltage[at]) / np.diff(voltage)[at]


def test_each_beat_has_the_times_of_a_probes_trace():
    pulses = {"to": mm(1), "duration": "1 ms", "current": "-100 uA/uF", "period": "70 ms"}
    config = excitable(
        8,
        cell={"parameters": {"isi.g_si": 0}},
        stimulus=[pulses],
        probe=[{"at": mm(x)} for x in (3, 5)],
        output={"beats": True, "probes": "0.02 ms", "repolarisation": "-70 mV"},
    )
    tissue = after(config, 230)
    beats, (time, near, far) = tissue.beats, tissue.probes.values()
    rises, falls = crossings(time, far, -20, True), crossings(time, far, -70, False)
    assert beats["activation"].shape == (4, 41) and beats["activation"][:, 25] == pytest.approx(rises)
    assert beats["duration"][:, 25] == pytest.approx([*(falls - rises[:3]), np.nan], nan_ok=True)
    speeds = 2 / (rises - crossings(time, near, -20, True))
    assert beats["velocity"][:, 20] == pytest.approx(speeds, rel=0.005) and speeds[1] < 0.97 * speeds[0]
    assert np.array_equal(beats["duration"][0], tissue.duration)
    assert np.array_equal(beats["velocity"][0], tissue.velocity, equal_nan=True)


def test_a_notch_is_no_beat_and_a_beat_need_not_repolarise():
    tissue = cc.Tissue(
        passive((4,), 1, 0.1, cell={"state": {"V": -80}}, output={"beats": True, "activation": "-20 mV"})
    )
    for voltage in (-80, 30, -30, 10, -60, 20, -75, 20):
        tissue.voltage = voltage
        tissue.advance(1)
    assert tissue.beats["activation"][:, 2] == pytest.approx([1, 5, 7])
    assert tissue.beats["repolarisation"][:, 2] == pytest.approx([np.nan, 6, np.nan], nan_ok=True)
    assert (tissue.activation[2], tissue.repolarisation[2]) == (1, 6)


def test_beats_must_be_asked_for():
    with pytest.raises(cc.Error, match="beats = true"):
        cc.Tissue(passive((1,), 1, 0.1)).beats  # noqa: B018


def test_the_speed_of_a_front_holds_where_two_meet_and_beside_a_block():
    grid = Grid((40, 50, 60), (0.1, 0.2, 0.3))
    x, y, z = np.broadcast_arrays(*grid.axes(range(40)))
    times = (2 * x + 3 * y + 6 * z) / 7 / 0.5
    times[20:, 10:20] += 500
    times[5, 5, 5] = np.nan
    expected = np.where(np.isnan(times), np.nan, 0.5)
    np.testing.assert_allclose(front_speed(grid, times, times + 300), expected)
    meeting = -np.abs(x - 2) / 0.5
    np.testing.assert_allclose(front_speed(grid, meeting, meeting + 300), 0.5)
    assert np.isnan(front_speed(grid, 0 * x, 0 * x + 300)).all()


def test_frames_and_beats_read_back_and_resume(tmp_path):
    config = merged(
        SHEET,
        output={"record": ["Cai", "ina.i_Na"], "beats": True},
        change=[{"time": "4 ms", "state": {"V": -85}}, {"time": "7 ms", "state": {"V": 0}, "to": mm(1, 1)}],
    )
    assert cc.Tissue(config).run(tmp_path / "whole")["beats"] == 2
    assert cc.Tissue(config).run(interrupted(config, tmp_path / "cut"))["resumed_at_ms"] == 6
    assert results(tmp_path / "cut") == results(tmp_path / "whole")
    frames, tissue = cc.load_frames(tmp_path / "cut"), after(config, 2)
    assert frames.names == ["voltage", "Cai", "ina.i_Na"] and list(frames.time) == [0, 2, 4, 6, 8, 10]
    assert frames["Cai"].shape == (6, 16, 6) and frames.points[-1, -1] == pytest.approx([3, 1, 0])
    assert frames["voltage"][1] == pytest.approx(tissue.voltage)
    assert frames[1]["ina.i_Na"] == pytest.approx(tissue["ina.i_Na"]) and len(list(frames)) == 6
    tissue.advance(8)
    beats = cc.load_frames(tmp_path / "cut/beats")
    for name, values in tissue.beats.items():
        assert np.array_equal(beats[name], values, equal_nan=True)
    assert np.array_equal(np.load(tmp_path / "cut/velocity.npy"), tissue.velocity, equal_nan=True)


def test_frames_that_cannot_be_read_say_why(tmp_path):
    with pytest.raises(cc.Error, match="holds no frames"):
        cc.load_frames(tmp_path)
    cc.Tissue(SHEET).run(tmp_path)
    frames, last = cc.load_frames(tmp_path), tmp_path / "frames/frame_000005.vti"
    with pytest.raises(cc.Error, match=r"(?s)have no 'Cai'.*output\.record"):
        frames["Cai"]
    last.write_bytes(last.read_bytes()[:-100])
    with pytest.raises(cc.Error, match=r"frame_000005\.vti: it is cut short"):
        frames["voltage"]


def test_a_run_ends_with_its_picture_though_frames_were_moved_away(tmp_path):
    (interrupted(SHEET, tmp_path) / "frames/frame_000001.vti").unlink()
    cc.Tissue(merged(SHEET, output={"picture": True})).run(tmp_path)
    assert (tmp_path / "tissue.png").exists()


def test_the_animation_has_each_frame_and_is_a_runs_own(tmp_path):
    config = merged(SHEET, output={"animation": True})
    cc.Tissue(config).run(tmp_path)
    with Image.open(tmp_path / "tissue.gif") as film:
        middle = (film.width // 3, film.height // 2)
        resting = sum(film.convert("RGB").getpixel(middle))
        film.seek(5)
        assert film.n_frames == 6 and resting < 100 and sum(film.convert("RGB").getpixel(middle)) > 400
    cc.Tissue(SHEET).run(tmp_path)
    assert not (tmp_path / "tissue.gif").exists()
