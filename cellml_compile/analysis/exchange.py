"""Finds the gates and chains that exchange matter with another state, as a buffer's occupancy does with calcium."""

from __future__ import annotations

from cellml_compile.analysis.linearity import Dependence
from cellml_compile.analysis.system import System
from cellml_compile.expr import forms
from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import postorder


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
            mine = _fluxes([rates[y] for y in group], both, dependence)
            if not mine.isdisjoint(_fluxes([rates[pool]], both, dependence)):
                found.update(group)
    return found


def _fluxes(rates: list[Node], sides: list[int], dependence: Dependence) -> set[forms.Monomial]:
    """The products and sums under these rates that depend on both sides, without their constant factors."""
    nodes = [node for node in postorder(rates) if all(dependence.uses(node) & side for side in sides)]
    return {tuple(item for item in forms.factors(node)[1] if dependence.uses(item[0])) for node in nodes}
