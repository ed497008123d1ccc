"""The signs of nodes, as far as their structure shows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from cellml_compile.expr.forms import whole_exponent
from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import postorder


def never_negative(roots: Iterable[Node]) -> set[Node]:
    found: set[Node] = set()
    for node in postorder(roots):
        known = [arg in found for arg in node.args]
        match node.op:
            case "const":
                holds = node.value >= 0
            case "exp" | "phi" | "abs" | "sqrt" | "cosh":
                holds = True
            case "add" | "mul" | "div" | "min" | "lower":
                holds = all(known) or (node.op == "mul" and node.args[0] is node.args[1])
            case "pow":
                holds = known[0] or (whole_exponent(node) or 1) % 2 == 0
            case "max" | "upper":
                holds = any(known)
            case "select":
                holds = known[1] and known[2]
            case _:
                holds = False
        if holds:
            found.add(node)
    return found


def signs(roots: Iterable[Node], assumed: Mapping[Node, int | None]) -> dict[Node, int | None]:
    """For each node 0 if it vanishes, 1 if it is never negative, -1 if it is never positive, and else None.

    Nothing counts as vanishing by cancellation, so rounding is a small share of any node that has a sign.
    """
    found = dict(assumed)
    for node in postorder(roots, stop=assumed):
        found[node] = _sign(node, [found[arg] for arg in node.args])
    return found


def _common(a: int | None, b: int | None) -> int | None:
    return b if a == 0 else a if b == 0 or a == b else None


def _sign(node: Node, known: list[int | None]) -> int | None:
    a, b = (known[0], known[-1]) if known else (None, None)
    match node.op:
        case "const":
            return None if node.value != node.value else int(node.value > 0) - int(node.value < 0)
        case "add" | "select" | "min" | "lower":
            return _common(known[-2], b)
        case "max" | "upper":
            return 1 if 1 in known or known in ([0, None], [None, 0]) else _common(a, b)
        case "sub":
            return _common(a, b and -b)
        case "neg":
            return a and -a
        case "mul" if 0 in known:
            return 0
        case "mul" if node.args[0] is node.args[1]:
            return 1
        case "mul" | "div":
            return 0 if a == 0 else None if a is None or b is None else a * (b or 1)
        case "pow" if a == 0:
            return 0 if b == 1 else 1
        case "pow":
            return 1 if a == 1 or (whole_exponent(node) or 1) % 2 == 0 else None
        case "abs" | "sqrt":
            return 0 if a == 0 else 1
        case "exp" | "phi" | "cosh":
            return 1
        case "potential" | "frozen" | "tanh" | "sinh" | "atan" | "asinh":
            return a
        case "sin" | "tan":
            return 0 if a == 0 else None
    return None
