"""From a `myokit.Model` and its protocol to a `FlatModel`."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from cellml_compile.cellml.annotations import HAS_TERM
from cellml_compile.errors import CellMLError, Place
from cellml_compile.expr.node import ZERO, Node, apply, as_number, const, symbol
from cellml_compile.expr.operators import OPERATORS, piecewise
from cellml_compile.expr.ops import equal, log, select
from cellml_compile.model.flat import Equation, FlatModel, Quantity
from cellml_compile.model.mmt import events
from cellml_compile.model.model import Alias
from cellml_compile.model.units import STANDARD_UNITS, Units

_BASE_UNITS = ("gram", "metre", "second", "ampere", "kelvin", "candela", "mole")
"""In the order of Myokit's exponents."""
_TERMS = {"membrane_potential": "membrane_voltage", "stimulus_current": "membrane_stimulus_current"}
"""The labels that give a variable a role, and the ontology terms that do the same."""
_SOLVERS_OWN = ("realtime", "evaluations")

# Myokit's quotient rounds down, and its remainder has the sign of the divisor. CellML's do neither.
_OPERATIONS: dict[str, Callable[..., Node]] = {
    "PrefixPlus": as_number,
    "PrefixMinus": operator.neg,
    "Plus": operator.add,
    "Minus": operator.sub,
    "Multiply": operator.mul,
    "Divide": operator.truediv,
    "Quotient": lambda a, b: apply("floor", a / b),
    "Remainder": lambda a, b: a - b * apply("floor", a / b),
    "Power": operator.pow,
    "Log": lambda x, base=None: log(x) if base is None else OPERATORS["log"].build(x, base),
    "If": select,
    "Piecewise": lambda *parts: piecewise(*(parts[at ^ 1] for at in range(len(parts) - 1)), parts[-1]),
    "Equal": equal,
    "NotEqual": partial(apply, "ne"),
    "More": operator.gt,
    "Less": operator.lt,
    "MoreEqual": operator.ge,
    "LessEqual": operator.le,
    **{
        name: partial(apply, name.lower())
        for name in "Sqrt Sin Cos Tan ASin ACos ATan Exp Log10 Floor Ceil Abs Not And Or".split()  # noqa: SIM905
    },
}


def flatten(model: Any, protocol: Any, file: str) -> FlatModel:
    """A valid model, with the states in its own order. `file` is for messages."""
    time, states = model.time(), list(model.states())
    marks = tuple((each.qname(), HAS_TERM) for each in model.variables(deep=True) if "oxmeta" in each.meta)
    flat = FlatModel({}, [], time.qname(), {}, [], _aliases(model), [], {}, marks)
    for variable in dict.fromkeys([*states, *model.variables(deep=True)]):
        name, place = variable.qname(), _place(variable, file)
        units_name, units = _units(variable)
        initial, value = None, _node(variable.rhs(), place)
        if variable.is_state():
            initial = _node(variable.initial_value(), place)
            flat.derivatives[name] = f"{name}'"
            flat.equations.append(Equation(symbol(f"{name}'"), value, place))
        elif variable is not time:
            value = _bound(variable, value, protocol, flat, place)
            if value.op == "const":
                initial = value
            else:
                flat.equations.append(Equation(symbol(name), value, place))
        flat.quantities[name] = Quantity(name, units_name, units, initial, "", place)
    per = flat.quantities[time.qname()]
    for state, slope in flat.derivatives.items():
        of = flat.quantities[state]
        units_name = f"{of.units_name}/{per.units_name}"
        flat.quantities[slope] = Quantity(slope, units_name, of.units / per.units, None, "", of.place)
    if protocol is not None and protocol.head() is not None and model.binding("pace") is None:
        hint = "Add `bind pace` to the variable that it should drive."
        flat.warn(Place(file), "the protocol has no effect, as no variable is bound to pace", hint)
    return flat


def has_units(variable: Any) -> bool:
    return _declared_unit(variable) is not None


def _place(variable: Any, file: str) -> Place:
    token = getattr(variable, "_token", None)  # Myokit has no public way to the line.
    return Place(file, token[2] if token else 0)


def _aliases(model: Any) -> dict[str, Alias]:
    """Ontology terms, labels, and the names that `use` gives a variable in other components."""
    variables = list(model.variables(deep=True))
    names = {each.meta["oxmeta"].strip(): each for each in variables if "oxmeta" in each.meta}
    names |= dict(model.labels())
    names |= {term: names[label] for label, term in _TERMS.items() if label in names}
    for component in model.components():
        used = filter(component.has_alias_for, variables)
        names |= {f"{component.name()}.{component.alias_for(each)}": each for each in used}
    return {name: Alias(variable.qname()) for name, variable in names.items()}


def _bound(variable: Any, written: Node, protocol: Any, flat: FlatModel, place: Place) -> Node:
    """A variable's value as Myokit's single cell has it. Inputs that it does not supply keep what is written."""
    name, binding = variable.qname(), variable.binding()
    is_used = any(True for _ in variable.refs_by())
    if binding in _SOLVERS_OWN and is_used:
        flat.warn(place, f"{name} is bound to {binding}, which only Myokit supplies, so it keeps its value")
    if binding != "pace":
        return written
    listed = [] if protocol is None else list(map(_event, protocol.events()))
    if not listed and is_used:
        hint = "Add a [[protocol]] to the file, load the pair (model, protocol), or pace the run."
        flat.warn(place, f"{name} is bound to pace, and there is no protocol, so it is 0", hint)
    if (clash := events.first_clash(listed)) is not None:
        message = f"two events of the protocol begin together at {clash:g}, where Myokit would stop"
        flat.warn(place, message, "The one that is listed later sets the level.")
    return events.level(listed, symbol(str(flat.time))) if listed else ZERO


def _event(event: Any) -> events.PacingEvent:
    count = (event.multiplier() or math.inf) if event.period() else 1
    return events.PacingEvent(event.level(), event.start(), event.duration(), event.period(), count)


def _declared_unit(variable: Any) -> Any:
    """That after `in`, or else that of the number that the variable is set to. None if there is neither."""
    value = variable.initial_value() if variable.is_state() else variable.rhs()
    while type(value).__name__ in ("PrefixMinus", "PrefixPlus"):
        value = value[0]
    if variable.unit() is None and type(value).__name__ == "Number":
        return value.unit()
    return variable.unit()


def _units(variable: Any) -> tuple[str, Units]:
    unit = _declared_unit(variable)
    if unit is None or str(unit) == "[1]":
        return "dimensionless", Units()
    decades = unit.multiplier_log_10()
    scale = Units(decades=round(decades) if abs(decades - round(decades)) < 1e-9 else decades)
    powers = (STANDARD_UNITS[base] ** power for base, power in zip(_BASE_UNITS, unit.exponents()))
    return str(unit).strip("[]"), math.prod(powers, start=scale)


def _node(root: Any, place: Place) -> Node:
    """Myokit's parser has written out the user's functions already."""
    values: list[Node] = []
    pending: list[Any] = [root]
    while pending:
        item = pending.pop()
        kind = type(item).__name__
        if isinstance(item, tuple):
            build, count = item
            values[-count:] = [build(*values[-count:])]
        elif kind == "Number":
            values.append(const(item.eval()))
        elif kind in ("Name", "Derivative"):
            values.append(symbol(item.var().qname() + "'" * (kind == "Derivative")))
        elif kind in _OPERATIONS:
            pending += [(_OPERATIONS[kind], len(item)), *reversed(list(item))]
        else:
            raise CellMLError.at(place, f"{item.code()} cannot be part of a model's equations")
    return as_number(values[0])
