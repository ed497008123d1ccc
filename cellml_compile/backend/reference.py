"""What `reference.c.j2` needs in order to solve the exact equations beside a fixed step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cellml_compile.analysis.switches import switches, time_to_switch
from cellml_compile.analysis.system import System
from cellml_compile.expr.derive import Differentiator
from cellml_compile.expr.node import ZERO, Node, apply
from cellml_compile.expr.sparse import pivots
from cellml_compile.expr.symbols import STIMULUS, TIME
from cellml_compile.expr.walk import dependents, postorder
from cellml_compile.methods.common.tableaus import RODAS4


class ReferenceCode(NamedTuple):
    tableau: Mapping[str, Any]
    outputs: Sequence[int]
    """Among the exact equations' values: the rates, the time to the next switch, the slopes in the stimulus,
    the resets' tests and values, and the `marks`."""
    marks: int
    """How many whole numbers there are that change where a state makes a test jump."""
    stimulated: Sequence[int]
    resets: Sequence[int]
    clamped: Sequence[int]
    """Those three are states: that have such a slope, that each reset sets, and that each signal drives, or -1."""
    elimination: Sequence[int]
    """For each pivot: its row, how many entries lie below it and to its right, and then where those are."""
    on_time: bool


def reference_code(system: System, first: int) -> tuple[list[Node], ReferenceCode]:
    """More outputs for the exact equations, to be numbered from `first`, and the template's data."""
    equations = system.equations
    index = {y.value: position for position, y in enumerate(equations.rates)}
    resets = sorted(equations.resets, key=lambda reset: -reset.order)  # The lowest order is written last.
    rates, tests = list(equations.rates.values()), [reset.test for reset in resets]
    reach = time_to_switch(switches([*rates, *tests], [*equations.rates, STIMULUS]).values())
    slopes = Differentiator([STIMULUS])
    gains = {i: g for i, rate in enumerate(rates) if (g := slopes.derivative(rate, STIMULUS)) is not ZERO}
    moving = dependents(tests, equations.rates)
    jumps = [
        node for node in postorder(tests) if node in moving and node.op in ("floor", "ceil", "trunc", "rem")
    ]
    marks = [apply("trunc", x.args[0] / x.args[1]) if x.op == "rem" else x for x in jumps]
    outputs = [reach, *gains.values(), *tests, *(reset.value for reset in resets), *marks]
    entries = [(index[y.value], index[x.value]) for y, row in system.jacobian.items() for x in row]
    order = [
        number
        for k, below, right in pivots(len(index), entries)
        for number in (k, len(below), len(right), *below, *right)
    ]
    return outputs, ReferenceCode(
        tableau=RODAS4,
        outputs=[*range(len(rates)), *range(first, first + len(outputs))],
        marks=len(marks),
        stimulated=list(gains),
        resets=[index[reset.variable] for reset in resets],
        clamped=[index.get(signal.variable, -1) for signal in equations.signals],
        elimination=order,
        on_time=TIME in postorder([*rates, *equations.clamped.values()]),
    )
