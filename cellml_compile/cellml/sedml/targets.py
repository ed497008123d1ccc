"""Finds what an XPath of a SED-ML file points to in a model's XML, and changes that XML."""

from __future__ import annotations

import copy
import re
from typing import Any

from lxml import etree

from cellml_compile.cellml.mathml import MATHML, local_name
from cellml_compile.cellml.sedml.records import ModelChange, Target
from cellml_compile.cellml.xmltree import Element
from cellml_compile.errors import CellMLError

_STEP = r"""/+(?:[\w.-]+:)?{}\[\s*@name\s*=\s*["']([^"']+)["']\s*\]"""
_BY_NAMES = re.compile(
    r"(?:/+(?:[\w.-]+:)?(?:model|import))*" + _STEP.format("component") + _STEP.format("variable")
)
_ATTRIBUTE = re.compile(r"(.+)/@((?:[\w.-]+:)?[\w.-]+)", re.DOTALL)
_USUAL_PREFIXES = {
    "cmeta": "http://www.cellml.org/metadata/1.0#",
    "xlink": "http://www.w3.org/1999/xlink",
    **dict.fromkeys(("mathml", "math"), MATHML.strip("{}")),
}


def split_attribute(target: Target) -> tuple[str, str]:
    """The path to the elements, and the attribute of theirs that it ends in, if any."""
    found = _ATTRIBUTE.fullmatch(target.path)
    return (found[1], found[2]) if found else (target.path, "")


def variable_name(target: Target, root: Element) -> str:
    """As `component.variable`. Tools name an imported component's variables as if they were in the file."""
    path, attribute = split_attribute(target)
    if attribute in ("", "initial_value"):
        if found := _BY_NAMES.fullmatch(path):
            return f"{found[1]}.{found[2]}"
        elements = elements_at(target, root)
        if len(elements) == 1 and local_name(elements[0]) == "variable":
            return name_of(elements[0])
    hint = "Write it as /cellml:model/cellml:component[@name='c']/cellml:variable[@name='x']."
    raise CellMLError.at(
        target.place, f"the target {target.path[:300]} is not one variable of the model", hint
    )


def name_of(variable: Element) -> str:
    component = variable.getparent()
    return f"{'' if component is None else component.get('name')}.{variable.get('name')}"


def _namespaces(target: Target, root: Element) -> dict[str, str]:
    """Files often bind `cellml` to another version than the model's, or to nothing."""
    own = etree.QName(root).namespace or ""
    declared = {key: own if "cellml.org/cellml/" in uri else uri for key, uri in target.prefixes}
    return {"cellml": own} | _USUAL_PREFIXES | declared


def elements_at(target: Target, root: Element) -> list[Element]:
    path, _ = split_attribute(target)
    try:
        found: Any = etree.XPath(path, namespaces=_namespaces(target, root), regexp=False)(root)
    except (etree.XPathError, ValueError) as error:
        raise CellMLError.at(target.place, f"the target {path[:300]} is not valid XPath: {error}") from None
    if not isinstance(found, list) or not found or not all(isinstance(each, Element) for each in found):
        raise CellMLError.at(target.place, f"the target {path[:300]} matches no element of the model")
    return found


def change_xml(change: ModelChange, value: str, root: Element) -> list[str]:
    """Make a change, in which an attribute is set to `value`. Returns the variables whose values it replaced."""
    target, elements = change.target, elements_at(change.target, root)
    prefix, _, attribute = split_attribute(target)[1].rpartition(":")
    key = f"{{{_namespaces(target, root).get(prefix, prefix)}}}{attribute}" if prefix else attribute
    sets = change.kind in ("changeAttribute", "computeChange")
    if (
        (sets and not key)
        or (key and change.elements)
        or (not key and root in elements and change.kind != "addXML")
    ):
        wanted = "an attribute, or a variable" if sets else "an element inside the model"
        raise CellMLError.at(target.place, f"the target of <{change.kind}> must be {wanted}")
    if key and key != "initial_value" and not all(key in each.attrib for each in elements):
        raise CellMLError.at(
            target.place, f"the target {target.path[:300]} matches no attribute of the model"
        )
    replaces = key == "initial_value" or not (key or change.kind == "addXML")
    names = [name_of(each) for element in elements for each in element.iter("{*}variable") if replaces]
    for element in elements:
        parent, new = element.getparent(), [_adopted(each, root) for each in change.elements]
        if sets:
            element.set(key, value)
        elif key:
            element.attrib.pop(key, "")
        elif change.kind == "addXML":
            element.extend(new)
        elif parent is not None:
            at = parent.index(element)
            parent[at : at + 1] = new
    return names


def _adopted(element: Element, root: Element) -> Element:
    """A copy for the model. What is left in SED-ML's namespace would be passed over there as an extension."""
    new, own = copy.deepcopy(element), etree.QName(root).namespace
    new.tail = None
    for each in new.iter():
        if not (namespace := etree.QName(each).namespace) or re.search(
            r"sed-ml\.org|cellml\.org/cellml/", namespace
        ):
            each.tag = f"{{{own}}}{local_name(each)}"
    return new
