"""Linear stability along a run: which steps its Jacobians allow, and which states are in the way.

A step `h` that follows some states along their own linearisation, and the rest by Euler, multiplies a small
disturbance by `I + h P J`. `P` is diagonal: `phi(h J[i, i])` for those states, and 1 for the rest.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array

_LEAST_DAMPING = 0.1
"""A mode that decays counts as damped by this share of its size. One that crosses the imaginary axis for a moment
would otherwise allow no step at all."""
_LEAST_EFFECT = 0.03
"""Following a state is of no use if it slows a mode by less than this share."""
_PRECISION = 1.005


class Limit(NamedTuple):
    step: float
    """Infinite if every step that was looked at is stable."""
    moment: int
    """The index of the Jacobian that sets it."""


class Culprit(NamedTuple):
    state: int
    limit: Limit
    """The largest stable step while Euler still advances this state."""
    share: float
    """Its share in the mode that sets the limit."""


def euler_steps(eigenvalues: np.ndarray[Any, Any]) -> Array:
    """For each eigenvalue, the largest step at which Euler does not amplify its mode. Growing modes set none."""
    size, decays = np.abs(eigenvalues), eigenvalues.real < 0
    with np.errstate(all="ignore"):
        steps = 2 * np.maximum(-eigenvalues.real / size, _LEAST_DAMPING) / size
    return np.where(decays, steps, math.inf)


def shares(matrix: Array) -> Array:
    """Each state's share in the mode that allows Euler the shortest step.

    It is the product of the state's entries in the right and left eigenvectors, which no change of units moves.
    """
    eigenvalues, right = np.linalg.eig(matrix)
    mode = int(np.argmin(euler_steps(eigenvalues)))
    try:
        weights = np.abs(right[:, mode] * np.linalg.inv(right)[mode])
    except np.linalg.LinAlgError:
        weights = np.zeros(1)
    if not 0 < weights.sum() < 1e8:  # The matrix lacks a full set of eigenvectors.
        weights = 1 / (np.abs(np.diag(matrix) - eigenvalues[mode]) + 1e-9 * abs(eigenvalues[mode]) + 1e-100)
    result: Array = weights / weights.sum()
    return result


def _phi(exponents: Array) -> Array:
    """As in `grl1`, which follows growth only so far."""
    limited = np.where(exponents == 0, 1e-300, np.minimum(exponents, 1.0))
    result: Array = np.expm1(limited) / limited
    return result


def _tamed(jacobians: Array, followed: Collection[int], step: float) -> Array:
    """`P J`, for one Jacobian or many."""
    rows, tamed = list(followed), jacobians.copy()
    tamed[..., rows, :] *= _phi(step * jacobians[..., rows, rows])[..., None]
    return tamed


def _room(jacobians: Array, followed: Collection[int], step: float) -> Array:
    """For each Jacobian, a number that is at least 1 where the step is stable."""
    room: Array = euler_steps(np.linalg.eigvals(_tamed(jacobians, followed, step))).min(axis=-1) / step
    return room * (1 + 1e-9)


def stable_step(jacobians: Array, followed: Collection[int], longest: float) -> Limit:
    """The largest step that is stable throughout, with the states in `followed` taken as `grl1` takes them."""
    # Where each state alone is stiffest, a limit is quickly found that few other moments lower.
    diagonal = np.einsum("tii->ti", jacobians)
    likely, limit = np.unique(diagonal.argmin(axis=0)), Limit(math.inf, 0)
    for moments in (likely, np.arange(len(jacobians))):
        while len(moments):
            room = _room(jacobians[moments], followed, step := min(limit.step, longest))
            if room.min() >= 1:
                break
            worst = int(moments[room.argmin()])
            limit = Limit(_bisected(jacobians[worst], followed, step), worst)
            moments = moments[room < 1]
    return limit


def _bisected(jacobian: Array, followed: Collection[int], unstable: float) -> float:
    stable = unstable
    while (room := float(_room(jacobian, followed, stable))) < 1:
        unstable, stable = stable, stable * min(room, 0.9)
    while unstable > _PRECISION * stable:
        middle = math.sqrt(stable) * math.sqrt(unstable)
        stable, unstable = (middle, unstable) if _room(jacobian, followed, middle) >= 1 else (stable, middle)
    return stable


def culprits(jacobians: Array, step: float, followed: Collection[int] = ()) -> list[Culprit]:
    """The states that must be followed too for a step to be stable, the stiffest first.

    A mode that lies among states that are followed already, as a tightly coupled pair's does, stays unstable.
    """
    followed, found = list(followed), []
    moments, is_whole = np.arange(len(jacobians)), True
    while True:
        room = _room(jacobians[moments], followed, step)
        moments = moments[np.argsort(room, kind="stable")[: np.count_nonzero(room < 1)]]
        culprit = next(filter(None, (_culprit(jacobians, int(at), followed, step) for at in moments)), None)
        if culprit:
            found.append(culprit)
            followed.append(culprit.state)
            is_whole = False
        elif is_whole:
            return found
        else:  # Following a state can upset a moment that was stable.
            moments, is_whole = np.arange(len(jacobians)), True


def _culprit(jacobians: Array, moment: int, followed: list[int], step: float) -> Culprit | None:
    """The state whose following would do most for the least stable mode of a moment."""
    jacobian = jacobians[moment]
    weights = shares(_tamed(jacobian, followed, step))
    effects = weights * (1 - _phi(step * np.diag(jacobian)))
    effects[followed] = 0
    if effects[state := int(effects.argmax())] < _LEAST_EFFECT:
        return None
    return Culprit(state, Limit(_bisected(jacobian, followed, step), moment), float(weights[state]))
