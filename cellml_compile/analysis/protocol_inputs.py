"""The inputs through which a protocol drives a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.ops import equal, select
from cellml_compile.expr.symbols import TIME, Kind, declared

PACING = "$pacing"
"""The name of the signal that replaces the model's own stimulus, in uA/uF."""
SLOPED_PACING = "$sloped_pacing"
"""That signal where its pieces have slopes. Naming it among the clamped variables asks for it."""
HELD = symbol("$held_voltage")
"""The potential at which a cell is held, or NaN. See `kernel/hold.py`."""
DEGREE = 7
"""Of a signal's pieces, as in `runtime/abi.py`."""


def is_bend(node: Node) -> bool:
    return node.op == "symbol" and node.value.startswith("$signal") and ".bend" in node.value


@dataclass(frozen=True)
class Signal:
    """The polynomial piece of a protocol that holds at `SWITCH_TIME`. A `level` of NaN leaves the model alone."""

    variable: str
    level: Node
    slope: Node
    since: Node
    bends: tuple[Node, ...]
    """The factors of the second and higher powers of the time since then."""

    @classmethod
    def of(cls, variable: str, index: int) -> Signal:
        parts = ("level", "slope", "since", *(f"bend{power}" for power in range(2, DEGREE + 1)))
        level, slope, since, *bends = (declared(f"$signal{index}.{part}", Kind.CLOCK) for part in parts)
        return cls(variable, level, slope, since, tuple(bends))

    @property
    def symbols(self) -> tuple[Node, ...]:
        return self.level, self.slope, self.since, *self.bends

    @property
    def active(self) -> Node:
        return equal(self.level, self.level)

    @property
    def value(self) -> Node:
        return (
            self.level if self.variable == PACING else self._polynomial([self.level, self.slope, *self.bends])
        )

    @property
    def rate(self) -> Node:
        return self._polynomial([power * term for power, term in enumerate([self.slope, *self.bends], 1)])

    def _polynomial(self, terms: Sequence[Node]) -> Node:
        return reduce(lambda higher, term: term + higher * (TIME - self.since), reversed(terms))

    def over(self, own: Node, scale: Node | float = 1.0) -> Node:
        """The signal divided by `scale` while it is active, and otherwise the model's own value."""
        return select(self.active, self.value / scale, own)
