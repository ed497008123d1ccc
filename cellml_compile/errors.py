"""The errors and warnings that a user can meet. Every layer may import this module."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

_LONGEST_TEXT = 1000


@dataclass(frozen=True)
class Place:
    """A line of a file. Line 0 stands for the file as a whole."""

    file: str
    line: int = 0

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


@dataclass(frozen=True)
class Diagnostic:
    """One fault in a model: where, what, and the likely fix."""

    place: Place
    message: str
    hint: str = ""
    severity: Literal["error", "warning"] = "error"

    def __str__(self) -> str:
        head = f"{self.place}: {self.severity}: {self.message}"
        return f"{head}\n  {self.hint}" if self.hint else head


class Error(Exception):
    """The base of every error that this package raises on purpose."""


class CellMLError(Error):
    """A model cannot be read or solved. `diagnostics` holds each fault."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    @classmethod
    def at(cls, place: Place, message: str, hint: str = "") -> CellMLError:
        """An error with a single fault."""
        return cls(Diagnostic(place, message, hint))

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class UsageError(Error, ValueError):
    """An argument is wrong: an unknown method, a step of zero, an array of the wrong shape."""


class UnknownNameError(UsageError, KeyError):
    """A name matches no variable of the model, or more than one."""

    ambiguous = False

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put quotes around it.


class BuildError(Error):
    """Generated code cannot be written, built or loaded."""


class SimulationError(Error):
    """A run failed. `cell`, `time` and `variable` say where, when they are known."""

    def __init__(
        self, message: str, cell: int | None = None, time: float | None = None, variable: str | None = None
    ) -> None:
        super().__init__(message)
        self.cell = cell
        self.time = time
        self.variable = variable


class AccuracyWarning(UserWarning):
    """A run stayed finite, but its result is not to be trusted."""


class ModelWarning(UserWarning):
    """A model has a fault that was forgiven, such as a state with no initial value."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to `name`, or nothing when none is near."""
    spellings: dict[str, list[str]] = {}
    for candidate in known:
        for spelling in dict.fromkeys((candidate.lower(), candidate.lower().rpartition(".")[2])):
            spellings.setdefault(spelling, []).append(candidate)
    wanted = name.lower()
    near = difflib.get_close_matches(wanted, spellings, n=3)
    near = near or difflib.get_close_matches(wanted.rpartition(".")[2], spellings, n=3)
    matches = list(dict.fromkeys(match for spelling in near for match in spellings[spelling]))[:3]
    return f"Did you mean {' or '.join(matches)}?" if matches else ""


def full_name(
    name: str, variables: Collection[str], aliases: Mapping[str, Iterable[object]], file: str
) -> str:
    """The variable or alias that has this name, or else the only one that has it after its component's."""
    if not isinstance(name, str):
        raise UnknownNameError(f"a variable's name must be a string, not {name!r}")
    if name in variables or name in aliases:
        return name
    matches = [known for known in variables if known.rpartition(".")[2] == name]
    matches = matches or [known for known in aliases if known.rpartition(".")[2] == name]
    if len({known if known in variables else tuple(aliases[known]) for known in matches}) == 1:
        return matches[0]
    if matches:
        error = UnknownNameError(f"{file} has several variables named {name}: {', '.join(matches[:8])}")
        error.ambiguous = True
        raise error
    hint = did_you_mean(name, variables) or did_you_mean(name, aliases)
    raise UnknownNameError(f"{file} has no variable {name!r}. {hint}".rstrip())


def printable(text: str) -> str:
    """`text` with control characters and invisible ones escaped, so that a model cannot drive a terminal."""
    if len(text) > _LONGEST_TEXT:
        text = f"{text[: _LONGEST_TEXT // 2]} ... {text[-_LONGEST_TEXT // 2 :]}"
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
