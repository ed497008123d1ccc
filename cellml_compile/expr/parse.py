"""Formulas in Python's arithmetic, as nodes of the graph. The text is parsed here, and never evaluated.

Python's own parser will not do: a model's names may be keywords, as in `cell.lambda`, or hold primes.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

from cellml_compile.errors import (
    UnknownNameError,
    UsageError,
    did_you_mean,
    printable,
    warn,
)
from cellml_compile.expr.node import FALSE, NAN, TRUE, Node, apply, as_number, const
from cellml_compile.expr.operators import CONSTANTS, OPERATORS, Operator, piecewise
from cellml_compile.expr.ops import log, select, sqrt

Resolver = Callable[[str], Node]
"""What a name stands for. It raises `UnknownNameError` for one that it does not know."""

NAME = re.compile(r"[^\W\d]\w*'*(?:\.\w+'*)*")
"""Any other name is written between backticks."""
KEYWORDS = frozenset(("if", "else", "and", "or", "not"))
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern}|`[^`]+`)|(?P<sign>\*\*|//|[<>=!]=|&&|\|\||\S))"
)
_DEEPEST = 60
_SHOWN = 50
"""Characters on each side of a fault."""


def modulo(a: Node, b: Node) -> Node:
    """Python's remainder, which has the sign of `b`."""
    return a - apply("floor", a / b) * b


_PRODUCTS: dict[str, Callable[[Node, Node], Node]] = {
    "*": Node.__mul__,
    "/": Node.__truediv__,
    "//": lambda a, b: apply("floor", a / b),
    "%": modulo,
}
_SUMS: dict[str, Callable[[Node, Node], Node]] = {"+": Node.__add__, "-": Node.__sub__}
_RELATIONS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}
_CONSTANTS = CONSTANTS | {
    "e": const(math.e),
    "inf": const(math.inf),
    "nan": NAN,
    "True": TRUE,
    "False": FALSE,
}
_SYNONYMS = {"pow": "power", "ceil": "ceiling", "fabs": "abs", "fmod": "rem"}
_SYNONYMS |= {f"a{name[3:]}": name for name in OPERATORS if name.startswith("arc")}
CALLS = {
    **OPERATORS,
    **{name: OPERATORS[known] for name, known in _SYNONYMS.items()},
    **{name: Operator(partial(apply, name)) for name in ("log10", "trunc", "gamma")},
    "sqrt": Operator(sqrt),
    "root": Operator(OPERATORS["root"].build, 1, 2),
    "log": Operator(lambda x, base=None: log(x) if base is None else OPERATORS["log"].build(x, base), 1, 2),
    "log2": Operator(lambda x: log(x) / log(2)),
    "piecewise": Operator(piecewise, 2, math.inf),
}
"""MathML's functions, under Python's names too."""
_MEANT = {
    "^": "Write a power as a**b.",
    "=": "Write a comparison as a == b.",
    "?": "Write a choice as a if condition else b.",
    "!": "Write not, or factorial(n).",
    **dict.fromkeys(("&", "&&"), "Write and."),
    **dict.fromkeys(("|", "||"), "Write or."),
}


def parse_formula(
    text: str, resolve: Resolver, what: str = "the formula", derivative: Resolver | None = None
) -> Node:
    """The value of a formula, as a number. A fault raises `UsageError`, which shows its place.

    Args:
        text: Python's arithmetic, comparisons, `and`, `or`, `not`, `a if c else b` and the functions in `CALLS`.
        resolve: Gives each name's node. It comes before constants such as `pi`.
        what: What a message calls the formula.
        derivative: Gives the node of `dot(name)`, where that has a meaning.
    """
    return _Parser(text, resolve, what, derivative).whole()


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    start: int


class _Parser:
    """By recursive descent, with a method for each of Python's levels of precedence."""

    def __init__(self, text: str, resolve: Resolver, what: str, derivative: Resolver | None) -> None:
        self.text, self.resolve, self.what, self.derivative = text, resolve, what, derivative
        found = ((match, match.lastgroup or "") for match in _TOKEN.finditer(text.rstrip()))
        self.tokens = [_Token(kind, match[kind], match.start(kind)) for match, kind in found]
        self.tokens.append(_Token("end", "", len(text.rstrip())))
        self.at = self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def skip(self, text: str) -> bool:
        found = self.next.text == text
        self.at += found
        return found

    def described(self, token: _Token, message: str, hint: str = "") -> str:
        """The message, over the formula with a mark under the token."""
        start, end = token.start, token.start + len(token.text)
        before = "... " * (start > _SHOWN) + self.text[max(start - _SHOWN, 0) : start]
        after = self.text[start : start + _SHOWN] + " ..." * (len(self.text) > start + _SHOWN)
        before, after = (printable(re.sub(r"\s", " ", part)) for part in (before, after))
        mark = " " * len(before) + "^" * min(max(end - start, 1), _SHOWN)
        lines = [f"in {self.what}: {printable(message)}", f"  {before}{after}".rstrip(), f"  {mark}"]
        return "\n  ".join([*lines, hint] if hint else lines)

    def fault(self, token: _Token, message: str, hint: str = "") -> UsageError:
        return UsageError(self.described(token, message, hint))

    def missing(self, wanted: str) -> UsageError:
        token = self.next
        if token.kind == "end":
            return self.fault(token, f"{wanted} is missing at the end")
        return self.fault(token, f"{wanted} belongs here, not {token.text!r:.40}", _MEANT.get(token.text, ""))

    def whole(self) -> Node:
        if self.next.kind == "end":
            raise UsageError(f"{self.what} is empty")
        value = self.choice()
        if self.next.text == ")":
            raise self.fault(self.next, "this bracket closes nothing")
        if self.next.kind != "end":
            raise self.missing("an operator")
        return as_number(value)

    def nested(self, part: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise self.fault(self.next, f"it is nested more than {_DEEPEST} deep", "Name some of its parts.")
        value = part()
        self.depth -= 1
        return value

    def choice(self) -> Node:
        parts = [self.either()]
        while self.skip("if"):
            parts.append(self.either())
            if not self.skip("else"):
                raise self.missing("'else'")
            parts.append(self.either())
        return piecewise(*parts)

    def either(self) -> Node:
        value = self.both()
        while self.skip("or"):
            other = self.both()
            value = value | other if value.is_boolean and other.is_boolean else select(value, value, other)
        return value

    def both(self) -> Node:
        value = self.comparison()
        while self.skip("and"):
            other = self.comparison()
            value = value & other if value.is_boolean and other.is_boolean else select(value, other, value)
        return value

    def comparison(self) -> Node:
        if self.skip("not"):
            return ~self.nested(self.comparison)
        value, holds = self.sum(), []
        while self.next.text in _RELATIONS:
            relation, left = OPERATORS[_RELATIONS[self.take().text]], value
            holds.append(relation.build(left, value := self.sum()))
        return reduce(Node.__and__, holds) if holds else value

    def sum(self) -> Node:
        value = self.product()
        while self.next.text in _SUMS:
            value = _SUMS[self.take().text](value, self.product())
        return value

    def product(self) -> Node:
        value = self.factor()
        while self.next.text in _PRODUCTS:
            value = _PRODUCTS[self.take().text](value, self.factor())
        return value

    def factor(self) -> Node:
        if self.skip("-"):
            return -self.nested(self.factor)
        if self.skip("+"):
            return self.nested(self.factor)
        value = self.atom()
        return value ** self.nested(self.factor) if self.skip("**") else value

    def atom(self) -> Node:
        if self.next.kind not in ("number", "name") and self.next.text != "(":
            raise self.missing("a value")
        token = self.take()
        if token.kind == "number":
            if math.isinf(value := float(token.text)):
                raise self.fault(token, "this number is too large")
            return const(value)
        if token.kind == "name":
            return self.call(token) if self.next.text == "(" else self.named(token, self.resolve)
        inner = self.nested(self.choice)
        self.close(token)
        return inner

    def close(self, opening: _Token) -> None:
        if self.next.kind == "end":
            raise self.fault(opening, "this bracket is never closed")
        if not self.skip(")"):
            raise self.missing("an operator or ')'")

    def named(self, token: _Token, resolve: Resolver) -> Node:
        try:
            return resolve(token.text.strip("`"))
        except UnknownNameError as error:
            if token.text in _CONSTANTS and resolve is self.resolve and not error.ambiguous:
                return _CONSTANTS[token.text]
            raise UnknownNameError(self.described(token, str(error))) from None
        except UsageError as error:
            raise self.fault(token, str(error)) from None

    def call(self, name: _Token) -> Node:
        opening = self.take()
        if name.text == "dot" and self.derivative:
            if self.next.kind != "name":
                raise self.missing("the name of a state")
            slope = self.named(self.take(), self.derivative)
            self.close(opening)
            return slope
        if name.text not in CALLS:
            hint = did_you_mean(name.text, CALLS) or "If a product is meant, write its *."
            raise self.fault(name, f"there is no function {name.text:.40}", hint)
        function, operands = CALLS[name.text], [self.nested(self.choice)]
        while self.skip(","):
            operands.append(self.nested(self.choice))
        self.close(opening)
        if not function.fewest <= len(operands) <= function.most:
            limit = (
                f"at least {function.fewest}"
                if len(operands) < function.fewest
                else f"at most {function.most}"
            )
            raise self.fault(name, f"{name.text} is given {len(operands)} values, but takes {limit}")
        if name.text == "log" and len(operands) == 1:
            message = "log is the natural logarithm here, as in Python, though in MathML it has base 10"
            warn(self.described(name, message, "Write ln or log10 to say which you mean."), UserWarning)
        return function.build(*operands)
