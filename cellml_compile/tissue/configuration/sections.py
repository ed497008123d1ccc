"""The tables of a configuration: each value is checked as it is read, and a fault names its line."""

from __future__ import annotations

import codecs
import math
import numbers
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UsageError, did_you_mean, printable
from cellml_compile.tissue.configuration.quantities import convert

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_HEADER = re.compile(r"\s*(\[\[?)\s*([\w.\s\"'-]+?)\s*\]\]?\s*(#.*)?$")


@dataclass(frozen=True)
class ConfigSource:
    """Where a configuration came from. Its paths are relative to `folder`."""

    name: str
    folder: Path
    lines: Sequence[str] = ()
    inputs: list[tuple[str, Path]] = field(default_factory=list)
    """The files that were named so far, each with what it is."""
    needs_sheets: list[str] = field(default_factory=list)
    """The places of the conductivities so far that have three values."""

    def place(self, path: str) -> str:
        """The file, and the line of a key such as "stimulus[2].start", or else of the nearest table around it."""
        found: dict[str, int] = {}
        table, counts = "", dict[str, int]()
        for number, line in enumerate(self.lines, 1):
            if header := _HEADER.match(line):
                first, dot, rest = header[2].partition(".")
                if header[1] == "[[":
                    counts[first] = counts.get(first, 0) + 1
                table = f"{first}[{counts[first]}]{dot}{rest}" if first in counts else header[2]
                found.setdefault(table, number)
                found.setdefault(first, number)
            elif "=" in line:
                found.setdefault(
                    f"{table}.{line.partition('=')[0].strip()}".lstrip(".").replace('"', ""), number
                )
        while path and path not in found:
            path = path.rpartition(".")[0]
        return f"{self.name}:{found[path]}" if path else self.name


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _shown(error: Exception, text: str) -> str:
    """The line that a fault of syntax is in, with what is invisible spelled out."""
    if not (number := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(number[1]) - 1][:100]
    unquoted = "=" in line and '"' not in line
    return f"\n  {printable(line)}" + '\n  A quantity goes in straight quotes, as in "0.1 mm".' * unquoted


def read_source(source: object) -> tuple[ConfigSource, Mapping[str, Any]]:
    """A TOML file, or a mapping of the same form."""
    if isinstance(source, Mapping):
        return ConfigSource("the configuration", Path()), source
    if not isinstance(source, (str, os.PathLike)):
        raise UsageError(f"a tissue is described by a TOML file's path or a dict, not by {source!r:.60}")
    path, text = Path(source), ""
    try:
        with path.open("rb") as file:
            content = file.read(1 << 24)
        if len(content) == 1 << 24:
            raise ValueError("it is over 16 MB long")
        text = re.sub(r"\r\n?", "\n", _decoded(content))
        inputs = [("the configuration", path.absolute())]
        return ConfigSource(str(path), path.parent, text.split("\n"), inputs), tomllib.loads(text)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}{_shown(error, text)}") from None


class Section:
    """One table. Keys that are not `known` are refused at once."""

    def __init__(self, origin: ConfigSource, path: str, values: object, known: Iterable[str] | None) -> None:
        self.origin, self.path = origin, path
        if not isinstance(values, Mapping):
            raise self.fault("", f"must be a table of keys and values, not {values!r:.60}")
        self.values: Mapping[str, Any] = values
        names = list(values if known is None else known)
        for key in values:
            if key not in names or not isinstance(key, str):
                hint = (
                    did_you_mean(str(key), map(str, names))
                    or f"The keys here are {', '.join(map(str, names))}."
                )
                raise self.fault(str(key), f"is an unknown key. {hint}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def name(self, key: str) -> str:
        return f"{self.path}.{key}".strip(".")

    def where(self, key: str = "") -> str:
        return f"{self.origin.place(self.name(key))}: {self.name(key)}"

    def fault(self, key: str, message: str) -> UsageError:
        return UsageError(f"{self.where(key)} {message}")

    def get(self, key: str, default: object = None) -> Any:
        """With no default, the key is required."""
        if key not in self and default is None:
            raise self.fault(key, "is missing")
        return self.values.get(key, default)

    def table(self, key: str, known: Iterable[str] | None) -> Section:
        return Section(self.origin, self.name(key), self.values.get(key, {}), known)

    def tables(self, key: str, known: Sequence[str] | None) -> list[Section]:
        """Those of `[[key]]`, or the one of `[key]`."""
        given = self.values.get(key, [])
        if not isinstance(given, (list, tuple)):
            return [self.table(key, known)]
        return [
            Section(self.origin, f"{self.name(key)}[{i}]", each, known) for i, each in enumerate(given, 1)
        ]

    def converted(self, key: str, given: object, *units: str) -> tuple[float, str]:
        try:
            return convert(given, *units)
        except ValueError as error:
            raise self.fault(key, f"is {given!r:.60}: {error}") from None

    def quantity(
        self, key: str, units: str, default: str | None = None, *, least: float = -math.inf
    ) -> float:
        value = self.converted(key, self.get(key, default), units)[0]
        if value < least:
            raise self.fault(key, f"must {'be greater than zero' if least else 'not be negative'}")
        return value

    def positive(self, key: str, units: str, default: str | None = None) -> float:
        value = self.quantity(key, units, default, least=sys.float_info.min)
        if not 1e-12 <= value <= 1e12:
            raise self.fault(key, f"must be from 1e-12 to 1e12 {units}")
        return value

    def lengths(self, key: str, count: int | None = None) -> tuple[float, ...]:
        """One for each axis. A strand's need not be in a list."""
        given = self.get(key)
        given = given if isinstance(given, (list, tuple)) else [given]
        if len(given) not in ((count,) if count else (1, 2, 3)):
            raise self.fault(
                key, f"must list a length for each axis ({count or '1 to 3'}), but has {len(given)}"
            )
        return tuple(self.converted(key, each, "mm")[0] for each in given)

    def number(self, key: str) -> float:
        given = self.get(key)
        if (
            isinstance(given, bool)
            or not isinstance(given, numbers.Real)
            or not -1e308 < cast(float, given) < 1e308
        ):
            raise self.fault(key, f"must be a finite number, with no quotes, not {given!r:.60}")
        return float(given)

    def text(self, key: str, default: str | None = None) -> str:
        if not isinstance(given := self.get(key, default), str) or not given or "\0" in given:
            raise self.fault(key, f"must be text in quotes, not {given!r:.60}")
        return given

    def choice(self, key: str, *choices: Any) -> Any:
        """The first is the default."""
        given = self.get(key, choices[0])
        if type(given) is not type(choices[0]) or given not in choices:
            listed = " or ".join(f'"{c}"' if isinstance(c, str) else str(c).lower() for c in choices)
            raise self.fault(key, f"must be {listed}, not {given!r:.60}")
        return given

    def file(self, key: str) -> Path:
        given = self.get(key)
        path = self.origin.folder / os.path.expanduser(given if isinstance(given, Path) else self.text(key))
        self._note(key, path)
        return path

    def _note(self, key: str, path: Path) -> None:
        self.origin.inputs.append((f"the input {printable(self.name(key))}", path.absolute()))

    def array(self, key: str, *shapes: tuple[int, ...]) -> NDArray[Any]:
        """An array of numbers, or a .npy file of one, which is mapped and not read."""
        array = self.get(key)
        if isinstance(array, np.memmap) and array.filename:
            self._note(key, Path(array.filename))
        if not isinstance(array, np.ndarray):
            path = self.file(key)
            try:
                array = np.lib.format.open_memmap(path, mode="r")
            except OSError as error:
                raise self.fault(key, f"names {path}, which cannot be read: {error.strerror}") from None
            except (ValueError, EOFError) as error:
                raise self.fault(key, f"names {path}, which is no array from numpy.save: {error}") from None
        if array.dtype.kind not in "fiub":
            raise self.fault(key, f"must hold real numbers, not {array.dtype}")
        if array.shape not in shapes:
            raise self.fault(key, f"has shape {array.shape}, and the nodes need {shapes[-1]}")
        return np.asarray(array)

    def flattened(self, key: str) -> Section:
        """A table of a model's names, in which TOML has read each dot as a table."""
        table, flat = self.table(key, None), dict[str, Any]()
        for name, value in table.values.items():
            for full, each in value.items() if isinstance(value, Mapping) else [(None, value)]:
                if (full := name if full is None else f"{name}.{full}") in flat:
                    raise table.fault(full, "is given twice")
                flat[full] = each
        return Section(self.origin, table.path, flat, None)
