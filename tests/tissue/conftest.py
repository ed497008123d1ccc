import importlib.util
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from cellml_compile.tissue.grid import lattice
from cellml_compile.tissue.trials.front import Front
from tests.building import ROOT


@pytest.fixture(scope="session")
def mpirun():
    if not (shutil.which("mpirun") and importlib.util.find_spec("mpi4py")):
        pytest.skip("needs mpirun and mpi4py")
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    allowed = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1", "PYTHONPATH": path}
    allowed |= {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    allowed |= {"OMPI_MCA_mpi_yield_when_idle": "1"}

    def run(ranks, *words, program=("-m", "cellml_compile", "tissue")):
        command = ["mpirun", "-n", str(ranks), sys.executable, *program, *map(str, words)]
        return subprocess.run(command, env=os.environ | allowed, capture_output=True, text=True, timeout=250)

    return run


@pytest.fixture
def any_front(monkeypatch):
    """The corrected operator gets large gains that no spacing changes, even for cells that carry no wave."""
    front = Front((0.5, 0.5 * 2**0.5, 1.0), (0.3, 0.3, 0.3), (1.0, 1.0, 1.0))
    monkeypatch.setattr("cellml_compile.tissue.assembly.fitted", lambda strands: front)
    monkeypatch.setattr(lattice, "_fitted", lambda _, weights, *rest: 1.15 * np.eye(weights.shape[1]) - 0.15)
