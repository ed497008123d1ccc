"""From a model's file to a `Model`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace

from cellml_compile.cellml.imports import ImportedFiles
from cellml_compile.cellml.sedml.script import Script, named_script
from cellml_compile.cellml.source import Source, open_source
from cellml_compile.expr.node import ZERO, Node, symbol
from cellml_compile.expr.walk import symbol_names
from cellml_compile.model.flat import FlatModel
from cellml_compile.model.flatten import flatten
from cellml_compile.model.mmt.read import MyokitModel, is_mmt, read_mmt
from cellml_compile.model.model import Model, Variable
from cellml_compile.model.role_marks import with_marked_roles
from cellml_compile.model.sedml_models import ScriptModels
from cellml_compile.model.solve import implicit_equations, solve
from cellml_compile.model.start import resolve_start
from cellml_compile.model.states import find_states, with_initial_slopes, written_values
from cellml_compile.model.structure import Structure, find_structure
from cellml_compile.model.units import MILLISECOND, MILLIVOLT, variable_in
from cellml_compile.model.voltage import factor_to, find_voltage, with_likely_voltage


def load_model(path: str) -> Model:
    """Read a file and its imports. A model that cannot be read or solved raises `CellMLError`."""
    file, key = (path, "") if os.path.exists(path) or "#" not in path else path.rsplit("#", 1)
    if script := named_script(file):
        return script_models(script).only(key)
    return from_myokit(read_mmt(path)) if is_mmt(path) else build_model(open_source(path), path)


def script_models(script: Script) -> ScriptModels:
    return ScriptModels(script, solved)


def from_myokit(read: MyokitModel) -> Model:
    model = solved(read.flat, read.name, read.path, read.sources)
    return replace(model, warnings=(*model.warnings, *read.doubts(model)))


def build_model(source: Source, path: str) -> Model:
    """The model in a file that is already open."""
    library = ImportedFiles(source)
    flat = flatten(library)
    sources = [document.source for document in library.documents.values()]
    flat.warnings[:0] = [warning for each in sources for warning in each.warnings]
    return solved(flat, library.main.name, path, {each.file: each.sha256 for each in sources})


def solved(flat: FlatModel, name: str, path: str, sources: Mapping[str, str]) -> Model:
    """With one equation for each variable, and the membrane potential found."""
    flat = with_initial_slopes(flat)
    structure = find_structure(flat)
    states = find_states(flat, structure)
    given = written_values(flat, states, structure.constants)
    solution = solve(flat, structure)
    equations, initial = resolve_start(flat, solution, given, states)
    rates = _take_rates(flat, structure, states, equations, solution.iterated)
    variables = _variables(flat, structure, {flat.time, *states, *equations})
    voltage = find_voltage(flat, equations, rates)
    ranges = _ranges(flat, variables, equations)
    model = Model(
        name=name,
        path=path,
        sources=sources,
        variables=variables,
        time=flat.time,
        equations=equations,
        rates=rates,
        initial=initial,
        aliases={name: alias for name, alias in flat.aliases.items() if alias.target in variables},
        iterated=frozenset(solution.iterated),
        resets=tuple(flat.resets),
        voltage=voltage,
        mv_per_voltage_unit=factor_to(flat.quantities[voltage].units, MILLIVOLT) if voltage else 1.0,
        ms_per_time_unit=factor_to(flat.quantities[flat.time].units, MILLISECOND) if flat.time else 1.0,
        ranges=ranges,
        warnings=tuple(dict.fromkeys(flat.warnings)),
        marks=tuple((name, mark) for name, mark in flat.marks if name in variables),
        implicit=implicit_equations(flat, structure, solution),
        starts=tuple((name, value) for name, value in given.items() if value.op != "const"),
    )
    model = with_marked_roles(model if voltage else with_likely_voltage(model))
    return replace(model, as_read=model.digest() if sources else "")


def _take_rates(
    flat: FlatModel,
    structure: Structure,
    states: list[str],
    equations: dict[str, Node],
    iterated: set[str],
) -> dict[str, Node]:
    """Each state's rate. A derivative stays in `equations`, as `x'`, only if something else refers to it."""
    kept = {*states, *iterated, *(name for used in structure.uses.values() for name in used)}
    kept.update(symbol_names(node for reset in flat.resets for node in (reset.test, reset.value)))
    rates = dict.fromkeys(states, ZERO)
    for state, slope in flat.derivatives.items():
        rates[state] = symbol(slope) if slope in kept else equations.pop(slope)
    return rates


def _variables(flat: FlatModel, structure: Structure, names: set[str | None]) -> dict[str, Variable]:
    variables = {}
    for name, quantity in flat.quantities.items():
        if name in names:
            equation = structure.equations.get(name) or structure.equations.get(
                flat.derivatives.get(name, name)
            )
            place = equation.place if equation else quantity.place
            variables[name] = variable_in(name, quantity.units_name, quantity.units, place)
    return variables


def _ranges(
    flat: FlatModel, variables: dict[str, Variable], equations: dict[str, Node]
) -> dict[str, tuple[float, float]]:
    """The annotated ranges that a run can check, which sees states and parameters but no clock."""
    timed = {flat.time}
    for name, equation in equations.items() if flat.ranges else ():
        if not timed.isdisjoint(symbol_names([equation])):
            timed.add(name)
    ranges = {}
    for name, (low, high) in flat.ranges.items():
        if name in timed or low > high:
            cause = "it depends on time itself" if name in timed else f"{low:g} is above {high:g}"
            flat.warn(flat.quantities[name].place, f"the range of {name} is not checked, as {cause}")
        elif name in variables:
            ranges[name] = low, high
    return ranges
