"""A tissue gets a method that suits its cells and its step, and warns of one that does not."""

import numpy as np
import pytest

import cellml_compile as cc
from tests.building import build, relative_l2
from tests.cellml_text import write
from tests.small_cells import BUFFERED_CELL, CELL, PACEMAKER
from tests.tissues import merged

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def evenly(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")
    files = {text: write(folder, text, f"cell{at}.cellml") for at, text in enumerate((CELL, BUFFERED_CELL))}

    def config(text, **tables):
        base = {
            "grid": {"size": ["1 mm"], "spacing": "0.5 mm"},
            "tissue": {"conductivity": "0.01 S/m"},
            "cell": {"model": files[text]},
            "solver": {"duration": "400 ms", "step": "0.02 ms"},
            "stimulus": [{"from": ["0 mm"], "start": "1 ms", "duration": "1 ms", "current": "-40 uA/uF"}],
            "probe": [{"at": ["1 mm"], "name": "p", "record": ["Cai"]}],
            "output": {"picture": False},
        }
        return merged(base, **tables)

    return config


def errors(tissue, text):
    tissue.advance(400)
    probes = tissue.probes
    true = build(text, "rosenbrock").simulate(400, sample=probes["time"][1], protocol=cc.Pulse(1, 1, -40))
    return relative_l2(probes["p"], true.voltage), abs(np.ptp(probes["p:Cai"]) / np.ptp(true["Cai"]) - 1)


def chosen(config, folder):
    (cell,) = cc.Tissue(merged(config, solver={"duration": "5 ms"})).run(folder)["cells"]
    return cell["method"], cell["step_ms"]


@pytest.mark.parametrize(
    ("text", "step"), [(CELL, 0.02), (BUFFERED_CELL, 0.02), (BUFFERED_CELL, 0.2)], ids="abc"
)
def test_the_default_does_what_one_cell_does(evenly, text, step):
    potential, calcium = errors(cc.Tissue(evenly(text, solver={"step": f"{step} ms"})), text)
    assert potential < 0.0125 and calcium < 0.03


def test_the_default_is_the_cheapest_that_does_for_every_node(evenly, tmp_path):
    assert chosen(evenly(CELL), tmp_path / "plain") == ("sast1+uni", 0.02)
    field = {"parameters": {"kon": np.array([0.05, 200, 0.05])}}
    assert chosen(evenly(CELL, cell=field), tmp_path / "field")[0] == "tmsd+be"


def test_a_method_that_is_off_warns_with_its_size_and_the_summary_keeps_that(evenly, tmp_path):
    config = evenly(BUFFERED_CELL, cell={"method": "sast1"})
    with pytest.warns(cc.AccuracyWarning, match="amplitude of c.Cai.*Leave out the method") as caught:
        _, calcium = errors(cc.Tissue(config), BUFFERED_CELL)
        assert "off by" in cc.Tissue(config).run(tmp_path)["warning"]
    assert len(caught) == 2 and f"{100 * calcium:.0f}%" in str(caught[0].message)
    with pytest.raises(cc.SimulationError, match="off by"):
        cc.Tissue(merged(config, solver={"checks": "raise"}))
    cc.Tissue(merged(config, solver={"checks": "off"})).advance(1)


def test_the_error_of_the_coupling_counts_although_the_cells_take_short_steps(evenly):
    config = evenly(
        CELL, cell={"method": "rk4", "step": "0.02 ms"}, solver={"step": "0.5 ms", "coupling": "current"}
    )
    with pytest.warns(cc.AccuracyWarning, match=r"in c\.V.*A step of [\d.]+ ms in \[solver\] would do"):
        potential, _ = errors(cc.Tissue(config), CELL)
    assert potential > 0.0125


def test_a_tissue_that_goes_on_past_its_duration_is_checked_again(evenly):
    tissue = cc.Tissue(evenly(BUFFERED_CELL, cell={"method": "sast1"}, solver={"duration": "0.5 ms"}))
    tissue.advance(0.5)
    with pytest.warns(cc.AccuracyWarning, match="off by"):
        tissue.advance(200)


def test_neither_other_fields_nor_a_weak_first_stimulus_hide_a_fault(evenly):
    config = evenly(BUFFERED_CELL, cell={"method": "sast1"})
    weak = config["stimulus"][0] | {"start": "0 ms", "current": "-1 uA/uF"}
    with pytest.warns(cc.AccuracyWarning, match="amplitude of c.Cai"):
        cc.Tissue(config | {"stimulus": [weak, *config["stimulus"]]})
    cell = {"parameters": {"kon": np.array([0.05, 200, 0.05])}, "state": {"h": np.array([0, 0.99, 1.0])}}
    with pytest.warns(cc.AccuracyWarning, match="amplitude of c.Cai"):
        cc.Tissue(evenly(CELL, cell=cell | {"method": "sast1"}))


def test_a_change_at_the_end_of_a_beat_is_tried_on_the_next(evenly):
    change = {"time": "0.5 ms", "parameters": {"kon": 200}, "state": {"V": -60, "h": 0}}
    tissue = cc.Tissue(evenly(CELL, cell={"method": "sast1"}, change=[change]))
    with pytest.warns(cc.AccuracyWarning, match="amplitude of c.Cai.*from a cell's state"):
        tissue.advance(1)


def test_the_default_keeps_a_pacemaker_in_time_to_the_end(tmp_path):
    config = {
        "grid": {"size": ["1 mm"], "spacing": "1 mm"},
        "tissue": {"conductivity": "0.01 S/m"},
        "cell": {"model": write(tmp_path, PACEMAKER)},
        "solver": {"duration": "30 s", "step": "0.05 ms"},
        "probe": [{"at": ["0 mm"], "name": "p"}],
        "output": {"probes": "1 ms"},
    }
    with pytest.warns(cc.AccuracyWarning, match=r"% in c\.V"):
        cc.Tissue(merged(config, cell={"method": "sast1"}))
    (tissue := cc.Tissue(config)).advance(30_000)
    true = build(PACEMAKER, "rosenbrock").simulate(30_000, sample=1, rtol=1e-8)
    assert relative_l2(tissue.probes["p"], true.voltage) < 0.02
