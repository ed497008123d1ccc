"""Finds what the option `reformulate` should reduce: whatever becomes too fast for the step during a beat."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from cellml_compile.analysis import reductions
from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.system import System
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME
from cellml_compile.expr.walk import symbol_names
from cellml_compile.methods.options import REFORMULATE
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.pipeline import stages
from cellml_compile.runtime.protocols import Protocol
from cellml_compile.search.trials import make_trial
from cellml_compile.settings import Settings

_SAMPLES_PER_STEP = 0.2
"""With no step given, one of this share of the trial's samples is assumed: 0.02 ms, for a cardiac model."""
_MARGIN = 2.0
"""Another protocol may make a rate faster than the trial does."""

Peaks = Callable[[Iterable[Node]], list[float]]


def choose(model: Model, settings: Settings, protocol: Protocol | None) -> Settings:
    groups: list[list[str]] = []
    if model.rates:
        trial, system = make_trial(model, settings, protocol), stages.analyse(model, settings)
        trace, dt = trial.reference.trace, settings.dt or _SAMPLES_PER_STEP * trial.experiment.sample
        point = system.equations.starting_point() | {symbol(name): trace[name] for name in model.rates}
        point |= {TIME: trace.time, SWITCH_TIME: trace.time, STIMULUS: 0.0}

        def peaks(rates: Iterable[Node]) -> list[float]:
            """Each rate at its fastest, as a multiple of what is too fast."""
            return [_MARGIN * dt * float(np.nan_to_num(values).max()) for values in evaluate(rates, point)]

        has_solver = find_method(settings.method, settings.options).solver is not None
        for chain in reductions.reducible_chains(system):
            # A solver may take a whole step from a table over voltage, which a switch would prevent.
            if not has_solver or set(symbol_names(chain.rates.values())) - {model.voltage}:
                groups += _lumps(chain, peaks)
        groups += ([y.value] for y in _steady(system, peaks))
    return replace(settings, options={**settings.options, REFORMULATE.name: groups})


def _lumps(chain: Chain, peaks: Peaks) -> Iterator[list[str]]:
    """Joins the fastest pairs first, as long as each lump stays a small tree."""
    pairs, names = reductions.reversible_pairs(chain), reductions.occupancy_names(chain)
    speeds = dict(zip(pairs, peaks(chain.rates[pair] + chain.rates[pair[::-1]] for pair in pairs)))
    lumps = {member: frozenset([member]) for member in range(chain.size)}
    for a, b in sorted((pair for pair in pairs if speeds[pair] > 1), key=speeds.__getitem__, reverse=True):
        joined = lumps[a] | lumps[b]
        if sum(map(joined.issuperset, pairs)) < len(joined) <= reductions.LARGEST_LUMP:
            lumps |= dict.fromkeys(joined, joined)
    for lump in dict.fromkeys(lumps.values()):
        if len(lump) > 1:
            yield [names[member] for member in sorted(lump)]


def _steady(system: System, peaks: Peaks) -> list[Node]:
    candidates = reductions.steady_candidates(system)
    speeds = dict(zip(candidates, peaks(part.share * part.loss for part in candidates.values())))
    chosen: list[Node] = []
    for y in sorted((y for y in candidates if speeds[y] > 1), key=speeds.__getitem__, reverse=True):
        if not any(reductions.are_coupled(system, x, y) for x in chosen):
            chosen.append(y)
    return chosen
