"""The range and the spacing that a user asks of lookup tables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from cellml_compile.errors import UsageError, warn
from cellml_compile.runtime import arrays

DEFAULT_RANGE = (-128.0, 128.0)
_WIDEST, _MOST_ROWS = 1000.0, 1_000_000
_BEAT = (-90.0, 50.0)
_FEW_MISFITS = 0.1
"""The share of a beat's potentials that a table may leave out without a warning. Poles and jumps take some."""
_EXAMPLE = '{"range": (-100, 80), "spacing": 0.01}'


class TableGrid(TypedDict):
    """In mV, whatever the model's units."""

    range: list[float]
    spacing: float | None
    """None leaves it to how much the columns bend."""


def _range(given: Any) -> list[float]:
    ends = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(ends, (list, tuple)) or len(ends) != 2:
        raise UsageError(f"the tables' range must be two potentials in mV, not {given!r:.60}")
    low, high = (arrays.number(end, "each end of the tables' range") for end in ends)
    if not -_WIDEST <= low <= high - 1 <= _WIDEST - 1:
        raise UsageError(
            f"the tables' range must rise by at least 1 mV, within {-_WIDEST:g} to {_WIDEST:g} mV, "
            f"not go from {low:g} to {high:g}. It is in mV for every model."
        )
    return [low, high]


def read_tables(given: object) -> bool | TableGrid:
    """The setting `tables`, checked."""
    if not isinstance(given, Mapping):
        if not isinstance(given, (int, np.bool_)) or given not in (True, False):
            raise UsageError(f"tables must be True or False, or be like {_EXAMPLE}, not {given!r:.60}")
        return bool(given)
    if unknown := [key for key in given if key not in ("range", "spacing")]:
        raise UsageError(f"tables has no key {unknown[0]!r:.60}: write it like {_EXAMPLE}")
    (low, high), spacing = _range(given.get("range", DEFAULT_RANGE)), given.get("spacing")
    if spacing is not None:
        spacing = arrays.positive(spacing, "the tables' spacing")
        if not (high - low) / _MOST_ROWS <= spacing <= high - low:
            raise UsageError(
                f"tables from {low:g} to {high:g} mV need a spacing from {(high - low) / _MOST_ROWS:g} to "
                f"{high - low:g} mV, not {spacing:g}"
            )
    return (
        True
        if (low, high) == DEFAULT_RANGE and spacing is None
        else {"range": [low, high], "spacing": spacing}
    )


def grid_of(tables: bool | TableGrid) -> TableGrid:
    return {"range": list(DEFAULT_RANGE), "spacing": None} if isinstance(tables, bool) else tables


def row_count(grid: TableGrid) -> int | None:
    """Enough to cover the range, if the spacing is given."""
    low, high = grid["range"]
    return math.ceil((high - low) / grid["spacing"] - 1e-6) if grid["spacing"] else None


def tables_text(tables: bool | TableGrid) -> str:
    if isinstance(tables, bool):
        return "on" if tables else "off"
    every = f" every {tables['spacing']:g} mV" if tables["spacing"] else ""
    return "from {:g} to {:g} mV".format(*tables["range"]) + every


def warn_if_coarse(file: str, grid: TableGrid, firsts: Sequence[arrays.Array]) -> None:
    """`firsts` has the first number of each row, by table. It is NaN where the row does not fit."""
    assert grid["spacing"]
    misfits = np.isnan(sum(firsts[1:], firsts[0]))
    starts = grid["range"][0] + grid["spacing"] * np.arange(len(misfits))
    met = misfits[(starts + grid["spacing"] > _BEAT[0]) & (starts < _BEAT[1])]
    if met.size and met.mean() > _FEW_MISFITS:
        warn(
            f"{file}: a spacing of {grid['spacing']:g} mV is too coarse for {met.mean():.0%} of a beat's "
            "potentials. Cells compute directly there, which is right but slow. Give the tables a finer "
            "spacing, or none.",
            UserWarning,
        )
