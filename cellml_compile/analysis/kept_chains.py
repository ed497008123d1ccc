"""Keeps a file's chains in a build that leaves constants open or takes a clamp.

Such a build serves every value, and some value may make a chain leak, feed it, or make a rate depend on its own
states. The chain is then an open one: as exact as before at the file's values, and right at all others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from cellml_compile.analysis.chains import Chain, ChainFinder, linked_groups
from cellml_compile.analysis.equations import Equations
from cellml_compile.analysis.linearity import Dependence
from cellml_compile.analysis.probe_points import ProbePoints
from cellml_compile.expr.node import NAN, Node
from cellml_compile.expr.walk import Rewriter


def with_kept_chains(
    equations: Equations, finder: ChainFinder, candidates: Sequence[Node], found: list[Chain]
) -> list[Chain]:
    """The chains that `finder` has `found` among the `candidates`, and those that hold at the file's values."""
    if not equations.parameters and len(equations.signals) < 2:
        return found
    as_filed = Rewriter({**equations.parameters, **{signal.level: NAN for signal in equations.signals}})
    rates = {y: as_filed(rate) for y, rate in equations.rates.items()}
    filed = replace(equations, rates=rates, values={n: as_filed(x) for n, x in equations.values.items()})
    dependence, voltage = Dependence(rates), equations.model.voltage
    linear = [y for y in rates if y.value != voltage and not dependence.curved(rates[y]) & dependence.bit[y]]
    file_finder = ChainFinder(filed, dependence, ProbePoints(filed))
    own = file_finder.find(linear)[0]
    lost = {
        y for chain in own for y in chain.states if not any({*chain.states} <= {*c.states} for c in found)
    }
    if not lost:
        return found
    # A transition that only a value opens, such as to a drug's bound state, brings its other end along.
    before = file_finder.transfers(linear)
    links: dict[Node, list[Node]] = {y: [] for y in rates}
    for y, sources in finder.transfers(candidates).items():
        links[y] += [x for x in sources if x not in before.get(y, ())]
    for chain in (*own, *found):
        links[chain.states[0]] += chain.states[1:]
    kept = []
    for group in linked_groups(links, both_ways=True):
        if not lost.isdisjoint(group):
            mask = dependence.mask(group)
            kept.append(finder.opened(tuple(group), lambda node: not dependence.uses(as_filed(node)) & mask))  # noqa: B023
    taken = {y for chain in kept for y in chain.states}
    order = list(rates)
    chains = [*(chain for chain in found if taken.isdisjoint(chain.states)), *kept]
    return sorted(chains, key=lambda chain: order.index(chain.states[0]))
