"""`Model.edit`: other equations, new variables and states, and other initial values."""

from __future__ import annotations

import difflib
from dataclasses import replace
from typing import TYPE_CHECKING

from cellml_compile.errors import Diagnostic, ModelWarning, Place, UsageError, printable, warn
from cellml_compile.expr.node import ZERO, Node, symbol
from cellml_compile.expr.walk import substitute, symbol_names
from cellml_compile.model.changes import Change, Mention, Part, read_changes
from cellml_compile.model.draft import Draft, is_plain
from cellml_compile.model.edit_units import EditUnits
from cellml_compile.model.flat import Equation
from cellml_compile.model.graphs import inverted, reachable, shortest_loop, strong_components
from cellml_compile.model.units import Units, variable_in

if TYPE_CHECKING:
    from cellml_compile.model.model import Model

_IMPLAUSIBLE_MV = 1000


def edited(model: Model, changes: object, initial: object) -> Model:
    """All the changes are made at once, so their order means nothing."""
    asked, new = read_changes(model, changes, initial)
    editor, units = _Editor(model, asked), EditUnits(model, asked, new)
    for message, hint in units.faults():
        editor.warn(message, hint)
    editor.draft.variables |= units.variables()
    editor.apply()
    result, uses = editor.draft.solved(), editor.draft.uses()
    timed = reachable([model.time or ""], inverted(uses))
    result = replace(
        result,
        ranges={name: limits for name, limits in model.ranges.items() if name not in timed},
        warnings=tuple(each for each in (*result.warnings, *editor.faults) if not editor.has_mended(each)),
        edited=model.edited or bool(asked),
    )
    if model.named_stimulus and reachable([model.voltage or ""], uses).isdisjoint(result.rates):
        result = replace(result, named_stimulus=False)  # The potential is prescribed now.
    for fault in result.warnings:
        if fault not in model.warnings:
            warn(str(fault), ModelWarning)
    return result


class _Editor:
    def __init__(self, model: Model, changes: list[Change]) -> None:
        self.model, self.changes = model, changes
        self.old, self.draft = Draft.of(model), Draft.of(model)
        self.place = Place(f"{model.path} (edited)")
        self.faults: list[Diagnostic] = []
        self.values, self.rates, self.starts = (
            {change.left.variable: change for change in changes if change.left.part == part}
            for part in ("value", "dot", "initial")
        )
        self.states = {*model.rates, *self.rates} - self.values.keys()
        self.slopes = {y: f"{y}'" for y in model.rates if model.rates[y] is symbol(f"{y}'")}
        """The rates that are variables too, as other equations use them."""

    def apply(self) -> None:
        self.refuse_conflicts()
        formulas = {(change.left.variable, change.left.part): self.formula(change) for change in self.changes}
        for name in (*self.values, *self.rates):
            self.draft.variables[name] = replace(self.draft.variables[name], place=self.place)
        for name in self.values:
            self.set_value(name, formulas[name, "value"])
        for name in self.rates:
            self.set_rate(name, formulas[name, "dot"])
        for name in self.starts:
            self.draft.given[name] = formulas[name, "initial"]
        for name, slope in self.slopes.items():
            self.settle_slope(name, slope)
        self.refuse_loops()
        self.note_slips()
        self.note_taken_names()
        self.note_connected()
        self.note_millivolts(formulas)

    def warn(self, message: str, hint: str) -> None:
        self.faults.append(Diagnostic(self.place, message, hint, "warning"))

    def has_mended(self, fault: Diagnostic) -> bool:
        return any(f" {name} has no initial value, so" in fault.message for name in self.starts | self.values)

    def refuse_conflicts(self) -> None:
        for name, change in self.rates.items():
            if name in self.values:
                raise UsageError(
                    f"{name} is given both a formula and a rate\n"
                    f"  For a state, keep {change.label} and give its start in `initial`, or as initial({name})."
                )
            if self.model.time is None:
                raise UsageError(f"{self.model.file} has no time, so {change.label} has no meaning in it")
        for name in self.starts.keys() - self.states:
            raise UsageError(
                f"{name} is no state of {self.model.file}, so it has no initial value\n"
                f"  Give it a formula, or make it a state with dot({name})."
            )

    def formula(self, change: Change) -> Node:
        """Over the model's variables, and in the units of the one that it defines."""
        images = {
            symbol(spelt): each.conversion.read(self.meaning(each, change))
            for spelt, each in change.names.items()
        }
        return change.left.conversion.written(substitute([change.formula], images)[0])

    def meaning(self, named: Mention, change: Change) -> Node:
        name, part = named.variable, change.left.part
        if name == change.left.variable and named.part == ("dot" if part == "dot" else "value"):
            old = self.old_rate(name) if part == "dot" else self.old_value(name)
            if old is None:
                kind = "rate" if part == "dot" else "value"
                raise UsageError(f"in {change.what}: {name} has no earlier {kind} for its own formula to use")
            return old
        if named.part == "value":
            return symbol(name)
        if name not in self.states:
            raise UsageError(f"in {change.what}: {name} is no state, so it has no dot({name})")
        return symbol(self.slopes.setdefault(name, f"{name}'"))

    def old_rate(self, name: str) -> Node | None:
        if (rate := self.old.rates.get(name)) is symbol(f"{name}'") and f"{name}'" in self.old.equations:
            return self.old_value(f"{name}'")
        return rate

    def old_value(self, name: str) -> Node | None:
        """Its equation, or a state's initial value. What must be solved for passes to a variable of its own."""
        if name not in self.model.variables:
            return None
        equation = self.old.equations.get(name)
        if equation and equation.subject == name and name not in symbol_names([equation.right]):
            return equation.right
        if not equation and is_plain(start := {**self.model.equations, **self.model.initial}[name]):
            return start
        heir = f"{name}_unedited"
        while heir in self.model.variables or heir in self.model.aliases or heir in self.values | self.rates:
            heir += "_"
        self.draft.variables[heir] = replace(self.old.variables[name], name=heir)
        if not equation:
            self.draft.given[heir] = self.old.given[name]
            return symbol(heir)
        sides = substitute([equation.left, equation.right], {symbol(name): symbol(heir)})
        self.draft.equations[heir] = Equation(sides[0], sides[1], equation.place)
        self.draft.guesses |= {heir: self.old.guesses[name]} if name in self.old.guesses else {}
        return symbol(heir)

    def set_value(self, name: str, value: Node) -> None:
        draft = self.draft
        for part in (draft.rates, draft.given, draft.guesses):
            part.pop(name, None)
        draft.resets = [reset for reset in draft.resets if reset.variable != name]
        draft.define(name, value)

    def set_rate(self, name: str, rate: Node) -> None:
        draft = self.draft
        if name not in draft.given and name not in self.starts:
            if (start := self.old_value(name)) is None:
                hint = f"Give it one in `initial`, or as initial({name})."
                self.warn(f"the state {name} has no initial value, so it starts at 0", hint)
            draft.given[name] = ZERO if start is None else start
        draft.equations.pop(name, None)
        draft.guesses.pop(name, None)
        draft.rates[name] = rate

    def settle_slope(self, state: str, slope: str) -> None:
        """Keep the variable that stands for a rate equal to that rate."""
        draft = self.draft
        if draft.rates.get(state) is symbol(slope):
            return
        if slope in self.values or slope in self.rates:
            if state in self.states:
                raise UsageError(
                    f"dot({state}) and {slope} both change the rate of {state}\n  Keep one of them."
                )
            return
        if slope not in draft.variables:
            of, per = draft.variables[state], draft.variables[self.model.time or ""]
            units = (of.meaning or Units()) / (per.meaning or Units())
            variable = variable_in(slope, f"{of.units}/{per.units}", units, of.place)
            draft.variables[slope] = replace(variable, guessed=of.guessed)
        if state in self.states:
            self.set_value(slope, draft.rates[state])
            draft.rates[state] = symbol(slope)
            return
        if not reachable([state], draft.uses()).isdisjoint([*draft.rates, self.model.time]):
            raise UsageError(
                f"{self.model.file} uses the rate of {state}, which its new formula does not give\n"
                f"  Give that a formula too, under the name {slope}."
            )
        self.set_value(slope, ZERO)

    def refuse_loops(self) -> None:
        """Equations that the file solves together may stay so. A new loop is far more likely a slip."""
        uses = self.draft.uses()
        solved = [set(block) for block in strong_components(self.old.uses())]
        for block in strong_components(uses):
            known = {name for name in block if name in self.model.variables or name in self.values}
            known |= {name for name in block if name in self.slopes.values()}
            if len(block) > 1 and not any(known <= each for each in solved):
                first = next(
                    (name for name in (*self.values, *self.slopes.values()) if name in block), block[0]
                )
                loop = " -> ".join(
                    f"dot({x[:-1]})" if x.endswith("'") else x for x in shortest_loop(first, uses)
                )
                raise UsageError(
                    f"the changes to {self.model.file} make a loop, in which each uses the next: {printable(loop)}\n"
                    "  A name means its old equation only in its own formula."
                )

    def note_millivolts(self, formulas: dict[tuple[str, Part], Node]) -> None:
        """Runs take the potential in mV whatever the file uses, which is easily carried over to a formula."""
        voltage, factor = self.model.voltage, self.model.mv_per_voltage_unit
        for (name, part), node in formulas.items():
            is_level = name == voltage and part != "dot" and node.op == "const"
            if is_level and factor > 1 and abs(node.value) * factor >= _IMPLAUSIBLE_MV:
                units = self.model.variables[name].units
                message = f"{name} is set to {node.value:g} {units}, which is {node.value * factor:g} mV"
                self.warn(message, "Formulas are in the file's units.")

    def note_connected(self) -> None:
        """`ina.V = membrane.V + 5` looks like a shift of one channel, but both names are one variable."""
        for name, change in self.values.items():
            same = [
                spelt
                for spelt, each in change.names.items()
                if each.variable == name and each.part == "value"
            ]
            if (
                "." in change.label
                and change.label in self.model.aliases
                and same
                and change.label not in same
            ):
                hint = "To change what one component sees, edit that component's own equations."
                self.warn(
                    f"{change.label} is connected to {name}, so its formula holds in every component", hint
                )

    def note_taken_names(self) -> None:
        """A Hill coefficient called `n`, or an integral called `q`, would replace a gate of that name."""
        for name, change in (self.values | self.rates).items():
            short = name.partition(".")[2]
            if name in self.model.variables and change.spelt == short and self.looks_new(change):
                self.warn(
                    f"{change.label} changes the model's own {name}, and adds no variable",
                    f"For a new one, use another name, such as my_{short}. If this is meant, write {name}.",
                )

    def looks_new(self, change: Change) -> bool:
        """Whether another formula brings it in, or it is a state that has become a plain integral."""
        name = change.left.variable
        if change.builds_on_old:
            return False
        for other in self.changes:
            if other.left.variable != name and change.spelt in other.names:
                of = other.left.variable
                old = self.old.rates.get(of, self.model.equations.get(of, ZERO))
                if other.builds_on_old or name not in symbol_names([old]):
                    return True
        used = reachable([each.variable for each in change.names.values()], self.draft.uses())
        is_integral = name not in used and not self.states.isdisjoint(used)
        return is_integral and name in self.rates and name in self.model.rates

    def note_slips(self) -> None:
        """A mistyped name makes a new variable, and would otherwise change nothing in silence."""
        roots = [*self.draft.rates.values(), *self.draft.given.values()]
        used = {*symbol_names(roots), *inverted(self.draft.uses())}
        for name, change in (self.values | self.rates).items():
            if name in self.model.variables or name in used:
                continue
            spellings = {each.lower(): each for each in (*self.model.aliases, *self.model.variables)}
            if "." not in name:
                spellings = {key.rpartition(".")[2]: each for key, each in spellings.items()}
            is_output = name in self.rates or change.formula.op != "const"
            if near := difflib.get_close_matches(name.lower(), spellings, 1, 1.0 if is_output else 0.75):
                self.warn(
                    f"{name} is a new variable, which nothing uses", f"Did you mean {spellings[near[0]]}?"
                )
