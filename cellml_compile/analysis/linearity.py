"""Which states a node depends on, in which it is linear, and its coefficients where it is."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Sequence

from cellml_compile.expr import forms
from cellml_compile.expr.forms import SUMS, Monomial, Terms
from cellml_compile.expr.node import ONE, ZERO, Node
from cellml_compile.expr.ops import select
from cellml_compile.expr.walk import postorder

Affine = dict[Node, Terms]
"""The coefficient of each state. `ONE` is the key of the constant part."""


class Dependence:
    """Sets of states, as bits, for any node."""

    def __init__(self, states: Iterable[Node]) -> None:
        self.bit = {state: 1 << index for index, state in enumerate(states)}
        self._states = list(self.bit)
        self._uses: dict[Node, int] = dict(self.bit)
        self._curved: dict[Node, int] = dict.fromkeys(self.bit, 0)

    def uses(self, root: Node) -> int:
        """The states that occur in a node."""
        uses, curved = self._uses, self._curved
        for node in () if root in uses else postorder([root], stop=uses):
            used = bent = 0
            for arg in node.args:
                used |= uses[arg]
                bent |= curved[arg]
            if node.op == "mul":
                bent |= uses[node.args[0]] & uses[node.args[1]]
            elif node.op == "div":
                bent |= uses[node.args[1]]
            elif node.op not in ("add", "sub", "neg", "select", "potential"):
                bent = used
            uses[node], curved[node] = used, bent
        return uses[root]

    def curved(self, root: Node) -> int:
        """The states in which a node is not linear."""
        self.uses(root)
        return self._curved[root]

    def mask(self, states: Iterable[Node]) -> int:
        return sum(self.bit[state] for state in states)

    def outside(self, bits: int) -> Container[Node]:
        """The nodes that use none of these states."""
        return _Outside(self, bits)

    def states(self, bits: int) -> list[Node]:
        found = []
        while bits:
            found.append(self._states[(bits & -bits).bit_length() - 1])
            bits &= bits - 1
        return found

    def share_a_flux(self, ours: Sequence[Node], theirs: Sequence[Node], sides: Sequence[int]) -> bool:
        """Whether a product or sum that depends on both `sides` is under both rates, but for constant factors."""

        def fluxes(rates: Sequence[Node]) -> set[Monomial]:
            nodes = [node for node in postorder(rates) if all(self.uses(node) & side for side in sides)]
            return {tuple(item for item in forms.factors(node)[1] if self.uses(item[0])) for node in nodes}

        return not fluxes(ours).isdisjoint(fluxes(theirs))


def add_terms(target: Terms, other: Terms, weight: float = 1.0) -> Terms:
    """`target + weight * other`, in place."""
    for term, coefficient in other.items():
        forms.add_term(target, term, weight * coefficient)
    return target


class _Outside:
    def __init__(self, dependence: Dependence, mask: int) -> None:
        self._dependence, self._mask = dependence, mask

    def __contains__(self, node: object) -> bool:
        return isinstance(node, Node) and not self._dependence.uses(node) & self._mask


class Coefficients:
    """Reads nodes as linear in a set of states, with coefficients in which equal terms cancel."""

    def __init__(self, dependence: Dependence) -> None:
        self._dependence = dependence
        self._origins: dict[Monomial, tuple[float, Node]] = {(): (1.0, ONE)}

    def of(
        self, roots: Sequence[Node], states: Sequence[Node], is_slack: Callable[[Node], bool] | None = None
    ) -> list[Affine] | None:
        """The roots' coefficients, or None unless every root is linear in the states jointly.

        With `is_slack`, what is not linear becomes part of a coefficient: of two factors, one that it names.
        """
        outside = self._dependence.outside(self._dependence.mask(states))
        known: dict[Node, Affine] = {state: {state: {(): 1.0}} for state in states}
        for node in postorder(roots, stop=outside):
            if node not in known:
                form = self._step(node, known)
                if form is None and is_slack:
                    form = self._loose_step(node, known, is_slack)
                if form is None:
                    return None
                known[node] = form
        return [self._form(root, known) for root in roots]

    def terms(self, node: Node) -> Terms:
        return forms.terms(node, self._origins)

    def times(self, a: Terms, b: Terms) -> Terms:
        result: Terms = {}
        for first, x in a.items():
            for second, y in b.items():
                term = forms.monomial(first + second)
                if term not in self._origins:
                    (u, p), (v, q) = self._origins[first], self._origins[second]
                    self._origins[term] = (u * v, p * q)
                forms.add_term(result, term, x * y)
        return result

    def node(self, terms: Terms) -> Node:
        """A sum as a node, built from the model's own subexpressions."""
        result = ZERO
        for term, coefficient in sorted(terms.items(), key=lambda item: item[1] < 0):
            scale, origin = self._origins[term]
            weight = coefficient / scale
            size = 1.0 if abs(abs(weight) - 1) < 1e-15 else abs(weight)
            result = result + size * origin if weight > 0 else result - size * origin
        return result

    def _form(self, node: Node, known: dict[Node, Affine]) -> Affine:
        return known[node] if node in known else {ONE: self.terms(node)}

    def _step(self, node: Node, known: dict[Node, Affine]) -> Affine | None:
        a, b = node.args[0], node.args[-1]
        if node.op in SUMS:
            return _added(self._form(a, known), self._form(b, known), 1 if node.op == "add" else -1)
        if node.op == "neg":
            return _added({}, known[a], -1)
        if node.op == "mul" and a not in known:
            a, b = b, a
        if node.op in ("mul", "div") and b not in known:
            factor = self.terms(b if node.op == "mul" else 1 / b)
            return {state: self.times(terms, factor) for state, terms in known[a].items()}
        if node.op == "select" and a not in known:
            yes, no = self._form(node.args[1], known), self._form(b, known)
            return _added(self._only_if(a, True, yes), self._only_if(a, False, no), 1)
        return None

    def _loose_step(self, node: Node, known: dict[Node, Affine], is_slack: Callable[[Node], bool]) -> Affine:
        if node.op == "select":
            rest = node.args[1:]
        elif node.op == "div" or (node.op == "mul" and is_slack(node.args[1])):
            rest = node.args[:1]
        else:
            rest = node.args[1:] if node.op == "mul" else ()
        linear = {arg: known[arg] for arg in rest if arg in known}
        return (self._step(node, linear) if linear else None) or {ONE: self.terms(node)}

    def _only_if(self, condition: Node, holds: bool, form: Affine) -> Affine:
        result: Affine = {}
        for state, terms in form.items():
            result[state] = {}
            for term, coefficient in terms.items():
                scale, origin = self._origins[term]
                sides = (origin, ZERO) if holds else (ZERO, origin)
                add_terms(result[state], self.terms(select(condition, *sides)), coefficient / scale)
        return result


def _added(a: Affine, b: Affine, weight: float) -> Affine:
    result = dict(a)
    for state, terms in b.items():
        result[state] = add_terms(dict(a.get(state, {})), terms, weight)
    return result
