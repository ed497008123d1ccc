"""The kinds of option that a method can have. Each reads Python values and the command line's text."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from cellml_compile.errors import UsageError


@dataclass(frozen=True)
class Option:
    """A number that tunes a method."""

    name: str
    default: float
    low: float
    high: float
    whole: bool = False
    search: str | None = None
    """The search that fills it in when it is left open, as `search/settle.py` names it."""

    def read(self, given: object) -> float:
        try:
            value = math.nan if isinstance(given, bool) else float(given)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            value = math.nan
        if not self.low <= value <= self.high or (self.whole and not value.is_integer()):
            kind = "a whole number" if self.whole else "a number"
            raise UsageError(
                f"option {self.name} must be {kind} from {self.low:g} to {self.high:g}, not {given!r}"
            )
        return int(value) if self.whole else value


@dataclass(frozen=True)
class Choice:
    """A word that tunes a method. The first is the default."""

    name: str
    words: tuple[str, ...]
    search: None = field(default=None, init=False)

    @property
    def default(self) -> str:
        return self.words[0]

    def read(self, given: object) -> str:
        if not isinstance(given, str) or given not in self.words:
            raise UsageError(f"option {self.name} must be {' or '.join(self.words)}, not {given!r:.60}")
        return given


def _parts(given: object, separator: str) -> list[Any] | None:
    if isinstance(given, str):
        return [part.strip() for part in given.split(separator) if part.strip()]
    return list(given) if isinstance(given, Iterable) and not isinstance(given, (Mapping, bytes)) else None


@dataclass(frozen=True)
class States:
    """A list of states: `a,b`. The default, None, leaves the choice to the analysis."""

    name: str
    default: None = None
    search: str | None = None
    """As an `Option`'s."""

    def read(self, given: object) -> Any:
        return None if given is None else self._names(given)

    def renamed(self, value: Any, rename: Callable[[str], str]) -> Any:
        """A value that was read, with each name replaced."""
        return list(map(rename, value))

    def _names(self, given: object) -> list[str]:
        names = _parts(given, ",")
        if names is None or not all(isinstance(name, str) for name in names):
            raise UsageError(f"option {self.name} must list states by name, not be {given!r:.60}")
        return list(map(str, names))


@dataclass(frozen=True)
class Groups(States):
    """Several lists of states: `a,b/c,d`."""

    def read(self, given: object) -> Any:
        if given is None:
            return None
        if (groups := _parts(given, "/")) is None:
            raise UsageError(f"option {self.name} must list groups of states, not be {given!r:.60}")
        return list(map(self._names, groups))

    def renamed(self, value: Any, rename: Callable[[str], str]) -> Any:
        return [list(map(rename, group)) for group in value]


@dataclass(frozen=True)
class Multiples(States):
    """Lists of states by their multiple of the step: `4:a,b/16:c`, or `{4: ["a", "b"], 16: ["c"]}`."""

    def read(self, given: object) -> Any:
        if given is None:
            return None
        if isinstance(given, Mapping):
            pairs = list(given.items())
        elif isinstance(given, str) and all(":" in part for part in _parts(given, "/") or ()):
            pairs = [tuple(part.split(":", 1)) for part in _parts(given, "/") or ()]
        else:
            raise UsageError(
                f"option {self.name} must give each group's multiple and states, as in 4:a,b/16:c, "
                f"not {given!r:.60}"
            )
        groups: dict[float, list[str]] = {}
        for multiple, names in pairs:
            number = Option(f"{self.name}: a group's multiple", 1, 1, MULTIPLE.high, True).read(multiple)
            groups.setdefault(number, []).extend(self._names(names))
        return {str(multiple): groups[multiple] for multiple in sorted(groups)}

    def renamed(self, value: Any, rename: Callable[[str], str]) -> Any:
        return {multiple: list(map(rename, group)) for multiple, group in value.items()}


@dataclass(frozen=True)
class Reduced(Groups):
    """`off`; `on`, which leaves the choice to the analysis; or groups, which may name any occupancy of a chain."""

    default: str = "off"  # type: ignore[assignment]

    def read(self, given: object) -> Any:
        word = str(given).strip().lower() if isinstance(given, (str, int)) else ""
        if given is None or word in ("off", "false", "no", "0"):
            return self.default
        return None if word in ("on", "true", "yes", "1") else super().read(given)

    def renamed(self, value: Any, rename: Callable[[str], str]) -> Any:
        return value if value == self.default else super().renamed(value, rename)


@dataclass(frozen=True)
class TransitionLists:
    """Lists of a chain's transitions, each from one occupancy to another: `a-b,b-c/c-b`."""

    name: str
    default: None = None
    search: None = None

    def read(self, given: object) -> Any:
        if given is None:
            return None
        parts = [_parts(part, ",") for part in _parts(given, "/") or ()]
        if not parts or not all(part and all(map(self._is_pair, part)) for part in parts):
            raise UsageError(
                f"option {self.name} must list transitions, from one state to another, with / between "
                f"the parts, as in a-b,b-c/c-b, not {given!r:.60}"
            )
        return [["-".join(pair.replace("-", " ").split()) for pair in part or ()] for part in parts]

    @staticmethod
    def _is_pair(text: object) -> bool:
        return isinstance(text, str) and bool(re.fullmatch(r"\s*[\w.]+\s*-\s*[\w.]+\s*", text))


AnyOption = Option | Choice | States | TransitionLists
MULTIPLE = Option("multiple", 1, 1, 10_000, whole=True)
REFORMULATE = Reduced("reformulate", search="reductions")


def option_text(value: object) -> str:
    """An option's value as the command line takes it."""
    if isinstance(value, Mapping):
        return "/".join(f"{key}:{option_text(part)}" for key, part in value.items())
    if isinstance(value, list):
        return ("/" if value and isinstance(value[0], list) else ",").join(map(option_text, value))
    return str(value)
