"""The narrow windows of potential with which a file steps around a 0/0. Nothing happens in them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cellml_compile.analysis.equations import Equations
from cellml_compile.expr.derive import derivative
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import ZERO, Node
from cellml_compile.expr.walk import postorder, substitute

_WIDEST_MV = 0.1


def _zeros(level: Node, voltage: Node) -> list[float]:
    """Where a straight line in the potential is zero."""
    slope, (offset,) = derivative(level, voltage), substitute([level], {voltage: ZERO})
    return [-offset.value / slope.value] if slope.op == offset.op == "const" and slope.value else []


def _edges(node: Node, voltage: Node) -> list[float]:
    if node.op == "abs":
        return _zeros(node.args[0], voltage)
    for a, b in (node.args, node.args[::-1]):
        if a.op == "abs" and b.op == "const":
            return _zeros(a.args[0] - b, voltage) + _zeros(a.args[0] + b, voltage)
    return _zeros(node.args[0] - node.args[1], voltage)


def guards(equations: Equations, nodes: Sequence[Node]) -> set[Node]:
    """The comparisons and kinks among the nodes whose edges all belong to such windows."""
    if equations.voltage is None:
        return set()
    filed = equations.as_filed
    found = _guards(filed(equations.voltage), list(map(filed, nodes)), equations.mv_per_unit)
    return {node for node in nodes if filed(node) in found}


def _guards(voltage: Node, nodes: Sequence[Node], mv_per_unit: float) -> set[Node]:
    alone = {voltage}
    for node in postorder(nodes, stop={voltage}):
        if node.args and all(arg in alone or arg.op == "const" for arg in node.args):
            alone.add(node)
    edges = {
        node: _edges(node, voltage) for node in nodes if node in alone and node.op in ("lt", "le", "abs")
    }
    places = sorted({edge for node, own in edges.items() if node.op != "abs" for edge in own})
    narrow = [(a, b) for a, b in pairwise(places) if (b - a) * mv_per_unit < _WIDEST_MV]
    if not narrow:
        return set()
    divisors = [node.args[-1] for node in nodes if node.op in ("div", "phi") and node.args[-1] in alone]
    values = evaluate(divisors, {voltage: np.array(narrow)})
    windows = [(a, b) for at, (a, b) in enumerate(narrow) if any(x[at, 0] * x[at, 1] < 0 for x in values)]
    return {
        node
        for node, own in edges.items()
        if own and all(any(a <= edge <= b for a, b in windows) for edge in own)
    }
