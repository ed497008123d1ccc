"""The cells of one kind on one rank, set up so that the loop in C can advance them."""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime import failures, sundials
from cellml_compile.runtime.arrays import Array, aligned_empty
from cellml_compile.runtime.check.audit import Case
from cellml_compile.runtime.engine import NO_STIMULUS, NOT_HELD, Pace
from cellml_compile.runtime.internals import manifest_of, variants_of
from cellml_compile.runtime.library import Library, Tables
from cellml_compile.runtime.prepare import launch, read_pace
from cellml_compile.runtime.protocols import Pulse
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.runtime.storage import CHUNK, Storage
from cellml_compile.tissue.c_library import interface, pointer
from cellml_compile.tissue.cell_types import CellType, Values
from cellml_compile.tissue.config import Solver
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.lone_cell import LoneCell
from cellml_compile.tissue.stencil import Indices

_SWITCHED_OFF = Pulse(-2.0, 1.0, 0.0)
"""Any protocol replaces the model's own stimulus."""
_KEPT_WORDS = 16
"""Room for `cc_kept`, of the CVODE driver."""


def keeps_solvers(stepper: Stepper, solver: Solver) -> bool:
    """Whether each cell has a CVODE that goes on from step to step."""
    return stepper.method == "cvode" and solver.holds


def carry_size(stepper: Stepper) -> int:
    return int(variants_of(stepper).base.function("carry_size")()) if stepper.adaptive else 0


def doubles_per_cell(stepper: Stepper, solver: Solver) -> int:
    manifest = manifest_of(stepper)
    size = len(manifest.states)
    kept = 2 * size * size + 25 * (size + 70) if keeps_solvers(stepper, solver) else 0
    return size + carry_size(stepper) + 2 * (len(manifest.parameters) + len(manifest.sums)) + kept + 3


def steps_per_step(cell: CellType, stepper: Stepper, dt: float) -> int:
    """How many fixed steps a cell takes in a step of diffusion. They make whole cycles of the method."""
    manifest = manifest_of(stepper)
    if manifest.adaptive:
        return 0
    cycles = math.ceil(dt / (cell.step or manifest.dt or dt) / manifest.cycle * (1 - 1e-9))
    if cycles * manifest.cycle > 1e6:
        raise UsageError(f"{cell.where}: a cell would take over a million steps in one step of diffusion")
    return cycles * manifest.cycle


class Group:
    def __init__(
        self, cell: CellType, stepper: Stepper, solver: Solver, domain: Domain, nodes: Indices, threads: int
    ) -> None:
        self.nodes, self.stepper, self._domain = nodes, stepper, domain
        manifest = manifest_of(stepper)
        self._steps = steps_per_step(cell, stepper, solver.dt)
        with cell.blamed(
            'Save a state with units = "standard" and the potential named, as a tissue has ms and mV.'
        ):
            state = self._at_nodes(cell.initial_state(stepper))
        with cell.blamed(
            "Give pulses in a [[stimulus]], or keep the model's own with stimulus_variable = false."
        ):
            step = solver.dt / self._steps if self._steps else cell.step
            self._pace = pace = read_pace(manifest, step, cell.rtol, cell.atol)
            parameters = self._at_nodes(cell.all_parameters(stepper))
            self._protocol = protocol = _SWITCHED_OFF if manifest.stimulus else None
            self._engine = engine = launch(
                variants_of(stepper), len(nodes), parameters, state, protocol, threads, 0.0, solver.checks
            )
        self.storage, self.voltage_index = engine.storage, manifest.states.index(manifest.voltage or "")
        self._lanes = np.pad(nodes + domain.margin, (0, -len(nodes) % self.storage.width), "edge")
        self._held = np.zeros(len(self._lanes)) if solver.holds else None
        self._carry = aligned_empty(len(self._lanes) * carry_size(stepper))
        self._carry[:] = 0
        self._kept = np.zeros((len(self._lanes), _KEPT_WORDS)) if keeps_solvers(stepper, solver) else None
        self._alive: list[Any] = [self.storage.memory, self._carry, self._kept]
        self._last_finite = np.zeros((threads, self.storage.size + 1))
        self._reports = [
            self._new("cell_report *", {"last_finite": pointer("double", row)}) for row in self._last_finite
        ]
        self._clear_reports()
        self._job = self._new("cell_job *", self._inputs() | self._pacing(pace))
        ffi, library = interface(), engine.library
        address = int(library.ffi.cast("uintptr_t", library.function("advance")))
        self._advance = ffi.cast("void (*)(cell_job *, cell_report *)", address)
        if self._kept is not None:
            weakref.finalize(self, _free_solvers, self._advance, self._job, self._reports[0], self._alive)

    def first_cell(self) -> LoneCell:
        """As it is now."""
        parameters = {name: float(values[0]) for name, values in self.storage.parameters.items()}
        return LoneCell(
            self.stepper, self._pace, parameters, self.storage.get_states(0, 1)[0], self._protocol
        )

    def case(self, cell: int, voltage: Array | None = None) -> Case:
        """A cell as it is now, given the potential at the rank's nodes, to be run from time 0."""
        case = Case.of(self._engine, cell)
        if voltage is not None:
            case.state[self.voltage_index] = voltage[self.nodes[cell]]
        return case

    def _at_nodes(self, values: Values) -> dict[str, Any]:
        planes = slice(self._domain.planes.start, self._domain.planes.stop)
        return {
            name: value[planes].reshape(-1)[self.nodes] if isinstance(value, np.ndarray) else value
            for name, value in values.items()
        }

    def _new(self, kind: str, initial: object) -> Any:
        self._alive.append(made := interface().new(kind, initial))
        return made

    def _inputs(self) -> dict[str, Any]:
        """The fields of a job that say where the cells and their inputs are."""
        storage, library = self.storage, self._engine.library
        inputs = [storage.parameters.get(name, np.array([x])) for name, x in library.defaults.items()]
        inputs += [NO_STIMULUS, *map(storage.summed, library.manifest.sums)]
        inputs.append(NOT_HELD if self._held is None else self._held)
        schedules = self._engine.schedules(0.0, 1.0)
        self._alive += [inputs, schedules, library]
        signals = [[*(pointer("double", part) for part in each), len(each.times)] for each in schedules]
        return {
            "states": pointer("double", storage.memory),
            "blocks": storage.blocks,
            "inputs": self._new("double *[]", [pointer("double", values) for values in inputs]),
            "per_cell": self._new("int32_t[]", [len(values) > 1 for values in inputs]),
            "signals": self._new("cell_signal[]", signals or 1),
        }

    def _pacing(self, pace: Pace) -> dict[str, Any]:
        """The fields of a job that say how it steps."""
        library, ffi = self._engine.library, interface()
        manifest = library.manifest
        fields: dict[str, Any] = {"dt": pace.dt, "cycle": manifest.cycle}
        tables = (
            adaptive_tables(library, pace) if manifest.adaptive else library.tables(pace.dt, manifest.cycle)
        )
        self._alive.append(tables)
        fields["tables"] = ffi.cast("cell_table *", int(library.ffi.cast("uintptr_t", tables.handle)))
        if manifest.adaptive:
            fields |= {
                "rtol": pace.rtol,
                "atol": pace.atol,
                "steps": 1000,
                "carry": pointer("double", self._carry),
            }
        if manifest.method == "cvode":
            addresses = [*sundials.addresses(), 0 if self._kept is None else self._kept.ctypes.data]
            fields["hooks"] = self._new("void *[]", [ffi.cast("void *", address) for address in addresses])
        return fields

    def fields(self) -> dict[str, Any]:
        """Those of a `tissue_group`."""
        return {
            "advance": self._advance,
            "job": self._job,
            "reports": self._new("cell_report *[]", self._reports),
            "nodes": pointer("int64_t", self._lanes),
            "held": interface().NULL if self._held is None else pointer("double", self._held),
            "count": len(self.nodes),
            "steps": self._steps,
            "width": self.storage.width,
            "states": self.storage.size,
            "voltage": self.voltage_index,
            "sums_on": self._kept is not None,
        }

    def chunks(self) -> list[tuple[int, int]]:
        """Spans of blocks that are worth a thread's while, and that stay in its cache."""
        storage = self.storage
        work = storage.size * (self._steps or (100 if self.stepper.method == "cvode" else 10))
        least, most = (max(1, budget // storage.width) for budget in (2048 // work, 16384 // storage.size))
        size = min(max(storage.blocks // 64, least), most)
        size += -size % 4 if size > 2 else 0  # Whole tiles.
        return [(first, min(first + size, storage.blocks)) for first in range(0, storage.blocks, size)]

    def forget_solvers(self) -> None:
        """CVODE's history is in no checkpoint, so a run that writes one goes on as one that has read it."""
        if self._kept is not None:
            _free_solvers(self._advance, self._job, self._reports[0], None)

    def state_address(self, node: int, state: int) -> int:
        block, lane = divmod(int(np.searchsorted(self.nodes, node)), self.storage.width)
        return int(self.storage.states[block, state, lane:].ctypes.data)

    def rows(self) -> Iterator[Array]:
        """A row for each cell, with its states and what an adaptive method carries, some cells at a time."""
        for first in range(0, len(self.nodes), CHUNK):
            stop = min(first + CHUNK, len(self.nodes))
            yield np.hstack([part.get_states(first, stop) for part in self._parts()])

    def set_rows(self, read: Callable[[int], Array]) -> None:
        """From a function that gives the next few rows."""
        self.forget_solvers()
        self._clear_reports()
        for first in range(0, len(self.nodes), CHUNK):
            rows = read(min(CHUNK, len(self.nodes) - first))
            for part, columns in zip(self._parts(), np.hsplit(rows, [self.storage.size])):
                part.set_states(columns, first)

    def _parts(self) -> list[Storage]:
        if not len(self._carry):
            return [self.storage]
        carry = copy.copy(self.storage)  # A carry lies in blocks too.
        carry.states = self._carry.reshape(carry.blocks, -1, carry.width)
        carry.size = carry.states.shape[1]
        return [self.storage, carry]

    def values(self, name: str, time: float, voltage: Array) -> Array:
        """Any variable of each cell, given the potential at the rank's nodes."""
        engine, library = self._engine, self._engine.library
        found, values = library.names(name), np.empty(len(self.nodes))
        for first in range(0, len(values), CHUNK):
            span = slice(first, min(first + CHUNK, len(values)))
            states = self.storage.get_states(span.start, span.stop)
            states[:, self.voltage_index] = voltage[self.nodes[span]]
            points = engine.points(np.array([time]), states, engine.parameters(span.start, span.stop))
            values[span] = library.evaluate(points, library.outputs([found.variable]))[0]
        return found.read(values)

    def _clear_reports(self) -> None:
        for report in self._reports:
            report.failure.cell = report.alarm.cell = -1

    def _position(self, cell: int) -> str:
        return f"the cell at {self._domain.grid.position(self._domain.first + self.nodes[cell])}"

    def failure(self) -> SimulationError | None:
        """The first state that has stopped being finite."""
        failed = [
            (r.failure.time, r.failure.cell, i) for i, r in enumerate(self._reports) if r.failure.cell >= 0
        ]
        if not failed:
            return None
        (time, cell, thread), engine = min(failed), self._engine
        states = self._last_finite[thread, None, :-1]
        point = engine.points(np.array([time]), states, engine.parameters(cell, cell + 1))
        state = self._reports[thread].failure.what
        error = failures.failure(engine.library, point, state, cell, self._job.dt, time == 0)
        message = str(error).replace(f"cell {cell} at t", f"{self._position(cell)} at t", 1)
        return SimulationError(message, int(self._domain.first + self.nodes[cell]), time, error.variable)

    def alarm(self) -> SimulationError | None:
        """The first sign that the cells' step is unstable."""
        raised = [(r.alarm.time, r.alarm.cell, r.alarm.what) for r in self._reports if r.alarm.cell >= 0]
        if not raised:
            return None
        (time, cell, which), manifest = min(raised), manifest_of(self.stepper)
        what, variable = manifest.alarms[which]
        message = (
            f"{manifest.file}: {what} in {self._position(cell)} at t = {time:.6g} ms, so the result is not to be "
            f"trusted. {failures.advice(manifest, self._job.dt)}"
        )
        return SimulationError(message, int(self._domain.first + self.nodes[cell]), time, variable)


def adaptive_tables(library: Library, pace: Pace) -> Tables:
    accuracy = min(10.0 ** math.floor(math.log10(pace.rtol / 10) + 1e-9), 1e-5)
    return library.tables(accuracy, 1) if accuracy >= 1e-10 else library.no_tables


def _free_solvers(advance: Any, job: Any, report: Any, _alive: object) -> None:
    last = interface().new("cell_job *", job[0])
    last.call, last.steps = -1, 0
    advance(last, report)
