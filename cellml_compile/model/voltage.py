"""Finding the membrane potential, and the factors to millivolts and milliseconds."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import postorder
from cellml_compile.model.drive import Drive, sounds_like_stimulus
from cellml_compile.model.flat import FlatModel
from cellml_compile.model.graphs import reachable
from cellml_compile.model.model import Model
from cellml_compile.model.units import MILLIVOLT, Units

_USUAL_NAME = re.compile(r"(v|v_?m|e_?m|v_?mem\w*|voltage|membrane_?(potential|voltage))", re.IGNORECASE)
_SCALED_NAME = re.compile(r"u|e|phi", re.IGNORECASE)
"""What else a potential without units is called, as are many other things."""
_LINEAR = frozenset(("const", "symbol", "add", "sub", "neg", "mul", "div"))
_MITOCHONDRIAL = re.compile(r"mitochondri|(d|delta|\.)_?psi(_?m)?$", re.IGNORECASE)
_GATING = frozenset(("exp", "tanh", "cosh", "sinh", "lt", "le"))
"""The functions through which rates depend on a membrane potential, and not on a circuit's voltage."""


def factor_to(units: Units, standard: Units) -> float:
    """The factor to the standard units, or 1 if there is none."""
    conversion = units.conversion_to(standard)
    return conversion.factor if conversion else 1.0


def find_voltage(flat: FlatModel, equations: Mapping[str, Node], rates: Mapping[str, Node]) -> str | None:
    """The annotated membrane potential, or else the one variable that plainly is it."""
    alias = flat.aliases.get("membrane_voltage")
    if alias and (alias.target in equations or alias.target in rates):
        return alias.target

    def is_voltage(name: str) -> bool:
        convertible = flat.quantities[name].units.conversion_to(MILLIVOLT) is not None
        return convertible and not _MITOCHONDRIAL.search(name)

    if states := [name for name in rates if is_voltage(name)]:
        gated = _gated(states, equations, rates)
        lead, second, *_ = sorted([*gated.values(), 0], reverse=True)
        if lead:
            return max(states, key=gated.__getitem__) if lead > 3 * second else None
        return _only([name for name in states if _is_named(name)])
    scaled = [name for name in rates if _is_named(name) and not flat.quantities[name].units.dimension]
    if scaled := [name for name in scaled if "membrane" in name.lower()]:
        return _only(scaled)
    named = [name for name, node in equations.items() if node.op != "const" and _is_named(name)]
    gated = _gated(list(filter(is_voltage, named)), equations, rates)
    return _only([name for name, count in gated.items() if count])


def with_likely_voltage(model: Model) -> Model:
    """For a model in which no variable plainly is the potential: the model with the likeliest, if one stands out.

    That is the one that a stimulus enters. With no stimulus, it must be the only one that gates a state.
    """
    drive = Drive(model)
    in_volts = {name for name, variable in model.variables.items() if variable.millivolts}
    candidates = [y for y in model.rates if y in in_volts or model.variables[y].dimensionless or _is_named(y)]
    candidates += _from_charge(model, drive, in_volts)
    candidates = [name for name in candidates if not _MITOCHONDRIAL.search(name)]
    gated, ranks = _gated(candidates, model.equations, model.rates), {}
    for name in candidates:
        named, volts = _is_named(name), name in in_volts
        if not (volts or named or _SCALED_NAME.fullmatch(name.rpartition(".")[2]) or gated[name]):
            continue
        inputs = drive.inputs(drive.states_of(name))
        called = [x for x in inputs if sounds_like_stimulus(x) or (named and x.endswith(".I"))]
        timed = drive.timed.intersection(inputs)
        if model.named_stimulus:
            called = [model.named_stimulus] * (model.named_stimulus in inputs)
        stimulated = (
            3 if timed.intersection(called) else 2 if called else bool(timed and volts and gated[name])
        )
        if (
            not volts and not model.variables[name].dimensionless
        ):  # Units that are misdefined, or no potential.
            fits = stimulated == 3 and named
        else:
            fits = stimulated > 0 or gated[name] >= (1 if volts else 2 if named else math.inf)
        if fits and (called or model.ms_per_time_unit <= 1000):
            ranks[name] = (stimulated, volts, named and stimulated > 0)
    best = max(ranks.values(), default=None)
    return model.with_voltage(_only([name for name, rank in ranks.items() if rank == best]), tentative=True)


def input_voltages(model: Model) -> list[str]:
    """For a model with no potential, as of one channel: the constants that would be it, if they were clamped."""
    if model.voltage or model.named_voltage is False:
        return []
    constants = [name for name, node in model.equations.items() if node.op == "const"]
    in_volts = {name for name in constants if model.variables[name].millivolts}
    candidates = [x for x in constants if (x in in_volts or _is_named(x)) and not _MITOCHONDRIAL.search(x)]
    gated = _gated(candidates, model.equations, model.rates)
    if named := [name for name in candidates if _is_named(name) and (name in in_volts or gated[name] > 1)]:
        return named
    most = max([1, *(gated[name] for name in candidates if name in in_volts)])
    return [name for name in candidates if name in in_volts and gated[name] == most]


def _from_charge(model: Model, drive: Drive, in_volts: set[str]) -> list[str]:
    """The voltages that are sums of multiples of states, and are computed from no other such voltage."""
    linear, found = set(model.rates), set(model.rates) & in_volts
    for name, equation in model.equations.items():
        moving = drive.stateful.intersection(drive.uses[name])
        if moving and linear >= moving and all(node.op in _LINEAR for node in postorder([equation])):
            linear.add(name)
            is_voltage = name in in_volts or (_is_named(name) and model.variables[name].dimensionless)
            if is_voltage and found.isdisjoint(reachable([name], drive.uses)):
                found.add(name)
    return [name for name in model.equations if name in found]


def _only(names: list[str]) -> str | None:
    return names[0] if len(names) == 1 else None


def _is_named(name: str) -> bool:
    return _USUAL_NAME.fullmatch(name.rpartition(".")[2]) is not None


def _gated(candidates: list[str], equations: Mapping[str, Node], rates: Mapping[str, Node]) -> dict[str, int]:
    """For each candidate, how many other states have a rate that depends on it as a gate's does."""
    counts = dict.fromkeys(candidates, 0)
    if not candidates:
        return counts
    bit = {name: 1 << index for index, name in enumerate(candidates)}
    reach: dict[Node, tuple[int, int]] = {}  # The candidates under a node, and those under a gating function.
    for node in postorder([*equations.values(), *rates.values()]):
        if node.op == "symbol":
            used, gating = reach[equations[node.value]] if node.value in equations else (0, 0)
            used |= bit.get(node.value, 0)
        else:
            used = gating = 0
            for arg in node.args:
                used, gating = used | reach[arg][0], gating | reach[arg][1]
        reach[node] = used, used if node.op in _GATING else gating
    for state, rate in rates.items():
        bits = reach[rate][1] & ~bit.get(state, 0)
        while bits:
            counts[candidates[(bits & -bits).bit_length() - 1]] += 1
            bits &= bits - 1
    return counts
