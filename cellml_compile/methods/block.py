"""`sast1`, but each group of tightly coupled states takes one linearly implicit step together.

Both sides of a flux within a group see the same amount, so the step keeps any weighted total that the group's
rates keep, without knowing the weights.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cellml_compile.analysis.coupling import CoupledGroup, coupled_groups
from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.node import Node, symbol
from cellml_compile.methods.be_chain import implicit_solve
from cellml_compile.methods.common.implicit import linearised, linearly_implicit
from cellml_compile.methods.options import Groups
from cellml_compile.methods.problem import ChainStep, Problem, Updates
from cellml_compile.methods.registry import method
from cellml_compile.methods.sast1 import sast1

GROUPS = Groups("groups")


def _groups(system: System, options: Mapping[str, Any]) -> list[CoupledGroup]:
    if GROUPS.name not in options:
        return coupled_groups(system)
    named = options[GROUPS.name]
    return [CoupledGroup(tuple(map(symbol, names)), f"the option {GROUPS.name}") for names in named if names]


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


@method(
    "block",
    order=1,
    exact_gates=True,
    options=[GROUPS],
    describe=_describe,
    coupled=_coupled,
    work=1.2,
    linearises=True,
)
def block(problem: Problem, dt: Node) -> Updates:
    """Advance each group, and each chain that has no solver, by one sparse solve, and the rest as `sast1` does."""
    system, updates = problem.system, sast1(problem, dt)
    for chain in system.chains:
        if chain.states[0] in problem.rates:
            updates |= zip(
                chain.states, implicit_solve(ChainStep(chain, dict(chain.rates), dt, 1, {}, system))
            )
    for states in (group.states for group in _groups(system, problem.options)):
        if chained := [y.value for y in states if system.verdicts[y].kind == "markov"]:
            raise UsageError(f"option {GROUPS.name}: {chained[0]} is in a Markov chain, a group of its own")
        rates = {y: problem.rates[y] for y in states}
        updates |= linearly_implicit(*linearised(system, rates, states, dt), states, dt)
    return updates
