"""What stops a section: something that it lacks, or a result that is wrong."""

from __future__ import annotations

import importlib.util
import shutil

_INSTALL = {
    "myokit": "bench",
    "gotranx": "bench",
    "scipy": "test",
    "pytest": "test",
    "sksundae": "cvode",
    "mpi4py": "mpi",
    "pyopencl": "opencl",
}


class Missing(Exception):
    """A folder, a model or a peer that the user must supply."""


class Wrong(Exception):
    """What was to be measured does not give the right answer."""


def require_package(name: str) -> None:
    if not importlib.util.find_spec(name):
        raise Missing(f"this needs {name}, which is not installed: pip install -e '.[{_INSTALL[name]}]'")


def require_program(name: str) -> None:
    if not shutil.which(name):
        raise Missing(f"this needs the program {name}, which is not on the PATH")
