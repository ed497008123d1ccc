"""Prints graphs as the statements of a C function. Operations keep their order, so brackets are never lost."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from cellml_compile.backend.identifiers import Identifiers, comment, literal
from cellml_compile.backend.order import interleaved
from cellml_compile.expr.blocks import Body, Transitions
from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.kernel import Table
from cellml_compile.kernel.scopes import Scope, assign_scopes

_ATOM, _PREFIX, _PRODUCT, _SUM, _LOOSE = range(5)
_INFIX = {
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "lt": ("<", _LOOSE),
    "le": ("<=", _LOOSE),
    "eq": ("==", _LOOSE),
    "ne": ("!=", _LOOSE),
    "and": ("&", _LOOSE),
    "or": ("|", _LOOSE),
    "xor": ("^", _LOOSE),
}
_LONGEST = 60
"""An expression longer than this gets a line of its own."""
_LARGE, _FAR = 6000, 500
"""A C compiler's time grows with the square of the values that it tries to keep in registers at once. So in a
function of more than `_LARGE` operations, a value that waits for over `_FAR` of them is kept in memory."""


class Dialect(Enum):
    DOUBLES = auto()
    """On vectors, through the templates' functions."""
    FLOATS = auto()
    PLAIN = auto()
    """On plain doubles, through the C library. It has no operations with several results."""


_PLAIN_NAMES = {
    "abs": "fabs",
    "rem": "fmod",
    "gamma": "tgamma",
    "lower": "fmin",
    "upper": "fmax",
    "across": "",
}
_PLAIN_NAMES |= {name: f"CC_PLAIN_{name.upper()}" for name in ("select", "not", "min", "max", "phi")}


class _Text(NamedTuple):
    code: str
    binding: int = _ATOM
    scalar: bool = False
    """A literal, which C widens to a vector only as the operand of an operator."""

    @property
    def vector(self) -> str:
        return f"splat({self.code})" if self.scalar else self.code

    def within(self, binding: int) -> str:
        return self.code if self.binding <= binding else f"({self.code})"


class Printer:
    """Knows the model's names, and numbers the tables and matrix shapes that the printed code calls."""

    def __init__(self, names: Mapping[Node, str], units: Mapping[str, str], tables: Sequence[Table]) -> None:
        self.names, self.units = names, units
        self.tables = {table: index for index, table in enumerate(tables)}
        self.exponentials: dict[Transitions, int] = {}
        self.propagators: dict[Transitions, int] = {}
        self.operations: set[str] = set()

    def function(
        self,
        assignments: Sequence[tuple[str, Node]],
        given: Mapping[Node, str],
        dialect: Dialect = Dialect.DOUBLES,
    ) -> str:
        """Statements that store each node in its target. `given` says how to read the graph's inputs.

        A target is an lvalue, or a statement with `{}` where the value goes.
        """
        lines = _Statements(self, Identifiers(), assignments, given, dialect).lines()
        return "\n".join("    " + line for line in lines)


def _indented(lines: Sequence[str]) -> list[str]:
    return ["    " + line for line in lines]


class _Statements:
    def __init__(
        self,
        printer: Printer,
        identifiers: Identifiers,
        assignments: Sequence[tuple[str, Node]],
        given: Mapping[Node, str],
        dialect: Dialect,
    ) -> None:
        self._dialect, self._plain = dialect, dialect is Dialect.PLAIN
        self._printer, self._identifiers, self._given = printer, identifiers, given
        outputs = [node for _, node in assignments]
        self._scopes = assign_scopes(outputs, given)
        self._members: dict[Scope, list[Node]] = {}
        self._uses = Counter(outputs)
        self._texts: dict[Node, _Text] = {}
        self._far: set[Node] = set()
        self._results: dict[Node, list[str]] = {}
        inputs = _Inputs(given)
        for node in postorder(outputs, stop=inputs):
            self._members.setdefault(self._scopes[node], []).append(node)
            self._uses.update(node.args)
        self._texts = {node: _Text(given[node]) for node in self._uses if node in inputs}
        # A batch's operands go to its array as they are computed.
        self._arrays = {n: identifiers.temporary(f"{n.value}s") for n in self._uses if n.op == "each"}
        self._targets: dict[tuple[Node, Scope], list[str]] = {}
        for block, array in self._arrays.items():
            for index, arg in enumerate(block.args):
                self._targets.setdefault((arg, self._scopes[block]), []).append(f"{array}[{index}]")
        for target, node in assignments:
            self._targets.setdefault((node, ()), []).append(target)

    def lines(self, scope: Scope = ()) -> list[str]:
        members = interleaved(self._members.get(scope, []))
        lines = [f"real {self._arrays[n]}[CC_BATCH({len(n.args)})];" for n in members if n in self._arrays]
        for node in [node for node, place in self._targets if place == scope and node in self._texts]:
            self._store(node, scope, lines)
        if len(members) > _LARGE:
            position = {node: at for at, node in enumerate(members)}
            self._far |= {
                arg for n in members for arg in n.args if position[n] - position.get(arg, len(members)) > _FAR
            }
        for at, node in enumerate(members):
            if len(members) > _LARGE and at % _FAR == 0:
                lines.append('__asm__ volatile("" ::: "memory");')
            self._define(node, lines)
            self._store(node, scope, lines)
        return lines

    def _store(self, node: Node, scope: Scope, lines: list[str]) -> None:
        for target in self._targets.get((node, scope), ()):
            lines.append(
                (target if "{}" in target else target + " = {}").format(self._texts[node].vector) + ";"
            )

    def _define(self, node: Node, lines: list[str]) -> None:
        self._printer.operations.add(node.op)
        if node.op in ("repeat", "branch", "lookup", "solve", "expm", "propagate", "each"):
            self._results[node] = getattr(self, f"_{node.op}")(node, lines)
            return
        text = self._expression(node)
        name = node.value if node.op == "symbol" else self._printer.names.get(node)
        reused = self._uses[node] > 1 and node.op != "item"
        if node.op not in ("const", "truth") and (name or reused or len(text.code) > _LONGEST):
            kind = (("real", "mask"), ("double", "int"))[self._plain][node.is_boolean]
            identifier = self._identifiers.variable(name) if name else self._identifiers.temporary("v")
            units = self._printer.units.get(name or "", "dimensionless")
            remark = "" if units == "dimensionless" else f" /* {comment(units)} */"
            lines.append(
                f"const {'volatile ' * (node in self._far)}{kind} {identifier} = {text.vector};{remark}"
            )
            text = _Text(identifier)
        self._texts[node] = text

    def _expression(self, node: Node) -> _Text:
        if node.op == "const":
            code = literal(node.value, self._dialect is Dialect.FLOATS)
            return _Text(code, _PREFIX if code[0] in "-(" else _ATOM, scalar=not self._plain)
        if node.op == "truth" and self._plain:
            return _Text(str(int(node.value)))
        if node.op == "truth":
            return _Text(f"splat(0) {'==' if node.value else '!='} 0", _LOOSE)
        if node.op == "symbol":
            return _Text(self._given[node])
        if node.op == "item":
            return _Text(self._results[node.args[0]][node.value])
        args = [self._texts[arg] for arg in node.args]
        if node.op in _INFIX:
            sign, binding = _INFIX[node.op]
            left = args[0].within(min(binding, _SUM))
            return _Text(f"{left} {sign} {args[1].within(binding - 1)}", binding)
        if node.op == "neg":
            return _Text(f"-{args[0].within(_ATOM)}", _PREFIX)
        function = _PLAIN_NAMES.get(node.op, node.op) if self._plain else f"cc_{node.op}"
        return _Text(f"{function}({', '.join(arg.vector for arg in args)})")

    def _vectors(self, nodes: Sequence[Node]) -> list[str]:
        return [self._texts[node].vector for node in nodes]

    def _array(self, stem: str, values: Sequence[Node], lines: list[str]) -> str:
        array = self._identifiers.temporary(stem)
        lines += [f"real {array}[] = {{", *_indented([f"{value}," for value in self._vectors(values)]), "};"]
        return array

    def _lookup(self, node: Node, lines: list[str]) -> list[str]:
        table: Table = node.value
        index, count = self._printer.tables[table], table.rows or len(table.columns)
        voltage, result = self._texts[node.args[0]].vector, self._identifiers.temporary("row")
        arguments = f"&tables[{index}], columns_{index}, u, {voltage}, {count}, {result}"
        call = f"cc_lookup({arguments});"
        if table.rows:
            vector = self._array("vector", node.args[1:], lines)
            call = f"cc_lookup_times({arguments}, {len(node.args) - 1}, {vector});"
        lines += [f"real {result}[CC_PADDED({count})];", call]
        return [f"{result}[{column}]" for column in range(count)]

    def _each(self, node: Node, lines: list[str]) -> list[str]:
        array = self._arrays[node]
        lines.append(f"cc_{node.value}_each({len(node.args)}, {array});")
        return [f"{array}[{index}]" for index in range(len(node.args))]

    def _solve(self, node: Node, lines: list[str]) -> list[str]:
        system, size = self._array("system", node.args, lines), node.value
        lines.append(f"cc_solve({size}, {system});")
        return [f"{system}[{size * size + index}]" for index in range(size)]

    def _expm(self, node: Node, lines: list[str]) -> list[str]:
        index = self._printer.exponentials.setdefault(node.value, len(self._printer.exponentials))
        rates, matrix = self._array("rates", node.args, lines), self._identifiers.temporary("matrix")
        lines += [f"real {matrix}[{node.value.size**2}];", f"exponential_{index}({rates}, {matrix});"]
        return [f"{matrix}[{entry}]" for entry in range(node.value.size**2)]

    def _propagate(self, node: Node, lines: list[str]) -> list[str]:
        """`exp(A) x`, from the entries of `A` that an "expm" node takes, and then `x`."""
        index = self._printer.propagators.setdefault(node.value, len(self._printer.propagators))
        edges = len(node.value.edges)
        rates, vector = (
            self._array("rates", node.args[:edges], lines),
            self._array("chain", node.args[edges:], lines),
        )
        lines.append(f"propagate_{index}({rates}, {vector});")
        return [f"{vector}[{entry}]" for entry in range(node.value.size)]

    def _branch(self, node: Node, lines: list[str]) -> list[str]:
        taken, count = self._identifiers.temporary("taken"), node.value
        results = [self._identifiers.temporary("picked") for _ in range(count)]
        lines.append(f"const mask {taken} = {self._texts[node.args[0]].code};")
        lines += [f"real {result} = splat(0);" for result in results]
        for side in (True, False):
            inner = self.lines((*self._scopes[node], (node, side)))
            values = self._vectors(node.args[1 : 1 + count] if side else node.args[1 + count :])
            for result, value in zip(results, values):
                inner.append(
                    f"{result} = {value};" if side else f"{result} = cc_select({taken}, {result}, {value});"
                )
            lines += [
                f"if (cc_any({taken})) {{" if side else f"if (!cc_all({taken})) {{",
                *_indented(inner),
                "}",
            ]
        return results

    def _repeat(self, node: Node, lines: list[str]) -> list[str]:
        body: Body = node.value
        fresh, count = self._identifiers.temporary, len(body.outputs)
        inputs = [fresh("carried" if index < count else "held") for index in range(len(node.args))]
        for index, (name, value) in enumerate(zip(inputs, self._vectors(node.args))):
            lines.append(f"{'real' if index < count else 'const real'} {name} = {value};")
        going, again, after = fresh("going"), fresh("again"), [fresh("after") for _ in range(count)]
        assignments = [(f"const real {name}", output) for name, output in zip(after, body.outputs)]
        assignments.append((f"const mask {again}", body.again))
        inner = _Statements(
            self._printer, self._identifiers, assignments, dict(zip(body.inputs, inputs)), self._dialect
        ).lines()
        for name, value in zip(inputs, after):
            inner.append(
                f"{name} = {value};" if body.settles else f"{name} = cc_select({going}, {value}, {name});"
            )
        lines += [f"mask {going} = splat(0) == 0;", "do {", *_indented([*inner, f"{going} &= {again};"])]
        lines.append(f"}} while (cc_any({going}));")
        return inputs[:count]


class _Inputs:
    """The given nodes that are read in place. A variable of the model gets a line with its name instead."""

    def __init__(self, given: Mapping[Node, str]) -> None:
        self._given = given

    def __contains__(self, node: object) -> bool:
        return (
            isinstance(node, Node) and node in self._given and (node.op != "symbol" or node.value[0] in "#$")
        )
