"""Reads the formulas of `integrate`. A recording integrates variables, so each becomes a sum of those."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from cellml_compile.errors import Place, UsageError
from cellml_compile.expr.derive import derivative
from cellml_compile.expr.node import ZERO, Node, symbol
from cellml_compile.expr.parse import parse_formula
from cellml_compile.expr.walk import postorder, substitute, symbol_names
from cellml_compile.model.parts import Variable
from cellml_compile.pipeline import libraries
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.stepper import Stepper, builds_of

_ARITHMETIC = {"symbol", "const", "add", "sub", "neg", "mul", "div"}


class Integral(NamedTuple):
    """Of a constant plus multiples of some variables."""

    formula: str
    constant: float
    weights: dict[str, float]


def read_integrals(stepper: Stepper, given: object) -> tuple[Stepper, dict[str, Integral]]:
    """A formula that is no such sum becomes a variable of the model, and then the stepper is another."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(x, str) and x for pair in given.items() for x in pair
    ):
        raise UsageError(
            f'integrate must map names to formulas, as in {{"charge": "INa + ICaL"}}, not be {given!r:.60}'
        )
    integrals, added = {}, dict[str, Node]()
    for name, text in given.items():
        value = parse_formula(text, partial(_named, stepper.description), f"the integral {name}")
        if (terms := _terms(value)) is None:
            variable = f"integrand'{len(added) + 1}"  # No file can have this name.
            added[variable], terms = value, (0.0, {variable: 1.0})
        integrals[name] = Integral(text, *terms)
    return _extended(stepper, added) if added else stepper, integrals


def _named(manifest: Manifest, name: str) -> Node:
    found = manifest.names(name)
    return symbol(found.variable) * found.factor + found.offset


def _terms(value: Node) -> tuple[float, dict[str, float]] | None:
    if any(node.op not in _ARITHMETIC for node in postorder([value])):
        return None
    weights = {name: derivative(value, symbol(name)) for name in symbol_names([value])}
    if any(weight.op != "const" for weight in weights.values()):
        return None
    (constant,) = substitute([value], {symbol(name): ZERO for name in weights})
    return float(constant.value), {name: float(weight.value) for name, weight in weights.items()}


def _extended(stepper: Stepper, added: dict[str, Node]) -> Stepper:
    """The formulas are in the stepper's units, and a model's equations in the file's."""
    if (source := libraries.source_of(builds_of(stepper).rebuild)) is None:
        raise UsageError(
            f"the package {stepper.description.name} can integrate only sums of its variables times numbers\n"
            "  Compile the model's file instead, or make the formula a variable of the package, with --define."
        )
    model, settings = source
    factors = {model.time: model.ms_per_time_unit, model.voltage: model.mv_per_voltage_unit}
    converts = settings.units == "standard" and model.knows_scale
    images = {symbol(name): symbol(name) * factor for name, factor in factors.items() if name and converts}
    equations = dict(zip(added, substitute(added.values(), images)))
    variables = {name: Variable(name, "unknown", False, Place(model.path)) for name in added}
    extended = replace(
        model, variables={**model.variables, **variables}, equations={**model.equations, **equations}
    )
    return libraries.stepper(extended, settings)
