"""`model[name]`: one variable, as text and as typeset mathematics."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from cellml_compile.errors import printable
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.formula import formula_text, name_text, unwieldy_parts
from cellml_compile.expr.latex import Formulas, upright
from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.walk import symbol_names
from cellml_compile.model.draft import Draft
from cellml_compile.model.graphs import inverted, strong_components
from cellml_compile.model.parts import Alias

if TYPE_CHECKING:
    from cellml_compile.model.model import Model

_WIDTH = 110


@dataclass(frozen=True, repr=False)
class Definition:
    """What a model says of one variable, in the file's units. It prints itself, and a notebook typesets it."""

    name: str
    """Its full name, `component.variable`."""
    kind: str
    """`"time"`, `"state"`, `"constant"` or `"computed"`."""
    units: str
    value: float
    """At time zero, in the initial state."""
    uses: tuple[str, ...]
    """The variables in its equation."""
    used_by: tuple[str, ...]
    """The variables that have it in their equations."""
    notes: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    sides: tuple[Node, ...] = field(default=(), compare=False)

    @property
    def equation(self) -> str:
        """Such as `dot(ina.m) = ...`, in the syntax of `Model.edit`. Time has none."""
        names = {node: f"w{number}" for number, node in enumerate(unwieldy_parts(self.sides), 1)}
        sides = [formula_text(side, names) for side in self.sides]
        sides[:1] = [f"dot({sides[0]})"] if self.kind == "state" else sides[:1]
        parts = (f"  where {name} = {formula_text(node, names)}" for node, name in names.items())
        return "\n".join([" = ".join(sides), *parts])

    def _rows(self) -> list[tuple[str, str]]:
        value = "initial value" if self.kind == "state" else "value"
        at_start = " at the start" * (self.kind in ("computed", "time"))
        used_by = ", ".join(self.used_by) or "nothing"
        return [
            ("units", self.units),
            (value, f"{self.value:.10g}{at_start}"),
            *self.notes,
            ("used by", used_by),
        ]

    def __repr__(self) -> str:
        lines = (self.equation or f"{name_text(self.name)} is time").split("\n")
        for title, text in self._rows():
            head = f"  {title:<15}"
            lines += textwrap.wrap(text, _WIDTH, initial_indent=head, subsequent_indent=" " * len(head))
        return "\n".join(line if line.isprintable() else "".join(map(printable, line)) for line in lines)

    def _repr_latex_(self) -> str:
        formulas = Formulas(self.sides, {}, upright)
        left, right = [formulas[side] for side in self.sides] or (upright(self.name), "t")
        left = rf"\frac{{d}}{{dt}} {left}" if self.kind == "state" else left
        lines = [f"{name} &= {text}" for name, text in [(left, right), *formulas.definitions]]
        for title, text in self._rows():
            pieces = textwrap.wrap(text, 60, break_on_hyphens=False)
            lines += [
                rf"\text{{{title * (not at)}}} &\quad {upright(piece)}" for at, piece in enumerate(pieces)
            ]
        return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


class Definitions:
    """Works out once what all the variables of a model need."""

    def __init__(self, model: Model) -> None:
        self.model, self.draft = model, Draft.of(model)
        self.constants = set(model.constants)
        self.sides = {name: (symbol(name), rate) for name, rate in model.rates.items()}
        self.sides |= {
            name: (symbol(name), x) for name, x in self.draft.given.items() if name not in model.rates
        }
        self.sides |= {name: (each.left, each.right) for name, each in self.draft.equations.items()}
        self.uses = {
            name: symbol_names([right]) for name, (_, right) in self.sides.items()
        } | self.draft.uses()
        more = [*model.starts, *((r.variable, node) for r in model.resets for node in (r.test, r.value))]
        for name, node in more:
            self.uses[name] = list(dict.fromkeys([*self.uses[name], *symbol_names([node])]))
        self.users = inverted(self.uses)

    @cached_property
    def values(self) -> dict[str, float]:
        model, values = self.model, {self.model.time or "": 0.0}
        constants = {name: x for name, x in model.equations.items() if name in self.constants}
        for name, node in (constants | dict(model.initial) | dict(model.equations)).items():
            values[name] = float(evaluate([node], {symbol(x): values[x] for x in symbol_names([node])})[0])
        return values

    def of(self, asked: str, alias: Alias) -> Definition:
        model, name = self.model, alias.target
        kind = "time" if name == model.time else "state" if name in model.rates else "computed"
        notes = self._notes(name)
        if alias != Alias(name):
            notes.append(("other units", f"{asked} = {formula_text(alias.read(symbol(name)))}"))
        return Definition(
            name,
            "constant" if name in self.constants else kind,
            model.variables[name].units,
            self.values[name],
            tuple(self.uses.get(name, ())),
            tuple(self.users.get(name, ())),
            tuple(notes),
            self.sides.get(name, ()),
        )

    def _notes(self, name: str) -> list[tuple[str, str]]:
        model, notes = self.model, []
        if name in dict(model.starts):
            notes.append(("taken from", f"{formula_text(self.draft.given[name])}, at time zero"))
        if any(each.variable == name for each in model.implicit):
            block = next(each for each in strong_components(self.draft.uses()) if name in each)
            how = "by Newton's method" if name in model.iterated else "as a linear system"
            notes.append(("solved for", f"{', '.join(sorted(block))}, {how}"))
        for reset in model.resets:
            if reset.variable == name:
                notes.append(
                    ("reset", f"to {formula_text(reset.value)} when {formula_text(reset.test)} is 0")
                )
        terms = [term for term, alias in model.aliases.items() if alias.target == name and "." not in term]
        return notes + [("also called", ", ".join(terms))] * bool(terms)
