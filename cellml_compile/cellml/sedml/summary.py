"""Describes the changes that a SED-ML file makes to a model."""

from __future__ import annotations

import re
from collections.abc import Iterable

from lxml import etree

from cellml_compile.cellml.xmltree import Element

CHANGES = ("changeAttribute", "computeChange", "changeXML", "addXML", "removeXML", "setValue")
_NAME = re.compile(r"""@(?:name|(?:cmeta:)?id)\s*=\s*["']([^"']*)["']""")


def changes_in(elements: Iterable[Element]) -> list[str]:
    """Each as `component.variable = value`, as far as the file says that plainly."""
    found = []
    for element in elements:
        if (kind := etree.QName(element).localname) in CHANGES:
            target = element.get("target") or element.get("symbol") or ""
            name, value = ".".join(_NAME.findall(target)[-2:]) or target, element.get("newValue")
            found.append(f"{name[:80]} ({kind})" if value is None else f"{name[:80]} = {value[:40]}")
    return list(dict.fromkeys(found))
