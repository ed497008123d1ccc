"""The derivatives that carry sensitivities through a run: of rates, starts, switches, resets and variables.

Each is a sparse matrix with a column for every state, then for every chosen constant, and last for time.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cellml_compile.analysis.equations import Equations
from cellml_compile.analysis.switches import written
from cellml_compile.analysis.system import System
from cellml_compile.expr.derive import Differentiator
from cellml_compile.expr.functions import COMPARISONS, STEPWISE
from cellml_compile.expr.node import ONE, ZERO, Node, apply, symbol
from cellml_compile.expr.ops import equal, select, total
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME
from cellml_compile.expr.walk import Rewriter, dependents, postorder
from cellml_compile.kernel.routines import Program, Routine
from cellml_compile.methods.common.adaptive import located
from cellml_compile.methods.common.resets import apply_resets


class Request(NamedTuple):
    """What a library with sensitivities is built for."""

    constants: Sequence[str]
    """Exposed ones."""
    directions: int
    """How many constants and initial values a run follows."""
    variables: Sequence[str]
    """Those besides the states whose sensitivities it gives."""


class Entry(NamedTuple):
    place: int
    """Among the results of a routine."""
    column: int


Pattern = list[list[Entry]]
"""The entries of each row of a matrix."""


class Slopes:
    """Derivatives by the states, some constants and time."""

    def __init__(self, equations: Equations, constants: Sequence[str]) -> None:
        self.states = tuple(equations.rates)
        self._by_state, self._by_time = Differentiator(self.states), Differentiator([TIME])
        self._columns = {y: column for column, y in enumerate(self.states)}
        everything = postorder([*equations.values.values(), *equations.rates.values()])
        self.readings = [_readings(symbol(name), everything) for name in constants]
        # One each, as a constant that follows another passes that one's changes on.
        self._by_constant = [Differentiator(nodes) for nodes in self.readings]
        self.time_column = len(self.states) + len(constants)

    def by_states(self, node: Node) -> dict[int, Node]:
        return {self._columns[y]: slope for y, slope in self._by_state.gradient(node).items()}

    def by_constants(self, node: Node) -> dict[int, Node]:
        slopes = (total(each.gradient(node).values()) for each in self._by_constant)
        return {at: slope for at, slope in enumerate(slopes, len(self.states)) if slope is not ZERO}

    def at_one_time(self, node: Node) -> dict[int, Node]:
        return self.by_states(node) | self.by_constants(node)

    def by_all(self, node: Node) -> dict[int, Node]:
        return self.at_one_time(node) | {self.time_column: self._by_time.derivative(node, TIME)}


def _readings(given: Node, nodes: Iterable[Node]) -> list[Node]:
    """The nodes through which equations read a constant. One that is not set takes the value of its formula."""
    is_set = equal(given, given)
    return [n for n in nodes if n.op == "select" and n.args[0] is is_set and n.args[1] is given] or [given]


def _matrix(rows: Iterable[dict[int, Node]], outputs: list[Node]) -> Pattern:
    """Adds the entries to the outputs of a routine."""
    pattern = []
    for row in rows:
        pattern.append([Entry(place, column) for place, column in enumerate(row, len(outputs))])
        outputs += row.values()
    return pattern


def _gap(node: Node, on_time: bool) -> Node | None:
    """What is zero where a node jumps, or where one that is constant in time has a corner."""
    a, b = node.args[0], node.args[-1]
    if node.op in COMPARISONS:
        return None if a is b else a - b
    if node.op in ("floor", "ceil", "trunc", "rem"):
        x = a / b if node.op == "rem" else a
        return x - apply("floor", x + 0.5)
    if on_time:
        return None
    if node.op in ("min", "max"):
        return a - b
    if node.op == "pow":
        return select((b > 0) & (b < 1), a, ONE)
    return a if node.op in ("abs", "sqrt") else None


def _edges(outputs: Sequence[Node], slopes: Slopes) -> list[Node]:
    """The gaps of the switches that read no state and that a chosen constant moves.

    Each is a smooth function of `TIME`, as the switches within it are still decided at `SWITCH_TIME`.
    """
    nodes, on_states = written(outputs), dependents(outputs, [*slopes.states, STIMULUS])
    on_time = dependents(outputs, [TIME, SWITCH_TIME])
    smooth = Rewriter({SWITCH_TIME: TIME} | {node: node for node in nodes if node.op in STEPWISE})
    gaps = (_gap(node, node in on_time) for node in nodes if node.args and node not in on_states)
    found = dict.fromkeys(smooth(gap) for gap in gaps if gap is not None)
    return [gap for gap in found if slopes.by_constants(gap)]


def _through_resets(equations: Equations, slopes: Slopes) -> Routine:
    """The change of the states after the resets that are due, from the `change` of each column before them.

    Each reset gets a twin with the same test, which sets the change of its state.
    """
    change = [symbol(f"$change{column}") for column in range(slopes.time_column + 1)]
    twins = [
        replace(
            reset,
            variable=change[slopes.states.index(symbol(reset.variable))].value,
            value=total(slope * change[column] for column, slope in slopes.by_all(reset.value).items()),
        )
        for reset in equations.resets
    ]
    due, moved = tuple(symbol(f"$due{index}") for index in range(len(twins))), change[: len(slopes.states)]
    doubled = replace(equations, resets=(*equations.resets, *twins))
    after, _ = apply_resets(doubled, {y: y for y in (*slopes.states, *moved)}, TIME, due * 2)
    return Routine({"y": slopes.states, "due": due, "change": tuple(change)}, tuple(after[x] for x in moved))


def with_sensitivities(system: System, program: Program, request: Request) -> Program:
    """The program with what `sensitivities.c.j2` calls. Its `linearise` must end with the Jacobian's entries."""
    equations, held, routines = system.equations, located(system), dict(program.routines)
    slopes, patterns = Slopes(equations, request.constants), {}
    states, rates = slopes.states, equations.rates.values()
    recordable = {**equations.values, **{f"dot({y.value})": rate for y, rate in equations.rates.items()}}
    variables = [recordable[name] for name in request.variables]

    def add(name: str, rows: Iterable[dict[int, Node]], first: Iterable[Node] = ()) -> None:
        outputs = list(first)
        patterns[name] = _matrix(rows, outputs)
        routines[name] = Routine({"y": states}, tuple(outputs), optimise=name == "variable_slopes")

    linearise, jacobian = routines["linearise"], [slopes.by_states(rate) for rate in rates]
    outputs = list(linearise.outputs[: len(linearise.outputs) - sum(map(len, jacobian))])
    by_states, by_constants = _matrix(jacobian, outputs), _matrix(map(slopes.by_constants, rates), outputs)
    more = map(held, outputs[len(linearise.outputs) :])
    routines["linearise"] = replace(linearise, outputs=(*linearise.outputs, *more))

    levels = [*(condition.level for condition in held.found), *(held(r.test) for r in equations.resets)]
    resets = [part for reset in equations.resets for part in (reset.test, reset.value)]
    gaps = _edges([*rates, *resets, *equations.initial.values(), *variables], slopes)
    values = [nodes[0] for nodes in slopes.readings]
    add("start_slopes", map(slopes.by_constants, equations.initial.values()), values)
    add("variable_slopes", map(slopes.at_one_time, variables))
    add("clamp_slopes", map(slopes.at_one_time, equations.clamped.values()))
    add("level_slopes", map(slopes.by_all, levels))
    add("edge_slopes", map(slopes.by_all, gaps), gaps)
    if equations.resets:
        routines["reset_changes"] = _through_resets(equations, slopes)
    parameters = [parameter.value for parameter in equations.parameters]
    data = {
        "directions": request.directions,
        "inputs": [parameters.index(name) for name in request.constants],
        "jacobian": by_states,
        "sources": by_constants,
        "patterns": patterns,
        "clamped": [states.index(y) for y in equations.clamped],
        "read": sorted(
            {e.column for row in patterns["variable_slopes"] for e in row if e.column < len(states)}
        ),
    }
    return replace(program, routines=routines, data={**program.data, "sensitivities": data})
