"""Reads a protocol from a CSV: a column of times, and one for the stimulus or for each clamped variable."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.formats.csv_tables import ColumnHeading, Sheet, read_sheet
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.formulas import Formula
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import Names
from cellml_compile.runtime.protocols import Clamp, Pulse, Value, first_out_of_order
from cellml_compile.runtime.schedules import WAVEFORM
from cellml_compile.runtime.shapes import PulseShape, ShapedAmplitude

_MS = {
    "us": 1e-3,
    "ms": 1.0,
    "msec": 1.0,
    "millisecond": 1.0,
    "s": 1e3,
    "sec": 1e3,
    "second": 1e3,
    "min": 6e4,
}
_MV = {"mV": 1.0, "mv": 1.0, "millivolt": 1.0, "V": 1e3, "volt": 1e3}
_CURRENT = dict.fromkeys(("uA/uF", "pA/pF", "A/F"), 1.0)
_TIME = re.compile(r"\b(t|time)\b")


def read_protocol(path: Path, manifest: Manifest, interpolate: bool = False) -> list[Clamp | Pulse]:
    """Each value holds from its row's time on, or lines join them. An empty cell is left out of its column.

    A cell may also hold a formula in `t`, or the word "free".
    """
    manifest = manifest.under_clamps(manifest.input_voltages)
    sheet, names = read_sheet(path, is_word=_is_word), Names(manifest)
    sheet = replace(sheet, headings=[in_own_case(heading, manifest) for heading in sheet.headings])
    variables = [_variable(sheet, heading, manifest, names) for heading in sheet.headings]
    for at, variable in enumerate(variables):
        if variable in variables[:at]:
            raise sheet.fault(sheet.header_line, f"two columns are for {variable}")
    if "time" not in variables or len(variables) < 2:
        raise sheet.fault(
            sheet.header_line,
            'a protocol needs a column named "time", and one named "stimulus" or after a variable to clamp',
        )
    factors = [_factor(sheet, *column, manifest, names) for column in zip(sheet.headings, variables)]
    clock = variables.index("time")
    _check_times(sheet, sheet.values[:, clock], interpolate)

    protocol: list[Clamp | Pulse] = []
    for at, (variable, heading) in enumerate(zip(variables, sheet.headings)):
        if at == clock:
            continue
        words = {row: word for (row, column), word in sheet.words.items() if column == at}
        if not len(
            rows := np.union1d(np.flatnonzero(~np.isnan(sheet.values[:, at])), list(words)).astype(int)
        ):
            raise sheet.fault(sheet.header_line, f"the column {heading.name!r} is empty")
        times, values = sheet.values[rows, clock] * factors[clock], sheet.values[rows, at] * factors[at]
        if variable == "stimulus" and not words and np.diff(times).all():
            _check_stimulus(sheet, sheet.lines[rows[-1]], values)
            protocol += (_joined_pulses if interpolate else _pulses)(times, values)
            continue
        entries: list[Value] = values.tolist()
        for row, word in words.items():
            entries[np.searchsorted(rows, row)] = _meaning(sheet, row, word, factors[clock], factors[at])
        if variable == "stimulus":
            name = WAVEFORM
            if not words:
                _check_stimulus(sheet, sheet.lines[rows[-1]], values)
        else:
            name = variable if _is_potential(heading, variable, manifest, names) else heading.name
        protocol.append(Clamp(name, times, entries, interpolate=interpolate))
    return protocol


def _is_word(cell: str) -> bool:
    return cell.lower() == "free" or _TIME.search(cell) is not None


def _meaning(sheet: Sheet, row: int, word: str, time_factor: float, factor: float) -> str | None:
    """None for "free". A formula is in the units of its own column and of the column of times."""
    if word.lower() == "free":
        return None
    try:
        Formula(word, "this row")
    except UsageError as error:
        raise sheet.fault(sheet.lines[row], str(error)) from None
    text = word if time_factor == 1 else _TIME.sub(f"(t / {time_factor!r})", word)
    return text if factor == 1 else f"{factor!r} * ({text})"


def in_own_case(heading: ColumnHeading, manifest: Manifest) -> ColumnHeading:
    """A heading as the model spells it, if only its capitals differ and only one spelling fits."""
    known = [*manifest.variables, *manifest.aliases]
    spellings = {each for name in known for each in (name, name.rpartition(".")[2])}
    fits = [spelling for spelling in spellings if spelling.lower() == heading.name.lower()]
    return heading._replace(name=fits[0]) if len(fits) == 1 else heading


def _variable(sheet: Sheet, heading: ColumnHeading, manifest: Manifest, names: Names) -> str:
    """A variable's full name, "time" or "stimulus"."""
    word = heading.name.lower()
    if word in ("time", "stimulus") or heading.name == "t":
        return "time" if word == "t" else word
    try:
        variable = names(heading.name).variable
    except UnknownNameError as error:
        if manifest.voltage and word in ("voltage", "v"):
            return manifest.voltage
        hint = 'A column is named "time", "stimulus" or after a variable.'
        raise sheet.fault(sheet.header_line, f"{error}\n  {hint}") from None
    return "time" if variable == manifest.time else variable


def _is_potential(heading: ColumnHeading, variable: str, manifest: Manifest, names: Names) -> bool:
    """Whether a column is the potential in its own units, and not a connected variable with others."""
    try:
        return variable == manifest.voltage and names(heading.name)[1:] == (1, 0)
    except UnknownNameError:
        return True


def _factor(sheet: Sheet, heading: ColumnHeading, variable: str, manifest: Manifest, names: Names) -> float:
    """From the units in a heading to those of the run."""
    if variable == "stimulus":
        known = _CURRENT
    elif variable == "time":
        own = manifest.variables[manifest.time].units if manifest.time else "dimensionless"
        timed = own in _MS or manifest.ms_per_time_unit != 1
        known = {units: ms / manifest.ms_per_time_unit for units, ms in _MS.items() if timed} | {own: 1.0}
    elif _is_potential(heading, variable, manifest, names):
        own = manifest.variables[variable].units
        known = {units: mv / _MV[own] for units, mv in _MV.items() if own in _MV} | {own: 1.0}
    else:
        known = {manifest.variables[variable].units: 1.0} if names(heading.name)[1:] == (1, 0) else {}
    units = unicodedata.normalize("NFKC", heading.units).replace("\u03bc", "u")
    if units and units not in known:
        raise sheet.fault(
            sheet.header_line,
            f"cannot convert {heading.name} from {heading.units!r:.40}\n"
            f"  Give it in {' or '.join(known) or 'the units that the model has for it, and name none'}.",
        )
    return known[units] if units else 1.0


def _check_times(sheet: Sheet, times: Array, interpolate: bool) -> None:
    if len(empty := np.flatnonzero(np.isnan(times))):
        raise sheet.fault(sheet.lines[empty[0]], "this row has no time")
    if (at := first_out_of_order(times, interpolate)) is not None:
        hint = "\n  With --interpolate, a time may be given twice, for a jump." * bool(
            times[at + 1] == times[at]
        )
        raise sheet.fault(
            sheet.lines[at + 1],
            f"times must increase, but {times[at + 1]:.15g} follows {times[at]:.15g} on line {sheet.lines[at]}{hint}",
        )


def _check_stimulus(sheet: Sheet, last_line: int, values: Array) -> None:
    if values[-1] != 0:
        raise sheet.fault(last_line, "the stimulus never ends. Add a row at which it returns to 0.")
    if not values.any():
        raise sheet.fault(sheet.header_line, "the stimulus is 0 in every row")


def _joined_pulses(times: Array, values: Array) -> list[Pulse]:
    """A pulse from each zero to the next, along straight lines."""
    ends = np.union1d(0, np.flatnonzero(values == 0)).tolist()
    spans = [slice(first, last + 1) for first, last in pairwise(ends) if values[first:last].any()]
    shapes = {float(times[span][0]): PulseShape.through(times[span], values[span]) for span in spans}
    return [Pulse(start, shape.duration, ShapedAmplitude(shape)) for start, shape in shapes.items()]


def _pulses(times: Array, values: Array) -> list[Pulse]:
    """A pulse for each stretch at one value other than zero."""
    changes = np.append(True, np.diff(values) != 0)
    edges, heights = times[changes].tolist(), values[changes].tolist()
    return [
        Pulse(start, duration=end - start, amplitude=height)
        for start, end, height in zip(edges, edges[1:], heights)
        if height
    ]
