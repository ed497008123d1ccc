"""The exact equations as data, so that a run can record any variables in vectors with no further build.

`runtime/tapes.py` cuts what a recording needs out of this graph, and `player.c.j2` computes that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cellml_compile.analysis.equations import Equations
from cellml_compile.backend import statements as s
from cellml_compile.backend.dialect import Dialect
from cellml_compile.backend.exact import ExactEquations
from cellml_compile.backend.sequence import Sequencer
from cellml_compile.expr.blocks import items
from cellml_compile.expr.functions import FUNCTIONS
from cellml_compile.expr.node import Node
from cellml_compile.expr.ops import select
from cellml_compile.expr.walk import Rewriter, postorder


class Function(NamedTuple):
    """An operation that the graph uses, as a C expression in the values `a`, `b` and `c`."""

    name: str
    operands: int
    code: str


class Block(NamedTuple):
    """An operation with several results, such as Newton's method, as the body of a C function."""

    operands: int
    results: int
    code: str


class FormulaCode(NamedTuple):
    """What `player.c.j2` needs, and in `graph` what the manifest does."""

    functions: Sequence[Function]
    blocks: Sequence[Block]
    graph: Mapping[str, Any]


def formula_code(equations: Equations, exact: ExactEquations, sequencer: Sequencer) -> FormulaCode:
    named = {**equations.values, **{f"dot({y.value})": rate for y, rate in equations.rates.items()}}
    roots = list(map(exact.lowered, named.values()))
    # A clamped state shows the clamp's value from its very time, not from the end of the next step.
    held = {y: exact.lowered(value) for y, value in equations.clamped.items()}
    if held or "branch" in sequencer.needs.operations:
        roots = list(map(Rewriter(held, _without_branches), roots))
    order, point = postorder(roots), {node: at for at, node in enumerate(exact.point)}
    places = {node: str(at) for at, node in enumerate(order)}
    sizes = {node.args[0]: _results(node.args[0]) for node in order if node.op == "item"}
    blocks = {node: f"block{number}" for number, node in enumerate(sizes)}
    functions = {node.op: node for node in order if node.op in FUNCTIONS}

    tuned = {x: at for at, x in enumerate(equations.tunables)}

    def text(node: Node) -> str:
        if node in tuned:
            return f"constant {tuned[node]}"
        if node.op == "symbol":
            return f"read {point[node]}"
        if not node.args:
            return f"number {float(node.value)!r}"
        operands = " ".join([places[arg] for arg in node.args])
        return (
            f"item {operands} {node.value}"
            if node.op == "item"
            else f"{blocks.get(node, node.op)} {operands}"
        )

    graph = {
        "operations": dict.fromkeys(functions, 1) | {blocks[node]: size for node, size in sizes.items()},
        "nodes": ";".join(map(text, order)),
        "outputs": " ".join([places[root] for root in roots]),
    }
    return FormulaCode(
        [_function(node) for node in functions.values()],
        [_block(node, size, sequencer) for node, size in sizes.items()],
        graph,
    )


def _without_branches(old: Node, new: Node) -> Node:
    if new.op != "item" or (branch := new.args[0]).op != "branch":
        return new
    return select(branch.args[0], branch.args[1 + new.value], branch.args[1 + branch.value + new.value])


def _results(block: Node) -> int:
    return len(block.value.outputs) if block.op == "repeat" else int(block.value)


def _function(example: Node) -> Function:
    """Every value is kept as a number, so a truth is the bits of its mask."""
    operands = [s.Local(f"(mask){x}" if arg.is_boolean else x) for x, arg in zip("abc", example.args)]
    code = Dialect().expression(s.Operation(example.op, operands))
    return Function(example.op, len(operands), f"(real)({code})" if example.is_boolean else code)


def _block(node: Node, size: int, sequencer: Sequencer) -> Block:
    code = sequencer.printed(s.stores("out", items(node, size)), s.slots("in", node.args), Dialect())
    return Block(len(node.args), size, code)
