"""A built library, loaded: its functions, its exact equations and its lookup tables."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import cffi
import numpy as np

from cellml_compile.errors import BuildError
from cellml_compile.runtime import cpu
from cellml_compile.runtime.abi import declarations
from cellml_compile.runtime.arrays import Array, aligned_empty, read_only, require_memory
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.pieces import Schedule
from cellml_compile.runtime.table_grid import grid_of, warn_if_coarse
from cellml_compile.runtime.tapes import MOST_BATCH, Graph, Tape, output_names

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
_MOST_TERMS = 4
"""A row of a table holds a polynomial for each column: a line, or for an adaptive method a cubic."""
_FOR_MANY = ("advance", "advance_arrays", "share", "serve")
_PROOFS = ("broken_arithmetic", "broken_arithmetic_one")
"""Functions that say what the compiler has broken, or give NULL. The first packages lack them."""


@cache
def _interface(name: str) -> Any:
    ffi = cffi.FFI()
    ffi.cdef(declarations(name) + "".join(f"const char *{name}_{proof}(void);" for proof in _PROOFS))
    return ffi


def opened(path: Path, ffi: Any) -> Any:
    """A library that has no manifest."""
    try:
        return ffi.dlopen(str(path))
    except OSError as error:
        raise BuildError(f"cannot load {path}: {error}") from None


def _recent(kept: dict[_Key, _Value], key: _Key, make: Callable[[], _Value], most: int) -> _Value:
    """What is kept under a key, or else is made now. Those that were longest unused make room. Threads may share it."""
    found = kept.pop(key, None)
    kept[key] = found = make() if found is None else found
    if len(kept) > most:
        for stale in list(kept)[:-most]:
            kept.pop(stale, None)
    return found


class Tables:
    """The tables for one step size, or an adaptive method's accuracy. They never change, so runs share them."""

    def __init__(self, library: Library, dt: float | None, cycle: int = 1) -> None:
        """With `dt` None, the tables are empty and every cell computes directly."""
        manifest = library.manifest
        widths, grid = manifest.table_widths, grid_of(manifest.tables)
        self.handle = library.new("table[]", max(len(widths), 1))
        self._rows = []
        for which, width in enumerate(widths):
            table = self.handle + which
            arguments = which, dt, cycle, table, library.c_numbers
            size = _MOST_TERMS * width if dt is None else library.function("plan_table")(*arguments)
            if grid["spacing"]:
                require_memory(size, "the tables' rows", "Give them a narrower range or a wider spacing.")
            self._rows.append(rows := aligned_empty(size))
            table.rows = library.pointer(rows)
            if dt is None:
                rows.view(np.uint8)[:] = 0xFF  # NaN, as doubles and as floats
            else:
                library.function("fill_table")(*arguments)
        if widths and dt is not None and grid["spacing"]:
            kind, count = np.float32 if manifest.precision == "single" else float, int(self.handle[0].count)
            firsts = [rows.view(kind).reshape(count + 1, -1)[:count, 0] for rows in self._rows]
            warn_if_coarse(manifest.file, grid, firsts)


class Library:
    build_rest: Callable[[], Path]
    """Where the manifest has `deferred`: gives the file of a second library, and is set by whoever opens this."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest = manifest = Manifest.read(folder)
        path = folder / manifest.library
        if manifest.machine != cpu.machine() or manifest.target not in cpu.supported_targets():
            raise BuildError(
                f"{path} was built for {manifest.machine} with {manifest.target} vectors, and this machine is "
                f"{cpu.machine()} with {cpu.supported_targets()[-1]}\n  Compile the model again here."
            )
        self.ffi = _interface(manifest.name)
        self.pointer: Callable[[Array], Any] = partial(self.ffi.from_buffer, self.ffi.typeof("double[]"))
        self._types: dict[str, Any] = {}
        self._functions: dict[str, Any] = {}
        try:
            # A library that is cut short would crash the process when it is mapped.
            if hashlib.sha256(path.read_bytes()).hexdigest() != manifest.library_sha256:
                raise OSError("it is damaged")
            self._handle = self.ffi.dlopen(str(path))
        except OSError as error:
            raise BuildError(f"cannot load {path}: {error}\n  Compile the model again.") from None
        self._prove_arithmetic(path)
        self.names = manifest.names
        self.block_size: int = self.function("block_size")()
        self.carry_size: int = self.function("carry_size")() if manifest.adaptive else 0
        self.defaults = {name: math.nan if x is None else x for name, x in manifest.parameters.items()}
        size = len(manifest.states)
        self.rate_outputs = np.arange(size, dtype=np.int32)
        self.initial_outputs = self.rate_outputs + np.int32(size)
        self.stimulus_outputs = np.array([0, 1], dtype=np.int32) + np.int32(
            2 * size + len(manifest.variables)
        )
        places = [*range(2 * size, 2 * size + len(manifest.variables)), *range(size)]
        self._outputs = dict(zip(output_names(manifest), places))
        self._evaluate = self.function("evaluate")
        self.as_filed = self
        """The library with no constant set. It keeps what all its tunings share."""
        self._tables: dict[tuple[float, int, bytes], Tables] = {}
        self.idle_engines: list[Any] = []
        """See `kept_engine.py`."""
        self._tunings = lru_cache(maxsize=8)(self._copy_with)
        self._tune({})
        self.no_tables = Tables(self, None)

    def _tune(self, constants: Mapping[str, float]) -> None:
        self.constants = constants
        """The tunable ones that are set."""
        tuning = self.manifest.tuning
        self.numbers: Array = np.zeros(tuning.size if tuning else 1)
        self.c_numbers: Any = self.pointer(self.numbers)
        self._tabulated: bytes = b""
        if tuning:
            given = np.array(list({**tuning.defaults, **constants}.values()), dtype=np.float64)
            self.function("tune")(self.pointer(given), self.c_numbers)
            self._tabulated = self.numbers[tuning.tabulated].tobytes()
        self.is_defined = not (np.isnan(self.numbers) > np.isnan(self.as_filed.numbers)).any()
        """False if a number has become NaN, as `log(c)` may where `log(c / x)` was split for a positive `c`."""
        self._tapes: dict[tuple[tuple[str, ...], int], Tape] = {}
        vars(self).pop("own_initial_state", None)

    def _copy_with(self, constants: tuple[tuple[str, float], ...]) -> Library:
        twin = copy.copy(self)
        twin._tune(dict(constants))
        return twin

    def tuned(self, constants: Mapping[str, float]) -> Library:
        """The same code with these of its tunable constants set, and the others as in the file."""
        return self.as_filed._tunings(tuple(sorted(constants.items()))) if constants else self.as_filed

    def tables(self, dt: float, cycle: int) -> Tables:
        return _recent(self._tables, (dt, cycle, self._tabulated), lambda: Tables(self, dt, cycle), 6)

    def tape(self, variables: tuple[str, ...], most: int = MOST_BATCH) -> Tape:
        return _recent(
            self._tapes, (variables, most), lambda: Tape(self, self.as_filed._graph, variables, most), 32
        )

    def _prove_arithmetic(self, path: Path) -> None:
        for name in _PROOFS:
            proof = getattr(self._handle, f"{self.manifest.name}_{name}", None)
            if proof and (fault := proof()):
                raise BuildError(
                    f"{path} would give wrong numbers: {self.ffi.string(fault).decode()}\n"
                    '  Compile the model again with other flags or another compiler, such as CC="python -m ziglang cc".'
                )

    @cached_property
    def _rest(self) -> Any:
        return opened(self.build_rest(), self.ffi)

    def _holder(self, name: str) -> Any:
        return self.as_filed._rest if self.manifest.deferred and name in _FOR_MANY else self._handle

    def function(self, name: str) -> Any:
        if name not in self._functions:
            self._functions[name] = getattr(self._holder(name), f"{self.manifest.name}_{name}")
        return self._functions[name]

    def has(self, name: str) -> bool:
        """Whether it has a function, which the libraries of earlier releases may lack."""
        return name in self._functions or hasattr(self._holder(name), f"{self.manifest.name}_{name}")

    def new(self, kind: str, initial: object = None) -> Any:
        """A C object of one of the library's own types."""
        if kind not in self._types:
            self._types[kind] = self.ffi.typeof(f"{self.manifest.name}_{kind}")
        return self.ffi.new(self._types[kind], initial)

    def signals(self, schedules: Sequence[Schedule]) -> Any:
        """The caller keeps the schedules alive."""
        eased = {at: each.eased for at, each in enumerate(schedules) if each.eased}
        signals = self.new("signal[]", list(map(self._signal, [*schedules, *eased.values()])) or 1)
        for place, at in enumerate(eased, len(schedules)):
            signals[at].eased = signals + place
        return signals

    def _signal(self, schedule: Schedule) -> list[Any]:
        fields = [*map(self.pointer, schedule[:3]), len(schedule.times)]
        fields.append(self.pointer(schedule.bends) if len(schedule.bends) else self.ffi.NULL)
        if len(schedule.rows):
            rows = self.ffi.from_buffer("int64_t[]", schedule.rows)
            fields += [rows, self.pointer(schedule.lines), schedule.lines.shape[-1]]
        return fields

    def outputs(self, variables: Sequence[str]) -> np.ndarray[Any, np.dtype[np.int32]]:
        return np.array([self._outputs[name] for name in variables], dtype=np.int32)

    def points(
        self, time: float | Array, states: Array, parameters: Array, signals: Sequence[Array] = ()
    ) -> Array:
        """Rows of time, states, parameters and signals, from a row of states each; the others may be shared."""
        size, driven = len(self.manifest.states), 1 + len(self.manifest.states) + len(self.defaults)
        points = np.empty((len(states), driven + len(self.manifest.signals)))
        points[:, 0], points[:, 1 : 1 + size], points[:, 1 + size : driven] = time, states, parameters
        points[:, driven:] = np.transpose(signals) if signals else math.nan
        return points

    @cached_property
    def own_initial_state(self) -> Array:
        """With the default parameters. Read-only."""
        return read_only(self.initial_states(np.array([list(self.defaults.values())]))[0])

    def initial_states(self, parameters: Array) -> Array:
        """A row of states for each row of parameters."""
        points = self.points(0.0, np.zeros((len(parameters), len(self.manifest.states))), parameters)
        return self.evaluate(points, self.initial_outputs).T

    def evaluate(self, points: Array, outputs: np.ndarray[Any, np.dtype[np.int32]]) -> Array:
        """A row per output, a column per point."""
        result = np.empty((len(outputs), len(points)))
        which = self.ffi.from_buffer("int32_t[]", outputs)
        self._evaluate(
            len(points), self.pointer(points), len(outputs), which, self.pointer(result), self.c_numbers
        )
        return result

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.manifest)

    def compute(self, points: Array, variables: Sequence[str]) -> Array:
        """A row per variable, a column per point. Only the first packages have no graph to do it in vectors."""
        if not self.manifest.graph:
            return self.evaluate(points, self.outputs(variables))
        result, tape = np.empty((len(variables), len(points))), self.tape(tuple(variables))
        self.function("compute")(tape.c, len(points), self.pointer(points), self.pointer(result))
        return result

    def jacobian(self, point: Array) -> Array:
        size = len(self.manifest.states)
        matrix = np.empty((size, size))
        self.function("jacobian")(self.pointer(point), self.pointer(matrix), self.c_numbers)
        return matrix
