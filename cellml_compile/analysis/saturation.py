"""The values at which small states still matter, such as the `K` of `x / (x + K)`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from cellml_compile.analysis.equations import Equations
from cellml_compile.expr import forms
from cellml_compile.expr.node import ONE, ZERO, Node, apply, const
from cellml_compile.expr.ops import select, smallest, total
from cellml_compile.expr.walk import postorder

_MOST_STATES = 8
"""A term or a sum of more states than this is not looked into, which keeps the work in step with a model's size."""
_Reads = Mapping[Node, frozenset[Node]]


class _Power(NamedTuple):
    """`scale * y ** exponent`, but for its sign."""

    scale: Node
    exponent: Node


def _as_power(term: Node, y: Node, reads: _Reads) -> _Power | None:
    """What a state gives to a term by itself, with whatever is added to it left out."""
    found: dict[Node, _Power | None] = {}
    for node in postorder([term]):
        parts = [found[arg] for arg in node.args]
        own = [part for arg, part in zip(node.args, parts) if y in reads[arg]]
        found[node] = None
        if y not in reads[node]:
            found[node] = _Power(node, ZERO)
        elif node is y:
            found[node] = _Power(ONE, ONE)
        elif node.op == "select":
            found[node] = next((part for part in parts[1:] if part and part.exponent is not ZERO), None)
        elif node.op in ("add", "sub", "neg", "abs", "max", "min", "potential"):
            found[node] = own[0]
        elif (a := parts[0]) and (b := parts[-1]):
            if node.op == "mul":
                found[node] = _Power(a.scale * b.scale, a.exponent + b.exponent)
            elif node.op == "div":
                found[node] = _Power(a.scale / b.scale, a.exponent - b.exponent)
            elif node.op == "sqrt" or (node.op == "pow" and y not in reads[node.args[1]]):
                times = const(0.5) if node.op == "sqrt" else b.scale
                found[node] = _Power(apply("pow", abs(a.scale), times), a.exponent * times)
    return found[term]


def _balances(nodes: Iterable[Node]) -> Iterator[list[Node]]:
    """Terms whose ratio decides a value, however small they are."""
    sums: dict[Node, None] = {}
    for node in nodes:
        if node.op in ("exp", "phi", "tanh", "atan"):
            yield [node.args[0], ONE]
        elif node.op in ("lt", "le", "min", "max"):
            yield list(node.args)
        elif node.op in ("div", "pow", "sqrt", "log"):
            inner = node.args[1] if node.op == "div" else node.args[0]
            if node.op != "pow" or (forms.whole_exponent(node) or 0) <= 0:
                sums |= {factor: None for factor, _ in forms.factors(inner)[1] if factor.op in forms.SUMS}
    for node in sums:
        yield [forms.product(term, const(scale)) for term, scale in forms.terms(node).items()]


def half_saturations(equations: Equations, outputs: Iterable[Node]) -> dict[Node, Node]:
    """For each state, the least value above zero at which a term of it equals the others of its sum.

    A model with a membrane potential has none: its concentrations stay near the values that matter.
    """
    if equations.model.knows_scale:
        return {}
    moving = {y: at for at, (y, rate) in enumerate(equations.rates.items()) if rate is not ZERO}
    reads: dict[Node, frozenset[Node]] = {}

    def note(roots: Iterable[Node]) -> None:
        for node in list(postorder(roots, stop=reads)):
            own = [node] if node in moving else []
            reads[node] = frozenset(own).union(*(reads[arg] for arg in node.args))

    found: dict[Node, dict[Node, None]] = {}
    for terms in _balances(postorder(outputs)):
        note(terms)
        steady = [term for term in terms if not reads[term]]
        rivals = terms if len(terms) - len(steady) <= _MOST_STATES else steady
        for term in (term for term in terms if len(reads[term]) <= _MOST_STATES):
            for y in sorted(reads[term], key=moving.__getitem__):
                rest = total(abs(other) for other in rivals if y not in reads[other])
                if rest is not ZERO and (power := _as_power(term, y, reads)) and power.exponent is not ZERO:
                    found.setdefault(y, {})[apply("pow", rest / abs(power.scale), 1 / power.exponent)] = None
    return {y: smallest(select(x > 0, x, math.inf) for x in values) for y, values in found.items()}
