"""Arrays for C, and the checks that numbers from a user go through."""

from __future__ import annotations

import ctypes
import math
import numbers
import os
import weakref
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UsageError

Array = NDArray[np.float64]


def aligned_empty(size: int) -> Array:
    """An array that starts on a cache line."""
    raw = np.empty(size + 8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64 // 8  # `raw.ctypes` takes far longer.
    return raw[skip : skip + size]


_RECYCLED = range(2**15, 2**23)
"""Sizes in doubles. At most one such array is kept."""
_spare: deque[Array] = deque(maxlen=1)


def recycled_empty(*shape: int) -> Array:
    """An array in the memory of the last one of its size, if nothing uses that any more.

    A fit makes one for each run, and new pages from the system cost more than a short run does.
    """
    if (size := math.prod(shape)) not in _RECYCLED:
        return np.empty(shape)
    try:
        memory = _spare.pop()
    except IndexError:
        memory = np.empty(0)
    memory = memory if len(memory) == size else np.empty(size)
    array = np.frombuffer(memory.data)  # Every view keeps this one alive, as its own base is no array.
    weakref.finalize(array, _spare.append, memory)
    return array.reshape(shape)


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _memory() -> int:
    """The machine's bytes, or fewer if a control group says so, as in a container or a cluster's job."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        return 2**46
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, group = line.split(":", 2)
            root, name = ("memory", "memory.limit_in_bytes") if kinds else ("", "memory.max")
            for folder in (Path(group), *Path(group).parents) if kinds in ("", "memory") else ():
                with suppress(OSError, ValueError):
                    limits.append(int(Path("/sys/fs/cgroup", root, *folder.parts[1:], name).read_text()))
    return min(limits)


def require_memory(doubles: float, what: str, advice: str) -> None:
    """Refuse an array that the machine's memory cannot hold, before the system ends the process for it."""
    if doubles > 1e6 and 8 * doubles > 0.8 * (memory := _memory()):
        raise UsageError(f"{what} would take {8e-9 * doubles:.3g} GB of {1e-9 * memory:.3g} GB. {advice}")


def _real(value: Any) -> float:
    """NaN for what is no real number."""
    try:
        return (
            float(value)
            if isinstance(value, (float, numbers.Real)) and value is not True and value is not False
            else math.nan
        )
    except OverflowError:
        return math.nan


def number(value: Any, what: str) -> float:
    if type(value) in (float, int) and -1e300 < value < 1e300:
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not math.isfinite(real := _real(value)):
        raise UsageError(f"{what} must be a finite number, not {value!r:.60}")
    return real


def positive(value: Any, what: str) -> float:
    if (checked := number(value, what)) <= 0:
        raise UsageError(f"{what} must be greater than zero, not {value!r}")
    return checked


def not_negative(value: Any, what: str) -> float:
    if (checked := number(value, what)) < 0:
        raise UsageError(f"{what} must not be negative, but is {value!r}")
    return checked


def step(value: Any) -> float:
    if value is None:
        raise UsageError("a model with no membrane potential has no known time scale: give the step dt")
    return positive(value, "the step dt")


def count(value: Any, what: str) -> int:
    if not 1 <= (real := _real(value)) < 2**62 or real % 1:
        raise UsageError(f"{what} must be a whole number, at least 1, not {value!r:.60}")
    return int(real)


def shaped(value: Any, what: str, *shapes: tuple[int, ...], finite: bool = True) -> Array:
    """Real numbers in one of the given shapes."""
    if isinstance(value, float) and () in shapes and math.isfinite(value):
        return np.array(value)
    try:
        array = np.asarray(value)
        if hasattr(value, "mask") and isinstance(value, np.ma.MaskedArray):
            array = np.where(value.mask, np.nan, array)
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be real numbers, not {value!r:.60}") from None
    if array.shape not in shapes:
        wanted = " or ".join(f"have shape {shape}" if shape else "be one number" for shape in shapes)
        raise UsageError(f"{what} must {wanted}, but has shape {array.shape}")
    array = array.astype(float, copy=False)
    if finite and array.size and not (math.isfinite(array.min()) and math.isfinite(array.max())):
        where = np.argwhere(~np.isfinite(array))[0]
        at = f" at index {', '.join(map(str, where))}" if array.ndim else ""
        raise UsageError(f"{what} must be finite, but is {array[tuple(where)]}{at}")
    return array


def one_or_each(values: Any, what: str) -> Array:
    """One real number, or a list of them of any length."""
    is_list = hasattr(values, "__len__") and getattr(values, "shape", None) != ()
    return shaped(values, what, (len(values),) if is_list else ())
