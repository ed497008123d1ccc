"""The cells of one kind on one rank, set up so that the loop in C can advance them."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.adaptive import AdaptiveEngine
from cellml_compile.runtime.arrays import Array, aligned_empty
from cellml_compile.runtime.check.audit import Case
from cellml_compile.runtime.device.engine import builds_on
from cellml_compile.runtime.failures import CellName
from cellml_compile.runtime.overruled import warn_of_dropped
from cellml_compile.runtime.prepare import launch, read_control
from cellml_compile.runtime.protocols import Pulse
from cellml_compile.runtime.recording import Recording
from cellml_compile.runtime.stepper import Stepper, builds_of
from cellml_compile.runtime.storage import CHUNK, Storage
from cellml_compile.tissue import c_library
from cellml_compile.tissue.c_library import interface, pointer
from cellml_compile.tissue.configuration.cell_types import CellType, Values
from cellml_compile.tissue.configuration.config import Solver
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.trials.lone_cell import LoneCell

_SWITCHED_OFF = Pulse(-2.0, 1.0, 0.0)
"""Any protocol replaces the model's own stimulus."""
PULSE_ADVICE = "Give pulses in a [[stimulus]], or keep the model's own with stimulus_variable = false."


def keeps_solvers(stepper: Stepper, solver: Solver) -> bool:
    """Whether each cell has a solver that goes on from step to step."""
    return stepper.description.keeps_solver and solver.holds


def doubles_per_cell(stepper: Stepper, solver: Solver) -> int:
    manifest = stepper.description
    size = len(manifest.states)
    kept = 2 * size * size + 25 * (size + 70) if keeps_solvers(stepper, solver) else 0
    return (
        size
        + builds_of(stepper).base.carry_size
        + 2 * len(manifest.inputs)
        + kept
        + (4 if solver.local else 1)
    )


def steps_per_step(cell: CellType, stepper: Stepper, dt: float) -> int:
    """How many fixed steps a cell takes in a step of diffusion. They make whole cycles of the method."""
    manifest = stepper.description
    if manifest.adaptive:
        return 0
    cycles = math.ceil(dt / (cell.step or manifest.dt or dt) / manifest.cycle * (1 - 1e-9))
    if cycles * manifest.cycle > 1e6:
        raise UsageError(f"{cell.where}: a cell would take over a million steps in one step of diffusion")
    return cycles * manifest.cycle


class CellGroup:
    def __init__(
        self,
        cell: CellType,
        stepper: Stepper,
        solver: Solver,
        domain: Domain,
        nodes: Indices,
        threads: int,
        device: str | None = None,
    ) -> None:
        self.nodes, self.stepper, self._domain = nodes, stepper, domain
        manifest = stepper.description
        self.steps, self._builds = steps_per_step(cell, stepper, solver.dt), builds_of(stepper)
        if device:
            with cell.blamed(""):
                self._builds = builds_on(self._builds, device)
        with cell.blamed(
            'Save a state with units = "standard" and the potential named, as a tissue has ms and mV.'
        ):
            state = self._at_nodes(cell.initial_state(stepper))
        with cell.blamed(PULSE_ADVICE):
            step = solver.dt / self.steps if self.steps else cell.step
            self._control = control = read_control(manifest, step, cell.rtol, cell.atol)
            parameters = self._at_nodes(cell.all_parameters(stepper))
            self._protocol = protocol = _SWITCHED_OFF if manifest.stimulus else None
            self.engine = engine = launch(
                self._builds, len(nodes), parameters, state, protocol, threads, 0.0, solver.checks
            )
        self.storage, self.voltage_index = engine.storage, manifest.states.index(manifest.voltage or "")
        self._lanes = np.pad(nodes + domain.margin, (0, -len(nodes) % self.storage.width), "edge")
        engine.name_cell = partial(_culprit, domain, nodes)
        self._holds, self._free_solvers = solver.holds, None
        if solver.holds:
            engine.held = np.zeros(len(self._lanes))
        if keeps_solvers(stepper, solver) and isinstance(engine, AdaptiveEngine):
            engine.keep_solvers()
            self._free_solvers = engine.free_solvers()
            weakref.finalize(self, self._free_solvers)
        self._job, self._first_constants = engine.lend(control, 1.0), self._constants()
        self._solver, self._long_step = solver, cell.long_step
        self.suspect = 0.0, len(nodes) // 2
        """The largest relative change in the constant that was set last, and its cell."""
        self.marks = np.ones(len(nodes) if solver.local else 0, np.uint8)
        """Under local steps, 1 for each cell that is awake."""

    def first_cell(self) -> LoneCell:
        """As it is now."""
        state = self.storage.get_states(0, 1)[0]
        return LoneCell(self.stepper, self._control, self.parameters_of(0), state, self._protocol)

    def case(self, cell: int, voltage: Array | None = None) -> Case:
        """A cell as it is now, given the potential at the rank's nodes, to be run from time 0."""
        case = replace(Case.of(self.engine, cell), start=0.0)
        if voltage is not None:
            case.state[self.voltage_index] = voltage[self.nodes[cell]]
        return case

    def _at_nodes(self, values: Values) -> dict[str, Any]:
        return {
            name: self._domain.taken(value, self.nodes) if isinstance(value, np.ndarray) else value
            for name, value in values.items()
        }

    def fields(self) -> dict[str, Any]:
        """Those of a `tissue_group`. They point into this group."""
        ffi, job, library = interface(), self._job, self.engine.library

        def cast(kind: str, address: Any) -> Any:
            """The two libraries declare the same types under names of their own."""
            return ffi.cast(kind, int(library.ffi.cast("uintptr_t", address)))

        self._reports = ffi.new("cell_report *[]", [cast("cell_report *", each) for each in job.reports])
        return {
            "advance": cast("void (*)(cell_job *, cell_report *)", job.work),
            "job": cast("cell_job *", job.c),
            "reports": self._reports,
            "nodes": pointer("int64_t", self._lanes),
            "held": pointer("double", self.engine.held) if self._holds else ffi.NULL,
            "count": len(self.nodes),
            "steps": self.steps,
            "width": self.storage.width,
            "states": self.storage.size,
            "voltage": self.voltage_index,
            "sums_on": self._free_solvers is not None,
            "local": self._local_fields(cast) if self._solver.local else {},
        }

    @property
    def period(self) -> int:
        """Under local steps, how many short ones a cell sleeps for."""
        return round(self._long_step.period / self._solver.dt) if self._long_step else self._solver.stride

    def _local_fields(self, cast: Callable[[str, Any], Any]) -> dict[str, Any]:
        library, long, size = self.engine.library, self._long_step, self.storage.size
        carried, inputs = sum(part.size for part in self.engine.memories()[1:]), len(self._job.inputs)
        self._limits = np.array(long.limits) if long else np.full(size, -1.0)
        room = c_library.library().TISSUE_BATCH * (size + carried + inputs) + 8 * (size // 8 + 1)
        self._rooms = aligned_empty(self.engine.threads * room)
        fields = {
            "every": self.period,
            "limits": pointer("double", self._limits),
            "rise": long.rise if long else -1.0,
            "marks": pointer("uint8_t", self.marks),
            "rooms": pointer("double", self._rooms),
            "room_size": room,
            "carried": carried,
            "inputs": inputs,
        }
        if long and self.steps:
            cycle = library.manifest.cycle
            self._tables = library.tables(long.ms / cycle, cycle)
            fields["tables"] = cast("cell_table *", self._tables.handle)
            fields |= {"dt": long.ms / cycle, "steps": round(long.period / long.ms) * cycle}
        return fields

    def chunks(self) -> list[tuple[int, int]]:
        """Spans of blocks that are worth a thread's while, and that stay in its cache."""
        storage = self.storage
        work = storage.size * (self.steps or round(self.stepper.description.work))
        least, most = (max(1, budget // storage.width) for budget in (2048 // work, 16384 // storage.size))
        size = min(max(storage.blocks // 64, least), most)
        size += -size % 4 if size > 2 else 0  # Whole tiles.
        return [(first, min(first + size, storage.blocks)) for first in range(0, storage.blocks, size)]

    def forget_solvers(self) -> None:
        """A solver's history is in no checkpoint, so a run that writes one goes on as one that has read it."""
        if self._free_solvers:
            self._free_solvers()

    def record(self, now: float, recording: Recording) -> Recording:
        self.engine.time = now
        self.engine.record(recording)
        self.engine.lend(self._control, 1.0)
        return recording

    def rows(self) -> Iterator[Array]:
        """A row for each cell, with its states and what an adaptive method carries, some cells at a time."""
        for first in range(0, len(self.nodes), CHUNK):
            stop = min(first + CHUNK, len(self.nodes))
            rows = np.hstack([part.get_states(first, stop) for part in self._saved_memories()])
            yield np.pad(
                rows, ((0, 0), (0, self.storage.size + self._builds.base.carry_size - rows.shape[1]))
            )

    def _saved_memories(self) -> list[Storage]:
        """A build for a constant that was set may carry other things than the first. It then starts afresh."""
        is_alike = self.engine.library.carry_size == self._builds.base.carry_size
        return self.engine.memories() if is_alike else [self.storage]

    def set_rows(self, read: Callable[[int], Array]) -> None:
        """From a function that gives the next few rows."""
        self.forget_solvers()
        self._job.clear_reports()
        for carry in self.engine.memories()[1:]:
            carry.memory.fill(0)
        for first in range(0, len(self.nodes), CHUNK):
            rows = read(min(CHUNK, len(self.nodes) - first))
            for part, columns in zip(self._saved_memories(), np.hsplit(rows, [self.storage.size])):
                part.set_states(columns, first)

    def set_state(self, index: int, cells: Mask, values: Array) -> None:
        """After this and after `set_constants`, the loop must take its `fields` again."""
        self.forget_solvers()
        state = self.storage.get_state(index)
        state[cells] = values
        self.engine.set_state(index, state)
        self._job = self.engine.lend(self._control, 1.0)

    def _constants(self) -> dict[str, Array]:
        """Those that are not as in the file, each with one value or with one for each cell."""
        shared = {name: np.array(value) for name, value in self.engine.library.constants.items()}
        exposed = self.storage.parameters.items()
        return shared | {name: x[: len(self.nodes)] if len(x) > 1 else x.reshape(()) for name, x in exposed}

    def parameters_of(self, cell: int) -> dict[str, float]:
        values = {name: float(x[cell] if x.ndim else x) for name, x in self._constants().items()}
        return {name: value for name, value in values.items() if not math.isnan(value)}

    def constant(self, name: str) -> Array:
        """For each cell. It is NaN where the constant follows others."""
        known: dict[str, Any] = self._constants()
        if name not in known:
            tuning = self._builds.base.manifest.tuning
            is_tunable = tuning and name in tuning.defaults
            known = (
                tuning.defaults if tuning and is_tunable else self._builds.exposing([*known, name]).defaults
            )
        return np.full(len(self.nodes), np.nan if known[name] is None else known[name])

    def set_constants(self, values: dict[str, Array], afresh: bool = False) -> None:
        """Each has one value, or one for each cell. With `afresh`, all others go back to their first."""
        wanted = (self._first_constants if afresh else self._constants()) | values
        library, exposed = self._builds.setting(wanted, (), self.engine.plan.stimulates)
        self.forget_solvers()
        for name, new in () if afresh else values.items():
            old = self.constant(name)
            changes = np.nan_to_num(np.abs(new - old) / (np.abs(new) + np.abs(old) + 1e-300), nan=1.0)
            self.suspect = float(changes.max()), int(changes.argmax())
        self.storage.parameters = {}
        self.engine.use(library, exposed)
        self._job = self.engine.lend(self._control, 1.0)
        warn_of_dropped(self.engine, values)

    def _sum_inputs(self) -> list[int]:
        return [at for at, each in enumerate(self.engine.library.manifest.inputs) if each.kind == "sum"]

    def chain_sums(self) -> Array:
        """A row for each cell, with what each of its Markov chains is held to sum to."""
        sums = np.empty((len(self.nodes), len(places := self._sum_inputs())))
        for column, at in enumerate(places):
            sums[:, column] = self._job.inputs[at][: len(self.nodes)]
        return sums

    def set_chain_sums(self, sums: Array) -> None:
        for at, column in zip(self._sum_inputs(), sums.T):
            self._job.set_input(at, self.storage.padded(column if np.ptp(column) else np.array(column[0])))

    def values(self, name: str, time: float, voltage: Array) -> Array:
        """Any variable of each cell, given the potential at the rank's nodes."""
        found, self.engine.time = self.engine.library.names(name), time
        return found.read(self.engine.values(found.variable, {self.voltage_index: voltage[self.nodes]}))


def _culprit(domain: Domain, nodes: Indices, cell: int) -> CellName:
    number = int(domain.numbers(nodes[cell : cell + 1])[0])
    return CellName(number, f"the cell at {domain.position(nodes[cell])}")
