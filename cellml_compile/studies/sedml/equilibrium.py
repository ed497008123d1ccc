"""Finds a state at which every rate is zero, by implicit Euler steps that grow until they are Newton's.

Unlike Newton's method alone, that keeps what the model conserves, such as the sum of a Markov chain.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.stepper import Stepper

_MOST_STEPS = 5000
_LARGEST_CHANGE = 0.1
"""Of a state in one step, as a share of the largest that it has been."""
_ROUNDING = 1e-14


def equilibrium(stepper: Stepper, state: Array, parameters: Mapping[str, float]) -> Array:
    peak, step = np.abs(state), None
    rates, slopes = stepper.rhs(0, state, parameters), stepper.jacobian(0, state, parameters)
    for _ in range(_MOST_STEPS):
        if np.all(np.abs(rates) <= _ROUNDING * np.abs(slopes) @ np.maximum(np.abs(state), _ROUNDING * peak)):
            return state
        step = step or 0.01 / (np.abs(slopes).max() or 1.0)
        with np.errstate(all="ignore"):
            try:
                change = np.linalg.solve(np.eye(len(state)) / step - slopes, rates)
            except np.linalg.LinAlgError:
                change = np.full_like(state, np.nan)
            size = np.maximum(peak, 1e-6 * peak.max() or 1e-6)
            after = stepper.rhs(0, state + change, parameters)
        if not (np.all(np.abs(change) <= _LARGEST_CHANGE * size) and np.isfinite(after).all()):
            step /= 3
            continue
        state, rates, step = state + change, after, min(1.5 * step, 1e100)
        peak, slopes = np.maximum(peak, np.abs(state)), stepper.jacobian(0, state, parameters)
    raise SimulationError("no state is found at which every rate is zero")
