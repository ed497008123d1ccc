"""Which states can fall to almost nothing and grow again from what is left, as a population does."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from cellml_compile.analysis.system import System
from cellml_compile.expr import forms
from cellml_compile.expr.node import ONE, Node, const, symbol
from cellml_compile.expr.signs import signs
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from cellml_compile.expr.walk import dependents, postorder, symbol_names
from cellml_compile.model.graphs import strong_components


class Growth(NamedTuple):
    amounts: list[Node]
    """States that gain only by terms that do not cancel. However small they get, they are never mere rounding."""
    groups: list[list[Node]]
    """The states that can grow from a trace. Those of a group fall and grow together."""


def vanish_together(system: System, states: Collection[Node]) -> bool:
    rates = [system.equations.rates[y] for y in states]
    found = signs(rates, dict.fromkeys(states, 0))
    return all(found[rate] == 0 for rate in rates)


def _amounts(system: System, candidates: Sequence[Node]) -> list[Node]:
    rates = system.equations.rates
    outputs = [rates[y] for y in candidates]
    on_states = dependents(outputs, rates)
    inputs = {node: 1 for node in postorder(outputs) if node not in on_states and node.op != "const"}
    amounts = list(candidates)
    while True:
        assumed = inputs | dict.fromkeys(amounts, 1)
        kept = [y for y in amounts if signs([rates[y]], assumed | {y: 0})[rates[y]] in (0, 1)]
        if kept == amounts:
            return amounts
        amounts = kept


def _feeds_itself(system: System, y: Node, assumed: dict[Node, int | None]) -> bool:
    """Whether any term of its rate may be a gain that grows with it."""
    terms = [
        forms.product(term, const(scale)) for term, scale in forms.terms(system.equations.rates[y]).items()
    ]
    own = dependents(terms, [y]).intersection(terms)
    found = signs([system.diagonal[y], *own], assumed)
    return found[system.diagonal[y]] not in (0, -1) and any(found[term] not in (0, -1) for term in own)


def _loops(system: System, states: Sequence[Node]) -> list[list[Node]]:
    """The groups of several states that act on one another, in a way that can change during a run."""
    loops, varying = [], {TIME, SWITCH_TIME, *system.equations.rates}
    varying |= {s.level for s in system.equations.signals if symbol(s.variable) not in varying}
    for names in strong_components({y.value: [x.value for x in system.jacobian[y]] for y in states}):
        group = list(map(symbol, names))
        entries = [system.jacobian[y].get(x, ONE) for y in group for x in group]
        if len(group) > 1 and not varying.isdisjoint(postorder(entries)):
            loops.append(group)
    return loops


def find_growth(system: System, fixed: Collection[Node]) -> Growth:
    """`fixed` holds the states whose size is known, such as occupancies."""
    equations = system.equations
    free = [y for y in equations.rates if y not in fixed or vanish_together(system, [y])]
    amounts = _amounts(system, free)
    assumed: dict[Node, int | None] = dict.fromkeys(amounts, 1)
    # A reset may turn the sign of a constant, and between two calls so may the user.
    assumed |= {symbol(reset.variable): None for reset in equations.resets if reset.value.op != "const"}
    assumed |= {y: None for y in amounts if equations.rates[y].op == "const"}
    as_given = assumed | {p: 1 for p, default in equations.parameters.items() if default.value > 0}
    as_given |= {x: 1 for x, each in equations.tunables.items() if each.default > 0}
    scaled = {reset.variable for reset in equations.resets if reset.variable in symbol_names([reset.value])}
    looped = {y for group in _loops(system, amounts) for y in group}
    groups = []
    for y in amounts:
        alone = vanish_together(system, [y])
        if equations.model.knows_scale and not alone:
            continue  # In an excitable cell, what is fed from outside starts afresh in each beat.
        known = (assumed if alone else as_given) | {y: 1}
        if y in looped or _feeds_itself(system, y, known) or (alone and y.value in scaled):
            groups.append([y])
    # Whatever feeds a state that nothing acts back on, it grows from a trace if its own slope turns positive.
    positive = dict.fromkeys((y for y, rate in equations.rates.items() if rate.op != "const"), 1) | as_given
    for name, *others in strong_components(
        {y.value: [x.value for x in row] for y, row in system.jacobian.items()}
    ):
        y = symbol(name)
        if not others and y in free and [y] not in groups and _feeds_itself(system, y, positive):
            groups.append([y])
    for group in _loops(system, free):
        if set(group).isdisjoint(amounts) and vanish_together(system, group):
            groups.append(group)
    if system.filed:  # The signs of the file's constants may show more.
        taken = {y for group in groups for y in group}
        groups += [group for group in find_growth(system.filed, fixed).groups if taken.isdisjoint(group)]
    return Growth(amounts, groups)
