"""Lookup tables over voltage.

After this pass, each largest subexpression of one membrane potential is an item of a "lookup" node, or is at
most two cheap operations away from such items. Columns that only one side of a branch needs are looked up
there. A column is never formed as the product of two others: sums of columns interpolate exactly as their
terms do, so fluxes that cancel in the model cancel with tables too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from cellml_compile.expr import forms
from cellml_compile.expr.blocks import matvec_operands
from cellml_compile.expr.derive import SEAM
from cellml_compile.expr.functions import COMPARISONS
from cellml_compile.expr.node import Node, apply, const, intern
from cellml_compile.expr.ops import sign, total
from cellml_compile.expr.walk import Rewriter, dependents, postorder, substitute
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.kernel.kernel import TABLE_KEY, Kernel, Table
from cellml_compile.kernel.scopes import Scope, assign_scopes

_CHEAP = frozenset(("add", "sub", "mul", "neg"))
_COLUMN_COST = 2
"""What reading a column costs, in additions."""


def _candidates(kernel: Kernel, binding: Binding) -> list[Node]:
    """The numbers that depend on one potential alone and are needed by something that does not."""
    wanted = set(kernel.updates)
    order = postorder(kernel.updates)
    for node in reversed(order):
        if binding.key(node) is None or (node.is_boolean and node in wanted) or node.op == "potential":
            wanted.update(node.args)
    keyed = [node for node in order if node in wanted and binding.key(node) is not None]
    return [node for node in keyed if not node.is_boolean and node.op != "potential"]


class _Chooser:
    """Decides, for each candidate, between a column of its own and a short way from other columns."""

    def __init__(self, binding: Binding, candidates: Sequence[Node], weighted: bool) -> None:
        self._binding, self._weighted = binding, weighted
        self._multiples: dict[forms.Monomial, tuple[float, Node]] = {}
        self.columns: dict[Node, None] = {}
        self.derived: dict[Node, tuple[Node, Node]] = {}
        """Each as an early factor, and what that multiplies."""
        self._weights: dict[forms.Monomial, set[forms.Monomial]] = {}
        for _, weight, shape in map(self._parts, candidates):
            self._weights.setdefault(shape, set()).add(weight)
        for node in candidates:
            self._add(node)

    def _parts(self, node: Node) -> tuple[float, forms.Monomial, forms.Monomial]:
        """A node as a literal, times factors that are known when a run starts, times the others."""
        scale, factors = forms.factors(node)
        early = tuple(item for item in factors if self._binding.when(item[0]) is When.RUN)
        return scale, early, tuple(item for item in factors if item not in early)

    def _add(self, node: Node) -> None:
        if self._cost(node, _COLUMN_COST) <= _COLUMN_COST:
            return
        scale, weight, shape = self._parts(node)
        # A weight may be zero, so a column that several share has none.
        if len(self._weights[shape]) > 1 or (weight and not self._weighted):
            factor, known = forms.product(weight, const(scale)), forms.product(shape)
        else:
            known_scale, known = self._multiples.setdefault(shape, (scale, node))
            factor = const(scale / known_scale)
        if known is not node:
            self.derived[node] = factor, known
        if self._cost(known, _COLUMN_COST) > _COLUMN_COST:
            self.columns[known] = None

    def _cost(self, node: Node, limit: int) -> int:
        if node in self.columns or node.op == "potential" or self._binding.when(node) is When.RUN:
            return 0
        if node in self.derived:
            return 1
        if node.op not in _CHEAP or limit == 0:
            return _COLUMN_COST + 1
        if node.op == "mul" and all(self._binding.key(arg) is not None for arg in node.args):
            return _COLUMN_COST + 1
        return 1 + sum(self._cost(arg, limit - 1) for arg in node.args)


def _tabulate_matrices(kernel: Kernel, binding: Binding) -> Kernel:
    def rule(old: Node, new: Node) -> Node:
        if old.op != "matvec":
            return new
        rows, _ = matvec_operands(old)
        keys = {binding.key(entry) for row in rows for entry in row if binding.when(entry) is not When.RUN}
        if len(keys) != 1 or (key := keys.pop()) is None:
            return new
        columns = substitute((entry for column in zip(*rows) for entry in column), {key: TABLE_KEY})
        return intern("lookup", (rewriter(key), *matvec_operands(new)[1]), Table(tuple(columns), len(rows)))

    rewriter = Rewriter(rule=rule)
    return kernel.rewritten(rewriter, rewriter.images)


def tabulate(kernel: Kernel, weighted: bool = True) -> Kernel:
    """Unless columns may be `weighted` by tunable constants, to set a conductance mostly refills no table."""
    binding = Binding(kernel.parameters, tables=True)
    kernel = _tabulate_matrices(kernel, binding)
    chooser = _Chooser(binding, _candidates(kernel, binding), weighted)

    # First mark each column in place, to learn its scope; then gather the marks into lookups.
    def mark(old: Node, new: Node) -> Node:
        key = binding.key(old)
        if old in chooser.columns and key is not None:
            return intern("column", (marker(key),), (old, key))
        if old in chooser.derived:
            factor, known = chooser.derived[old]
            return factor * marker(known)
        return new

    marker = Rewriter(rule=mark)
    kernel = kernel.rewritten(marker, marker.images)
    scopes = assign_scopes(kernel.updates)
    groups: dict[tuple[Node, Scope], list[Node]] = {}
    for node in postorder(kernel.updates):
        if node.op == "column":
            groups.setdefault((node.args[0], scopes[node]), []).append(node)

    names = dict(kernel.names)
    places: dict[Node, tuple[Table, int]] = {}
    for marks in groups.values():
        at_key = Rewriter({marks[0].value[1]: TABLE_KEY})
        table = Table(tuple(at_key(node.value[0]) for node in marks))
        places |= {node: (table, index) for index, node in enumerate(marks)}
        names |= {new: kernel.names[old] for old, new in at_key.images.items() if old in kernel.names}

    def gather(old: Node, new: Node) -> Node:
        if old not in places:
            return new
        table, index = places[old]
        return intern("item", (intern("lookup", new.args, table),), index)

    gatherer = Rewriter(rule=gather)
    return replace(kernel, names=names).rewritten(gatherer, gatherer.images)


def jump_mark(table: Table) -> Node:
    """A number that changes wherever a column may jump or bend, however briefly."""
    marks, keyed = [], dependents(table.columns, [TABLE_KEY])
    for node in postorder(table.columns):
        if node in keyed and node.op in ("floor", "ceil", "trunc"):
            marks.append(node)
        elif node in keyed and node.op == "rem":
            marks.append(apply("trunc", node.args[0] / node.args[1]))
        elif node in keyed and (node.op in COMPARISONS or node.op == "abs") and SEAM not in node.args:
            gap = node.args[0] - (node.args[1] if node.op != "abs" else 0)
            marks.append(sign(gap))
    return total(math.sqrt(index + 0.5) * mark for index, mark in enumerate(dict.fromkeys(marks)))
