"""Finds Markov chains and their generator matrices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cellml_compile.analysis.equations import Equations
from cellml_compile.analysis.identities import cancels
from cellml_compile.analysis.linearity import Affine, Coefficients, Dependence, add_terms
from cellml_compile.analysis.probe_points import ProbePoints
from cellml_compile.expr.derive import Differentiator
from cellml_compile.expr.forms import SUMS, Terms
from cellml_compile.expr.node import ONE, Node, const
from cellml_compile.expr.ops import balanced, total
from cellml_compile.expr.walk import postorder
from cellml_compile.model.graphs import strong_components

# Published chains have rates that dip a hair below zero. This is the share of the largest rate that counts.
NEGATIVE_RATE = 1e-3
OUTSIDE = "the outside"
_VAST = 2.0**50
"""How many times the outside is larger than an open chain."""


@dataclass(frozen=True)
class Chain:
    """States that pass probability or matter among themselves, at rates that do not depend on them."""

    states: tuple[Node, ...]
    rates: Mapping[tuple[int, int], Node]
    """The generator's entries off the diagonal, by (to, from). Indices follow `occupancies`."""
    total: Node | None = None
    """What all occupancies sum to, if the file leaves one out."""
    implicit: str | None = None
    """The variable that holds the occupancy left out, if it has a name."""
    is_open: bool = False
    """Whether the states may gain or lose as a whole. What is left out is then the outside: it takes what they
    lose and gives what they gain, and is so large that it never changes. A solver needs to know no more."""

    @property
    def occupancies(self) -> list[Node]:
        """The states, and last the one that the file leaves out."""
        if self.total is not None and self.is_open:
            return [*self.states, self.total]
        left_out = [] if self.total is None else [self.total - balanced("add", self.states)]
        return [*self.states, *left_out]

    @property
    def labels(self) -> list[str]:
        """A name for each occupancy."""
        return [y.value for y in self.states] + [self.implicit or "the rest"] * (self.total is not None)

    @property
    def size(self) -> int:
        return len(self.states) + (self.total is not None)

    @property
    def outer_rates(self) -> dict[tuple[int, int], Node]:
        """Those to and from the outside."""
        return {edge: rate for edge, rate in self.rates.items() if self.is_open and len(self.states) in edge}


def outflows(size: int, rates: Mapping[tuple[int, int], Node]) -> list[Node]:
    """The total rate out of each state: minus the generator's diagonal."""
    leaving: list[list[Node]] = [[] for _ in range(size)]
    for (_, source), rate in rates.items():
        leaving[source].append(rate)
    return [total(column) for column in leaving]


@dataclass(frozen=True)
class LinearBlock:
    """States that are linear in one another but form no chain, and why."""

    states: tuple[Node, ...]
    reason: str
    scheme: Chain | None = None
    """The same as an open chain, if a chain solver may advance it."""


class _NotAChain(Exception):
    """Says why."""


def linked_groups(sources: Mapping[Node, list[Node]], both_ways: bool = False) -> list[list[Node]]:
    """The sets of states that all reach one another, in the order of the states."""
    edges = {y.value: [x.value for x in sources[y]] for y in sources}
    for y in sources if both_ways else ():
        for x in sources[y]:
            edges[x.value].append(y.value)
    label = {name: index for index, names in enumerate(strong_components(edges)) for name in names}
    groups: dict[int, list[Node]] = {}
    for y in sources:
        groups.setdefault(label[y.value], []).append(y)
    return list(groups.values())


class ChainFinder:
    """Groups the candidate states by who passes probability to whom, and tests each group."""

    def __init__(self, equations: Equations, dependence: Dependence, probe: ProbePoints) -> None:
        self._equations, self._dependence, self._probe = equations, dependence, probe
        self._coefficients = Coefficients(dependence)

    def find(self, candidates: Sequence[Node]) -> tuple[list[Chain], list[LinearBlock]]:
        """`candidates` are the states, other than the potential, whose rates are linear in themselves."""
        sources = self.transfers(candidates)
        chains: list[Chain] = []
        blocks: list[LinearBlock] = []
        for group in linked_groups(sources, both_ways=True):
            cores = [core for core in linked_groups({y: sources[y] for y in group}) if len(core) > 1]
            # States that merely watch a chain hang on to its group. Without them it may pass.
            attempts = [[group]] + [[self._with_sinks(core, group, sources), core] for core in cores]
            for attempt in attempts if len(group) > 1 else ():
                found = self._first_chain(attempt)
                if isinstance(found, Chain) and not any(set(found.states) & set(c.states) for c in chains):
                    chains.append(found)
                    if len(found.states) == len(group):
                        break
                elif isinstance(found, LinearBlock) and attempt is not attempts[0]:
                    blocks.append(found)
        return chains, blocks

    def _units(self, y: Node) -> str:
        variable = self._equations.model.variables[y.value]
        return "" if variable.dimensionless else variable.units

    def _is_molar(self, y: Node) -> bool:
        return self._equations.model.variables[y.value].molar is not None

    def transfers(self, candidates: Sequence[Node]) -> dict[Node, list[Node]]:
        """For each candidate, those from which it may receive probability."""
        rates, dependence = self._equations.rates, self._dependence
        slopes, among = Differentiator(candidates), dependence.mask(candidates)
        sources: dict[Node, list[Node]] = {}
        for y in candidates:
            linear = dependence.uses(rates[y]) & ~dependence.curved(rates[y]) & among & ~dependence.bit[y]
            sources[y] = []
            for x in dependence.states(linear):
                if self._units(x) != self._units(y) and not (self._is_molar(x) and self._is_molar(y)):
                    continue
                # What y gains from x, x must lose. A state that only sets the rate between others does not.
                gain = dependence.uses(slopes.derivative(rates[y], x)) & among
                if (
                    not gain & ~dependence.uses(slopes.derivative(rates[x], x))
                    and not gain & dependence.bit[y]
                ):
                    sources[y].append(x)
        return sources

    def _with_sinks(self, core: list[Node], group: list[Node], sources: dict[Node, list[Node]]) -> list[Node]:
        """The core, with the states that it feeds and that never lose anything."""
        rates, dependence = self._equations.rates, self._dependence
        fed = [y for y in group if y not in core and set(sources[y]) & set(core)]
        sinks = [y for y in fed if not dependence.uses(rates[y]) & dependence.bit[y]]
        return [y for y in group if y in core or y in sinks]

    def _first_chain(self, groups: list[list[Node]]) -> Chain | LinearBlock | None:
        result = None
        for states in dict.fromkeys(map(tuple, groups)):
            rows = self._coefficients.of([self._equations.rates[y] for y in states], states)
            try:
                if rows is not None:
                    return self._chain(states, rows)
            except _NotAChain as reason:
                result = LinearBlock(states, str(reason), self._scheme(states))
        return result

    def _scheme(self, states: tuple[Node, ...]) -> Chain | None:
        """States that leak, are fed or differ in volume still pass matter on, unless a rate is negative."""
        chain = self.opened(states)
        inner = {edge: rate for edge, rate in chain.rates.items() if len(states) not in edge}
        try:
            self._check_signs(Chain(states, inner))
        except _NotAChain:
            return None
        return None if self._partner(states) is not None else chain

    def opened(self, states: tuple[Node, ...], is_slack: Callable[[Node], bool] = lambda _: False) -> Chain:
        """Any states as an open chain. `is_slack` is for rates that are not linear, as in `Coefficients.of`."""
        rows = self._coefficients.of([self._equations.rates[y] for y in states], states, is_slack)
        assert rows is not None
        feeds = {
            to: self._coefficients.node(row[ONE])
            for to, row in enumerate(rows)
            if not self._is_zero(row.get(ONE, {}))
        }
        sizes = np.nan_to_num(self._probe([ONE, *states, *feeds.values()])[:, 0], posinf=0, neginf=0)
        whole = _VAST * np.abs(sizes).max()
        rates = self._rates([[row.get(y, {}) for y in states] for row in rows])
        rates |= {(to, len(states)): feed * (1 / whole) for to, feed in feeds.items()}
        if all(len(states) not in edge for edge in rates):
            return Chain(states, rates)
        return Chain(states, rates, const(whole), OUTSIDE, is_open=True)

    def _partner(self, states: tuple[Node, ...]) -> Node | None:
        """A state with which these exchange matter, as a buffer does with calcium."""
        rates, dependence = self._equations.rates, self._dependence
        ours, mask = [rates[y] for y in states], dependence.mask(states)
        for x in dict.fromkeys(x for rate in ours for x in dependence.states(dependence.uses(rate) & ~mask)):
            is_pool = x.value != self._equations.model.voltage
            if is_pool and dependence.share_a_flux(ours, [rates[x]], [mask, dependence.bit[x]]):
                return x
        return None

    def _rates(self, matrix: list[list[Terms]]) -> dict[tuple[int, int], Node]:
        """The entries off the diagonal, and in one more row what each state loses that no other gains."""
        entries = {(i, j): e for i, row in enumerate(matrix) for j, e in enumerate(row) if i != j}
        for j, column in zip(range(len(matrix)), zip(*matrix)):
            loss: Terms = {}
            for entry in column:
                add_terms(loss, entry, -1)
            entries[len(matrix), j] = loss
        return {edge: self._coefficients.node(e) for edge, e in entries.items() if not self._is_zero(e)}

    def _chain(self, states: tuple[Node, ...], rows: list[Affine]) -> Chain:
        matrix = [[row.get(y, {}) for y in states] for row in rows]
        feeds = [row.get(ONE, {}) for row in rows]
        whole, implicit = self._complement(states)
        if whole is None and any(feeds):
            # With no `1 - (a + b + ...)` to be seen, only its multiplied-out form can be meant.
            if not all(feed.keys() <= entry.keys() for row, feed in zip(matrix, feeds) for entry in row):
                raise _NotAChain("they have a source of their own, so nothing is conserved")
            whole = ONE
        if whole is not None and any(feeds):
            share = self._coefficients.terms(1 / whole)
            feeds = [self._coefficients.times(feed, share) for feed in feeds]
            matrix = [
                [*(add_terms(dict(entry), feed) for entry in row), feed] for row, feed in zip(matrix, feeds)
            ]
        rates = self._rates(matrix)
        leaks = [states[source].value for to, source in rates if to == len(states)]
        if not any(feeds) and not leaks:
            whole = implicit = None
        elif whole is None:
            raise _NotAChain(f"what leaves {leaks[0]} is not what the others gain, so nothing is conserved")
        chain = Chain(states, rates, whole, implicit)
        self._check_signs(chain)
        # Some files give probabilities a unit. A sum of one tells them from concentrations.
        units = self._units(states[0])
        are_amounts = units and abs(self._probe([total(chain.occupancies)])[0, 0] - 1) > 0.01
        if are_amounts and (partner := self._partner(states)) is not None:
            raise _NotAChain(f"they are amounts in {units} that bind {partner.value}")
        return chain

    def _complement(self, states: tuple[Node, ...]) -> tuple[Node | None, str | None]:
        """If the model has `total - (the states)` somewhere: that total, and the difference's name."""
        equations, dependence = self._equations, self._dependence
        mask = dependence.mask(states)
        named = equations.names
        for node in reversed(postorder([*named, *(equations.rates[y] for y in states)])):
            if node.op in SUMS and dependence.uses(node) == mask and not dependence.curved(node):
                (form,) = self._coefficients.of([node], states) or [{}]
                if form.get(ONE) and all(form.get(y) == {(): -1.0} for y in states):
                    whole = self._coefficients.node(form[ONE])
                    if np.ptp(values := self._probe([whole])) == 0 and values[0, 0] > 0:
                        return whole, named.get(node)
        return None, None

    def _is_zero(self, terms: Terms) -> bool:
        if len(terms) < 2:
            return not terms
        summands = [self._coefficients.node({term: weight}) for term, weight in terms.items()]
        values = self._probe(summands)
        with np.errstate(invalid="ignore"):
            differs = np.abs(values.sum(axis=0)) > 1e-9 * np.abs(values).max(axis=0)
        return not differs.any() and cancels(summands)

    def _check_signs(self, chain: Chain) -> None:
        if not chain.rates:
            raise _NotAChain("nothing passes between them")
        values = np.nan_to_num(self._probe(chain.rates.values()))
        negative = values < -NEGATIVE_RATE * np.abs(values).max(axis=0)
        names = chain.labels
        for (to, source), low, row in zip(chain.rates, negative, values):
            if low[0] or low.mean() > 0.25 or (row < 0).all():
                raise _NotAChain(f"the rate from {names[source]} to {names[to]} is negative")
        if chain.total is not None and self._probe([chain.occupancies[-1] / chain.total])[0, 0] < -0.01:
            raise _NotAChain("they start with a sum above their total")
