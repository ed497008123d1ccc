"""What a stepper's runs have cost and which were found right, so that their checks stay a small share of the work.

Costs are reckoned from counts of steps, not timed, so the same calls always get the same checks.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cellml_compile.runtime.arrays import Array

SHARE = 0.02
"""Of the work, which checks may take beyond those that every new run gets."""
_MOST_KEPT = 4096


def step_seconds(states: int) -> float:
    """Of one cell, or of one vector of cells."""
    return 4.5e-9 * (states + 2)


def audit_seconds(states: int, tries: int, samples: int) -> float:
    return 4.5e-7 * (states + 4) * tries + 8e-9 * (states + 10) * samples + 3e-4


@dataclass
class Budget:
    work: float = 0.0
    spent: float = 0.0
    waiting: dict[Hashable, Any] = field(default_factory=dict)
    """The watch of the latest run of one cell, by where that run ended. The next may continue it."""
    brief: Counter[Hashable] = field(default_factory=Counter)
    """For each build and step, how many runs in a row were too short to show anything."""
    verdicts: dict[Hashable, Any] = field(default_factory=dict)
    """What a trial beat has shown of those."""
    _cleared: dict[Hashable, tuple[float, Array, Array]] = field(default_factory=dict)

    @property
    def credit(self) -> float:
        return SHARE * self.work - self.spent

    def clear(self, key: Hashable, duration: float, low: Array, high: Array) -> None:
        """Note that a run was well within the limits, and the range of its states."""
        longest, lowest, highest = self._cleared.get(key, (0.0, low, high))
        if len(self._cleared) >= _MOST_KEPT:
            self._cleared = {}
        slack = 0.02 * np.maximum(np.abs(low), np.abs(high))
        self._cleared[key] = (
            max(longest, duration),
            np.minimum(lowest, low - slack),
            np.maximum(highest, high + slack),
        )

    def is_cleared(self, key: Hashable, duration: float, state: Array) -> bool:
        longest, low, high = self._cleared.get(key, (-1.0, state, state))
        return duration <= 1.01 * longest and bool(((low <= state) & (state <= high)).all())
