"""The functions that an adaptive method calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from cellml_compile.backend.early import EarlyValues
from cellml_compile.backend.statements import Local, slots, stores
from cellml_compile.expr.node import FALSE
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.kernel.routines import Program


class RoutineCode(NamedTuple):
    arrays: Sequence[str]
    """The names of its arguments."""
    size: int
    """How many results it writes to `out`."""
    code: str


def routine_code(kernel: Kernel, program: Program, early: EarlyValues) -> dict[str, RoutineCode]:
    given = early.given | {TIME: Local("t", "now"), SWITCH_TIME: Local("t_switch", "now")}
    given |= slots("signals", kernel.signals, "now") | slots("modes", program.modes, "now")
    routines = {}
    for name, routine in program.routines.items():
        arrays = {x: at for array, nodes in routine.inputs.items() for x, at in slots(array, nodes).items()}
        code = early.printed(stores("out", routine.outputs, routine.labels), given | arrays)
        routines[name] = RoutineCode(list(routine.inputs), len(routine.outputs), code)
    return routines


def loop_alarms(kernel: Kernel) -> dict[int, int]:
    """The alarms that have no condition, as the method's loop raises them: each one's place, by its state's."""
    states = {y.value: at for at, y in enumerate(kernel.states)}
    return {
        states[a.variable]: at for at, a in enumerate(kernel.alarms) if a.condition is FALSE and a.variable
    }
