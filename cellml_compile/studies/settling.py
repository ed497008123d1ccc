"""Says whether beats repeat, in a way that no choice of units can mislead."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cellml_compile.runtime.arrays import Array

_LARGEST = 200.0
"""A state's change counts as it is up to this size, and in proportion beyond."""
_LEAST_SIZE = 1e-2
"""A state that has dwindled keeps this share of its largest value as its size."""
_FADING = 1e-4
"""An alternation that loses more than this share of itself per cycle is dying out, and is no cycle."""
_WAY_TO_GO = 1e3
"""How far a state may still be from where it is heading, in tolerances of its size."""
_NOISE = 10.0
"""A change counts from this many times what rounding alone does to a beat."""


class Criterion:
    """Made from a row of states for each of many times in a beat."""

    def __init__(self, samples: Array, tolerance: float) -> None:
        self.tolerance = tolerance
        self._peaks = np.abs(samples).max(axis=0)
        self._swings = np.abs(samples - np.linspace(samples[0], samples[-1], len(samples))).max(axis=0)
        self._noise = np.zeros_like(self._peaks)

    def allow_for(self, noise: Array) -> None:
        """A state that holds nothing but rounding errors never repeats."""
        self._noise = np.maximum(self._noise, _NOISE * np.abs(noise))

    def scale(self, state: Array) -> Array:
        """How large each state gets."""
        return self._usable(np.maximum(self._peaks, np.abs(state)))

    def sizes(self, state: Array) -> Array:
        """How large each state is in the beats around this one."""
        return self._usable(np.max([np.abs(state), self._swings, _LEAST_SIZE * self._peaks], axis=0))

    def _usable(self, sizes: Array) -> Array:
        return np.where(sizes > 1e-290, np.maximum(sizes, self._noise / self.tolerance), 1.0)

    def changes(self, states: Sequence[Array], beats: int) -> Array:
        """Each state's change over the last beats. That of a state below 1 is relative."""
        sizes = self.sizes(states[-1])
        changes: Array = (states[-1] - states[-1 - beats]) / sizes * np.clip(sizes, 1, _LARGEST)
        return changes

    def change(self, states: Sequence[Array], beats: int) -> float:
        return float(np.linalg.norm(self.changes(states, beats)))

    def lagged(self, states: Sequence[Array], longest: int) -> list[float]:
        """The `change` over 1, 2 and more beats, as far as there are states."""
        rows, sizes = np.array(states), self.sizes(states[-1])
        changes = (rows[-1] - rows[-2 : -2 - longest : -1]) / sizes * np.clip(sizes, 1, _LARGEST)
        lengths: list[float] = np.linalg.norm(changes, axis=1).tolist()
        return lengths

    def period(self, states: Sequence[Array], longest: int) -> int | None:
        """The beats in the cycle that consecutive states end on, if they do."""
        changes = self.lagged(states, longest)
        for shorter, change in enumerate(changes):
            if change < min(self.tolerance, _FADING * min(changes[:shorter], default=np.inf)):
                return None if self._creeps(states, shorter + 1) else shorter + 1
        return None

    def _creeps(self, states: Sequence[Array], beats: int) -> bool:
        """Whether a state moves little only because it is slow, and has far to go."""
        sizes = self.sizes(states[-1])
        last = (states[-1] - states[-1 - beats]) / sizes
        moving = np.abs(last) > self.tolerance / _LARGEST
        if len(states) <= 2 * beats:
            return bool(moving.any())
        before = (states[-1 - beats] - states[-1 - 2 * beats]) / sizes
        return bool((moving & (last**2 > _WAY_TO_GO * self.tolerance * np.abs(before - last))).any())
