"""What the templates need to know in order to write the public C interface."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from cellml_compile.analysis.equations import Equations
from cellml_compile.backend.dialect import Dialect, PlainDialect
from cellml_compile.backend.exact import ExactEquations
from cellml_compile.backend.identifiers import literal
from cellml_compile.expr.node import Node
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from cellml_compile.expr.walk import postorder, symbol_names
from cellml_compile.kernel.kernel import Kernel

_FIRST_STEP_MS = 0.1
"""What an adaptive method tries first in each call on a cell, since nothing is kept from the call before."""


class Listed(NamedTuple):
    name: str
    units: str
    value: str


class Sum(NamedTuple):
    """What a chain's sum is compared with or restored to.

    A call knows of no earlier call. So an alarm compares with the model's initial sum, and sees a slow drift.
    A step that restores the sum takes the one that the call starts with.
    """

    input: int
    states: Sequence[int]
    fixed: str | None
    """The initial sum, where that is the one to take."""
    restored: bool


class InterfaceCode(NamedTuple):
    """What the header and the `interface` templates need. Numbers in strings are C literals."""

    states: Sequence[Listed]
    parameters: Sequence[Listed]
    outputs: Sequence[Listed]
    initial: str
    rates: str
    output_values: str
    plain: bool
    """Whether those three compute on plain doubles. They do unless they need the templates' loops."""
    voltage: int
    """Its position among the states, or -1."""
    time_units: str
    cycle: int
    first_input: Mapping[str, int]
    """By kind, for the kinds that the job has."""
    held: bool
    sums: Sequence[Sum]
    stimulus: str | None
    can_silence: bool
    """Whether the model surely has no stimulus but one that was found."""
    current_per_rate: str
    first_step: str | None
    failures: Sequence[str]
    """The message for each state."""
    alarms: Sequence[str]


def _sums(equations: Equations, kernel: Kernel) -> Iterator[Sum]:
    if not kernel.sums:
        return
    read, start = set(kernel.nodes), equations.starting_point()
    for at, given in enumerate(kernel.inputs):
        if given.kind == "sum":
            states, restored = [kernel.states[index] for index in given.states], given.symbol in read
            varies = restored or symbol_names(equations.initial[y] for y in states)
            fixed = None if varies else literal(math.fsum(start[y] for y in states))
            yield Sum(at, given.states, fixed, restored)


def interface_code(
    equations: Equations,
    kernel: Kernel,
    units: Mapping[str, str],
    exact: ExactEquations,
    outputs: Sequence[str],
) -> InterfaceCode:
    model, names = equations.model, [y.value for y in kernel.states]

    def listed(values: Mapping[Node, Node]) -> list[Listed]:
        numbers = {name.value: x.value if x.op == "const" else math.nan for name, x in values.items()}
        return [Listed(name, units[name], literal(x)) for name, x in numbers.items()]

    values = [equations.values[name] for name in outputs]
    formulas = map(exact.lowered, [*equations.initial.values(), *equations.rates.values(), *values])
    plain = not any(node.op == "item" for node in postorder(formulas))
    dialect = PlainDialect() if plain else Dialect(kernel.single)
    failure = "no step keeps the error in {} small" if kernel.program else "{} is not finite"
    timeless = {TIME, SWITCH_TIME}.isdisjoint(postorder(equations.rates.values()))
    return InterfaceCode(
        states=listed(equations.initial),
        parameters=listed(equations.parameters),
        outputs=[Listed(name, units[name], literal(math.nan)) for name in outputs],
        initial=exact.printed(equations.initial.values(), names, dialect),
        rates=exact.printed(equations.rates.values(), names, dialect),
        output_values=exact.printed(values, outputs, dialect),
        plain=plain,
        voltage=names.index(model.voltage) if model.voltage in names else -1,
        time_units=units.get(model.time or "", "dimensionless"),
        cycle=kernel.cycle,
        first_input={each.kind: at for at, each in reversed(list(enumerate(kernel.inputs)))},
        held=kernel.held is not None,
        sums=list(_sums(equations, kernel)),
        stimulus=equations.stimulus.variable if equations.stimulus else None,
        can_silence=timeless or equations.stimulus is not None,
        current_per_rate=literal(equations.mv_per_unit / equations.ms_per_unit),
        first_step=literal(_FIRST_STEP_MS / equations.ms_per_unit) if model.knows_scale else None,
        failures=[failure.format(name) for name in names],
        alarms=[alarm.message for alarm in kernel.alarms],
    )
