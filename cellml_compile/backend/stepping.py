"""Prints a kernel as one C function per binding time: per run, per cell, per period, per step, and the step itself."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from cellml_compile.backend.printer import Dialect, Printer
from cellml_compile.expr.functions import COMPARISONS
from cellml_compile.expr.node import Node, apply, as_number
from cellml_compile.expr.ops import sign, total
from cellml_compile.expr.symbols import CYCLE, DT, END_TIME, PHASE, STEP_MEAN, SWITCH_TIME, TIME
from cellml_compile.expr.walk import dependents, postorder
from cellml_compile.kernel.kernel import TABLE_KEY, Kernel, Table

_CLOCK = {TIME: "t", SWITCH_TIME: "t_switch", END_TIME: "t_end", PHASE: "phase", STEP_MEAN: "mean"}
_STATES_PER_PREFETCH = 8


def slots(array: str, nodes: Iterable[Node]) -> dict[Node, str]:
    return {node: f"{array}[{index}]" for index, node in enumerate(nodes)}


def stores(array: str, nodes: Iterable[Node]) -> list[tuple[str, Node]]:
    return [(f"{array}[{index}]", node) for index, node in enumerate(nodes)]


def _guard(table: Table) -> Node:
    """A number that changes wherever a column may jump or bend, however briefly."""
    marks, keyed = [], dependents(table.columns, [TABLE_KEY])
    for node in postorder(table.columns):
        if node in keyed and node.op in ("floor", "ceil", "trunc"):
            marks.append(node)
        elif node in keyed and node.op == "rem":
            marks.append(apply("trunc", node.args[0] / node.args[1]))
        elif node in keyed and (node.op in COMPARISONS or node.op == "abs"):
            gap = node.args[0] - (node.args[1] if node.op != "abs" else 0)
            marks.append(sign(gap))
    return total(math.sqrt(index + 0.5) * mark for index, mark in enumerate(dict.fromkeys(marks)))


def _table(table: Table, printer: Printer, given: dict[Node, str], dialect: Dialect) -> dict[str, Any]:
    """Each column of a matrix is padded to whole vectors."""
    rows, count = table.rows or len(table.columns), len(table.columns)
    padded = f"CC_PADDED({rows})"
    places = [f"{at // rows} * {padded} + {at % rows}" if table.rows else at for at in range(count)]
    targets = [(f"column[{place}]", column) for place, column in zip(places, table.columns)]
    return {
        "width": f"{count // rows} * {padded}" if table.rows else count,
        "most": table.padded_width,
        "rows": table.rows,
        "code": printer.function(targets, given | {TABLE_KEY: "voltage"}, dialect),
        "guard": printer.function([("return {}", _guard(table))], given | {TABLE_KEY: "voltage"}, dialect),
    }


class EarlyValues:
    """What a kernel's graphs, its tables and its alarms need that is computed per run or per cell."""

    def __init__(self, kernel: Kernel, roots: Sequence[Node], known: Sequence[Node]) -> None:
        assert kernel.early
        self._kernel, self._conditions = kernel, [alarm.condition for alarm in kernel.alarms]
        self._per_cell, self._per_run = kernel.early.per_cell, kernel.early.per_run
        self._u = slots("u", self._per_run)
        self.inputs = slots("in", [each.symbol for each in kernel.inputs])
        self._k = slots("k", self._per_cell)
        self.given = self._u | self.inputs | self._k

    def _refill(self, printer: Printer, period: int, dialect: Dialect) -> str:
        samples = self._kernel.samples
        stale = {n: self._k[n] for n, own in self._per_cell.items() if own == period and n not in samples}
        given = {node: place for node, place in self.given.items() if node not in stale}
        return printer.function([(place, node) for node, place in stale.items()], given, dialect)

    def periods(self, printer: Printer, present: dict[Node, str], dialect: Dialect) -> list[dict[str, Any]]:
        """For each period, the longest first, code that takes its samples and code that computes from them."""
        code = []
        for period in sorted(set(self._per_cell.values()) - {0}, reverse=True):
            due = [(self._k[name], s.value) for name, s in self._kernel.samples.items() if s.period == period]
            parts = [
                printer.function(due, self.given | present, dialect),
                self._refill(printer, period, dialect),
            ]
            code.append({"steps": period, "parts": [part for part in parts if part]})
        return code

    def code(self, printer: Printer, states: dict[Node, str], dialect: Dialect) -> dict[str, Any]:
        step = {DT: "splat(dt)", CYCLE: "splat(cycle)"}
        return {
            "per_run": printer.function(stores("u", self._per_run), step, dialect),
            "per_cell": self._refill(printer, 0, dialect),
            "alarms": printer.function(stores("raised", self._conditions), self.given | states, dialect),
            "tables": [_table(table, printer, self._u, dialect) for table in printer.tables],
            "per_run_count": len(self._per_run),
            "per_cell_count": len(self._per_cell),
            "alarm_count": len(self._conditions),
            "signal_count": len(self._kernel.signals) // 3,
        }


def _with_prefetches(code: str, states: int) -> str:
    """Ask for the next cells' states a few at a time. All at once, the processor would wait for most of them."""
    lines = code.split("\n")
    places = [at for at, line in enumerate(lines) if line.startswith("    const real ")] or [0]
    groups = range(0, states, _STATES_PER_PREFETCH)
    for first in reversed(groups):
        at = places[first * len(places) * 3 // (4 * states)]
        lines.insert(at, f"    cc_prefetch(ahead + {first}, {min(_STATES_PER_PREFETCH, states - first)});")
    return "\n".join(lines)


def stepping_code(kernel: Kernel, printer: Printer) -> dict[str, Any]:
    """What the templates need to know of a fixed step."""
    dialect = Dialect.FLOATS if kernel.single else Dialect.DOUBLES
    assert kernel.early
    per_step = kernel.early.per_step
    early = EarlyValues(kernel, kernel.outputs, per_step)
    states = {
        y: f"cc_narrow({place})" if kernel.single else place for y, place in slots("y", kernel.states).items()
    }
    timed = {
        node: f"({place} != 0)" if node.is_boolean else place for node, place in slots("c", per_step).items()
    }
    updates = stores("next", kernel.updates)
    if kernel.single:
        updates = [
            (f"next[{i}] = y[{i}] + cc_widen({{}})", update) for i, update in enumerate(kernel.updates)
        ]
    clock = {DT: "dt", CYCLE: "cycle"} | {node: f"clock->{field}" for node, field in _CLOCK.items()}
    clock |= slots("clock->signals", kernel.signals)
    averaged = [] if kernel.averaged is None else [("return {}", kernel.averaged)]
    read_by_clock = set(postorder([*per_step, *(node for _, node in averaged)]))
    return early.code(printer, states, dialect) | {
        "step": _with_prefetches(
            printer.function(updates, early.given | states | timed, dialect), len(updates)
        ),
        "per_step": printer.function(
            stores("c", map(as_number, per_step)), clock | early.inputs, Dialect.PLAIN
        ),
        "averaged": printer.function(averaged, clock | early.inputs, Dialect.PLAIN) if averaged else "",
        "periods": early.periods(printer, states | timed, dialect),
        "per_step_count": len(per_step),
        "clock_inputs": [at for at, each in enumerate(kernel.inputs) if each.symbol in read_by_clock],
        "uses_end_time": END_TIME in read_by_clock,
        "cycles": kernel.cycle > 1,
        "tile": 4 if len(kernel.states) <= 24 else 2,
    }
