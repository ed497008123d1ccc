"""What each MathML operator and constant means, as nodes of the graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

from cellml_compile.expr.node import FALSE, NAN, TRUE, Node, apply, as_condition, as_number, const
from cellml_compile.expr.ops import equal, log, select, sqrt

CONSTANTS = {
    "pi": const(math.pi),
    "exponentiale": const(math.e),
    "eulergamma": const(0.5772156649015329),
    "infinity": const(math.inf),
    "notanumber": NAN,
    "true": TRUE,
    "false": FALSE,
}


@dataclass(frozen=True)
class Operator:
    """`build` takes from `fewest` to `most` operands, and then the qualifier's value if there is one."""

    build: Callable[..., Node]
    fewest: int = 1
    most: float = 1
    qualifier: str = ""


_TWO, _TEN = const(2), const(10)


def _root(x: Node, degree: Node = _TWO) -> Node:
    if degree is _TWO:
        return sqrt(x)
    odd = equal(abs(apply("rem", degree, 2)), 1)
    size = select(odd, abs(x), x) ** (1 / degree)
    return select(odd & (x < 0), -size, size)


def _log(x: Node, base: Node = _TEN) -> Node:
    return apply("log10", x) if base is _TEN else log(x) / log(base)


def _from_left(op: str, kind: Callable[[Node], Node] = as_number) -> Operator:
    return Operator(lambda *operands: reduce(partial(apply, op), map(kind, operands)), 1, math.inf)


def _relation(holds: Callable[[Node, Node], Node]) -> Operator:
    """A relation that holds between each operand and the next."""
    return Operator(lambda *operands: reduce(Node.__and__, map(holds, operands, operands[1:])), 2, math.inf)


def _trigonometry(name: str, reciprocal: str) -> dict[str, Operator]:
    return {
        name: Operator(lambda x: apply(name, x)),
        reciprocal: Operator(lambda x: 1 / apply(name, x)),
        f"arc{name}": Operator(lambda x: apply(f"a{name}", x)),
        f"arc{reciprocal}": Operator(lambda x: apply(f"a{name}", 1 / x)),
    }


OPERATORS: dict[str, Operator] = {
    "plus": _from_left("add"),
    "minus": Operator(lambda a, b=None: -a if b is None else a - b, 1, 2),
    "times": _from_left("mul"),
    "divide": Operator(partial(apply, "div"), 2, 2),
    "power": Operator(partial(apply, "pow"), 2, 2),
    "root": Operator(_root, qualifier="degree"),
    "exp": Operator(partial(apply, "exp")),
    "ln": Operator(log),
    "log": Operator(_log, qualifier="logbase"),
    "abs": Operator(abs),
    "floor": Operator(partial(apply, "floor")),
    "ceiling": Operator(partial(apply, "ceil")),
    "factorial": Operator(lambda x: apply("gamma", x + 1)),
    "rem": Operator(partial(apply, "rem"), 2, 2),
    "quotient": Operator(lambda a, b: apply("trunc", a / b), 2, 2),
    "min": _from_left("min"),
    "max": _from_left("max"),
    "eq": _relation(equal),
    "neq": Operator(partial(apply, "ne"), 2, 2),
    "lt": _relation(Node.__lt__),
    "leq": _relation(Node.__le__),
    "gt": _relation(Node.__gt__),
    "geq": _relation(Node.__ge__),
    "and": _from_left("and", as_condition),
    "or": _from_left("or", as_condition),
    "xor": _from_left("xor", as_condition),
    "not": Operator(Node.__invert__),
    "implies": Operator(lambda a, b: ~a | b, 2, 2),
    **_trigonometry("sin", "csc"),
    **_trigonometry("cos", "sec"),
    **_trigonometry("tan", "cot"),
    **_trigonometry("sinh", "csch"),
    **_trigonometry("cosh", "sech"),
    **_trigonometry("tanh", "coth"),
}


def piecewise(*parts: Node) -> Node:
    """From values and conditions in turn, and then any `otherwise`. The first condition that holds wins."""
    result = parts[-1] if len(parts) % 2 else NAN
    for value, condition in reversed(list(zip(parts[::2], parts[1::2]))):
        result = select(condition, value, result)
    return result
