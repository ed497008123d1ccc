"""sympy expressions as nodes of the graph. Only a user who has such an expression imports this."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import sympy

from cellml_compile.errors import UnknownNameError, UsageError, printable
from cellml_compile.expr.node import FALSE, ONE, TRUE, Node, apply, as_number, const
from cellml_compile.expr.ops import log, select, sign, sqrt, total
from cellml_compile.expr.parse import CALLS, Resolver, modulo

_CALLED = {
    **{"Abs": "abs", "Min": "min", "Max": "max", "Piecewise": "piecewise"},
    **{"And": "and", "Or": "or", "Xor": "xor", "Not": "not", "Implies": "implies"},
    **{"StrictLessThan": "lt", "LessThan": "leq", "StrictGreaterThan": "gt", "GreaterThan": "geq"},
    **{"Equality": "eq", "Unequality": "neq"},
}
_BUILT: dict[str, Any] = {
    "log": lambda x, base=None: log(x) if base is None else log(x) / log(base),
    "Mod": modulo,
    "sign": sign,
    "ITE": select,
    "Heaviside": lambda x, at_zero=0.5: select(x > 0, 1, select(x < 0, 0, at_zero)),
    "UnevaluatedExpr": lambda x: x,
}


def from_sympy(expression: Any, resolve: Resolver, what: str) -> Node:
    """A symbol stands for the variable of its name. The arguments are those of `parse_formula`."""
    known: dict[Any, Node] = {}

    def node(part: Any) -> Node:
        if part not in known:
            known[part] = converted(part)
        return known[part]

    def converted(part: Any) -> Node:
        kind = type(part).__name__
        if isinstance(part, sympy.Symbol):
            return resolve(part.name)
        if part is sympy.true or part is sympy.false:
            return TRUE if part else FALSE
        if not part.args and (part is sympy.nan or getattr(part, "is_extended_real", False)):
            return const(math.nan if part is sympy.nan else float(part))
        if isinstance(part, sympy.Add):
            added = total(node(each) for each in part.args if not each.could_extract_minus_sign())
            return reduce(
                Node.__sub__, [node(-each) for each in part.args if each.could_extract_minus_sign()], added
            )
        if isinstance(part, sympy.Mul):
            over = [node(each) for each in part.args if not _divides(each)]
            under = [power(node(each.base), -each.exp) for each in part.args if _divides(each)]
            return reduce(Node.__mul__, over, ONE) / reduce(Node.__mul__, under, ONE)
        if isinstance(part, sympy.Pow):
            return (
                1 / power(node(part.base), -part.exp) if _divides(part) else power(node(part.base), part.exp)
            )
        build = _BUILT.get(kind) or getattr(CALLS.get(_CALLED.get(kind, kind)), "build", None)
        if build is None or isinstance(part, sympy.core.function.AppliedUndef):
            raise UsageError(f"{printable(str(part)):.80} is nothing that CellML can express")
        operands = [each for pair in part.args for each in pair.args] if kind == "Piecewise" else part.args
        built: Node = build(*map(node, operands))
        return built

    def power(base: Node, exponent: Any) -> Node:
        return sqrt(base) if exponent is sympy.S.Half else apply("pow", base, node(exponent))

    try:
        if not isinstance(expression, sympy.Basic):
            raise UsageError(f"a {type(expression).__name__} is no expression")
        return as_number(node(expression))
    except UsageError as error:
        kind = UnknownNameError if isinstance(error, UnknownNameError) else UsageError
        raise kind(f"in {what}: {error}") from None
    except RecursionError:
        raise UsageError(f"in {what}: it is nested too deeply\n  Name some of its parts.") from None


def _divides(factor: Any) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative)
