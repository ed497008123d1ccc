"""A model's equations as one graph over time, states and parameters, in the units that the user chose."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from cellml_compile.analysis.protocol_inputs import HELD, PACING, SLOPED_PACING, Signal
from cellml_compile.analysis.singularities import remove_singularities
from cellml_compile.analysis.stimulus import OwnStimulus, Stimuli
from cellml_compile.analysis.switches import decide_at_switch_time
from cellml_compile.errors import UsageError
from cellml_compile.expr.derive import Differentiator, derivative
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import NAN, ZERO, Node, apply, const, symbol
from cellml_compile.expr.ops import equal, select, total
from cellml_compile.expr.symbols import STIMULUS, TIME, tunable
from cellml_compile.expr.walk import Rewriter, postorder, substitute, symbol_names
from cellml_compile.model.model import Model, Reset

_STIMULUS_PLACE = symbol("$own_stimulus")


@dataclass(frozen=True)
class ModelStimulus:
    """A model's own stimulus, which the first signal replaces."""

    found: OwnStimulus
    value: Node
    """The pulses in the variable's units: the signal, or while that is not active the model's own."""
    own: Node
    """The model's own pulses, in uA/uF."""

    @property
    def variable(self) -> str:
        return self.found.variable


class Tunable(NamedTuple):
    """A constant that all cells share, and that a run can set with no rebuild."""

    name: str
    definition: Node
    """A literal, or a function of the tunable constants before it, which it follows until it is set."""
    default: float

    @property
    def is_literal(self) -> bool:
        return self.definition.op == "const"


@dataclass(frozen=True)
class Equations:
    """Constants that are neither exposed nor tunable are folded, and removable singularities are gone."""

    model: Model
    rates: Mapping[Node, Node]
    """Each state's symbol, named after its variable, and its derivative."""
    initial: Mapping[Node, Node]
    """Each state's initial value, from the parameters."""
    parameters: Mapping[Node, Node]
    """Each exposed constant's symbol and default. NaN stands for "follow the other parameters"."""
    values: Mapping[str, Node]
    """Every variable of the model."""
    constants: frozenset[str]
    """The variables that depend on neither time nor state, and so may be exposed."""
    resets: tuple[Reset, ...]
    voltage: Node | None
    """The "potential" node through which every equation reads the membrane potential."""
    mv_per_unit: float
    """Millivolts per unit of `voltage`."""
    ms_per_unit: float
    """Milliseconds per unit of `TIME`."""
    stimulus: ModelStimulus | None
    signals: tuple[Signal, ...]
    clamped: Mapping[Node, Node]
    """What each clamped state is set to before a step."""
    pulses: Node | None = None
    """The node through which the first signal enters: the stimulus's, or else a current into the potential."""
    other_pulses: Node = ZERO
    """Pulses of the model's own that the first signal does not replace."""
    tunables: Mapping[Node, Tunable] = field(default_factory=dict)
    """By the symbol that the equations read. See `tunable.py`."""

    @cached_property
    def as_filed(self) -> Rewriter:
        """Gives any node with the file's values for the tunable constants."""
        return Rewriter({x: const(each.default) for x, each in self.tunables.items()})

    @cached_property
    def names(self) -> dict[Node, str]:
        """The variable that each operation computes, or the first of several."""
        return {node: name for name, node in reversed(list(self.values.items())) if node.args}

    def starting_point(self) -> dict[Node, float]:
        """The default value of each parameter and state, with no protocol."""
        point = {parameter: default.value for parameter, default in self.parameters.items()}
        point |= {x: each.default for x, each in self.tunables.items()}
        point |= {part: math.nan for signal in self.signals for part in signal.symbols} | {HELD: math.nan}
        return point | dict(zip(self.initial, map(float, evaluate(self.initial.values(), point))))


def constant_names(model: Model) -> frozenset[str]:
    """The variables that depend on neither time nor state."""
    return frozenset(model.constants)


def _parameter(name: str, definition: Node) -> tuple[Node, Node]:
    """An exposed constant's value and default. One defined by other parameters follows them until it is set."""
    given = symbol(name)
    if symbol_names([definition]):
        return select(equal(given, given), given, definition), NAN
    return given, _literal(definition)


def _literal(node: Node) -> Node:
    """A node with no symbols under it, such as a Newton loop on constants, as its value."""
    return node if node.op == "const" else const(evaluate([node], {})[0])


def _stimulus_gain(voltage: Node, rates: Mapping[Node, Node]) -> Node:
    """The derivative of the potential's rate with respect to the stimulus. It holds the capacitance and units."""
    by_state = Differentiator(rates).gradient(voltage)
    return total(slope * derivative(rates[y], _STIMULUS_PLACE) for y, slope in by_state.items())


class _Assembly:
    """Each variable's value over time, states and parameters. The model's own stimulus is left as a place."""

    def __init__(self, model: Model, standard_units: bool, clamped: Sequence[str]) -> None:
        convert = standard_units and model.knows_scale
        self.model, self.constants = model, constant_names(model)
        self.to_ms = model.ms_per_time_unit if convert else 1.0
        self.to_mv = model.mv_per_voltage_unit if convert else 1.0
        self.mv_per_unit = model.mv_per_voltage_unit / self.to_mv
        self.ms_per_unit = model.ms_per_time_unit / self.to_ms
        stimuli = Stimuli(model) if model.voltage else None
        self.found = stimuli.own() if stimuli else None
        self.other_pulses = stimuli.other_pulses(self.found) if stimuli else ZERO
        self.source = self.found.variable if self.found else None
        self.pacing = Signal.of(SLOPED_PACING if SLOPED_PACING in clamped else PACING, 0)
        clamped = [name for name in clamped if name != SLOPED_PACING]
        self.clamps = {name: Signal.of(name, index) for index, name in enumerate(clamped, 1)}
        self.inline, self.own, self.rest = Rewriter(), ZERO, ZERO
        self.values: dict[str, Node] = {name: symbol(name) for name in model.rates}
        self.parameters: dict[Node, Node] = {}
        self.tunables: dict[Node, Tunable] = {}
        self._filed = Rewriter()
        if model.time is not None:
            self.values[model.time] = TIME
            self.inline.images[symbol(model.time)] = TIME / self.to_ms
        if model.voltage is not None and model.voltage in model.rates:
            self.inline.images[symbol(model.voltage)] = apply("potential", symbol(model.voltage)) / self.to_mv
        if self.source and self.source in model.rates:
            self.own, self.inline.images[symbol(self.source)] = symbol(self.source), _STIMULUS_PLACE

    def scale(self, name: str) -> float:
        """From a variable's units in the file to those that the user chose."""
        return self.to_mv if name == self.model.voltage else 1.0

    def define(self, name: str, is_exposed: bool, is_tunable: bool) -> None:
        """Take in one variable, after those that its equation uses."""
        value, is_constant = self.inline(self.model.equations[name]), name in self.constants
        if is_exposed and self.found and name == self.source and self.found.pulses is not ZERO:
            given = symbol(name)
            value, self.parameters[given] = select(equal(given, given), given, value), NAN
        elif is_exposed:
            value, self.parameters[symbol(name)] = _parameter(name, value)
        elif is_tunable and (default := self._filed(value)).op == "const":  # A clamp may move it.
            self._filed.images[tunable(name)] = default
            self.tunables[tunable(name)] = Tunable(name, value, default.value)
            value = tunable(name)
        elif is_constant and name in self.model.iterated and not symbol_names([value]):
            value = _literal(value)
        if name == self.source:
            self.own, value = value, _STIMULUS_PLACE
        elif name in self.clamps:
            value = self.clamps[name].over(value, self.scale(name))
        self.values[name] = self.inline.images[symbol(name)] = value
        if name == self.model.voltage:
            self.values[name] = value * self.to_mv
            self.inline.images[symbol(name)] = value if is_constant else apply("potential", value)

    def own_rates(self) -> dict[Node, Node]:
        rates = self.model.rates.items()
        return {symbol(name): self.inline(rate) * (self.scale(name) / self.to_ms) for name, rate in rates}

    def _parts(self, found: OwnStimulus) -> tuple[Node, Node]:
        """The stimulus's pulses, and the rest."""
        name = found.variable
        inline = Rewriter({key: x for key, x in self.inline.images.items() if key.op == "symbol"})
        inline.images[symbol(name)] = self.own
        if found.pulses is ZERO:
            return ZERO, self.own
        if (
            symbol(name) in self.parameters
        ):  # A constant that the user called the stimulus stays, once it is set.
            rest = select(equal(symbol(name), symbol(name)), symbol(name), 0)
            return self.own - rest, rest
        return (self.own, ZERO) if found.rest is ZERO else (inline(found.pulses), inline(found.rest))

    def stimulus(self, rates: Mapping[Node, Node]) -> ModelStimulus | None:
        if not self.found or not self.model.voltage:
            return None
        slope = _stimulus_gain(self.values[self.model.voltage], rates)
        (gain,) = substitute([slope], {_STIMULUS_PLACE: self.own})
        if gain is ZERO and self.model.named_stimulus:
            raise UsageError(
                f"{self.source} cannot be the stimulus of {Path(self.model.path).name}: it adds nothing to the "
                f"rate of {self.model.voltage}"
            )
        if gain is ZERO:
            return None
        per_unit = -gain * (self.mv_per_unit / self.ms_per_unit)  # uA/uF per unit of the stimulus variable
        pulses, self.rest = self._parts(self.found)
        own = pulses * per_unit
        if derivative(decide_at_switch_time([own], rates)(own), TIME) is not ZERO:
            self.pacing = Signal.of(SLOPED_PACING, 0)
        return ModelStimulus(self.found, self.pacing.over(pulses, per_unit), own)

    def placing(self, stimulus: ModelStimulus | None) -> Rewriter:
        """Puts the stimulus, as a protocol leaves it, in its place."""
        value = stimulus.value + self.rest if stimulus else self.own
        clamp = self.clamps.get(self.source or "")
        return Rewriter({_STIMULUS_PLACE: clamp.over(value) if clamp else value})

    def charged(self, states: Iterable[Node]) -> dict[Node, Node]:
        """The state that a current into the membrane moves, and its rate for 1 uA/uF. It must be the only one."""
        slopes = Differentiator(states).gradient(self.values.get(self.model.voltage or "", ZERO))
        per_current = -self.ms_per_unit / self.mv_per_unit
        return {y: per_current / slope for y, slope in slopes.items() if len(slopes) == 1}

    def driven(self, own: Mapping[Node, Node], pulses: Node) -> dict[Node, Node]:
        """The rates with the currents from outside, and with each clamped state following its clamp."""
        rates = dict(own)
        for y, per_current in self.charged(own).items():
            rates[y] -= (STIMULUS + pulses if y.value == self.model.voltage else pulses) * -per_current
        for y in rates:
            if clamp := self.clamps.get(y.value):
                rates[y] = select(clamp.active, clamp.rate, rates[y])
        return rates


def _finished(nodes: Sequence[Node], placed: Rewriter, rates: Mapping[Node, Node]) -> dict[Node, Node]:
    """Each node with its stimulus, without singularities, and with conditions on time decided at the switch time."""
    regular = remove_singularities(map(placed, nodes))
    switched = decide_at_switch_time([regular[placed(node)] for node in nodes], rates)
    return {node: switched(regular[placed(node)]) for node in nodes}


def assemble(
    model: Model,
    exposed: Sequence[str] = (),
    standard_units: bool = True,
    clamped: Sequence[str] = (),
    tunables: Collection[str] = (),
) -> Equations:
    """Substitute every variable's equation for its symbol. A protocol may drive the `clamped` variables."""
    parts = _Assembly(model, standard_units, clamped)
    for name in model.equations:
        parts.define(name, name in exposed, name in tunables)
    own_rates, inline = parts.own_rates(), parts.inline
    stimulus = parts.stimulus(own_rates)
    direct = parts.pacing.over(ZERO) if not stimulus and parts.charged(own_rates) else ZERO
    placed, rates = parts.placing(stimulus), parts.driven(own_rates, direct)
    resets = [(inline(r.test), inline(r.value) * parts.scale(r.variable)) for r in model.resets]

    outputs = [*rates.values(), *parts.values.values(), *(part for reset in resets for part in reset)]
    final = _finished(outputs + ([stimulus.value, stimulus.own] if stimulus else [direct]), placed, rates)
    return Equations(
        model=model,
        rates={state: final[rate] for state, rate in rates.items()},
        initial={y: placed(inline(model.initial[y.value])) * parts.scale(y.value) for y in rates},
        parameters={symbol(name): parts.parameters[symbol(name)] for name in exposed},
        values={name: final[value] for name, value in parts.values.items()},
        constants=parts.constants,
        resets=tuple(replace(r, test=final[t], value=final[v]) for r, (t, v) in zip(model.resets, resets)),
        voltage=next((node for node in postorder(final.values()) if node.op == "potential"), None),
        mv_per_unit=parts.mv_per_unit if model.voltage in model.rates else model.mv_per_voltage_unit,
        ms_per_unit=parts.ms_per_unit,
        stimulus=stimulus and replace(stimulus, value=final[stimulus.value], own=final[stimulus.own]),
        signals=(parts.pacing, *parts.clamps.values()),
        clamped={y: parts.clamps[y.value].over(y) for y in rates if y.value in parts.clamps},
        pulses=final[stimulus.value] if stimulus else None if direct is ZERO else final[direct],
        other_pulses=inline(parts.other_pulses),
        tunables=parts.tunables,
    )
