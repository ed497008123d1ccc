"""Backward Euler, decoupled as in Cooper, Spiteri and Mirams (2015)."""

from __future__ import annotations

from cellml_compile.expr.blocks import repeat
from cellml_compile.expr.node import NAN, ONE, TRUE, ZERO, Node
from cellml_compile.expr.ops import select, smallest
from cellml_compile.expr.sparse import SparseLU
from cellml_compile.expr.walk import dependents
from cellml_compile.methods.problem import Problem, Updates
from cellml_compile.methods.registry import method

_MOST_TURNS = 30
_TOLERANCE = 1e-6
"""On Newton's last correction. The error that it leaves is about the square of that."""


def _newton(problem: Problem, unknowns: list[Node], known: Updates, dt: Node) -> Updates:
    """Solve `x = y + dt f(x)`. The first unknown is NaN if that fails, which ends the run."""
    system, index = problem.system, {y: i for i, y in enumerate(unknowns)}
    start, variables = system.equations.starting_point(), system.equations.model.variables
    floors = [abs(start[y]) + (1e-4 if variables[y.value].dimensionless else 1e-30) for y in unknowns]

    def turn(values: list[Node]) -> tuple[list[Node], Node]:
        count, guess = values[0], values[2:]
        stage = problem.at(known | dict(zip(unknowns, guess)), dt)
        matrix = {(i, i): ONE for i in index.values()}
        for y, i in index.items():
            for x, slope in system.jacobian[y].items():
                if x in index:
                    matrix[i, index[x]] = matrix.get((i, index[x]), ZERO) - dt * stage(slope)
        residuals = [(y - x) + dt * stage(problem.rates[y]) for y, x in zip(unknowns, guess)]
        steps = SparseLU(len(unknowns), matrix).solve(residuals)
        converged = TRUE
        for x, step, floor in zip(guess, steps, floors):
            converged &= abs(step) <= _TOLERANCE * (abs(x) + floor)
        better = [x + step for x, step in zip(guess, steps)]
        return [count + 1, select(converged, 0, NAN), *better], ~converged & (count < _MOST_TURNS)

    _, spoilt, first, *others = repeat([1, 0, *unknowns], turn)
    return dict(zip(unknowns, [first + spoilt, *others]))


@method("be", order=1, work=3.0)
def backward_euler(problem: Problem, dt: Node) -> Updates:
    """Advance the potential, then what is linear and depends on it alone, then the rest by Newton's method."""
    system, rates = problem.system, problem.rates
    updates = {
        y: y + dt * rate / (1 - dt * smallest([system.diagonal[y], ZERO]))
        for y, rate in rates.items()
        if y.value == system.equations.model.voltage
    }
    linear = {y: system.linear[y] for y in rates if y in system.linear and y not in updates}
    coefficients = [part for pair in linear.values() for part in pair]
    coupled = dependents(coefficients, (y for y in system.equations.rates if y not in updates))
    end = problem.at(updates, dt)
    for y, pair in linear.items():
        if coupled.isdisjoint(pair):
            source, slope = map(end, pair)
            updates[y] = y + (source + slope * y) * (dt / (1 - dt * slope))
    unknowns = [y for y in rates if y not in updates]
    return updates | (_newton(problem, unknowns, updates, dt) if unknowns else {})
