"""The mathematical functions that the templates must define for a model's code."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cellml_compile.backend.identifiers import literal
from cellml_compile.backend.sequence import Needs
from cellml_compile.expr.blocks import Transitions

_TRIGONOMETRY = [f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")]
_LIBM = {"log10": "log10", "gamma": "tgamma"} | {name: name for name in _TRIGONOMETRY}


class Squaring(NamedTuple):
    """The exponential of a generator: a polynomial of the scaled matrix, which is then squared again and again."""

    size: int
    edges: Sequence[tuple[int, int]]
    degree: int
    scale: str


class Helpers(NamedTuple):
    libm: Mapping[str, str]
    """The operations that are left to the C library, and its name for each."""
    quick: list[str]
    """The functions of batches that are computed to eight digits."""
    matrices: bool
    exponentials: Sequence[Squaring]
    propagators: Sequence[Transitions]


def _squaring(shape: Transitions) -> Squaring:
    """After `s` squarings of a polynomial of degree `d`, the error is below `2^(-s d) / 2`."""
    degree = 4 if shape.tolerance >= 1e-7 else 8
    squarings = max(3, math.ceil(math.log2(0.5 / shape.tolerance) / degree))
    return Squaring(shape.size, shape.edges, degree, literal(0.5**squarings))


def helpers(needs: Needs) -> Helpers:
    return Helpers(
        libm={op: function for op, function in _LIBM.items() if op in needs.operations},
        quick=sorted(op for op in needs.operations if op.startswith("quick_")),
        matrices=not needs.operations.isdisjoint(("solve", "expm")),
        exponentials=[_squaring(shape) for shape in needs.exponentials],
        propagators=list(needs.propagators),
    )


def transposition(width: int) -> list[str]:
    """Statements that transpose the vectors `r[0]` to `r[width - 1]`, by swapping ever larger blocks."""
    lines = []
    for block in (size for size in (1, 2, 4, 8) if size < width):
        low = ", ".join(str(i - block + width if i & block else i) for i in range(width))
        high = ", ".join(str(i + width if i & block else i + block) for i in range(width))
        for a, b in ((row, row + block) for row in range(width) if not row & block):
            lines.append(
                f"{{ const real a = r[{a}], b = r[{b}]; "
                f"r[{a}] = CC_SHUFFLE(a, b, {low}); r[{b}] = CC_SHUFFLE(a, b, {high}); }}"
            )
    return lines
