"""An adaptive method's program: a few graphs, and the template of the loop that calls them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cellml_compile.expr.node import Node


@dataclass(frozen=True)
class Routine:
    """A C function from arrays of symbols to one array of results. It can read time, signals and parameters too."""

    inputs: Mapping[str, tuple[Node, ...]]
    outputs: tuple[Node, ...]
    optimise: bool = False
    """Whether to regroup and tabulate it. Otherwise it is computed as it is written."""
    labels: tuple[str, ...] = ()
    """What its first results are, for the comments of the generated code."""


@dataclass(frozen=True)
class Program:
    template: str
    routines: Mapping[str, Routine]
    data: Mapping[str, Any] = field(default_factory=dict)
    """The numbers that the template needs, such as a method's coefficients."""
    modes: tuple[Node, ...] = ()
    """The symbols that hold the conditions on states still during a step. Any routine can read them."""
