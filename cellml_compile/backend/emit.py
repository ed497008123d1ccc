"""A kernel and the model's exact equations, as the text of a C file and its header."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jinja2

from cellml_compile.analysis.annotated import Offer
from cellml_compile.analysis.equations import Equations
from cellml_compile.analysis.system import System
from cellml_compile.backend.contents import with_opening
from cellml_compile.backend.early import EarlyCode, EarlyValues, TableCode
from cellml_compile.backend.exact import ExactCode, ExactEquations
from cellml_compile.backend.formulas import FormulaCode, formula_code
from cellml_compile.backend.helpers import Helpers, helpers, transposition
from cellml_compile.backend.identifiers import comment, literal, string_literal
from cellml_compile.backend.interface import InterfaceCode, interface_code
from cellml_compile.backend.labels import Labels
from cellml_compile.backend.reference import ReferenceCode, reference_code
from cellml_compile.backend.routines import RoutineCode, loop_alarms, routine_code
from cellml_compile.backend.sequence import Sequencer
from cellml_compile.backend.statements import stores
from cellml_compile.backend.stepping import FixedCode, fixed_code, state_places
from cellml_compile.backend.tuning import TuningCode, tuning_code
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.symbols import SWITCH_TIME, TIME
from cellml_compile.kernel.kernel import Input, Kernel
from cellml_compile.resources import data_folder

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
    grid: Mapping[str, Any]
    """The tables' `range` and `spacing` in mV, and their `rows`. The last two are None if left to the C."""
    annotated: Offer | None = None
    """What the model's annotations offer, if that was asked for."""
    has_interface: bool = True
    """Whether the file has its header's functions, which Python does not call."""


@dataclass(frozen=True)
class CSource:
    code: str
    header: str
    parts: Mapping[str, int]
    """The values of `CC_PART` that build it, and the level of optimisation for each."""
    graph: Mapping[str, Any]
    """The exact equations, for the manifest, in the operations that this code can play."""
    tuning: TuningCode


class Labelled(NamedTuple):
    name: str
    units: str


class Potential(NamedTuple):
    """What filling a table must know of its key. The strings are C literals."""

    mv: str
    resting: str
    strictness: int
    """How much finer than usual the fit must be."""


class ModelCode(NamedTuple):
    """The templates' variables. They also have the fields of `Heading`, and a `Program`'s own data."""

    model: str
    states: Sequence[Labelled]
    inputs: Sequence[Labelled]
    signal_count: int
    single: bool
    adaptive: bool
    early: EarlyCode
    tuning: TuningCode
    tables: Sequence[TableCode]
    potential: Potential
    alarms: str
    alarm_count: int
    fixed: FixedCode | None
    reference: ReferenceCode | None
    """Those two with fixed steps, and the next three with an adaptive method."""
    routines: Mapping[str, RoutineCode]
    driver: str | None
    """The template of the loop that calls them."""
    lost: Mapping[int, int]
    """For each state that may become too small to follow, the alarm that says so."""
    exact: ExactCode
    formulas: FormulaCode
    interface: InterfaceCode | None
    helpers: Helpers


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(data_folder("templates")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": comment, "string_literal": string_literal}
    environment.globals["transposition"] = transposition
    return environment


def labelled_input(given: Input, kernel: Kernel, units: Mapping[str, str]) -> Labelled:
    if given.kind == "parameter":
        return Labelled(given.symbol.value, units[given.symbol.value])
    if given.kind == "sum":
        return Labelled(f"first sum of the chain of {kernel.states[given.states[0]].value}", "1")
    if given.kind == "stimulus":
        return Labelled("stimulus from outside", "uA_per_uF")
    return Labelled("potential to hold, or NaN", "1")


def potential(equations: Equations, has_tables: bool) -> Potential:
    resting = 0.0
    if has_tables and equations.voltage is not None:
        start = equations.starting_point() | {TIME: 0, SWITCH_TIME: 0}
        resting = float(evaluate([equations.voltage], start)[0])
    # A potential that rests near zero may be a normalised one, whose whole range is a few rows.
    strictness = 1 if abs(resting * equations.mv_per_unit) > 20 else 16
    return Potential(literal(1 / equations.mv_per_unit), literal(resting), strictness)


def _model_code(system: System, kernel: Kernel, heading: Heading) -> ModelCode:
    units, outputs = heading.units, heading.annotated.outputs if heading.annotated else ()
    equations, program, tables = system.equations, kernel.program, kernel.tables
    labels = Labels(kernel, equations.tunables)
    sequencer = Sequencer(kernel.names, units, {table: labels.columns(table) for table in tables})
    early, exact = EarlyValues(kernel, sequencer, labels), ExactEquations(system, sequencer)
    raised = stores("raised", (alarm.condition for alarm in kernel.alarms))
    further, reference = ([], None) if program else reference_code(system, len(exact.values))
    return ModelCode(
        model=equations.model.name,
        states=[Labelled(y.value, units[y.value]) for y in kernel.states],
        inputs=[labelled_input(each, kernel, units) for each in kernel.inputs],
        signal_count=len(equations.signals),
        single=kernel.single,
        adaptive=program is not None,
        early=early.code(),
        tuning=tuning_code(equations, kernel, sequencer, labels),
        tables=[early.table(table) for table in tables],
        potential=potential(equations, bool(tables)),
        alarms=early.printed(raised, early.given | state_places(kernel)),
        alarm_count=len(raised),
        fixed=None if program else fixed_code(kernel, sequencer, labels, early, equations.tunables),
        reference=reference,
        routines=routine_code(kernel, program, early) if program else {},
        driver=program.template if program else None,
        lost=loop_alarms(kernel),
        exact=exact.code(further),
        interface=interface_code(equations, kernel, units, exact, outputs) if heading.has_interface else None,
        formulas=formula_code(equations, exact, sequencer),
        helpers=helpers(sequencer.needs),  # Last, when all that needs them has been printed.
    )


def emit(system: System, kernel: Kernel, heading: Heading) -> CSource:
    """The kernel has been through `hoist`."""
    code = _model_code(system, kernel, heading)
    data = {"sensitivities": None, **(kernel.program.data if kernel.program else {})}

    def render(template: str, **more: object) -> str:
        return templates().get_template(template).render(**vars(heading), **code._asdict(), **data, **more)

    text = with_opening(render("model.c.j2"), lambda sections: render("opening.c.j2", sections=sections))
    effort = 2 if len(kernel.nodes) < _LARGE else 1
    parts = {"CC_VECTOR": effort, "CC_SCALAR": effort, "CC_EXACT": 0}
    parts |= {"CC_MANY": effort} if kernel.program else {}
    parts |= ({} if kernel.program else {"CC_REFERENCE": 1}) | ({"CC_PLAYER": 2} if kernel.single else {})
    return CSource(
        text, render("model.h.j2") if code.interface else "", parts, code.formulas.graph, code.tuning
    )
