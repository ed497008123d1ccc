"""The partitioned method of Marsh, Torabi Ziaratgahi and Spiteri (2012), switched by the state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cellml_compile.analysis.chains import outflows
from cellml_compile.analysis.system import System
from cellml_compile.expr.blocks import branch
from cellml_compile.expr.functions import STEPWISE
from cellml_compile.expr.node import TRUE, ZERO, Node, as_number, symbol
from cellml_compile.expr.ops import balanced, equal, largest, phi, select, total
from cellml_compile.expr.symbols import CYCLE, SWITCH_TIME
from cellml_compile.expr.walk import dependents, postorder
from cellml_compile.kernel.periods import latched
from cellml_compile.methods.common.relaxation import relaxed, relaxes
from cellml_compile.methods.options import MULTIPLE, Choice, Option, States
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method
from cellml_compile.methods.sast1 import along_tangent

CALM_SLOPE = 1.0
"""The most that a long step times any state's own slope may be. Up to there, Euler keeps gates and chains
positive, and so stable."""
CALM_MV_PER_MS = 1.0
"""A potential that moves faster takes no long step, so that an upstroke and its foot have the short one."""


@dataclass(frozen=True)
class _OpenOption(Option):
    """A number that is left to the analysis unless it is given."""

    def read(self, given: object) -> Any:
        return None if given is None else super().read(given)


_OPTIONS = (
    States("stiff", search="partition"),
    _OpenOption(MULTIPLE.name, None, MULTIPLE.low, MULTIPLE.high, whole=True, search="partition"),  # type: ignore[arg-type]
    Choice("chains", ("conserved", "plain")),
)


def _passed_on(
    changes: list[Node],
    rates: Mapping[tuple[int, int], Node],
    leaving: Mapping[int, Node],
    dt: Node,
    leaks: bool,
) -> list[Node]:
    """Euler's changes of states that are linear in one another, after those in `leaving` follow their tangents.

    Each of those, in turn, gives the others what flows from its mean over the step, not from its first value.
    """
    changes = list(changes)
    for source, rate in leaving.items():
        kept = phi(-dt * rate)
        excess = select(abs(dt * rate) < 1e-3, 0.5 * dt, (1 - kept) / rate)
        moved = {to: changes[source] * (excess * flow) for (to, of), flow in rates.items() if of == source}
        changes[source] = changes[source] * kept if leaks else changes[source] - total(moved.values())
        for to, amount in moved.items():
            changes[to] += amount
    return changes


def _conserving(problem: Problem, stiff: Sequence[Node], dt: Node) -> Updates:
    """The changes of each chain and linear block that has a stiff state."""
    system = problem.system
    changes: Updates = {}
    for chain in system.chains:
        if order := [chain.states.index(y) for y in stiff if y in chain.states]:
            euler, out = [dt * problem.rates[y] for y in chain.states], outflows(chain.size, chain.rates)
            if (
                chain.total is not None
            ):  # What the file leaves out makes its neighbours stiff, and has no name.
                euler, order = [*euler, -balanced("add", euler)], [len(euler), *order]
            changes |= dict(
                zip(chain.states, _passed_on(euler, chain.rates, {i: out[i] for i in order}, dt, False))
            )
    for block in system.blocks:
        states = [y for y in block.states if y in problem.rates]
        if leaving := {states.index(y): -system.diagonal[y] for y in stiff if y in states}:
            slopes = {
                (to, of): system.jacobian[y].get(states[of], ZERO)
                for to, y in enumerate(states)
                for of in leaving
                if to != of
            }
            euler = [dt * problem.rates[y] for y in states]
            changes |= dict(zip(states, _passed_on(euler, slopes, leaving, dt, True)))
    return changes


def _short_step(problem: Problem, stiff: Sequence[Node], dt: Node) -> Updates:
    """Each state's change."""
    system = problem.system
    changes = {y: dt * f for y, f in problem.rates.items()}
    for y in stiff:
        if relaxes(problem, y):
            changes[y] = relaxed(problem, y, dt)
        else:
            changes[y] = along_tangent(ZERO, problem.rates[y], system.diagonal[y], dt, y in system.linear)
    return changes | (_conserving(problem, stiff, dt) if problem.options["chains"] == "conserved" else {})


def _long_rates(problem: Problem, stiff: Sequence[Node], long: Node) -> tuple[Node, Updates]:
    """Whether a long step is safe from here, and if so each state's mean rate over it."""
    system, equations = problem.system, problem.system.equations

    def is_calm(slopes: Sequence[Node]) -> Node:
        return long * largest([ZERO, *map(abs, slopes)]) <= CALM_SLOPE

    # The first test is cheap and settles most cases. Only cells that pass it pay for the second.
    first = [y for y in problem.rates if y in stiff or system.verdicts[y].kind != "nonlinear"]
    left_out = [
        outflows(chain.size, chain.rates)[-1]
        for chain in system.chains
        if chain.total is not None and chain.states[0] in problem.rates
    ]
    may_be_calm = (CYCLE > 1) & is_calm([*(system.diagonal[y] for y in first), *left_out])
    calm = is_calm([system.diagonal[y] for y in problem.rates if y not in first])
    if (voltage := symbol(equations.model.voltage or "")) in problem.rates:
        calm &= abs(problem.rates[voltage]) <= CALM_MV_PER_MS * equations.ms_per_unit / equations.mv_per_unit
    rates = {**problem.rates, **{y: (after - y) / long for y, after in problem.others(long).items()}}
    safe, *means = branch(may_be_calm, [calm, *rates.values()], [ZERO] * (1 + len(rates)))
    return safe > 0, dict(zip(rates, means))


def _is_undisturbed(system: System, multiple: int) -> Node:
    """Whether every switch on time and every protocol stands as it did when the long step began.

    A current from outside needs no watching: it changes only between calls, and each call begins a long step.
    """
    rates = system.equations.rates
    timed = dependents(rates.values(), [SWITCH_TIME]) - dependents(rates.values(), rates)
    watched = [as_number(node) for node in postorder(rates.values()) if node in timed and node.op in STEPWISE]
    for signal in system.equations.signals:
        watched += [
            select(signal.active, part, math.inf) for part in signal.symbols[:3]
        ]  # NaN equals nothing.
    return balanced("and", [TRUE, *(equal(node, latched(node, multiple)) for node in watched)])


def _describe(system: System, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    stiff, multiple = options["stiff"], options[MULTIPLE.name]
    rest = [y.value for y in system.equations.rates if y.value not in stiff]
    when = f"each state's own slope times that step is at most {CALM_SLOPE:g}"
    if system.equations.model.voltage in system.equations.model.rates:
        when += f", and the potential moves by at most {CALM_MV_PER_MS:g} mV/ms"
    long = f"Euler alone at {multiple} times the step, while {when}" if multiple > 1 else "none"
    return [{"title": "Partition", "stiff": stiff, "not_stiff": rest, "long_step": long}]


@method("partitioned", order=1, conserves=False, options=_OPTIONS, multirate=True, describe=_describe)
def partitioned(problem: Problem, dt: Node) -> Updates:
    """Advance the stiff states as `grl1` does and the rest by Euler, or all by one long Euler step while calm.

    A long step is taken in pieces along its straight line, so that a stimulus can break it off at any of them.
    """
    stiff = [y for y in map(symbol, problem.options["stiff"]) if y in problem.rates]
    changes, multiple = _short_step(problem, stiff, dt), problem.options[MULTIPLE.name]
    if multiple == 1:
        return {y: y + change for y, change in changes.items()}
    safe, rates = _long_rates(problem, stiff, dt * CYCLE)
    pieces = {y: latched(dt * rate, multiple) for y, rate in rates.items()}
    chains = problem.others(dt)
    taken = branch(
        latched(safe, multiple) & _is_undisturbed(problem.system, multiple),
        [*(pieces[y] for y in changes), *(y + pieces[y] for y in chains)],
        [*changes.values(), *chains.values()],
    )
    return {y: value if y in chains else y + value for y, value in zip([*changes, *chains], taken)}
