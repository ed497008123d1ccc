"""Explains a run that went wrong: which cell, when, which equation, and what to try."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import Manifest

_NO_ROOT = "They may have no solution there, or none that goes on from the one at the start."
_BLOWN_UP = 1e9
_CRAWLING = 1
"""As in `control.c.j2`."""


class CellName(NamedTuple):
    """A cell, as an error numbers it and as its message speaks of it."""

    number: int
    name: str

    @classmethod
    def numbered(cls, cell: int) -> CellName:
        return cls(cell, f"cell {cell}")


def moment(manifest: Manifest, cell: CellName, time: float, how: str = "at") -> str:
    units = manifest.variables[manifest.time].units if manifest.time else "dimensionless"
    return f"{cell.name} {how} t = {time:.6g} {units}".removesuffix(" dimensionless")


def advice(manifest: Manifest, dt: float) -> str:
    if manifest.adaptive:
        return "If a smaller rtol and atol change nothing, the model itself does this."
    return (
        f"Try a step smaller than {dt:g}, or the method auto, which chooses a fixed-step method and its step."
    )


def _origin(manifest: Manifest, values: dict[str, float], name: str) -> str:
    """Follow what is not finite back to the equation where it begins."""
    seen = {name}
    while True:
        uses = manifest.variables[name].uses
        spoilt = [used for used in uses if not math.isfinite(values[used]) and used not in seen]
        if not spoilt:
            return name
        seen.add(name := spoilt[0])


def bad_equation(library: Library, point: Array) -> tuple[str, str] | None:
    """If a rate is not finite at a point: the variable where that begins, and a sentence about it."""
    manifest = library.manifest
    rates = library.evaluate(point, library.rate_outputs)[:, 0]
    state = next((name for name, rate in zip(manifest.states, rates) if not math.isfinite(rate)), None)
    if state is None:
        return None
    names = list(manifest.variables)
    values = dict(zip(names, library.evaluate(point, library.outputs(names))[:, 0]))
    origin = _origin(manifest, values, state)
    info = manifest.variables[origin]
    if info.kind == "iterated":
        return origin, f"{info.place}: Newton's method did not converge on the equations for {origin}"
    what = f"the rate of {state}" if origin == state else origin
    value = rates[manifest.states.index(state)] if origin == state else values[origin]
    inputs = ", ".join(f"{used} = {values[used]:.6g}" for used in info.uses[:8])
    return origin, f"{info.place}: the equation for {what} gives {value}" + (
        f" (with {inputs})" if inputs else ""
    )


def bad_start(library: Library) -> str | None:
    """What is wrong, if a rate is not finite at the file's initial state."""
    defaults = np.array([list(library.defaults.values())])
    point = library.points(0.0, library.initial_states(defaults), defaults)
    found = bad_equation(library, point)
    return found[1] if found else None


def _endless(manifest: Manifest, reason: int, name: str, cell: CellName, time: float) -> SimulationError:
    what = f"resets of {name} follow one another without end."
    if reason == _CRAWLING:
        what = (
            f"its steps stay so short, for the sake of {name}, that the run would take over 1e11 of them.\n"
            "  Try a shorter run or a larger rtol. The model may also switch back and forth without end."
        )
    message = f"{manifest.file}: {manifest.method} cannot go on in {moment(manifest, cell, time)}: {what}"
    return SimulationError(message, cell.number, time, name)


def failure(
    library: Library, point: Array, state: int, cell: CellName, dt: float, at_start: bool
) -> SimulationError:
    """The error for a state that stopped being finite in the step after `point`.

    An adaptive method adds to `state` the number of states times the reason why it gave up.
    """
    manifest, time = library.manifest, float(point[0, 0])
    reason, state = divmod(state, len(manifest.states))
    # A state that blows up needs ever shorter steps too, but no tolerance would get past that.
    start = library.initial_states(point[:, 1 + len(manifest.states) :][:, : len(library.defaults)])
    blows_up = reason == _CRAWLING and abs(point[0, 1 + state]) > _BLOWN_UP * abs(start[0, state]) > 0
    if reason and not blows_up:
        return _endless(manifest, reason, manifest.states[state], cell, time)
    variable, cause = bad_equation(library, point) or (None, "")
    if variable and (at_start or manifest.variables[variable].kind == "iterated"):
        hint = "Check its parameters and the initial state." if at_start else _NO_ROOT
        message = f"{cause}\n  This is {moment(manifest, cell, time)}. {hint}"
        return SimulationError(message, cell.number, time, variable)
    name = manifest.states[state]
    message = (
        f"{manifest.file}: {manifest.method} diverged in {moment(manifest, cell, time)}: {name} is not finite"
    )
    if manifest.adaptive:
        value = f"{point[0, 1 + state]:.6g}"
        message = (
            f"{manifest.file}: {manifest.method} cannot go on in {moment(manifest, cell, time)}: no step keeps the "
            f"error in {name} small. It is {value}, and may blow up, leave its domain or switch without end."
        )
    elif manifest.resets and not cause:
        cause = "Its resets may follow one another without end, or too often for this step."
    lines = [message, *([cause] if cause else []), advice(manifest, dt)]
    return SimulationError("\n  ".join(lines), cell.number, time, name)


def brief_failure(manifest: Manifest, state: int, cell: CellName, time: float) -> str:
    """Of a cell whose states before were not kept."""
    name, where = manifest.states[state % len(manifest.states)], moment(manifest, cell, time)
    if manifest.adaptive:
        return f"{manifest.file}: {manifest.method} cannot go on in {where}, because of {name}"
    return f"{manifest.file}: {manifest.method} diverged in {where}: {name} is not finite"


def alarm(manifest: Manifest, which: int, cell: CellName, time: float, dt: float) -> SimulationError:
    what, variable = manifest.alarms[which]
    message = (
        f"{manifest.file}: {what} in {moment(manifest, cell, time)}, so the result is not to be trusted. "
        f"{advice(manifest, dt)}"
    )
    return SimulationError(message, cell.number, time, variable)
