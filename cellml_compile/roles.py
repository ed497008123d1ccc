"""A user's word on which variable is the membrane potential, and which the stimulus."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from cellml_compile.errors import UnknownNameError, UsageError
from cellml_compile.model.model import Model, Role
from cellml_compile.runtime.names import resolve


def read_role(given: object, what: str) -> Role:
    if given is None or given is False or (isinstance(given, str) and given):
        return given
    raise UsageError(f"{what} must be a variable's name, or False for none, not {given!r:.60}")


def _variable(model: Model, name: str, role: str) -> str:
    aliases = {name: (alias.target, 1.0, 0.0) for name, alias in model.aliases.items()}
    try:
        variable = resolve(name, model.variables, aliases, Path(model.path).name).variable
    except UnknownNameError as error:
        raise UnknownNameError(f"the {role}: {error}") from None
    if variable == model.time:
        raise UsageError(f"{variable} cannot be the {role} of {Path(model.path).name}: it is time")
    return variable


def with_roles(model: Model, voltage: Role, stimulus: Role) -> Model:
    """The model with these roles. None leaves a role as it is."""
    if voltage is None and stimulus is None:
        return model
    if voltage is not None:
        name = _variable(model, voltage, "membrane potential") if voltage else None
        model = replace(model.with_voltage(name), named_voltage=name or False)
    if stimulus is not None:
        model = replace(model, named_stimulus=stimulus and _variable(model, stimulus, "stimulus"))
    if stimulus and model.named_voltage is None and not model.knows_scale:
        from cellml_compile.model.voltage import with_likely_voltage

        model = with_likely_voltage(model)
    if model.named_stimulus and model.voltage is None:
        raise UsageError(
            f"{Path(model.path).name} has no membrane potential for {model.named_stimulus} to stimulate\n"
            "  Name that too, with voltage_variable or --voltage-variable."
        )
    if model.named_stimulus and model.named_stimulus == model.voltage:
        raise UsageError(f"{model.voltage} cannot be both the membrane potential and the stimulus")
    return model
