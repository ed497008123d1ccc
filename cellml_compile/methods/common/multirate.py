"""States that move at multiples of the step: the groups of `tmsd`, and the two-step methods as its simplest case.

A gate or chain takes one long step in the middle of its period, so that the others see it as much ahead as behind.
Any other state is held: the others see it as it was at the start of its period, while it accumulates its rate at
every step. Both sides of a flux then get the same amount, and what depends on held states alone is computed once
in a period.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping

from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.blocks import branch
from cellml_compile.expr.node import ZERO, Node, symbol
from cellml_compile.expr.symbols import DT
from cellml_compile.expr.walk import substitute
from cellml_compile.kernel.periods import is_middle, steps_in
from cellml_compile.methods.common.precision import increment
from cellml_compile.methods.options import MULTIPLE, Multiples
from cellml_compile.methods.problem import Updates
from cellml_compile.methods.registry import Method

GROUPS = Multiples("groups", search="groups")


def group_multiples(system: System, groups: Mapping[str, Collection[str]]) -> dict[Node, int]:
    """The multiple of each state that has one above 1. A chain goes as a whole where one of its states goes."""
    multiples = {symbol(name): int(multiple) for multiple, names in groups.items() for name in names}
    ladder = sorted(set(multiples.values()))
    for shorter, longer in itertools.pairwise(ladder):
        if longer % shorter:
            raise UsageError(
                f"option groups: each multiple must divide the next, and {shorter} and {longer} do not"
            )
    for chain in system.chains:
        named = {multiples[y]: y.value for y in chain.states if y in multiples}
        if len(named) > 1:
            names = " and ".join(list(named.values())[:2])
            raise UsageError(f"option groups: {names} are in one Markov chain, and so must be in one group")
        multiples |= dict.fromkeys(chain.states, *named) if named else {}
    clamped = system.equations.clamped
    return {y: multiple for y, multiple in multiples.items() if multiple > 1 and y not in clamped}


def two_step_multiples(system: System, method: Method) -> dict[Node, int]:
    """The option `multiple` makes one group, of the states that the method advances stably at any step."""
    multiple = 1 if method.base.multirate else int(method.options.get(MULTIPLE.name, 1))
    coupled = method.base.coupled(system, method.options) if method.base.coupled else ()
    stable = [y for y in system.gates if method.base.exact_gates and y not in coupled]
    stable += [y for chain in system.chains for y in chain.states if method.solver]
    return dict.fromkeys(stable, multiple) if multiple > 1 else {}


def long_steps(updates: Updates, multiples: Mapping[Node, int], single: bool) -> Updates:
    """The updates, with one long step in each period for the states that have a multiple."""
    result = dict(updates)
    for multiple in sorted({multiples[y] for y in updates if y in multiples}):
        group = [y for y in updates if multiples.get(y) == multiple]
        taken = substitute((updates[y] for y in group), {DT: DT * steps_in(multiple)})
        if single:
            changes = branch(is_middle(multiple), list(map(increment, group, taken)), [ZERO] * len(group))
            result |= {y: y + change for y, change in zip(group, changes)}
        else:
            result |= zip(group, branch(is_middle(multiple), taken, group))
    return result
