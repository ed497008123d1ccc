"""Partial evaluation: regroups sums and products by binding time.

After this pass, the early factors of each product are one node and so are the factors that a table can hold;
the same goes for the terms of each sum. No product divides more than once, none divides by an early value,
and a divisor that several products share is inverted once. Values change by rounding only, and the
arithmetic that feeds a comparison or a `floor` stays as written, because there the last bit counts.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Container, Iterable
from typing import NamedTuple

from cellml_compile.expr import forms
from cellml_compile.expr.forms import SUMS
from cellml_compile.expr.functions import STEPWISE
from cellml_compile.expr.node import ONE, ZERO, Node, apply, const, rebuild
from cellml_compile.expr.ops import exp, log, phi, sqrt
from cellml_compile.expr.walk import postorder, use_counts
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.kernel.kernel import Kernel

_LONGEST = 48
_ARITHMETIC = frozenset(("add", "sub", "mul", "div", "neg", "pow", "log10"))


class _Product(NamedTuple):
    scale: float
    factors: tuple[tuple[Node, int], ...]

    def times(self, other: _Product, exponent: int = 1) -> _Product:
        raised = tuple((factor, count * exponent) for factor, count in other.factors)
        return _Product(self.scale * other.scale**exponent, self.factors + raised)


_Sum = list[_Product]
_Sizes = list[tuple[int, bool]]
"""For each term, how many late factors it has, and whether it has others."""


def _is_sign(terms: _Sum) -> bool:
    return len(terms) == 1 and abs(terms[0].scale) == 1 and [count for _, count in terms[0].factors] == [1]


def _lowered_powers(nodes: Iterable[Node]) -> dict[Node, Node]:
    """For each costly power that a derivative has lowered by one, the power that it came from."""
    powers = [x for x in nodes if x.op == "pow" and x.args[1].op == "const" and 2 * x.args[1].value % 1]
    higher = {(x.args[0], x.args[1].value - 1): x for x in powers if x.args[1].value > 1}
    return {x: found for x in powers if (found := higher.get((x.args[0], x.args[1].value))) is not None}


class _Regrouper:
    def __init__(self, kernel: Kernel, tables: bool) -> None:
        self._binding = Binding(kernel.parameters, tables)
        self._uses = use_counts(kernel.updates)
        self._divisors = Counter(node.args[1] for node in self._uses if node.op == "div")
        self._tiny = 1e-37 if kernel.single else 1e-300
        self._positive = kernel.positive
        self._lowered = _lowered_powers(self._uses)
        self._open: dict[Node, _Sum] = {}
        self.images: dict[Node, Node] = {}
        for node in postorder(kernel.updates):
            self._visit(node)

    def image(self, node: Node) -> Node:
        if node not in self.images:
            self.images[node] = self._close_sum(self._open[node])
        return self.images[node]

    def _is_late(self, node: Node) -> bool:
        return self._binding.when(node) is When.STATE and self._binding.key(node) is None

    def _visit(self, node: Node) -> None:
        exponent = forms.whole_exponent(node)
        if node.op in STEPWISE or node.op == "rem":
            self.images[node] = rebuild(node, tuple(self._as_written(arg, 4) for arg in node.args))
        elif not self._is_late(node) and (node.op != "tanh" or self._binding.key(node) is None):
            self.images[node] = rebuild(node, tuple(map(self.image, node.args)))
        elif node.op in SUMS:
            sign = _Product(1 if node.op == "add" else -1, ())
            self._open[node] = self._terms(node.args[0]) + [sign.times(t) for t in self._terms(node.args[1])]
        elif node.op == "neg":
            self._open[node] = [_Product(-term.scale, term.factors) for term in self._terms(node.args[0])]
        elif node.op in ("mul", "div"):
            self._open[node] = self._multiply(node)
        elif node in self._lowered:
            higher, base = self._lowered[node], self.image(node.args[0])
            self.images[node] = _cheaper(base ** higher.args[1], self._positive) / apply(
                "upper", base, self._tiny
            )
        elif exponent is not None:
            self._open[node] = [_Product(1, ((self.image(node.args[0]), exponent),))]
        else:
            self.images[node] = _cheaper(rebuild(node, tuple(map(self.image, node.args))), self._positive)

    def _as_written(self, node: Node, depth: int) -> Node:
        if depth == 0 or node.op not in _ARITHMETIC:
            return self.image(node)
        return rebuild(node, tuple(self._as_written(arg, depth - 1) for arg in node.args))

    def _terms(self, node: Node) -> _Sum:
        """A node's terms, if its one user may take it apart, and otherwise the node as a whole."""
        terms = self._open.get(node)
        # A sign costs nothing where it is used.
        if (
            terms
            and (self._uses[node] == 1 or _is_sign(terms))
            and len(terms) + len(terms[0].factors) < _LONGEST
        ):
            return terms
        return [self._whole(node)]

    def _whole(self, node: Node) -> _Product:
        image = self.image(node)
        if image.op == "const" and 1e-30 < abs(image.value) < 1e30:
            return _Product(image.value, ())
        return _Product(-1, ((image.args[0], 1),)) if image.op == "neg" else _Product(1, ((image, 1),))

    def _factors(self, node: Node) -> _Product:
        terms = self._terms(node)
        return terms[0] if len(terms) == 1 and 1e-100 < abs(terms[0].scale) < 1e100 else self._whole(node)

    def _multiply(self, node: Node) -> _Sum:
        a, b = node.args
        if node.op == "mul" and not self._is_late(a):
            a, b = b, a
        if node.op == "div" and self._is_late(b) and self._divisors[b] > 1:
            return [self._factors(a).times(_Product(1, ((1 / self.image(b), 1),)))]
        exponent = 1 if node.op == "mul" else -1
        if not self._is_late(b) and all(self._absorbs(term, b) for term in self._terms(a)):
            return [term.times(self._whole(b), exponent) for term in self._terms(a)]
        return [self._factors(a).times(self._factors(b), exponent)]

    def _absorbs(self, term: _Product, multiplier: Node) -> bool:
        """Whether multiplying this term costs nothing per step."""
        binding = self._binding
        if not 1e-100 < abs(term.scale) < 1e100:
            return False
        tabulated = [binding.key(factor) for factor, _ in term.factors if binding.key(factor) is not factor]
        if (key := binding.key(multiplier)) is not None:
            return key in tabulated or all(binding.when(factor) is When.RUN for factor, _ in term.factors)
        if binding.when(multiplier) is When.RUN and any(key is not None for key in tabulated):
            return True
        early = [binding.when(factor) <= When.CELL for factor, _ in term.factors]
        return binding.when(multiplier) <= When.CELL and (abs(term.scale) != 1 or any(early) or not early)

    def _close_product(self, scale: float, factors: tuple[tuple[Node, int], ...]) -> Node:
        binding = self._binding
        groups: dict[Node | When, list[tuple[Node, int]]] = {When.RUN: [], When.CELL: []}
        late: list[tuple[Node, int]] = []
        for item in forms.monomial(factors):
            key, when = binding.key(item[0]), binding.when(item[0])
            if key is not None:
                groups.setdefault(key, []).append(item)
            else:
                groups.get(when, late).append(item)
        early = forms.product(groups.pop(When.RUN), const(scale))
        per_cell = groups.pop(When.CELL)
        columns = []
        for group in groups.values():
            columns.append(forms.product(group, ONE if per_cell else early))
            early = early if per_cell else ONE
        return forms.product([*((column, 1) for column in columns), *late], forms.product(per_cell, early))

    def _factored(self, terms: _Sum) -> _Sum:
        """Take late factors that several terms share out of them, as long as that saves operations."""
        while len(terms) > 1:
            sharing: dict[Node, list[int]] = {}
            sizes = []
            for index, (scale, factors) in enumerate(terms):
                late = [factor for factor, count in forms.monomial(factors) if self._is_late(factor)]
                sizes.append((len(late), abs(scale) != 1 or any(not self._is_late(f) for f, _ in factors)))
                for factor, count in forms.monomial(factors):
                    if count > 0 and factor in late and sum(sizes[-1]) > 1:
                        sharing.setdefault(factor, []).append(index)

            def saving(factor: Node, sharing: dict[Node, list[int]] = sharing, sizes: _Sizes = sizes) -> int:
                group = [sizes[index] for index in sharing[factor]]
                merged = sum(late == 1 for late, _ in group)  # What is left of these is one early sum.
                return sum(sum(size) > 2 for size in group) + max(merged - 1, 0) if len(group) > 1 else 0

            best = max(sharing, key=saving, default=None)
            if best is None or not saving(best):
                break
            rests = [terms[index].times(_Product(1, ((best, -1),))) for index in sharing[best]]
            inner = self._close_sum([_Product(scale, forms.monomial(factors)) for scale, factors in rests])
            terms = [term for index, term in enumerate(terms) if index not in sharing[best]]
            terms.append(_Product(1, ((best, 1), (inner, 1))))
        return terms

    def _close_sum(self, terms: _Sum) -> Node:
        terms = self._factored(terms)
        if len(terms) == 1:
            return self._close_product(*terms[0])
        binding = self._binding
        groups: dict[Node | When, Node] = {}
        late: list[tuple[bool, Node]] = []
        for scale, factors in terms:
            simple = abs(scale) == 1 and all(self._is_late(factor) for factor, _ in factors)
            subtract = scale < 0 and (simple or not factors)
            term = self._close_product(-scale if subtract else scale, factors)
            key, when = binding.key(term), binding.when(term)
            if key is None and when > When.CELL:
                late.append((subtract, term))
            else:
                group = When.CELL if key is None else key
                groups[group] = apply("sub" if subtract else "add", groups.get(group, ZERO), term)
        early = groups.pop(When.CELL, ZERO)
        if groups and binding.when(early) is When.RUN:
            first = next(iter(groups))
            groups[first], early = groups[first] + early, ZERO
        # Products first, so that each fuses with its addition, and a state last, as it dwarfs its increment.
        ordered = [(False, part) for part in (early, *groups.values()) if part is not ZERO]
        ordered += sorted(late, key=lambda item: item[1].op == "symbol")
        start = next((item for item in ordered if not item[0] and item[1].op != "symbol"), None)
        start = start or next((item for item in ordered if not item[0]), None)
        result = ZERO
        if start is not None:
            ordered.pop(next(index for index, item in enumerate(ordered) if item is start))
            result = start[1]
        for subtract, term in ordered:
            result = result - term if subtract else result + term
        return result


def _is_positive(node: Node, positive: Container[Node]) -> bool:
    """Whether it is made of positive constants alone, by sums and products."""
    parts = postorder([node], stop=positive)
    return all(x.value > 0 if x.op == "const" else x.op in ("add", "mul", "div") for x in parts)


def _log(x: Node, positive: Container[Node]) -> Node:
    """Of `c / x` without the division, so that it is the same logarithm for every `c`."""
    scale, factors = forms.factors(x)
    others = [(factor, count) for factor, count in factors if not _is_positive(factor, positive)]
    if len(others) == 1 and others[0][1] == -1 and 0 < scale < math.inf:
        return log(forms.product((f for f in factors if f not in others), const(scale))) - log(others[0][0])
    return log(x)


def _cheaper(node: Node, positive: Container[Node]) -> Node:
    """A function in terms of those that the back end computes on whole vectors."""
    if node.op == "log":
        return _log(node.args[0], positive)
    if node.op == "log10":
        return _log(node.args[0], positive) * (1 / math.log(10))
    if node.op == "tanh":
        twice = 2 * apply("max", apply("min", node.args[0], 20), -20)
        return (grown := twice * phi(twice)) / (grown + 2)
    if node.op != "pow":
        return node
    base, exponent = node.args
    if base.op == "const" and 0 < base.value < math.inf:
        return exp(exponent * math.log(base.value))
    if exponent.op != "const" or not math.isfinite(exponent.value) or exponent.value.is_integer():
        return apply("rough_pow", base, exponent)
    if (2 * exponent.value).is_integer() and abs(exponent.value) < 8:
        root = forms.power(base, int(abs(exponent.value))) * sqrt(base)
        return root if exponent.value > 0 else 1 / root
    return exp(exponent * _log(base, positive))


def regroup(kernel: Kernel, tables: bool) -> Kernel:
    regrouper = _Regrouper(kernel, tables)
    return kernel.rewritten(regrouper.image, regrouper.images)
