"""The function that turns tunable constants into the numbers that all other functions read."""

from __future__ import annotations

from typing import NamedTuple

from cellml_compile.analysis.equations import Equations
from cellml_compile.backend import statements as s
from cellml_compile.backend.dialect import Dialect
from cellml_compile.backend.labels import Labels
from cellml_compile.backend.sequence import Sequencer
from cellml_compile.expr.ops import equal, select
from cellml_compile.expr.walk import Rewriter, postorder
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.kernel.lower import Lowering


class TuningCode(NamedTuple):
    code: str
    constants: int
    """How many of the numbers are the constants themselves, which come first."""
    derived: int
    """How many follow, with which `u` starts."""
    tabulated: list[int]
    """The numbers that the tables depend on."""


def _settled(equations: Equations) -> Rewriter:
    """Gives a constant that has a formula its value, which is the formula's unless it is set."""
    settled = Rewriter()
    for x, each in equations.tunables.items():
        settled.images[x] = x if each.is_literal else select(equal(x, x), x, settled(each.definition))
    return settled


def tuning_code(equations: Equations, kernel: Kernel, sequencer: Sequencer, labels: Labels) -> TuningCode:
    assert kernel.early
    derived, first = kernel.early.tuned, len(equations.tunables)
    if not first:
        return TuningCode("", 0, 0, [])
    given = s.slots("given", equations.tunables)
    settled, lowered = _settled(equations), Lowering()
    outputs = [lowered(settled(node)) for node in (*equations.tunables, *derived)]
    remarks = [*(each.name for each in equations.tunables.values()), *map(labels.of, derived)]
    in_tables = set(postorder(column for table in kernel.tables for column in table.columns))
    tabulated = [first + at for at, node in enumerate(derived) if node in in_tables]
    code = sequencer.printed(s.stores("numbers", outputs, remarks), given, Dialect())
    return TuningCode(code, first, len(derived), tabulated)
