"""Turns a formula into polynomial pieces, which end at its jumps and kinks.

Samples could miss a narrow feature, so the bounds of the formula's steps decide where to look closer.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.formulas import Formula
from cellml_compile.runtime.pieces import DEGREE

_MISFIT = 1e-11
"""How far a piece may be from the formula, as a share of its values."""
_NOISE = 1e-6
"""A smaller misfit that halving does not mend is the formula's own rounding."""
_MOST_PIECES = 500_000
_MANY_SPANS = 20_000
_PARTS = 16
_PLACES = (1 - np.cos(np.linspace(0, np.pi, 2 * DEGREE + 1))) / 2
"""Chebyshev's, as shares of a piece. It goes through every other one, and is judged at all."""


@cache
def chebyshev_powers() -> Array:
    """Takes the weights of Chebyshev's polynomials over 0 to 1 to those of the powers."""
    kinds = (
        np.polynomial.Chebyshev.basis(n, [0, 1]).convert(kind=np.polynomial.Polynomial)
        for n in range(DEGREE + 1)
    )
    return np.array([np.pad(each.coef, (0, DEGREE + 1 - len(each.coef))) for each in kinds])


@cache
def _matrices() -> tuple[Array, Array]:
    """From values at the places to Chebyshev's weights, and back."""
    back = np.polynomial.chebyshev.chebvander(2 * _PLACES - 1, DEGREE).T
    forth = np.zeros(back.T.shape)
    forth[::2] = np.linalg.inv(back[:, ::2])
    return forth, back


def _too_fast(formula: Formula, start: float, stop: float) -> UsageError:
    return UsageError(
        f"{formula.what} changes too often to be followed from t = {start:g} to {stop:g}\n"
        "  Is it in the run's units of time? If so, end it sooner, and take a long run in parts."
    )


def _breaks(formula: Formula, start: float, stop: float) -> Array:
    """The first time after each jump of a step, to the last bit."""
    first, last, found = np.array([start]), np.array([stop]), [np.array([start, stop])]
    finest = 1e-30 * (stop - start)
    while len(first) and formula.jumps:
        bounds, ends = formula.steps_within(first, last), formula.steps_at(np.array([first, last]))
        may_jump = np.any([bounds[at].low < bounds[at].high for at in formula.jumps], axis=0)
        jumps = np.any([np.abs(ends[at][0] - ends[at][1]) > 0 for at in formula.jumps], axis=0)
        if (may_jump & ~jumps).sum() > _MANY_SPANS:  # Bounds cannot tell that t - t never changes sign.
            may_jump = jumps
        narrow = last <= np.maximum(np.nextafter(first, np.inf), first + finest)
        found += [last[jumps & narrow], first[jumps & narrow & (np.nextafter(first, np.inf) < last)]]
        first, last = first[may_jump & ~narrow], last[may_jump & ~narrow]
        if len(first) > _MOST_PIECES:
            raise _too_fast(formula, start, stop)
        cuts = np.linspace(first, last, (_PARTS if len(first) < _MANY_SPANS else 2) + 1)
        first, last = cuts[:-1][cuts[:-1] < cuts[1:]], cuts[1:][cuts[:-1] < cuts[1:]]
    return np.unique(np.concatenate(found))


def _hides_something(formula: Formula, times: Array, steps: list[Array]) -> NDArray[np.bool_]:
    """The pieces in which a step goes beyond what its samples show, or is not yet resolved by them."""
    (forth, back), bounds = _matrices(), formula.steps_within(times[:, 0], times[:, -1])
    hides = np.zeros(len(times), dtype=bool)
    for at in formula.curves:
        values, (low, high) = steps[at], bounds[at]
        seen, size = np.ptp(values, axis=1), np.abs(values).max(axis=1)
        hides |= high - low > 2 * seen + 0.05 * size + 1e-12
        hides |= np.abs(values @ forth @ back - values).max(axis=1) > 1e-3 * size + 1e-12
    return hides


def formula_pieces(formula: Formula, start: float, stop: float) -> tuple[Array, Array]:
    """When each piece begins, and a row for each power of the time since then."""
    edges, (forth, back) = _breaks(formula, start, stop), _matrices()
    first, last = edges[:-1], edges[1:]
    misfit_before, largest, begins, terms = np.full(len(first), np.inf), 0.0, [], []
    while len(first):
        widths = last - first
        times = np.minimum(first[:, None] + widths[:, None] * _PLACES, np.nextafter(last, -np.inf)[:, None])
        steps = formula.steps_at(times)
        values = formula.result(steps, times)
        largest = max(largest, np.abs(values).max())
        size, rise = np.abs(values).max(axis=1) + 1e-6 * largest, values - values[:, :1]
        with np.errstate(all="ignore"):
            weights = rise @ forth
            weights[np.abs(weights) < 0.02 * _MISFIT * size[:, None]] = 0  # so that a line is one exactly
            misfit = np.abs(weights @ back - rise).max(axis=1)
            fits = (misfit <= _MISFIT * size) | ((misfit < _NOISE * size) & (misfit > 0.5 * misfit_before))
            fits &= (widths < 1e-9 * (stop - start)) | ~_hides_something(formula, times, steps)
        narrowest = widths < 1e-13 * np.abs(first) + 1e-17 * (stop - start)
        if (pole := narrowest & (misfit > 1e-3 * largest) & (misfit_before < np.inf)).any():
            raise formula.undefined(first[pole].min())
        weights[narrowest] = 0
        fits |= narrowest
        powers = (
            weights[fits]
            @ chebyshev_powers()
            / np.maximum(widths[fits, None], 1e-40) ** np.arange(DEGREE + 1)
        )
        powers[:, 0] = values[fits, 0]
        begins.append(first[fits])
        terms.append(powers)
        middles = (first + widths / 2)[~fits]
        first, last = np.append(first[~fits], middles), np.append(middles, last[~fits])
        misfit_before = np.tile(misfit[~fits], 2)
        if len(first) > _MOST_PIECES:
            raise _too_fast(formula, start, stop)
    order = np.argsort(times := np.concatenate(begins))
    return times[order], np.concatenate(terms)[order].T
