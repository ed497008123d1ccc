"""Joins a base method and a chain solver into one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.node import ZERO, Node
from cellml_compile.expr.ops import balanced, select, total
from cellml_compile.expr.symbols import DT
from cellml_compile.expr.walk import Rewriter, substitute
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.kernel.periods import with_periods
from cellml_compile.methods.common.adaptive import lost_alarms, with_common_routines
from cellml_compile.methods.common.alarms import build_alarms
from cellml_compile.methods.common.multirate import long_steps, two_step_multiples
from cellml_compile.methods.common.precision import increments
from cellml_compile.methods.common.reformulation import ReducedChain, reductions_of, with_steady_states
from cellml_compile.methods.common.resets import with_resets
from cellml_compile.methods.problem import ChainStep, Problem, Updates
from cellml_compile.methods.registry import Method


def _net_fluxes(chain: Chain) -> Updates:
    """A chain's rates from one flux per pair of states, which conserves its sum even with tables."""
    occupancies, rates = chain.occupancies, [ZERO] * chain.size
    for i, j in sorted({tuple(sorted(edge)) for edge in chain.rates}):
        flux = chain.rates.get((i, j), ZERO) * occupancies[j] - chain.rates.get((j, i), ZERO) * occupancies[i]
        rates[i], rates[j] = rates[i] + flux, rates[j] - flux
    return dict(zip(chain.states, rates))


def solved_schemes(system: System, method: Method) -> list[Chain]:
    """The linear blocks that the chain solver advances. A base that groups states has its own way with them."""
    if not method.solver or method.base.coupled or method.base.multirate:
        return []
    return [block.scheme for block in system.blocks if block.scheme]


def _without_drift(step: ChainStep, advanced: Sequence[Node]) -> list[Node]:
    """An open chain's states, less what rounding to floats has added to their sum. A closed one has its first sum."""
    states, outside = step.chain.states, len(step.chain.states)
    means = [*(0.5 * (y + new) for y, new in zip(states, advanced)), step.occupancies[-1]]
    flows = {edge: flow * means[edge[1]] for edge, flow in step.flows.items() if outside in edge}
    changes, whole = [new - y for y, new in zip(states, advanced)], balanced("add", states)
    drift = balanced("add", changes) - total(
        -flow if to == outside else flow for (to, _), flow in flows.items()
    )
    share = select(abs(drift) < 1e-6 * abs(whole), drift / whole, 0)
    return [y + (change - share * y) for y, change in zip(states, changes)]


def _advance(system: System, method: Method, tables: bool, single: bool) -> Updates:
    """Every state after one step of `DT`."""
    found = reductions_of(system, method.options)
    system = with_steady_states(system, found.steady)
    steady = [part.state for part in found.steady]
    schemes = [scheme for scheme in solved_schemes(system, method) if {*steady}.isdisjoint(scheme.states)]
    chains = [*system.chains, *schemes]
    lumps = {c.states: [lump for lump in found.lumps if lump.chain is c] for c in chains}
    apart = [chain for chain in chains if method.solver or lumps[chain.states]]

    def advance_chains(dt: Node, moment: Rewriter) -> Updates:
        """The states that are not the base method's after `dt`, with the rates of one moment."""
        updates: Updates = {}
        for chain in apart:
            reduced = ReducedChain(chain, lumps[chain.states], dt)
            rates = {edge: moment(rate) for edge, rate in reduced.rates.items()}
            if method.solver:
                given = replace(chain, rates=reduced.rates)
                step = ChainStep(given, rates, dt, method.order, method.options, system, tables)
                advanced = method.solver.advance(step)
                if single and chain.is_open:
                    advanced = _without_drift(step, advanced)
            else:
                advanced = [y + dt * f for y, f in _net_fluxes(replace(chain, rates=rates)).items()]
            updates |= zip(chain.states, reduced.settled(advanced))
        return updates

    chains_after = cache(lambda elapsed: advance_chains(elapsed, Rewriter()))
    rates = dict(system.equations.rates)
    # In this form, tables hold both coefficients of a gate's update.
    rates |= {y: system.linear[y].source + system.linear[y].slope * y for y in system.gates}
    for chain in system.chains:
        rates |= _net_fluxes(chain)
    for y in (y for chain in apart for y in chain.states):
        del rates[y]
    problem = Problem(system, rates, chains_after, method.options, single, steady, tables)
    assert method.base.advance
    updates = method.base.advance(problem, DT)
    if method.order == 1:
        return chains_after(DT) | updates
    middle = problem.at({y: 0.5 * (y + updates[y]) for y in rates}, 0.5 * DT)
    return updates | advance_chains(DT, middle)


def _fixed_step(system: System, method: Method, kernel: Kernel, tables: bool) -> Kernel:
    equations, multiples = system.equations, two_step_multiples(system, method)
    updates = long_steps(_advance(system, method, tables, kernel.single), multiples, kernel.single)
    if equations.clamped:
        updates = dict(zip(updates, substitute(updates.values(), equations.clamped)))
    if kernel.single:
        updates = increments(system, method, updates, kernel.sums)
    kernel = with_periods(replace(kernel, updates=tuple(updates[y] for y in kernel.states)))
    if not equations.resets:
        return kernel
    if kernel.cycle > 1:
        advice = "leave out the option multiple" if multiples else f"{method.name} takes several"
        raise UsageError(f"a model with resets must take steps of one size: {advice}")
    return replace(
        kernel, updates=tuple(with_resets(equations, dict(zip(kernel.states, kernel.updates))).values())
    )


def build_kernel(system: System, method: Method, tables: bool = False, single: bool = False) -> Kernel:
    if method.solver and method.solver.check:
        method.solver.check(system, method.options)
    equations = system.equations
    alarms, sums = build_alarms(system, method, single)
    signals = tuple(part for signal in equations.signals for part in signal.symbols)
    states, parameters = tuple(equations.rates), tuple(equations.parameters)
    kernel = Kernel(states, (), parameters, equations.names, alarms, sums, single=single, signals=signals)
    kernel = replace(
        kernel, positive=frozenset(x for x, each in equations.tunables.items() if each.default > 0)
    )
    if method.base.program is None:
        return _fixed_step(system, method, kernel, tables)
    if single:
        raise UsageError(
            f"{method.name} needs double precision. Choose a fixed-step method, or let auto choose one."
        )
    program = with_common_routines(system, method.base.program(system, method.options))
    return replace(kernel, program=program, alarms=alarms + lost_alarms(system))
