import pytest

import cellml_compile as cc
from cellml_compile.runtime.device.opencl import find_device


@pytest.fixture(scope="session")
def device():
    try:
        return find_device("opencl")
    except cc.Error as error:
        pytest.skip(f"needs an OpenCL device: {error}")
