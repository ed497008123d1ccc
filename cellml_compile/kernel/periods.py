"""Values that are latched once in several steps, for methods with more than one step size.

What depends on such latches and on parameters alone is computed when they are taken, and not at every step.
A run takes whole cycles. The steps that are left over have a `CYCLE` of 1, and every period is then one step.
"""

from __future__ import annotations

import math
from dataclasses import replace

from cellml_compile.expr.node import ONE, Node, apply, as_condition, as_number, intern
from cellml_compile.expr.ops import equal
from cellml_compile.expr.symbols import CYCLE, PHASE, STEP_MEAN, Kind, declared
from cellml_compile.expr.walk import Rewriter, postorder
from cellml_compile.kernel.kernel import Kernel, Latch


def latched(value: Node, period: int) -> Node:
    """What `value` was at the start of the present run of `period` steps. It may hold no latch itself."""
    if period == 1 or value.op in ("const", "truth"):
        return value
    latch = intern("latched", (as_number(value),), period)
    return as_condition(latch) if value.is_boolean else latch


def step_mean(value: Node) -> Node:
    """The mean over the step of a function of time, which may switch once within it. A kernel has one at most."""
    return intern("mean", (value,))


def steps_in(period: int) -> Node:
    """How many steps a period has in this run."""
    return ONE if period == 1 else intern("period", (), period)


def is_middle(period: int) -> Node:
    """Whether this step is the middle one of its period."""
    return equal(PHASE - period * apply("floor", PHASE / period), apply("floor", steps_in(period) / 2))


def with_periods(kernel: Kernel) -> Kernel:
    """After this pass each "latched" node is a symbol in `kernel.latches`, and the cycle fits every period."""
    latches: dict[Node, Latch] = {}
    averaged: list[Node] = []
    periods = {node.value for node in postorder(kernel.updates) if node.op in ("latched", "period")}
    cycle = math.lcm(*periods)

    def rule(old: Node, new: Node) -> Node:
        if new.op == "mean":
            averaged.append(new.args[0])
            return STEP_MEAN
        if new.op == "period":
            return CYCLE if new.value == cycle else apply("min", new.value, CYCLE)
        if new.op != "latched":
            return new
        assert latches.keys().isdisjoint(postorder(new.args)), "a latch of a latch"
        name = declared(f"$latch{len(latches)}", Kind.LATCH)
        latches[name] = Latch(new.args[0], new.value)
        return name

    rewriter = Rewriter(rule=rule)
    kernel = kernel.rewritten(rewriter, rewriter.images)
    return replace(kernel, latches=latches, cycle=cycle, averaged=next(iter(averaged), None))
