"""The conduction velocity on coarse grids, under both operators, and what its error costs in the Niederer slab."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.timing import Effort, Table, figure
from benchmarks.tissue import FAR_CORNER, example

_MODELS = (
    "ten-tusscher",
    "luo-rudy",
    "ohara-rudy",
    "beeler_reuter_model_1977",
    "courtemanche_ramirez_nattel_1998",
    "mahajan_shiferaw_2008",
    "bondarenko",
    "grandi_pasqualini_bers_2010_ss",
    "ToRORd_dynCl_endo",
)
_ALONG, _ACROSS, _SPACING = 0.1334, 0.0176, 0.2
_SPACES = ("standard", "corrected")


def _tissue(
    model: str, size: list[float], spacing: float, medium: dict[str, Any], fired: Any, **solver: str
) -> cc.Tissue:
    pulse = {"duration": "1 ms", "current": "-100 uA/uF"}
    config = {
        "grid": {"size": [f"{length} mm" for length in size], "spacing": f"{spacing} mm"},
        "tissue": medium,
        "cell": {"model": model_path(model), "method": "sast1+uni"},
        "solver": {"duration": "1 ms", "step": "0.02 ms", **solver},
        "stimulus": [pulse | fired],
    }
    return cc.Tissue(config, threads=1)


def _speed(tissue: cc.Tissue, depths: np.ndarray, timed: np.ndarray) -> float:
    """0 if the wave does not arrive."""
    while np.isnan(tissue.activation[timed]).any():
        if tissue.time > 120:
            return 0.0
        tissue.advance(2)
    return float(1 / np.polyfit(depths[timed], tissue.activation[timed], 1)[0])


def _strand(model: str, sigma: float, spacing: float, **solver: str) -> tuple[float, cc.Tissue]:
    """The velocity over the root of the conductivity. Strands are as long as takes the same time."""
    length = spacing * round(40 * sigma**0.5 / spacing)
    tissue = _tissue(
        model, [length], spacing, {"conductivity": f"{sigma} S/m"}, {"to": [f"{length / 10} mm"]}, **solver
    )
    return _speed(tissue, x := tissue.axes[0], abs(x / length - 0.6) < 0.2) / sigma**0.5, tissue


def _converged(model: str) -> float:
    """The standard operator at 0.05 and 0.025 mm, with a step that falls as the spacing's square: Richardson's rule."""
    coarse, fine = (
        _strand(model, _ALONG, h, step=f"{3.2 * h * h:.4f} ms", checks="off")[0] for h in (0.05, 0.025)
    )
    return fine + (fine - coarse) / 3


def _sheet(model: str, fibres: float, normal: float, true: float) -> float:
    """As `_strand`, for a plane wave in the middle of a sheet, before the faces bend it there."""
    size = np.array([16, 16] if fibres else [28, 12])  # A front spreads mostly along the fibres.
    x, y = np.indices(np.rint(size / _SPACING + 1).astype(int)) * _SPACING - size[:, None, None] / 2
    depths = x * np.cos(np.radians(normal)) + y * np.sin(np.radians(normal))
    root = (_ACROSS + (_ALONG - _ACROSS) * np.cos(np.radians(fibres - normal)) ** 2) ** 0.5
    medium = {
        "conductivity": {"along": f"{_ALONG} S/m", "across": f"{_ACROSS} S/m"},
        "fibres": f"{fibres} deg",
    }
    tissue = _tissue(
        model, size.tolist(), _SPACING, medium, {"mask": depths < -12 * true * root}, space="corrected"
    )
    return _speed(tissue, depths, (abs(depths) < 3 * true * root) & (np.hypot(x, y) < 1.7)) / root


def models(effort: Effort) -> Table:
    ways = ["Along", "Across", "Corrected: along", "Across", "Wave at 45° to the grid", "Fibres at 45° to it"]
    table, misses = Table(["Model", "Converged along (mm/ms)", *ways]), [0.0]
    warnings.simplefilter("ignore", cc.AccuracyWarning)
    for model in effort.some(_MODELS):
        true, errors = _converged(model), []
        for space in _SPACES:
            for sigma in (_ALONG, _ACROSS):
                speed, tissue = _strand(model, sigma, _SPACING, space=space)
                errors.append(speed / true - 1)
                misses.append(abs(errors[-1] - tissue._run.velocity.errors["along"]))
        errors += [_sheet(model, *angles, true) / true - 1 for angles in ((0, 45), (45, 0))]
        table.add(model, figure(true * _ALONG**0.5), *("blocked" if x == -1 else f"{x:+.1%}" for x in errors))
        table.require(max(map(abs, errors[2:4])) <= 0.03, f"{model} is over 3 % off along or across")
        table.require(max(map(abs, errors[4:])) <= 0.05, f"{model} is over 5 % off at 45°")
    table.notes.append(f"The errors that the strands were told differ from these by up to {max(misses):.1%}.")
    return table


class Slab(NamedTuple):
    space: str
    spacing: float
    corner: float
    seconds: float
    """Of CPU, with the set-up and without the builds."""


def slabs(quick: bool = False) -> Iterator[Slab]:
    """The example, until its far corner activates."""
    cc.Tissue(example("niederer", grid={"spacing": "1 mm"}, solver={"checks": "off"}))  # Fills the cache.
    for space, per_mm in zip(_SPACES, ((3, 4, 5, 7, 10), (2, 3, 4, 5, 7))):
        for spacing in [1 / count for count in per_mm[: 1 if quick else None]]:
            began = time.process_time()
            config = example("niederer", grid={"spacing": f"{spacing} mm"}, solver={"space": space})
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cc.AccuracyWarning)
                tissue = cc.Tissue(config, threads=1)
            while np.isnan(corner := tissue.activation[-1, -1, -1]) and tissue.time < 200:
                tissue.advance(2)
            yield Slab(space, spacing, float(corner), time.process_time() - began)


def slab(effort: Effort) -> Table:
    table = Table(["Operator", "Spacing (mm)", "Far corner (ms)", "Error", "CPU (s)"])
    for space, spacing, corner, seconds in slabs(effort.quick):
        table.add(
            space, f"{spacing:.3g}", f"{corner:.2f}", f"{corner / FAR_CORNER - 1:+.1%}", figure(seconds)
        )
    return table
