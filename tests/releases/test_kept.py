"""What a population of an earlier release kept still serves: its states, and its unfinished run.

`python -m tests.releases.test_kept tests/releases/kept/NAME` adds a release. The files depend on the job below.
"""

import shutil
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.cli.main import main
from cellml_compile.studies.population import workers

JOB = {
    "parameters": {"membrane.V": np.linspace(-90, -80, 40)},
    "protocol": cc.Pacing(1000, start=10),
    "integrate": {"charge": "ik1.i_K1"},
    "keep": ["state", "trace"],
}
JOB |= {"points": 3, "beats": 100, "threads": 1, "rtol": 1e-4}
RELEASES = sorted(Path(__file__).with_name("kept").glob("*"))


@pytest.mark.filterwarnings("ignore:.* was written with another")
@pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)
def test_a_run_goes_on_and_another_starts_from_kept_states(folder, tmp_path, monkeypatch):
    stepper, counts, run_batch = cc.compile("luo_rudy_1991"), [], workers.run_batch
    monkeypatch.setattr(workers, "run_batch", lambda *a: counts.append(len(a[1])) or run_batch(*a))
    resumed = cc.population(stepper, resume=shutil.copy(folder / "resume", tmp_path), **JOB)
    assert 0 < sum(counts) < 40
    later = cc.population(stepper, state=folder / "cells.npz", **JOB | {"parameters": None, "beats": 1})
    for name in ("apd90", "charge", "trace"):  # All have forgotten where they began.
        assert resumed[name] == pytest.approx(np.repeat(later[name][:1], 40, axis=0), rel=2e-3), name


def _interrupt(share):
    if share >= 0.9:
        raise KeyboardInterrupt


if __name__ == "__main__":
    (home := Path(sys.argv[1])).mkdir(parents=True)
    words = (
        "population luo_rudy_1991 --vary membrane.V=-90:-80 --count 2 --pace 1000 --pulse-start 10 --points 3"
    )
    main([*words.split(), "--keep=state", "--keep=trace", f"--kept={home / 'cells.npz'}"])
    with suppress(KeyboardInterrupt):
        cc.population(cc.compile("luo_rudy_1991"), resume=home / "resume", progress=_interrupt, **JOB)
