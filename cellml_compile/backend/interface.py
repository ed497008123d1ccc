"""What the templates need to know in order to write the public C interface."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from cellml_compile.analysis.equations import Equations
from cellml_compile.backend.identifiers import literal
from cellml_compile.backend.printer import Dialect, Printer
from cellml_compile.backend.stepping import stores
from cellml_compile.expr.node import Node
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from cellml_compile.expr.walk import postorder, symbol_names
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.kernel.lower import Lowering

_FIRST_STEP_MS = 0.1
"""What an adaptive method tries first in each call on a cell, since nothing is kept from the call before."""


def _sums(equations: Equations, kernel: Kernel) -> list[dict[str, Any]]:
    """What each chain's sum is compared with or restored to.

    A call knows of no earlier call. So an alarm compares with the model's initial sum, and sees a slow drift.
    A step that restores the sum takes the one that the call starts with.
    """
    if not kernel.sums:
        return []
    read, start, sums = set(postorder(kernel.outputs)), equations.starting_point(), []
    for index, given in enumerate(kernel.inputs):
        if given.kind != "sum":
            continue
        name, states = given.symbol, [kernel.states[at] for at in given.states]
        varies = name in read or symbol_names(equations.initial[y] for y in states)
        fixed = None if varies else literal(math.fsum(start[y] for y in states))
        sums.append({"index": index, "states": given.states, "fixed": fixed, "restored": name in read})
    return sums


def _formulas(
    equations: Equations, single: bool, printer: Printer, lowering: Lowering, point: Mapping[Node, str]
) -> dict[str, Any]:
    """The initial states and the rates: on plain doubles, unless they need the templates' loops."""
    initial, rates = ([*map(lowering, nodes.values())] for nodes in (equations.initial, equations.rates))
    plain = not any(node.op == "item" for node in postorder([*initial, *rates]))
    dialect = Dialect.PLAIN if plain else Dialect.FLOATS if single else Dialect.DOUBLES
    return {
        "plain": plain,
        "initial": printer.function(stores("out", initial), point, dialect),
        "rates": printer.function(stores("out", rates), point, dialect),
    }


def interface_code(
    equations: Equations, kernel: Kernel, printer: Printer, lowering: Lowering, point: Mapping[Node, str]
) -> dict[str, Any]:
    """`lowering` and `point` are those of the exact equations."""
    model, names = equations.model, [y.value for y in kernel.states]

    def listed(values: Mapping[Node, Node]) -> list[dict[str, str]]:
        numbers = {name.value: x.value if x.op == "const" else math.nan for name, x in values.items()}
        return [{"name": n, "units": printer.units[n], "value": literal(x)} for n, x in numbers.items()]

    failure = "no step keeps the error in {} small" if kernel.program else "{} is not finite"
    timeless = {TIME, SWITCH_TIME}.isdisjoint(postorder(equations.rates.values()))
    return _formulas(equations, kernel.single, printer, lowering, point) | {
        "states": listed(equations.initial),
        "parameters": listed(equations.parameters),
        "voltage": names.index(model.voltage) if model.voltage in names else -1,
        "time_units": printer.units.get(model.time or "", "dimensionless"),
        "cycle": kernel.cycle,
        "held": kernel.held is not None,
        "first_input": {each.kind: at for at, each in reversed(list(enumerate(kernel.inputs)))},
        "stimulus": equations.stimulus and equations.stimulus.variable,
        "can_silence": timeless or equations.stimulus is not None,
        "current_per_rate": literal(equations.mv_per_unit / equations.ms_per_unit),
        "first_step": model.knows_scale and literal(_FIRST_STEP_MS / equations.ms_per_unit),
        "sums": _sums(equations, kernel),
        "failures": [failure.format(name) for name in names],
        "alarms": [alarm.message for alarm in kernel.alarms],
    }
