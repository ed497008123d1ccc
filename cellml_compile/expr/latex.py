"""Graphs as LaTeX formulas."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from cellml_compile.expr.node import Node
from cellml_compile.expr.walk import postorder, use_counts

_CONDITION, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_INFIX = {
    "lt": "<",
    "le": r"\le",
    "eq": "=",
    "ne": r"\ne",
    "and": r"\land",
    "or": r"\lor",
    "xor": r"\oplus",
}
_AROUND = {
    "sqrt": (r"\sqrt{", "}"),
    "abs": (r"\left|", r"\right|"),
    "floor": (r"\left\lfloor ", r"\right\rfloor "),
    "ceil": (r"\left\lceil ", r"\right\rceil "),
}
_FUNCTIONS = {
    "exp": r"\exp",
    "log": r"\ln",
    "log10": r"\log_{10}",
    "phi": r"\varphi",
    "gamma": r"\Gamma",
    "not": r"\lnot",
    "repeat": r"\operatorname{iteration}",
}
_MARKERS = ("potential", "frozen")
_WIDEST = 40
"""Characters on the page, roughly, past which a part of a formula gets a line of its own."""
_SHORT = 16


def escaped(text: str) -> str:
    """Text in typewriter type. No character of it means anything to TeX."""
    plain = text.encode("unicode_escape").decode("ascii")
    safe = (c if c.isalnum() or c in " .,+-()" else rf"\symbol{{{ord(c)}}}" for c in plain)
    return rf"\texttt{{{''.join(safe)}}}"


def upright(text: str) -> str:
    """As `escaped`, for notebooks, whose mathematics knows few commands. Rare signs become question marks."""
    signs = {"_": r"\_", " ": r"\ ", "*": r"{\ast}", "^": r"{\wedge}", "-": "{-}"}
    safe = (c if c.isalnum() or c in ".,+()/'=" else signs.get(c, "?") for c in text)
    return rf"\mathrm{{{''.join(safe)}}}"


def _number(value: float) -> tuple[str, int]:
    if not math.isfinite(value):
        return r"\mathrm{NaN}" if math.isnan(value) else "-" * (value < 0) + r"\infty", _SUM
    digits, _, exponent = f"{value:.12g}".partition("e")
    text = rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits
    return text, _SUM if value < 0 else _PRODUCT if exponent else _ATOM


class Formulas:
    """Writes the roots. Their parts that have a name, are shared or are long become `definitions`."""

    def __init__(
        self, roots: Iterable[Node], names: Mapping[Node, str], typeset: Callable[[str], str] = escaped
    ) -> None:
        self.definitions: list[tuple[str, str]] = []
        self._texts: dict[Node, tuple[str, int]] = {}
        roots = list(roots)
        uses, as_root, widths, unnamed = use_counts(roots), Counter(roots), dict[Node, int](), 0
        for node in postorder(roots):
            name, inner = names.get(node), [widths[arg] for arg in node.args]
            if node.op == "const":
                text, width = _number(node.value), len(f"{node.value:.12g}")
            elif not node.args:
                name = name or str(node.value)
                text, width = (typeset(name), _ATOM), len(name)
            elif node.op in _MARKERS:
                text, width = self._texts[node.args[0]], inner[0]
            else:
                text, width = self._written(node), 3 + (max(inner) if node.op == "div" else sum(inner))
                used_within = uses[node] > as_root[node]
                if used_within and (name or width > (_SHORT if uses[node] > 1 else _WIDEST)):
                    unnamed += not name
                    label = typeset(name) if name else f"w_{{{unnamed}}}"
                    self.definitions.append((label, text[0]))
                    text, width = (label, _ATOM), len(name or "w12")
            self._texts[node], widths[node] = text, width

    def __getitem__(self, root: Node) -> str:
        return self._texts[root][0]

    def _operand(self, node: Node, least: int) -> str:
        text, binds = self._texts[node]
        return text if binds >= least else rf"\left({text}\right)"

    def _written(self, node: Node) -> tuple[str, int]:
        op, a, b = node.op, node.args[0], node.args[-1]
        if op in ("add", "sub"):
            if op == "add" and b.op == "const" and b.value < 0:
                return f"{self._operand(a, _SUM)} - {_number(-b.value)[0]}", _SUM
            right = self._operand(b, _SUM if op == "add" and not self[b].startswith("-") else _PRODUCT)
            return f"{self._operand(a, _SUM)} {'+' if op == 'add' else '-'} {right}", _SUM
        if op == "neg":
            return f"-{self._operand(a, _PRODUCT)}", _SUM
        if op == "mul":
            signed = a.op == "const" and a.value < 0
            left = self[a] if signed else self._operand(a, _PRODUCT)
            return rf"{left} \cdot {self._operand(b, _PRODUCT)}", _SUM if signed else _PRODUCT
        if op == "div":
            return rf"\frac{{{self[a]}}}{{{self[b]}}}", _POWER
        if op == "pow":
            return f"{{{self._operand(a, _ATOM)}}}^{{{self[b]}}}", _POWER
        if op in _INFIX:
            return f"{self._operand(a, _SUM)} {_INFIX[op]} {self._operand(b, _SUM)}", _CONDITION
        if op in _AROUND:
            return self[a].join(_AROUND[op]), _ATOM
        if op == "select":
            cases = rf"{self[node.args[1]]} & \text{{if }} {self[a]} \\ {self[b]} & \text{{otherwise}}"
            return rf"\begin{{cases}} {cases} \end{{cases}}", _CONDITION
        if op == "item":
            return rf"\left[{self[a]}\right]_{{{node.value + 1}}}", _POWER
        function = _FUNCTIONS.get(op, rf"\operatorname{{{op.replace('_', '')}}}")
        return rf"{function}\left({', '.join(self[arg] for arg in node.args)}\right)", _POWER
