"""The roles of the potential and the stimulus, as the marks that a saved file gives its variables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from cellml_compile.cellml.annotations import ROLE

if TYPE_CHECKING:
    from cellml_compile.model.model import Model


def marks_of_roles(model: Model) -> Iterator[tuple[str, str]]:
    """That there is none is said on time."""
    if model.voltage:
        how = "named" if model.named_voltage else "likely" if model.tentative else "found"
        yield model.voltage, f"{ROLE}{how}-voltage"
    if model.named_stimulus:
        yield model.named_stimulus, f"{ROLE}named-stimulus"
    for role, named in (("voltage", model.named_voltage), ("stimulus", model.named_stimulus)):
        if named is False and model.time:
            yield model.time, f"{ROLE}no-{role}"


def with_marked_roles(model: Model) -> Model:
    """They take the place of what was found, and are marks no longer."""
    for name, mark in model.marks:
        how, _, role = mark.removeprefix(ROLE).partition("-")
        variable = None if how == "no" else name
        if role == "voltage" and variable != model.time:
            model = model.with_voltage(variable, tentative=how == "likely")
            model = replace(model, named_voltage=(variable or False) if how in ("named", "no") else None)
        elif role == "stimulus" and variable != model.time:
            model = replace(model, named_stimulus=variable or False)
    return replace(model, marks=tuple(each for each in model.marks if not each[1].startswith(ROLE)))
