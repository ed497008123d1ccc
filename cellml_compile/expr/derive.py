"""Derivatives, by the chain rule through the graph. No expression is ever expanded.

The vertical tangent of a root at zero counts as flat: along an infinite slope, a state would never leave zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from cellml_compile.expr.blocks import solve_dense
from cellml_compile.expr.functions import BOOLEAN, STEPWISE
from cellml_compile.expr.node import ONE, ZERO, Node, apply, const, intern
from cellml_compile.expr.ops import exp, log, select, sqrt, total
from cellml_compile.expr.walk import postorder

_FLAT = BOOLEAN | STEPWISE | {"frozen", "const", "symbol"}
SEAM = const(2**-6 - 2**-36)
"""Below this square of its argument, the slope of `phi` is a series. No model writes this number, so tables can
tell that a comparison with it makes no jump."""


def _phi_slope(z: Node, phi_z: Node) -> Node:
    series = ZERO
    for power in range(9, -1, -1):
        series = series * z + (power + 1) / math.factorial(power + 2)
    return select(z * z < SEAM, series, (exp(z) - phi_z) / z)


def _gamma_slope(x: Node, _: Node) -> Node:
    """A central difference: the C library has no digamma function."""
    step = 2.0**-17
    return (apply("gamma", x + step) - apply("gamma", x - step)) / (2 * step)


# The derivative of each function of one operand, from the operand and the function's value.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "potential": lambda x, y: ONE,
    "sqrt": lambda x, y: select(x <= 0, 0, 0.5 / y),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: exp(x),
    "phi": _phi_slope,
    "log": lambda x, y: 1 / x,
    "log10": lambda x, y: (1 / math.log(10)) / x,
    "abs": lambda x, y: select(x < 0, -1, 1),
    "gamma": _gamma_slope,
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "asin": lambda x, y: 1 / sqrt(1 - x * x),
    "acos": lambda x, y: -1 / sqrt(1 - x * x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "asinh": lambda x, y: 1 / sqrt(x * x + 1),
    "acosh": lambda x, y: 1 / sqrt(x * x - 1),
    "atanh": lambda x, y: 1 / (1 - x * x),
}


def _chain_rule(node: Node, slopes: list[Node]) -> Node:
    """The derivative of a node, given those of its operands."""
    args, (da, db) = node.args, (slopes[0], slopes[-1])
    a, b = args[0], args[-1]
    match node.op:
        case "add":
            return da + db
        case "sub":
            return da - db
        case "neg":
            return -da
        case "mul":
            return 2 * (a * da) if a is b else da * b + a * db
        case "div":
            return (da - _through_sigmoid(node, db)) / b
        case "pow":
            by_base = ZERO if da is ZERO else b * a ** (b - 1) * da
            by_base = select((b > 0) & (b < 1) & (a <= 0), 0, by_base)
            return by_base if db is ZERO else by_base + select(a > 0, node * log(a), 0) * db
        case "select":
            return select(a, slopes[1], db)
        case "min" | "lower":
            return select(a <= b, da, db)
        case "max" | "upper":
            return select(a >= b, da, db)
        case "rem":
            return da - apply("trunc", a / b) * db
    if node.op not in _SLOPES:
        raise NotImplementedError(f"a {node.op} block has no derivative: wrap its results in `frozen`")
    return _SLOPES[node.op](a, node) * da


def _through_sigmoid(quotient: Node, slope: Node) -> Node:
    """`quotient * slope`, where the slope is the denominator's.

    For `a/(c + exp(u))` that is 0 times infinity once `exp(u)` overflows, though the derivative is 0.
    """
    denominator = quotient.args[1]
    if slope is not ZERO and denominator.op == "add" and any(arg.op == "exp" for arg in denominator.args):
        return quotient * select(denominator < 1e290, slope, 0)
    return quotient * slope


def _block_rule(block: Node, slopes: list[Node]) -> list[Node]:
    """The derivatives of a block's results."""
    size = block.value
    if block.op == "branch":
        return [select(block.args[0], a, b) for a, b in zip(slopes[1:], slopes[1 + size :])]
    solution = [intern("item", (block,), index) for index in range(size)]
    rows = [slice(row * size, (row + 1) * size) for row in range(size)]
    right = [
        slope - total(entry * x for entry, x in zip(slopes[row], solution))
        for row, slope in zip(rows, slopes[size * size :])
    ]
    return solve_dense([block.args[row] for row in rows], right)


class Differentiator:
    """Partial derivatives with respect to a fixed set of nodes, shared between calls."""

    def __init__(self, variables: Iterable[Node]) -> None:
        self._bit = {variable: 1 << index for index, variable in enumerate(variables)}
        self._variables = list(self._bit)
        self._reach: dict[Node, int] = dict(self._bit)
        self._known: dict[Node, dict[Node, Node]] = {variable: {variable: ONE} for variable in self._bit}
        self._blocks: dict[tuple[Node, Node], list[Node]] = {}

    def _reaches(self, root: Node) -> int:
        """The variables that a node varies smoothly with, as bits."""
        reach = self._reach
        for node in postorder([root], stop=reach):
            bits = 0
            if node.op not in _FLAT:
                for arg in node.args:
                    bits |= reach[arg]
            reach[node] = bits
        return reach[root]

    def derivative(self, root: Node, variable: Node) -> Node:
        bit, known, reach = self._bit[variable], self._known[variable], self._reach
        if not self._reaches(root) & bit:
            return ZERO
        stack = [root]
        while stack:
            node = stack[-1]
            missing = [] if node in known else [a for a in node.args if reach[a] & bit and a not in known]
            if missing:
                stack += missing
            elif stack.pop() not in known:
                known[node] = self._rule(node, variable, [known.get(arg, ZERO) for arg in node.args])
        return known[root]

    def _rule(self, node: Node, variable: Node, slopes: list[Node]) -> Node:
        if node.op == "item":
            result: Node = self._blocks[node.args[0], variable][node.value]
            return result
        if node.op in ("branch", "solve"):
            self._blocks[node, variable] = _block_rule(node, slopes)
            return const(math.nan)  # Only items read a block.
        return _chain_rule(node, slopes)

    def gradient(self, root: Node) -> dict[Node, Node]:
        """The derivatives that are not zero, in the order of the variables."""
        bits, slopes = self._reaches(root), {}
        while bits:
            variable = self._variables[(bits & -bits).bit_length() - 1]
            bits &= bits - 1
            if (slope := self.derivative(root, variable)) is not ZERO:
                slopes[variable] = slope
        return slopes


def derivative(root: Node, variable: Node) -> Node:
    """One partial derivative."""
    return Differentiator([variable]).derivative(root, variable)
