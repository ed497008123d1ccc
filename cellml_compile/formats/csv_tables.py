"""Reads a table of numbers under a header, as people and spreadsheets save CSV."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.formats.csv_rows import LINES_TO_JUDGE, NUMBER, Row, is_number, read_rows
from cellml_compile.runtime.arrays import Array

_UNITS = re.compile(r"[(\[].*[)\]]|-|(?:[mu\xb5\u03bcnp]?(?:s|V|M|A|F|S|mol)|sec|min)(?:/.+)?")
_WITH_UNITS = re.compile(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]", re.DOTALL)

Role = Callable[[str], Literal["number", "text", None]]
"""What the column under a heading holds, if the caller knows the heading."""


class ColumnHeading(NamedTuple):
    name: str
    units: str
    """What follows the name in brackets, if anything does."""


@dataclass(frozen=True)
class Sheet:
    file: str
    headings: list[ColumnHeading]
    header_line: int
    lines: list[int]
    """The line of the file that each row is on."""
    values: Array
    """A row per line, a column per heading. NaN stands for an empty cell."""
    texts: list[tuple[str, list[str]]]
    """The headings and cells of the columns that hold text."""
    words: dict[tuple[int, int], str] = field(default_factory=dict)
    """By row and column, what stands among the numbers in place of one. Its value is NaN."""

    def fault(self, line: int, message: str) -> UsageError:
        return UsageError(f"{self.file}:{line}: {message}")


def read_sheet(
    path: Path, role: Role = lambda _: None, is_word: Callable[[str], object] | None = None
) -> Sheet:
    """Titles above the header, comments, empty rows and empty columns are passed over. All else must be read."""
    rows, separator = read_rows(path)
    header, body = _under_known_names(path, rows, role) or _header_and_body(path, rows)
    texts = _text_columns(header, body, role)
    columns = [at for at, name in enumerate(header.cells) if name and at not in texts]
    mark = _decimal_mark(path, body, columns, separator)
    values, words = np.full((len(body), len(header.cells)), np.nan), {}
    for index, row in enumerate(body):
        for at, cell in enumerate(row.cells):
            if not cell or at in texts:
                continue
            if at >= len(header.cells) or not header.cells[at]:
                hint = "\n  With decimal commas, separate the columns by semicolons." * (separator == ",")
                raise UsageError(
                    f"{path}:{row.line}: {cell!r:.40} is in column {at + 1}, which has no name in the header "
                    f"on line {header.line}{hint}"
                )
            if is_word and is_word(cell):
                words[index, columns.index(at)] = cell
            else:
                values[index, at] = _value(cell, mark, f"{path}:{row.line}", header.cells[at])
        if columns and len(row.cells) <= columns[-1]:
            raise UsageError(
                f"{path}:{row.line}: this row ends before the column {header.cells[columns[-1]]!r:.60}"
            )
    headings = [_heading(header.cells[at]) for at in columns]
    notes = [(header.cells[at], [row.cell(at) for row in body]) for at in texts]
    return Sheet(
        str(path), headings, header.line, [row.line for row in body], values[:, columns], notes, words
    )


def _text_columns(header: Row, body: list[Row], role: Role) -> list[int]:
    """Only the first may have no heading, as the index that pandas and R write."""
    return [
        at
        for at, name in enumerate(header.cells)
        if role(name) == "text" and (name or (at == 0 and all(row.cells[0] for row in body)))
    ]


def _under_known_names(path: Path, rows: list[Row], role: Role) -> tuple[Row, list[Row]] | None:
    """The header is the row before the numbers with most names that the caller knows, if any row has one."""
    candidates: list[tuple[bool, int, int]] = []
    for at, row in enumerate(rows[:LINES_TO_JUDGE]):
        numbers = [is_number(cell) for cell in row.filled]
        if any(numbers) and not row.is_comment and (candidates or (all(numbers) and len(numbers) > 1)):
            break
        known = sum(role(_heading(cell.lstrip("# ")).name) == "number" for cell in row.filled)
        if known and not any(numbers):
            candidates.append((not row.is_comment or row.cells[0] == "#", known, -at))
    if not candidates:
        return None
    top, *below = rows[-max(candidates)[2] :]
    numbered = top.cells[0] == "#" and bool(below) and len(below[0].cells) == len(top.cells)
    header = top if numbered else _uncommented(top)
    if below and (joined := _joined_to_units(header, below[0])) is not below[0]:
        header, below = joined, below[1:]
    named = role(header.cells[0]) == "text"  # Then a row may well begin with #.
    body = [
        row
        for row in below
        if row.cells != top.cells and (not row.is_comment or (named and any(map(is_number, row.cells[1:]))))
    ]
    if not body:
        raise UsageError(f"{path} has no row of numbers")
    return header, body


def _uncommented(header: Row) -> Row:
    if not header.is_comment:
        return header
    name, *others = header.cells
    return Row(header.line, [name.lstrip("# "), *others] if name.strip("#") else others)


def _header_and_body(path: Path, rows: list[Row]) -> tuple[Row, list[Row]]:
    """The header is the last row before the numbers. A comment serves if there is no other as wide."""
    wide = any(len(row.filled) > 1 for row in rows)
    numeric = (at for at, row in enumerate(rows) if is_number(row.filled[0]) and len(row.cells) > wide)
    labelled = (at for at, row in enumerate(rows) if is_number(row.filled[-1]) and not row.is_comment)
    if (first := next(numeric, next(labelled, None))) is None:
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
    header = _uncommented(_joined_to_units(*above[-2:]) if len(above) > 1 else above[-1])
    if not header.filled or any(map(is_number, header.filled)):
        raise UsageError(
            f"{path}:{header.line}: {' '.join(header.filled)!r:.60} is neither a header nor a row of numbers"
        )
    return header, [row for row in rows[first:] if not row.is_comment and row.cells != header.cells]


def _joined_to_units(upper: Row, lower: Row) -> Row:
    """The header, which is the lower of two rows unless that holds the upper's units."""
    if len(upper.cells) != len(lower.cells) or not all(map(_UNITS.fullmatch, lower.filled)):
        return lower
    units = [cell.strip("()[]-") for cell in lower.cells]
    return Row(upper.line, [f"{name} ({unit})" if unit else name for name, unit in zip(upper.cells, units)])


def _decimal_mark(path: Path, body: list[Row], columns: list[int], separator: str) -> str:
    """The mark that the numbers themselves show. 1,234 and 1.234 show nothing: either could be a thousand."""
    shown: dict[str, tuple[int, str]] = {}
    doubtful: tuple[int, str] | None = None
    for row in body:
        for cell in map(row.cell, columns):
            if "," in cell or "." in cell:
                fits = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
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
    if NUMBER[mark].fullmatch(cell):
        digits = cell.replace("," if mark == "." else ".", "").replace(" ", "").replace("'", "")
        if math.isfinite(value := float(digits.replace(",", "."))):
            return value
    raise UsageError(f"{place}: {cell!r:.40} in the column {column!r:.60} is not a finite number")


def _heading(text: str) -> ColumnHeading:
    match = _WITH_UNITS.fullmatch(text)
    return ColumnHeading(match[1], match[2]) if match and match[1] else ColumnHeading(text, "")
