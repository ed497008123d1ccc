"""Chooses the constants that a build keeps as numbers in memory, so that a run can set them with no rebuild.

The rest are folded into the code: those whose value decides what the code is. They are exponents, switches and
zeros that rule out costly equations, and any on which a kind of state, a chain or a removed singularity rests.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from cellml_compile.analysis.equations import Equations, assemble
from cellml_compile.analysis.probe_points import ProbePoints
from cellml_compile.analysis.system import System, classify
from cellml_compile.expr import forms
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.walk import Rewriter, dependents, postorder, symbol_names
from cellml_compile.model.graphs import reachable
from cellml_compile.model.model import Model

_ARITHMETIC = frozenset(("add", "sub", "mul", "neg", "select"))
_MOST_IDLE = 12
"""The additions and products that a step may compute in vain, so that one switch or zero can be set."""
_ATTEMPTS = 4


def _folded_by_shape(model: Model, constants: Collection[str]) -> Iterator[Node]:
    """Functions of constants alone, on whose values the cost of a step depends."""
    inline, known = Rewriter(), dict[Node, float]()
    for name, equation in model.equations.items():
        if name in constants:
            (known[symbol(name)],) = evaluate([equation], known)
        else:
            inline.images[symbol(name)] = inline(equation)
    rates = [inline(rate) for rate in model.rates.values()]
    order = postorder(rates)
    varying = dependents(rates, (x for x in order if x.op == "symbol" and x not in known))
    states = [symbol(name) for name in (*model.rates, model.time) if name and name != model.voltage]
    untabulated = dependents(rates, states)

    live, ruled_out = set(rates), []
    for node in reversed(order):
        needed = node.args if node in live else ()
        fixed = [arg for arg in needed if node in varying and arg not in varying and arg.op != "const"]
        if fixed and node.op == "pow" and fixed[0] is node.args[1] and node in untabulated:
            yield fixed[0]
        elif fixed and node.op == "select" and fixed[0] is node.args[0]:
            taken = 1 if evaluate(fixed[:1], known)[0] else 2
            ruled_out.append((fixed[0], node.args[3 - taken]))
            needed = (node.args[taken],)
        elif fixed and node.op in ("mul", "div") and evaluate(fixed, known)[0] == 0:
            zeros = [x for x, _ in forms.factors(fixed[0])[1] if evaluate([x], known)[0] == 0]
            ruled_out += [(zero, node.args[fixed[0] is node.args[0]]) for zero in zeros[:1]]
            needed = ()
        live.update(needed)
    for cause, side in ruled_out:
        idle = [node for node in postorder([side], stop=live) if node in untabulated and node.args]
        if len(idle) > _MOST_IDLE or any(node.op not in _ARITHMETIC for node in idle):
            yield cause


def _limits(equations: Equations) -> dict[str, int]:
    """For each variable and rate, how many removed singularities lie under it."""
    named = {**equations.values, **{y.value: rate for y, rate in equations.rates.items()}}
    under: dict[Node, frozenset[Node]] = {}
    for node in postorder(named.values()):
        divisors = forms.factors(node.args[1])[1] if node.op == "div" else ()
        own = frozenset(factor for factor, _ in divisors if factor.op == "phi")
        under[node] = own.union(*(under[arg] for arg in node.args))
    return {name: len(under[node]) for name, node in named.items()}


def _kinds(system: System) -> dict[str, Hashable]:
    chains = {y: (chain.states, chain.size, chain.is_open) for chain in system.chains for y in chain.states}
    blocks = {y: (block.states, block.scheme is None) for block in system.blocks for y in block.states}
    return {
        y.value: (verdict.kind, y in system.linear, chains.get(y), blocks.get(y))
        for y, verdict in system.verdicts.items()
    }


def _changed(filed: System, general: System, uses: dict[str, list[str]]) -> list[str]:
    """The variables, or states for their rates, that the analysis sees otherwise once constants are unknown."""
    before, after = _limits(filed.equations), _limits(general.equations)
    lost = {name for name in before if before[name] > after[name]}
    states = set(filed.equations.model.rates)
    if first := [name for name in lost if lost.isdisjoint(set(uses[name]) - states)]:
        return first
    kinds = _kinds(general)
    if others := [name for name, kind in _kinds(filed).items() if kind != kinds[name]]:
        return others
    ours, theirs = (
        np.isfinite(ProbePoints(each.equations)(each.equations.rates.values())) for each in (general, filed)
    )
    return [name for name, fault in zip(kinds, np.any(theirs & ~ours, axis=1)) if fault]


def with_tunable_constants(filed: System, standard_units: bool, clamped: Sequence[str]) -> System:
    """The same system, with as many constants left open as change nothing else about it."""
    model = filed.equations.model
    constants = filed.equations.constants
    uses = {name: symbol_names([node]) for name, node in {**model.equations, **model.rates}.items()}
    within = {name: [] if name in model.rates else used for name, used in uses.items()}

    def under(names: Iterable[str]) -> set[str]:
        return reachable(names, within)

    special = [model.voltage, filed.equations.stimulus and filed.equations.stimulus.variable, *clamped]
    folded = under(name for name in constants if name in model.iterated or name in special)
    folded |= under(symbol_names(_folded_by_shape(model, constants)))
    for _ in range(_ATTEMPTS):
        general = classify(assemble(model, (), standard_units, clamped, constants - folded))
        if general.equations.signals != filed.equations.signals:
            break
        if not (changed := _changed(filed, general, uses)):
            return replace(general, filed=filed)
        suspects = under(used for name in changed for used in uses[name]) - folded
        zeros = [x.name for x in general.equations.tunables.values() if x.name in suspects and not x.default]
        folded |= under(zeros) or suspects
    return filed
