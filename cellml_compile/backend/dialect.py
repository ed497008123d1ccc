"""Prints statements as C. Operations keep their order, so brackets are never lost."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cellml_compile.backend import statements as s
from cellml_compile.backend.identifiers import comment, literal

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
_PLAIN_NAMES = {
    "abs": "fabs",
    "rem": "fmod",
    "gamma": "tgamma",
    "lower": "fmin",
    "upper": "fmax",
    "across": "",
}
_PLAIN_NAMES |= {name: f"CC_PLAIN_{name.upper()}" for name in ("select", "not", "min", "max", "phi")}


class Text(NamedTuple):
    code: str
    binding: int = _ATOM
    scalar: bool = False
    """A literal, which C widens to a vector only as the operand of an operator."""

    def within(self, binding: int) -> str:
        return self.code if self.binding <= binding else f"({self.code})"


def _remark(text: str) -> str:
    return f" /* {comment(text)} */" if text else ""


def _indented(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines]


class Dialect:
    """C on vectors of cells, through the templates' functions. Another dialect overrides what differs."""

    number, truth = "real", "mask"
    """The types of values."""

    def __init__(self, single: bool = False) -> None:
        self._single = single
        self._texts: dict[s.Expression, Text] = {}

    def body(self, statements: Iterable[s.Statement]) -> str:
        """The lines between a function's braces."""
        return "\n".join(self._block(statements))

    def expression(self, expression: s.Expression) -> str:
        return self._text(expression).code

    def width(self, expression: s.Expression) -> int:
        """How many characters it takes."""
        return len(self._text(expression).code)

    def _literal(self, value: float | bool) -> Text:
        if isinstance(value, bool):
            return Text(f"splat(0) {'==' if value else '!='} 0", _LOOSE)
        code = literal(value, self._single)
        return Text(code, _PREFIX if code[0] in "-(" else _ATOM, scalar=True)

    def _function(self, op: str) -> str:
        return "splat" if op == "spread" else f"cc_{op}"

    def _operation(self, operation: s.Operation) -> Text:
        op, args = operation.op, operation.args
        if op in _INFIX:
            sign, binding = _INFIX[op]
            left, right = self._text(args[0]), self._text(args[1])
            return Text(f"{left.within(min(binding, _SUM))} {sign} {right.within(binding - 1)}", binding)
        if op == "neg":
            return Text(f"-{self._text(args[0]).within(_ATOM)}", _PREFIX)
        if op == "nonzero":
            return Text(f"({self._text(args[0]).within(_SUM)} != 0)")
        return Text(f"{self._function(op)}({', '.join(map(self._value, args))})")

    def _text(self, expression: s.Expression) -> Text:
        if text := self._texts.get(expression):
            return text
        if isinstance(expression, s.Operation):
            text = self._operation(expression)
        elif isinstance(expression, s.Local):
            text = Text(f"{expression.record}->{expression.name}" if expression.record else expression.name)
        elif isinstance(expression, s.Element):
            at = expression.at
            place = at if isinstance(at, int) else f"{at.column} * CC_PADDED({at.rows}) + {at.row}"
            text = Text(f"{self._text(expression.array).code}[{place}]")
        else:
            assert isinstance(expression, s.Literal)
            text = self._literal(expression.value)
        self._texts[expression] = text
        return text

    def _value(self, expression: s.Expression) -> str:
        """The expression where it must have the type of a value."""
        text = self._text(expression)
        return f"splat({text.code})" if text.scalar else text.code

    def _block(self, statements: Iterable[s.Statement]) -> list[str]:
        return ["    " + line for statement in statements for line in self._lines(statement)]

    def _lines(self, it: s.Statement) -> Iterable[str]:
        match it:
            case s.Define():
                kind = "volatile " * it.in_memory + (self.truth if it.is_truth else self.number)
                return [f"const {kind} {it.name} = {self._value(it.value)};{_remark(it.remark)}"]
            case s.Assign():
                return [f"{self._text(it.place).code} = {self._value(it.value)};{_remark(it.remark)}"]
            case s.Start():
                return [f"{self.number} {it.name} = {self._value(it.value)};"]
            case s.Return():
                return [f"return {self._value(it.value)};"]
            case s.Array():
                values = (f"{self._value(value)}," for value in it.values)
                return [f"{self.number} {it.name}[] = {{", *_indented(values), "};"]
            case s.Batch():
                return [f"{self.number} {it.name}[CC_BATCH({it.size})];"]
            case s.Each():
                return [f"cc_{it.function}_each({it.batch.size}, {it.batch.name});"]
            case s.Solve():
                return [f"cc_solve({it.size}, {it.system});"]
            case s.Exponential():
                room = f"{self.number} {it.result}[{it.size**2}];"
                return [room, f"exponential_{it.shape}({it.rates}, {it.result});"]
            case s.Propagate():
                return [f"propagate_{it.shape}({it.rates}, {it.vector});"]
            case s.Lookup():
                return self._lookup(it)
            case s.Branch():
                return self._branch(it)
            case s.LoopStatement():
                return self._loop(it)
            case s.Barrier():
                return ['__asm__ volatile("" ::: "memory");']
            case s.Prefetch():
                return [f"cc_prefetch({it.array}, {it.first}, {it.size});"]

    def _lookup(self, it: s.Lookup) -> Iterator[str]:
        arguments = (
            f"&tables[{it.table}], columns_{it.table}, u, {self._value(it.key)}, {it.size}, {it.result}"
        )
        yield f"{self.number} {it.result}[CC_PADDED({it.size})];"
        if it.vector:
            product = f" /* the table's matrix times {it.vector.name} */"
            yield f"cc_lookup_times({arguments}, {len(it.vector.values)}, {it.vector.name});{product}"
        else:
            yield f"cc_lookup({arguments});"
        for column, remark in enumerate(it.remarks):
            yield f"/* {it.result}[{column}]: {comment(remark)} */"

    def _branch(self, it: s.Branch) -> Iterator[str]:
        """A side runs for all cells if any takes it."""
        yield f"const {self.truth} {it.taken} = {self._value(it.condition)};"
        yield from (f"{self.number} {result} = splat(0);" for result in it.results)
        yield f"if (cc_any({it.taken})) {{"
        yield from self._block(it.if_true.body)
        for result, value in zip(it.results, it.if_true.values):
            yield f"    {result} = {self._value(value)};"
        yield from ("}", f"if (!cc_all({it.taken})) {{")
        yield from self._block(it.if_false.body)
        for result, value in zip(it.results, it.if_false.values):
            yield f"    {result} = cc_select({it.taken}, {result}, {self._value(value)});"
        yield "}"

    def _loop(self, it: s.LoopStatement) -> Iterator[str]:
        """All cells take a turn while any must, and one that is done keeps its values."""
        yield from (f"{self.truth} {it.going} = splat(0) == 0;", "do {")
        yield from self._block(it.body)
        for name, value in zip(it.carried, it.after):
            yield f"    {name} = {value if it.settles else f'cc_select({it.going}, {value}, {name})'};"
        yield from (f"    {it.going} &= {it.again};", f"}} while (cc_any({it.going}));")


class PlainDialect(Dialect):
    """C on plain doubles, through the C library. It is not for operations with several results."""

    number, truth = "double", "int"

    def _literal(self, value: float | bool) -> Text:
        if isinstance(value, bool):
            return Text(str(int(value)))
        return super()._literal(value)._replace(scalar=False)

    def _function(self, op: str) -> str:
        return _PLAIN_NAMES.get(op, op)
