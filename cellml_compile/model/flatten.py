"""From components to one set of quantities and equations, with units converted across connections."""

from __future__ import annotations

import math
from itertools import pairwise

from cellml_compile.cellml.document import Element, ResetRule
from cellml_compile.cellml.imports import ImportedFiles, Instance, expand
from cellml_compile.cellml.mathml import Derivative, MathReader, identifier, local_name
from cellml_compile.errors import CellMLError, Diagnostic, Place, did_you_mean
from cellml_compile.expr.node import Node, const, symbol
from cellml_compile.model import connections
from cellml_compile.model.connections import INTEGRATED, WRITTEN, Member, conversion
from cellml_compile.model.flat import Equation, FlatModel, Quantity
from cellml_compile.model.model import Alias, Reset
from cellml_compile.model.units import UnitsTable


def flatten(library: ImportedFiles) -> FlatModel:
    """The model of a library's main file."""
    return _Flattener(library).flatten()


class _Flattener:
    def __init__(self, library: ImportedFiles) -> None:
        self.library = library
        self.table = UnitsTable(library, lenient=True)
        self.names = connections.ConnectedNames()
        instances, links = expand(library)
        self.members = connections.declare(instances, self.table, self.names)
        self.warnings = connections.connect(self.members, links, self.table)
        self.scopes = [_Scope(self, instance) for instance in instances]
        for scope in self.scopes:
            scope.stake_claims()
        self.owners = connections.choose_owners(self.members)
        self.time: Member | None = None
        self.derivatives: dict[Member, list[str]] = {}
        """The names of the first, second, ... derivatives of each owner."""

    def flatten(self) -> FlatModel:
        equations = [equation for scope in self.scopes for equation in scope.equations()]
        resets = [scope.reset(rule) for scope in self.scopes for rule in scope.instance.component.resets]
        quantities: dict[str, Quantity] = {}
        derivatives: dict[str, str] = {}
        for member, owner in self.owners.items():
            if member is owner:
                chain = self.quantities(owner)
                quantities |= {quantity.name: quantity for quantity in chain}
                derivatives |= {lower.name: higher.name for lower, higher in pairwise(chain)}
        aliases = self.aliases()
        read = [warning for document in self.library.documents.values() for warning in document.warnings]
        warnings = [*read, *self.table.undefined.values(), *self.table.borrowed, *self.warnings]
        time = self.time.name if self.time else None
        marks = tuple((owner.name, mark) for m, owner in self.owners.items() for mark in m.declaration.marks)
        ranges = self.ranges()
        return FlatModel(quantities, equations, time, derivatives, resets, aliases, warnings, ranges, marks)

    def warn(self, place: Place, message: str, hint: str = "") -> None:
        self.warnings.append(Diagnostic(place, message, hint, "warning"))

    def value(self, member: Member) -> Node:
        """A variable, in its own units."""
        owner = self.owners[member]
        return symbol(owner.name) if owner is member else conversion(owner, member)(symbol(owner.name))

    def derivative(self, member: Member, bound: list[Member], place: Place) -> tuple[Node, float]:
        """The symbol of a derivative, and the factor to the units that it is written in."""
        owner = self.owners[member]
        factor = conversion(owner, member).factor
        for variable in bound:
            self.time = self.time or self.owners[variable]
            if self.owners[variable] is not self.time:
                message = f"derivatives are taken with respect to both {self.time.name} and {variable.name}"
                hint = "There can be only one variable of integration. If both are time, connect them."
                raise CellMLError.at(place, message, hint)
            factor *= conversion(variable, self.time).factor
        if owner is self.time:
            raise CellMLError.at(place, f"{member.name} is differentiated with respect to itself")
        if not 0 < abs(factor) < math.inf:
            raise CellMLError.at(place, f"the units of the derivative of {member.name} are out of range")
        chain = self.derivatives.setdefault(owner, [])
        while len(chain) < len(bound):
            chain.append(self.names.fresh(owner.name + "'" * (len(chain) + 1)))
        return symbol(chain[len(bound) - 1]), factor

    def quantities(self, owner: Member) -> list[Quantity]:
        """An owner's quantity, and then its derivatives."""
        declared = owner.declaration
        initial = self.initial(owner)
        missing = declared.input_interface if initial is None else ""
        chain = [Quantity(owner.name, declared.units, owner.units, initial, missing, declared.place)]
        for name in self.derivatives.get(owner, ()):
            assert self.time is not None
            units_name = f"{chain[-1].units_name}/{self.time.declaration.units}"
            chain.append(
                Quantity(name, units_name, chain[-1].units / self.time.units, None, "", declared.place)
            )
        return chain

    def initial(self, owner: Member) -> Node | None:
        """The one initial value of a group, in its owner's units."""
        givers = [member for member in owner.group if member.declaration.initial is not None]
        if not givers:
            return None
        givers.sort(key=lambda member: (member is not owner, bool(member.declaration.input_interface)))
        first, *others = [conversion(member, owner)(self.written_initial(member)) for member in givers]
        for member, value in zip(givers[1:], others):
            literals = value.op == first.op == "const"
            if value is first or (literals and math.isclose(value.value, first.value, rel_tol=1e-14)):
                continue
            place = member.declaration.place
            message = f"{member.name} and {givers[0].name} are connected, but have different initial values"
            if not member.declaration.input_interface or givers[0].declaration.input_interface:
                raise CellMLError.at(
                    place, message, f"Remove one. The other is at {givers[0].declaration.place}."
                )
            self.warn(place, message, f"That of {member.name} is ignored, as it is an input.")
        return first

    def written_initial(self, member: Member) -> Node:
        initial, place = member.declaration.initial, member.declaration.place
        if isinstance(initial, float):
            return const(initial)
        siblings = self.members[member.instance]
        if initial is None or initial not in siblings:
            message = f"the initial value {initial!r} of {member.name} is not a number or a variable there"
            raise CellMLError.at(place, message, did_you_mean(str(initial), siblings))
        named = siblings[initial]
        change = named.units.conversion_to(member.units)
        if change and (change.factor, change.offset) != (1, 0):
            message = f"{member.name} takes its initial value from {named.name}, which has other units"
            self.warn(place, message, "The number is copied as it is: only connections convert units.")
        return self.value(named)

    def aliases(self) -> dict[str, Alias]:
        aliases: dict[str, Alias] = {}
        annotated: dict[str, list[Member]] = {}
        for member, owner in self.owners.items():
            if member is not owner:
                change = conversion(owner, member)
                aliases[member.name] = Alias(owner.name, change.factor, change.offset)
            for term in member.declaration.terms:
                annotated.setdefault(term, []).append(member)
        names = {member.name for member in self.owners}
        for term, (member, *others) in annotated.items():
            if term not in names and all(other.group is member.group for other in others):
                aliases[term] = aliases.get(member.name, Alias(member.name))
        return aliases

    def ranges(self) -> dict[str, tuple[float, float]]:
        ranges: dict[str, tuple[float, float]] = {}
        for member, owner in self.owners.items():
            if any(map(math.isfinite, limits := member.declaration.limits)):
                change = conversion(member, owner)
                ends = [change.factor * limit + change.offset for limit in limits]
                low, high = ends if change.factor > 0 else ends[::-1]
                known = ranges.get(owner.name, (low, high))
                ranges[owner.name] = max(low, known[0]), min(high, known[1])
        return ranges


class _Scope:
    """The mathematics of one instance."""

    def __init__(self, model: _Flattener, instance: Instance) -> None:
        self.model = model
        self.instance = instance
        self.place = instance.document.source.place
        self.reader = MathReader(instance.document.source)
        self._members = model.members[instance]
        self._values: dict[str, Node] = {}

    def named(self, name: str, place: Place) -> Member:
        return connections.find(self.model.members, self.instance, name, place)

    def member(self, ci: Element) -> Member:
        name = identifier(ci)
        return self._members.get(name) or self.named(name, self.place(ci))

    def variable(self, ci: Element) -> Node:
        name = identifier(ci)
        if name not in self._values:
            self._values[name] = self.model.value(self.member(ci))
        return self._values[name]

    def derivative(self, derivative: Derivative) -> Node:
        slope, factor = self._slope(derivative)
        return factor * slope

    def _slope(self, derivative: Derivative) -> tuple[Node, float]:
        bound = list(map(self.member, derivative.bound))
        return self.model.derivative(self.member(derivative.variable), bound, self.place(derivative.variable))

    def stake_claims(self) -> None:
        """Mark the variables that stand alone on one side of an equation, or whose derivatives do."""
        for equation in self.instance.component.equations:
            left, *_, right = self.reader.sides(equation)
            if derivative := self.reader.derivative(left):
                self.member(derivative.variable).claim = INTEGRATED
            elif local_name(left) == "ci":
                self.member(left).claim = self.member(left).claim or WRITTEN
            elif derivative := self.reader.derivative(right):
                self.member(derivative.variable).claim = INTEGRATED
            elif local_name(right) == "ci":
                self.member(right).claim = self.member(right).claim or WRITTEN

    def equations(self) -> list[Equation]:
        equations = []
        for element in self.instance.component.equations:
            left, *others = self.reader.sides(element)
            for other in others:
                equations.append(
                    self._equation(left, self.reader.expression(other, self), self.place(element))
                )
        for change in self.instance.component.changes:
            rate = self.model.value(self.named(change.rate, change.place))
            delta = self.named(change.delta, change.place)
            if not delta.claim:  # Mathematics that is written out overrides what a reaction implies.
                equations.append(self._assignment(delta, change.coefficient * rate, change.place))
        return equations

    def _equation(self, left: Element, right: Node, place: Place) -> Equation:
        if local_name(left) == "ci":
            return self._assignment(self.member(left), right, place)
        if derivative := self.reader.derivative(left):
            slope, factor = self._slope(derivative)
            return Equation(slope, (1 / factor) * right, place)
        return Equation(self.reader.expression(left, self), right, place)

    def _assignment(self, member: Member, value: Node, place: Place) -> Equation:
        owner = self.model.owners[member]
        return Equation(
            symbol(owner.name), value if owner is member else conversion(member, owner)(value), place
        )

    def reset(self, rule: ResetRule) -> Reset:
        tested = self.model.value(self.named(rule.test_variable, rule.place))
        value = self.reader.expression(rule.reset_value, self)
        change = self._assignment(self.named(rule.variable, rule.place), value, rule.place)
        test = tested - self.reader.expression(rule.test_value, self)
        return Reset(change.left.value, test, change.right, rule.order, rule.place)
