"""Rules for the names of components, and for their variables."""

from __future__ import annotations

from cellml_compile.cellml.rules.context import ComponentScope, File
from cellml_compile.cellml.rules.grammar import IDENTIFIERS, REAL
from cellml_compile.cellml.rules.structure import number_hint
from cellml_compile.cellml.rules.units import check_units_name
from cellml_compile.cellml.xmltree import Element


def check(file: File) -> None:
    declared = file.find(file.root, "component") + file.find(file.root, "import", "component")
    for element, line in file.repeats((each.get("name"), each) for each in declared):
        message = f"the component {element.get('name')} is already declared on line {line}"
        file.error(element, message, "Rename one of them, or merge the two.")
    for component in file.own_components:
        variables = file.find(component.element, "variable")
        for element, line in file.repeats((each.get("name"), each) for each in variables):
            message = (
                f"the variable {component.name}.{element.get('name')} is already declared on line {line}"
            )
            file.error(element, message, "Delete or rename one of them.")
        for variable in variables:
            check_units_name(file, component, variable, variable.get("units"))
            _check_initial_value(component, variable)
            if file.version != "2.0":
                _check_interfaces(component, variable)


def is_input(variable: Element) -> bool:
    """Whether a variable of CellML 1 takes its value from another component."""
    return "in" in (variable.get("public_interface"), variable.get("private_interface"))


def _check_initial_value(component: ComponentScope, variable: Element) -> None:
    file, value = component.file, variable.get("initial_value")
    if value is None or REAL.fullmatch(value):
        return
    if file.version != "1.0" and IDENTIFIERS["1.0"][0].fullmatch(value) and not value[0].isdigit():
        component.variable(variable, value, "the initial value")
    elif value in component.variables:
        hint = "An initial value may name a variable only from CellML 1.1 on."
        file.error(variable, f'initial_value="{value}" is not a real number', hint)
    else:
        file.error(variable, f'initial_value="{value}" is not a real number', number_hint(value))


def _check_interfaces(component: ComponentScope, variable: Element) -> None:
    name = f"{component.name}.{variable.get('name')}"
    if variable.get("public_interface") == variable.get("private_interface") == "in":
        hint = 'A variable has one source. To pass its value on, make the other interface "out".'
        component.file.error(variable, f'both interfaces of {name} are "in"', hint)
    if is_input(variable) and variable.get("initial_value") is not None:
        hint = "Move initial_value to the variable that it is connected to."
        component.file.error(
            variable, f'{name} has an interface "in", so it may not have an initial value', hint
        )
