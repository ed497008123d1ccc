"""Finds the variable that holds a model's own stimulus current."""

from __future__ import annotations

import re
from collections.abc import Mapping

from cellml_compile.expr.walk import symbol_names
from cellml_compile.model.graphs import reachable
from cellml_compile.model.model import Model

_SOUNDS_LIKE = re.compile(r"(?i)^(i_?)?(stim(ulus)?|st|app(l|lied)?|ext|inj|pulse)(_?current)?$")
_MOST_CANDIDATES = 24


def find_stimulus(model: Model) -> str | None:
    if model.voltage is None or model.named_stimulus is False:
        return None
    return declared_stimulus(model) or likely_stimulus(model)


def declared_stimulus(model: Model) -> str | None:
    """The one that the user names, or else the file."""
    if model.named_stimulus:
        return model.named_stimulus
    alias = model.aliases.get("membrane_stimulus_current")
    return alias.target if alias and alias.target in model.equations else None


def likely_stimulus(model: Model) -> str | None:
    """The variable through which time reaches the potential, or failing that one that is named as a stimulus."""
    if model.voltage is None or model.voltage not in model.rates or model.time is None:
        return None
    uses = {name: symbol_names([equation]) for name, equation in model.equations.items()}
    rates = {name: symbol_names([rate]) for name, rate in model.rates.items()}
    timed, stateful = {model.time}, set(model.rates)
    for name, used in uses.items():
        for group in (timed, stateful):
            if not group.isdisjoint(used):
                group.add(name)
    feeding = reachable(rates[model.voltage], uses)
    free = [name for name in uses if name in feeding and name not in stateful]
    named = [name for name in free if _SOUNDS_LIKE.match(name.rpartition(".")[2])]

    def freed(candidate: str) -> list[str]:
        """The states that time no longer reaches without this variable."""
        cut: Mapping[str, list[str]] = {**uses, candidate: []}
        return [
            y
            for y, used in rates.items()
            if not timed.isdisjoint(used) and model.time not in reachable(used, cut)
        ]

    reach = {name: freed(name) for name in [name for name in free if name in timed][-_MOST_CANDIDATES:]}
    gateways = [name for name in reversed(reach) if model.voltage in reach[name]]
    best = max(gateways, key=lambda name: (len(reach[name]), name in named), default=None)
    return best or max(reversed(named), key=timed.__contains__, default=None)
