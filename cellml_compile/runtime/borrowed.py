"""Advances cells that live in a caller's arrays: `Stepper.step`.

An engine with a few of the cells sets the job up as for any others. `arrays.c.j2` then runs it on all of them.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import AccuracyWarning, UsageError, warn
from cellml_compile.runtime import arrays, failures
from cellml_compile.runtime.arrays import Array, aligned_empty
from cellml_compile.runtime.builds import Builds
from cellml_compile.runtime.check.budget import Budget, step_seconds
from cellml_compile.runtime.check.watch import Watch, can_be_watched
from cellml_compile.runtime.check.watched_cells import rough_size
from cellml_compile.runtime.engine import SLICE_SECONDS, StepControl
from cellml_compile.runtime.failures import CellName
from cellml_compile.runtime.fixed import whole_steps
from cellml_compile.runtime.job import Job
from cellml_compile.runtime.prepare import Parameters, launch, read_control, read_stimulus
from cellml_compile.runtime.protocols import Pulse
from cellml_compile.runtime.sampler import points_at

_BATCH_BYTES = 24576
_CLAIM_CELLS = 256
_MOST_KEPT = 8
"""Set-ups that a thread keeps, as a tissue may have several kinds of cell."""
_ALARM_CALLS, _FEW_STATES = 7, 20_000
"""A large array is searched for alarms once in so many steps, as in any other run."""
_FIRST_STEP_MS = 0.1
_SILENCE = Pulse(0, duration=1, amplitude=0)


def _as_columns(states: object, size: int) -> Array:
    """The caller's array with a column per cell, if C can write to it."""
    if not isinstance(states, np.ndarray) or states.dtype != np.float64:
        found = f"one of {states.dtype}" if isinstance(states, np.ndarray) else f"a {type(states).__name__}"
        raise UsageError(
            f"states are changed in place, so they must be a numpy array of float64, not {found}"
        )
    if states.ndim not in (1, 2) or len(states) != size:
        hint = " For a row per cell, pass states.T." if states.shape[1:] == (size,) else ""
        raise UsageError(f"states must have shape ({size}, cells), but have shape {states.shape}.{hint}")
    if not states.flags.writeable:
        raise UsageError("states are changed in place, but this array is read-only. Pass a copy.")
    columns = states if states.ndim == 2 else np.asarray(states)[:, None]
    if columns.size and not (columns.flags.c_contiguous or columns.flags.f_contiguous):
        reach = 8
        for stride, length in sorted(zip(map(abs, columns.strides), columns.shape)):
            if length > 1 and stride < reach:
                raise UsageError(
                    f"states may overlap in memory, with strides of {states.strides}. Pass a copy."
                )
            reach += stride * (length - 1)
    return columns


def _as_meant(dt: float, t: float) -> float:
    """The shortest decimal that a difference of two times near `t` may stand for. Each step size has its tables."""
    rounding = 5e-16 * (abs(t) + dt)
    for digits in (2, 5, 8, 11, 14):
        if abs((short := float(f"{dt:.{digits}e}")) - dt) <= min(rounding, 1e-6 * dt):
            return short
    return dt


@lru_cache(maxsize=16)
def _equal_steps(dt: float, longest: float | None, cycle: int) -> int:
    """How many steps make up `dt`. Where it holds a cycle, they make whole cycles."""
    if longest is None or dt <= longest:
        return 1
    steps, rest = whole_steps(dt, longest)
    steps += rest > 0
    return steps + -steps % cycle if steps >= cycle else steps


def _address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])


class _Setup:
    """A job for one set of shared values and of names that differ between cells, for one thread's calls."""

    def __init__(
        self, builds: Builds, values: Mapping[str, Array], silenced: bool, threads: int, checks: str
    ):
        two = {name: x[[0, -1]] if x.ndim else x for name, x in values.items()}
        protocol = _SILENCE if silenced else None
        self._engine = engine = launch(builds, 2, two, None, protocol, threads, 0.0, checks)
        library, size, width = engine.library, engine.storage.size, engine.storage.width
        manifest, ffi = library.manifest, library.ffi
        if not library.has("advance_arrays"):
            raise UsageError(
                f"this package of {manifest.file} is from an earlier release, and has no step. Generate it again."
            )
        self._given = library.new("given[]", len(manifest.inputs))
        own_sums = manifest.restores_sums or (
            manifest.initial_varies and any(x.ndim for x in values.values())
        )
        self._members = []
        for given, each in zip(self._given, manifest.inputs):
            if each.kind == "sum" and own_sums:
                given.members = members = ffi.new("int32_t[]", [*each.states, -1])
                self._members.append(members)
        self._places = {each.name or each.kind: at for at, each in enumerate(manifest.inputs)}

        rows = size + library.carry_size + len(manifest.inputs)
        batch, direct = max(_BATCH_BYTES // (8 * width * size) // 4, 1) * 4, _CLAIM_CELLS // width
        self._batches = {
            False: (batch, 1 if manifest.adaptive else max(direct // batch, 1)),
            True: (direct, 1),
        }
        """The blocks in a batch and the batches in a claim, by whether the step itself reads the caller's array."""
        self._can_be_direct = not (manifest.adaptive or self._members)
        self._room = aligned_empty(threads * rows * max(batch, direct * self._can_be_direct) * width)
        self._arrays = library.new("arrays *", {"size": size, "inputs": len(manifest.inputs)})
        self._arrays.input, self._arrays.room = self._given, library.pointer(self._room)
        self._arrays.carry, self._arrays.restores = library.carry_size, manifest.restores_sums
        self._arrays.work, self._arrays.job = engine.job.work, engine.job.c
        self._claim = max(_CLAIM_CELLS, batch * width)
        self._job = Job(library, engine.storage, threads)
        self._job.work, self._job.c.arrays = library.function("advance_arrays"), self._arrays
        self._seconds = step_seconds(size) / width * (manifest.work if manifest.adaptive else 1)
        """Of one cell and step."""
        self._stimulus, self._told = np.zeros(1), False
        self._address = self._calls = 0
        self._prepared: tuple[float, int] | None = None

    def _point_at(self, name: str, values: Array | None) -> None:
        given = self._given[self._places[name]]
        given.values = self._engine.library.ffi.cast("char *", 0 if values is None else _address(values))
        given.stride = 0 if values is None else values.strides[0]

    def _prepare(self, control: StepControl, steps: int) -> None:
        engine, library = self._engine, self._engine.library
        job, manifest = engine.lend(control, 0.0), library.manifest
        job.set_input(self._places["stimulus"], self._stimulus)
        if manifest.adaptive:
            job.c.call = 1
            self._arrays.first_step = _FIRST_STEP_MS / manifest.ms_per_time_unit * manifest.knows_scale
        else:
            job.c.cycle = 1 if steps % manifest.cycle else manifest.cycle
            job.c.steps = steps
            job.set_tables(library.tables(control.dt, job.c.cycle))
        self._prepared = control.dt, steps

    def advance(
        self,
        states: Array,
        t: float,
        dt: float,
        steps: int,
        varied: Mapping[str, Array],
        stimulus: Array | None,
    ) -> None:
        manifest, job = self._engine.library.manifest, self._engine.job.c
        control = read_control(manifest, None, None, None) if manifest.adaptive else StepControl(dt / steps)
        if self._prepared != (control.dt, steps):
            self._prepare(control, steps)
        job.origin, job.end = t, t + dt
        self._stimulus[0] = 0 if stimulus is None or stimulus.ndim else stimulus
        self._point_at("stimulus", stimulus if stimulus is not None and stimulus.ndim else None)
        for name, values in varied.items():
            self._point_at(name, values)
        self._arrays.states = self._engine.library.ffi.cast("char *", address := _address(states))
        self._calls = self._calls + 1 if address == self._address else 0
        job.last = -1 if self._calls % _ALARM_CALLS and steps == 1 and states.size > _FEW_STATES else 1
        self._address = address
        self._arrays.state_stride, self._arrays.cell_stride = across, down = states.strides
        self._arrays.direct = direct = self._can_be_direct and down == 8 != across
        self._arrays.batch, self._arrays.claim = self._batches[direct]
        try:
            if self._run(states.shape[1], steps):
                self._report(varied, control.dt)
        except BaseException:
            self._job.clear_reports()
            raise

    def _run(self, count: int, steps: int) -> bool:
        """In slices, between which Ctrl-C is seen. Returns whether there is something to report."""
        job, first, has_news = self._job, 0, False
        while first < count:
            most = max(int(SLICE_SECONDS / (self._seconds * steps)), self._claim * len(job.reports))
            job.c.claimed, job.c.blocks, self._arrays.rooms = first, (stop := min(first + most, count)), 0
            began = time.perf_counter()
            has_news = job.run((stop - first) * steps * self._seconds * (stop - first > self._claim))
            self._seconds = max((time.perf_counter() - began) / ((stop - first) * steps), self._seconds / 8)
            first = stop
        return has_news

    def _report(self, varied: Mapping[str, Array], dt: float) -> None:
        engine, library = self._engine, self._engine.library
        if event := self._job.earliest("failure"):
            row, before = engine.parameters(), self._job.last_finite[event.thread, None, :-1]
            for name, values in varied.items():
                row[0, list(library.defaults).index(name)] = values[event.cell]
            point = points_at(library, engine.plan, np.array([event.time]), before, row, 0)
            raise failures.failure(library, point, event.what, CellName.numbered(event.cell), dt, False)
        if (event := self._job.earliest("alarm")) and engine.checks != "off" and not self._told:
            error = failures.alarm(
                library.manifest, event.what, CellName.numbered(event.cell), event.time, dt
            )
            if engine.checks == "raise":
                raise error
            self._told = True
            warn(str(error), AccuracyWarning)
        self._job.clear_reports()


class _Trials:
    """Tries each step on a beat of a few of the cells, once for each range of their parameters."""

    def __init__(self, builds: Builds) -> None:
        self._builds = builds
        self._longest: dict[Hashable, float] = {}

    def judge(
        self, states: Array, t: float, dt: float, values: Mapping[str, Array], silenced: bool, checks: str
    ) -> None:
        ends = {name: (x.min(), x.max()) if x.ndim else (x,) for name, x in values.items()}
        key = checks, *ends, *(rough_size(float(x)) for pair in ends.values() for x in pair)
        if dt <= 1.2 * self._longest.get(key, 0.0):
            return
        extremes = [int(pick(x)) for x in values.values() if x.ndim for pick in (np.argmin, np.argmax)]
        cells = np.unique([*extremes, *np.linspace(0, states.shape[1] - 1, 8).astype(int)])
        if len(cells := cells[np.isfinite(states[:, cells]).all(axis=0)]):
            some = {name: x[cells] if x.ndim else x for name, x in values.items()}
            protocol = _SILENCE if silenced else None
            engine = launch(self._builds, len(cells), some, states[:, cells].T, protocol, 1, t, checks)
            engine.name_cell = lambda cell: CellName.numbered(int(cells[cell]))
            if can_be_watched(engine):
                Watch(engine, Budget()).try_beat(dt)
                engine.tell()
            self._longest[key] = dt


class Borrower:
    """What a stepper keeps between calls of `step`, to spare them work. No result depends on it."""

    def __init__(self, builds: Builds, audits: bool) -> None:
        self._builds, self._own = builds, threading.local()
        self._trials = _Trials(builds) if audits and not builds.base.manifest.adaptive else None

    def step(
        self,
        states: object,
        t: float,
        dt: float,
        parameters: Parameters | None,
        stimulus: ArrayLike | None,
        own_stimulus: bool,
        threads: int,
        checks: str,
    ) -> None:
        manifest = self._builds.base.manifest
        columns = _as_columns(states, len(manifest.states))
        t, dt, each = arrays.number(t, "the time t"), arrays.not_negative(dt, "dt"), columns.shape[1:]
        values = self._builds.read(_by_name(parameters), each)
        current = None if stimulus is None else read_stimulus(manifest, stimulus, *each)
        if not columns.size or not dt:
            return
        dt = _as_meant(dt, t)
        steps = 1 if manifest.adaptive else _equal_steps(dt, manifest.dt, manifest.cycle)
        if dt < 1e-14 * abs(t):
            raise UsageError(f"a step of {dt:g} is too small to change a time of {t:g}")
        setup = self._setup(values, not own_stimulus, threads, checks)
        if self._trials and checks != "off":
            self._trials.judge(columns, t, dt / steps, values, not own_stimulus, checks)
        setup.advance(columns, t, dt, steps, {name: x for name, x in values.items() if x.ndim}, current)

    def _setup(self, values: Mapping[str, Array], silenced: bool, threads: int, checks: str) -> _Setup:
        kept: dict[Hashable, _Setup] = vars(self._own).setdefault("setups", {})
        key = (
            silenced,
            threads,
            str(checks),
            *values,
            *(None if x.ndim else float(x) for x in values.values()),
        )
        if key not in kept:
            if len(kept) >= _MOST_KEPT:
                del kept[next(iter(kept))]
            kept[key] = _Setup(self._builds, values, silenced, threads, checks)
        return kept[key]


def _by_name(parameters: Any) -> Any:
    """An empty array or list stands for none, as a caller such as fenicsx-beat must pass something."""
    if isinstance(parameters, np.ndarray | list | tuple):
        if np.size(parameters):
            raise UsageError(
                "parameters must map names to values. For an array, pass dict(zip(names, array))."
            )
        return None
    return parameters
