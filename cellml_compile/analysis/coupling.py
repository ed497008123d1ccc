"""Finds the groups of states that are too tightly coupled to be advanced one at a time.

Advanced along its own slope `J_ii`, a state moves `phi(dt J_ii)` times as far as its rate says, as if its volume
were larger by `dt |J_ii| / 2`. That is right for a state that relaxes to a slow partner. It is wrong for two that
pass material back and forth quickly, such as calcium and a fast buffer: their slopes are large but cancel in their
total, which is then held back. The relative error is about `dt` times their coupling,

    J_ij J_ji / (|J_ii| + |J_jj|).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cellml_compile.analysis.probe_points import ProbePoints
from cellml_compile.analysis.system import System
from cellml_compile.expr.node import Node
from cellml_compile.model.graphs import reachable

_FAST_PER_MS = 0.1
"""The coupling from which it matters: an error of about 1 % at a step of 0.1 ms."""
_LEAST_RETURN, _MOST_RETURN = 0.05, 1.5
"""Bounds on `J_ij J_ji / (J_ii J_jj)`, the share of a change in one state that comes back through the other.

An exchange gives back at most all of it, or a little more behind a buffering factor. Much more is feedback, as in
calcium-induced release, which an implicit step would overshoot.
"""


@dataclass(frozen=True)
class CoupledGroup:
    states: tuple[Node, ...]
    reason: str


def _exchanges(system: System, probe: ProbePoints, fast: float) -> Iterator[tuple[Node, Node]]:
    """The pairs that feed each other, closely and quickly."""
    jacobian, model = system.jacobian, system.equations.model
    states = [y for y, verdict in system.verdicts.items() if verdict.kind != "markov"]
    place = {y: index for index, y in enumerate(states)}
    pairs = [(y, x) for y in states for x in jacobian[y] if place.get(x, -1) > place[y] and y in jacobian[x]]
    # The potential exchanges charge with another potential alone, as a surface's does with its tubules'.
    pairs = [
        (y, x)
        for y, x in pairs
        if model.voltage not in (y.value, x.value)
        or "gating" not in (system.verdicts[y].kind, system.verdicts[x].kind)
    ]
    slopes = [(jacobian[y][x], jacobian[x][y], system.diagonal[y], system.diagonal[x]) for y, x in pairs]
    values = probe(slope for four in slopes for slope in four)
    for pair, first in zip(pairs, range(0, len(values), 4)):
        there, back, own, other = values[first : first + 4]
        with np.errstate(all="ignore"):
            returned, coupling = there * back / (own * other), there * back / -(own + other)
        # A buffer that starts full or empty has a slope of zero on one side.
        feeding = (there >= 0) & (back >= 0) & (own <= 0) & (other <= 0) & ~(returned > _MOST_RETURN)
        if feeding.mean() > 0.75 and (feeding & (returned >= _LEAST_RETURN) & (coupling >= fast)).any():
            yield pair


def coupled_groups(system: System) -> list[CoupledGroup]:
    """The groups among the states that are in no Markov chain.

    Pairs that exchange quickly are joined, and so are the states of a fast linear block that is no chain.
    """
    equations, probe = system.equations, ProbePoints(system.equations)
    # With no membrane potential nothing is known of the time scale, and any exchange may be fast.
    fast = _FAST_PER_MS * equations.ms_per_unit if equations.model.knows_scale else 0.0
    blocks = [b.states for b in system.blocks if (-probe(system.diagonal[y] for y in b.states) >= fast).any()]
    neighbours: dict[str, list[str]] = {}
    for first, *others in [*_exchanges(system, probe, fast), *blocks]:
        for other in others:
            neighbours.setdefault(first.value, []).append(other.value)
            neighbours.setdefault(other.value, []).append(first.value)
    groups = []
    for y in equations.rates:
        if y.value in neighbours:
            names = reachable([y.value], neighbours)
            states = tuple(x for x in equations.rates if x.value in names)
            is_block = any(len(block) == len(states) and y in block for block in blocks)
            reason = (
                "they are fast and linear in one another" if is_block else "they exchange material quickly"
            )
            groups.append(CoupledGroup(states, reason))
            neighbours = {name: others for name, others in neighbours.items() if name not in names}
    return groups
