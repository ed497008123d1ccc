"""What a method is given: the states that it must advance, and their rates wherever it asks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.system import System
from cellml_compile.expr.blocks import matrix_times
from cellml_compile.expr.node import Node
from cellml_compile.expr.ops import balanced, select
from cellml_compile.expr.symbols import TIME
from cellml_compile.expr.walk import Rewriter
from cellml_compile.kernel.binding import Binding, When

Updates = dict[Node, Node]
"""A value for each state."""


def scaled_to(wanted: Node, occupancies: Sequence[Node]) -> list[Node]:
    """The occupancies with their sum restored. A sum that is 1 % off is no small error, and is left to be seen."""
    now = balanced("add", occupancies)
    scale = select(abs(now - wanted) < 0.01 * abs(wanted), wanted / now, 1)
    return [scale * occupancy for occupancy in occupancies]


@dataclass(frozen=True)
class Problem:
    """The states that a base method advances: all but those of a chain solver."""

    system: System
    rates: Mapping[Node, Node]
    others: Callable[[Node], Updates]
    """The chain solver's states, some time into the step."""
    options: Mapping[str, Any]
    """The method's. A state in one goes by its full name, which is its symbol's."""
    single: bool = False
    """Whether the step computes in single precision."""
    steady: Sequence[Node] = ()
    """States with reformulated rates, which an Euler step advances stably."""
    tables: bool = False
    """Whether there will be tables, whose five digits are then enough elsewhere too."""

    def at(self, values: Updates, elapsed: Node) -> Rewriter:
        """Takes any expression of the system to a stage, `elapsed` into the step, where the states have `values`."""
        return Rewriter({**self.others(elapsed), **values, TIME: TIME + elapsed})

    def rates_at(self, values: Updates, elapsed: Node) -> Updates:
        stage = self.at(values, elapsed)
        return {y: stage(rate) for y, rate in self.rates.items()}


@dataclass(frozen=True)
class ChainStep:
    """One step of one chain, with its rates held still."""

    chain: Chain
    rates: dict[tuple[int, int], Node]
    """The chain's rates at the moment that the base method chose, by (to, from)."""
    dt: Node
    order: int
    """The order of the whole method."""
    options: Mapping[str, Any]
    system: System
    tables: bool = False
    """Whether what depends on the potential alone will be tabulated."""

    @property
    def is_tabulated(self) -> bool:
        """Whether any function of the rates is computed ahead of the run: in a table, or once."""
        binding = Binding(self.system.equations.parameters, self.tables)
        varying = [rate for rate in self.chain.rates.values() if binding.when(rate) is not When.RUN]
        keyed = all(binding.key(rate) is not None for rate in varying)
        return keyed or max(map(binding.when, varying)) is When.CELL

    @property
    def occupancies(self) -> list[Node]:
        """Their values at the start of the step. The one that the file leaves out is last."""
        return self.chain.occupancies

    @property
    def flows(self) -> dict[tuple[int, int], Node]:
        """The rates times the step."""
        return {edge: rate * self.dt for edge, rate in self.rates.items()}

    def with_sum_restored(self, advanced: list[Node]) -> list[Node]:
        """New occupancies, scaled to the old sum, which interpolation in tables would let drift."""
        if self.chain.is_open:
            return advanced
        before = balanced("add", self.occupancies) if self.chain.total is None else self.chain.total
        return scaled_to(before, advanced)

    def times(self, matrix: Sequence[Sequence[Node]], before: Sequence[Node] = ()) -> list[Node]:
        """The occupancies after a matrix whose columns sum to one. One of them is what the others leave."""
        before = before or self.occupancies
        if self.chain.total is not None:
            others = matrix_times(matrix[:-1], before)
            return [*others, self.chain.total - balanced("add", others)]
        start = self.system.equations.starting_point()
        fullest = max(range(len(before)), key=lambda index: start[self.occupancies[index]])
        others = matrix_times([row for index, row in enumerate(matrix) if index != fullest], before)
        rest = balanced("add", before) - balanced("add", others)
        return [*others[:fullest], select((rest < 0) & (rest > -1e-14), 0, rest), *others[fullest:]]
