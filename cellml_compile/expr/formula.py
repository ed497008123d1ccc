"""Graphs as the text that `parse` reads, which gives the same nodes again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from cellml_compile.expr.node import Node
from cellml_compile.expr.parse import KEYWORDS, NAME
from cellml_compile.expr.walk import postorder, use_counts

_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(10)
_INFIX = {
    **{"or": ("or", _OR), "and": ("and", _AND)},
    **{"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)},
}
_RELATIONS = {"lt": ("<", ">"), "le": ("<=", ">="), "eq": ("==", "=="), "ne": ("!=", "!=")}
_DEEPEST, _LARGEST_SHARED = 50, 100


def unwieldy_parts(roots: Iterable[Node]) -> list[Node]:
    """The numbers that need a name, operands first, for no formula to be very deep or to repeat much."""
    roots = list(roots)
    uses, parts = use_counts(roots), []
    depths, sizes = dict[Node, int](), dict[Node, int]()
    for node in postorder(roots):
        continues = node.op in ("add", "mul", "select")  # Such chains are written side by side.
        inner = chained(node) if continues else None
        depths[node] = max((depths[arg] + (arg is not inner) for arg in node.args), default=0)
        sizes[node] = 1 + sum(sizes[arg] for arg in node.args)
        is_unwieldy = depths[node] >= _DEEPEST or (uses[node] > 1 and sizes[node] > _LARGEST_SHARED)
        if is_unwieldy and not node.is_boolean and uses[node] > roots.count(node):
            parts.append(node)
            depths[node], sizes[node] = 0, 1
    return parts


def chained(node: Node) -> Node | None:
    """The operand that goes on with the same sum, product or choice."""
    operands = node.args[2:] if node.op == "select" else node.args
    return next((arg for arg in operands if arg.op == node.op), None)


def as_written(node: Node) -> tuple[Node, ...]:
    """The operands. Those of a sum or a product have lost their order, and get one that needs few brackets."""
    if node.op not in ("add", "mul"):
        return node.args
    a, b = node.args
    family = ("add", "sub") if node.op == "add" else ("mul", "div")
    return (
        (b, a) if a.op != node.op and (b.op == node.op or (b.op in family and a.op not in family)) else (a, b)
    )


def number_text(value: float) -> str:
    """The shortest that reads back the same."""
    return repr(value).removesuffix(".0")


def name_text(name: str) -> str:
    return name if NAME.fullmatch(name) and name not in KEYWORDS else f"`{name}`"


def formula_text(root: Node, names: Mapping[Node, str] | None = None) -> str:
    """`names` stand for parts of it."""
    texts = {node: (name, _ATOM) for node, name in (names or {}).items() if node is not root}

    def operand(node: Node, least: int) -> str:
        text, binds = texts[node]
        return text if binds >= least else f"({text})"

    def written(node: Node) -> tuple[str, int]:
        op, args = node.op, as_written(node)
        if op == "const":
            return number_text(node.value), _SIGN if node.value < 0 else _ATOM
        if not args:
            return name_text(str(node.value)), _ATOM
        a, b = args[0], args[-1]
        if op in _INFIX:
            sign, binds = _INFIX[op]
            return f"{operand(a, binds)} {sign} {operand(b, binds + 1)}", binds
        if op in _RELATIONS:
            sides, sign = (
                ((b, a), _RELATIONS[op][1]) if a.op == "const" and op[0] == "l" else (args, _RELATIONS[op][0])
            )
            return f" {sign} ".join(operand(side, _SUM) for side in sides), _COMPARISON
        if op == "pow":
            return f"{operand(a, _ATOM)}**{operand(b, _SIGN)}", _POWER
        if op in ("neg", "not"):
            return (f"-{operand(a, _SIGN)}", _SIGN) if op == "neg" else (f"not {operand(a, _NOT)}", _NOT)
        if op == "select":
            return f"{operand(args[1], _OR)} if {operand(a, _OR)} else {operand(b, _CHOICE)}", _CHOICE
        return f"{'ln' if op == 'log' else op}({', '.join(texts[arg][0] for arg in args)})", _ATOM

    for node in postorder([root], stop=set(texts)):
        texts[node] = written(node)
    return texts[root][0]
