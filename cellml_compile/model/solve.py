"""From matched equations to one explicit definition for each quantity."""

from __future__ import annotations

from dataclasses import dataclass, field

from cellml_compile.errors import CellMLError, Place
from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.walk import Rewriter
from cellml_compile.model.algebra import is_linear, is_singular, isolate, jacobian, solve_linear
from cellml_compile.model.flat import FlatModel, listed
from cellml_compile.model.graphs import strong_components
from cellml_compile.model.newton import newton, rounding
from cellml_compile.model.parts import Implicit
from cellml_compile.model.structure import Structure

MAX_SIMULTANEOUS = 64
"""The most unknowns in one matrix."""


@dataclass(frozen=True)
class Iteration:
    """Unknowns that Newton's method finds together. Their definitions start from the symbols `starts`."""

    names: list[str]
    starts: list[Node]
    residuals: list[Node]


@dataclass(frozen=True)
class LinearSystem:
    """Unknowns that are solved for together, the matrix that is inverted, and where the equations are."""

    names: list[str]
    matrix: list[list[Node]]
    places: list[Place]

    def complaint(self, when: str) -> tuple[Place, str, str]:
        """The place, message and hint for a matrix that is singular."""
        message = f"the equations for {listed(self.names)} have no solution, or more than one{when}"
        return (
            self.places[0],
            message,
            f"They are not independent: see {listed(list(map(str, self.places)))}.",
        )


@dataclass(frozen=True)
class Solution:
    """Definitions, which form no loop, and those among them that iterate."""

    definitions: dict[str, Node]
    iterations: list[Iteration]
    iterated: set[str]
    systems: list[LinearSystem]
    """Those whose matrix is not made of literals."""
    gaps: dict[str, tuple[Node, Node]]
    """Where a loop was cut open: the residual that closes it, and the size of that residual's terms."""
    implicit: list[str] = field(default_factory=list)
    """The quantities that were solved for together, or by iteration."""


def solve(flat: FlatModel, structure: Structure) -> Solution:
    solution = Solution({}, [], set(), [], {})
    for block in strong_components(structure.uses):
        name = block[0]
        equation = structure.equations[name]
        if len(block) == 1 and name not in structure.uses[name]:
            solution.definitions[name] = equation.right
        elif len(block) == 1 and (value := isolate(equation.left, equation.right, symbol(name))) is not None:
            solution.definitions[name] = value
        else:
            _solve_block(sorted(block), flat, structure, solution)
    for name, equation in structure.equations.items():
        if flat.quantities[name].initial is not None and name not in solution.iterated:
            message = f"{name} is determined by this equation, so its initial value is not used"
            flat.warn(equation.place, message, "Remove the initial value, or else the equation.")
    return solution


def implicit_equations(flat: FlatModel, structure: Structure, solution: Solution) -> tuple[Implicit, ...]:
    """What an edit solves again, and what a saved file holds in the place of the solution."""
    written = {name: structure.equations[name] for name in solution.implicit}
    return tuple(
        Implicit(name, x.left, x.right, flat.quantities[name].initial) for name, x in written.items()
    )


def _solve_block(block: list[str], flat: FlatModel, structure: Structure, solution: Solution) -> None:
    equations = structure.equations
    residuals = {name: equations[name].left - equations[name].right for name in block}
    linear = is_linear(list(residuals.values()), list(map(symbol, block)))
    whole = linear and len(block) <= MAX_SIMULTANEOUS  # Pivoting is more accurate than following a loop.
    torn, following = (block, []) if whole else _tear(block, flat, structure)
    if len(torn) > MAX_SIMULTANEOUS:
        message = f"{listed(torn)} must be solved for together, and the limit is {MAX_SIMULTANEOUS} unknowns"
        raise CellMLError.at(equations[torn[0]].place, message)
    inline = Rewriter()
    for name in following:
        inline.images[symbol(name)] = inline(equations[name].right)
    reduced, unknowns = [inline(residuals[name]) for name in torn], list(map(symbol, torn))
    if linear:
        system = LinearSystem(block, jacobian(reduced, unknowns), [equations[name].place for name in block])
        if any(entry.op != "const" for row in system.matrix for entry in row):
            solution.systems.extend([system] if len(block) > 1 else [])
        elif is_singular([[entry.value for entry in row] for row in system.matrix]):
            raise CellMLError.at(*system.complaint(""))
        values = solve_linear(reduced, unknowns)
    else:
        iteration = Iteration(torn, [symbol(f"#start {name}") for name in torn], reduced)
        values = newton(reduced, unknowns, iteration.starts)
        solution.iterations.append(iteration)
        solution.iterated.update(block)
    if len(block) > 1 or not linear:
        solution.implicit.extend(block)
    if following:
        closing = [residuals[name] for name in torn]
        solution.gaps.update(zip(torn, zip(closing, rounding(closing, list(map(symbol, block))))))
    solution.definitions.update(zip(torn, values))
    solution.definitions.update((name, equations[name].right) for name in following)


def _tear(block: list[str], flat: FlatModel, structure: Structure) -> tuple[list[str], list[str]]:
    """A few unknowns of a loop, and an order in which the rest follow from them explicitly.

    An unknown with a guess is always among the few, as the guess may be what selects the root.
    """
    waiting = {name: set(structure.uses[name]) for name in block}
    users: dict[str, list[str]] = {name: [] for name in block}
    for name in block:
        waiting[name] = {other for other in waiting[name] if other in users}
        for other in waiting[name]:
            users[other].append(name)
    torn = [name for name in block if name in waiting[name] or flat.quantities[name].initial is not None]
    following: list[str] = []
    ready, settled = list(torn), set(torn)
    spare = iter(sorted(block, key=lambda name: -len(users[name])))
    while len(settled) < len(block):
        if not ready:
            ready = [next(name for name in spare if name not in settled)]
            torn += ready
            settled.update(ready)
        known = ready.pop()
        for name in users[known]:
            waiting[name].discard(known)
            if not waiting[name] and name not in settled:
                following.append(name)
                settled.add(name)
                ready.append(name)
    return torn, following
