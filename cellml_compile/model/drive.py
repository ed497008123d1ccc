"""What drives a model from outside: time, the states that only keep time, and what follows from them alone."""

from __future__ import annotations

import re
from collections.abc import Iterable

from cellml_compile.expr.node import ZERO
from cellml_compile.expr.walk import symbol_names
from cellml_compile.model.graphs import reachable
from cellml_compile.model.model import Model

_STIMULUS = re.compile(r"(?i)([ij]_?)?(stim(ulus)?|st|app(l|lied)?|ext|inj|pulse|pace)(_?current)?")


def sounds_like_stimulus(name: str) -> bool:
    return _STIMULUS.fullmatch(name.rpartition(".")[2]) is not None


class Drive:
    """Sorts a model's names by what they depend on. The `moving` states are never taken for clocks."""

    def __init__(self, model: Model, moving: Iterable[str] = ()) -> None:
        self.uses = {name: symbol_names([equation]) for name, equation in model.equations.items()}
        self.rates = {name: symbol_names([rate]) for name, rate in model.rates.items()}
        self.needs = self.uses | {name: list(used) for name, used in self.rates.items()}
        """What each name follows, a state through its rate and its resets."""
        for reset in model.resets:
            self.needs[reset.variable] += symbol_names([reset.test, reset.value])
        self._users: dict[str, list[str]] = {}
        for name, used in self.needs.items():
            for other in used:
                self._users.setdefault(other, []).append(name)

        constant = self.uses.keys() - self.after([*model.rates, model.time or ""])
        ticking = {reset.variable for reset in model.resets}
        ticking |= {y for y, rate in model.rates.items() if rate is not ZERO and constant >= {*self.rates[y]}}
        self.stateful = self.after([*(model.rates.keys() - ticking), *moving])
        """The states that are no clocks, and all that follows one."""
        self.clocks = [name for name in model.rates if name not in self.stateful]
        """States that follow only time and each other, by resets or at a constant rate."""
        self.timed = self.after([model.time or "", *self.clocks]) - self.stateful
        """Time, the clocks, and what follows them and no other state."""

    def after(self, names: Iterable[str]) -> set[str]:
        return reachable(names, self._users)

    def states_of(self, name: str) -> list[str]:
        """The state itself, or those that a variable is computed from."""
        used = reachable([name], self.uses)
        return [y for y in self.rates if y in used]

    def inputs(self, states: Iterable[str]) -> list[str]:
        """The clocks and the variables that enter these states' rates and follow no state, in order."""
        feeding = reachable([name for y in states for name in self.rates[y]], self.uses)
        return [name for name in (*self.clocks, *self.uses) if name in feeding and name not in self.stateful]
