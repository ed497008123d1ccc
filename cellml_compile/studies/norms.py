"""How far a trace lies from a reference that has the same sample times.

Each norm is a fraction, so 0.01 is 1 %. It is infinite if a value is not finite.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array


def _numbers(given: ArrayLike, what: str) -> Array:
    try:
        return np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be an array of real numbers, not {given!r:.60}") from None


def _pair(values: ArrayLike, reference: ArrayLike) -> tuple[Array, Array]:
    got, wanted = _numbers(values, "the values"), _numbers(reference, "the reference")
    if got.shape != wanted.shape:
        raise UsageError(
            f"the values have shape {got.shape} and the reference {wanted.shape}: sample both at the same times"
        )
    if not wanted.size:
        raise UsageError("there are no samples to compare")
    if not np.isfinite(wanted).all():
        raise UsageError("the reference has values that are not finite")
    return got, wanted


def _rms(values: Array) -> float:
    """Scaled first, so that the squares neither overflow nor underflow."""
    largest = float(np.max(np.abs(values)))
    if not math.isfinite(largest):
        return math.inf
    return largest and largest * math.sqrt(np.mean(np.square(values / largest)))


def relative_l2(values: ArrayLike, reference: ArrayLike) -> float:
    """`sqrt(sum((v - r)^2) / sum(r^2))`, the error of Gomes et al. (2015)."""
    got, wanted = _pair(values, reference)
    if not wanted.any():
        raise UsageError("the reference is zero throughout, so no error is relative to it. Use mrms.")
    return _rms(got - wanted) / _rms(wanted)


def mrms(values: ArrayLike, reference: ArrayLike) -> float:
    """`sqrt(mean(((v - r) / (1 + |r|))^2))`, the mixed error of Marsh et al. (2012). Give potentials in mV."""
    got, wanted = _pair(values, reference)
    return _rms((got - wanted) / (1 + np.abs(wanted)))


def rrms(values: ArrayLike, reference: ArrayLike) -> float:
    """`relative_l2 / sqrt(N)` for N samples, as Marsh et al. (2012) define it. More samples make it smaller."""
    return relative_l2(values, reference) / math.sqrt(np.size(reference))


def worst_column(values: Array, reference: Array) -> float:
    """The largest `relative_l2` of any column. One that is mere rounding beside the others is judged by them."""
    got, wanted = _pair(values, reference)
    floor = 1e-12 * _rms(wanted) or 1.0
    return max(_rms(a - b) / max(_rms(b), floor) for a, b in zip(got.T, wanted.T))


NORMS = {"relative_l2": relative_l2, "mrms": mrms, "rrms": rrms}
