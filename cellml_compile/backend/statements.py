"""The body of a function as typed statements, in no language yet. `sequence.py` makes them, a dialect prints them.

A value is one number for each cell that the code runs on, or one truth. Names are safe as identifiers. A remark
is any text, which the dialect must make safe.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, repeat
from typing import NamedTuple

from cellml_compile.expr.node import Node


class Expression:
    """Compared by identity, so that a dialect can remember its text at no cost."""

    __slots__ = ()


@dataclass(eq=False, slots=True)
class Literal(Expression):
    value: float | bool


@dataclass(eq=False, slots=True)
class Local(Expression):
    name: str
    record: str | None = None
    """The argument that points to a record, if this is one of its fields."""


@dataclass(eq=False, slots=True)
class Row(Local):
    """The columns that a `Lookup` gives, which a dialect may read from the table where each is used."""


class MatrixPlace(NamedTuple):
    """In a matrix that is stored by columns, each padded as the dialect pads a table's row."""

    row: int
    column: int
    rows: int


@dataclass(eq=False, slots=True)
class Element(Expression):
    array: Local
    at: int | MatrixPlace


@dataclass(eq=False, slots=True)
class Operation(Expression):
    """`op` is a function of the graph, or a conversion: "spread" gives one double to every cell, "narrow" and
    "widen" go from a state's precision to the step's and back, and "nonzero" makes a truth of a number."""

    op: str
    args: Sequence[Expression]


class Define(NamedTuple):
    """A constant."""

    name: str
    value: Expression
    is_truth: bool = False
    remark: str = ""
    in_memory: bool = False
    """Whether it waits so long for its use that it had better not take a register."""


class Start(NamedTuple):
    """A variable that a loop changes."""

    name: str
    value: Expression


class Assign(NamedTuple):
    place: Expression
    value: Expression
    remark: str = ""


class Return(NamedTuple):
    value: Expression


class Array(NamedTuple):
    name: str
    values: Sequence[Expression]


class Batch(NamedTuple):
    """Room for the operands of an `Each`."""

    name: str
    size: int


class Each(NamedTuple):
    """Applies a function to all of a batch, in place."""

    function: str
    batch: Batch


class Lookup(NamedTuple):
    """A new array `result`: a table's row, or with a `vector` the product of the table's matrix with that."""

    result: str
    size: int
    table: int
    key: Expression
    vector: Array | None
    remarks: Sequence[str]
    """What each column of a row is."""


class Solve(NamedTuple):
    """`system` holds a matrix by rows, and then a right side, which becomes the solution."""

    system: str
    size: int


class Exponential(NamedTuple):
    """A new array `result`: by rows, the exponential of the generator that has this shape and these rates."""

    result: str
    size: int
    shape: int
    rates: str


class Propagate(NamedTuple):
    """Multiplies `vector` by such an exponential, in place."""

    vector: str
    shape: int
    rates: str


class Side(NamedTuple):
    body: Sequence[Statement]
    values: Sequence[Expression]


class Branch(NamedTuple):
    """Defines `taken` as the condition, and each of `results` as the value from the side that a cell takes."""

    taken: str
    condition: Expression
    results: Sequence[str]
    if_true: Side
    if_false: Side


class LoopStatement(NamedTuple):
    """Runs `body`, which defines `after` and `again`, and moves `after` to `carried`, while `again` holds."""

    carried: Sequence[str]
    body: Sequence[Statement]
    after: Sequence[str]
    again: str
    going: str
    """A free name, for the cells that are not done."""
    settles: bool
    """Whether further turns would leave a cell that is done as it is."""


class Barrier(NamedTuple):
    """Asks the compiler to move no work across it."""


class Prefetch(NamedTuple):
    """Asks for part of an array to be brought from memory."""

    array: str
    first: int
    size: int


Statement = (
    Define | Start | Assign | Return | Array | Batch | Each | Lookup | Solve | Exponential | Propagate
    | Branch | LoopStatement | Barrier | Prefetch
)  # fmt: skip


class OutputPlace(NamedTuple):
    """A node that a function computes, and what makes the statement that takes its value."""

    node: Node
    statement: Callable[[Expression], Statement]


def slots(array: str, nodes: Iterable[Node], record: str | None = None) -> dict[Node, Expression]:
    """The nodes, as the elements of an array."""
    whole = Local(array, record)
    return {node: Element(whole, at) for at, node in enumerate(nodes)}


def store(place: Expression, node: Node, remark: str = "") -> OutputPlace:
    return OutputPlace(node, partial(Assign, place, remark=remark))


def stores(array: str, nodes: Iterable[Node], remarks: Iterable[str] = ()) -> list[OutputPlace]:
    """The nodes, written to the elements of an array. The first of them may have remarks."""
    whole, remarks = Local(array), chain(remarks, repeat(""))
    return [store(Element(whole, at), node, remark) for at, (node, remark) in enumerate(zip(nodes, remarks))]
