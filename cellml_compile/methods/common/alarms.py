"""The signs that a run has gone wrong although every state stays finite."""

from __future__ import annotations

import math

from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.ranges import PROBABILITY_SLACK, Range, find_ranges
from cellml_compile.analysis.system import System
from cellml_compile.expr.node import FALSE, TRUE, Node, symbol
from cellml_compile.expr.ops import balanced, equal
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.kernel import Alarm
from cellml_compile.methods.registry import Method

DRIFT = 0.1
"""How far a chain's sum may move, as a share of itself."""


def build_alarms(
    system: System, method: Method, single: bool
) -> tuple[tuple[Alarm, ...], dict[Node, tuple[Node, ...]]]:
    """The alarms, and the sums at the start that they compare with."""
    alarms: list[Alarm] = []
    sums: dict[Node, tuple[Node, ...]] = {}
    for index, chain in enumerate(system.chains):
        label = f"the Markov chain of {chain.states[0].value}"
        whole = balanced("add", chain.states) if chain.total is None or chain.is_open else chain.total
        least = -PROBABILITY_SLACK * abs(whole)
        watched = chain.states if chain.is_open else chain.occupancies
        for name, occupancy in zip([*chain.labels[: len(chain.states)], chain.implicit], watched):
            subject = f"the occupancy {name}" if name else f"the occupancy left out of {label}"
            alarms.append(Alarm(occupancy < least, f"{subject} went negative", name))
        if (chain.total is None and single) or (
            (chain.total is None or chain.is_open) and not method.conserves
        ):
            start = symbol(f"$sum{index}")
            sums[start] = chain.states
            moved = _is_sealed(system, chain) & (abs(whole - start) > DRIFT * abs(start))
            alarms.append(Alarm(moved, f"the sum of {label} changed by more than {DRIFT:.0%}"))
    alarms += map(_range_alarm, find_ranges(system))
    return tuple(alarm for alarm in alarms if alarm.condition is not FALSE), sums


def _is_sealed(system: System, chain: Chain) -> Node:
    """Whether nothing can enter or leave a chain: whatever could open it is as in the file."""
    equations, used = system.equations, set(postorder(chain.outer_rates.values()))
    if any(signal.level in used for signal in equations.signals):  # Alarms see no clock.
        return FALSE
    as_filed = [
        equal(p, default) if math.isfinite(default.value) else ~equal(p, p)
        for p, default in equations.parameters.items()
        if p in used
    ]
    return balanced("and", [TRUE, *as_filed])


def _range_alarm(limits: Range) -> Alarm:
    name, value, low, high, slack, kind = limits
    below = value < low - slack if math.isfinite(low) else FALSE
    above = value > high + slack if math.isfinite(high) else FALSE
    messages = {
        "probability": f"the probability {name} left the range [0, 1]",
        "concentration": f"the concentration {name} went negative",
        "annotated": f"{name} left its annotated range [{low:g}, {high:g}]",
    }
    return Alarm(below | above, messages[kind], name)
