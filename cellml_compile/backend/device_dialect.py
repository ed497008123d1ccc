"""Prints statements in what OpenCL C and CUDA have in common, for one cell in each work item."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from cellml_compile.backend import statements as s
from cellml_compile.backend.dialect import PlainDialect, Text
from cellml_compile.backend.identifiers import comment

_OWN = ("select", "not", "min", "max", "lower", "upper", "phi", "rough_pow", "narrow", "widen")
"""What `device_math.j2` defines. Both languages have the other functions, for floats and for doubles."""


class DeviceDialect(PlainDialect):
    """A cell takes only its own side of a branch and its own turns of a loop.

    Registers are what a GPU is short of, so a table's column is read where it is used, and not with its row.
    """

    number, truth = "real", "mask"

    def _function(self, op: str) -> str:
        return "splat" if op == "spread" else f"cc_{op}" if op in _OWN else super()._function(op)

    def _text(self, expression: s.Expression) -> Text:
        if isinstance(expression, s.Element) and isinstance(expression.array, s.Row):
            return Text(f"CC_COLUMN({expression.array.name}, {expression.at})")
        return super()._text(expression)

    def _lines(self, it: s.Statement) -> Iterable[str]:
        if isinstance(it, (s.Barrier, s.Prefetch)):
            return []
        return super()._lines(it._replace(in_memory=False) if isinstance(it, s.Define) else it)

    def _lookup(self, it: s.Lookup) -> Iterator[str]:
        key = self._value(it.key)
        yield f"real {it.result}[{it.size}];"
        if it.vector:
            product = f"/* the table's matrix times {it.vector.name} */"
            yield f"cc_times_{it.table}(solver, {key}, {it.vector.name}, {it.result}); {product}"
        else:
            yield f"const cc_lines {it.result}_lines = cc_look_up_{it.table}(solver, {key}, {it.result});"
        for column, remark in enumerate(it.remarks):
            yield f"/* column {column}: {comment(remark)} */"

    def _branch(self, it: s.Branch) -> Iterator[str]:
        yield f"__attribute__((unused)) real {', '.join(it.results)};"  # Such as a chain's implicit state.
        for opening, side in (
            (f"if ({self._value(it.condition)}) {{", it.if_true),
            ("} else {", it.if_false),
        ):
            yield opening
            yield from self._block([*side.body, *map(s.Assign, map(s.Local, it.results), side.values)])
        yield "}"

    def _loop(self, it: s.LoopStatement) -> Iterator[str]:
        yield "for (;;) {"
        yield from self._block([*it.body, *map(s.Assign, map(s.Local, it.carried), map(s.Local, it.after))])
        yield from (f"    if (!{it.again}) break;", "}")
