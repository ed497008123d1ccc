"""After this pass no marker ("frozen", "potential"), "matvec" or small integer power is left, in loops or tables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from cellml_compile.expr import forms
from cellml_compile.expr.blocks import matvec_operands
from cellml_compile.expr.node import Node, intern
from cellml_compile.expr.ops import total
from cellml_compile.expr.walk import Rewriter
from cellml_compile.kernel.kernel import Alarm, Kernel


class Lowering(Rewriter):
    def __init__(self) -> None:
        super().__init__(rule=self._lower)

    def _all(self, nodes: Iterable[Node]) -> tuple[Node, ...]:
        return tuple(map(self, nodes))

    def _lower(self, old: Node, new: Node) -> Node:
        if new.op in ("frozen", "potential"):
            return new.args[0]
        if (exponent := forms.whole_exponent(new)) is not None:
            return forms.product([(new.args[0], exponent)])
        if new.op == "item" and new.args[0].op == "matvec":
            rows, vector = matvec_operands(new.args[0])
            return total(entry * x for entry, x in zip(rows[new.value], vector))
        if new.op == "repeat":
            body = replace(new.value, outputs=self._all(new.value.outputs), again=self(new.value.again))
            return intern("repeat", new.args, body)
        if new.op == "lookup":
            return intern("lookup", new.args, replace(new.value, columns=self._all(new.value.columns)))
        return new


def lower(kernel: Kernel) -> Kernel:
    lowering = Lowering()
    alarms = tuple(Alarm(lowering(alarm.condition), alarm.message, alarm.variable) for alarm in kernel.alarms)
    return replace(kernel.rewritten(lowering, lowering.images), alarms=alarms)
