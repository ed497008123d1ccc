"""The inputs through which a protocol drives a model."""

from __future__ import annotations

from dataclasses import dataclass

from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.ops import equal, select
from cellml_compile.expr.symbols import TIME, Kind, declared

PACING = "$pacing"
"""The name of the signal that replaces the model's own stimulus, in uA/uF."""
SLOPED_PACING = "$sloped_pacing"
"""That signal where its pieces have slopes. Naming it among the clamped variables asks for it."""
HELD = symbol("$held_voltage")
"""The potential at which a cell is held, or NaN. See `kernel/hold.py`."""


@dataclass(frozen=True)
class Signal:
    """The straight piece of a protocol that holds at `SWITCH_TIME`. A `level` of NaN leaves the model alone."""

    variable: str
    level: Node
    slope: Node
    since: Node

    @classmethod
    def of(cls, variable: str, index: int) -> Signal:
        parts = (declared(f"$signal{index}.{part}", Kind.CLOCK) for part in ("level", "slope", "since"))
        return cls(variable, *parts)

    @property
    def symbols(self) -> tuple[Node, Node, Node]:
        return self.level, self.slope, self.since

    @property
    def active(self) -> Node:
        return equal(self.level, self.level)

    @property
    def value(self) -> Node:
        return self.level if self.variable == PACING else self.level + self.slope * (TIME - self.since)

    def over(self, own: Node, scale: Node | float = 1.0) -> Node:
        """The signal divided by `scale` while it is active, and otherwise the model's own value."""
        return select(self.active, self.value / scale, own)
