"""The symbols that a run supplies. No variable of a model has a name that starts with `$`."""

from __future__ import annotations

from enum import Enum, auto

from cellml_compile.expr.node import Node, symbol


class Kind(Enum):
    """What a symbol changes with."""

    TUNABLE = auto()
    """It is a constant of the model that all cells share, and is set before a run."""
    STEP_SIZE = auto()
    LATCH = auto()
    """It is a cell's own, and is taken once in several steps."""
    CLOCK = auto()
    ANY = auto()
    """Nothing is declared, as for a model's variables."""


class _Declared(str):
    """A name that carries its kind, so that the kind goes wherever the symbol or its name does."""

    kind: Kind


def declared(name: str, kind: Kind) -> Node:
    """A symbol of this kind."""
    value = _Declared(name)
    value.kind = kind
    return symbol(value)


def kind_of(given: Node) -> Kind:
    """The kind of a symbol."""
    return given.value.kind if isinstance(given.value, _Declared) else Kind.ANY


def tunable(name: str) -> Node:
    """The symbol for a tunable constant."""
    return declared(f"${name}$", Kind.TUNABLE)


TIME = declared("$t", Kind.CLOCK)
SWITCH_TIME = declared("$t_switch", Kind.CLOCK)
"""The time by which conditions on time are decided: the middle of a fixed step."""
END_TIME = declared("$t_end", Kind.CLOCK)
"""The end of the step, equal to the last bit to the `TIME` of the next."""
DT = declared("$dt", Kind.STEP_SIZE)
STIMULUS = symbol("$stimulus")
"""A current from outside, in uA/uF."""
CYCLE = declared("$cycle", Kind.STEP_SIZE)
"""Steps in one cycle of a method with several step sizes; 1 while every state must take the same step."""
PHASE = declared("$phase", Kind.CLOCK)
"""The step's place in its cycle, from 0."""
STEP_MEAN = declared("$mean", Kind.CLOCK)
"""The mean of a kernel's `averaged` over the step."""
