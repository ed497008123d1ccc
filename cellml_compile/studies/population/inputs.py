"""Where a population's cells come from: a table, arrays, or ranges to sample."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import length_hint
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.formats.csv_tables import ColumnHeading, Sheet, read_sheet
from cellml_compile.formats.kept_files import load_start
from cellml_compile.formats.protocol_files import in_own_case
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.builds import require_constant
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.studies.steady import SteadyState

_LABELS = re.compile(
    r"(?i)(cell|model|variant|sample|row)?[ _.]?(id|name|label|index|number|no\.?|#)?"
    r"|group|description|(note|comment|remark)s?|unnamed: 0"
)
_TOTALS = re.compile(r"(?i)(grand |sub)?total:?|sum|mean|average|median|sd|std")
_PREFIXES = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "centi": "c", "μ": "u"}
_SYMBOLS = {"siemens": "S", "farad": "F", "volt": "V", "molar": "M", "second": "s", "ampere": "A", "per": "/"}


@dataclass(frozen=True)
class ParameterTable:
    """Values by the names that the user gave: one for all cells, or one for each."""

    columns: dict[str, Array] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)
    """Columns of text, such as names of cells, which are copied to the results."""
    start: dict[str, Array] = field(default_factory=dict)
    """The states to start from, by their own names, unless a column sets them. They are not among the results."""
    start_time: float = 0.0
    clamped: int | None = None
    """How many cells the clamps have levels for."""

    def joined(self, other: ParameterTable) -> ParameterTable:
        for name in self.columns.keys() & other.columns.keys():
            raise UsageError(f"{name} is set twice")
        return replace(self, columns=self.columns | other.columns, labels=self.labels | other.labels)

    @property
    def varies(self) -> bool:
        return bool(self.clamped) or any(
            values.ndim for values in (*self.columns.values(), *self.start.values())
        )

    def count(self) -> int:
        lengths = {name: len(values) for name, values in self.columns.items() if values.ndim}
        lengths |= {f"the state {name}": len(values) for name, values in self.start.items() if values.ndim}
        lengths |= {"the clamp": self.clamped} if self.clamped else {}
        if not lengths:
            raise UsageError(
                "nothing varies between cells: give a value per cell for a parameter, or a range"
            )
        (first, count), *others = lengths.items()
        for name, length in others:
            if length != count:
                raise UsageError(f"{first} has values for {count} cells, and {name} for {length}")
        if not count:
            raise UsageError(f"{first} has no values, so the population has no cells")
        return count


def variable_of(stepper: Stepper, name: str) -> str:
    """The constant or state that a name sets."""
    variable = stepper.description.names(name).variable
    if (kind := stepper.description.variables[variable].kind) != "state":
        require_constant(variable, kind)
    return variable


def given_table(stepper: Stepper, parameters: Any, scale: bool) -> ParameterTable:
    """From the path of a CSV file, or from anything with names and values as `items()`."""
    if isinstance(parameters, str | os.PathLike):
        return _read_table(stepper, Path(parameters), scale)
    if parameters is not None and not hasattr(parameters, "items"):
        raise UsageError(
            f"parameters must be a CSV file's path or map names to values, not {parameters!r:.60}"
        )
    table = ParameterTable()
    for name, values in () if parameters is None else parameters.items():
        table = table.joined(ParameterTable({name: arrays.one_or_each(values, f"parameter {name}")}))
    return table


def started(stepper: Stepper, table: ParameterTable, state: Any) -> ParameterTable:
    """From a `SteadyState`, a state vector, a row of states per cell, some states by name, or a file's path."""
    if isinstance(state, str | os.PathLike):
        state = load_start(Path(state), stepper)
    if isinstance(state, SteadyState):
        return replace(started(stepper, table, state.state), start_time=state.start)
    if state is None or isinstance(state, Mapping):
        start: dict[str, Array] = {}
        for name, values in (state or {}).items():
            if (found := stepper.description.names(name)).variable not in stepper.state_names:
                raise UsageError(f"{found.variable} is not a state. A constant goes in `parameters`.")
            if found.variable in start:
                raise UsageError(f"{found.variable} is set twice, the second time as {name}")
            start[found.variable] = np.asarray(found.written(arrays.one_or_each(values, f"the state {name}")))
        return replace(table, start=start)
    size, count = len(stepper.state_names), length_hint(state, 1)
    rows = arrays.shaped(state, "state", (size,), (count, size), finite=False)
    # A cell that failed in an earlier population has a row of NaN, and is marked again.
    has_none = np.isnan(rows).all(axis=-1, keepdims=True) & (rows.ndim > 1)
    arrays.shaped(np.where(has_none, 0, rows), "state", rows.shape)
    return replace(table, start=dict(zip(stepper.state_names, map(np.asarray, rows.T))))


def _read_table(stepper: Stepper, path: Path, scale: bool) -> ParameterTable:
    manifest = stepper.description
    names = *manifest.variables, *manifest.aliases
    spellings = {each for name in names for each in (name, name.rpartition(".")[2])}
    folded = {each.lower() for each in spellings}

    def role(heading: str) -> Literal["number", "text", None]:
        if heading not in spellings and _LABELS.fullmatch(heading):
            return "text"
        return "number" if heading.lower() in folded else None

    sheet = read_sheet(path, role)
    if not sheet.headings:
        raise sheet.fault(sheet.header_line, "no column is named after a parameter")
    columns: dict[str, Array] = {}
    taken: dict[str, str] = {}
    for given, values in zip(sheet.headings, sheet.values.T):
        heading = in_own_case(given, manifest)
        try:
            variable = variable_of(stepper, heading.name)
        except UsageError as error:
            hint = "\n  A column that is only to be copied may be headed cell, id, name, label or notes."
            raise sheet.fault(
                sheet.header_line, f"{error}{hint * isinstance(error, UnknownNameError)}"
            ) from None
        if variable in taken:
            raise sheet.fault(
                sheet.header_line, f"{variable} has two columns: {taken[variable]} and {given.name}"
            )
        _check_units(sheet, heading, stepper, scale)
        if len(empty := np.flatnonzero(np.isnan(values))):
            raise sheet.fault(sheet.lines[empty[0]], f"this row has no value for {given.name}")
        columns[heading.name], taken[variable] = values, given.name
    return ParameterTable(columns, _labels(sheet))


def _labels(sheet: Sheet) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for heading, cells in sheet.texts:
        if _TOTALS.fullmatch(cells[-1]) and len(cells) > 1:
            raise sheet.fault(
                sheet.lines[-1], f"{cells[-1]!r} sums up the rows above. Delete or rename this row."
            )
        if labels.setdefault(heading or "row", cells) is not cells:
            raise sheet.fault(sheet.header_line, f"two columns are headed {heading or 'row'!r}")
    return labels


def _spelling(units: str) -> str:
    """The same for mS/µF and milliS_per_microF."""
    text = unicodedata.normalize("NFKC", units)
    for word, short in (_PREFIXES | _SYMBOLS).items():
        text = text.replace(word, short)
    text = re.sub(r"[\s_^*·]", "", text).removeprefix("1")
    return "" if text in ("dimensionless", "-") else text


def _check_units(sheet: Sheet, heading: ColumnHeading, stepper: Stepper, scale: bool) -> None:
    if not heading.units:
        return
    name = stepper.description.names(heading.name)
    own = "dimensionless" if scale else stepper.description.variables[name.variable].units
    if _spelling(heading.units) != _spelling(own) or (name[1:] != (1, 0) and not scale):
        wanted = "as a factor" if scale else f"in {own}" if name[1:] == (1, 0) else "in the model's units"
        raise sheet.fault(
            sheet.header_line,
            f"cannot convert {heading.name} from {heading.units!r:.40}\n  Give it {wanted}, and name no units.",
        )


def sampled_table(ranges: Mapping[str, Sequence[Any]], count: int, seed: int) -> ParameterTable:
    """A Latin hypercube: each range is cut into `count` equal parts, and each part holds one cell."""
    if not isinstance(ranges, Mapping):
        raise UsageError(f"ranges must map names to (low, high), not be {ranges!r:.60}")
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise UsageError(f"the seed must be a whole number from 0 to {2**32 - 1}, not {seed!r:.60}")
    arrays.require_memory(count * (3 * len(ranges) + 60), f"{count} cells", "Run fewer at once.")
    random, columns = np.random.RandomState(seed), {}  # This generator's stream is the same in every numpy.
    for name, bounds in ranges.items():
        low, high, logarithmic = _bounds(name, bounds)
        share = (random.permutation(count) + random.random_sample(count)) / count
        values = low ** (1 - share) * high**share if logarithmic else low * (1 - share) + high * share
        columns[name] = np.clip(values, low, high)
    return ParameterTable(columns)


def _bounds(name: str, bounds: Any) -> tuple[float, float, bool]:
    parts = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) and np.iterable(bounds) else []
    if len(parts) < 2 or parts[2:] not in ([], ["log"]):
        raise UsageError(f'the range of {name} must be (low, high) or (low, high, "log"), not {bounds!r:.60}')
    low, high = (arrays.number(end, f"an end of the range of {name}") for end in parts[:2])
    if low > high:
        raise UsageError(f"the range of {name} runs backwards, from {low:g} to {high:g}")
    if parts[2:] and low <= 0:
        raise UsageError(
            f"the range of {name} is logarithmic, so it must lie above zero, not start at {low:g}"
        )
    return low, high, bool(parts[2:])
