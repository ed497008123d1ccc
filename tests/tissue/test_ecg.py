"""The pseudo-ECG, against closed forms."""

import math

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import ROOT
from tests.tissue.test_runs import SHEET, interrupted
from tests.tissues import after, coordinates, merged, mm, passive, results


def first_sample(tissue, voltage):
    tissue.voltage = voltage
    tissue.advance(1e-4)
    return tissue.ecg["electrode1"][0]


@pytest.mark.parametrize(
    ("size", "solid_angle"),
    [
        ((2,), 0.5**2 / 3**2),
        ((2, 2), 0.5 * 2 / (3 * math.hypot(3, 1))),
        ((2, 2, 1), 4 * math.asin(2 * 1 / math.sqrt((4 + 36) * (1 + 36)))),
    ],
)
def test_a_plane_front_gives_its_solid_angle_to_second_order(size, solid_angle):
    """It is at x = 1, and comes towards an electrode on its axis. Only the conductivity along x counts."""
    errors = []
    for spacing in (0.25, 0.125):
        config = passive(
            size,
            spacing,
            1e-4,
            tissue={"conductivity": {"along": "0.3 S/m", "across": "0.1 S/m"}, "capacitance": "2 uF/cm^2"},
            electrode=[{"at": mm(4, *(side / 2 for side in size[1:]))}],
            ecg={"conductivity": "0.6 S/m", "thickness": "0.5 mm"},
        )
        tissue = cc.Tissue(config)
        found = first_sample(tissue, -30 - 50 * np.sign(coordinates(tissue)[0] - 1))
        errors.append(found / (100 * 0.3 / 0.6 * solid_angle / (4 * math.pi)) - 1)
    assert abs(errors[1]) < 2e-3 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_an_electrode_above_a_strand_sees_the_ends_of_a_ramp():
    tissue = cc.Tissue(passive((4,), 0.05, 1e-4, electrode=[{"at": mm(0, 0, 3)}]))
    assert first_sample(tissue, 10 * tissue.axes[0]) == pytest.approx(10 * (1 / 3 - 1 / 5) / (4 * math.pi))


def test_an_electrode_inside_a_slab_warns_and_has_the_potential_of_the_sources_around_it():
    """With equal conductivities, that is minus the membrane potential there."""
    with pytest.warns(cc.AccuracyWarning, match=r"electrode\[1\] is nearer to the tissue"):
        tissue = cc.Tissue(passive((6, 6, 6), 0.2, 1e-4, electrode=[{"at": mm(3, 3, 3)}]))
    bump = 50 * np.exp(-sum((axis - 3) ** 2 for axis in coordinates(tissue)))
    assert first_sample(tissue, bump) == pytest.approx(-50, rel=0.025)


def test_the_sums_do_not_depend_on_the_threads():
    config = passive((20, 20), 0.2, 0.005, electrode=[{"at": mm(3, 4, 1)}])
    config["cell"]["state"] = {"V": np.random.default_rng(0).normal(0, 50, (101, 101))}
    one, three = (after(config, 0.3, threads=count).ecg["electrode1"] for count in (1, 3))
    assert np.array_equal(one, three) and len(set(one)) == 4


def test_the_file_resumes_and_has_what_the_class_shows(tmp_path):
    config = merged(SHEET, electrode=[{"name": "=V1", "at": mm(5, 0.5)}, {"at": mm(1, 1, 2)}])
    cc.Tissue(config).run(tmp_path / "whole")
    tissue = cc.Tissue(config)
    assert tissue.run(interrupted(config, tmp_path / "cut"))["resumed_at_ms"] == 6
    assert results(tmp_path / "cut") == results(tmp_path / "whole")
    assert (tmp_path / "cut/ecg.csv").read_text().startswith("time,'=V1,electrode2\n0,")
    tissue.advance(1)
    expected = after(config, 11).ecg
    assert list(tissue.ecg) == ["time", "=V1", "electrode2"] and expected["=V1"].max() > 0.1
    assert np.array_equal(tissue.ecg["=V1"], expected["=V1"])
    assert tissue.ecg["time"] == pytest.approx(np.arange(111) / 10)


@pytest.mark.slow
def test_a_transmural_strand_has_an_upright_t_wave_that_a_drug_delays():
    tissue = after(ROOT / "examples/transmural_ecg.toml", 1450)
    before, drugged = (tissue.ecg["outside"][first : first + 4500] for first in (0, 10000))
    for beat in (before, drugged):
        qrs, t_wave = beat[:600], beat[2000:]
        assert qrs.max() > t_wave.max() > 0.05 * qrs.max() and t_wave.min() > -0.1 * t_wave.max()
    assert 150 < drugged[2000:].argmax() - before[2000:].argmax() < 400
