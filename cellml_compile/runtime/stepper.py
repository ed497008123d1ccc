"""A compiled model and method."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from copy import deepcopy
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import printable
from cellml_compile.runtime import arrays, pickles
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.borrowed import Borrower
from cellml_compile.runtime.builds import Builds, Rebuild
from cellml_compile.runtime.cells import Cells
from cellml_compile.runtime.check.budget import Budget
from cellml_compile.runtime.check.watch import Watch, can_be_watched
from cellml_compile.runtime.cpu import usable_cores
from cellml_compile.runtime.device.engine import builds_on
from cellml_compile.runtime.engine import Progress
from cellml_compile.runtime.kept_engine import KeptEngine
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import name_list
from cellml_compile.runtime.own_stimulus import own_pacing
from cellml_compile.runtime.prepare import Parameters, State, cell_count, default_dt, launch, read_control
from cellml_compile.runtime.protocols import Pacing, Protocol, parts_of
from cellml_compile.runtime.sensitivities import Directions
from cellml_compile.runtime.simulation import Wanted, sampled, traced
from cellml_compile.runtime.trace import Trace

_UNPICKLED = ("_budget", "_borrower")


class Stepper:
    """Made by `cellml_compile.compile`, or imported from a generated package.

    No run depends on another, so threads may share it. It pickles: a process that cannot use the library of
    this one builds its own, at first use.
    """

    _opened: Builds | None = None
    _packed: bytes = b""
    _audits = True

    def __init__(self, library: Library, rebuild: Rebuild) -> None:
        self._opened = Builds(library, rebuild)

    def __getstate__(self) -> dict[str, object]:
        self._packed = self._packed or pickles.pack(self._builds)
        return {key: value for key, value in vars(self).items() if key not in _UNPICKLED} | {"_opened": None}

    @cached_property
    def _budget(self) -> Budget:
        return Budget()

    @cached_property
    def _borrower(self) -> Borrower:
        return Borrower(self._builds, self._audits)

    @property
    def _builds(self) -> Builds:
        """A copy opens its library here, not while it is unpickled, where an error would hang a pool."""
        if self._opened is None:
            self._opened = pickles.unpack(self._packed)
        return self._opened

    @property
    def description(self) -> Manifest:
        """What it knows of its model.

        The fields for users are `model` (its name), `file`, `method`, `states`, `time`, `voltage` and `stimulus`
        (names, or None), `ms_per_time_unit`, and `variables`, which gives each name's `kind` and `units`.
        """
        return self._builds.base.manifest

    @property
    def method(self) -> str:
        """The method's full name, such as "sast1+uni"."""
        return self.description.method

    @property
    def adaptive(self) -> bool:
        """Whether the method chooses its own steps, to meet `rtol` and `atol`."""
        return self.description.adaptive

    @property
    def dt(self) -> float | None:
        """The step that is used when none is given: the one chosen at compile time, or else 0.01 ms.

        With none chosen, it is None for an adaptive method and for a model with no membrane potential.
        """
        return default_dt(self.description)

    @property
    def options(self) -> Mapping[str, Any]:
        """The method's own options, defaults included. Read-only."""
        return MappingProxyType(deepcopy(self.description.options))

    @property
    def state_names(self) -> list[str]:
        """The states, in the order of every state vector."""
        return list(self.description.states)

    def initial_state(self, parameters: Parameters | None = None) -> Array:
        """A new array with the file's initial values."""
        library, values = self._with(parameters)
        return np.array(library.initial_states(values)[0])

    def pacing(self, parameters: Parameters | None = None) -> Pacing | None:
        """The model's own stimulus, from its first two pulses. None if it gives no pulse."""
        return own_pacing(*self._with(parameters))

    def rhs(self, t: float, y: ArrayLike, parameters: Parameters | None = None) -> Array:
        """The rates at time `t` and state `y`, with no tables."""
        library, point = self._point(t, y, parameters)
        return library.evaluate(point, library.rate_outputs)[:, 0]

    def jacobian(self, t: float, y: ArrayLike, parameters: Parameters | None = None) -> Array:
        """The matrix whose entry [i, j] is the derivative of rate i with respect to state j."""
        library, point = self._point(t, y, parameters)
        return library.jacobian(point)

    def simulate(
        self,
        duration: float,
        dt: float | None = None,
        *,
        sample: ArrayLike | None = None,
        record: Iterable[str] = (),
        parameters: Parameters | None = None,
        state: State | None = None,
        protocol: Protocol | None = None,
        start: float = 0.0,
        rtol: float | None = None,
        atol: float | None = None,
        checks: str = "warn",
        progress: Progress | None = None,
        threads: int | None = None,
        sensitivities: Iterable[str] = (),
    ) -> Trace:
        """Run one cell, or many, and return the `Trace`.

        There are many where a parameter, a state or a clamp's level has a value for each. The trace then keeps only
        `record` and the potential, with a row per cell. A cell that fails is marked in it and disturbs no other.

        Args:
            duration: How long to run. The last step is shortened to end on time.
            dt: A fixed step, or an adaptive method's largest. By default `Stepper.dt`.
            sample: The time between samples, which are interpolated between steps; the last is at the end. The
                default is every fixed step; for an adaptive method 0.1 ms, or with no membrane potential a
                thousandth of the duration. A list gives the times themselves, in rising order.
            record: Variables to keep besides the states. `"dot(V)"` is a state's derivative, and `"all"` every
                variable.
            parameters: Values of constants by name, in place of the file's.
            state: Where to start: a vector in the order of `state_names`, or the values of some states by name.
                For many cells, a row per cell, or arrays by name.
            protocol: A `Pacing`, a `Pulse`, a `Clamp` or a list of them. By default, the model's own stimulus.
            start: The time at which the run begins.
            rtol: An adaptive method keeps each step's error in a state below `rtol` times the state's value, plus
                `atol` times its typical size. By default 1e-6, or 1e-7 for `cvode`.
            atol: By default a tenth of `rtol`.
            checks: What a state outside its range does, or a fixed step that is too far off: `"warn"`, `"raise"`
                or `"off"`. With `"raise"`, one failure among many cells ends the run too.
            progress: A function that is called now and then with the share that is done.
            threads: How many threads share many cells. By default, one per core.
            sensitivities: Constants, and states for their initial values, by which `Trace.sensitivity` is to give
                derivatives. It needs the method `rosenbrock`.
        """
        manifest, builds = self.description, self._builds
        duration, start = arrays.not_negative(duration, "duration"), arrays.number(start, "start")
        protocol = None if protocol is None else parts_of(protocol)
        count = cell_count(parameters, state, protocol)
        wanted = Wanted(manifest, record, count, sample, start, duration)
        varied = name_list(sensitivities, "sensitivities")
        directions = Directions(manifest, varied, wanted.variables, state, protocol) if varied else None
        if protocol:
            wanted.add_clamped_potential(protocol)
        if dt is None and not manifest.states and not manifest.adaptive:
            dt = self.dt or duration or 1.0
        control = read_control(manifest, dt, rtol, atol)
        times, threads = wanted.times(control), 1 if threads is None and not count else _threads(threads)
        is_plain = duration and threads == 1 and progress is None and not directions and not builds.engine
        if is_plain and wanted.is_only_states(protocol or ()):
            kept = launch(builds, None, parameters, state, protocol, 1, start, checks, kind=KeptEngine.take)
            return sampled(kept, times, duration, control)
        sensed = directions.sensed if directions else None
        engine = launch(builds, count, parameters, state, protocol, threads, start, checks, sensed)
        budget = self._budget if self._audits else None
        return traced(engine, wanted, times, duration, control, budget, progress, directions)

    def cells(
        self,
        count: int,
        *,
        parameters: Parameters | None = None,
        state: State | None = None,
        protocol: Protocol | None = None,
        threads: int | None = None,
        start: float = 0.0,
        checks: str = "warn",
        device: str | None = None,
    ) -> Cells:
        """`count` cells that advance together, on `threads` threads (by default, one per core).

        A parameter is one value or one per cell. `state` is a state vector, a row per cell, or the values of
        some states by name. All cells follow the one `protocol`.

        With `device="opencl"` they stay on a GPU, or on another OpenCL device if there is none, and take fixed
        steps there. A name that `cellml-compile doctor` lists, such as `"opencl:1"`, picks one of several.
        """
        count, start = arrays.count(count, "the number of cells"), arrays.number(start, "start")
        doubles = 4 * (len(self.description.states) + 5) if self.adaptive else len(self.description.states)
        arrays.require_memory(count * doubles, f"{count} cells", "Run fewer at once.")
        builds = self._builds if device is None else builds_on(self._builds, device)
        engine = launch(builds, count, parameters, state, protocol, _threads(threads), start, checks)
        if self._audits and can_be_watched(engine):
            engine.watch = Watch(engine, self._budget)
        return Cells(builds, engine)

    def step(
        self,
        states: Array,
        t: float,
        dt: float,
        parameters: Parameters | None = None,
        stimulus: ArrayLike | None = None,
        *,
        own_stimulus: bool = True,
        threads: int | None = None,
        checks: str = "warn",
    ) -> Array:
        """Advance a caller's own cells from `t` to `t + dt`, in place, and return `states`.

        A fixed-step method takes one step of `dt`; or equal shorter ones, if `dt` is longer than a step that was
        chosen at compile time. An adaptive method takes as many as its default tolerance needs.

        Args:
            states: Doubles of shape (states, cells), in the order of `state_names`, with any strides. For a row
                per cell, pass the transpose.
            t: The time at which the cells stand.
            dt: How far to go.
            parameters: Values of constants by name: one value, or one per cell.
            stimulus: A current in uA/uF, negative to depolarise, for all cells or for each.
            own_stimulus: False switches the model's own stimulus off, as a tissue needs.
            threads: How many threads share the cells. By default, one per core.
            checks: As in `simulate`. A fixed step's error is judged on a trial beat, at the first call.
        """
        self._borrower.step(states, t, dt, parameters, stimulus, own_stimulus, _threads(threads), checks)
        return states

    def _with(self, parameters: Parameters | None) -> tuple[Library, Array]:
        """The build that can set these parameters, and a row of all its parameters."""
        library, values = self._builds.setting(self._builds.read(parameters))
        return library, np.array([[values.get(name, default) for name, default in library.defaults.items()]])

    def _point(self, t: float, y: ArrayLike, parameters: Parameters | None) -> tuple[Library, Array]:
        library, values = self._with(parameters)
        states = arrays.shaped(y, "the state y", (len(self.description.states),), finite=False)
        return library, library.points(arrays.number(t, "the time t"), states[None], values)

    def __repr__(self) -> str:
        manifest = self.description
        facts = [f"{len(manifest.states)} states"]
        facts += [f"dt {manifest.dt:g}"] if manifest.dt else []
        facts += ["single precision"] if manifest.precision == "single" else []
        facts += [f"exposing {', '.join(manifest.parameters)}"] if manifest.parameters else []
        return f"<Stepper for {manifest.model} under {manifest.method}: {printable(', '.join(facts))}>"


def builds_of(stepper: Stepper) -> Builds:
    """For a study that makes its own engines: the stepper's library, and the means to build others like it."""
    return stepper._builds


def unaudited(stepper: Stepper) -> Stepper:
    """The same stepper for a study that judges its runs itself. They check ranges, but not their steps' error."""
    twin = object.__new__(type(stepper))
    vars(twin).update(_opened=stepper._builds, _audits=False)
    return twin


def _threads(threads: int | None) -> int:
    return usable_cores() if threads is None else min(arrays.count(threads, "threads"), 1024)
