"""Matrix Rush-Larsen (Stary and Biktashev 2015): `exp(A dt)`, tabulated over voltage.

The exponential comes from scaling and squaring, not from eigenvectors, so repeated and complex eigenvalues
need no care. A chain whose rates depend on more than voltage has no such table. Splitting off its voltage
part would upset any balance between fast rates on the two sides, so it goes to uniformization, which is as
exact, with its voltage-dependent rates tabulated.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cellml_compile.expr.node import Node
from cellml_compile.methods.options import Option
from cellml_compile.methods.problem import ChainStep
from cellml_compile.methods.registry import chain_solver
from cellml_compile.methods.uni import IN_LOOPS, by_matrix, in_loops, is_long, series_or_squaring

TOLERANCE = Option("tolerance", 1e-9, 1e-15, 0.1)


def _has_matrix(step: ChainStep) -> bool:
    """With tables off the same matrix is computed at every step."""
    return replace(step, tables=True).is_tabulated


def _describe(step: ChainStep) -> dict[str, Any]:
    if is_long(step):
        return {"how": IN_LOOPS}
    if not _has_matrix(step):
        return {
            "how": "its rates depend on more than voltage: uniformization, with their voltage parts tabulated"
        }
    when = "ahead of the run, over voltage where it depends on it" if step.is_tabulated else "at every step"
    return {"how": f"exp(A dt) is computed {when}"}


@chain_solver("mrl", order=2, options=[TOLERANCE], describe=_describe, work=1.5)
def matrix_rush_larsen(step: ChainStep) -> list[Node]:
    if is_long(step):
        return in_loops(step)
    return by_matrix(step) if _has_matrix(step) else series_or_squaring(step)
