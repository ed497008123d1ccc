"""Sensitivities: how the samples of a run change with some constants and initial values, its directions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.errors import AccuracyWarning, SimulationError, UnknownNameError, UsageError, warn
from cellml_compile.runtime import arrays
from cellml_compile.runtime.adaptive import AdaptiveEngine
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.builds import Sensed
from cellml_compile.runtime.engine import Engine, StepControl
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import Name
from cellml_compile.runtime.overruled import refuse_borrowed_pulses
from cellml_compile.runtime.protocols import Protocol

_DOUBTS = (
    "a state slides along a threshold from {when} on, so the sensitivities are NaN from there",
    "the sensitivities to {name} are not finite at {when}, so all are NaN from there",
    "a rate has no finite derivative at {when}, so the sensitivities to {name} may be wrong from there",
    "a variable has no finite derivative at {when}, so its sensitivities are not finite",
    "at {when} the run has a corner in {name}: a rise and a fall act differently, so the sensitivities to it are "
    "in doubt\n  It is on a threshold, or moves a switch that coincides with another or with the start. Move it "
    "off that value.",
)
"""By the reasons that `sensitivities.c.j2` numbers from 1."""
_AT_ONCE = 2**23
"""When one state's sensitivities are missed, all states' are taken, if they are fewer numbers than this."""


class Sensitivities(NamedTuple):
    """What a `Trace` holds of them."""

    factors: Array
    """For each direction, from the units of its variable to those of the name that it was asked for by."""
    series: dict[str, Array]
    """By cell, sample and direction."""
    run_again: Callable[[str], dict[str, Array]] | None
    """For a state that was not recorded. To sample them all would cost several times the run."""
    cells: int | slice
    """Those that the trace is of."""

    def of(self, manifest: Manifest, name: str) -> Array:
        found = manifest.names.recordable(name)
        if found.variable not in self.series:
            if found.variable not in manifest.states or not self.run_again:
                raise UnknownNameError(
                    f"the sensitivities of {found.variable} were not recorded. Ask for them with record=[{name!r}]."
                )
            self.series.update(self.run_again(found.variable) | self.series)
        values, factors = self.series[found.variable][self.cells], found.factor / self.factors
        return values if (factors == 1).all() else values * factors

    def __reduce__(self) -> tuple[Any, ...]:
        return Sensitivities, (self.factors, self.series, None, self.cells)


class Directions:
    """The sensitivities that a user asked for, checked against the model and the run's other arguments."""

    def __init__(
        self,
        manifest: Manifest,
        given: Sequence[str],
        recorded: Sequence[str],
        state: object,
        protocol: Protocol | None,
    ) -> None:
        self.given, self.protocol = given, protocol
        self.names = [_direction(manifest, name) for name in given]
        variables = [name.variable for name in self.names]
        for at, variable in enumerate(variables):
            if variable in variables[:at]:
                raise UsageError(f"sensitivities has {variable} twice, the second time as {given[at]}")
        if not manifest.states:
            raise UsageError(f"{manifest.file} has no differential equation, and so gives no sensitivities")
        constants, computed = (
            sorted(set(names).difference(manifest.states)) for names in (variables, recorded)
        )
        self.sensed = Sensed(tuple(constants), len(variables), tuple(computed))
        self.columns = [[*manifest.states, *constants].index(name) for name in variables]
        self.states = [name for name in recorded if name in manifest.states]
        overruled: Iterable[str] = () if state is None else manifest.states
        if isinstance(state, Mapping):
            overruled = [manifest.names(name).variable for name in state]
        self.follows = [name not in overruled for name in manifest.states]


def _direction(manifest: Manifest, given: str) -> Name:
    name = manifest.names(given)
    if manifest.variables[name.variable].kind not in ("constant", "state"):
        raise UsageError(
            f"{name.variable} changes during a run. Sensitivities are to constants, and to states' initial values."
        )
    return name


class Following:
    """Has an engine that has not yet run take sensitivities."""

    def __init__(self, engine: Engine, directions: Directions, times: Array, control: StepControl) -> None:
        refuse_borrowed_pulses(engine, directions.sensed.constants, directions.protocol)
        self._engine, self._directions, self._control = engine, directions, control
        self._times = times.copy()  # A user may shift `trace.time` in place, before the run is repeated.
        self._start, self._first_states = engine.time, engine.storage.memory.copy()
        self._job = _Job(engine, directions, directions.states, times)

    def result(self, cells: int | slice) -> Sensitivities:
        """After the run. One of no length has not been to the library."""
        ran = self._engine.time > self._start
        series = self._job.series() if ran else self._run_again(*self._directions.states)
        factors = np.array([name.factor for name in self._directions.names])
        return Sensitivities(factors, series, self._run_again, cells)

    def _run_again(self, *states: str) -> dict[str, Array]:
        """The very same run, as its steps do not depend on which states are sampled."""
        first, start = self._engine, self._start
        engine = AdaptiveEngine(first.library, first.storage.count, first.threads, start, first.plan, "off")
        engine.storage.memory[:], engine.storage.parameters = self._first_states, first.storage.parameters
        is_small = self._first_states.size * len(self._times) * len(self._directions.names) < _AT_ONCE
        job = _Job(
            engine, self._directions, first.library.manifest.states if is_small else states, self._times
        )
        with suppress(SimulationError):  # The first run has told of any cell that fails.
            engine.advance(first.time - start or 1e-12 * (1 + abs(start)), self._control)
        return job.series()

    def tell(self) -> dict[int, str]:
        """Warn of the cells whose sensitivities are in doubt, and give the reasons for each."""
        engine, doubts = self._engine, self._job.doubts
        if engine.checks == "off" or not doubts.any():
            return {}
        told = {
            cell: self._reasons(doubts[cell]) for cell in np.flatnonzero(doubts.any(axis=(1, 2))).tolist()
        }
        cell, place = min(told), engine.library.manifest.file
        place += f", cell {cell}" * (len(doubts) > 1) + f" and {len(told) - 1} more" * (len(told) > 1)
        if engine.checks == "raise":
            raise SimulationError(f"{place}: {told[cell]}", cell, min(t for why, t in doubts[cell] if why))
        warn(f"{place}: {told[cell]}", AccuracyWarning)
        return told

    def _reasons(self, doubts: Array) -> str:
        """One cell's, each with the directions that it concerns and the earliest of their times."""
        lines = []
        for reason, text in enumerate(_DOUBTS, 1):
            if len(found := np.flatnonzero(doubts[:, 0] == reason)):
                names = ", ".join(self._directions.given[at] for at in found.tolist())
                lines.append(text.format(when=f"t = {doubts[found, 1].min():g}", name=names))
        return "\n  Also, ".join(lines)


class _Job:
    """The part of an engine's job that is about sensitivities. See `abi.py` for its fields."""

    def __init__(self, engine: Engine, directions: Directions, states: Sequence[str], times: Array) -> None:
        library, count = engine.library, engine.storage.count
        self._names, room = [*directions.sensed.variables, *states], library.function("sensitivity_size")()
        shape = len(self._names), count, len(times), len(directions.names)
        arrays.require_memory(
            math.prod(shape) + count * room,
            f"{math.prod(shape)} sensitivities",
            "Record fewer variables or cells, or take samples less often, with `sample`.",
        )
        self._out, self._taken, self.doubts = (
            np.empty(shape),
            np.zeros(count),
            np.zeros((count, shape[-1], 2)),
        )
        memory = arrays.aligned_empty(count * room)
        memory[:] = 0
        sampled = [library.names.state_index[name] for name in states]
        lists = {"columns": directions.columns, "follows": directions.follows, "states": sampled}
        tables = {
            "memory": memory,
            "times": times,
            "out": self._out,
            "taken": self._taken,
            "doubts": self.doubts,
        }
        fields = {key: library.ffi.new("int32_t[]", values) for key, values in lists.items()}
        fields |= {key: library.pointer(values) for key, values in tables.items()}
        sizes = {"state_count": len(states), "count": len(times), "cells": count}
        engine.job.set_sensitivities(library.new("sensitivities *", fields | sizes), fields)

    def series(self) -> dict[str, Array]:
        taken = self._taken.astype(int)
        for cell in np.flatnonzero(taken < self._out.shape[2]):
            self._out[:, cell, taken[cell] :] = math.nan
        return dict(zip(self._names, self._out))
