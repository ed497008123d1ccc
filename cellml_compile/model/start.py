"""The start of a run: initial values that name variables, and the points that Newton's method starts from."""

from __future__ import annotations

import math
from collections.abc import Callable, Container
from functools import partial
from typing import Any

import numpy as np

from cellml_compile.errors import CellMLError
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.node import ZERO, Node, const, symbol
from cellml_compile.expr.walk import Rewriter, substitute, symbol_names
from cellml_compile.model.algebra import is_singular
from cellml_compile.model.branches import same_root
from cellml_compile.model.flat import FlatModel, listed
from cellml_compile.model.graphs import reachable, strong_components
from cellml_compile.model.solve import Iteration, Solution

_TRIAL_STARTS = (1.0, 0.0, 0.1, 10.0, 1e-3, 1e3, 1e-6, 1e6, 1e-9, -1.0, -0.1, -10.0, -100.0)


def resolve_start(
    flat: FlatModel, solution: Solution, given: dict[str, Node], states: list[str]
) -> tuple[dict[str, Node], dict[str, Node]]:
    """The definitions of constants and computed quantities in order, and each state's initial value.

    `given` holds the initial values of states and constants as written. One that names a quantity which
    varies is replaced by that quantity's value at time zero.
    """
    definitions = given | solution.definitions
    if flat.time is not None:
        definitions[flat.time] = ZERO
    moving = {*states, flat.time}
    implicit = bool(solution.iterations or solution.systems or solution.gaps)
    if not implicit and all(value.op == "const" for value in given.values()):
        equations = {name: value for name, value in definitions.items() if name not in moving}
        return equations, {name: given[name] for name in states}

    needs = {name: symbol_names([value]) for name, value in definitions.items()}
    guesses = {
        name: guess
        for iteration in solution.iterations
        for name in iteration.names
        if (guess := flat.quantities[name].initial) is not None
    }
    for iteration in solution.iterations:
        inputs = symbol_names(guesses[name] for name in iteration.names if name in guesses)
        inputs += [other for name in iteration.names for other in needs[name]]
        needs |= dict.fromkeys(iteration.names, inputs)
    order = _ordered(flat, needs)
    if implicit:
        varying = set(moving)
        for name in order:
            if name not in given and not varying.isdisjoint(needs[name]):
                varying.add(name)
        _try_out(flat, definitions, order, solution, guesses, varying)

    wanted = reachable(given, needs)
    at_start = Rewriter()
    for name in order:
        if name in given:
            definitions[name] = at_start(definitions[name])
        elif not moving.isdisjoint(symbol_names([definitions[name]])):
            moving.add(name)
        if name in moving and name in wanted:
            at_start.images[symbol(name)] = (
                definitions[name] if name in given else at_start(definitions[name])
            )
    initial = {name: definitions.pop(name) for name in states}
    return {name: definitions[name] for name in order if name in definitions and name != flat.time}, initial


def _ordered(flat: FlatModel, needs: dict[str, list[str]]) -> list[str]:
    order = []
    for name, *others in strong_components(needs):
        if others or name in needs[name]:
            culprit = next(each for each in (name, *others) if flat.quantities[each].initial is not None)
            message = f"the initial value of {culprit} depends on itself"
            hint = f"The loop runs through {listed([name, *others])}. Give one of them a number."
            raise CellMLError.at(flat.quantities[culprit].place, message, hint)
        order.append(name)
    return order


def _try_out(
    flat: FlatModel,
    definitions: dict[str, Node],
    order: list[str],
    solution: Solution,
    guesses: dict[str, Node],
    varying: Container[str | None],
) -> None:
    """At the initial state, find the root that each iteration is to start from, and check each loop."""
    iteration_of = {name: iteration for iteration in solution.iterations for name in iteration.names}
    values: dict[str, Any] = {}

    def value_of(nodes: list[Node], more: dict[Node, Any]) -> list[Any]:
        return evaluate(nodes, {symbol(name): values.get(name) for name in symbol_names(nodes)} | more)

    for name in order:
        if name in values:
            continue
        if name not in iteration_of:
            [values[name]] = value_of([definitions[name]], {})
            continue
        names, starts = iteration_of[name].names, iteration_of[name].starts
        nodes = [definitions[each] for each in names]
        written = [float(value_of([guesses[each]], {})[0]) if each in guesses else math.nan for each in names]
        start = _find_root(flat, iteration_of[name], written, partial(value_of, nodes))
        values.update(zip(names, start))
        nodes = substitute(nodes, dict(zip(starts, map(const, start))))
        if np.isfinite(value_of(nodes, {})).all():
            residuals = iteration_of[name].residuals
            origin = {symbol(each): float(values[each]) for each in (*symbol_names(residuals), *names)}
            moving = [each for each in origin if each.value in varying]
            nodes = same_root(residuals, list(map(symbol, names)), origin, moving)
        definitions.update(zip(names, nodes))
    for system in solution.systems:
        if is_singular([value_of(row, {}) for row in system.matrix]):
            flat.warn(*system.complaint(", at the initial state"))
    for name, closing in solution.gaps.items():
        gap, size = value_of(list(closing), {})
        if abs(gap) > 1e-6 * size + 1e-14:
            message = f"the loop of equations through {name} amplifies rounding too much to be solved"
            hint = "Solve each equation of the loop for another of its variables, so that errors shrink."
            raise CellMLError.at(flat.quantities[name].place, message, hint)


def _find_root(
    flat: FlatModel, iteration: Iteration, guess: list[float], run: Callable[[dict[Node, Any]], list[Any]]
) -> Any:
    """The root near the file's guess, which is NaN where it gives none, or else one found by trial."""
    names, place = iteration.names, flat.quantities[iteration.names[0]].place
    spread = 1 + np.arange(len(names))[:, None] / 7  # Equal unknowns often make a Jacobian singular.
    blind = spread * np.array(_TRIAL_STARTS)
    known = np.isfinite(guess)[:, None]
    guided = np.where(known, np.array(guess)[:, None], blind[:, :1] if known.all() else blind)
    for points in (guided, blind) if known.any() else (blind,):
        found = np.array(
            [np.broadcast_to(x, points.shape[1]) for x in run(dict(zip(iteration.starts, points)))]
        )
        if roots := [root for root in found.T if np.isfinite(root).all()]:
            break
    else:
        message = f"Newton's method finds no solution for {listed(names)} at the initial state"
        flat.warn(place, message, "Check that the equations have one, and give a guess as an initial value.")
        return guided[:, 0]
    noise = 1e-12 * np.abs(roots).max() + 1e-14
    best = min(roots, key=lambda root: bool((root < -noise).any()))  # Most unknowns are amounts.
    if not np.allclose(roots, best, rtol=1e-6, atol=noise):
        chosen = listed([f"{name} = {value:.6g}" for name, value in zip(names, best)])
        message = f"the equations for {listed(names)} have more than one solution, and {chosen} is used"
        flat.warn(place, message, "To choose, give a guess as an initial value.")
    return best
