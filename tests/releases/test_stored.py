"""Runs that earlier releases stored go on to the result of a run that was never stopped.

`python -m tests.releases.test_stored tests/releases/stored/NAME` adds a release. The files depend on the jobs
below: add to them, but change none.
"""

import math
import pickle
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.studies.population import workers
from tests.cellml_text import ode_model, write

STRAND = {
    "grid": {"size": ["2 mm"], "spacing": "0.2 mm"},
    "tissue": {"conductivity": "0.175 S/m"},
    "cell": {"model": "luo_rudy_1991", "method": "rl"},
    "solver": {"duration": "6 ms", "step": "0.02 ms"},
    "stimulus": [{"to": ["0.6 mm"], "duration": "1 ms", "current": "-100 uA/uF"}],
}
TISSUES = {"monodomain": STRAND, "bidomain": STRAND | {"bidomain": {"extracellular_conductivity": "0.6 S/m"}}}
POPULATION = {"parameters": {"ik.g_K": np.linspace(0.1, 0.4, 40)}, "beats": 100, "threads": 1, "rtol": 1e-5}
RELEASES = sorted(Path(__file__).with_name("stored").glob("*"))

pytestmark = pytest.mark.filterwarnings("ignore:.* was written with another")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.mark.parametrize("name", TISSUES)
def test_a_tissue(stored, name):
    pytest.importorskip("pyamg" if name == "bidomain" else "numpy")
    resumed, whole = cc.Tissue(TISSUES[name]), cc.Tissue(TISSUES[name])
    resumed.restore(stored / name)
    resumed.advance(4)
    whole.advance(6)
    assert resumed.time == 6 and np.isfinite(whole.activation).all()
    assert resumed.activation == pytest.approx(whole.activation, abs=1e-3)
    assert resumed.voltage == pytest.approx(whole.voltage, abs=0.01)


def test_a_population(stored, monkeypatch):
    stepper, counts, run_batch = cc.compile("luo_rudy_1991"), [], workers.run_batch
    whole = cc.population(stepper, **POPULATION)
    monkeypatch.setattr(workers, "run_batch", lambda *a: counts.append(len(a[1])) or run_batch(*a))
    resumed = cc.population(stepper, resume=stored / "population", **POPULATION)
    assert 0 < sum(counts) < 40 and list(resumed["status"]) == list(whole["status"])
    assert resumed["apd90"][5:] == pytest.approx(whole["apd90"][5:], abs=0.1)  # The first do not repolarise.
    for name in resumed.keys() - {"status", "cause"}:  # No column has gaps where the stored cells are.
        assert np.array_equal(np.isnan(resumed[name]), np.isnan(whole[name])), name


def test_a_population_of_version_1_has_its_own_columns_and_no_warning(tmp_path):
    stepper = cc.compile("luo_rudy_1991")
    path = shutil.copy(Path(__file__).with_name("stored") / "second" / "population", tmp_path)
    for _ in ("goes on", "is finished"):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            resumed = cc.population(stepper, resume=path, **POPULATION)
        assert list(resumed)[-3:] == ["calcium_amplitude", "status", "cause"]
        assert np.isfinite(resumed["apd90"][5:]).all()


def test_a_state(stored):
    stepper = cc.compile("luo_rudy_1991")
    expected = stepper.simulate(200).final_state
    assert cc.load_state(stored / "state.json", stepper) == pytest.approx(expected, rel=1e-3, abs=1e-8)


def test_pickled_steppers(stored):
    """Their libraries are gone, so they build again: one from its file's bytes, and one from its model."""
    steppers = pickle.loads((stored / "steppers.pickle").read_bytes())
    assert len(steppers) == 2
    for stepper in steppers:
        assert stepper.simulate(1, 0.5, parameters={"k": 3})["x"][-1] == pytest.approx(math.exp(-3))


def store_steppers(folder):
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        patch.setenv("CELLML_COMPILE_CACHE", scratch)
        path = write(Path(scratch), ode_model({"x": (1, "-k * x")}, {"k": 2}))
        steppers = [cc.compile(model, "sast1", expose=["k"]) for model in (cc.load(path), path)]
        (folder / "steppers.pickle").write_bytes(pickle.dumps(steppers))


def _interrupt(share):
    if share >= 0.8:
        raise KeyboardInterrupt


def store(folder):
    folder.mkdir(parents=True)
    store_steppers(folder)
    for name, config in TISSUES.items():
        tissue = cc.Tissue(config)
        tissue.advance(2)
        tissue.save(folder / name)
    stepper = cc.compile("luo_rudy_1991")
    cc.save_state(folder / "state.json", stepper, stepper.simulate(200).final_state)
    with suppress(KeyboardInterrupt):
        cc.population(stepper, resume=folder / "population", progress=_interrupt, **POPULATION)


if __name__ == "__main__":
    store(Path(sys.argv[1]))
