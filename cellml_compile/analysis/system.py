"""The `System` record: a model's equations, with each ODE tagged as nonlinear, gating or Markov."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from cellml_compile.analysis.chains import Chain, ChainFinder, LinearBlock
from cellml_compile.analysis.equations import Equations
from cellml_compile.analysis.kept_chains import with_kept_chains
from cellml_compile.analysis.linearity import Dependence
from cellml_compile.analysis.probe_points import ProbePoints
from cellml_compile.expr.derive import Differentiator
from cellml_compile.expr.node import ZERO, Node, rebuild
from cellml_compile.expr.ops import select
from cellml_compile.expr.walk import postorder


class Verdict(NamedTuple):
    kind: Literal["nonlinear", "gating", "markov"]
    reason: str


class Linear(NamedTuple):
    """A rate as `source + slope * y`, where neither part depends on the state `y`."""

    source: Node
    slope: Node


@dataclass(frozen=True)
class System:
    equations: Equations
    verdicts: Mapping[Node, Verdict]
    chains: tuple[Chain, ...]
    blocks: tuple[LinearBlock, ...]
    linear: Mapping[Node, Linear]
    """Every state whose rate is linear in that state, of whatever kind."""
    diagonal: Mapping[Node, Node]
    """Each rate's derivative with respect to its own state."""
    filed: System | None = None
    """If constants are tunable, the same system with the file's values for them."""

    @property
    def gates(self) -> list[Node]:
        return [y for y, verdict in self.verdicts.items() if verdict.kind == "gating"]

    @cached_property
    def jacobian(self) -> dict[Node, dict[Node, Node]]:
        """For each state, its rate's derivatives that are not zero."""
        slopes = Differentiator(self.equations.rates)
        return {y: slopes.gradient(rate) for y, rate in self.equations.rates.items()}

    def slope(self, y: Node, x: Node) -> Node:
        """The derivative of the rate of `y` with respect to `x`."""
        return self.diagonal[y] if x is y else self.jacobian[y].get(x, ZERO)


def _without(rate: Node, y: Node, dependence: Dependence) -> Node:
    """The rate at `y = 0`."""
    images, bit = {y: ZERO}, dependence.bit[y]
    for node in postorder([rate], stop=dependence.outside(bit)):
        if node is not y:
            images[node] = rebuild(node, tuple([images.get(arg, arg) for arg in node.args]))
    return images.get(rate, rate)


def classify(equations: Equations) -> System:
    """Tag each ODE from its mathematics, however the file spells it."""
    rates, model = equations.rates, equations.model
    dependence, probe, slopes = Dependence(rates), ProbePoints(equations), Differentiator(rates)
    diagonal = {y: slopes.derivative(rate, y) for y, rate in rates.items()}
    linear = {
        y: Linear(_without(rate, y, dependence), diagonal[y])
        for y, rate in rates.items()
        if not dependence.curved(rate) & dependence.bit[y]
    }
    # A slope such as that of 1/(1 + (K/y)^2) is 0/0 at y = 0. Where a model starts there, the first step is Euler's.
    curved = [y for y in rates if y not in linear]
    for y, row in zip(curved, probe(diagonal[y] for y in curved)):
        if not math.isfinite(row[0]):
            diagonal[y] = select(abs(diagonal[y]) < math.inf, diagonal[y], 0)
    candidates = [y for y in linear if y.value != model.voltage]
    finder = ChainFinder(equations, dependence, probe)
    chains, blocks = finder.find(candidates)
    chains = with_kept_chains(equations, finder, candidates, chains)
    chained = {y for chain in chains for y in chain.states}
    blocks = [block for block in blocks if chained.isdisjoint(block.states)]
    fractions = [y for y in candidates if model.variables[y.value].dimensionless]
    decay = dict(zip(fractions, probe(diagonal[y] for y in fractions)))

    verdicts = {}
    for y in rates:
        if y.value == model.voltage:
            verdicts[y] = Verdict("nonlinear", "it is the membrane potential")
        elif y not in linear:
            verdicts[y] = Verdict("nonlinear", "its rate is not linear in it")
        elif diagonal[y] is ZERO:
            verdicts[y] = Verdict("nonlinear", "its rate does not depend on it")
        elif y not in decay:
            units = model.variables[y.value].units
            verdicts[y] = Verdict("nonlinear", f"its rate is linear in it, but it has a dimension ({units})")
        elif (decay[y] > 0).mean() > 0.25:
            verdicts[y] = Verdict("nonlinear", "its rate is linear in it, but it grows instead of relaxing")
        else:
            verdicts[y] = Verdict("gating", "it has no dimension and relaxes at a rate that is linear in it")
    for block in blocks:
        reason = f"one of {len(block.states)} states that are linear in one another, but {block.reason}"
        verdicts |= dict.fromkeys(block.states, Verdict("nonlinear", reason))
    for chain in chains:
        reason = f"one of {chain.size} states that are linear in one another and conserve their sum"
        if chain.is_open:
            reason = f"one of {len(chain.states)} states that form a chain at the file's values"
        verdicts |= dict.fromkeys(chain.states, Verdict("markov", reason))
    return System(equations, verdicts, tuple(chains), tuple(blocks), linear, diagonal)
