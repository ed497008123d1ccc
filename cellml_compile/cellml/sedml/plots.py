"""Reads a plot's curves and axes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from cellml_compile.cellml.sedml.elements import Item
from cellml_compile.cellml.sedml.records import Axis, Curve, Generator, Plot
from cellml_compile.errors import Diagnostic

_AXES = {"xAxis": "x", "yAxis": "y", "zAxis": "z", "rightYAxis": "right"}
_DATA: dict[str, list[tuple[str, ...]]] = {
    "curve": [("xDataReference", "yDataReference")],
    "shadedArea": [("xDataReference", "yDataReferenceFrom"), ("xDataReference", "yDataReferenceTo")],
    "surface": [("xDataReference", "yDataReference", "zDataReference")],
}
_UNDRAWN = ("style", "xErrorUpper", "xErrorLower", "yErrorUpper", "yErrorLower")


def read_curves(item: Item, generator: Callable[[Item, str], Generator]) -> list[Curve]:
    """A shaded area gives its two edges."""
    if item.kind not in _DATA:
        raise item.not_followed()
    on_right = item.text("yAxis") == "right"
    return [
        Curve(_title(item), tuple(generator(item, key) for key in keys), on_right)
        for keys in _DATA[item.kind]
    ]


def read_plot(item: Item, curves: Sequence[Curve]) -> Plot:
    listed = item.listed("listOfCurves", "listOfSurfaces")
    axes = {
        key: Axis(is_log=any(each.flag(f"log{key.upper()}") for each in listed)) for key in _AXES.values()
    }
    for each in item.children(*_AXES):
        low, high = (each.number(end) if each.text(end) else None for end in ("min", "max"))
        axes[_AXES[each.kind]] = Axis(each.text("name"), each.text("type").startswith("log"), low, high)
    for key in ("x", "y"):
        title = item.element.findtext(f"{{*}}annotation/{{*}}properties/{{*}}{key}Axis/{{*}}title") or ""
        axes[key] = replace(axes[key], name=axes[key].name or title.strip())
    undrawn = [name for each in listed for name in _UNDRAWN if each.text(name)]
    undrawn += [
        each.text("type") for each in listed if each.text("type") not in ("", "points", "parametricCurve")
    ]
    undrawn += [each.kind for each in listed if each.kind == "shadedArea"]
    message = f"{item} is drawn in plain lines, without its {', '.join(dict.fromkeys(undrawn))[:200]}"
    warnings = (Diagnostic(item.place, message, "", "warning"),) if undrawn else ()
    return Plot(item.text("id"), _title(item), tuple(curves), axes, warnings)


def _title(item: Item) -> str:
    """OpenCOR keeps titles in annotations."""
    return item.text("name") or (item.element.findtext("{*}annotation/{*}properties/{*}title") or "").strip()
