"""Reads a data source: one column of a CSV or TSV file whose first row names the columns."""

from __future__ import annotations

import csv
import math

from cellml_compile.cellml import numbers
from cellml_compile.cellml.encoding import plain_text
from cellml_compile.cellml.sedml.elements import Item
from cellml_compile.errors import CellMLError, Place, did_you_mean

_SEPARATORS = {"csv": ",", "tsv": "\t"}
_MISSING = ("", "na", "nan", "n/a")


def read_source(description: Item, source: Item) -> tuple[str, list[float]]:
    """The file on disk that was read, and the values."""
    kind = description.text("format").rpartition(":")[2].lower() or "numl"
    if kind not in _SEPARATORS:
        raise description.not_followed(f"data in the format {kind[:40]}")
    file, data = description.script.read_data(href := description.required("source"), description.place)
    every = enumerate(plain_text(data).splitlines(), 1)
    lines = ((at, line) for at, line in every if line.strip(", \t") and not line.lstrip().startswith("#"))
    try:
        rows = [(at, next(csv.reader([line], delimiter=_SEPARATORS[kind]))) for at, line in lines]
    except csv.Error as error:
        raise description.fault(f"{href} cannot be read: {error}") from None
    if len(rows) < 2:
        raise description.fault(f"{href} needs a row of names, and then numbers")
    header, slices = [name.strip() for name in rows[0][1]], source.listed("listOfSlices")
    named = [each for each in slices if each.text("value")]
    if source.text("indexSet") or len(named) > 1 or any(each.text("index") for each in slices):
        raise source.not_followed("a data source that is not one column")
    if not named and len(header) > 1:
        raise source.not_followed("a data source of several columns")
    name = named[0].text("value") if named else header[0]
    if header.count(name) != 1:
        raise source.fault(f"{href} needs one column named {name[:80]}", did_you_mean(name, header))
    values = [_value(cells, header, name, Place(href, at)) for at, cells in rows[1:]]
    for each in slices:
        first = int(each.number("startIndex")) if each.text("startIndex") else 0
        last = int(each.number("endIndex")) if each.text("endIndex") else len(values) - 1
        if not 0 <= first <= last < len(values):
            raise each.fault(f"rows {first} to {last} are not among the {len(values)} of {href}")
        values = values[first : last + 1]
    return file, values


def _value(cells: list[str], header: list[str], name: str, place: Place) -> float:
    if len(cells) != len(header):
        raise CellMLError.at(place, f"this row has {len(cells)} fields, and the first has {len(header)}")
    cell = cells[header.index(name)].strip()
    if (value := math.nan if cell.lower() in _MISSING else numbers.real(cell)) is None:
        raise CellMLError.at(
            place, f"{cell[:40]!r} in the column {name} is not a number", "Write it as 2.5 or 1e-3."
        )
    return value
