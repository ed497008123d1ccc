"""The `Kernel` record: one step of one cell, as a graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.symbols import STIMULUS
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.routines import Program, Routine

TABLE_KEY = symbol("$voltage")


@dataclass(frozen=True)
class Table:
    """The value of a "lookup" node: functions of `TABLE_KEY`, `DT` and `CYCLE` that are read together."""

    columns: tuple[Node, ...]
    rows: int = 0
    """If not 0, the columns are a matrix of this many rows, stored by columns, and the "lookup" node gives its
    product with the node's further operands."""

    @property
    def padded_width(self) -> int:
        """Enough for any width of vector."""
        rows = self.rows or len(self.columns)
        return len(self.columns) // rows * (rows + -rows % 16)

    def __repr__(self) -> str:
        return f"Table({hash(tuple(column.digest for column in self.columns))})"


@dataclass(frozen=True)
class Alarm:
    """A condition on the states under which a run that stays finite is still not to be trusted."""

    condition: Node
    message: str
    variable: str | None = None


@dataclass(frozen=True)
class Latch:
    """A value that is computed at the start of each run of `period` steps, and kept until the next."""

    value: Node
    period: int


@dataclass(frozen=True)
class Input:
    """A number that a job gives to each cell."""

    kind: Literal["parameter", "stimulus", "sum", "held"]
    symbol: Node
    states: tuple[int, ...] = ()
    """The positions of the states that a "sum" is of."""


@dataclass(frozen=True)
class Early:
    """The nodes that are computed ahead of the step, which reads them from where they are kept."""

    per_run: tuple[Node, ...]
    """From the step size, and perhaps from tunable constants."""
    per_cell: Mapping[Node, int]
    """From parameters and latches too, each with the number of steps after which it is stale: 0 for never."""
    per_step: tuple[Node, ...]
    """From time too, but from no state."""
    tuned: tuple[Node, ...] = ()
    """From tunable constants alone, whenever one is set."""


@dataclass(frozen=True)
class Kernel:
    states: tuple[Node, ...]
    updates: tuple[Node, ...]
    """Each state after the step."""
    parameters: tuple[Node, ...]
    names: Mapping[Node, str]
    """The model's variable that a node computes, where there is one."""
    alarms: tuple[Alarm, ...] = ()
    sums: Mapping[Node, tuple[Node, ...]] = field(default_factory=dict)
    """Symbols that the alarms use, each holding what some states summed to when they were last set."""
    cycle: int = 1
    """The value of `CYCLE`, where a run is long enough for a whole cycle."""
    single: bool = False
    """Whether the step computes in single precision. `updates` are then increments, summed in double."""
    signals: tuple[Node, ...] = ()
    """The level, slope, start and bends of each signal's present piece."""
    program: Program | None = None
    """An adaptive method's routines, which take the place of `updates`."""
    latches: Mapping[Node, Latch] = field(default_factory=dict)
    """By the symbol that the updates read."""
    held: Node | None = None
    """The symbol for the potential at which a cell is held, if one can be."""
    averaged: Node | None = None
    """A function of time and parameters that may jump within a step. The updates read its mean, as `STEP_MEAN`."""
    positive: frozenset[Node] = frozenset()
    """The tunable constants that the file makes greater than zero."""
    early: Early | None = None
    """Set by `hoist`, the last pass."""

    @property
    def inputs(self) -> list[Input]:
        """A job's inputs, in the order that the generated C and the manifest both take from here."""
        return [
            *(Input("parameter", name) for name in self.parameters),
            Input("stimulus", STIMULUS),
            *(Input("sum", name, tuple(map(self.states.index, of))) for name, of in self.sums.items()),
            *([] if self.held is None else [Input("held", self.held)]),
        ]

    @property
    def outputs(self) -> list[Node]:
        routines = self.program.routines.values() if self.program else ()
        latched = [latch.value for latch in self.latches.values()]
        return [*self.updates, *latched, *(node for routine in routines for node in routine.outputs)]

    @cached_property
    def nodes(self) -> Sequence[Node]:
        """All that is under the outputs, operands first."""
        return postorder(self.outputs)

    @property
    def tables(self) -> list[Table]:
        return list(dict.fromkeys(node.value for node in self.nodes if node.op == "lookup"))

    def routine_by_routine(self, passes: Callable[[Kernel, Routine], Kernel]) -> Kernel:
        """Let passes treat each routine of the program as a kernel of its own."""
        assert self.program
        kernel, routines = replace(self, program=None), {}
        for name, routine in self.program.routines.items():
            kernel = passes(replace(kernel, updates=routine.outputs), routine)
            routines[name] = replace(routine, outputs=kernel.updates)
        return replace(kernel, updates=(), program=replace(self.program, routines=routines))

    def period_by_period(self, passes: Callable[[Kernel], Kernel]) -> Kernel:
        """Let passes treat the step, and the latches of each period, as kernels of their own."""
        kernel, latches = passes(replace(self, latches={})), dict(self.latches)
        for period in sorted({latch.period for latch in latches.values()}):
            values = {name: s.value for name, s in latches.items() if s.period == period and s.value.args}
            if values:
                part = passes(replace(self, updates=tuple(values.values()), latches={}))
                latches |= {name: Latch(value, period) for name, value in zip(values, part.updates)}
                kernel = replace(kernel, names={**part.names, **kernel.names})
        if self.averaged is not None:
            (averaged,) = passes(replace(self, updates=(self.averaged,), latches={})).updates
            kernel = replace(kernel, averaged=averaged)
        return replace(kernel, latches=latches)

    def rewritten(self, image: Callable[[Node], Node], images: Mapping[Node, Node]) -> Kernel:
        """The kernel after a pass. `images` holds the nodes that the pass kept, so that names can follow."""
        updates = tuple(map(image, self.updates))
        names = {images[node]: name for node, name in self.names.items() if node in images}
        return replace(self, updates=updates, names={**self.names, **names})
