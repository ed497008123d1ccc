"""Finds the gates and chains that exchange matter with another state, as a buffer's occupancy does with calcium."""

from __future__ import annotations

from cellml_compile.analysis.linearity import Dependence
from cellml_compile.analysis.system import System
from cellml_compile.expr.node import Node


def independent_states(system: System) -> list[Node]:
    """The states of the gates and chains that pass no matter to the others, and so may step at other moments."""
    bound = _exchanging(system)
    return [y for y, (kind, _) in system.verdicts.items() if kind != "nonlinear" and y not in bound]


def _exchanging(system: System) -> set[Node]:
    """Those with a flux that takes from a concentration: one that is a term of their rate and of the other's."""
    rates, model = system.equations.rates, system.equations.model
    dependence = Dependence(rates)
    pools = [
        y for y, (kind, _) in system.verdicts.items() if kind == "nonlinear" and y.value != model.voltage
    ]
    found: set[Node] = set()
    for group in [*([y] for y in system.gates), *(chain.states for chain in system.chains)]:
        own = dependence.mask(group)
        for pool in pools:
            both = [own, dependence.bit[pool]]
            if not (
                dependence.uses(rates[pool]) & own and any(dependence.uses(rates[y]) & both[1] for y in group)
            ):
                continue
            if dependence.share_a_flux([rates[y] for y in group], [rates[pool]], both):
                found.update(group)
    return found
