"""Moves a choice between early values past what is computed from it.

`exp(dt * (a if c else b))` becomes `exp(dt * a) if c else exp(dt * b)`, whose two sides are computed once in a run.
"""

from __future__ import annotations

from cellml_compile.expr.functions import FUNCTIONS
from cellml_compile.expr.node import FALSE, TRUE, Node, rebuild
from cellml_compile.expr.ops import select
from cellml_compile.expr.walk import Rewriter
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.kernel.kernel import Kernel

_KEPT = frozenset(("frozen", "potential", "across"))


def choose_late(kernel: Kernel) -> Kernel:
    binding = Binding(kernel.parameters)

    def is_early(node: Node) -> bool:
        return binding.when(node) is When.RUN

    def condition_of(node: Node) -> Node | None:
        """If it chooses between early values."""
        return node.args[0] if node.op == "select" and all(map(is_early, node.args[1:])) else None

    def rule(_: Node, node: Node) -> Node:
        if node.op not in FUNCTIONS or node.op in _KEPT:
            return node
        conditions = {condition_of(arg) for arg in node.args if not is_early(arg)}
        if len(conditions) != 1 or (condition := conditions.pop()) is None:
            return node
        yes, no = (
            rebuild(node, tuple(a if is_early(a) else a.args[side] for a in node.args)) for side in (1, 2)
        )
        if not node.is_boolean:
            return select(condition, yes, no)
        return (condition & yes) | (~condition & no) if {yes, no} <= {TRUE, FALSE} else node

    rewriter = Rewriter(rule=rule)
    return kernel.rewritten(rewriter, rewriter.images)
