"""Hybrid operator splitting (Stary and Biktashev 2015): fast parts in closed form, and a slow rest by Euler.

At second order the fast parts take half a step on either side of the rest, which takes Heun's step.

A split can be stable and still far off, so it is used only where it holds: for steps that its error estimate
allows, and while the rest is slow, which is checked at every step because calcium or a parameter can make any
rate fast. Otherwise the whole chain takes an exact step. A split that the user gives is used as it is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from cellml_compile.analysis import closed_forms
from cellml_compile.analysis.chains import outflows
from cellml_compile.analysis.closed_forms import Edge
from cellml_compile.analysis.given_splits import given_parts
from cellml_compile.analysis.splitting import (
    VOLTAGES,
    Estimator,
    Split,
    ranked_splits,
    sample_rates,
    split_with,
)
from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.blocks import branch
from cellml_compile.expr.node import Node
from cellml_compile.expr.ops import total
from cellml_compile.expr.signs import never_negative
from cellml_compile.methods.mrl import matrix_rush_larsen
from cellml_compile.methods.options import REFORMULATE, TransitionLists
from cellml_compile.methods.problem import ChainStep
from cellml_compile.methods.registry import chain_solver
from cellml_compile.methods.uni import TOLERANCE, is_long, uniformization

SPLIT = TransitionLists("split")
_SLOW = 0.2
"""The most that the rest's rates, times the step, may sum to."""
_WORST_ERROR = 0.25
"""The most that the estimate of one step's error may be. It is a bound, which few occupancies come near."""
_USEFUL_STEP_MS = 0.1


def _longest_step_ms(split: Split) -> float:
    return math.sqrt(_WORST_ERROR / split.estimate.total) if split.estimate.total else math.inf


def _best(step: ChainStep) -> Split:
    return ranked_splits(sample_rates(step.chain, step.system.equations))[0]


def _check(system: System, options: Mapping[str, Any]) -> None:
    for number in given_parts(options.get(SPLIT.name, ()), system.chains):
        if options.get(REFORMULATE.name, REFORMULATE.default) != REFORMULATE.default:
            raise UsageError("option split names transitions that reformulate may remove: give only one")
        if (chain := system.chains[number]).is_open:
            raise UsageError(
                f"option split: the chain of {chain.labels[0]} may gain or lose as a whole, so it cannot be "
                "split. Leave the option out, or do not set the constants that let it leak."
            )


def _given(step: ChainStep) -> Split | None:
    chains = step.system.chains
    for number, fast in given_parts(step.options.get(SPLIT.name, ()), chains).items():
        if chains[number].labels == step.chain.labels:
            return split_with(sample_rates(step.chain, step.system.equations), fast)
    return None


def _why_whole(step: ChainStep) -> str | None:
    """Why no split is even sought."""
    if step.chain.is_open:
        return "it may gain or lose as a whole"
    return f"it has {step.chain.size} states" if is_long(step) else None


def split_of(step: ChainStep) -> Split | None:
    """None for a chain that is solved whole."""
    split = None if _why_whole(step) else _best(step)
    return split if split and _longest_step_ms(split) >= _USEFUL_STEP_MS else None


def _times(matrix: Mapping[Edge, Node], y: Sequence[Node]) -> list[Node]:
    """The product with a matrix whose other entries are those of the identity."""
    rows: list[list[Node]] = [[] if (i, i) in matrix else [own] for i, own in enumerate(y)]
    for (to, source), entry in matrix.items():
        rows[to].append(entry * y[source])
    return list(map(total, rows))


def _by_parts(step: ChainStep, split: Split) -> list[Node]:
    symmetric = step.order > 1 and len(split.fast) + bool(split.rest) > 1
    dt = 0.5 * step.dt if symmetric else step.dt
    fast = [closed_forms.exponential({edge: step.rates[edge] * dt for edge in part}) for part in split.fast]
    euler = {edge: step.rates[edge] * step.dt for edge in split.rest}
    leaving = outflows(step.chain.size, euler)
    euler |= {(source, source): 1 - leaving[source] for _, source in split.rest}

    y = step.occupancies
    for matrix in fast:
        y = _times(matrix, y)
    after = _times(euler, y)
    if step.order > 1:
        after = [old if old is new else 0.5 * (old + new) for old, new in zip(y, _times(euler, after))]
    for matrix in reversed(fast) if symmetric else ():
        after = _times(matrix, after)
    return step.with_sum_restored(after)


def _describe(step: ChainStep) -> dict[str, Any]:
    given = _given(step)
    if not given and (reason := _why_whole(step)):
        return {"how": f"not split, as {reason}; solved exactly, as by +mrl", "split": None}
    rates, labels = sample_rates(step.chain, step.system.equations), step.chain.labels
    best = given or _best(step)
    longest, whole = math.inf if given else _longest_step_ms(best), Estimator(rates)([], rates.edges)
    peaks = {edge: max(row) for edge, row in zip(rates.edges, rates.values)}
    known = dict(zip(rates.edges, rates.known))

    def transitions(part: Sequence[Edge]) -> list[dict[str, Any]]:
        return [
            {
                "from": labels[source],
                "to": labels[to],
                "largest_per_ms": peaks[to, source] if known[to, source] else None,
            }
            for to, source in part
        ]

    def forms(part: tuple[Edge, ...]) -> list[dict[str, str]]:
        entries = closed_forms.derive(part).items()
        return [{"from": labels[j], "to": labels[i], "share": str(form)} for (i, j), form in entries]

    estimates = {
        "from_mv": float(VOLTAGES[0]),
        "to_mv": float(VOLTAGES[-1]),
        "euler": {"total": whole.total, "drift": whole.drift},
        "mrl": {"total": 0.0, "drift": whole.drift},
        "candidates": [
            {**split.estimate._asdict(), "fast_parts": len(split.fast), "products": split.products}
            for split in dict.fromkeys([best, *ranked_splits(rates)])
        ],
    }
    if longest < _USEFUL_STEP_MS:
        how = f"not split, as the best split holds only for steps up to {longest:.2g} ms; solved exactly, as by +mrl"
        return {"how": how, "split": None, "estimates": estimates}
    steps = ["each fast part in closed form"] * bool(best.fast)
    steps += [f"the rest by {'Heun' if step.order > 1 else 'Euler'}'s method"] * bool(best.rest)
    limits = [f"the step is over {longest:.2g} ms"] * math.isfinite(longest)
    limits += [f"the rest's rates times the step sum to over {_SLOW}"] * bool(best.rest and not given)
    split = {
        "fast": [{"transitions": transitions(part), "closed_form": forms(part)} for part in best.fast],
        "rest": transitions(best.rest),
        "longest_step_ms": longest if math.isfinite(longest) else None,
        "notation": closed_forms.NOTATION,
    }
    how = "split as given: " * bool(given) + ", and ".join(steps)
    how += f"; uniformization instead whenever {' or '.join(limits)}" * bool(limits)
    return {"how": how, "split": split, "estimates": estimates}


@chain_solver("hos", order=2, options=[TOLERANCE, SPLIT], describe=_describe, check=_check)
def hybrid_operator_splitting(step: ChainStep) -> list[Node]:
    if given := _given(step):
        return _by_parts(step, given)
    if (split := split_of(step)) is None:
        return matrix_rush_larsen(step)
    longest = _longest_step_ms(split)
    rest = [step.rates[edge] for edge in split.rest]
    safe = never_negative(rest)
    holds = total((rate if rate in safe else abs(rate)) * step.dt for rate in rest) <= _SLOW
    if math.isfinite(longest):
        holds &= step.dt <= longest / step.system.equations.ms_per_unit
    return branch(holds, _by_parts(step, split), uniformization(step))
