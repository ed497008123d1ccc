"""Output folders that an earlier release wrote go on with its method, and are known as a run's.

`python tests/releases/test_tissue_folders.py NAME.zip` stores them. They depend on the tissues below: add to them,
but change none.
"""

import json
import shutil
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.tissue import assembly

STRAND = {
    "grid": {"size": ["2 mm"], "spacing": "0.2 mm"},
    "tissue": {"conductivity": "0.175 S/m"},
    "cell": {"model": "luo_rudy_1991"},
    "solver": {"duration": "6 ms", "step": "0.01 ms"},
    "stimulus": [{"to": ["0.6 mm"], "duration": "1 ms", "current": "-100 uA/uF"}],
    "region": [{"from": ["1.6 mm"], "state": {"V": -80}}],
    "probe": [{"at": ["2 mm"]}],
    "output": {"frames": "3 ms", "checkpoints": "2 ms", "picture": False},
}
TISSUES = {
    "stopped": STRAND,
    "adaptive": STRAND | {"cell": {"model": "luo_rudy_1991", "method": "rosenbrock"}, "region": []},
    "finished": STRAND | {"output": {"checkpoints": False}},
    "killed": STRAND | {"output": {"checkpoints": False, "picture": False}},
}

pytestmark = pytest.mark.filterwarnings("ignore:.* was written with another")


@pytest.fixture(
    params=sorted(Path(__file__).with_name("tissue_folders").glob("*.zip")), ids=lambda path: path.stem
)
def stored(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


@pytest.fixture
def another_default(monkeypatch):
    def settled(config, cell, samples):
        return replace(cell, method="rl", step=config.solver.dt / 2), 0.0

    monkeypatch.setattr(assembly, "settled", settled)


@pytest.mark.parametrize(("name", "method"), [("stopped", "sast1+uni"), ("adaptive", "rosenbrock")])
def test_a_run_goes_on_with_the_method_that_began_it(stored, another_default, name, method):
    restored = cc.Tissue(TISSUES[name])
    restored.restore(stored / name / "checkpoint")
    restored.advance(4)
    summary = cc.Tissue(TISSUES[name]).run(stored / name)
    assert summary["resumed_at_ms"] == 2 and {cell["method"] for cell in summary["cells"]} == {method}
    whole = cc.Tissue(TISSUES[name] | {"cell": {"model": "luo_rudy_1991", "method": method}})
    whole.advance(6)
    assert np.load(stored / name / "activation.npy") == pytest.approx(whole.activation, abs=1e-4)
    assert restored.voltage == pytest.approx(whole.voltage, abs=1e-3)


def test_a_named_method_is_not_replaced_by_the_checkpoints(stored, another_default):
    cc.Tissue(STRAND).save(stored / "new")
    named = cc.Tissue(STRAND | {"cell": {"model": "luo_rudy_1991", "method": "sast1+uni"}})
    with pytest.raises(cc.Error, match=r"under rl, and this run has .* under sast1\+uni"):
        named.restore(stored / "new")


@pytest.mark.parametrize("name", ["stopped", "finished", "killed"])
def test_a_new_run_may_replace_what_they_hold(stored, another_default, name):
    cc.Tissue(TISSUES[name]).run(stored / name, resume=False)
    assert json.loads((stored / name / "summary.json").read_text())["cells"][0]["method"] == "rl"


def _interrupt(share):
    if share >= 0.4:
        raise KeyboardInterrupt


def store(archive):
    with tempfile.TemporaryDirectory() as folder:
        for name, config in TISSUES.items():
            with suppress(KeyboardInterrupt):
                cc.Tissue(config).run(Path(folder, name), progress=None if name == "finished" else _interrupt)
        shutil.make_archive(str(archive.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    store(Path(sys.argv[1]))
