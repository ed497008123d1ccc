"""Temporal multiscale decoupling (Plank et al. 2008): groups of states at multiples of the step.

Gates and chains go first, and the rest see their new values, which cancels the first-order error between the two.
Of the rest, those at the smallest step advance together by one implicit solve, and the others accumulate its fluxes.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from cellml_compile.analysis.buffering import Buffered, buffered_states
from cellml_compile.analysis.exchange import independent_states
from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import Rewriter, postorder, substitute
from cellml_compile.kernel.periods import latched, step_mean
from cellml_compile.methods.common.implicit import linearised, linearly_implicit
from cellml_compile.methods.common.multirate import GROUPS, group_multiples, long_steps
from cellml_compile.methods.options import REFORMULATE
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method
from cellml_compile.methods.rl import rush_larsen


def _describe(system: System, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    multiples, leaping = group_multiples(system, options[GROUPS.name]), independent_states(system)
    parts: dict[tuple[int, bool], list[str]] = {}
    for y in system.verdicts:
        parts.setdefault((multiples.get(y, 1), y in leaping), []).append(y.value)
    return [
        {"title": _title(multiple, leaps), "multiple": multiple, "states": names}
        for (multiple, leaps), names in sorted(parts.items())
    ]


def _title(multiple: int, leaps: bool) -> str:
    if multiple == 1:
        return "Every step, " + ("before the rest" if leaps else "by one implicit solve")
    return f"Once in {multiple} steps, " + ("by one long step" if leaps else "from accumulated fluxes")


def _mean_stimulus(system: System) -> dict[Node, Node]:
    """Steps are long beside a pulse. Deciding it at their middle would change its charge with the step."""
    pulses = system.equations.pulses
    if pulses is None or not system.verdicts.keys().isdisjoint(postorder([pulses])):
        return {}
    return {pulses: step_mean(pulses)}


def _held_but_for_its_share(
    y: Node, buffered: Buffered, seen: Rewriter, fast: Collection[Node], dt: Node
) -> tuple[Node, Updates]:
    """The rate and slopes of a rapidly buffered state in a group. Its fluxes are held, but its free share is not.

    A share that is held through a long step would lose some of what the buffer binds, in every beat.
    """
    share, flux = buffered.share, seen(buffered.flux)
    (middle,) = substitute([share], {y: y + dt / 2 * share * flux})
    return middle * flux, {x: middle * seen(slope) for x, slope in buffered.flux_slopes.items() if x in fast}


@method(
    "tmsd",
    order=1,
    exact_gates=True,
    options=[REFORMULATE, GROUPS],
    multirate=True,
    describe=_describe,
    work=1.5,
    linearises=True,
    averages_pulses=True,
)
def tmsd(problem: Problem, dt: Node) -> Updates:
    """Advance each group at its own multiple of the step."""
    system = problem.system
    multiples = group_multiples(system, problem.options.get(GROUPS.name, {}))
    alone = problem.others(dt) | rush_larsen(problem, dt)
    ahead = long_steps({y: alone[y] for y in independent_states(system)}, multiples, problem.single)
    rest = [y for y in system.verdicts if y not in ahead]
    seen = Rewriter(ahead | {y: latched(y, multiples.get(y, 1)) for y in rest} | _mean_stimulus(system))
    if held := [y.value for y in problem.steady if y in multiples]:
        raise UsageError(f"option groups: {held[0]} is held steady, and so must stay at the smallest step")
    fast = [y for y in rest if y not in multiples and y not in problem.steady]
    rates, slopes = linearised(system, {y: system.equations.rates[y] for y in rest}, fast, dt)
    rates = {y: seen(rate) for y, rate in rates.items()}
    slopes = {y: {x: seen(slope) for x, slope in row.items()} for y, row in slopes.items()}
    for y, buffered in buffered_states(system).items():
        if y in multiples and y in rates:
            rates[y], slopes[y] = _held_but_for_its_share(y, buffered, seen, fast, dt)
    return ahead | linearly_implicit(rates, slopes, fast, dt)
