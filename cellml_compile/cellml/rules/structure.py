"""Rules that each element meets alone: its attributes, its children, its text and its namespaces."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from cellml_compile.cellml.rules.context import File, split
from cellml_compile.cellml.rules.grammar import (
    CMETA,
    HREF,
    IDENTIFIERS,
    MATHML,
    RDF,
    REAL,
    SHAPES,
    XLINK,
    XML_SPACE,
    ElementShape,
)
from cellml_compile.cellml.source import NAMESPACES
from cellml_compile.cellml.xmltree import Element

_XML_ID = re.compile(r"[^\W\d][\w.\u00b7-]*")
_PREFIXES = {CMETA: "cmeta:", RDF: "rdf:", XLINK: "xlink:", MATHML: "mathml:"}
_PREFIXES |= dict.fromkeys(NAMESPACES.values(), "cellml:")


def check(file: File) -> None:
    shapes = SHAPES[file.version]
    pending = [(file.root, "model")]
    while pending:
        element, kind = pending.pop()
        _check_attributes(file, element, kind)
        _check_values(file, element, shapes[kind])
        check_no_text(file, element)
        for child in _check_children(file, element, kind):
            local = split(child.tag)[1]
            pending.append((child, f"import {local}" if kind == "import" else local))
    _check_ids(file)


def check_no_text(file: File, element: Element) -> None:
    """Only white space may stand between the children of `element`."""
    for near, text in ((element, element.text), *((child, child.tail) for child in element)):
        if text and (text := text.strip(XML_SPACE)):
            message = f'<{split(element.tag)[1]}> may not hold text, but holds "{text[:40]}"'
            hint = "Delete it, or make it a comment: <!-- ... -->."
            file.error(near, message, "That is not a plain space. Delete it." if text.isspace() else hint)


def number_hint(text: str) -> str:
    """How to repair something that is not a real number."""
    repaired = re.sub("[dD]", "e", text.strip().replace("\u2212", "-").replace("\u2013", "-"))
    if REAL.fullmatch(repaired):
        return f'Write "{repaired[:40]}".'
    if "," in text:
        return "Use a point for decimals, and nothing between thousands."
    return "Write a number such as 2, -0.5 or 1.2e-3."


def _is_extension(file: File, namespace: str) -> bool:
    """CellML 1 lets any namespace appear anywhere, other than those to which it gives a meaning."""
    if file.version == "2.0" or (file.version == "1.1" and namespace == XLINK):
        return False
    return namespace not in ("", file.namespace, CMETA, RDF, MATHML)


def _shown(name: object) -> str:
    namespace, local = split(name)
    return _PREFIXES.get(namespace, f"{{{namespace}}}" if namespace else "") + local


def _check_attributes(file: File, element: Element, kind: str) -> None:
    shape = SHAPES[file.version][kind]
    tag = split(element.tag)[1]
    allowed = (*shape.required, *shape.optional, "id" if file.version == "2.0" else f"{{{CMETA}}}id")
    for name in element.keys():  # noqa: SIM118 (iterating over an element gives its children)
        namespace, local = split(name)
        if name in allowed or _is_extension(file, namespace):
            continue
        if kind == "import" and namespace == XLINK and file.version == "1.1":
            continue
        others = [v for v, shapes in SHAPES.items() if name in shapes.get(kind, ElementShape()).optional]
        if local in allowed:
            hint = f"Write {local} with no prefix."
        elif others:
            hint = f"It belongs to CellML {' and '.join(others)}, and this file is {file.version}."
        else:
            hint = file.suggest(local, [_shown(other) for other in allowed])
        file.error(element, f"<{tag}> may not have the attribute {_shown(name)}", hint)
    for name in shape.required:
        if element.get(name) is None:
            hint = f'Add {_shown(name)}="..."' + (f' and xmlns:xlink="{XLINK}".' if name == HREF else ".")
            file.error(element, f"<{tag}> lacks the attribute {_shown(name)}", hint)


def _check_values(file: File, element: Element, shape: ElementShape) -> None:
    pattern, rule = IDENTIFIERS[file.version]
    name = element.get("name")
    if name is not None and "name" in shape.required + shape.optional and not pattern.fullmatch(name):
        hint = f"In CellML {file.version}, use only the letters A to Z and a to z, digits and _, {rule}."
        file.error(element, f'name="{name}" is not a valid identifier', hint)
    for attribute, choices in shape.choices.items():
        if (value := element.get(attribute)) is not None and value not in choices:
            file.error(element, f'{attribute}="{value}" is not allowed', f"Use one of: {', '.join(choices)}.")
    for attribute in shape.numbers:
        if (value := element.get(attribute)) is not None and not REAL.fullmatch(value):
            file.error(element, f'{attribute}="{value}" is not a real number', number_hint(value))


def _check_children(file: File, element: Element, kind: str) -> Iterator[Element]:
    """Yields the CellML children that belong here."""
    allowed = SHAPES[file.version][kind].children
    tag = split(element.tag)[1]
    counts: Counter[str] = Counter()
    for child in element:
        namespace, local = split(child.tag)
        if local in allowed and namespace == (MATHML if local == "math" else file.namespace):
            counts[local] += 1
            if counts[local] > 1 and allowed[local] in "1?":
                file.error(child, f"<{tag}> may hold only one <{local}>")
            if local != "math":
                yield child
        elif _is_extension(file, namespace):
            _check_extension(file, child, kind)
        elif file.version == "2.0" or (namespace, local) != (RDF, "RDF"):
            shown = local if namespace in (file.namespace, MATHML) else _shown(child.tag)
            where = f"an imported <{tag}>" if kind != tag else f"<{tag}>"
            file.error(child, f"{where} may not hold <{shown}>", _placement_hint(file, child, kind))
    for local, count in allowed.items():
        if count in "1+" and not counts[local]:
            file.error(element, f"<{tag}> must hold {'one' if count == '1' else 'at least one'} <{local}>")


def _placement_hint(file: File, child: Element, kind: str) -> str:
    namespace, local = split(child.tag)
    shapes = SHAPES[file.version]
    if local in shapes[kind].children:
        return f'It is in the wrong namespace. Use xmlns="{MATHML if local == "math" else file.namespace}".'
    if homes := [f"<{name}>" for name, shape in shapes.items() if local in shape.children]:
        return f"It belongs in {' or '.join(homes)}."
    if versions := [version for version in SHAPES if local in SHAPES[version] and version != file.version]:
        return f"It belongs to CellML {' and '.join(versions)}, and this file is {file.version}."
    if namespace == MATHML:
        return "MathML belongs in a <math> element of a component."
    if namespace != file.namespace and file.version == "2.0":
        return "CellML 2.0 allows no metadata or extensions. Keep them in a file of their own."
    if namespace in (RDF, CMETA):
        return "Metadata belongs inside <rdf:RDF>."
    return file.suggest(local, shapes[kind].children) or "An extension needs a namespace of its own."


def _check_extension(file: File, extension: Element, kind: str) -> None:
    namespace, local = split(extension.tag)
    if local in SHAPES[file.version][kind].children and re.search("(?i)mathml|/cellml/[12]", namespace):
        message = f"<{local}> is in the namespace {namespace}, so it is no part of this model"
        file.warn(extension, message, _placement_hint(file, extension, kind))
    inside = f"{{{file.namespace}}}"
    for element in extension.iter():
        if str(element.tag).startswith(inside):
            message = f"the CellML element <{split(element.tag)[1]}> is inside the extension <{local}>"
            file.error(element, message, "Move it out, or give it the extension's namespace.")
        for name in element.keys():  # noqa: SIM118
            if str(name).startswith(inside):
                file.error(element, f"the attribute {_shown(name)} is inside the extension <{local}>")


def _check_ids(file: File) -> None:
    ids: list[tuple[object, Element]] = []
    for element in file.root.iter(f"{{{file.namespace}}}*", f"{{{MATHML}}}*"):
        plain = file.version == "2.0" or str(element.tag).startswith(f"{{{MATHML}}}")
        if (value := element.get("id" if plain else f"{{{CMETA}}}id")) is not None:
            ids.append((value, element))
            if file.version == "2.0" and not _XML_ID.fullmatch(value):
                hint = "Begin with a letter or _, and use no spaces."
                file.error(element, f'id="{value}" is not a valid XML identifier', hint)
    values = {element: value for value, element in ids}
    for element, line in file.repeats(ids):
        file.error(
            element, f'the id "{values[element]}" is already used on line {line}', "Change one of them."
        )
