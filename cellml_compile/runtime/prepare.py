"""Turns a user's arguments into an engine that is ready to run, and into the pace of a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.adaptive import ATOL_PER_RTOL, AdaptiveEngine
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.builds import Builds, Sensed
from cellml_compile.runtime.engine import Engine, StepControl
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.overruled import warn_of_dropped, warn_of_other_pulses
from cellml_compile.runtime.own_stimulus import own_pacing
from cellml_compile.runtime.protocols import Pacing, Protocol, cells_of
from cellml_compile.runtime.schedules import Plan
from cellml_compile.runtime.storage import CHUNK

State = ArrayLike | Mapping[str, ArrayLike]
Parameters = Mapping[str, ArrayLike]

DEFAULT_DT_MS = 0.01
_DEFAULT_SAMPLE_MS = 0.1
_DEFAULT_SAMPLES = 1000


def default_dt(manifest: Manifest) -> float | None:
    if manifest.dt is not None:
        return manifest.dt
    return (
        DEFAULT_DT_MS / manifest.ms_per_time_unit if manifest.knows_scale and not manifest.adaptive else None
    )


def default_sample(manifest: Manifest, duration: float) -> float:
    """The time between samples, where no fixed step sets it."""
    if manifest.knows_scale:
        return _DEFAULT_SAMPLE_MS / manifest.ms_per_time_unit
    return duration / _DEFAULT_SAMPLES or 1.0


def read_control(manifest: Manifest, dt: Any, rtol: Any, atol: Any) -> StepControl:
    dt = default_dt(manifest) if dt is None else dt
    if not manifest.adaptive:
        if rtol is not None or atol is not None:
            raise UsageError(
                f"{manifest.method} takes fixed steps: rtol and atol belong to adaptive methods, such as rosenbrock"
            )
        return StepControl(arrays.step(dt))
    rtol = manifest.rtol if rtol is None else arrays.positive(rtol, "rtol")
    if not 1e-14 <= rtol <= 0.1:
        raise UsageError(f"rtol must be from 1e-14 to 0.1, not {rtol:g}")
    atol = ATOL_PER_RTOL * rtol if atol is None else arrays.not_negative(atol, "atol")
    return StepControl(math.inf if dt is None else arrays.step(dt), rtol, atol)


def read_stimulus(manifest: Manifest, stimulus: ArrayLike, count: int) -> Array:
    """A current from outside: one for all cells, or one for each."""
    if manifest.voltage not in manifest.names.state_index:
        raise UsageError(f"{manifest.file} has no membrane potential among its states to take a stimulus")
    return arrays.shaped(stimulus, "stimulus", (), (count,))


def cell_count(parameters: Parameters | None, state: State | None, protocol: Protocol | None) -> int | None:
    """How many cells the arguments have values for, by the first that has several. None for a single cell."""
    if parameters is None and state is None and protocol is None:
        return None
    named = [
        part.values()
        for part in (parameters, state)
        if part is not None and isinstance(part, (dict, Mapping))
    ]
    lengths = [_length(value, 1) for values in named for value in values if not isinstance(value, float)]
    lengths += [] if state is None or isinstance(state, Mapping) else [_length(state, 2)]
    count = next(
        (length for length in lengths if length is not None), cells_of(protocol) if protocol else None
    )
    if count == 0:
        raise UsageError("an array of parameters or states is empty, so there is no cell to run")
    return count


def _length(value: Any, dimensions: int) -> int | None:
    """What is malformed is refused later, where its name is known."""
    try:
        return len(value) if np.ndim(value) == dimensions else None
    except (TypeError, ValueError):
        return None


def launch(
    builds: Builds,
    count: int | None,
    parameters: Parameters | None,
    state: State | None,
    protocol: Protocol | None,
    threads: int,
    start: float,
    checks: str,
    sensed: Sensed | None = None,
    kind: Callable[..., Engine] | None = None,
) -> Engine:
    """An engine for `count` cells, or with None for one on plain doubles."""
    each = [] if count is None else [(count,)]
    values, plan = builds.read(parameters, *each), Plan(protocol, builds.base)
    plan.require_cells(count or 1)
    if sensed:
        library = builds.exposing([*values, *sensed.constants], plan.driven, sensed)
    else:
        library, values = builds.setting(values, plan.driven, plan.stimulates)
    kind = kind or builds.engine or (AdaptiveEngine if library.manifest.adaptive else FixedEngine)
    engine = kind(library, count, threads, start, plan, checks)
    if values:
        engine.use(library, values)
    if plan.stimulates:
        plan.complete(lambda: _shared_pacing(engine))
        warn_of_other_pulses(engine)
        warn_of_dropped(engine, values)
    if state is None or isinstance(state, Mapping):
        _set_initial(engine)
        if state:
            _set_by_name(engine, state, each)
    else:
        size = engine.storage.size
        engine.storage.set_states(arrays.shaped(state, "state", (size,), *[(*cells, size) for cells in each]))
    engine.apply_clamps()
    return engine


def _shared_pacing(engine: Engine) -> Pacing | None:
    """The model's own stimulus, which every cell must agree on."""
    for name in engine.library.manifest.stimulus_parameters:
        if name in engine.storage.parameters and np.ptp(engine.storage.parameters[name]):
            raise UsageError(
                f"{name} differs between cells and shapes the model's own stimulus, so the protocol must give "
                "its start, duration and amplitude"
            )
    return own_pacing(engine.library, engine.parameters())


def _set_initial(engine: Engine) -> None:
    library, storage = engine.library, engine.storage
    if not library.manifest.initial_varies or not storage.parameters:
        storage.set_states(library.own_initial_state)
        return
    if all(len(values) == 1 for values in storage.parameters.values()):
        storage.set_states(library.initial_states(engine.parameters())[0])
        return
    for first in range(0, storage.count, CHUNK):
        storage.set_states(
            library.initial_states(engine.parameters(first, min(first + CHUNK, storage.count))), first
        )


def _set_by_name(engine: Engine, state: Mapping[str, ArrayLike], each: list[tuple[int]]) -> None:
    names, given = engine.library.names, set()
    for name, value in state.items():
        found = names(name)
        if found.variable in given:
            raise UsageError(f"{found.variable} is set twice, the second time as {name}")
        given.add(found.variable)
        if found.variable not in names.state_index:
            raise UsageError(f"{found.variable} is not a state. A constant goes in `parameters`.")
        engine.set_state(
            names.state_index[found.variable], found.written(arrays.shaped(value, name, (), *each))
        )
