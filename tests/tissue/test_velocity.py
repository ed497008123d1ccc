"""What a tissue says of its conduction velocity, against what it then does."""

import re
import warnings

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from tests.tissue.test_corrected import NIEDERER, converged
from tests.tissues import after, excitable, merged, mm, passive, saved

pytestmark = pytest.mark.filterwarnings("error::cellml_compile.errors.AccuracyWarning")


def strand_error(config, sigma):
    times = after(merged(config, solver={"checks": "off"}), 70).activation
    first, last = round(0.4 * len(times)), round(0.8 * len(times))
    length = float(config["grid"]["spacing"].split()[0]) * (last - first)
    return length / (times[last] - times[first]) / (converged() * sigma**0.5) - 1


def told(config):
    """The error, and the warning."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        errors = cc.Tissue(config)._run.velocity.errors
    return errors, "".join(str(each.message) for each in said if "trial strand" in str(each.message))


def test_the_error_in_each_direction_is_printed_and_in_the_summary_and_is_true(tmp_path, capsys):
    config = excitable(1, 1, tissue={"conductivity": NIEDERER}, solver={"duration": "2 ms"})
    with pytest.warns(cc.AccuracyWarning, match=r'4\d% too slow across the fibres\n.*space = "corrected"'):
        errors = cc.Tissue(config).run(tmp_path / "out")["velocity_error"]
    for way, sigma in (("along", 0.1334), ("across", 0.0176)):
        own = excitable(8, tissue={"conductivity": f"{sigma} S/m"})
        assert errors[way] == pytest.approx(strand_error(own, sigma), abs=0.005)
    assert errors["across"] < errors["oblique"] < 0
    assert (
        main(
            [
                "tissue",
                saved(tmp_path, merged(config, solver={"space": "corrected"})),
                "-o",
                str(tmp_path / "b"),
            ]
        )
        == 0
    )
    assert re.search(r"velocity: [-+]0\.\d% along the fibres, [-+][01]\.\d% across", capsys.readouterr().out)


def test_the_spacing_that_is_advised_mends_it():
    config = excitable(6, tissue={"conductivity": "0.04 S/m"})
    spacing = 0.2 / float(re.search(r"spacing ([\d.]+) times smaller", told(config)[1])[1])
    finer = merged(
        config, grid={"size": mm(100 * spacing), "spacing": mm(spacing)[0]}, solver={"step": "0.01 ms"}
    )
    assert -0.06 < strand_error(finer, 0.04) < -0.01


@pytest.mark.parametrize("space", ["standard", "corrected"])
@pytest.mark.slow
def test_a_long_step_of_crank_nicolson_is_blamed_and_the_step_that_is_advised_mends_it(space):
    solver = {"diffusion": "crank-nicolson", "step": "0.25 ms", "space": space}
    config = excitable(8, grid={"spacing": "0.05 mm"}, cell={"step": "0.01 ms"}, solver=solver)
    errors, warning = told(config)
    assert (
        errors["along"] == pytest.approx(strand_error(config, 0.175), abs=0.01) and "spacing." not in warning
    )
    step = re.search(r"A step of ([\d.]+ ms) would mend", warning)[1]
    assert abs(told(merged(config, solver={"step": step}))[0]["along"]) < 0.05


def test_a_wave_that_the_grid_blocks_in_a_region_is_told_of():
    config = excitable(4, region=[{"from": mm(2), "conductivity": "0.002 S/m"}])
    errors, warning = told(config)
    assert errors == {"along": -1} and "stops or falters" in warning
    assert np.isnan(after(merged(config, solver={"checks": "off"}), 100).activation[-3])


def test_a_conductivity_that_is_meant_as_none_is_not_judged():
    config = excitable(2, 2, tissue={"conductivity": {"along": "0.3 S/m", "across": "1e-9 S/m"}})
    errors, warning = told(config | {"region": [{"from": mm(1, 1), "conductivity": "1e-6 S/m"}]})
    assert "across" not in errors and -0.1 < errors["along"] < 0 and not warning


def test_there_is_nothing_to_say_of_cells_that_carry_no_wave_or_when_checks_are_off():
    assert told(passive((4,), 1, 0.01, "-V")) == ({}, "")
    assert told(excitable(4, cell={"parameters": {"g_Na": 0, "g_si": 0}})) == ({}, "")
    assert told(excitable(4, grid={"spacing": "0.5 mm"}, solver={"checks": "off"})) == ({}, "")


def test_the_warning_ends_no_run():
    with pytest.warns(cc.AccuracyWarning, match="too slow"):
        after(excitable(5, grid={"spacing": "0.5 mm"}, solver={"checks": "raise"}), 1)


@pytest.mark.slow
def test_a_field_is_fitted_at_its_median_and_judged_at_its_extremes():
    config = excitable(14, tissue={"conductivity": "0.0176 S/m"}, solver={"space": "corrected"})
    config = merged(config, cell={"parameters": {"g_Na": np.where(np.arange(71) < 40, 6.0, 23.0)}})
    times = after(merged(config, solver={"checks": "off"}), 90).activation
    error = 3 / (times[63] - times[48]) / (converged() * 0.0176**0.5) - 1
    assert abs(error) > 0.02 and told(config)[0]["along"] == pytest.approx(error, abs=0.007)
