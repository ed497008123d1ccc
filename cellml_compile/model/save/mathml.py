"""From nodes to content MathML, which reads back as the same nodes.

The graph has kept no units of numbers, and has dropped factors of 1. So each number gets the units that balance
its equation, and where no number can, a factor of 1 does.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from lxml import etree

from cellml_compile.cellml.document import Element
from cellml_compile.cellml.mathml import MATHML
from cellml_compile.expr.formula import as_written, number_text
from cellml_compile.expr.node import NAN, Node
from cellml_compile.expr.walk import postorder
from cellml_compile.model.measures import Measure, Measures, fixed_exponent, passes_units
from cellml_compile.model.save.names import CELLML
from cellml_compile.model.units import Units, agree

_TAGS = {
    **{"add": "plus", "sub": "minus", "neg": "minus", "mul": "times", "div": "divide", "pow": "power"},
    **{"sqrt": "root", "log": "ln", "log10": "log", "ceil": "ceiling", "le": "leq", "ne": "neq"},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


def element(tag: str, *children: Element) -> Element:
    made = etree.Element(MATHML + tag)
    made.extend(children)
    return made


def applied(operator: str, *operands: Element) -> Element:
    return element("apply", element(operator), *operands)


def ci(name: str) -> Element:
    made = element("ci")
    made.text = name
    return made


class MathWriter:
    """It recurses, but not along sums, products and choices. `unwieldy_parts` bounds the rest."""

    def __init__(
        self, measures: Measures, local: Callable[[str], str], units: Callable[[Units], str]
    ) -> None:
        self.measures, self._local, self._units = measures, local, units
        self._avoids_signs = False

    def write(self, root: Node, units: Units) -> Element:
        # libCellML 0.7 crashes on a sign near a power whose exponent is no number. A factor of -1 reads the same.
        self._avoids_signs = any(
            node.op == "pow" and node.args[1].op != "const" for node in postorder([root])
        )
        return self._write(root, units)

    def _write(self, node: Node, units: Units) -> Element:
        if node.op == "const":
            return self._number(node.value, units)
        if node.op == "truth":
            return element("true" if node.value else "false")
        wanted = self._reachable(node, units)
        written = self._operation(node, wanted) if node.args else ci(self._local(node.value))
        if node.is_boolean or agree(wanted, units):
            return written
        return applied("times", self._number(1, units / wanted), written)

    def _reachable(self, node: Node, units: Units) -> Units:
        """The units themselves, if the operands can bring them about."""
        own = self.measures[node]
        if node.op == "pow" and fixed_exponent(node) is None:
            return Units()
        return own.likeliest if own.sure and not passes_units(node) else units

    def _operands(self, node: Node, units: Units) -> list[tuple[Node, Units]]:
        wanted = self.measures.wanted(node, Measure(units, True))
        parts = [(arg, each.likeliest) for arg, each in zip(node.args, wanted)]
        return parts if as_written(node) == node.args else parts[::-1]

    def _operation(self, node: Node, units: Units) -> Element:
        if node.op == "select":
            return self._choice(node, units)
        first, *rest = self._operands(node, units)
        if node.op == "neg" and self._avoids_signs:
            return applied("times", self._number(-1, Units()), self._write(*first))
        while node.op in ("add", "mul") and first[0].op == node.op:
            first, second = self._operands(*first)
            rest.append(second)
        return applied(
            _TAGS.get(node.op, node.op), *(self._write(*part) for part in [first, *reversed(rest)])
        )

    def _choice(self, node: Node, units: Units) -> Element:
        pieces = []
        while node.op == "select":
            condition, value, node = node.args
            pieces.append(element("piece", self._write(value, units), self._write(condition, Units())))
        return element(
            "piecewise", *pieces, *([] if node is NAN else [element("otherwise", self._write(node, units))])
        )

    def _number(self, value: float, units: Units) -> Element:
        if not math.isfinite(value):
            size = element("notanumber" if math.isnan(value) else "infinity")
            return applied("minus", size) if value < 0 else size
        number = element("cn")
        number.set(f"{{{CELLML}}}units", self._units(units))
        number.text, _, exponent = number_text(float(value)).partition("e")
        if exponent:
            number.set("type", "e-notation")
            etree.SubElement(number, f"{MATHML}sep").tail = str(int(exponent))
        return number
