"""Connected variables merged into quantities, each named after the component that defines it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from cellml_compile.cellml.document import Declaration
from cellml_compile.cellml.imports import Connection, Instance
from cellml_compile.errors import CellMLError, Diagnostic, Place, did_you_mean
from cellml_compile.model.units import Conversion, Units, UnitsTable


@dataclass(eq=False)
class Member:
    """A variable of one instance of a component."""

    instance: Instance
    declaration: Declaration
    units: Units
    name: str
    claim: int = 0
    """How plainly its component defines it: by `WRITTEN` or `INTEGRATED`, or not at all."""
    group: list[Member] = field(default_factory=list, repr=False)
    """The variables that are connected with it, itself included."""


WRITTEN, INTEGRATED = 1, 2
Members = Mapping[Instance, Mapping[str, Member]]


class ConnectedNames:
    """Hands out names that differ from one another, and from the graph's temporary symbols."""

    def __init__(self) -> None:
        self._taken: dict[str, int] = {}

    def fresh(self, wanted: str) -> str:
        name = wanted = f"_{wanted}" if wanted.startswith(("#", "$")) else wanted
        while name in self._taken:
            self._taken[wanted] += 1
            name = f"{wanted}_{self._taken[wanted]}"
        self._taken[name] = 1
        return name


def declare(instances: list[Instance], table: UnitsTable, names: ConnectedNames) -> Members:
    """The variables of each instance, not yet connected."""
    members: dict[Instance, dict[str, Member]] = {}
    for instance in instances:
        members[instance] = {}
        for name, declaration in instance.component.variables.items():
            units = table.resolve(declaration.units, instance.document, instance.component, declaration.place)
            member = Member(instance, declaration, units, names.fresh(f"{instance.name}.{name}"))
            member.group.append(member)
            members[instance][name] = member
    return members


def find(members: Members, instance: Instance, name: str, place: Place) -> Member:
    """A variable of a component, which `place` refers to."""
    if member := members[instance].get(name):
        return member
    hint = did_you_mean(name, members[instance]) or f'Declare it there with <variable name="{name}" .../>.'
    raise CellMLError.at(place, f"the component {instance.name} has no variable {name}", hint)


def connect(members: Members, connections: list[Connection], table: UnitsTable) -> list[Diagnostic]:
    """Merge the groups at the two ends of each connection. Returns warnings about their units."""
    ends = []
    for connection in connections:
        link = connection.link
        first = find(members, connection.first, link.first[1], link.place)
        second = find(members, connection.second, link.second[1], link.place)
        if first.units != second.units:
            ends.append((first, second, link.place))
        if first.group is not second.group:
            smaller, larger = sorted((first.group, second.group), key=len)
            larger += smaller
            for member in smaller:
                member.group = larger
    groups = {id(first.group): first.group for first, _, _ in ends}
    variety = {key: len({member.units for member in group}) for key, group in groups.items()}
    checked = (_check_units(*end, variety[id(end[0].group)], table) for end in ends)
    faults = [fault for fault in checked if fault]
    if errors := [fault for fault in faults if fault.severity == "error"]:
        raise CellMLError(*errors)
    return faults


def _check_units(
    first: Member, second: Member, place: Place, variety: int, table: UnitsTable
) -> Diagnostic | None:
    """Units of different dimensions are taken for a wrong label, if it is clear that no factor is meant."""
    ends = " is connected to ".join(f"{end.name} in {end.declaration.units}" for end in (first, second))
    if change := first.units.conversion_to(second.units):
        if change.factor == 1 or not change.offset:
            return None
        message = f"{ends}, which converts x to {change.factor:.6g} * x {change.offset:+.6g}"
        return Diagnostic(place, message, "Tools differ on units with both an offset and a scale.", "warning")
    message = f"{ends}, and the units do not convert"
    for base, _ in first.units.dimension + second.units.dimension:
        if base.endswith("?") and (undefined := table.undefined.get(base[:-1])):
            return Diagnostic(place, f"{message}: {undefined.message}", undefined.hint)
    hint = f"In base units these are {first.units} and {second.units}."
    if variety > 2:
        return Diagnostic(place, message, hint)
    return Diagnostic(place, message, f"{hint} The number is passed on unchanged.", "warning")


def choose_owners(members: Members) -> dict[Member, Member]:
    """For each variable, the one of its group that gives the quantity its name and units."""

    def rank(member: Member) -> tuple[bool, int, bool, bool]:
        declaration = member.declaration
        owned, initialised = not declaration.input_interface, declaration.initial is not None
        return owned, member.claim, initialised, not member.instance.imported

    everyone = [member for variables in members.values() for member in variables.values()]
    best: dict[int, Member] = {}
    for member in everyone:
        if rank(member) > rank(best.setdefault(id(member.group), member)):
            best[id(member.group)] = member
    return {member: best[id(member.group)] for member in everyone}


def conversion(source: Member, target: Member) -> Conversion:
    """What turns the value of one variable into that of another of its group."""
    return source.units.conversion_to(target.units) or Conversion()
