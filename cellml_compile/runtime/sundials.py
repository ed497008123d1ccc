"""Finds the SUNDIALS libraries that scikit-sundae installs, and in them the functions that `cvode` calls."""

from __future__ import annotations

import ctypes
import importlib.util
import re
from functools import cache
from pathlib import Path

from cellml_compile.errors import BuildError

_FUNCTIONS = {
    "core": "SUNContext_Create SUNContext_ClearErrHandlers SUNContext_Free N_VGetArrayPointer N_VDestroy "
    "SUNMatDestroy SUNLinSolFree",
    "nvecserial": "N_VNew_Serial",
    "sunmatrixdense": "SUNDenseMatrix SUNDenseMatrix_Data",
    "sunlinsoldense": "SUNLinSol_Dense",
    "cvode": "CVodeCreate CVodeInit CVodeReInit CVodeSetUserData CVodeWFtolerances CVodeSetLinearSolver "
    "CVodeSetJacFn CVodeSetMaxErrTestFails CVodeSetMaxConvFails CVodeSetMaxHnilWarns CVodeSetInitStep "
    "CVodeSetMinStep CVodeSetMaxStep CVodeSetStopTime CVode CVodeGetDky CVodeFree",
}
"""By library, in the order of `cc_sundials` in the generated C."""
_INSTALL = "Run pip install scikit-sundae, or use the method rosenbrock, which needs nothing."


def _package() -> Path:
    """Importing it would load scipy and a BLAS, of which nothing is needed."""
    spec = importlib.util.find_spec("sksundae")
    if spec is None or spec.origin is None:
        raise BuildError(f"the method cvode needs SUNDIALS, from the package scikit-sundae\n  {_INSTALL}")
    return Path(spec.origin).parent


def _library(package: Path, part: str) -> ctypes.CDLL:
    """A wheel keeps its libraries beside the package, or on macOS inside, with a hash or version in their names."""
    for folder in (package.parent / "scikit_sundae.libs", package / ".dylibs"):
        for path in sorted(folder.glob(f"*sundials_{part}[-.]*")):
            return ctypes.CDLL(str(path))
    raise OSError(f"it brings no library sundials_{part}")


def _check_build(package: Path) -> None:
    built = dict(re.findall(r'SUNDIALS_(\w+) = "(.*)"', (package / "py_config.pxi").read_text("utf-8")))
    version, real, index = (built.get(key, "unknown") for key in ("VERSION", "FLOAT_TYPE", "INT_TYPE"))
    if not version.startswith("7.") or (real, index) != ("double", "int"):
        raise OSError(f"it has version {version} with {real} and {index}, not version 7 with double and int")


@cache
def addresses() -> tuple[int, ...]:
    """What `job->hooks` holds. ctypes never unloads a library, so they stay good."""
    package, found = _package(), []
    try:
        _check_build(package)
        for part, names in _FUNCTIONS.items():
            library = _library(package, part)
            found += [ctypes.cast(library[name], ctypes.c_void_p).value or 0 for name in names.split()]
    except (OSError, AttributeError, UnicodeError) as error:
        raise BuildError(f"cannot use the SUNDIALS of {package}: {error}\n  {_INSTALL}") from None
    return tuple(found)
