"""A tissue on an OpenCL device does what it does on the processor."""

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from tests.building import loaded
from tests.small_cells import CELL
from tests.tissues import after, excitable, merged, mm, passive

pytestmark = pytest.mark.slow


def on_device(config):
    return merged(config, solver={"device": "opencl"})


def sheet(**tables):
    """With oblique fibres, a hole, and a region of other cells."""
    config = excitable(
        3,
        2,
        tissue={"conductivity": {"along": "0.2 S/m", "across": "0.08 S/m"}, "fibres": "30 deg"},
        cell={"model": loaded(CELL), "method": "sast1", "parameters": {"kon": 0.05}},
        solver={"checks": "off"},
        region=[{"from": mm(2, 0), "parameters": {"kon": 0.2}}],
        probe=[{"at": mm(2.6, 0.4), "name": "far", "record": ["Cai", "bind"]}],
        electrode=[{"name": "lead", "at": mm(5, 1, 2)}],
    )
    config["tissue"] |= {"centre": mm(1.6, 1.4), "radius": "0.25 mm", "outside": True}
    return merged(config, **tables)


def assert_alike(ours, theirs):
    np.testing.assert_allclose(ours.activation, theirs.activation, atol=1e-4)
    np.testing.assert_allclose(ours.repolarisation, theirs.repolarisation, atol=1e-3)
    for name in ("V", "bound"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-4)
    for found, expected in ((ours.probes, theirs.probes), (ours.ecg, theirs.ecg)):
        assert found.keys() == expected.keys()
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, atol=1e-5 * np.abs(values).max())


@pytest.mark.parametrize(
    "solver", [{}, {"order": 2}, {"coupling": "current"}, {"space": "corrected"}], ids=str
)
def test_each_scheme_with_probes_electrodes_and_a_change(device, solver):
    change = [{"time": "4 ms", "to": mm(1, 2), "parameters": {"kon": 0.5}, "state": {"V": -30, "Cai": 1}}]
    config = sheet(solver=solver, cell={"step": "0.01 ms"}, change=change)
    ours, theirs = after(on_device(config), 15), after(config, 15)
    assert np.isfinite(ours.activation).sum() == np.isfinite(ours.voltage).sum() < ours.voltage.size
    assert_alike(ours, theirs)
    if "coupling" in solver:
        np.testing.assert_allclose(ours.ionic_current, theirs.ionic_current, atol=1e-4)


def test_every_beat_is_mapped_and_a_checkpoint_suits_both(device, tmp_path):
    config = sheet(solver={"step": "0.05 ms"}, output={"beats": True, "probes": "10 ms"})
    config["stimulus"][0] |= {"period": "400 ms"}
    theirs, ours = after(config, 200), cc.Tissue(on_device(config))
    theirs.save(tmp_path / "saved")
    for tissue in (ours, theirs):
        tissue.restore(tmp_path / "saved")
        tissue.advance(620)
    assert_alike(ours, theirs)
    assert len(ours.beats["activation"]) == 3
    for name in ("activation", "repolarisation"):
        np.testing.assert_allclose(ours.beats[name], theirs.beats[name], atol=1e-3)


def test_a_cell_that_diverges_is_named_as_on_the_processor(device):
    start = np.array([0, 0, 0, 3.0, 0])
    config = passive(
        [40], 10, 0.01, "V * V", cell={"step": "0.002 ms", "state": {"V": start}, "tables": False}
    )
    messages = []
    for each in (config, on_device(config)):
        with pytest.raises(cc.SimulationError, match=r"(?s)diverged in the cell at .* gives inf") as caught:
            after(merged(each, solver={"checks": "off"}), 1)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_bundled_sheet_activates_as_on_the_processor(device, tmp_path):
    config = excitable(4, 3)
    summary = cc.Tissue(on_device(config)).run(tmp_path)
    assert summary["device"] == device.name and summary["activated"] == summary["nodes"]
    np.testing.assert_allclose(np.load(tmp_path / "activation.npy"), after(config, 10).activation, atol=1e-4)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"solver": {"diffusion": "crank-nicolson"}}, "device cannot run implicit diffusion"),
        ({"solver": {"step": "auto"}}, 'device cannot run step = "auto"'),
        ({"bidomain": {"extracellular_conductivity": "1 S/m"}}, "device cannot run a bidomain"),
        ({"solver": {"device": "gpu"}}, "must be 'cpu', 'opencl'"),
        ({"cell": {"method": "rosenbrock"}}, "take only fixed ones"),
    ],
)
def test_what_a_device_cannot_run_is_refused(tables, words):
    with pytest.raises(UsageError, match=words):
        cc.Tissue(merged(on_device(passive([1], 0.5, 0.01)), **tables))
