import os
from pathlib import Path

import pytest
from hypothesis import settings

import cellml_compile as cc
from cellml_compile.runtime.device.opencl import find_device

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep builds out of the user's cache. Parallel workers share one folder."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CELLML_COMPILE_CACHE", str(folder))
        yield folder


@pytest.fixture(scope="session")
def shared():
    """The public models and reference results, which are not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "references").is_dir():
        pytest.skip("needs the public models and references in ../shared")
    return folder


@pytest.fixture
def unchecked_steps(monkeypatch):
    """Steppers do not estimate the error of their fixed steps, nor spend time on finding better ones."""
    monkeypatch.setattr(cc.Stepper, "_audits", False)


@pytest.fixture(scope="session")
def device():
    try:
        return find_device("opencl")
    except cc.Error as error:
        pytest.skip(f"needs an OpenCL device: {error}")
