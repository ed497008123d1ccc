"""A model's equations as they were written, which can be changed and solved again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.walk import postorder, symbol_names
from cellml_compile.model.flat import Equation, FlatModel, Quantity
from cellml_compile.model.parts import Reset, Variable
from cellml_compile.model.solve import implicit_equations, solve
from cellml_compile.model.start import resolve_start
from cellml_compile.model.structure import Structure
from cellml_compile.model.units import Units

if TYPE_CHECKING:
    from cellml_compile.model.model import Model


def is_plain(node: Node) -> bool:
    """Whether it can be written as a formula, unlike what a loop or a matrix solves for."""
    return all(part.op != "item" for part in postorder([node]))


@dataclass
class Draft:
    """Each variable but time has an entry in `equations` or in `given`."""

    model: Model
    """The one that it was drawn from."""
    variables: dict[str, Variable]
    equations: dict[str, Equation]
    given: dict[str, Node]
    """What states start at, and what the constants keep that have no equation. Each is taken at time zero."""
    rates: dict[str, Node]
    guesses: dict[str, Node]
    resets: list[Reset]

    @classmethod
    def of(cls, model: Model) -> Draft:
        given = {**model.initial, **dict(model.starts)}
        sides = {name: (symbol(name), value) for name, value in model.equations.items() if name not in given}
        sides |= {each.variable: (each.left, each.right) for each in model.implicit}
        equations = {name: Equation(*pair, model.variables[name].place) for name, pair in sides.items()}
        guesses = {each.variable: each.guess for each in model.implicit if each.guess is not None}
        return cls(
            model, dict(model.variables), equations, given, dict(model.rates), guesses, [*model.resets]
        )

    def define(self, name: str, value: Node) -> None:
        self.equations[name] = Equation(symbol(name), value, self.variables[name].place)

    def roots(self) -> list[Node]:
        sides = [side for each in self.equations.values() for side in (each.left, each.right)]
        resets = [node for reset in self.resets for node in (reset.test, reset.value)]
        return [*sides, *self.given.values(), *self.rates.values(), *self.guesses.values(), *resets]

    def uses(self) -> dict[str, list[str]]:
        """The names in each equation. Its own variable is among them unless it is given explicitly."""
        return {
            name: symbol_names([each.right] if each.subject == name else [each.left, each.right])
            for name, each in self.equations.items()
        }

    def solved(self) -> Model:
        """The model of these equations. What solving them has to say comes after its earlier warnings."""
        initial = self.given | self.guesses
        quantities = {
            name: Quantity(name, each.units, each.meaning or Units(), initial.get(name), "", each.place)
            for name, each in self.variables.items()
        }
        flat = FlatModel(quantities, [], self.model.time, {}, self.resets, {}, [], {})
        structure = Structure(self.equations, self.uses(), [])
        solution = solve(flat, structure)
        equations, starts = resolve_start(flat, solution, self.given, list(self.rates))
        return replace(
            self.model,
            variables=self.variables,
            equations=equations,
            rates=self.rates,
            initial=starts,
            resets=tuple(self.resets),
            iterated=frozenset(solution.iterated),
            implicit=implicit_equations(flat, structure, solution),
            starts=tuple((name, value) for name, value in self.given.items() if value.op != "const"),
            warnings=tuple(dict.fromkeys([*self.model.warnings, *flat.warnings])),
        )
