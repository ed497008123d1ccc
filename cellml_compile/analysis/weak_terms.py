"""Finds the terms of a slope that are too small to matter to a step along it.

A slope `b` changes an increment by the share `b dt / 2`. Sodium's slope, for one, is some 1e-5 per ms, and takes
the derivative of every current that sodium enters. Sizes are probed, not proved. That is safe, as a step along
any slope has first order, and a term would have to grow many hundredfold to upset its stability.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from cellml_compile.analysis.system import System
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import ZERO, Node, rebuild
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME
from cellml_compile.expr.walk import Rewriter, postorder

WEAK_PER_MS = 1e-2
_OFF = 1e-9
"""A term that stays below this share of the limit is switched off at every probe, which says nothing of its size."""
_PLENTY = 5e-3
"""In moles per litre. Calcium stays below it, and its slopes change too much in a beat to be probed."""
_OUTSIDE = {STIMULUS: 0.0, TIME: 0.0, SWITCH_TIME: 0.0}
_PROBES = 64
_BRIEF_MS = 10.0


def _probes(system: System, potential: Node) -> dict[Node, Any]:
    """The potential's range, and any share for a gate or an occupancy. Other states rise far if they can do so fast."""
    equations, random = system.equations, np.random.RandomState(0)
    start: dict[Node, Any] = equations.starting_point()
    point = start | _OUTSIDE
    point[potential] = np.linspace(-90.3, 50.3, _PROBES) / equations.mv_per_unit
    shares = [*system.gates, *(y for chain in system.chains for y in chain.states)]
    point |= {y: random.uniform(0, 1, _PROBES) for y in shares if -1e-3 <= start[y] <= 1.001}
    others = [y for y in equations.rates if not np.ndim(point[y])]
    for y, rate in zip(others, evaluate([equations.rates[y] for y in others], point)):
        reach = np.nan_to_num(np.max(np.abs(rate))) * _BRIEF_MS / equations.ms_per_unit
        low, high = (0.5, 30) if reach > 0.3 * abs(start[y]) else (0.8, 1.25)
        point[y] = (start[y] or reach / high) * low * (high / low) ** random.uniform(0, 1, _PROBES)
    return point


def _gains(node: Node, values: Mapping[Node, Any]) -> list[Any]:
    """How far a node moves with each operand. Infinite, unless it is linear in that one."""
    if node.op == "mul":
        return [np.abs(values[arg]) for arg in reversed(node.args)]
    if node.op == "div":
        return [1 / np.abs(values[node.args[1]]), np.inf]
    if node.op == "select":
        return [np.inf, 1, 1]
    return [1 if node.op in ("add", "sub", "neg") else np.inf] * len(node.args)


def _pruned(slope: Node, shared: Collection[Node], values: Mapping[Node, Any], limit: float) -> Node:
    """`shared` nodes are computed anyway, so nothing under them is worth leaving out."""

    def is_weak(term: Node, weight: Any) -> bool:
        return bool(_OFF * limit < np.max(weight * np.abs(values[term])) < limit)

    order, weights = postorder([slope], stop=shared), {slope: np.float64(1)}
    for node in reversed(order):  # How far the slope may move with each node.
        for arg, factor in zip(node.args, _gains(node, values)):
            weights[arg] = weights.get(arg, 0) + weights[node] * factor

    def rule(old: Node, new: Node) -> Node:
        if old.op not in ("add", "sub"):
            return new
        images = [ZERO if is_weak(arg, weights[old]) else pruner(arg) for arg in old.args]
        return rebuild(old, tuple(images))

    kept = {arg: arg for node in order for arg in node.args if arg in shared}
    pruner = Rewriter(kept, rule)
    return ZERO if is_weak(slope, 1) else slope if slope in shared else pruner(slope)


def strong_slopes(system: System, states: Collection[Node]) -> dict[Node, Node]:
    """The slopes that lose a term. Only plentiful ions are looked at, and none whose rate is linear."""
    equations, start = system.equations, system.equations.starting_point()
    potential = equations.voltage.args[0] if equations.voltage is not None else None
    molar = {y: start[y] * (equations.model.variables[y.value].molar or 0) for y in states}
    slopes = {y: system.diagonal[y] for y in states if molar[y] >= _PLENTY and y not in system.linear}
    if not slopes or potential is None or potential not in equations.rates:
        return {}
    shared, nodes = set(postorder(equations.rates.values())), postorder(slopes.values())
    if any(node.op == "symbol" and node not in start and node not in _OUTSIDE for node in (*shared, *nodes)):
        return {}  # Reformulated rates depend on the step.
    with np.errstate(all="ignore"):
        values = dict(zip(nodes, evaluate(nodes, _probes(system, potential))))
        limit = WEAK_PER_MS * equations.ms_per_unit
        pruned = {y: _pruned(slope, shared, values, limit) for y, slope in slopes.items()}
    return {y: slope for y, slope in pruned.items() if slope is not slopes[y]}
