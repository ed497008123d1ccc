"""Lets tables hold the functions of a driving force, such as an inward rectifier's of `V - E_K`.

`V - E + E0`, where `E0` is the first value of `E`, stays near the potential. So it is marked as one, and gets
a table with the same range.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from cellml_compile.expr import forms
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import Node, apply
from cellml_compile.expr.ops import total
from cellml_compile.expr.walk import Rewriter, dependents, postorder
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.kernel.kernel import Kernel

_DEEPEST = 4
_FEWEST = 2
"""The exponentials that a look-up must replace in order to pay."""


class _Force(NamedTuple):
    """`scale * potential - reversal`."""

    potential: Node
    scale: float
    reversal: Node


class _Finder:
    def __init__(self, kernel: Kernel) -> None:
        self._binding, self.order = Binding(kernel.parameters), postorder(kernel.updates)
        self._of_potential = dependents(kernel.updates, (x for x in self.order if x.op == "potential"))

    def _is_early(self, node: Node) -> bool:
        return self._binding.when(node) is When.RUN

    def innermost_sum(self, node: Node) -> Node:
        """What is left of a node without the early factors and terms around it."""
        while node.op in ("add", "sub", "mul", "div", "neg"):
            late = [arg for arg in node.args if not self._is_early(arg)]
            if len(late) != 1 or (node.op == "div" and late[0] is node.args[1]):
                break
            node = late[0]
        return node

    def _terms(self, node: Node, sign: int, depth: int) -> list[tuple[int, Node]]:
        if not depth or node.op not in forms.SUMS or node not in self._of_potential:
            return [(sign, node)]
        second = sign if node.op == "add" else -sign
        return self._terms(node.args[0], sign, depth - 1) + self._terms(node.args[1], second, depth - 1)

    def force(self, node: Node) -> tuple[_Force, int, Node] | None:
        """A sum as a force, the sign with which that enters, and an early rest."""
        terms = self._terms(node, 1, _DEEPEST)
        late = sorted(
            (t for t in terms if not self._is_early(t[1])), key=lambda t: t[1] in self._of_potential
        )
        if len(late) != 2 or late[0][1] in self._of_potential:
            return None
        (sign, reversal), (own_sign, own) = late
        scale, factors = forms.factors(own)
        if [(factor.op, power) for factor, power in factors] != [("potential", 1)]:
            return None
        rest = total(each * term for each, term in terms if self._is_early(term))
        return _Force(factors[0][0], -sign * own_sign * scale, reversal), -sign, rest


def mark_driving_forces(kernel: Kernel, start: Mapping[Node, float]) -> Kernel:
    """`start` has the first value of each state and parameter."""
    finder = _Finder(kernel)
    found: dict[_Force, list[tuple[Node, Node, int, Node]]] = {}
    for call in finder.order:
        if call.op in ("exp", "phi") and (parts := finder.force(inner := finder.innermost_sum(call.args[0]))):
            found.setdefault(parts[0], []).append((call, inner, *parts[1:]))

    marked: dict[Node, Node] = {}
    for (potential, scale, reversal), calls in found.items():
        symbols = [node for node in postorder([reversal]) if node.op == "symbol"]
        if len(calls) < _FEWEST or not all(x in start for x in symbols):
            continue
        if math.isfinite(first := float(evaluate([reversal], start)[0])):
            key = apply("potential", potential.args[0] - (reversal - first) / scale)
            for call, inner, sign, rest in calls:
                marked[call] = Rewriter({inner: sign * (scale * key - first) + rest})(call)
    rewriter = Rewriter(marked)
    return kernel.rewritten(rewriter, rewriter.images) if marked else kernel
