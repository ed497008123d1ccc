"""A step for single precision: each state's increment, which the caller adds in double precision.

A concentration may change by less than a float's last digit in a step. Its increment loses nothing.
"""

from __future__ import annotations

from collections.abc import Mapping

from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.node import Node
from cellml_compile.expr.ops import select
from cellml_compile.methods.problem import Updates, scaled_to
from cellml_compile.methods.registry import Method


def increment(y: Node, update: Node) -> Node:
    """`update - y`, without the subtraction where the update is a sum."""
    if update.op == "add" and y in update.args:
        return update.args[update.args[0] is y]
    return -update.args[1] if update.op == "sub" and update.args[0] is y else update - y


def increments(
    system: System, method: Method, updates: Updates, sums: Mapping[Node, tuple[Node, ...]]
) -> Updates:
    """`sums` hold what each chain without an implicit state summed to at the start."""
    model = system.equations.model
    if method.base.name == "be" or model.resets or model.iterated - system.equations.constants:
        needs = "its resets" if model.resets else "Newton's method"
        raise UsageError(f"{method.name} on {model.name} needs double precision, for {needs}")
    for start, states in sums.items() if method.solver else ():  # Rounding would let the sum wander.
        updates = updates | dict(zip(states, scaled_to(start, [updates[y] for y in states])))
    held = system.equations.clamped  # A clamped state first jumps to the clamp's value, and steps from there.
    jumps = {y: select(start.args[0], start - y, 0) for y, start in held.items()}
    return {y: jumps.get(y, 0) + increment(held.get(y, y), update) for y, update in updates.items()}
