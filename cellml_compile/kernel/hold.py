"""Lets a run hold the membrane potential fixed, under any method.

While the input `HELD` is a number, every equation reads it in place of the potential. The potential's own state
goes on summing its rate, though nothing reads it: its change is the charge that the step let through, and so
gives the mean ionic current, to the order of the method. While `HELD` is NaN, the step is the usual one.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

from cellml_compile.analysis.protocol_inputs import HELD
from cellml_compile.analysis.system import System
from cellml_compile.errors import UsageError
from cellml_compile.expr.node import ZERO, Node, apply, intern, symbol
from cellml_compile.expr.ops import equal, select
from cellml_compile.expr.walk import Rewriter, substitute
from cellml_compile.kernel.kernel import Kernel


def _unless_held(free: Node, held: Node, by: Node = HELD) -> Node:
    return select(equal(by, by), held, free)


def _voltage_state(system: System) -> Node:
    model = system.equations.model
    if model.voltage is None or model.voltage not in model.rates:
        raise UsageError(f"{model.name} has no membrane potential among its states to hold")
    return symbol(model.voltage)


@dataclass(frozen=True)
class _Holdable(System):
    @cached_property
    def jacobian(self) -> dict[Node, dict[Node, Node]]:
        voltage = _voltage_state(self)
        return {
            y: {x: _unless_held(slope, ZERO) if x is voltage else slope for x, slope in row.items()}
            for y, row in super().jacobian.items()
        }


def with_held_slopes(system: System) -> System:
    """The system to give a method: no rate depends on the state of a potential that is held."""
    voltage = _voltage_state(system)
    diagonal = {**system.diagonal, voltage: _unless_held(system.diagonal[voltage], ZERO)}
    return replace(_Holdable(*(getattr(system, field.name) for field in fields(system))), diagonal=diagonal)


def _reading(held: Node) -> Rewriter:
    """Puts `held` under each "potential" node. A loop that has one takes `held` as one more operand."""

    def rule(old: Node, new: Node) -> Node:
        if new.op == "potential":
            return apply("potential", _unless_held(new.args[0], held, held))
        if new.op != "repeat":
            return new
        body, inner = new.value, symbol(f"#{len(new.args)}")
        *outputs, again = roots = list(map(_reading(inner), [*body.outputs, body.again]))
        if roots == [*body.outputs, body.again]:
            return new
        body = replace(body, inputs=(*body.inputs, inner), outputs=tuple(outputs), again=again)
        return intern("repeat", (*new.args, held), body)

    return Rewriter(rule=rule)


def hold(system: System, kernel: Kernel) -> Kernel:
    """After this pass, a kernel that was built on `with_held_slopes` reads the potential through `HELD`."""
    voltage, reading = _voltage_state(system), _reading(HELD)
    conditions = substitute((a.condition for a in kernel.alarms), {voltage: _unless_held(voltage, HELD)})
    alarms = tuple(replace(alarm, condition=new) for alarm, new in zip(kernel.alarms, conditions))
    kernel = replace(kernel, alarms=alarms, held=HELD)
    if kernel.program is None:
        return kernel.period_by_period(lambda part: part.rewritten(reading, reading.images))
    return kernel.routine_by_routine(lambda part, _: part.rewritten(reading, reading.images))
