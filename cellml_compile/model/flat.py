"""The `FlatModel` record: a model's equations as written, over one set of names."""

from __future__ import annotations

from dataclasses import dataclass

from cellml_compile.errors import Diagnostic, Place
from cellml_compile.expr.node import Node
from cellml_compile.model.parts import Alias, Reset
from cellml_compile.model.units import Units


@dataclass(frozen=True)
class Quantity:
    """A group of connected variables, or a derivative of one."""

    name: str
    units_name: str
    units: Units
    initial: Node | None
    """A literal, or in terms of the quantity that the file names."""
    missing_input: str
    """The attribute that says "in", when no variable of the group supplies the value."""
    place: Place


@dataclass(frozen=True)
class Equation:
    """`left = right`. A variable or a derivative that was alone on the left is still a bare symbol."""

    left: Node
    right: Node
    place: Place

    @property
    def subject(self) -> str | None:
        """The quantity that stands alone on the left."""
        return self.left.value if self.left.op == "symbol" else None


@dataclass(frozen=True)
class FlatModel:
    """Which equation determines which quantity is not decided yet."""

    quantities: dict[str, Quantity]
    """In the order of declaration."""
    equations: list[Equation]
    time: str | None
    derivatives: dict[str, str]
    """Each state, and the quantity that is its derivative. That is a state too if the order is higher."""
    resets: list[Reset]
    aliases: dict[str, Alias]
    warnings: list[Diagnostic]
    """Later stages add to these."""
    ranges: dict[str, tuple[float, float]]
    """The annotated ranges, in each quantity's units."""
    marks: tuple[tuple[str, str], ...] = ()
    """As in `Model`."""

    def warn(self, place: Place, message: str, hint: str = "") -> None:
        self.warnings.append(Diagnostic(place, message, hint, "warning"))


def listed(names: list[str], most: int = 6) -> str:
    """Names for a message: `a, b and c`."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
