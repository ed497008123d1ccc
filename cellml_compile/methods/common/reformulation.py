"""Dynamic reformulation (Plank et al. 2008): what is too fast for the step is replaced by its equilibrium.

Each reduction is on while its rate times the step is above 1. At 1 an Euler step ends in equilibrium anyway, so
nothing jumps at a switch, and as the step shrinks the model's own equations come back.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cellml_compile.analysis import reductions
from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.exchange import independent_states
from cellml_compile.analysis.reductions import Lump, Pair, Reductions, Steady, as_node, rate_name
from cellml_compile.analysis.system import Linear, System
from cellml_compile.errors import UsageError
from cellml_compile.expr.blocks import branch
from cellml_compile.expr.node import TRUE, ZERO, Node, symbol
from cellml_compile.expr.ops import balanced, frozen, select, total
from cellml_compile.expr.symbols import DT
from cellml_compile.expr.text import listing
from cellml_compile.expr.walk import Rewriter
from cellml_compile.methods.options import REFORMULATE

_LEAST_FLOW = 1e-12
"""Added to each rate times the step, so that an equilibrium is defined where rates are zero."""


def reductions_of(system: System, options: Mapping[str, Any]) -> Reductions:
    groups = options.get(REFORMULATE.name, REFORMULATE.default)
    try:
        return Reductions() if isinstance(groups, str) else reductions.find_reductions(system, groups)
    except UsageError as error:
        raise UsageError(f"option {REFORMULATE.name}: {error}") from None


@dataclass(frozen=True)
class ReducedChain:
    """One step of a chain with lumps: its slow transitions, and then each lump to its equilibrium."""

    chain: Chain
    lumps: Sequence[Lump]
    dt: Node

    def _is_fast(self, pair: Pair) -> Node:
        return frozen((self.chain.rates[pair] + self.chain.rates[pair[::-1]]) * self.dt) > 1

    @property
    def rates(self) -> dict[tuple[int, int], Node]:
        """Zero within a pair while it is fast."""
        rates = dict(self.chain.rates)
        for pair in (pair for lump in self.lumps for pair in lump.pairs):
            rates |= {edge: select(self._is_fast(pair), 0, rates[edge]) for edge in (pair, pair[::-1])}
        return rates

    def settled(self, states: Sequence[Node]) -> list[Node]:
        """The states, with the sum of each part that fast pairs join shared out as in equilibrium."""
        whole = self.chain.total
        occupancies = [*states[: len(self.chain.states)]]
        occupancies += [] if whole is None else [whole - balanced("add", occupancies)]
        for lump in self.lumps:
            before = [occupancies[member] for member in lump.members]
            some_fast = balanced("or", map(self._is_fast, lump.pairs))
            for member, value in zip(
                lump.members, branch(some_fast, self._shared(lump, occupancies), before)
            ):
                occupancies[member] = value
        return occupancies[: len(self.chain.states)]

    def _shared(self, lump: Lump, occupancies: Sequence[Node]) -> list[Node]:
        # A slow pair splits the lump in two. Its rates cancel within each part, so they may as well be 1.
        flows = {
            rate_name(source, to): select(
                self._is_fast(pair), self.chain.rates[to, source] * self.dt + _LEAST_FLOW, 1
            )
            for pair in lump.pairs
            for to, source in (pair, pair[::-1])
        }
        weights = {i: as_node(form, flows) for i, form in reductions.equilibrium_weights(lump.pairs).items()}
        shared = []
        for member in lump.members:
            ways = reductions.paths(lump.pairs, member)
            joined = {i: balanced("and", [TRUE, *map(self._is_fast, ways[i])]) for i in lump.members}
            amount = total(select(joined[i], occupancies[i], 0) for i in joined)
            shared.append(
                amount * (weights[member] / total(select(joined[i], weights[i], 0) for i in joined))
            )
        return shared


def with_steady_states(system: System, steady: Sequence[Steady]) -> System:
    """The system in which an Euler step takes each of these states to its steady value, while it is fast.

    Every flux reads the one value that does so. What the state gains, its neighbours then lose.
    """
    if not steady:
        return system
    seen = Rewriter()
    rates, diagonal = {}, {}
    for part in steady:
        y, is_fast = part.state, DT * part.share * part.loss > 1
        values = {"y": y, "dt": DT, "share": part.share, "inflow": part.inflow, "loss": part.loss}
        value, mean = (as_node(form, values) for form in reductions.steady_values())
        seen.images[y] = select(is_fast, mean, y)
        rates[y] = select(is_fast, (value - y) / DT, part.share * (part.inflow - part.loss * y))
        diagonal[y] = select(is_fast, 0, system.diagonal[y])
    kept = {*independent_states(system), *rates}
    moved = [y for y in system.equations.rates if y not in kept]
    rates |= {y: seen(system.equations.rates[y]) for y in moved}
    linear = {y: Linear(*map(seen, system.linear[y])) for y in moved if y in system.linear}
    equations = replace(system.equations, rates={**system.equations.rates, **rates})
    reduced = replace(system, equations=equations, linear={**system.linear, **linear})
    changed = [y for y in moved if rates[y] is not system.equations.rates[y]]
    diagonal |= {y: reduced.jacobian[y].get(y, ZERO) for y in changed}
    return replace(reduced, diagonal={**system.diagonal, **diagonal})


def _definitions(system: System, nodes: Mapping[str, Node]) -> dict[str, str]:
    """Each node in one line, down to the model's own variables."""
    named = Rewriter({node: symbol(name) for node, name in system.equations.names.items()})
    return {
        label: "; ".join(listing({label: named(node)})).removeprefix(f"{label} = ")
        for label, node in nodes.items()
    }


def _describe_lump(system: System, lump: Lump) -> dict[str, Any]:
    names, weights = reductions.occupancy_names(lump.chain), reductions.equilibrium_weights(lump.pairs)
    edges = [edge for pair in lump.pairs for edge in (pair, pair[::-1])]
    conditions = [
        f"{names[a]} and {names[b]} while dt * ({rate_name(a, b)} + {rate_name(b, a)}) > 1"
        for a, b in lump.pairs
    ]
    return {
        "title": "Reduction: a lump in rapid equilibrium",
        "states": [names[member] for member in lump.members],
        "condition": "; ".join(conditions),
        "equation": " : ".join(names[i] for i in weights) + " = " + " : ".join(map(str, weights.values())),
        **_definitions(system, {rate_name(a, b): lump.chain.rates[b, a] for a, b in edges}),
    }


def _describe_steady(system: System, part: Steady) -> dict[str, Any]:
    value, mean = reductions.steady_values()
    return {
        "title": "Reduction: a nearly steady state",
        "states": [part.state.value],
        "condition": "while dt * share * loss > 1, where the rate of this state y is share * (inflow - loss * y)",
        "equation": f"y becomes {value}, and fluxes read {mean}",
        **_definitions(system, {"share": part.share, "inflow": part.inflow, "loss": part.loss}),
    }


def describe(system: System, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each reduction and its condition, as sections for `explain`."""
    found = reductions_of(system, options)
    lumps = [_describe_lump(system, lump) for lump in found.lumps]
    return lumps + [_describe_steady(system, part) for part in found.steady]
