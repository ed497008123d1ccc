"""Binding times: the earliest moment at which each node can be computed."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum

from cellml_compile.expr.node import Node
from cellml_compile.expr.symbols import Kind, kind_of
from cellml_compile.expr.walk import postorder


class When(IntEnum):
    RUN = 0
    """From literals, tunable constants and the step size: once per call."""
    CELL = 1
    """From parameters too: once per cell and call. What needs a latch too is computed again with it."""
    CLOCK = 2
    """From time too."""
    STATE = 3


_BY_KIND = {
    Kind.TUNABLE: When.RUN,
    Kind.STEP_SIZE: When.RUN,
    Kind.LATCH: When.CELL,
    Kind.CLOCK: When.CLOCK,
    Kind.ANY: When.STATE,
}


class Binding:
    """Answers for any node, also one that is built later."""

    def __init__(self, parameters: Iterable[Node], tables: bool = False) -> None:
        self._when = dict.fromkeys(parameters, When.CELL)
        self._keys: dict[Node, Node] = {}
        self._tables = tables

    def when(self, root: Node) -> When:
        when = self._when
        for node in () if root in when else postorder([root], stop=when):
            if node.op == "symbol":
                when[node] = _BY_KIND[kind_of(node)]
                continue
            when[node] = max([when[a] for a in node.args], default=When.RUN)
            if not self._tables or when[node] is not When.STATE or node.op == "frozen":
                continue
            keys = {self._keys.get(arg) for arg in node.args if when[arg] is not When.RUN}
            if node.op == "potential":
                self._keys[node] = node
            elif len(keys) == 1 and (key := keys.pop()) is not None:
                self._keys[node] = key
        return when[root]

    def key(self, node: Node) -> Node | None:
        """The "potential" node, if tables are on and the node depends on nothing else that varies in a run."""
        self.when(node)
        return self._keys.get(node)
