"""The gates and chains whose rates stand still while clamps hold their levels, and so have an exact solution."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.rests import find_rests
from cellml_compile.analysis.system import System
from cellml_compile.expr.node import TRUE, ZERO, Node, symbol
from cellml_compile.expr.symbols import SWITCH_TIME
from cellml_compile.expr.walk import Rewriter, postorder
from cellml_compile.kernel.routines import Program, Routine
from cellml_compile.methods.common.sizes import losable

_LONGEST_CHAIN = 48
"""The exponential of a larger matrix costs more than the steps that it is set beside."""


class HeldChain(NamedTuple):
    first: int
    """Its place among the occupancies."""
    size: int
    has_rest: bool
    """Whether its last occupancy is no state."""
    is_open: bool
    edges: Sequence[tuple[int, int]]
    """Each rate's (to, from)."""
    term: int
    """Where the routine gives those rates, and then the total if there is a rest."""
    entry: int
    """Where its matrix starts, in a propagator."""


class Holds(NamedTuple):
    """What `holds.c.j2` needs. The routine gives the source and slope of each gate first."""

    places: Sequence[int]
    """The state of each occupancy, or -1. Gates come first."""
    gates: int
    chains: Sequence[HeldChain]
    entries: int
    signals: Sequence[int]
    """Those that must hold a level."""
    is_whole: bool
    """Whether every other state is clamped, so that no step need be taken."""
    switches_on_time: bool


def _chain_terms(chain: Chain) -> list[Node]:
    return [*chain.rates.values(), *([] if chain.total is None else [chain.total])]


def with_holds(system: System, program: Program) -> Program:
    """The program with the routine `held_terms` and the data `holds`, which is None if nothing is to be gained."""
    equations, without = system.equations, replace(program, data={**program.data, "holds": None})
    clamps, reset = equations.signals[1:], {symbol(each.variable) for each in equations.resets}
    if not clamps or not reset.isdisjoint(equations.clamped):
        return without
    levels = {clamp.level: number for number, clamp in enumerate(clamps, 1)}
    images = {part: ZERO for clamp in clamps for part in clamp.symbols[1:]}
    images |= {clamp.active: TRUE for clamp in clamps}
    images |= {y: clamp.level for clamp in clamps if (y := symbol(clamp.variable)) in equations.clamped}
    held, still = Rewriter(images), {*levels, *equations.parameters, *equations.tunables, SWITCH_TIME}
    # The method follows these below rounding, or warns that it cannot.
    barred = {*equations.clamped, *reset, *losable(system), *(y for y, _ in find_rests(system))}

    def is_exact(states: Iterable[Node], terms: Iterable[Node]) -> bool:
        nodes = postorder(map(held, terms))
        return barred.isdisjoint(states) and all(node in still for node in nodes if node.op == "symbol")

    schemes = [*system.chains, *(block.scheme for block in system.blocks if block.scheme)]
    chains = [c for c in schemes if c.size <= _LONGEST_CHAIN and is_exact(c.states, _chain_terms(c))]
    barred |= {y for chain in chains for y in chain.states}
    gates = [y for y, linear in system.linear.items() if is_exact([y], linear)]

    index = {y: at for at, y in enumerate(equations.rates)}
    places, terms = [index[y] for y in gates], [term for y in gates for term in system.linear[y]]
    layout, entries = [], len(terms)
    for chain in chains:
        has_rest, edges = chain.total is not None, list(chain.rates)
        layout.append(HeldChain(len(places), chain.size, has_rest, chain.is_open, edges, len(terms), entries))
        places += [*(index[y] for y in chain.states), *[-1] * has_rest]
        terms += _chain_terms(chain)
        entries += chain.size**2
    outputs = tuple(map(held, terms))
    read = set(postorder(outputs))
    signals = {levels[node] for node in read.intersection(levels)}
    if not signals:
        return without
    is_whole = not reset and len({*places} - {-1}) + len(equations.clamped) == len(index)
    signals |= {levels[held(y)] for y in equations.clamped if is_whole}
    holds = Holds(places, len(gates), layout, entries, sorted(signals), is_whole, SWITCH_TIME in read)
    routines = {**program.routines, "held_terms": Routine({}, outputs)}
    return replace(program, routines=routines, data={**program.data, "holds": holds})
