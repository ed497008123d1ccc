"""The equations as the model wrote them, with no tables: every variable, and the Jacobian."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cellml_compile.analysis.switches import switches, time_to_switch
from cellml_compile.analysis.system import System
from cellml_compile.backend.dialect import Dialect
from cellml_compile.backend.sequence import Sequencer
from cellml_compile.backend.statements import slots, stores
from cellml_compile.expr.node import ZERO, Node
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME
from cellml_compile.kernel.lower import Lowering


class ExactCode(NamedTuple):
    """What `exact.c.j2` needs."""

    equations: str
    value_count: int
    jacobian: str
    jacobian_places: Sequence[int]
    """Where each of its results goes, in a matrix that is stored by rows."""
    point_size: int


class ExactEquations:
    """Functions of a point: time, the states, the parameters and the signals' levels."""

    def __init__(self, system: System, sequencer: Sequencer) -> None:
        self._system, equations = system, system.equations
        self.lowered = lowered = Lowering()
        lowered.images |= {STIMULUS: ZERO, SWITCH_TIME: TIME}
        lowered.images |= {part: ZERO for signal in equations.signals for part in signal.symbols[1:]}
        self._sequencer = replace(sequencer, names={lowered(x): name for x, name in equations.names.items()})
        levels = [signal.level for signal in equations.signals]
        self.point = [TIME, *equations.rates, *equations.parameters, *levels]
        self._given = slots("point", self.point) | slots("numbers", equations.tunables)
        own = equations.stimulus.own if equations.stimulus else ZERO
        self.values = [*equations.rates.values(), *equations.initial.values(), *equations.values.values()]
        """What the runtime can ask for, in the order that `runtime/abi.py` gives."""
        self.values += [own, time_to_switch(switches([own], equations.rates).values())]

    def printed(self, nodes: Iterable[Node], remarks: Iterable[str], dialect: Dialect) -> str:
        """A function that writes the nodes to `out`. The first of them have remarks."""
        outputs = stores("out", map(self.lowered, nodes), remarks)
        return self._sequencer.printed(outputs, self._given, dialect)

    def code(self, further: Sequence[Node]) -> ExactCode:
        """`further` are computed after the values."""
        equations, values, dialect = self._system.equations, [*self.values, *further], Dialect()
        index = {y: position for position, y in enumerate(equations.rates)}
        slopes = {(y, x): slope for y, row in self._system.jacobian.items() for x, slope in row.items()}
        remarks = [f"{what} of {y.value}" for what in ("rate", "initial value") for y in index]
        return ExactCode(
            equations=self.printed(values, [*remarks, *equations.values], dialect),
            value_count=len(values),
            jacobian=self.printed(
                slopes.values(), (f"slope of {y.value}'s rate in {x.value}" for y, x in slopes), dialect
            ),
            jacobian_places=[index[y] * len(index) + index[x] for y, x in slopes],
            point_size=len(self.point),
        )
