"""Splits a CSV file into rows of text, whatever its encoding and its separator."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
from pathlib import Path
from typing import NamedTuple

from cellml_compile.errors import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = "\t;,| "
LINES_TO_JUDGE = 200
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
)
NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
"""A number with each decimal mark, and perhaps with its thousands grouped."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, at: int) -> str:
        return self.cells[at] if at < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_comment(self) -> bool:
        return self.filled[0].startswith("#") and not self.filled[0].endswith(("!", "?", "N/A"))


def read_rows(path: Path) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator."""
    text = _decode(path).translate(_TYPOGRAPHY)
    separator = _separator(text)
    try:
        return _rows(text, separator), separator
    except csv.Error as error:
        raise UsageError(f"{path} cannot be read as CSV: {error}") from None


def _decode(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith(_WORKBOOKS):
        raise UsageError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "")
    if not encoding and 4 * data.count(0) > len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise UsageError(f"{path} is not valid {encoding.upper()}: {error.reason}") from None
        # Digits are the same in every code page, and a name that is misread matches no variable.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise UsageError(f"{path} is not text. Save the sheet as CSV.")
    return text


def _rows(text: str, separator: str, most: float = math.inf) -> list[Row]:
    """The rows that are not empty."""
    lines = io.StringIO(text, newline=None)
    source = (line.strip().replace("\t", " ") for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        if any(stripped := [cell.strip() for cell in cells]):
            rows.append(Row(line, stripped))
        if (line := reader.line_num + 1) > most and len(rows) > most:
            break
    return rows


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def _separator(text: str) -> str:
    """The one that splits most lines into numbers, or else into most numbers among text."""

    def score(separator: str) -> tuple[int, int, int]:
        try:
            rows = [row for row in _rows(text, separator, LINES_TO_JUDGE) if len(row.cells) > 1]
        except csv.Error:
            return -1, 0, 0
        numeric = sum(all(map(is_number, row.filled)) for row in rows)
        named = sum(2 * sum(map(is_number, row.filled)) >= len(row.filled) for row in rows)
        return numeric, named * (separator != " "), len(rows) * (separator != " ")

    best = max(_SEPARATORS, key=score)
    return ";" if best == "," and _is_one_column(text) else best


def _is_one_column(text: str) -> bool:
    """Whether commas are decimal marks in a lone column: its header has none, and each line is one number."""
    lines = [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]
    first = next((at for at, line in enumerate(lines) if is_number(line)), 0)
    return first > 0 and "," not in lines[first - 1] and all(map(NUMBER[","].fullmatch, lines[first:]))
