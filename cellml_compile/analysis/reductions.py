"""What may be reduced while it is fast (Plank et al. 2008), and the reduced equations, derived with sympy.

A lump is a part of a chain whose reversible transitions form a tree. Detailed balance gives the share that each of
its states holds in equilibrium. A state is fit to be held steady if its net flux is linear in it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from cellml_compile.analysis.buffering import buffered_states
from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.exchange import independent_states
from cellml_compile.analysis.linearity import Dependence
from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.node import ONE, ZERO, Node, const, symbol
from cellml_compile.expr.ops import total
from cellml_compile.expr.walk import substitute

LEFT_OUT = "..."
"""Names the occupancy that a file leaves out, where the file gives it no name."""
LARGEST_LUMP = 8

Pair = tuple[int, int]
"""Two occupancies of a chain that pass probability both ways, the lower first."""


@dataclass(frozen=True)
class Lump:
    chain: Chain
    pairs: tuple[Pair, ...]

    @property
    def members(self) -> list[int]:
        return sorted({member for pair in self.pairs for member in pair})


@dataclass(frozen=True)
class Steady:
    """A state whose rate is `share * (inflow - loss * state)`. Only `share` depends on the state."""

    state: Node
    share: Node
    inflow: Node
    loss: Node


@dataclass(frozen=True)
class Reductions:
    lumps: tuple[Lump, ...] = ()
    steady: tuple[Steady, ...] = ()

    @property
    def states(self) -> list[Node]:
        """Those that may be put in equilibrium."""
        lumped = [y for lump in self.lumps for at, y in enumerate(lump.chain.states) if at in lump.members]
        return lumped + [part.state for part in self.steady]


def occupancy_names(chain: Chain) -> list[str]:
    return [y.value for y in chain.states] + [chain.implicit or LEFT_OUT] * (chain.total is not None)


def reversible_pairs(chain: Chain) -> list[Pair]:
    inner = chain.rates.keys() - chain.outer_rates
    return sorted((i, j) for i, j in inner if i < j and (j, i) in inner)


def reducible_chains(system: System) -> list[Chain]:
    """Not those that bind an ion: moving them to equilibrium would not move the ion."""
    free = set(independent_states(system)) - set(system.equations.clamped)
    return [chain for chain in system.chains if free.issuperset(chain.states)]


def steady_candidates(system: System) -> dict[Node, Steady]:
    equations, buffered = system.equations, buffered_states(system)
    dependence, found = Dependence(equations.rates), {}
    for y, (kind, _) in system.verdicts.items():
        if kind != "nonlinear" or y.value == equations.model.voltage or y in equations.clamped:
            continue
        if y in system.linear and system.diagonal[y] is not ZERO:
            found[y] = Steady(y, ONE, system.linear[y].source, -system.linear[y].slope)
        elif y in buffered and not dependence.curved(buffered[y].flux) & dependence.bit[y]:
            share, flux, slopes = buffered[y]
            found[y] = Steady(y, share, *substitute([flux, -slopes[y]], {y: ZERO}))
    return found


def are_coupled(system: System, a: Node, b: Node) -> bool:
    """Two such states cannot be held steady one by one."""
    return a in system.jacobian[b] or b in system.jacobian[a]


def paths(pairs: Iterable[Pair], start: int) -> dict[int, list[Pair]]:
    """The pairs on the way from `start` to each occupancy that they reach."""
    pairs, found = list(pairs), {start: []}  # type: ignore[var-annotated]
    for member in (pending := [start]):
        for pair in pairs:
            if member in pair and (other := sum(pair) - member) not in found:
                found[other] = [*found[member], pair]
                pending.append(other)
    return found


def _lump(system: System, names: Sequence[str]) -> Lump:
    listed = ", ".join(names)
    known = {chain.states: [*occupancy_names(chain), LEFT_OUT] for chain in system.chains}
    chain = next((chain for chain in system.chains if set(names) <= set(known[chain.states])), None)
    if chain is None or (LEFT_OUT in names and chain.total is None):
        raise UsageError(f"{listed} are not occupancies of one Markov chain")
    if chain not in reducible_chains(system):
        raise UsageError(
            f"the chain of {names[0]} binds an ion or is clamped, so no part of it can be lumped"
        )
    members = {min(known[chain.states].index(name), chain.size - 1) for name in names}
    pairs = tuple(pair for pair in reversible_pairs(chain) if members.issuperset(pair))
    if len(members) < 2 or paths(pairs, min(members)).keys() != members:
        raise UsageError(f"{listed} are not joined by reversible transitions")
    if len(pairs) >= len(members) or len(members) > LARGEST_LUMP:
        raise UsageError(f"a lump has at most {LARGEST_LUMP} states and no cycle, unlike {listed}")
    return Lump(chain, pairs)


def find_reductions(system: System, groups: Sequence[Sequence[str]]) -> Reductions:
    """Each group of names is a lump, or one state to hold steady."""
    lumps = tuple(_lump(system, names) for names in groups if len(names) > 1)
    taken = [(lump.chain.states, member) for lump in lumps for member in lump.members]
    if len(set(taken)) < len(taken):
        raise UsageError("two lumps share an occupancy")
    alone = [symbol(names[0]) for names in groups if len(names) == 1]
    candidates = steady_candidates(system) if alone else {}
    for index, y in enumerate(alone):
        if y not in candidates:
            raise UsageError(
                f"{y.value} cannot be held steady. That takes a state whose net flux is linear in it, and that "
                "is not the potential, a gate or an occupancy, nor clamped"
            )
        if other := [x.value for x in alone[:index] if are_coupled(system, x, y)]:
            raise UsageError(f"{other[0]} and {y.value} depend on each other, so only one can be held steady")
    return Reductions(lumps, tuple(candidates[y] for y in alone))


def rate_name(source: int, to: int) -> str:
    return f"k_{source + 1}_{to + 1}"


@lru_cache(maxsize=64)
def equilibrium_weights(pairs: tuple[Pair, ...]) -> Mapping[int, Any]:
    """What the occupancies of a lump are in proportion to, in equilibrium: products of its rates."""
    import sympy

    x = {member: sympy.Symbol(f"x{member}") for pair in pairs for member in pair}
    k = {(a, b): sympy.Symbol(rate_name(a, b)) for pair in pairs for a, b in (pair, pair[::-1])}
    first = next(iter(x.values()))
    balance = [k[a, b] * x[a] - k[b, a] * x[b] for a, b in pairs]
    (ratios,) = sympy.linsolve([*balance, first - 1], list(x.values()))
    below = sympy.lcm_list([sympy.denom(ratio) for ratio in ratios])
    return {member: sympy.cancel(ratio * below) for member, ratio in zip(x, ratios)}


@lru_cache(maxsize=1)
def steady_values() -> tuple[Any, Any]:
    """The value at which the net flux is zero, and the one whose flux takes the state there in one step."""
    import sympy

    y, seen, share, inflow, loss, dt = sympy.symbols("y seen share inflow loss dt")
    (steady,) = sympy.solve(inflow - loss * y, y)
    (mean,) = sympy.solve(y + dt * share * (inflow - loss * seen) - steady, seen)
    return steady, steady + sympy.factor(mean - steady)


def as_node(form: Any, values: Mapping[str, Node]) -> Node:
    """A rational expression of sympy's, on these values for its symbols."""
    if form.is_Symbol:
        return values[form.name]
    if form.is_Number:
        return const(float(form))
    args = [as_node(arg, values) for arg in form.args]
    if form.is_Pow:
        return args[0] ** args[1]
    return total(args) if form.is_Add else math.prod(args[1:], start=args[0])
