"""The work of `Stepper.simulate`: what is to be recorded and when, and the run that makes a `Trace` of it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cellml_compile.errors import AccuracyWarning, UsageError, warn
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.budget import Budget
from cellml_compile.runtime.check.repeats import watching_one
from cellml_compile.runtime.check.watch import Watch, can_be_watched
from cellml_compile.runtime.engine import Engine, Progress, StepControl
from cellml_compile.runtime.fixed import whole_steps
from cellml_compile.runtime.kept_engine import KeptEngine
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import name_list
from cellml_compile.runtime.own_stimulus import own_pulses
from cellml_compile.runtime.prepare import default_sample
from cellml_compile.runtime.protocols import Clamp
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.schedules import WAVEFORM, Plan, clamped_name
from cellml_compile.runtime.sensitivities import Directions, Following
from cellml_compile.runtime.trace import RunFacts, Trace

_MOST_NAMED = 8
_FEW = 10**6
"""So many doubles always fit in memory."""


class Wanted:
    """What a user asks to have recorded, of `count` cells or with None of one."""

    def __init__(
        self,
        manifest: Manifest,
        record: Iterable[str],
        count: int | None,
        sample: Any,
        start: float,
        duration: float,
    ) -> None:
        self._manifest, self.count = manifest, count
        self._sample, self._start, self._duration = sample, start, duration
        asked = [variable for name in name_list(record, "record") for variable in self._named(name)]
        asked += [manifest.voltage] if manifest.voltage else []
        asked += [] if count else manifest.outputs
        if not manifest.states or (count and not asked):  # With nothing else to show, these are the result.
            asked += manifest.states or manifest.variables
        self.variables = [name for name in dict.fromkeys(asked) if name != manifest.time]

    def add_clamped_potential(self, parts: Iterable[object]) -> None:
        """A constant that a protocol makes the potential is kept too, after all else."""
        manifest = self._manifest
        clamped = [clamped_name(part, manifest).variable for part in parts if isinstance(part, Clamp)]
        if (voltage := manifest.clamped_voltage(clamped)) and voltage not in self.variables:
            self.variables.append(voltage)

    def is_only_states(self, parts: Sequence[object]) -> bool:
        """Whether it is just the states of one cell under error control, none of which is clamped."""
        manifest = self._manifest
        if self.count or not (manifest.adaptive and manifest.graph and manifest.states):
            return False
        clamps = parts and any(isinstance(part, Clamp) for part in parts)
        return not clamps and all(map(manifest.names.state_index.__contains__, self.variables))

    def _named(self, name: str) -> Iterable[str]:
        names = self._manifest.names
        return self._manifest.variables if names.is_all(name) else [names.recordable(name).variable]

    def times(self, control: StepControl) -> Array:
        manifest, sample, start, duration = self._manifest, self._sample, self._start, self._duration
        if sample is None:
            sample = default_sample(manifest, duration) if manifest.adaptive else control.dt
        elif (
            hasattr(sample, "__iter__")
            and not isinstance(sample, str)
            and getattr(sample, "shape", None) != ()
        ):
            return self._listed(sample)
        intervals, rest = whole_steps(duration, sample := arrays.positive(sample, "sample"), 2**52)
        self._require_memory(intervals + 1 + bool(rest))
        if intervals + bool(rest) < 2:
            return np.array([start, start + duration] if duration else [start])
        times = np.arange(intervals + 1 + bool(rest), dtype=float)
        times *= sample
        if start:
            times += start
        times[-1] = start + duration
        return times

    def _listed(self, sample: Any) -> Array:
        start, stop = self._start, self._start + self._duration
        if not (size := len(sample) if hasattr(sample, "__len__") else 0):
            raise UsageError(f"sample must be a number, or a list of at least one time, not {sample!r:.60}")
        self._require_memory(size)
        times = np.array(arrays.shaped(sample, "the times in sample", (size,)))
        if (falls := times[1:] < times[:-1]).any():
            at = int(falls.argmax()) + 1
            raise UsageError(
                f"the times in sample must rise, but {times[at]:g} follows {times[at - 1]:g} at index {at}"
            )
        rounding = 1e-11 * max(abs(start), abs(stop))
        if times[0] < start - rounding or times[-1] > stop + rounding:
            raise UsageError(
                f"the times in sample go from {times[0]:.12g} to {times[-1]:.12g}, and the run only from "
                f"{start:.12g} to {stop:.12g}\n  They are times like `start`, not counted from it."
            )
        return times

    def _require_memory(self, samples: int) -> None:
        size, count = len(self._manifest.states), self.count
        if count is None and samples * (size + len(self.variables) + 4) < _FEW:
            return
        if count is None:
            width = size + len(set(self.variables).difference(self._manifest.states))
            arrays.require_memory(
                samples * (width + 4), f"{samples} samples", "Take them less often, with `sample`."
            )
            return
        # Each cell also has its states, and what a method carries.
        doubles = count * (samples * len(self.variables) + 4 * size + 80) + 4 * samples
        what = f"{samples} samples of {len(self.variables)} variables in {count} cells"
        arrays.require_memory(
            doubles, what, "Take them less often, with `sample`, or run fewer cells at once."
        )


def traced(
    engine: Engine,
    wanted: Wanted,
    times: Array,
    duration: float,
    control: StepControl,
    budget: Budget | None,
    progress: Progress | None,
    directions: Directions | None = None,
) -> Trace:
    """Without a budget, fixed steps go unchecked."""
    manifest = engine.library.manifest
    onsets = partial(onsets_of, engine, engine.time, engine.time + duration)
    problems: dict[int, str] = {}
    engine.start_counting()
    following = Following(engine, directions, times, control) if directions else None
    if wanted.count is None:
        series, final_state = _one(engine, wanted, times, duration, control, budget, progress)
    else:
        series, final_state, problems = _many(engine, wanted, times, duration, control, budget, progress)
    engine.plan.show_slopes(series, times, np.arange(wanted.count)[:, None] if wanted.count else 0)
    outcome = RunFacts(engine.counts() if manifest.graph else None, problems, _stimuli_differ(engine))
    if following:
        found = following.result(slice(None) if wanted.count else 0)
        outcome = outcome._replace(problems=following.tell() | problems, sensitivities=found)
    return Trace(
        manifest, times, series, final_state, onsets, 0.0 if manifest.adaptive else control.dt, outcome
    )


def sampled(engine: Engine, times: Array, duration: float, control: StepControl) -> Trace:
    """The same, where a `KeptEngine` will do. The trace must not hold on to it."""
    assert isinstance(engine, KeptEngine)
    library, plan, start, parameters = engine.library, engine.plan, engine.time, engine.parameters()
    rows, final_state, counts = engine.sample(times, duration, control)

    def onsets(_: int) -> Array:
        return _onsets(library, plan, parameters, start, start + duration)

    series = dict(zip(library.manifest.states, rows.T))
    return Trace(library.manifest, times, series, final_state, onsets, 0.0, RunFacts(counts))


def _one(
    engine: Engine,
    wanted: Wanted,
    times: Array,
    duration: float,
    control: StepControl,
    budget: Budget | None,
    progress: Progress | None,
) -> tuple[dict[str, Array], Array]:
    states, clamps = engine.library.names.state_index, engine.plan.clamps
    computed = [name for name in wanted.variables if name not in states]
    computed += [name for name in clamps if name in states]  # They show a clamp's value from its very time.
    recording = engine.record(Recording(times, len(states), variables=computed))
    if budget and duration and states and can_be_watched(engine):
        with watching_one(engine, budget, control.dt, duration):
            engine.advance(duration, control, progress=progress)
    else:
        engine.advance(duration, control, progress=progress)
    engine.finish(recording)
    series = dict(zip(states, recording.states[0].T))
    for name, values in recording.values.items():
        series[name] = values[0]
    return series, engine.storage.get_cell(0)


def _many(
    engine: Engine,
    wanted: Wanted,
    times: Array,
    duration: float,
    control: StepControl,
    budget: Budget | None,
    progress: Progress | None,
) -> tuple[dict[str, Array], Array, dict[int, str]]:
    storage, shared = engine.storage, _shared_potential(engine, wanted, times)
    own = [name for name in wanted.variables if name not in shared]
    recording = engine.record(Recording(times, 0, range(storage.count), variables=own))
    fates = None if engine.checks == "raise" else engine.isolate_cells()
    if budget and storage.size and can_be_watched(engine):
        engine.watch = Watch(engine, budget, goes_on=False)
    engine.advance(duration, control, progress=progress)
    engine.finish(recording)
    final_state = storage.get_states(0, storage.count)
    found = recording.values | shared
    series = {name: found[name] for name in wanted.variables}
    if not fates or not (problems := fates.problems(control.dt)):
        return series, final_state, {}
    failed = list(fates.failures())
    final_state[failed] = math.nan
    for name in shared if failed else ():
        series[name] = np.array(series[name])
        series[name][failed] = np.where(np.isnan(series[own[0]][failed]), math.nan, series[name][failed])
    _warn(problems, failed, storage.count)
    return series, final_state, problems


def _shared_potential(engine: Engine, wanted: Wanted, times: Array) -> dict[str, Array]:
    """A potential that one clamp prescribes for all cells, throughout, is stored once. It is read-only."""
    name = engine.library.manifest.voltage or ""
    clamp = engine.plan.clamps.get(name)
    if not clamp or clamp.cells or len(wanted.variables) < 2 or np.isnan(levels := clamp.at(times)).any():
        return {}
    return {name: np.broadcast_to(levels, (engine.storage.count, len(times)))}


def _warn(problems: dict[int, str], failed: list[int], count: int) -> None:
    def some(cells: list[int]) -> str:
        more = ", ..." if len(cells) > _MOST_NAMED else ""
        return f"{len(cells)} of {count} cells ({', '.join(map(str, cells[:_MOST_NAMED]))}{more})"

    doubted = sorted(problems.keys() - set(failed))
    facts = [f"{some(failed)} failed, and their samples are NaN from then on"] if failed else []
    facts += [f"{some(doubted)} are not to be trusted"] if doubted else []
    fullest = max((problems[cell] for cell in failed or doubted[:1]), key=len)
    warn(f"{'; '.join(facts)}. For example:\n  {fullest}", AccuracyWarning)


def _stimuli_differ(engine: Engine) -> bool:
    given, manifest = engine.storage.parameters, engine.library.manifest
    if engine.plan.pacings or engine.storage.count == 1:
        return False
    if any(
        clamp.cells for name, clamp in engine.plan.clamps.items() if name in (WAVEFORM, manifest.stimulus)
    ):
        return True
    return any(np.ptp(given[name]) for name in manifest.stimulus_parameters if name in given)


def onsets_of(engine: Engine, start: float, stop: float, cell: int = 0) -> Array:
    """When pulses begin. A stimulus that is clamped pulses where it leaves zero."""
    return _onsets(engine.library, engine.plan.of_cell(cell), engine.parameters(cell, cell + 1), start, stop)


def _onsets(library: Library, plan: Plan, parameters: Array, start: float, stop: float) -> Array:
    if plan.pacings:
        return plan.onsets(start, stop)
    # Look from a moment before, to tell a pulse that begins at the start from one that is under way.
    before = start - 1e-6 / library.manifest.ms_per_time_unit if start else start
    pulses = own_pulses(library, parameters, before, stop)
    onsets = np.array([pulse.start for pulse in pulses if pulse.duration is not None])
    onsets = plan.clamped_onsets(onsets, start, stop)
    return np.array(onsets[(onsets >= start) & (onsets < stop)])
