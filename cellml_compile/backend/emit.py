"""A kernel and the model's exact equations, as the text of a C file and its header."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2

from cellml_compile.analysis.switches import switches, time_to_switch
from cellml_compile.analysis.system import System
from cellml_compile.backend.identifiers import comment, literal, string_literal
from cellml_compile.backend.interface import interface_code
from cellml_compile.backend.printer import Printer
from cellml_compile.backend.reference import reference_code
from cellml_compile.backend.routines import adaptive_code
from cellml_compile.backend.stepping import slots, stepping_code, stores
from cellml_compile.expr.blocks import Transitions
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import ZERO
from cellml_compile.expr.symbols import STIMULUS, SWITCH_TIME, TIME
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.hoist import hoist
from cellml_compile.kernel.kernel import Input, Kernel
from cellml_compile.kernel.lower import Lowering
from cellml_compile.resources import data_folder

_TRIGONOMETRY = [f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")]
_LIBM = {"log10": "log10", "gamma": "tgamma"} | {name: name for name in _TRIGONOMETRY}
_LARGE = 20_000
"""Operations in a step past which an optimiser's time is no longer about linear."""


@dataclass(frozen=True)
class Heading:
    """What the generated files say about themselves, and what they must agree on with the runtime."""

    name: str
    version: str
    file: str
    method: str
    options: str
    units: Mapping[str, str]
    declarations: str
    dt: float
    """The default step, or 0."""
    rtol: float
    atol_per_rtol: float
    stands_alone: bool
    """Whether the method needs no library but libm."""


@dataclass(frozen=True)
class CSource:
    code: str
    header: str
    parts: Mapping[str, int]
    """The values of `CC_PART` that build it, and the level of optimisation for each."""


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(data_folder("templates")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": comment, "string_literal": string_literal}
    environment.globals["transposition"] = _transposition
    return environment


def _transposition(width: int) -> list[str]:
    """Statements that transpose the vectors `r[0]` to `r[width - 1]`, by swapping ever larger blocks."""
    lines = []
    for block in (size for size in (1, 2, 4, 8) if size < width):
        low = ", ".join(str(i - block + width if i & block else i) for i in range(width))
        high = ", ".join(str(i + width if i & block else i + block) for i in range(width))
        for a, b in ((row, row + block) for row in range(width) if not row & block):
            lines.append(
                f"{{ const real a = r[{a}], b = r[{b}]; "
                f"r[{a}] = CC_SHUFFLE(a, b, {low}); r[{b}] = CC_SHUFFLE(a, b, {high}); }}"
            )
    return lines


def _exponential(shape: Transitions) -> dict[str, Any]:
    """After `s` squarings of a polynomial of degree `d`, the error is below `2^(-s d) / 2`."""
    degree = 4 if shape.tolerance >= 1e-7 else 8
    squarings = max(3, math.ceil(math.log2(0.5 / shape.tolerance) / degree))
    return {"size": shape.size, "edges": shape.edges, "degree": degree, "scale": literal(0.5**squarings)}


def _exact(system: System, kernel: Kernel, printer: Printer) -> dict[str, Any]:
    """The equations with no tables: all of them for the runtime, and the rates for the public interface."""
    equations, lowering = system.equations, Lowering()
    lowering.images |= {STIMULUS: ZERO, SWITCH_TIME: TIME}
    lowering.images |= {part: ZERO for signal in equations.signals for part in (signal.slope, signal.since)}
    own = equations.stimulus.own if equations.stimulus else ZERO
    states = {y: index for index, y in enumerate(equations.rates)}
    values = [*equations.rates.values(), *equations.initial.values(), *equations.values.values()]
    values += [own, time_to_switch(switches([own], states).values())]
    further, reference = ([], None) if kernel.program else reference_code(system, len(values))
    values += further
    entries = {
        states[y] * len(states) + states[x]: d for y, row in system.jacobian.items() for x, d in row.items()
    }
    point = slots(
        "point", [TIME, *states, *equations.parameters, *(signal.level for signal in equations.signals)]
    )
    targets = [stores("out", map(lowering, nodes)) for nodes in (values, entries.values())]
    printer.names = {lowering(node): name for node, name in equations.names.items()}
    exact = {
        "equations": printer.function(targets[0], point),
        "jacobian": printer.function(targets[1], point),
        "jacobian_places": list(entries),
        "value_count": len(values),
        "point_size": len(point),
    }
    interface = interface_code(equations, kernel, printer, lowering, point)
    return {"exact": exact, "reference": reference, "interface": interface}


def _input(given: Input, kernel: Kernel, units: Mapping[str, str]) -> dict[str, str]:
    if given.kind == "parameter":
        return {"name": given.symbol.value, "units": units[given.symbol.value]}
    if given.kind == "sum":
        return {"name": f"first sum of the chain of {kernel.states[given.states[0]].value}", "units": "1"}
    if given.kind == "stimulus":
        return {"name": "stimulus from outside", "units": "uA_per_uF"}
    return {"name": "potential to hold, or NaN", "units": "1"}


def emit(system: System, kernel: Kernel, heading: Heading) -> CSource:
    equations, kernel = system.equations, kernel if kernel.early else hoist(kernel)
    printer = Printer(kernel.names, heading.units, kernel.tables)
    context = (
        adaptive_code(kernel, kernel.program, printer) if kernel.program else stepping_code(kernel, printer)
    )
    context |= _exact(system, kernel, printer) | {"adaptive": kernel.program is not None}
    resting = 0.0
    if printer.tables and equations.voltage is not None:
        resting = float(
            evaluate([equations.voltage], equations.starting_point() | {TIME: 0, SWITCH_TIME: 0})[0]
        )
    context |= vars(heading) | {
        "model": equations.model.name,
        "states": [{"name": y.value, "units": heading.units[y.value]} for y in kernel.states],
        "inputs": [_input(each, kernel, heading.units) for each in kernel.inputs],
        "libm": {op: function for op, function in _LIBM.items() if op in printer.operations},
        "needs_matrices": not printer.operations.isdisjoint(("solve", "expm")),
        "exponentials": [_exponential(shape) for shape in printer.exponentials],
        "propagators": list(printer.propagators),
        "mv": literal(1 / equations.mv_per_unit),
        "resting": literal(resting),
        # A potential that rests near zero may be a normalised one, whose whole range is a few rows.
        "strictness": 1 if abs(resting * equations.mv_per_unit) > 20 else 16,
        "single": kernel.single,
    }
    code, header = (templates().get_template(f"model.{kind}.j2").render(context) for kind in "ch")
    effort = 2 if len(postorder(kernel.outputs)) < _LARGE else 1
    parts = {"CC_VECTOR": effort, "CC_SINGLE": effort, "CC_EXACT": 0}
    return CSource(code, header, parts if kernel.program else parts | {"CC_REFERENCE": 1})
