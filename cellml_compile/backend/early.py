"""Where the values that `hoist` has taken out of the step are kept, and the functions that compute them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cellml_compile.backend import statements as s
from cellml_compile.backend.dialect import Dialect
from cellml_compile.backend.labels import Labels
from cellml_compile.backend.sequence import Given, Sequencer
from cellml_compile.expr.node import Node
from cellml_compile.expr.symbols import CYCLE, DT
from cellml_compile.kernel.kernel import TABLE_KEY, Kernel, Table
from cellml_compile.kernel.tables import jump_mark


class EarlyCode(NamedTuple):
    per_run: str
    per_run_count: int
    per_cell: str
    per_cell_count: int


class TableCode(NamedTuple):
    code: str
    guard: str
    width: str
    """The numbers in a row, as C. Each column of a matrix is padded to whole vectors."""
    most: int
    """That width, for any width of vector."""
    rows: int


class PeriodCode(NamedTuple):
    steps: int
    parts: Sequence[str]
    """The code that takes the period's latches, and the code that computes from them."""


class EarlyValues:
    """The arrays that any method's code reads: `u` per run, `in` for the job's inputs, and `k` per cell."""

    def __init__(
        self, kernel: Kernel, sequencer: Sequencer, labels: Labels, dialect: Dialect | None = None
    ) -> None:
        assert kernel.early, "the kernel has not been through `hoist`"
        self._kernel, self._sequencer, self._labels = kernel, sequencer, labels
        self._periods = kernel.early.per_cell
        self._u = s.slots("u", [*kernel.early.tuned, *kernel.early.per_run])
        self._k = s.slots("k", kernel.early.per_cell)
        self._tuned, self._per_run = kernel.early.tuned, kernel.early.per_run
        self.inputs = s.slots("in", [each.symbol for each in kernel.inputs])
        self.given = self._u | self.inputs | self._k
        self.dialect = dialect or Dialect(kernel.single)
        """The one that computes in their precision."""

    def printed(self, outputs: Sequence[s.OutputPlace], given: Given) -> str:
        return self._sequencer.printed(outputs, given, self.dialect)

    def _keep(self, places: Given, nodes: Iterable[Node]) -> list[s.OutputPlace]:
        return [s.store(places[node], node, self._labels.of(node)) for node in nodes]

    def _refill(self, period: int) -> str:
        latches = self._kernel.latches
        stale = {n: self._k[n] for n, own in self._periods.items() if own == period and n not in latches}
        given = {node: place for node, place in self.given.items() if node not in stale}
        return self.printed(self._keep(self._k, stale), given)

    def code(self) -> EarlyCode:
        step = {x: s.Operation("spread", [s.Local(name)]) for x, name in ((DT, "dt"), (CYCLE, "cycle"))}
        per_run = self.printed(
            self._keep(self._u, self._per_run), step | {x: self._u[x] for x in self._tuned}
        )
        return EarlyCode(per_run, len(self._u), self._refill(0), len(self._k))

    def periods(self, present: Given) -> list[PeriodCode]:
        """The longest first. `present` is what the step reads besides."""
        code = []
        for period in sorted(set(self._periods.values()) - {0}, reverse=True):
            due = [
                s.store(self._k[name], latch.value, self._labels.of(name))
                for name, latch in self._kernel.latches.items()
                if latch.period == period
            ]
            parts = [self.printed(due, {**self.given, **present}), self._refill(period)]
            code.append(PeriodCode(period, [part for part in parts if part]))
        return code

    def table(self, table: Table) -> TableCode:
        rows, size, whole = table.rows, len(table.columns), s.Local("column")
        places = [s.MatrixPlace(at % rows, at // rows, rows) if rows else at for at in range(size)]
        outputs = [
            s.store(s.Element(whole, place), column, remark)
            for place, column, remark in zip(places, table.columns, self._sequencer.tables[table])
        ]
        given = self._u | {TABLE_KEY: s.Local("voltage")}
        return TableCode(
            code=self.printed(outputs, given),
            guard=self.printed([s.OutputPlace(jump_mark(table), s.Return)], given),
            width=f"{size // rows} * CC_PADDED({rows})" if rows else str(size),
            most=table.padded_width,
            rows=rows,
        )
