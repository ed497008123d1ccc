"""Prints an adaptive method's routines, with what they can compute early taken out of them."""

from __future__ import annotations

from typing import Any

from cellml_compile.backend.printer import Dialect, Printer
from cellml_compile.backend.stepping import EarlyValues, slots, stores
from cellml_compile.expr.node import FALSE
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.kernel.routines import Program


def adaptive_code(kernel: Kernel, program: Program, printer: Printer) -> dict[str, Any]:
    """What the templates need to know of a program. Each cell has its own time, so that is never early."""
    early = EarlyValues(kernel, kernel.outputs, ())
    given = (
        early.given | {TIME: "now->t", SWITCH_TIME: "now->t_switch"} | slots("now->signals", kernel.signals)
    )
    given |= slots("now->modes", program.modes)
    routines = {}
    for name, routine in program.routines.items():
        arrays = {
            node: place
            for array, nodes in routine.inputs.items()
            for node, place in slots(array, nodes).items()
        }
        code = printer.function(stores("out", routine.outputs), given | arrays)
        routines[name] = {"arrays": list(routine.inputs), "size": len(routine.outputs), "code": code}
    common = early.code(printer, slots("y", kernel.states), Dialect.DOUBLES)
    states = [y.value for y in kernel.states]
    lost = {states.index(a.variable): index for index, a in enumerate(kernel.alarms) if a.condition is FALSE}
    return common | dict(program.data) | {"routines": routines, "driver": program.template, "lost": lost}
