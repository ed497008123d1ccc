"""Infers the units of the variables that an edit adds, and checks those of its formulas."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from cellml_compile.expr.formula import formula_text
from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.walk import symbol_names
from cellml_compile.model.changes import Change, Mention
from cellml_compile.model.graphs import reachable, strong_components
from cellml_compile.model.measures import Measure, Measures
from cellml_compile.model.parts import Alias, Variable
from cellml_compile.model.units import Spelling, Units, agree, loose_factor, variable_in

if TYPE_CHECKING:
    from cellml_compile.model.model import Model


def measure_of(variable: Variable) -> Measure:
    return Measure(variable.meaning, variable.meaning is not None and not variable.guessed)


class EditUnits:
    def __init__(self, model: Model, changes: list[Change], new: dict[str, Variable]) -> None:
        self.changes, self.new = changes, new
        self.known = {name: measure_of(each) for name, each in {**model.variables, **new}.items()}
        self.time = self.known.get(model.time or "", Measure())
        used = [each.variable for change in changes for each in change.names.values()]
        self.spelling = Spelling(
            model.variables[x] for x in (*used, model.time or "", *model.variables) if x in model.variables
        )
        defining = {each.left.variable: each for each in changes if each.left.part != "initial"}
        uses = {name: [each.variable for each in defining[name].names.values()] for name in new}
        # A rate that follows its own state, as a gate's does, says nothing of that state's units.
        blocks = (
            block for block in strong_components(uses) if block[0] not in reachable(uses[block[0]], uses)
        )
        self.defining = [defining[name] for (name,) in blocks]
        self._follow_formulas()

    def _scale(self, named: Mention) -> Measure:
        """From a variable's units to those of a name for it, or for its rate."""
        scale = Units(multiplier=1 / named.alias.factor)
        return (
            Measure(scale / self.time.likeliest, self.time.sure)
            if named.part == "dot"
            else Measure(scale, True)
        )

    def _measure(self, named: Mention) -> Measure:
        own, scale = self.known[named.variable], self._scale(named)
        return Measure(own.units and own.units * scale.likeliest, own.sure and scale.sure)

    def _measures(self, change: Change) -> Measures:
        return Measures(lambda spelt: self._measure(change.names[spelt]))

    def _learn(self, named: Mention, found: Measure) -> None:
        if named.variable in self.new and not self.known[named.variable].sure and found.units:
            scale = self._scale(named)
            self.known[named.variable] = Measure(found.units / scale.likeliest, found.sure and scale.sure)

    def _follow_formulas(self) -> None:
        for change in self.defining:
            self._learn(change.left, self._measures(change)[change.formula])

    def faults(self) -> Iterator[tuple[str, str]]:
        """Each mismatch, and a hint."""
        for change in self.changes:
            measures, left = self._measures(change), self._measure(change.left)
            found = [
                ((_shown(a), measures[a]), None if b is None else (_shown(b), measures[b]))
                for a, b in measures.clashes(change.formula)
            ]
            whole = measures[change.formula]
            if not found and left.sure and whole.sure and not agree(left.likeliest, whole.likeliest):
                found.append((("the formula", whole), (change.label, left)))
            for (text, measure), other in found:
                units, wanted = measure.likeliest, other[1].likeliest if other else Units()
                rest = f"{other[0]} is in {self.spelling(wanted)}" if other else "it should be dimensionless"
                message = f"in {change.what}, units differ: {text} is in {self.spelling(units)}, but {rest}"
                if (factor := loose_factor(units, wanted)) is None:
                    yield message, f"A factor in {self.spelling(wanted / units)} is missing."
                else:
                    yield (
                        message,
                        f"They differ by a factor of {factor:g}. Nothing is converted inside a formula.",
                    )

    def variables(self) -> dict[str, Variable]:
        """The new ones. What their own formulas leave open is guessed from where they are used."""
        proved, before = {name for name in self.new if self.known[name].sure}, None
        while before != self.known:
            before = dict(self.known)
            for change in self.changes:
                for spelt, units in self._measures(change).demands(
                    change.formula, self._measure(change.left)
                ):
                    self._learn(change.names[spelt], Measure(units, True))
            self._follow_formulas()
        found = dict(self.new)
        for name, blank in self.new.items():
            if meaning := self.known[name].units:
                variable = variable_in(name, self._spelt(name, meaning), meaning, blank.place)
                found[name] = replace(variable, guessed=name not in proved)
        return found

    def _spelt(self, name: str, units: Units) -> str:
        """The integral of a current in uA/uF is in mV, but nobody would call it that."""
        whole, per = self.spelling(units), self.spelling(units / self.time.likeliest)
        is_integral = any(each.left == Mention(Alias(name), "dot") for each in self.defining)
        if is_integral and units.dimension and whole not in per and per != str(units / self.time.likeliest):
            return f"{per}*{self.spelling(self.time.likeliest)}".removeprefix("dimensionless*")
        return whole


def _shown(node: Node) -> str:
    text = formula_text(node, {symbol(spelt): spelt for spelt in symbol_names([node])})
    text = node.value if node.op == "symbol" else text
    return text if len(text) <= 60 else f"{text[:56]} ..."
