"""Rules for the reactions of CellML 1."""

from __future__ import annotations

from cellml_compile.cellml.rules.context import ComponentScope, File
from cellml_compile.cellml.rules.grammar import MATHML
from cellml_compile.cellml.rules.ownership import Statement, statements
from cellml_compile.cellml.xmltree import Element

_CHANGED = ("reactant", "product")


def check(file: File) -> None:
    if file.version == "2.0":
        return
    encapsulating = set(file.parents.values())
    for component in file.own_components:
        roles = file.find(component.element, "reaction", "variable_ref", "role")
        for role, line in file.repeats((role.get("delta_variable"), role) for role in roles):
            file.error(role, f"{role.get('delta_variable')} is already a delta_variable on line {line}")
        for role in roles if component.name in encapsulating else ():
            if role.get("delta_variable") is not None:
                message = f"{component.name} encapsulates others, so its reactions may have no delta_variable"
                file.error(role, message, "The changes belong to the reactions of the components inside it.")
        reactions = file.find(component.element, "reaction")
        equations = statements(component.maths()) if reactions else []
        mentioned = {name for equation in equations for name in equation.names}
        for reaction in reactions:
            _check_reaction(component, reaction, mentioned)


def _check_reaction(component: ComponentScope, reaction: Element, mentioned: set[str]) -> None:
    file = component.file
    refs = file.find(reaction, "variable_ref")
    for ref, line in file.repeats((ref.get("variable"), ref) for ref in refs):
        message = f"{ref.get('variable')} is already in this reaction, on line {line}"
        file.error(ref, message, "Give one <variable_ref> all of its roles.")
    equations = {role: _statements(role) for role in file.find(reaction, "variable_ref", "role")}
    subjects = {equation.subject for each in equations.values() for equation in each}
    rates = [role for role in equations if role.get("role") == "rate"]
    for rate in rates[1:]:
        file.error(rate, f"this reaction already has a rate, on line {file.line(rates[0])}")
    for ref in refs:
        variable = ref.get("variable")
        component.variable(ref, variable, "the reaction's variable")
        roles = file.find(ref, "role")
        for role, line in file.repeats(((r.get("role"), r.get("direction", "forward")), r) for r in roles):
            file.error(role, f"{variable} already has this role in this direction, on line {line}")
        for role in roles:
            _check_direction(file, reaction, role)
            if role.get("role") == "rate":
                _check_rate(file, role, len(roles))
            else:
                _check_delta(component, role, bool(rates), subjects, mentioned)
            related = {variable, role.get("delta_variable")}
            if equations[role] and not any(related & equation.names for equation in equations[role]):
                message = f"the equations in this role have nothing to do with {variable}"
                file.error(role, message, "Move them to a <math> element of the component.")


def _statements(role: Element) -> list[Statement]:
    return statements(role.iterchildren(f"{{{MATHML}}}math"))


def _check_direction(file: File, reaction: Element, role: Element) -> None:
    direction, kind = role.get("direction"), role.get("role")
    if direction in ("reverse", "both") and reaction.get("reversible") == "no":
        file.error(role, f'direction="{direction}" is not allowed in a reaction that is not reversible')
    elif direction in ("reverse", "both") and kind in ("rate", *_CHANGED):
        file.error(role, f'direction="{direction}" is not allowed for a {kind}', "Delete the attribute.")


def _check_rate(file: File, role: Element, roles: int) -> None:
    if roles > 1:
        file.error(role, "the variable that is a reaction's rate may have no other role")
    for attribute in ("delta_variable", "stoichiometry"):
        if role.get(attribute) is not None:
            file.error(role, f"a rate may not have a {attribute}", "Delete the attribute.")


def _check_delta(
    component: ComponentScope, role: Element, has_rate: bool, subjects: set[str | None], mentioned: set[str]
) -> None:
    file, delta = component.file, role.get("delta_variable")
    if component.variable(role, delta, "the delta_variable") is None:
        return
    if role.get("role") not in _CHANGED:
        file.error(role, "only a reactant or a product may have a delta_variable")
    elif role.get("stoichiometry") is None:
        if delta not in mentioned:
            file.error(
                role, f"nothing defines the delta_variable {delta}", "Add a stoichiometry or an equation."
            )
    elif not has_rate:
        message = f"the stoichiometry defines {delta} from the reaction's rate, but the reaction has none"
        file.error(role, message, 'Add a <variable_ref> with <role role="rate"/>.')
    elif delta in subjects:
        file.error(
            role, f"{delta} is defined both by the stoichiometry and by an equation", "Keep one of them."
        )
