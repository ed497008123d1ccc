"""Finds the variable that holds a model's own stimulus current, and the part of it that a protocol replaces."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from cellml_compile.analysis.pulses import Pulses, terms
from cellml_compile.expr.derive import Differentiator, derivative
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import ZERO, Node, const, symbol
from cellml_compile.expr.ops import total
from cellml_compile.expr.walk import dependents, substitute, symbol_names
from cellml_compile.model.drive import Drive, sounds_like_stimulus
from cellml_compile.model.graphs import reachable
from cellml_compile.model.model import Model

_ANY_STATE = 0.61803
"""A value at which no driving force is likely to be zero."""
_MOST_CANDIDATES = 24


@dataclass(frozen=True)
class OwnStimulus:
    """The variable is `pulses + rest`, both over the model's time, states and constants."""

    variable: str
    pulses: Node
    rest: Node
    """What goes on under a protocol, such as a holding current."""
    clocks: tuple[str, ...]
    """The states that time the pulses."""
    uses: frozenset[str]
    """All that the pulses follow."""
    alone: frozenset[str]
    """What of that has no other effect."""


class Stimuli:
    """Of a model that has a membrane potential."""

    def __init__(self, model: Model) -> None:
        assert model.voltage is not None
        self.model, self.voltage = model, model.voltage
        drive = Drive(model)
        self.states = drive.states_of(self.voltage)
        self.drive = Drive(model, self.states) if set(self.states) & set(drive.clocks) else drive
        self.pulses = Pulses(model, self.drive)
        timed = [model.variables[name] for name in self.drive.timed if name in model.variables]
        given = [x.name for x in timed if (x.millivolts or x.molar) and not sounds_like_stimulus(x.name)]
        self._prescribed = self.drive.after(given) & self.drive.timed
        """What follows a concentration or a voltage that is given in time, and so is no stimulus."""

    def own(self) -> OwnStimulus | None:
        if self.model.named_stimulus is False:
            return None
        name = self._declared() or next(filter(self._is_current, self._candidates()), None)
        if name is None:
            return None
        drive, whole = self.drive, self.pulses.written_out(symbol(name))
        pulses, rest = self.pulses.split(whole)
        if pulses is ZERO and self.model.named_stimulus and self._constant_value(name):
            pulses, rest = whole, ZERO  # Only the user can say that a constant current is no bias.
        needs = drive.needs | {y: drive.needs[y] + symbol_names([x]) for y, x in self.model.initial.items()}
        uses = frozenset(reachable(symbol_names([pulses]), needs))
        cell = [y for y in self.model.rates if y not in drive.clocks]
        needed = reachable(cell, needs | {name: symbol_names([rest])})
        clocks = tuple(y for y in drive.clocks if y in uses)
        return OwnStimulus(name, pulses, rest, clocks, uses, uses - needed)

    def other_pulses(self, own: OwnStimulus | None) -> Node:
        """Pulses of current that a protocol does not replace, as they are in no variable or in a second one."""
        timed = self.drive.timed & self._feeding(own)
        if self.model.named_stimulus is not None or not timed or timed & self._prescribed:
            return ZERO
        rate = self._rate(own.variable if own else None)
        (rate,) = substitute([rate], {symbol(own.variable): own.rest} if own else {})
        varying = dependents([rate], [*self.pulses.sources, *map(symbol, self.model.rates)])
        # Where a model has no stimulus current, a pulse of conductance is likely to be its stimulus.
        left = total(part for part in terms(rate, varying) if not (own and self.pulses.follows_state(part)))
        cell = [symbol(y) for y in self.model.rates if y not in self.drive.clocks]
        (left,) = substitute([left], dict.fromkeys(cell, const(_ANY_STATE)))
        return left if self.pulses.is_pulsed(left) and self._folded(left).op != "const" else ZERO

    def _feeding(self, own: OwnStimulus | None) -> set[str]:
        cut = self.drive.uses | ({own.variable: symbol_names([own.rest])} if own else {})
        return reachable([name for y in self.states for name in self.drive.rates[y]], cut)

    def _declared(self) -> str | None:
        """The one that the user names, or else the file."""
        alias = self.model.aliases.get("membrane_stimulus_current")
        if self.model.named_stimulus or alias is None or alias.target not in self.model.equations:
            return self.model.named_stimulus or None
        # The file's may belong to another potential than the one that the user names.
        return None if self.model.named_voltage and alias.target not in self._feeding(None) else alias.target

    def _candidates(self) -> Iterator[str]:
        """The likeliest first: that through which time reaches the potential, a timed one, an empty place."""
        drive, inputs = self.drive, self.drive.inputs(self.states)[::-1]
        timed = [name for name in inputs if name in drive.timed]
        named = [name for name in timed if sounds_like_stimulus(name)]
        timed = [name for name in timed[:_MOST_CANDIDATES] if name in named or self._may_be_current(name)]
        cell = [y for y in drive.rates if y not in drive.clocks]
        sources = {self.model.time, *drive.clocks}

        def untimed(cut: str) -> set[str]:
            """The states that time does not reach, except through this variable."""
            uses: dict[str, list[str]] = {**drive.uses, cut: []}
            return {y for y in cell if (sources - {cut}).isdisjoint(reachable(drive.rates[y], uses))}

        reach = {name: untimed(name) for name in timed}
        gateways = [name for name in timed if reach[name].issuperset(self.states)]
        yield from sorted(gateways, key=lambda name: (-len(reach[name]), name not in named))
        pulsed = [name for name in dict.fromkeys(named + timed) if self._is_pulsed(name)]
        yield from pulsed + named
        constants = [name for name in inputs if name not in drive.timed and sounds_like_stimulus(name)]
        yield from (name for name in constants if not self._constant_value(name))

    def _may_be_current(self, name: str) -> bool:
        is_called_so = name.rpartition(".")[2][:1] in "iIjJ"
        return name not in self._prescribed and (is_called_so or self._is_pulsed(name))

    def _is_pulsed(self, name: str) -> bool:
        return self.pulses.is_pulsed(self.pulses.written_out(symbol(name)))

    def _constant_value(self, name: str) -> float:
        return float(evaluate([symbol(name)], self.pulses.constants(symbol(name)))[0])

    def _rate(self, keeping: str | None) -> Node:
        """That of the potential."""
        voltage = self.pulses.written_out(symbol(self.voltage))
        slopes = Differentiator(map(symbol, self.states)).gradient(voltage)
        rates = self.model.rates
        return total(slope * self.pulses.written_out(rates[y.value], keeping) for y, slope in slopes.items())

    def _folded(self, node: Node) -> Node:
        return substitute([node], {key: const(x) for key, x in self.pulses.constants(node).items()})[0]

    def _is_current(self, name: str) -> bool:
        """Whether it charges the membrane at a rate of its own, unlike a conductance or a clock's reading."""
        gain = self._folded(derivative(self._rate(name), symbol(name)))
        if gain is ZERO or self.pulses.follows_state(gain):
            return False
        return gain.op == "const" or sounds_like_stimulus(name)
