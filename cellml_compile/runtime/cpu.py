"""Which vector instructions this processor has."""

from __future__ import annotations

import importlib
import os
import platform
import sys
from functools import cache

from cellml_compile.errors import BuildError

CELLS_PER_VECTOR = {"baseline": 2, "avx2": 4, "avx512": 8}
_NEEDS = {
    "baseline": (),
    "avx2": ("AVX2", "FMA3"),
    "avx512": ("AVX2", "FMA3", "AVX512F", "AVX512DQ", "AVX512VL"),
}


def machine() -> str:
    """The kind of machine that a library is built for."""
    return f"{sys.platform}-{platform.machine().lower()}"


def architecture_targets() -> list[str]:
    """Every target that a processor of this architecture may run."""
    return list(_NEEDS) if platform.machine().lower() in ("x86_64", "amd64") else ["baseline"]


@cache
def supported_targets() -> list[str]:
    """From the narrowest vectors to the widest. numpy has asked the processor and the system already."""
    features: dict[str, bool] = {}
    for module in ("numpy._core._multiarray_umath", "numpy.core._multiarray_umath"):
        try:
            features = importlib.import_module(module).__cpu_features__
            break
        except (ImportError, AttributeError):
            continue
    return [target for target, needs in _NEEDS.items() if all(features.get(need) for need in needs)]


def chosen_target() -> str:
    """The widest that runs here, or the one in `CELLML_COMPILE_TARGET`."""
    targets = supported_targets()
    chosen = os.environ.get("CELLML_COMPILE_TARGET") or targets[-1]
    if chosen not in targets:
        raise BuildError(
            f"CELLML_COMPILE_TARGET is {chosen!r}, but this processor runs only {', '.join(targets)}"
        )
    return chosen


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
