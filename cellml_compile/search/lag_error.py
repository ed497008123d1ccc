"""Estimates the error of letting some states take longer steps, without building that method.

A state with a long step is seen late by the others. That lag, times how fast the state moves, disturbs their rates,
and the model's linearisation along a beat carries the disturbance to every state. One pass does all the estimates.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.studies.stiffness import Beat

Kind = Literal["held", "exact", "first order"]
_SAMPLING = 1 / 6
"""A long step reads what drives it at one moment. A sudden change then comes up to half a step early or late, which
is counted as a lag of this share of the step."""


class LongStep(NamedTuple):
    states: tuple[int, ...]
    kind: Kind
    length: float


def _lag_times(step: LongStep, jacobian: Array, moves: Array) -> Array:
    """How far behind the states are seen, for a given movement in unit time."""
    if step.kind != "exact":
        return step.length / 2 * moves
    # A mode of rate r that follows a ramp is late by h/2 coth(r h/2) - 1/r, which is near h (r h)/(12 + 2 r h).
    decay = -step.length * jacobian[np.ix_(step.states, step.states)]
    late = np.linalg.solve(12 * np.eye(len(decay)) + 2 * decay, decay @ moves)
    return np.asarray(step.length * (late + _SAMPLING * (moves - 2 * late)))


def lag_errors(beat: Beat, steps: Sequence[LongStep]) -> Array:
    """The relative L2 error that each long step (a column) causes in each state (a row)."""
    size = beat.states.shape[1]
    errors, squares = np.zeros((size, len(steps))), np.zeros((size, len(steps)))
    growth = np.maximum(beat.eigenvalues.real.max(axis=1), 0)
    for at in range(1, len(beat.times)):
        jacobian, moves = beat.jacobians[at], beat.states[at] - beat.states[at - 1]
        for column, step in enumerate(steps):
            own = list(step.states)
            disturbance = jacobian[:, own] @ _lag_times(step, jacobian, moves[own])
            disturbance[own] *= step.kind == "held"
            errors[:, column] -= disturbance
        elapsed = beat.times[at] - beat.times[at - 1]
        # Backward Euler, in pieces that are short beside any growth.
        pieces = min(int(4 * elapsed * growth[at]) + 1, 64)
        onward = np.linalg.inv(np.eye(size) - elapsed / pieces * jacobian)
        errors = np.linalg.matrix_power(onward, pieces) @ errors
        squares += beat.weights[at] * errors**2
    sizes = beat.weights @ beat.states**2
    return np.asarray(np.sqrt(squares / np.maximum(sizes, 1e-300)[:, None]))
