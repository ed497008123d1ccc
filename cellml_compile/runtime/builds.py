"""The builds of one model and method, which differ in the constants that they leave open."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array, shaped
from cellml_compile.runtime.library import Library

if TYPE_CHECKING:
    from cellml_compile.runtime.engine import Engine


class Sensed(NamedTuple):
    """What a build that gives sensitivities is for. It runs only cells on plain doubles."""

    constants: tuple[str, ...]
    directions: int
    """How many constants and initial values there are."""
    variables: tuple[str, ...]
    """Those besides the states whose sensitivities it gives."""


class Rebuild(Protocol):
    """Builds the same model and method with these constants exposed and these variables open to a clamp.

    It must pickle, and work in a process that has none of this one's files.
    """

    def __call__(
        self,
        exposed: tuple[str, ...],
        clamped: tuple[str, ...],
        sensed: Sensed | None = None,
        device: bool = False,
    ) -> Library: ...


class Builds:
    engine: Callable[..., Engine] | None = None
    """What runs them, if not the processor."""

    def __init__(self, library: Library, rebuild: Rebuild) -> None:
        self.base = library
        self.rebuild = rebuild
        self._built: dict[tuple[tuple[str, ...], tuple[str, ...], Sensed | None], Library] = {}
        self._built[tuple(library.manifest.parameters), (), None] = library

    def exposing(
        self, names: Iterable[str], clamped: Iterable[str] = (), sensed: Sensed | None = None
    ) -> Library:
        """The build in which these constants can be set, besides those that were exposed from the start."""
        wanted = tuple(sorted({*names, *self.base.manifest.parameters})), tuple(sorted(clamped)), sensed
        if wanted not in self._built:
            self._built.setdefault(wanted, self.rebuild(*wanted))  # Another thread may have been first.
        return self._built[wanted]

    def setting(
        self, values: dict[str, Array], clamped: Iterable[str] = (), replaces_pulses: bool = False
    ) -> tuple[Library, dict[str, Array]]:
        """The library for a run with these constants, and those of them that are left for its job to give.

        Tunable constants that all cells share need no build. If any other is among them, all are exposed. So are
        those of a stimulus that the run replaces, since what then becomes of them has to be told, and those
        for whose values the code is not defined.
        """
        if not values and not clamped:
            return self.base, values
        if values and _can_tune(self.base, values, replaces_pulses):
            library = self.exposing((), clamped)
            if library is self.base or _can_tune(library, values, replaces_pulses):
                tuned = library.tuned({name: float(value) for name, value in values.items()})
                if tuned.is_defined:
                    return tuned, {}
        return self.exposing(values, clamped), values

    def read(self, parameters: Mapping[str, Any] | None, *shapes: tuple[int, ...]) -> dict[str, Array]:
        """A user's parameters, checked, by the names of the variables that they set."""
        if parameters is not None and not isinstance(parameters, Mapping):
            raise UsageError(f"parameters must map names to values, not be {parameters!r:.60}")
        values: dict[str, Array] = {}
        for given, value in (parameters or {}).items():
            name = self.base.names(given)
            require_constant(name.variable, self.base.manifest.variables[name.variable].kind)
            if name.variable in values:
                raise UsageError(f"{name.variable} is set twice, the second time as {given}")
            values[name.variable] = name.written(shaped(value, f"parameter {given}", (), *shapes))
        return values


def _can_tune(library: Library, values: Mapping[str, Array], replaces_pulses: bool) -> bool:
    manifest = library.manifest
    if not manifest.tuning or (replaces_pulses and manifest.other_pulses is not None):
        return False
    barred = manifest.pulse_parameters if replaces_pulses else ()
    return all(
        name in manifest.tuning.defaults and name not in barred and not np.ndim(x)
        for name, x in values.items()
    )


def require_constant(name: str, kind: str) -> None:
    if kind == "state":
        raise UsageError(f"{name} is a state, not a constant. Its starting value goes in `state`.")
    if kind != "constant":
        raise UsageError(f"{name} changes during a run, so it cannot be set. Only constants and states can.")
