"""Warns, or refuses, where a protocol's pulses do not quite take the place of the model's own."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice

import numpy as np

from cellml_compile.errors import AccuracyWarning, UsageError, warn
from cellml_compile.runtime.engine import Engine
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.own_stimulus import own_pacing, own_pulses
from cellml_compile.runtime.protocols import Pacing, Protocol, Pulse, parts_of
from cellml_compile.runtime.shapes import shape_of

_FIELDS = ("period", "start", "duration", "amplitude")
_COUNTED = 100


def warn_of_other_pulses(engine: Engine) -> None:
    """A user who sets one of their constants knows of them."""
    manifest = engine.library.manifest
    if manifest.other_pulses is not None and engine.storage.parameters.keys().isdisjoint(
        manifest.other_pulses
    ):
        replaced = f"not in {manifest.stimulus}" if manifest.stimulus else "in no variable of their own"
        warn(
            f"{manifest.file} has stimulus pulses that are {replaced}, so they are not switched off\n"
            "  Set their amplitude to 0. To keep them, give stimulus_variable or --stimulus-variable.",
            AccuracyWarning,
        )


def warn_of_dropped(engine: Engine, names: Iterable[str]) -> None:
    """Of constants that were just set, those that shape the model's own pulses in a way that the run ignores."""
    manifest = engine.library.manifest
    for name in names if engine.plan.stimulates else ():
        if name in manifest.pulse_parameters and _is_dropped(engine, name):
            warn(
                f"{name} is set, but has no effect: it shapes the pulses of {manifest.stimulus}, the model's own "
                "stimulus, which this run replaces\n  Give the value to the pulses that replace it. To keep the "
                "model's own, use stimulus_variable=False or --stimulus-variable none.",
                AccuracyWarning,
            )


def refuse_borrowed_pulses(engine: Engine, names: Iterable[str], protocol: Protocol | None) -> None:
    """For sensitivities to these constants. What a protocol takes from the model's own pulses is only a number."""
    library, pulses = (
        engine.library,
        [part for part in parts_of(protocol) if isinstance(part, Pacing | Pulse)],
    )
    borrowed = [field for field in _FIELDS[1:] if any(getattr(part, field) is None for part in pulses)]
    for name in names if borrowed else ():
        if name not in library.manifest.stimulus_parameters:
            continue
        given, moved = engine.parameters(), engine.parameters()
        moved[0, list(library.defaults).index(name)] = 1.001 * engine.values(name)[0] or 1e-3
        own, other = own_pacing(library, given), own_pacing(library, moved)
        for field in borrowed:
            if _rounded(getattr(own, field, 0.0)) != _rounded(getattr(other, field, 0.0)):
                raise UsageError(
                    f"{name} sets the {field} that the protocol takes from the model's own stimulus, and "
                    "sensitivities do not pass through a protocol\n  Leave the protocol out, and set the model's own "
                    f"period in `parameters`. Or give the protocol its {field}."
                )


def _rounded(value: float) -> list[str]:
    """With the levels of its shape, if it is an amplitude that has one."""
    shape = shape_of(value)
    return [f"{number:.8g}" for number in (value, *(shape.levels if shape else ()))]


@lru_cache(maxsize=32)
def _count(library: Library, *row: float) -> int:
    """How many pulses the model's own stimulus gives with these parameters."""
    return len(list(islice(own_pulses(library, np.array([row]), 0.0, math.inf), _COUNTED)))


def _is_dropped(engine: Engine, name: str) -> bool:
    library, given = engine.library, engine.parameters()
    column, default = list(library.defaults).index(name), library.defaults[name]
    if np.ptp(engine.storage.parameters[name]):
        return True
    if (value := given[0, column]) == default:
        return False
    if (own := own_pacing(library, given)) is None:
        return _count(library, *given[0]) > 0  # To silence the model's own stimulus is no conflict.
    moved, unset = given.copy(), given.copy()
    moved[0, column], unset[0, column] = 1.001 * value or default, default
    other = own_pacing(library, moved)
    if shaped := [field for field in _FIELDS if getattr(own, field) != getattr(other, field, None)]:
        return not any(
            math.isclose(getattr(pacing, field), getattr(own, field), rel_tol=1e-9)
            for pacing in engine.plan.pacings
            for field in shaped
        )
    count = _count(library, *given[0])  # It may be when the pulses end.
    endless = any(pacing.beats is None and pacing.period < math.inf for pacing in engine.plan.pacings)
    return endless and count < _count(library, *unset[0])
