"""Finds the variable that a user means."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from cellml_compile.errors import UsageError, full_name

if TYPE_CHECKING:
    from cellml_compile.runtime.arrays import Array
    from cellml_compile.runtime.manifest import Manifest


class Name(NamedTuple):
    """A variable, and the conversion to the units of the name that it was asked for by."""

    variable: str
    factor: float = 1.0
    offset: float = 0.0

    def read(self, value: Array) -> Array:
        return value if self[1:] == (1, 0) else value * self.factor + self.offset

    def written(self, value: Array) -> Array:
        return value if self[1:] == (1, 0) else (value - self.offset) / self.factor


def name_list(given: object, what: str) -> list[str]:
    """One name, several or None."""
    if given is None or (isinstance(given, tuple) and not given):
        return []
    names = list(given) if isinstance(given, (list, Iterable)) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise UsageError(f"{what} must list names as strings, not be {given!r:.60}")
    return list(map(str, names))


def resolve(
    name: str, variables: Collection[str], aliases: Mapping[str, tuple[str, float, float]], file: str
) -> Name:
    """By full name, by connected name or ontology term, or by a bare name that only one variable has."""
    found = full_name(name, variables, aliases, file)
    return Name(found) if found in variables else Name(*aliases[found])


def derivative_name(state: str) -> str:
    return f"dot({state})"


def differentiated(name: str) -> str | None:
    """The `x` of `dot(x)`."""
    return (
        name[4:-1].strip()
        if isinstance(name, str) and name.startswith("dot(") and name.endswith(")")
        else None
    )


class Names:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._known: dict[str, Name] = {}
        self.state_index = {name: index for index, name in enumerate(manifest.states)}

    def __call__(self, name: str) -> Name:
        if not isinstance(name, str) or name not in self._known:
            manifest = self._manifest
            self._known[name] = resolve(name, manifest.variables, manifest.aliases, manifest.file)
        return self._known[name]

    def is_all(self, name: str) -> bool:
        """Whether it asks for every variable. A model may have one of that name."""
        return name == "all" and not any(known.endswith(".all") for known in self._manifest.variables)

    def recordable(self, name: str) -> Name:
        """A variable, or a state's derivative."""
        if (inner := differentiated(name)) is None:
            return self(name)
        if (found := self(inner)).variable not in self.state_index:
            raise UsageError(
                f"{name} cannot be recorded: only a state has a derivative, and {found.variable} is none"
            )
        return Name(derivative_name(found.variable), found.factor)

    def units(self, name: str) -> str:
        """Those in which a variable or a derivative is given under this name."""
        manifest, found = self._manifest, self.recordable(name)
        if state := differentiated(found.variable):
            units = f"{manifest.variables[state].units}/{self.units(manifest.time or '')}"
        else:
            units = manifest.variables[found.variable].units
        if found.offset:
            return f"{units}, converted"
        return units if found.factor == 1 else f"{1 / found.factor:g} {units}"
