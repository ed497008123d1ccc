"""The units of a graph, in which numbers have none written.

A number takes whatever units suit its place. So a product with one has only a guess, in which the number is
dimensionless, and only what is sure can disagree.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from cellml_compile.expr.functions import BOOLEAN, COMPARISONS
from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import postorder
from cellml_compile.model.units import Units, agree


class Measure(NamedTuple):
    units: Units | None = None
    """None if nothing suggests any."""
    sure: bool = False

    @property
    def likeliest(self) -> Units:
        return self.units or Units()


PLAIN = Measure(Units(), True)
_ALIKE = frozenset(("add", "sub", "neg", "abs", "floor", "ceil", "trunc", "min", "max", "rem", "select"))


def _usable(units: Units, sure: bool) -> Measure:
    fits = 1e-100 < abs(units.multiplier) < 1e100 and abs(units.decades) < 40
    return (
        Measure(units, sure) if fits and all(abs(power) < 100 for _, power in units.dimension) else Measure()
    )


def fixed_exponent(node: Node) -> float | None:
    if node.op == "pow" and node.args[1].op == "const" and 1e-3 < abs(node.args[1].value) < math.inf:
        return float(node.args[1].value)
    return 0.5 if node.op == "sqrt" else None


def passes_units(node: Node) -> bool:
    """Whether it has the units of its operands, as a sum does."""
    return node.op in _ALIKE


def _alike(node: Node) -> tuple[Node, ...]:
    """The operands that must have the same units."""
    return node.args[node.op == "select" :] if node.op in _ALIKE or node.op in COMPARISONS else ()


def best(measures: Iterable[Measure]) -> Measure:
    return max(measures, key=lambda each: (each.sure, each.units is not None))


class Measures:
    def __init__(self, of_symbol: Callable[[str], Measure]) -> None:
        self._of_symbol = of_symbol
        self._known: dict[Node, Measure] = {}

    def __getitem__(self, root: Node) -> Measure:
        for node in postorder([root], stop=self._known):
            self._known[node] = self._measure(node, [self._known[arg] for arg in node.args])
        return self._known[root]

    def _measure(self, node: Node, operands: list[Measure]) -> Measure:
        if not operands:
            return self._of_symbol(node.value) if node.op == "symbol" else Measure()
        a, b = operands[0], operands[-1]
        if node.op in _ALIKE:
            return best(self._known[arg] for arg in _alike(node))
        if node.op in ("mul", "div") and (a.units or b.units):
            return _usable(a.likeliest * b.likeliest ** (1 if node.op == "mul" else -1), a.sure and b.sure)
        if (exponent := fixed_exponent(node)) and a.units:
            return _usable(a.units**exponent, a.sure)
        if node.op in ("mul", "div", "pow", "sqrt"):
            return PLAIN if a == PLAIN else Measure()
        return PLAIN

    def wanted(self, node: Node, whole: Measure) -> list[Measure]:
        """What each operand must be for the node to be `whole`, and whether that is the only way."""
        operands = [self[arg] for arg in node.args]
        if node.op in COMPARISONS:
            return [best(operands)] * 2
        if node.op in _ALIKE:
            shared = best([whole, self[node]])
            return [PLAIN if arg.is_boolean else shared for arg in node.args]
        if node.op in ("mul", "div"):
            sign, (a, b) = 1 if node.op == "mul" else -1, operands
            if (a.sure, a.units is not None) > (b.sure, b.units is not None):
                return [a, _usable((whole.likeliest / a.likeliest) ** sign, whole.sure and a.sure)]
            return [_usable(whole.likeliest / b.likeliest**sign, whole.sure and b.sure), b]
        if exponent := fixed_exponent(node):
            return [_usable(whole.likeliest ** (1 / exponent), whole.sure), PLAIN][: len(operands)]
        return [Measure(), PLAIN] if node.op == "pow" else [PLAIN] * len(operands)

    def demands(self, root: Node, whole: Measure) -> Iterator[tuple[str, Units]]:
        """The symbols whose units are not sure, with those that their places leave no doubt of."""
        pending, seen = [(root, whole)], set[Node]()
        while pending:
            node, measure = pending.pop()
            if node.op == "symbol" and measure.sure and not self[node].sure:
                yield node.value, measure.likeliest
            if node.args and node not in seen:
                seen.add(node)
                pending += zip(node.args, self.wanted(node, measure))

    def clashes(self, root: Node) -> Iterator[tuple[Node, Node | None]]:
        """Pairs that must have the same units and do not. None stands for a dimensionless number."""
        for node in postorder([root]):
            sure = [arg for arg in _alike(node) if self[arg].sure]
            if sure and not agree(self[sure[0]].likeliest, self[sure[-1]].likeliest):
                yield sure[0], sure[-1]
            if node.op not in _ALIKE | BOOLEAN | {"mul", "div", "sqrt"}:
                for arg in node.args[node.op == "pow" :]:
                    if self[arg].sure and not agree(self[arg].likeliest, Units()):
                        yield arg, None
