"""Reads a table of numbers under a header, as people and spreadsheets save CSV."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = "\t;,| "
_LINES_TO_JUDGE = 200
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
"""A number with each decimal mark, and perhaps with its thousands grouped."""
_UNITS = re.compile(r"[(\[].*[)\]]|-|(?:[mu\xb5\u03bcnp]?(?:s|V|M|A|F|S|mol)|sec|min)(?:/.+)?")
_WITH_UNITS = re.compile(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]", re.DOTALL)


class Heading(NamedTuple):
    name: str
    units: str
    """What follows the name in brackets, if anything does."""


@dataclass(frozen=True)
class Sheet:
    file: str
    headings: list[Heading]
    header_line: int
    lines: list[int]
    """The line of the file that each row is on."""
    values: Array
    """A row per line, a column per heading. NaN stands for an empty cell."""
    label_heading: str
    labels: list[str]
    """The text in a first column that names the rows, if there is one."""

    def fault(self, line: int, message: str) -> UsageError:
        return UsageError(f"{self.file}:{line}: {message}")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_comment(self) -> bool:
        return self.filled[0].startswith("#") and not self.filled[0].endswith(("!", "?", "N/A"))


def read_sheet(path: Path, names_rows: Callable[[str], bool] = lambda _: False) -> Sheet:
    """Titles above the header, comments, empty rows and empty columns are passed over. All else must be read.

    A first column may hold any text if `names_rows` is true of its heading.
    """
    text = _decode(path).translate(_TYPOGRAPHY)
    separator = _separator(text)
    try:
        rows = _rows(text, separator)
    except csv.Error as error:
        raise UsageError(f"{path} cannot be read as CSV: {error}") from None
    label_heading, labels, rows = _without_labels(rows, names_rows)
    header, body = _header_and_body(path, rows)
    mark = _decimal_mark(path, body, separator)
    columns = [at for at, name in enumerate(header.cells) if name]
    values = np.full((len(body), len(header.cells)), np.nan)
    for index, row in enumerate(body):
        for at, cell in enumerate(row.cells):
            if cell and (at >= len(header.cells) or not header.cells[at]):
                hint = "\n  With decimal commas, separate the columns by semicolons." * (separator == ",")
                raise UsageError(
                    f"{path}:{row.line}: {cell!r:.40} is in column {at + 1}, which has no name in the header "
                    f"on line {header.line}{hint}"
                )
            if cell:
                values[index, at] = _value(cell, mark, f"{path}:{row.line}", header.cells[at])
        if len(row.cells) <= columns[-1]:
            raise UsageError(
                f"{path}:{row.line}: this row ends before the column {header.cells[columns[-1]]!r:.60}"
            )
    headings = [_heading(header.cells[at]) for at in columns]
    lines = [row.line for row in body]
    named = [labels[line] for line in lines] if labels else []
    return Sheet(str(path), headings, header.line, lines, values[:, columns], label_heading, named)


def _without_labels(
    rows: list[_Row], names_rows: Callable[[str], bool]
) -> tuple[str, dict[int, str], list[_Row]]:
    """The heading of a first column that names the rows, its text by line, and the rows without it."""
    for at, (_, (heading, *others)) in enumerate(rows[:_LINES_TO_JUDGE]):
        names = [cell for cell in others if cell]
        if at and all(map(_is_number, rows[at - 1].filled)):
            break
        if names and names_rows(heading) and not any(map(_is_number, names)):
            rest = [
                row
                for row in rows[at:]
                if row is rows[at] or not row.is_comment or _is_number(row.filled[-1])
            ]
            if not any(row.cells[0] for row in rest[1:]):
                break
            cut = [_Row(row.line, row.cells[1:]) for row in rest]
            # A name with no values is kept, to be refused as any other text is.
            kept = [short if short.filled else row for short, row in zip(cut, rest)]
            return heading, {row.line: row.cells[0] for row in rest}, kept
    return "", {}, rows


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


def _rows(text: str, separator: str, most: float = math.inf) -> list[_Row]:
    """The rows that are not empty."""
    lines = io.StringIO(text, newline=None)
    source = (line.strip().replace("\t", " ") for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        if any(stripped := [cell.strip() for cell in cells]):
            rows.append(_Row(line, stripped))
        if (line := reader.line_num + 1) > most and len(rows) > most:
            break
    return rows


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _separator(text: str) -> str:
    """The one that splits most lines into numbers, or else into a name and numbers."""

    def score(separator: str) -> tuple[int, int, int]:
        try:
            rows = [row for row in _rows(text, separator, _LINES_TO_JUDGE) if len(row.cells) > 1]
        except csv.Error:
            return -1, 0, 0
        numeric = sum(all(map(_is_number, row.filled)) for row in rows)
        named = sum(all(map(_is_number, row.filled[1:])) for row in rows)
        return numeric, named * (separator != " "), len(rows) * (separator != " ")

    best = max(_SEPARATORS, key=score)
    return ";" if best == "," and _is_one_column(text) else best


def _is_one_column(text: str) -> bool:
    """Whether commas are decimal marks in a lone column: its header has none, and each line is one number."""
    lines = [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]
    first = next((at for at, line in enumerate(lines) if _is_number(line)), 0)
    return first > 0 and "," not in lines[first - 1] and all(map(_NUMBER[","].fullmatch, lines[first:]))


def _header_and_body(path: Path, rows: list[_Row]) -> tuple[_Row, list[_Row]]:
    """The header is the last row before the numbers. A comment serves if there is no other as wide."""
    wide = any(len(row.filled) > 1 for row in rows)
    numeric = (at for at, row in enumerate(rows) if _is_number(row.filled[0]) and len(row.cells) > wide)
    if (first := next(numeric, None)) is None:
        raise UsageError(f"{path} has no row of numbers" if rows else f"{path} is empty")
    above = [
        row
        for row in rows[:first]
        if not row.is_comment and (len(row.filled) > wide or _UNITS.fullmatch(row.filled[0]))
    ] or rows[:first]
    if not above:
        raise UsageError(
            f"{path}:{rows[0].line}: a header that names the columns must come before the numbers"
        )
    header = _joined_to_units(*above[-2:]) if len(above) > 1 else above[-1]
    if header.is_comment:
        name, *others = header.cells
        header = _Row(header.line, [name.lstrip("# "), *others] if name.strip("#") else others)
    if not header.filled or any(map(_is_number, header.filled)):
        raise UsageError(
            f"{path}:{header.line}: {' '.join(header.filled)!r:.60} is neither a header nor a row of numbers"
        )
    return header, [row for row in rows[first:] if not row.is_comment and row.cells != header.cells]


def _joined_to_units(upper: _Row, lower: _Row) -> _Row:
    """The header, which is the lower of two rows unless that holds the upper's units."""
    if len(upper.cells) != len(lower.cells) or not all(map(_UNITS.fullmatch, lower.filled)):
        return lower
    units = [cell.strip("()[]-") for cell in lower.cells]
    return _Row(upper.line, [f"{name} ({unit})" if unit else name for name, unit in zip(upper.cells, units)])


def _decimal_mark(path: Path, body: list[_Row], separator: str) -> str:
    """The mark that the numbers themselves show. 1,234 and 1.234 show nothing: either could be a thousand."""
    shown: dict[str, tuple[int, str]] = {}
    doubtful: tuple[int, str] | None = None
    for row in body:
        for cell in row.cells:
            if "," in cell or "." in cell:
                fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
                if len(fits) == 1:
                    shown.setdefault(fits[0], (row.line, cell))
                elif fits and ("," in cell or separator == ";"):
                    doubtful = doubtful or (row.line, cell)
    if len(shown) > 1:
        (line, cell), (later, other) = sorted(shown.values())
        raise UsageError(
            f"{path}:{later}: {other} and, on line {line}, {cell} have different decimal marks. Use one of them."
        )
    if doubtful and not shown:
        raise UsageError(
            f"{path}:{doubtful[0]}: {doubtful[1]} may have a decimal mark or a mark for thousands\n"
            "  Write thousands with no mark, or add a zero to the decimals."
        )
    return next(iter(shown), ".")


def _value(cell: str, mark: str, place: str, column: str) -> float:
    if _NUMBER[mark].fullmatch(cell):
        digits = cell.replace("," if mark == "." else ".", "").replace(" ", "").replace("'", "")
        if math.isfinite(value := float(digits.replace(",", "."))):
            return value
    raise UsageError(f"{place}: {cell!r:.40} in the column {column!r:.60} is not a finite number")


def _heading(text: str) -> Heading:
    match = _WITH_UNITS.fullmatch(text)
    return Heading(match[1], match[2]) if match and match[1] else Heading(text, "")
