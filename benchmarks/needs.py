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
    "meshio": "mesh",
    "pyopencl": "opencl",
}


class Missing(Exception):
    """A folder, a model or a peer that the user must supply."""


class Wrong(Exception):
    """What was to be measured does not give the right answer."""


def require_package(name: str) -> None:
    if name == "beat" and not importlib.util.find_spec(name):
        raise Missing("this needs fenics-dolfinx and scifem from conda-forge, and fenicsx-beat from PyPI")
    if not importlib.util.find_spec(name):
        raise Missing(f"this needs {name}, which is not installed: pip install -e '.[{_INSTALL[name]}]'")


def require_program(name: str) -> None:
    if not shutil.which(name):
        raise Missing(f"this needs the program {name}, which is not on the PATH")
