"""Fits the corrected operator to each kind of cell, on strands from fine to very coarse."""

from __future__ import annotations

import math
from dataclasses import astuple, replace

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.grid import lattice
from cellml_compile.tissue.grid.plane_waves import strand_of
from cellml_compile.tissue.trials.front import Front, Strand
from cellml_compile.tissue.trials.strands import Strands

_SPACINGS = 2.0 ** (np.arange(-1, 7) / 2)
"""In widths of the front."""
_LEAST_GAIN = 0.02
_MOST_GAINS = np.minimum(0.3 + 0.3 * _SPACINGS**1.5, 3)
_LONGEST_STEP = 1 / 6
"""Of the upstroke. The gains make up for the error of a step too, but no operator should hide that of a longer one."""
_ROUNDS = 5
_CLOSE = 0.02
"""From so near, the last secant is not tried."""
_SHEET, _SHEET_WAVES = 3.0, ((1, (2, 1)), (8, (1, 2)), (8, (1, 4)))
"""Its spacing in widths; and for each wave the anisotropy, and the normal."""


def _shares(strands: Strands, some: list[Strand]) -> Array:
    return strands.shares(some, min(strands.solver.dt, _LONGEST_STEP * strands.width**2))


def _gain(strands: Strands, spacing: float, gain: float, most: float) -> tuple[float, float] | None:
    """From a guess, with the share of the true speed that it gives. The square of that is nearly linear in it."""
    slope, last = 1.2, None
    for _ in range(_ROUNDS):
        square = float(_shares(strands, [Strand.plain(spacing, gain)])[0]) ** 2
        if not square > 0:
            if gain == most:
                break
            gain = min(1.5 * gain, most)
            continue
        if last and gain != last[0]:
            slope = max((square - last[1]) / (gain - last[0]), 0.1)
        better = min(max(gain + (1 - square) / slope, _LEAST_GAIN), most)
        if better == gain or abs(1 - square) < (_CLOSE if last else _CLOSE / 5):
            return better, math.sqrt(square + slope * (better - gain))
        last, gain = (gain, square), better
    return None


def _blunting(strands: Strands, front: Front) -> float:
    """From waves that cross a coarse sheet at an angle to its grid."""
    spacing = min(_SHEET * strands.width, front.spacings[-2])
    waves, expected, mixings = list[Strand](), list[float](), list[float]()
    for along, normal in _SHEET_WAVES:
        sheet = np.array([along, 1.0]), np.eye(2)[0], (spacing, spacing)
        wave = strand_of(lattice.interior(*sheet, front), np.array(normal))
        assert wave
        waves.append(wave)
        expected.append(sum(w * float(front.felt(np.array(n * wave.spacing))) for n, w in wave.links.items()))
        rates, lengths = np.array([along, 1.0]) / spacing**2, np.multiply(normal, wave.spacing)
        mixings.append(float(replace(front, blunting=1.0).mixing(rates, lengths)))
    found = _shares(strands, waves)
    lost, mixed = (expected - found**2)[found > 0], np.array(mixings)[found > 0]
    return float(np.clip(np.sum(lost * mixed) / (np.sum(mixed**2) + 1e-6), 0, 2.5))


def _front(strands: Strands) -> Front | None:
    gains, shares = list[float](), list[float]()
    for spacing, most in zip((strands.width * _SPACINGS).tolist(), _MOST_GAINS.tolist()):
        growth = min(max(1.07 * gains[-1] / gains[-2], 1), 1.7) if len(gains) > 1 else 1.2
        if not (found := _gain(strands, spacing, min(gains[-1] * growth if gains else 0.14, most), most)):
            break
        gains.append(found[0])
        shares.append(found[1])
    spacings = (strands.width * _SPACINGS[: len(gains)]).tolist()
    if len(gains) < 2:
        return None
    front = Front(tuple(spacings), tuple(gains), tuple(shares))
    return replace(front, blunting=_blunting(strands, front))


def fitted(strands: Strands) -> Front | None:
    """None if the cells carry no steady wave."""
    if not strands.converged:
        return None
    found = strands.remembered("front", lambda: (front := _front(strands)) and astuple(front))
    return Front(tuple(found[0]), tuple(found[1]), tuple(found[2]), found[3]) if found else None
