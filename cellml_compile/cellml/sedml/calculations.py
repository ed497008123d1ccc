"""Reads the mathematics of a change, a range or a data generator, and the variables that it uses."""

from __future__ import annotations

from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace

from lxml import etree

from cellml_compile.cellml.mathml import (
    MATHML,
    MAX_DERIVATIVE_ORDER,
    Derivative,
    MathReader,
    identifier,
    local_name,
    statements,
)
from cellml_compile.cellml.sedml.elements import Item
from cellml_compile.cellml.sedml.records import Calculation, VariableReference
from cellml_compile.cellml.xmltree import Element
from cellml_compile.errors import did_you_mean
from cellml_compile.expr.node import Node, const, symbol

_TIME, _RATE = 832, 834
_AGGREGATES = {"min": "nanmin", "max": "nanmax", "sum": "nansum", "product": "nanprod"}
_REDUCTIONS = {
    **{825: "nanmean", 828: "nanmax", 829: "nanmin", 844: "nansum", 846: "nanprod", 856: "nanmedian"},
    **{841: "mean", 830: "max", 840: "min", 845: "sum", 847: "prod", 857: "median"},
}
"""By KiSAO number."""


def read_calculation(item: Item, ranges: Collection[str] = ()) -> Calculation:
    """`ranges` may be used by their ids, with no `<variable>`."""
    item.holds_only("math", "listOfVariables", "listOfParameters")
    found = [each for math in item.children("math") for each in statements(math.element)]
    if len(found) != 1:
        raise item.fault(f"{item} needs one <math> that holds one expression")
    scope = _Scope(item, ranges)
    formula = MathReader(item.script).expression(scope.without_aggregates(found[0]), scope)
    return Calculation(formula, scope.used)


class _Scope:
    def __init__(self, item: Item, ranges: Collection[str]) -> None:
        self.item = item
        self.values = {key: each.number("value") for key, each in item.by_id("listOfParameters").items()}
        self.known = {key: VariableReference(None, key, "", "", 0, "", (), item.place) for key in ranges}
        self.known |= {key: _reference(each) for key, each in item.by_id("listOfVariables").items()}
        self.used: dict[str, VariableReference] = {}

    def variable(self, ci: Element) -> Node:
        if (name := identifier(ci)) in self.values:
            return const(self.values[name])
        self.used[name] = self.reference(ci)
        return symbol(name)

    def reference(self, ci: Element) -> VariableReference:
        if (name := identifier(ci)) not in self.known:
            hint = did_you_mean(name, [*self.known, *self.values]) or "Add it to <listOfVariables>."
            raise Item(ci, self.item.script).fault(
                f"{self.item} uses {name[:80]}, which it does not declare", hint
            )
        return self.known[name]

    def derivative(self, derivative: Derivative) -> Node:
        raise self.item.not_followed("a derivative in MathML")

    def without_aggregates(self, root: Element) -> Element:
        """A copy in which each `max(x)` and the like is the name of a reference that is reduced."""
        copy = etree.Element("math")
        copy.append(deepcopy(root))
        lines = self.item.script.tree.lines
        lines.update((new, lines[old]) for old, new in zip(root.iter(), copy[0].iter()))
        for head in list(copy.iter("{*}csymbol", "{*}min", "{*}max")):
            call = head.getparent()
            assert call is not None
            word = head.get("definitionURL", "").rpartition("#")[2] or identifier(head) or local_name(head)
            if (
                word in _AGGREGATES
                and len(call) == 2
                and local_name(call[1]) == "ci"
                and not self._is_value(call[1])
            ):
                name = f"{word}({identifier(call[1])})"
                self.known[name] = replace(self.reference(call[1]), reduction=_AGGREGATES[word], over=())
                call[:], call.tag, call.text = [], f"{MATHML}ci", name
            elif local_name(head) == "csymbol" or len(call) == 2:
                raise Item(head, self.item.script).not_followed(f"this use of the function {word[:40]}")
        return copy[0]

    def _is_value(self, ci: Element) -> bool:
        return identifier(ci) in self.values


def _reference(item: Item) -> VariableReference:
    is_time = item.kisao("symbol") == _TIME or item.text("symbol") == "urn:sedml:symbol:time"
    by_time = item.kisao("symbol2") == _TIME or item.text("symbol2") == "urn:sedml:symbol:time"
    is_rate = item.kisao("term") == _RATE and by_time
    reducing = "dimensionTerm" if item.text("dimensionTerm") else "term"
    reduction = _REDUCTIONS.get(item.kisao(reducing) or 0, "")
    understood = {
        "symbol": is_time,
        "term": is_rate,
        "symbol2": is_rate,
        "target2": False,
        "dimensionTerm": False,
    }
    for name, is_understood in (understood | ({reducing: True} if reduction else {})).items():
        if item.text(name) and not is_understood:
            raise item.not_followed(f'{name}="{item.text(name)[:80]}"')
    # OpenCOR marks a rate with an annotation.
    marked = item.element.findtext("{*}annotation//{*}variableDegree") or "0"
    degree = is_rate + int(min(max(item.finite(marked, "the degree"), 0), MAX_DERIVATIVE_ORDER + 1))
    own = item.text("target")[1:] if item.text("target").startswith("#") else ""
    target = None if is_time or own else item.target()
    over = tuple(each.required("target") for each in item.listed("listOfAppliedDimensions"))
    if degree and target is None:
        raise item.not_followed("the rate of what is no state")
    return VariableReference(
        target,
        own,
        item.text("modelReference"),
        item.text("taskReference"),
        degree,
        reduction,
        over,
        item.place,
    )
