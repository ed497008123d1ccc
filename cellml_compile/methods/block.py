"""`sast1`, but each group of tightly coupled states takes one linearly implicit Euler step together.

A group's change `d` solves `(I - dt J) d = dt f`, where `J` holds the slopes within the group. Any weighted total
that its rates keep has `w f = 0` and so `w J = 0`. Then `w d = 0`: the step keeps it too, whatever the weights.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from cellml_compile.analysis.coupling import Group, coupled_groups
from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.node import ONE, ZERO, Node, symbol
from cellml_compile.expr.sparse import SparseLU
from cellml_compile.methods.be_chain import implicit_solve
from cellml_compile.methods.options import Groups
from cellml_compile.methods.problem import ChainStep, Problem, Updates
from cellml_compile.methods.registry import method
from cellml_compile.methods.sast1 import sast1

GROUPS = Groups("groups")
_LEAST_PIVOT = 0.5
"""Exchange and decay give pivots of 1 or more. Growth gives less, and near 0 the step would have no bound."""


def together(system: System, rates: Mapping[Node, Node], states: Sequence[Node], dt: Node) -> Updates:
    """One linearly implicit step of some states, with every other state held still."""
    index = {y: i for i, y in enumerate(states)}
    matrix = {(i, i): ONE for i in index.values()}
    for y, i in index.items():
        for x, slope in (system.jacobian[y] | {y: system.diagonal[y]}).items():
            if x in index:
                matrix[i, index[x]] = matrix.get((i, index[x]), ZERO) - dt * slope
    changes = SparseLU(len(states), matrix, _LEAST_PIVOT).solve([dt * rates[y] for y in states])
    return {y: y + change for y, change in zip(states, changes)}


def _groups(system: System, options: Mapping[str, Any]) -> list[Group]:
    if GROUPS.name not in options:
        return coupled_groups(system)
    named = options[GROUPS.name]
    return [Group(tuple(map(symbol, names)), f"the option {GROUPS.name}") for names in named if names]


def _coupled(system: System, options: Mapping[str, Any]) -> list[Node]:
    return [y for group in _groups(system, options) for y in group.states]


def _describe(system: System, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    parts: list[dict[str, Any]] = [
        {
            "title": f"Group {number}, advanced together",
            "states": [y.value for y in g.states],
            "why": g.reason,
        }
        for number, g in enumerate(_groups(system, options), 1)
    ]
    return parts or [{"title": "Groups", "states": "none outside Markov chains"}]


def block_step(problem: Problem, dt: Node, groups: Sequence[Sequence[Node]]) -> Updates:
    """The states of `problem.rates`, which may be any subset. A group is cut down to that subset."""
    system, updates = problem.system, sast1(problem, dt)
    for chain in system.chains:
        if all(y in problem.rates for y in chain.states):
            updates |= zip(
                chain.states, implicit_solve(ChainStep(chain, dict(chain.rates), dt, 1, {}, system))
            )
    for states in groups:
        if inside := [y for y in states if y in problem.rates]:
            updates |= together(system, problem.rates, inside, dt)
    return updates


@method("block", order=1, exact_gates=True, options=[GROUPS], describe=_describe, coupled=_coupled)
def block(problem: Problem, dt: Node) -> Updates:
    """Advance each group, and each chain that has no solver, by one sparse solve, and the rest as `sast1` does."""
    groups = [group.states for group in _groups(problem.system, problem.options)]
    if chained := [y for states in groups for y in states if problem.system.verdicts[y].kind == "markov"]:
        raise UsageError(
            f"option {GROUPS.name}: {chained[0].value} is in a Markov chain, which is a group of its own"
        )
    return block_step(problem, dt, groups)
