"""Reads a split that a user gives: fast parts, each a list of transitions such as "a-b"."""

from __future__ import annotations

from collections.abc import Sequence

from cellml_compile.analysis import closed_forms
from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.closed_forms import Edge
from cellml_compile.errors import UsageError

Parts = tuple[tuple[Edge, ...], ...]


def _names(label: str) -> tuple[str, str]:
    return label, label.rpartition(".")[2]


def _text(chain: Chain, edge: Edge) -> str:
    return "-".join(_names(chain.labels[place])[1] for place in reversed(edge))


def _find(transition: str, chains: Sequence[Chain]) -> tuple[int, Edge]:
    """Its chain's number, and its place there."""
    source, to = transition.split("-")
    found = [
        (number, edge)
        for number, chain in enumerate(chains)
        for edge in chain.rates
        if to in _names(chain.labels[edge[0]]) and source in _names(chain.labels[edge[1]])
    ]
    if len(found) > 1:
        example = "-".join(chains[found[0][0]].labels[place] for place in reversed(found[0][1]))
        raise UsageError(f"option split: several chains have {transition}. Use full names, as in {example}.")
    if not found:
        near = [chain for chain in chains if any({source, to} & {*_names(each)} for each in chain.labels)]
        known = ", ".join(_text(chain, edge) for chain in near or chains for edge in chain.rates)
        advice = f"Choose from {known}." if known else "The model has no Markov chain: leave the option out."
        raise UsageError(f"option split: there is no transition {transition}. {advice}")
    return found[0]


def given_parts(parts: Sequence[Sequence[str]], chains: Sequence[Chain]) -> dict[int, Parts]:
    """The fast parts of each chain that is mentioned, by its number."""
    found: dict[int, Parts] = {}
    seen: set[tuple[int, Edge]] = set()
    for part in parts:
        edges: dict[int, list[Edge]] = {}
        for transition in part:
            if (place := _find(transition, chains)) in seen:
                raise UsageError(f"option split names {transition} twice")
            seen.add(place)
            edges.setdefault(place[0], []).append(place[1])
        for number, own in edges.items():
            if closed_forms.cost(own) is None:
                raise UsageError(
                    f"option split: the part {','.join(_text(chains[number], edge) for edge in own)} has no closed "
                    "form. A part may have no cycle, other than lone pairs of states that exchange, and no path of "
                    f"more than {closed_forms.LONGEST_PATH} states. Divide it with /."
                )
            found[number] = (*found.get(number, ()), tuple(own))
    return found
