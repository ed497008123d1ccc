"""Nodes of the expression graph.

Nodes are immutable and interned: building the same expression twice gives the same object, so common
subexpressions are shared from the start and `is` compares structure. Building folds literals and drops
identities (`x + 0`, `x * 1`, `x * 0`), and does nothing else: literals, brackets and the order of
conditions stay as the model wrote them.
"""

from __future__ import annotations

import threading
import weakref
import zlib
from collections.abc import Hashable
from typing import Any

from cellml_compile.expr.functions import BOOLEAN, COMMUTATIVE, FUNCTIONS, fold


class Node:
    """One operation and its operands.

    `op` is "const", "truth", "symbol", a name in `FUNCTIONS`, or one of the operations with several
    results that `blocks` builds. `value` holds a literal, a symbol's name, or an operation's own data.
    `digest` is a hash of the structure that is the same in every process.
    """

    __slots__ = ("__weakref__", "args", "digest", "op", "value")
    op: str
    args: tuple[Node, ...]
    value: Any
    digest: int

    @property
    def is_boolean(self) -> bool:
        return self.op in BOOLEAN

    def __add__(self, other: Operand) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __lt__(self, other: Operand) -> Node:
        return apply("lt", self, other)

    def __le__(self, other: Operand) -> Node:
        return apply("le", self, other)

    def __gt__(self, other: Operand) -> Node:
        return apply("lt", other, self)

    def __ge__(self, other: Operand) -> Node:
        return apply("le", other, self)

    def __and__(self, other: Node) -> Node:
        return apply("and", self, other)

    def __or__(self, other: Node) -> Node:
        return apply("or", self, other)

    def __invert__(self) -> Node:
        return apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value; compare with `is`, or build a `select`")

    def __reduce__(self) -> tuple[Any, ...]:
        return intern, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return f"<{self.op} {self.value!r}>" if not self.args else f"<{self.op} of {len(self.args)}>"


Operand = Node | float


class _Entry(weakref.ref[Node]):
    """A `WeakValueDictionary` does the same as these in a dict, but takes a tenth of a build's time for it."""

    __slots__ = ("key",)
    key: Hashable


_interned: dict[Hashable, _Entry] = {}
_interning = threading.RLock()
_OP_DIGESTS = {op: zlib.crc32(op.encode()) for op in FUNCTIONS}


def _forget(entry: _Entry, interned: dict[Hashable, _Entry] = _interned, lock: Any = _interning) -> None:
    """The defaults keep those two alive while Python exits."""
    with lock:
        if interned.get(entry.key) is entry:
            del interned[entry.key]


def intern(op: str, args: tuple[Node, ...] = (), value: Hashable = None) -> Node:
    """The one node with this operation, operands and value, built with no simplification."""
    key = (op, args, value.hex() if isinstance(value, float) else value)
    if (entry := _interned.get(key)) and (node := entry()) is not None:
        return node
    node = Node()
    node.op, node.args, node.value = op, args, value
    label = _OP_DIGESTS.get(op) or zlib.crc32((op if value is None else f"{op}{value!r}").encode())
    node.digest = hash((label, *[arg.digest for arg in args]))
    with _interning:
        if (entry := _interned.get(key)) and (other := entry()) is not None:
            return other
        _interned[key] = entry = _Entry(node, _forget)
        entry.key = key
    return node


def const(value: float) -> Node:
    """A literal. Zero has no sign."""
    return intern("const", (), float(value) + 0.0)


def symbol(name: str) -> Node:
    """A value that comes from outside the graph."""
    return intern("symbol", (), name)


ZERO, ONE, MINUS_ONE, NAN = const(0), const(1), const(-1), const(float("nan"))
TRUE, FALSE = intern("truth", (), True), intern("truth", (), False)
_LOGICAL = frozenset(("and", "or", "xor", "not"))


def as_number(operand: Operand) -> Node:
    """The operand as a number: a condition counts as 1 or 0."""
    if not isinstance(operand, Node):
        return const(operand)
    return apply("select", operand, ONE, ZERO) if operand.op in BOOLEAN else operand


def as_condition(operand: Operand) -> Node:
    """The operand as a condition: a number is true unless it is 0."""
    if isinstance(operand, Node) and operand.op in BOOLEAN:
        return operand
    return apply("ne", operand, ZERO)


def apply(op: str, *operands: Operand) -> Node:
    """The node for a function in `FUNCTIONS`."""
    if op in _LOGICAL:
        args = tuple([as_condition(operand) for operand in operands])
    elif op == "select":
        args = (as_condition(operands[0]), as_number(operands[1]), as_number(operands[2]))
    else:
        args = operands  # type: ignore[assignment]  # Mostly they are numbers' nodes already.
        for operand in operands:
            if not isinstance(operand, Node) or operand.op in BOOLEAN:
                args = tuple(map(as_number, operands))
                break
    for arg in args:
        if arg.op != "const" and arg.op != "truth":
            break
    else:
        value = fold(FUNCTIONS[op], [arg.value for arg in args])
        return (TRUE if value else FALSE) if op in BOOLEAN else const(value)
    simpler = _identity(op, args)
    if simpler is not None:
        return simpler
    if op in COMMUTATIVE and _rank(args[0], op) > _rank(args[1], op):
        args = (args[1], args[0])
    return intern(op, args)


def _rank(node: Node, op: str) -> tuple[bool, int]:
    """The order of commuting operands: a literal factor first, a literal term last."""
    return (node.op == "const") != (op == "mul"), node.digest


def _identity(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    if op == "mul":
        for factor, other in ((a, b), (b, a)):
            if factor is ZERO:
                return ZERO
            if factor is ONE:
                return other
            if factor is MINUS_ONE:
                return -other
    elif op == "add":
        return b if a is ZERO else a if b is ZERO else None
    elif op == "sub":
        return a if b is ZERO else -b if a is ZERO else None
    elif op == "div":
        return a if b is ONE or a is ZERO else -a if b is MINUS_ONE else None
    elif op == "pow":
        return a if b is ONE else ONE if b is ZERO else None
    elif op in ("neg", "not"):
        return a.args[0] if a.op == op else None
    elif op == "select":
        return args[1] if a is TRUE or args[1] is b else b if a is FALSE else None
    elif op in ("and", "or"):
        neutral, absorbing = (TRUE, FALSE) if op == "and" else (FALSE, TRUE)
        if absorbing in args:
            return absorbing
        return b if a is neutral or a is b else a if b is neutral else None
    return None


def rebuild(node: Node, args: tuple[Node, ...]) -> Node:
    """The same operation on other operands."""
    if args == node.args:
        return node
    return apply(node.op, *args) if node.op in FUNCTIONS else intern(node.op, args, node.value)
