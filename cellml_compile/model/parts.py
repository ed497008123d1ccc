"""The small records that a `Model` is made of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from cellml_compile.errors import Place
from cellml_compile.expr.node import Node

if TYPE_CHECKING:
    from cellml_compile.model.units import Units


@dataclass(frozen=True)
class Variable:
    """One quantity, named `component.variable` after the component that defines it."""

    name: str
    units: str
    dimensionless: bool
    place: Place
    """Its equation, or its declaration if it has none."""
    molar: float | None = None
    """Moles per litre in one of its units, if it is a concentration."""
    millivolts: float | None = None
    """Millivolts in one of its units, if it is a voltage."""
    meaning: Units | None = None
    """Its units in base units. None if they are not known."""
    guessed: bool = False
    """Whether its units were inferred from a formula whose numbers may have had units of their own."""


@dataclass(frozen=True)
class Alias:
    """Another name of a variable. Its value is `factor * target + offset`, as its units may differ."""

    target: str
    factor: float = 1.0
    offset: float = 0.0

    def read(self, value: Node) -> Node:
        """From the target's units to this name's."""
        return self.factor * value + self.offset

    def written(self, value: Node) -> Node:
        """From this name's units to the target's."""
        return (value - self.offset) / self.factor


@dataclass(frozen=True)
class Reset:
    """When `test` reaches zero, the state `variable` takes `value`. The lowest order has priority."""

    variable: str
    test: Node
    value: Node
    order: int
    place: Place


@dataclass(frozen=True)
class Implicit:
    """`left = right`, which determines `variable`, alone or with other such equations."""

    variable: str
    left: Node
    right: Node
    guess: Node | None
    """Where Newton's method starts, if it is needed."""
