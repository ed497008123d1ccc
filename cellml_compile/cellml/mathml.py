"""From content MathML to nodes of the graph, in the order of operations as written and with no recursion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from cellml_compile.cellml import numbers
from cellml_compile.cellml.document import Element
from cellml_compile.errors import CellMLError, Place, did_you_mean
from cellml_compile.expr.node import Node, as_number, const
from cellml_compile.expr.operators import CONSTANTS, OPERATORS, piecewise

MATHML = "{http://www.w3.org/1998/Math/MathML}"
MAX_DERIVATIVE_ORDER = 16
_ANNOTATIONS = ("annotation", "annotation-xml")
_QUALIFIERS = frozenset(("degree", "logbase", "bvar"))
_UNSUPPORTED = {
    "int": "Write the integral as a state, with a differential equation.",
    "partialdiff": "Only ordinary differential equations can be solved.",
    "csymbol": "A function defined outside the file has no known meaning: write it out.",
}


@dataclass(frozen=True)
class Derivative:
    """A derivative as written: the `<ci>` of the variable, that of each bound variable, and the order."""

    variable: Element
    bound: tuple[Element, ...]
    """One entry per order."""


class Located(Protocol):
    """A parsed file."""

    def place(self, element: Element) -> Place: ...


class Scope(Protocol):
    """What the names in a component's mathematics stand for."""

    def variable(self, ci: Element) -> Node: ...

    def derivative(self, derivative: Derivative) -> Node: ...


def local_name(element: Element) -> str:
    tag = element.tag
    return tag[tag.find("}") + 1 :] if isinstance(tag, str) else "entity"


def identifier(ci: Element) -> str:
    """The name in a `<ci>`, which presentation markup may wrap."""
    return ("".join(map(str, ci.itertext())) if len(ci) else ci.text or "").strip()


def bare(element: Element) -> Element:
    """An expression without the `<semantics>` around it."""
    while local_name(element) == "semantics":
        inner = [child for child in element if local_name(child) not in _ANNOTATIONS]
        if len(inner) != 1:
            break
        element = inner[0]
    return element


def statements(math: Element) -> list[Element]:
    """The equations or expressions in a `<math>`, without annotations and extensions."""
    ours = (math.tag[: math.tag.find("}") + 1], MATHML, "{http://www.cellml.org/cellml/")
    found = [child for child in math if isinstance(child.tag, str) and child.tag.startswith(ours)]
    return [bare(child) for child in found if local_name(child) not in _ANNOTATIONS]


class MathReader:
    """Reads the mathematics of one file."""

    def __init__(self, source: Located) -> None:
        self._source = source

    def _fault(self, element: Element, message: str, hint: str = "") -> CellMLError:
        return CellMLError.at(self._source.place(element), message, hint)

    def sides(self, equation: Element) -> list[Element]:
        """The two or more expressions that an equation makes equal."""
        if (
            local_name(equation) not in ("apply", "reln")
            or len(equation) < 3
            or local_name(equation[0]) != "eq"
        ):
            hint = "Each child of <math> must be an <apply> of <eq/> to two sides."
            raise self._fault(equation, "this is not an equation", hint)
        return [bare(side) for side in self._children(equation)[1:]]

    def derivative(self, element: Element) -> Derivative | None:
        """The derivative that an element is, if it is one."""
        bound: list[Element] = []
        while local_name(element) == "apply" and len(element) and local_name(element[0]) == "diff":
            parts = self._children(element)[1:]
            bvars = [part for part in parts if local_name(part) == "bvar"]
            operands = [part for part in parts if local_name(part) not in ("bvar", "degree")]
            inner = [bare(part) for bvar in bvars for part in bvar]
            names = [part for part in inner if local_name(part) != "degree"]
            if len(bvars) != 1 or len(operands) != 1 or len(names) != 1 or local_name(names[0]) != "ci":
                raise self._fault(element, "<diff/> needs one <bvar> that holds a <ci>, and one operand")
            bound += names * self._order([part for part in parts + inner if local_name(part) == "degree"])
            if len(bound) > MAX_DERIVATIVE_ORDER:
                raise self._fault(element, f"the order of a derivative is above {MAX_DERIVATIVE_ORDER}")
            element = bare(operands[0])
        if bound and local_name(element) != "ci":
            hint = "Apply the chain rule, or make the expression a state of its own."
            raise self._fault(element, "only a variable can be differentiated, not an expression", hint)
        return Derivative(element, tuple(bound)) if bound else None

    def _order(self, degrees: list[Element]) -> int:
        if not degrees:
            return 1
        number = bare(self._only_child(degrees[0]))
        order = self._number(number) if len(degrees) == 1 and local_name(number) == "cn" else 0.0
        if order not in range(1, MAX_DERIVATIVE_ORDER + 1):
            wanted = f"one whole number from 1 to {MAX_DERIVATIVE_ORDER}"
            raise self._fault(degrees[0], f"the degree of a derivative must be {wanted}")
        return int(order)

    def expression(self, root: Element, scope: Scope) -> Node:
        """The value of an expression, as a number."""
        values: list[Node] = []
        pending: list[Element | tuple[Callable[..., Node], int]] = [root]
        while pending:
            item = pending.pop()
            if isinstance(item, tuple):
                build, count = item
                values[-count:] = [build(*values[-count:])]
                continue
            name = local_name(item)
            if name == "ci":
                values.append(scope.variable(item))
            elif name == "cn":
                values.append(const(self._number(item)))
            elif name in CONSTANTS:
                values.append(CONSTANTS[name])
            elif name == "semantics" and (inner := bare(item)) is not item:
                pending.append(inner)
            elif name == "apply" and (derivative := self.derivative(item)):
                values.append(scope.derivative(derivative))
            else:
                build, operands = self._operation(item, name)
                pending.append((build, len(operands)))
                pending += reversed(operands)
        return as_number(values[0])

    def _children(self, element: Element) -> list[Element]:
        """The child elements. Text between them, such as a stray sign or number, cannot be ignored."""
        children = list(element)
        for text in (element.text, *[child.tail for child in children]):
            if text and not text.isspace():
                message = f"<{local_name(element)}> holds the stray text {text.strip()[:40]!r}"
                raise self._fault(element, message, "A number belongs in <cn>, and a name in <ci>.")
        return children

    def _only_child(self, element: Element) -> Element:
        if len(element) != 1:
            raise self._fault(element, f"<{local_name(element)}> must hold one expression, such as a <cn>")
        return self._children(element)[0]

    def _operation(self, element: Element, name: str) -> tuple[Callable[..., Node], list[Element]]:
        if name == "piecewise":
            return piecewise, self._pieces(element)
        if name not in ("apply", "reln"):
            raise self._fault(
                element, f"<{name}> is not a value that CellML knows", _UNSUPPORTED.get(name, "")
            )
        if not len(element):
            raise self._fault(element, "<apply> is empty")
        head, *rest = self._children(element)
        name = local_name(head)
        operator = OPERATORS.get(name)
        if operator is None:
            if not rest and name in ("apply", "piecewise", "ci", "cn", *CONSTANTS):
                return lambda value: value, [head]  # Some editors use <apply> as brackets.
            hint = _UNSUPPORTED.get(name) or did_you_mean(name, OPERATORS)
            raise self._fault(head, f"<{name}> is not an operator that CellML knows", hint)
        if len(head):
            raise self._fault(head, f"<{name}> must be empty", f"Write <{name}/>, and its operands after it.")
        operands = [child for child in rest if local_name(child) not in _QUALIFIERS]
        if not operator.fewest <= len(operands) <= operator.most:
            few = len(operands) < operator.fewest
            limit = f"at least {operator.fewest}" if few else f"at most {operator.most}"
            raise self._fault(element, f"<{name}/> has {len(operands)} operands, but takes {limit}")
        if len(operands) < len(rest):
            qualifier, *more = [child for child in rest if local_name(child) in _QUALIFIERS]
            if more or local_name(qualifier) != operator.qualifier:
                extra = more[0] if more else qualifier
                raise self._fault(extra, f"<{name}/> cannot take this <{local_name(extra)}>")
            operands.append(self._only_child(qualifier))
        return operator.build, operands

    def _pieces(self, element: Element) -> list[Element]:
        parts: list[Element] = []
        otherwise: list[Element] = []
        for child in self._children(element):
            if local_name(child) == "piece" and len(child) == 2:
                parts += self._children(child)
            elif local_name(child) == "otherwise" and not otherwise:
                otherwise = [self._only_child(child)]
            else:
                hint = "It holds <piece> elements, each a value and a condition, and at most one <otherwise>."
                raise self._fault(child, f"this <{local_name(child)}> does not fit in a <piecewise>", hint)
        if not parts and not otherwise:
            raise self._fault(element, "<piecewise> is empty")
        return parts + otherwise

    def _number(self, cn: Element) -> float:
        parts = [(cn.text or "").strip(), *[(child.tail or "").strip() for child in cn]]
        kind, base = cn.get("type", "real").strip(), numbers.integer(cn.get("base", "10"))
        value = numbers.literal(kind, parts, base or 0)
        if value is None or any(local_name(child) != "sep" for child in cn):
            text = "<sep/>".join(parts)[:60]
            radix = "" if base == 10 else f" in base {cn.get('base')}"
            hint = 'Write a number as 1.5e-3, or as <cn type="e-notation">1.5<sep/>-3</cn>.'
            raise self._fault(cn, f"{text!r} is not a number of type {kind}{radix}", hint)
        return value
