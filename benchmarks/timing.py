"""Interleaved timings, and the tables that report them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from benchmarks.models import SHORT_NAMES
from benchmarks.needs import Missing

Timer = Callable[[], float]
"""Does some work, and returns what it cost."""


@dataclass(frozen=True)
class Effort:
    quick: bool
    only: Sequence[str] = ()
    """Parts of the names of the cases to run. With none, all are."""

    @property
    def rounds(self) -> int:
        return 3 if self.quick else 7

    def some(self, choices: Iterable[str]) -> list[str]:
        """The cases that were asked for, or the first of them if it is to be quick."""
        choices = list(choices)
        for part in self.only:
            if not any(_is_part(part, choice) for choice in choices):
                listed = (
                    f"it has {', '.join(choices)}" if len(choices) < 60 else f"none of its {len(choices)}"
                )
                raise Missing(f"no name in this section contains {part!r}: {listed}")
        chosen = [
            each for each in choices if not self.only or any(_is_part(part, each) for part in self.only)
        ]
        return chosen[:1] if self.quick else chosen

    def interleave(self, timers: Mapping[str, Timer]) -> dict[str, np.ndarray]:
        """Each timer's costs, a round at a time, so that a change of load falls on all alike."""
        costs: dict[str, list[float]] = {label: [] for label in timers}
        for turn in range(self.rounds):
            for label in reversed(timers) if turn % 2 else timers:
                costs[label].append(timers[label]())
        return {label: np.array(values) for label, values in costs.items()}


def _is_part(part: str, name: str) -> bool:
    def plain(text: str) -> str:
        return re.sub("[^a-z0-9]", "", text.lower())

    return any(plain(part) in plain(each) for each in (name, SHORT_NAMES.get(name, name)))


def fastest(costs: Mapping[str, np.ndarray], labels: Iterable[str]) -> str:
    return min(labels, key=lambda label: np.median(costs[label]))


def geometric_mean(ratios: Iterable[np.ndarray]) -> np.ndarray:
    """Over models, for each round."""
    return np.exp(np.mean(np.log(list(ratios)), axis=0))


def figure(values: float | np.ndarray) -> str:
    """The median, to three digits."""
    value = float(np.median(values))
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return f"{float(f'{value:.3g}'):,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def spread(values: np.ndarray) -> str:
    return f"{figure(values)} ({figure(values.min())}–{figure(values.max())})"


@dataclass
class Table:
    header: Sequence[str]
    rows: list[Sequence[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    good: bool = True

    def add(self, *cells: str) -> None:
        self.rows.append([*cells, *[""] * (len(self.header) - len(cells))])

    def require(self, holds: bool, otherwise: str) -> None:
        """A check of correctness, which decides the exit status."""
        if not holds:
            self.good = False
            self.notes.append(f"**Wrong:** {otherwise}.")

    def __str__(self) -> str:
        lines = [f"| {' | '.join(row)} |" for row in (self.header, ["---"] * len(self.header), *self.rows)]
        return "\n".join(lines + [""] * bool(self.notes) + [f"- {note}" for note in self.notes])


@dataclass(frozen=True)
class Result:
    """What a section gives if it is not one table."""

    text: str
    good: bool = True

    def __str__(self) -> str:
        return self.text


def tally(checks: Iterable[tuple[bool, str]]) -> Result:
    """Prints each check as it ends."""
    verdicts = []
    for good, line in checks:
        verdicts.append(good)
        print("ok  " if good else "FAIL", line, flush=True)
    return Result(f"{sum(verdicts)} passed, {len(verdicts) - sum(verdicts)} failed", all(verdicts))
