"""Rules for MathML: its elements, their operands, and the names and numbers in it."""

from __future__ import annotations

import re

from cellml_compile.cellml.rules import vocabulary
from cellml_compile.cellml.rules.context import ComponentScope, File, split
from cellml_compile.cellml.rules.grammar import INTEGER, MATHML, REAL, XML_SPACE
from cellml_compile.cellml.rules.structure import check_no_text, number_hint
from cellml_compile.cellml.rules.units import check_units_name
from cellml_compile.cellml.xmltree import Element

_DIGITS_IN_A_BASE = re.compile(r"[+-]?(?:[0-9A-Za-z]+(?:\.[0-9A-Za-z]*)?|\.[0-9A-Za-z]+)")
_PARTS = {
    "real": (REAL,),
    "integer": (INTEGER,),
    "e-notation": (re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"), INTEGER),
    "rational": (INTEGER, INTEGER),
    "complex-cartesian": (REAL, REAL),
    "complex-polar": (REAL, REAL),
    "constant": (re.compile(r".+"),),
}
_CHILD_COUNTS = {"piece": 2, "otherwise": 1, "degree": 1, "logbase": 1}
_HOMES = {"piece": "piecewise", "otherwise": "piecewise", "sep": "cn"}


def check(file: File) -> None:
    for component in file.own_components:
        for math in component.maths():
            check_math(component, math)


def check_math(component: ComponentScope, math: Element) -> None:
    """Checks one `math` element and all that it holds."""
    file = component.file
    known = vocabulary.ELEMENTS[file.version]
    check_no_text(file, math)
    pending = [(child, "math", False) for child in math]
    while pending:
        element, parent, is_operator = pending.pop()
        namespace, name = split(element.tag)
        if namespace != MATHML:
            file.error(
                element, f"<{name}> is inside <math>, but not in MathML's namespace", f"That is {MATHML}."
            )
        elif name not in known:
            _report_unknown(file, element, name)
        elif name == "ci":
            component.variable(element, _text(element), "the name")
            if file.version == "2.0" and len(element):
                file.error(element, "<ci> may hold only the name of a variable")
        elif name == "cn":
            _check_number(component, element)
        elif name not in ("annotation", "annotation-xml", "csymbol"):
            check_no_text(file, element)
            _check_position(file, element, name, parent, is_operator)
            _check_content(file, element, name)
            applies = name in ("apply", "reln")
            pending += [(child, name, applies and not index) for index, child in enumerate(element)]


def _text(element: Element) -> str:
    text = "".join(map(str, element.itertext())) if len(element) else element.text or ""
    return text.strip(XML_SPACE)


def _report_unknown(file: File, element: Element, name: str) -> None:
    if name in vocabulary.ELEMENTS["1.0"]:
        file.error(element, f"<{name}> is not in the part of MathML that CellML {file.version} allows")
    else:
        hint = vocabulary.MISTAKES.get(name) or file.suggest(name, vocabulary.ELEMENTS["2.0"])
        file.error(element, f"<{name}> is not an element of content MathML", hint)


def _check_position(file: File, element: Element, name: str, parent: str, is_operator: bool) -> None:
    if _HOMES.get(name, parent) != parent:
        file.error(element, f"<{name}> belongs in <{_HOMES[name]}>, not in <{parent}>")
    elif name in vocabulary.OPERANDS and not is_operator and parent != "semantics":
        file.error(element, f"<{name}/> is an operator, so it must be the first child of an <apply>")
    elif name in vocabulary.QUALIFIED and parent not in ("apply", "reln", "bvar", "lambda", "set", "list"):
        file.error(element, f"<{name}> belongs in <apply>, not in <{parent}>")


def _check_content(file: File, element: Element, name: str) -> None:
    if not len(element) and (name in vocabulary.OPERANDS or name in vocabulary.CONSTANTS):
        return
    children = [split(child.tag)[1] for child in element]
    if name in vocabulary.OPERANDS or name in vocabulary.CONSTANTS:
        file.error(element, f"<{name}> must be empty", f"Write <{name}/>, and any operands after it.")
    elif name == "apply":
        _check_apply(file, element, children)
    elif len(children) != _CHILD_COUNTS.get(name, len(children)):
        wanted = "a value and then a condition" if name == "piece" else "one expression"
        file.error(element, f"<{name}> must hold {wanted}, but holds {len(children)} elements")
    elif name == "piecewise":
        if set(children) - {"piece", "otherwise"} or children.count("otherwise") > 1:
            file.error(element, "<piecewise> may hold only <piece> elements and one <otherwise>")
    elif name == "bvar" and (children.count("ci") != 1 or set(children) - {"ci", "degree"}):
        file.error(element, "<bvar> must hold one <ci>, and may hold a <degree>")
    elif name == "semantics" and not children:
        file.error(element, "<semantics> must hold an expression")


def _check_apply(file: File, element: Element, children: list[str]) -> None:
    if not children or children[0] in ("cn", *vocabulary.QUALIFIED):
        file.error(element, "<apply> must begin with an operator, such as <plus/>")
        return
    operator, *rest = children
    if operator not in vocabulary.OPERANDS:
        return
    for qualifier, operators in vocabulary.QUALIFIED.items():
        takes_any = operator in ("min", "max") and qualifier == "bvar" and file.version != "2.0"
        if rest.count(qualifier) > (operator in operators) and not takes_any:
            amount = "only one" if operator in operators else "no"
            file.error(element, f"<{operator}/> takes {amount} <{qualifier}>")
    if operator == "diff" and "bvar" not in rest:
        hint = "Add <bvar><ci>time</ci></bvar>, with the name of the variable of integration."
        file.error(element, "<diff/> lacks a <bvar>", hint)
    count = sum(name not in vocabulary.QUALIFIED and name != "condition" for name in rest)
    least, most = vocabulary.OPERANDS[operator]
    if count < least or (most is not None and count > most):
        wanted = (
            f"at least {least}" if most is None else f"{least}" if least == most else f"{least} or {most}"
        )
        noun = "operand" if (most or least) == 1 else "operands"
        file.error(element, f"<{operator}/> takes {wanted} {noun}, but has {count}")


def _check_number(component: ComponentScope, cn: Element) -> None:
    file = component.file
    units = cn.get(f"{{{file.namespace}}}units")
    check_units_name(file, component, cn, units)
    if units is None:
        hint = 'Add cellml:units="dimensionless", or the units that it is in.'
        if any(split(key)[1] == "units" for key in cn.attrib):
            hint = f'Its units attribute must be in the namespace "{file.namespace}", as cellml:units.'
        file.error(cn, f"the number {_text(cn)[:40]} has no units", hint)

    kind, base = cn.get("type", "real").strip(), cn.get("base", "10").strip()
    kinds = ("real", "e-notation") if file.version == "2.0" else tuple(_PARTS)
    parts = [(text or "").strip(XML_SPACE) for text in (cn.text, *(child.tail for child in cn))]
    if kind not in kinds:
        file.error(cn, f'type="{kind}" is not allowed on <cn>', f"Use one of: {', '.join(kinds)}.")
    elif base not in (["10"] if file.version == "2.0" else map(str, range(2, 37))):
        file.error(
            cn, f'base="{base}" is not allowed in CellML {file.version}', "Write the number in base 10."
        )
    elif any(child.tag != f"{{{MATHML}}}sep" for child in cn):
        file.error(cn, "<cn> may hold only a number and <sep/>")
    elif len(parts) != len(_PARTS[kind]):
        message = f'a <cn> of type "{kind}" must hold {"one" if len(_PARTS[kind]) == 2 else "no"} <sep/>'
        file.error(cn, message, 'Write 1.2e-3 as <cn type="e-notation">1.2<sep/>-3</cn>.')
    else:
        for part, pattern in zip(parts, _PARTS[kind]):
            if not (pattern if base == "10" else _DIGITS_IN_A_BASE).fullmatch(part):
                wanted = "an integer" if pattern is INTEGER else "a number"
                hint = number_hint(part) if pattern is REAL else ""
                file.error(cn, f'"{part}" in a <cn> of type "{kind}" is not {wanted}', hint)
