"""Which attributes and children each CellML element may have, in each version."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

MATHML = "http://www.w3.org/1998/Math/MathML"
CMETA = "http://www.cellml.org/metadata/1.0#"
RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
XLINK = "http://www.w3.org/1999/xlink"
HREF = f"{{{XLINK}}}href"
XML_SPACE = " \t\r\n"

INTEGER = re.compile(r"[+-]?[0-9]+")
REAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")

IDENTIFIERS = {
    "1.0": (re.compile(r"_*[A-Za-z0-9]\w*", re.ASCII), "with at least one letter or digit"),
    "1.1": (re.compile(r"(?:_[0-9_]*)?[A-Za-z]\w*", re.ASCII), "with a letter, and no digit first"),
    "2.0": (re.compile(r"[A-Za-z]\w*", re.ASCII), "and begin with a letter"),
}


@dataclass(frozen=True)
class ElementShape:
    """What one kind of element holds."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    children: Mapping[str, str] = field(default_factory=dict)
    """How many of each: `*` any number, `+` one or more, `1` exactly one, `?` at most one."""
    choices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    numbers: tuple[str, ...] = ()
    """The attributes that hold a real number."""


_YES_NO = ("yes", "no")
_DIRECTED = ("in", "out", "none")
_ROLES = ("reactant", "product", "catalyst", "activator", "inhibitor", "modifier", "rate")

_EVERY_VERSION = {
    "map_variables": ElementShape(("variable_1", "variable_2")),
    "component_ref": ElementShape(("component",), children={"component_ref": "*"}),
}
_IMPORTS = {
    "import": ElementShape((HREF,), children={"component": "*", "units": "*"}),
    "import component": ElementShape(("name", "component_ref")),
    "import units": ElementShape(("name", "units_ref")),
}
_MODEL_1_0 = {"units": "*", "component": "*", "group": "*", "connection": "*"}
_VERSION_1_0 = _EVERY_VERSION | {
    "model": ElementShape(("name",), children=_MODEL_1_0),
    "component": ElementShape(
        ("name",), children={"units": "*", "variable": "*", "reaction": "*", "math": "*"}
    ),
    "variable": ElementShape(
        ("name", "units"),
        ("initial_value", "public_interface", "private_interface"),
        choices={"public_interface": _DIRECTED, "private_interface": _DIRECTED},
    ),
    "units": ElementShape(("name",), ("base_units",), {"unit": "*"}, {"base_units": _YES_NO}),
    "unit": ElementShape(
        ("units",),
        ("prefix", "exponent", "multiplier", "offset"),
        numbers=("exponent", "multiplier", "offset"),
    ),
    "connection": ElementShape(children={"map_components": "1", "map_variables": "+"}),
    "map_components": ElementShape(("component_1", "component_2")),
    "group": ElementShape(children={"relationship_ref": "+", "component_ref": "+"}),
    "relationship_ref": ElementShape(
        optional=("relationship", "name"), choices={"relationship": ("encapsulation", "containment")}
    ),
    "reaction": ElementShape((), ("reversible",), {"variable_ref": "+"}, {"reversible": _YES_NO}),
    "variable_ref": ElementShape(("variable",), children={"role": "+"}),
    "role": ElementShape(
        ("role",),
        ("direction", "delta_variable", "stoichiometry"),
        {"math": "*"},
        {"role": _ROLES, "direction": ("forward", "reverse", "both")},
        ("stoichiometry",),
    ),
}
_VERSION_1_1 = (
    _VERSION_1_0 | _IMPORTS | {"model": ElementShape(("name",), children=_MODEL_1_0 | {"import": "*"})}
)
_VERSION_2_0 = {
    **_EVERY_VERSION,
    **_IMPORTS,
    "model": ElementShape(
        ("name",),
        children={"import": "*", "units": "*", "component": "*", "encapsulation": "?", "connection": "*"},
    ),
    "component": ElementShape(("name",), children={"variable": "*", "reset": "*", "math": "*"}),
    "variable": ElementShape(
        ("name", "units"),
        ("initial_value", "interface"),
        choices={"interface": ("public", "private", "public_and_private", "none")},
    ),
    "units": ElementShape(("name",), children={"unit": "*"}),
    "unit": ElementShape(
        ("units",), ("prefix", "exponent", "multiplier"), numbers=("exponent", "multiplier")
    ),
    "connection": ElementShape(("component_1", "component_2"), children={"map_variables": "*"}),
    "encapsulation": ElementShape(children={"component_ref": "*"}),
    "reset": ElementShape(
        ("variable", "test_variable", "order"), children={"test_value": "1", "reset_value": "1"}
    ),
    "test_value": ElementShape(children={"math": "1"}),
    "reset_value": ElementShape(children={"math": "1"}),
}

SHAPES = {"1.0": _VERSION_1_0, "1.1": _VERSION_1_1, "2.0": _VERSION_2_0}
"""By version, then by the element's name. A child of `import` is `import component` or `import units`."""
