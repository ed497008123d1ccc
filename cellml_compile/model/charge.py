"""Makes a state of a potential that is computed from a charge, so that a tissue can diffuse it."""

from __future__ import annotations

from dataclasses import replace

from cellml_compile.expr.derive import derivative
from cellml_compile.expr.node import ZERO, symbol
from cellml_compile.expr.walk import Rewriter, substitute, symbol_names
from cellml_compile.model.drive import Drive
from cellml_compile.model.model import Model


def with_voltage_as_state(model: Model) -> Model:
    """If the potential is `a * q + b` for one state `q` and constants, it takes that state's place.

    `q` is then computed. Any other model is returned as it is.
    """
    voltage = model.voltage
    if voltage is None or voltage in model.rates or voltage in model.iterated:
        return model
    drive = Drive(model, model.rates)
    if len(states := drive.states_of(voltage)) != 1:
        return model
    (charge,), varying, inline = states, drive.stateful | drive.timed, Rewriter()
    for name, equation in model.equations.items():
        if name in varying:
            inline.images[symbol(name)] = inline(equation)
    whole = inline(symbol(voltage))
    slope, (offset,) = derivative(whole, symbol(charge)), substitute([whole], {symbol(charge): ZERO})
    if slope is ZERO or not varying.isdisjoint(symbol_names([slope, offset])):
        return model

    equations = {name: equation for name, equation in model.equations.items() if name not in varying}
    equations[charge] = (symbol(voltage) - offset) / slope
    equations |= {name: x for name, x in model.equations.items() if name in varying and name != voltage}
    rates = dict((voltage, slope * x) if y == charge else (y, x) for y, x in model.rates.items())
    initial = dict((voltage, slope * x + offset) if y == charge else (y, x) for y, x in model.initial.items())
    resets = tuple(
        replace(reset, variable=voltage, value=slope * reset.value + offset)
        if reset.variable == charge
        else reset
        for reset in model.resets
    )
    return replace(model, equations=equations, rates=rates, initial=initial, resets=resets)
