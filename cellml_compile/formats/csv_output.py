"""Writes results as CSV."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TextIO

import numpy as np

from cellml_compile.runtime.arrays import Array

_ROWS_AT_ONCE = 4096
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@]")
_SEPARATOR = re.compile(r'[,;"\t\r\n]')


def _field(cell: object) -> str:
    """Text that a spreadsheet will neither take for a formula nor split."""
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = f"'{cell}" if _FORMULA.match(cell) else cell
    return '"' + text.replace('"', '""') + '"' if _SEPARATOR.search(text) else text


def csv_line(row: Sequence[object]) -> str:
    """A row and its line end. All text in a CSV file goes through here."""
    return (",".join(map(_field, row)) or '""') + "\n"


def write_rows(stream: TextIO, rows: Iterable[Sequence[object]]) -> None:
    stream.writelines(map(csv_line, rows))


def write_columns(stream: TextIO, columns: Mapping[str, Array], header: bool = True) -> None:
    """One header row, then numbers that read back exactly. The first column, time, is rid of rounding noise."""
    write_rows(stream, [list(columns)] * header)
    series = list(columns.values())
    line = ",".join(["%.15g", *["%r"] * (len(series) - 1)]) + "\n"
    for first in range(0, len(series[0]), _ROWS_AT_ONCE):
        block = np.column_stack([values[first : first + _ROWS_AT_ONCE] for values in series])
        stream.write("".join([line % tuple(row) for row in block.tolist()]))
