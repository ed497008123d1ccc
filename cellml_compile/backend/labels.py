"""Says in words what a kept value or a table's column is, for the comments of the generated code.

The passes cut the equations where it pays, so few such values are variables of the model. The others are told by
what they are used in and what they are computed from.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from cellml_compile.analysis.equations import Tunable
from cellml_compile.expr.node import Node
from cellml_compile.expr.symbols import DT, END_TIME, SWITCH_TIME, TIME
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.kernel import TABLE_KEY, Kernel, Table

_SUPPLIED = {TIME: "time", SWITCH_TIME: "time", END_TIME: "time", TABLE_KEY: "the potential"}
_ROLES = {"add": "a term", "sub": "a term", "mul": "a factor", "select": "a case"}
_MOST_SOURCES = 3


def _behind(item: Node) -> Sequence[Node]:
    """What a result is made from: its block, or its own part of one whose results have nothing in common."""
    block, at = item.args[0], item.value
    if block.op == "each":
        return [block.args[at]]
    if block.op == "branch":
        return [block.args[0], block.args[1 + at], block.args[1 + block.value + at]]
    return [block.value.columns[at] if block.op == "lookup" and not block.value.rows else block]


class _Use(NamedTuple):
    purpose: str
    """The nearest thing with a name that the value goes into."""
    op: str = ""
    """The operation that takes the value on that way."""
    factor: Node | None = None
    """What that multiplies it by, if anything."""
    shared: bool = False
    """Whether the value has other purposes too."""


class Labels:
    def __init__(self, kernel: Kernel, tunables: Mapping[Node, Tunable] = MappingProxyType({})) -> None:
        self._names: dict[Node, str] = {x: x.value for x in (*kernel.states, *kernel.parameters)}
        self._names = {**kernel.names, **self._names, DT: "dt"}
        self._names |= {x: each.name for x, each in tunables.items()}
        self._latches = kernel.latches
        self._sources: dict[Node, tuple[str, ...]] = {
            node: (name,) for node, name in (self._names | _SUPPLIED).items()
        }
        self._uses = {new: _Use(f"the step of {y.value}") for y, new in zip(kernel.states, kernel.updates)}
        for name, routine in kernel.program.routines.items() if kernel.program else ():
            for at, output in enumerate(routine.outputs if routine.optimise else ()):
                label = routine.labels[at] if at < len(routine.labels) else f"result {at} of {name}()"
                self._note(output, _Use(label))
        for alarm in kernel.alarms:
            self._note(alarm.condition, _Use("an alarm"))
        self._pass_down(list(self._uses))
        for symbol, latch in kernel.latches.items():
            self._note(latch.value, self._uses.get(symbol, _Use("the step")))
        self._pass_down(latch.value for latch in kernel.latches.values())
        for table in kernel.tables:
            for column in table.columns if table.rows else ():
                self._note(column, _Use("a table's matrix"))
            self._pass_down(table.columns)

    def _note(self, node: Node, use: _Use) -> None:
        known = self._uses.setdefault(node, use)
        if not known.shared and (use.shared or use.purpose != known.purpose):
            self._uses[node] = known._replace(shared=True)

    def _pass_down(self, roots: Iterable[Node]) -> None:
        for node in reversed(postorder(roots)):
            if not node.args or not (use := self._uses.get(node)):
                continue
            if node.op == "item":
                for behind in _behind(node):
                    self._note(behind, use)
                continue
            name = self._names.get(node)
            purpose, shared = (name, False) if name else (use.purpose, use.shared)
            for at, arg in enumerate(node.args):
                if arg.op != "const":
                    factor = node.args[~at] if node.op == "mul" else None
                    self._note(arg, _Use(purpose, node.op, factor, shared))

    def _named_under(self, root: Node) -> str:
        """A list of the nearest things with names."""
        sources, pending = self._sources, [root]
        while pending:
            node = pending.pop()
            if node in sources:
                continue
            operands = _behind(node) if node.op == "item" else node.args
            if missing := [operand for operand in operands if operand not in sources]:
                pending += [node, *missing]
            else:
                found = {name: None for operand in operands for name in sources[operand]}
                sources[node] = tuple(found)[: _MOST_SOURCES + 1]
        return ", ".join(sources[root][:_MOST_SOURCES]) + ", ..." * (len(sources[root]) > _MOST_SOURCES)

    def of(self, node: Node) -> str:
        if node in self._latches:
            return f"latched: {self.of(self._latches[node].value)}"
        if node in self._names:
            return self._names[node]
        use = self._uses.get(node, _Use("the step"))
        label = f"{_ROLES.get(use.op, 'used')} in {use.purpose}"
        if use.factor is not None and (beside := self._named_under(use.factor)):
            label += f" (beside {beside})"
        label += " and elsewhere" * use.shared
        return f"{label}, from {sources}" if (sources := self._named_under(node)) else label

    def columns(self, table: Table) -> list[str]:
        if table.rows:
            return [f"row {at % table.rows}, column {at // table.rows}" for at in range(len(table.columns))]
        return [self.of(column) for column in table.columns]
