"""Turns graphs into the statements of a function: in what order, and which values get a name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from cellml_compile.backend import statements as s
from cellml_compile.backend.dialect import Dialect
from cellml_compile.backend.identifiers import Identifiers
from cellml_compile.backend.order import interleaved
from cellml_compile.expr.blocks import Body, Transitions
from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.kernel import Table
from cellml_compile.kernel.scopes import Scope, assign_scopes

Given = Mapping[Node, s.Expression]
"""How to read each of a graph's inputs."""

_BLOCKS = frozenset(("repeat", "branch", "lookup", "solve", "expm", "propagate", "each"))
_LONGEST = 60
"""An expression longer than this gets a line of its own. That orders the compiler's work, and so decides which
products it fuses with sums: another limit, or longer names for the arrays, would change the last bits of results."""
_LARGE, _FAR = 6000, 500
"""A C compiler's time grows with the square of the values that it tries to keep in registers at once. So in a
function of more than `_LARGE` operations, a value that waits for over `_FAR` of them is kept in memory."""


@dataclass(frozen=True)
class Needs:
    """What the statements so far call. The matrix shapes are numbered as they are met."""

    operations: set[str] = field(default_factory=set)
    exponentials: dict[Transitions, int] = field(default_factory=dict)
    propagators: dict[Transitions, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Sequencer:
    """What all the functions of one file share."""

    names: Mapping[Node, str]
    """The model's variable that a node computes."""
    units: Mapping[str, str]
    """Of each of the model's variables."""
    tables: Mapping[Table, Sequence[str]]
    """In their order, each with a remark on every column."""
    needs: Needs = field(default_factory=Needs)
    order: Callable[[Sequence[Node]], list[Node]] = interleaved
    """Of one scope's nodes, which it gets depth first."""

    def statements(
        self, outputs: Sequence[s.OutputPlace], given: Given, dialect: Dialect
    ) -> list[s.Statement]:
        """The dialect is asked only how long an expression is."""
        return _Function(self, Identifiers(), outputs, given, dialect.width).statements()

    def printed(self, outputs: Sequence[s.OutputPlace], given: Given, dialect: Dialect) -> str:
        return dialect.body(self.statements(outputs, given, dialect))


def _elements(array: str, stop: int, first: int = 0) -> list[s.Expression]:
    whole = s.Local(array)
    return [s.Element(whole, at) for at in range(first, stop)]


class _Function:
    def __init__(
        self,
        file: Sequencer,
        identifiers: Identifiers,
        outputs: Sequence[s.OutputPlace],
        given: Given,
        width: Callable[[s.Expression], int],
    ) -> None:
        self._file, self._identifiers, self._given, self._width = file, identifiers, given, width
        roots = [output.node for output in outputs]
        self._far: set[Node] = set()
        self._results: dict[Node, Sequence[s.Expression]] = {}
        # A variable of the model gets a line with its name. Whatever else is given is read in place.
        in_place = {node for node in given if node.op != "symbol" or node.value not in file.units}
        order = postorder(roots, stop=in_place)
        has_branches = any(node.op == "branch" for node in order)
        self._scopes = assign_scopes(roots, given) if has_branches else dict.fromkeys(order, ())
        self._members: dict[Scope, list[Node]] = {}
        for node in order:
            self._members.setdefault(self._scopes[node], []).append(node)
        self._uses = Counter([*roots, *(arg for node in order for arg in node.args)])
        self._values = {node: given[node] for node in self._uses if node in in_place}
        self._batches = {
            node: s.Batch(identifiers.temporary(f"{node.value.removeprefix('quick_')}s"), len(node.args))
            for node in self._uses
            if node.op == "each"
        }
        self._outputs: dict[tuple[Node, Scope], list[s.OutputPlace]] = {}
        for block, batch in self._batches.items():  # Operands go to their batch as they are computed.
            for output in s.stores(batch.name, block.args):
                self._outputs.setdefault((output.node, self._scopes[block]), []).append(output)
        for output in outputs:
            self._outputs.setdefault((output.node, ()), []).append(output)

    def statements(self, scope: Scope = ()) -> list[s.Statement]:
        members = self._file.order(self._members.get(scope, []))
        body: list[s.Statement] = [self._batches[node] for node in members if node in self._batches]
        due = {node: outputs for (node, place), outputs in self._outputs.items() if place == scope}
        for node in [node for node in due if node in self._values]:
            body += [output.statement(self._values[node]) for output in due[node]]
        if is_large := len(members) > _LARGE:
            position = {node: at for at, node in enumerate(members)}
            self._far |= {
                arg for n in members for arg in n.args if position[n] - position.get(arg, len(members)) > _FAR
            }
        for at, node in enumerate(members):
            if is_large and at % _FAR == 0:
                body.append(s.Barrier())
            self._define(node, body)
            if node in due:
                body += [output.statement(self._values[node]) for output in due[node]]
        return body

    def _define(self, node: Node, body: list[s.Statement]) -> None:
        op = node.op
        self._file.needs.operations.add(op)
        if op in _BLOCKS:
            self._results[node] = getattr(self, f"_{op}")(node, body)
            return
        if op in ("const", "truth"):
            self._values[node] = s.Literal(node.value)
            return
        if op == "symbol":
            value, name = self._given[node], node.value
        elif op == "item":
            value, name = self._results[node.args[0]][node.value], self._file.names.get(node)
        else:
            value, name = s.Operation(op, self._of(node.args)), self._file.names.get(node)
        if name or (op != "item" and (self._uses[node] > 1 or self._width(value) > _LONGEST)):
            identifier = self._identifiers.variable(name) if name else self._identifiers.temporary("v")
            units = self._file.units.get(name or "", "dimensionless")
            remark = "" if units == "dimensionless" else units
            body.append(s.Define(identifier, value, node.is_boolean, remark, node in self._far))
            value = s.Local(identifier)
        self._values[node] = value

    def _of(self, nodes: Sequence[Node]) -> list[s.Expression]:
        return [self._values[node] for node in nodes]

    def _array(self, stem: str, nodes: Sequence[Node], body: list[s.Statement]) -> s.Array:
        array = s.Array(self._identifiers.temporary(stem), self._of(nodes))
        body.append(array)
        return array

    def _lookup(self, node: Node, body: list[s.Statement]) -> Sequence[s.Expression]:
        table: Table = node.value
        result, size = self._identifiers.temporary("row"), table.rows or len(table.columns)
        vector = self._array("vector", node.args[1:], body) if table.rows else None
        number, remarks = list(self._file.tables).index(table), () if vector else self._file.tables[table]
        body.append(s.Lookup(result, size, number, self._values[node.args[0]], vector, remarks))
        whole = s.Local(result) if vector else s.Row(result)
        return [s.Element(whole, at) for at in range(size)]

    def _each(self, node: Node, body: list[s.Statement]) -> Sequence[s.Expression]:
        batch = self._batches[node]
        self._file.needs.operations.add(node.value)
        body.append(s.Each(node.value, batch))
        return _elements(batch.name, batch.size)

    def _solve(self, node: Node, body: list[s.Statement]) -> Sequence[s.Expression]:
        system, size = self._array("system", node.args, body).name, node.value
        body.append(s.Solve(system, size))
        return _elements(system, size * size + size, first=size * size)

    def _expm(self, node: Node, body: list[s.Statement]) -> Sequence[s.Expression]:
        shapes, size = self._file.needs.exponentials, node.value.size
        rates, matrix = self._array("rates", node.args, body), self._identifiers.temporary("matrix")
        body.append(s.Exponential(matrix, size, shapes.setdefault(node.value, len(shapes)), rates.name))
        return _elements(matrix, size * size)

    def _propagate(self, node: Node, body: list[s.Statement]) -> Sequence[s.Expression]:
        """`exp(A) x`, from the entries of `A` that an "expm" node takes, and then `x`."""
        shapes, edges = self._file.needs.propagators, len(node.value.edges)
        rates = self._array("rates", node.args[:edges], body).name
        vector = self._array("chain", node.args[edges:], body).name
        body.append(s.Propagate(vector, shapes.setdefault(node.value, len(shapes)), rates))
        return _elements(vector, node.value.size)

    def _branch(self, node: Node, body: list[s.Statement]) -> Sequence[s.Expression]:
        taken, count = self._identifiers.temporary("taken"), node.value
        results = [self._identifiers.temporary("picked") for _ in range(count)]
        if_true, if_false = (
            s.Side(self.statements((*self._scopes[node], (node, side))), self._of(values))
            for side, values in ((True, node.args[1 : 1 + count]), (False, node.args[1 + count :]))
        )
        body.append(s.Branch(taken, self._values[node.args[0]], results, if_true, if_false))
        return [s.Local(result) for result in results]

    def _repeat(self, node: Node, body: list[s.Statement]) -> Sequence[s.Expression]:
        turn: Body = node.value
        fresh, count = self._identifiers.temporary, len(turn.outputs)
        names = [fresh("carried" if index < count else "held") for index in range(len(node.args))]
        for index, (name, value) in enumerate(zip(names, self._of(node.args))):
            body.append(s.Start(name, value) if index < count else s.Define(name, value))
        going, again, after = fresh("going"), fresh("again"), [fresh("after") for _ in range(count)]
        outputs = [
            s.OutputPlace(output, partial(s.Define, name)) for name, output in zip(after, turn.outputs)
        ]
        outputs.append(s.OutputPlace(turn.again, partial(s.Define, again, is_truth=True)))
        inputs = [s.Local(name) for name in names]
        inner = _Function(self._file, self._identifiers, outputs, dict(zip(turn.inputs, inputs)), self._width)
        body.append(s.LoopStatement(names[:count], inner.statements(), after, again, going, turn.settles))
        return inputs[:count]
