"""The exponential of a part of a generator, in closed form.

A part has one if its transitions form no cycle, apart from pairs of states that exchange with each other
alone. Its Laplace transform then follows by substitution, as a sum of products of `1/(s + q)`. Each product
is the transform of one function, `E(q0, ..., qn)`: the convolution of the decays `exp(-q t)`, at `t = 1`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

from cellml_compile.expr.blocks import repeat
from cellml_compile.expr.node import ZERO, Node, const
from cellml_compile.expr.ops import exp, largest, phi, total

Edge = tuple[int, int]
"""A transition, as (to, from)."""

NOTATION = {
    "k_i_j": "the part's step times the rate from state i to state j, counted from 1",
    "E(q0, ..., qn)": "the sum over i of exp(-qi) / prod(qj - qi, j != i), or its limit; computed without dividing",
}
LONGEST_PATH = 6
"""States on a path. The size of the code grows with it."""
_SMALL = 0.25
_DEGREE = 11
"""Of the series, which is then exact to rounding for arguments up to `_SMALL`."""


def _paths(edges: Sequence[Edge]) -> tuple[set[Edge], list[tuple[int, ...]]] | None:
    """The transitions of lone pairs, and every path along the others, shortest first. None for a cycle."""
    given = set(edges)
    exchanges = {edge for edge in edges if edge[::-1] in given}
    paired = {to for to, _ in exchanges}
    targets: dict[int, list[int]] = {}
    for to, source in edges:
        if (to, source) not in exchanges:
            if to in paired or source in paired:
                return None
            targets.setdefault(source, []).append(to)
    if len(paired) < len(exchanges):
        return None
    paths: list[tuple[int, ...]] = [(source,) for source in targets]
    for path in paths:
        if len(path) > LONGEST_PATH or len(paths) > 8 * len(edges):
            return None
        paths += [(*path, to) for to in targets.get(path[-1], ())]
    return exchanges, paths


def cost(edges: Sequence[Edge]) -> int | None:
    """How many entries of the exponential are neither 0 nor 1. None if it has no closed form of modest size."""
    if (found := _paths(edges)) is None:
        return None
    return 2 * len(found[0]) + len({(path[0], path[-1]) for path in found[1]})


def flow_name(edge: Edge) -> str:
    return f"k_{edge[1] + 1}_{edge[0] + 1}"


@lru_cache(maxsize=64)
def derive(edges: tuple[Edge, ...]) -> Mapping[Edge, Any]:
    """The exponential's entries as sympy expressions (see `NOTATION`). The others are those of the identity."""
    import sympy

    found = _paths(edges)
    assert found is not None
    exchanges, paths = found
    k = {edge: sympy.Symbol(flow_name(edge)) for edge in edges}
    poles: dict[Any, Any] = {}

    def pole(q: Any) -> Any:
        """Stands for `1/(s + q)`."""
        return poles.setdefault(q, sympy.Symbol(f"g{len(poles)}"))

    def decay(state: int) -> Any:
        return pole(sympy.Add(*(flow for (_, source), flow in k.items() if source == state)))

    transforms: dict[Edge, Any] = {}
    for to, source in sorted(exchanges):
        together = pole(k[to, source] + k[source, to])
        transforms[to, source] = k[to, source] * pole(sympy.S.Zero) * together
        transforms[to, to] = together + transforms[to, source]
    for path in paths:
        term = sympy.Mul(*(k[to, source] for source, to in pairwise(path)), *map(decay, path))
        transforms[path[-1], path[0]] = transforms.get((path[-1], path[0]), 0) + term

    # The arguments of E follow the path, so that paths share their pieces.
    depth = {decay(path[-1]): len(path) for path in paths}
    ordered = sorted(poles, key=lambda q: (q == 0, depth.get(poles[q], 0)))

    def inverted(term: Any) -> Any:
        weight, product = term.as_independent(*poles.values(), as_Add=False)
        powers = product.as_powers_dict()
        rates = [q for q in ordered for _ in range(powers.get(poles[q], 0))]
        return weight * (sympy.Function("E")(*rates) if len(rates) > 1 else sympy.exp(-rates[0]))

    return {
        entry: sympy.Add(*map(inverted, sympy.Add.make_args(transform)))
        for entry, transform in sorted(transforms.items())
    }


def _convolutions(wanted: Sequence[tuple[Node, ...]]) -> dict[tuple[Node, ...], Node]:
    """`E` of each sequence, with no division by a difference of rates.

    A Taylor series gives it for rates that were halved until they are small. They are then doubled again, by
    `E(2q0..2qn) = sum(E(q0..qi) E(qi..qn)) / 2^n`, which only adds positive terms.
    """
    pieces = (
        q[i : i + size]
        for size in range(1, LONGEST_PATH + 1)
        for q in wanted
        for i in range(len(q) - size + 1)
    )
    runs = list(dict.fromkeys(pieces))
    singles, longer = [q for q in runs if len(q) == 1], [q for q in runs if len(q) > 1]
    fastest = largest(abs(q[0]) for q in singles)

    def halve(values: list[Node]) -> tuple[list[Node], Node]:
        return [0.5 * values[0]], 0.5 * values[0] * fastest > _SMALL

    (scale,) = repeat([1], halve)

    def add_term(values: list[Node]) -> tuple[list[Node], Node]:
        degree, terms = values[0] + 1, dict(zip(runs, values[1:]))
        for q in runs:
            terms[q] = (terms.get(q[:-1], ZERO) - scale * q[-1] * terms[q]) * (1 / (degree + (len(q) - 1)))
        sums = [partial + terms[q] for q, partial in zip(longer, values[1 + len(runs) :])]
        return [degree, *terms.values(), *sums], degree < _DEGREE

    def double(values: list[Node]) -> tuple[list[Node], Node]:
        e = dict(zip(longer, values[1:])) | {q: exp(-q[0] * values[0]) for q in singles}
        doubled = [
            0.5 ** (len(q) - 1) * total(e[q[: i + 1]] * e[q[i:]] for i in range(len(q))) for q in longer
        ]
        return [2 * values[0], *doubled], (values[0] < 0.5) & (values[0] > 0)

    first = [1 / math.factorial(len(q) - 1) for q in (*runs, *longer)]
    small = repeat([0, *first], add_term)[1 + len(runs) :]
    return dict(zip(longer, repeat([scale, *small], double)[1:]))


def exponential(flows: Mapping[Edge, Node]) -> dict[Edge, Node]:
    """What `derive` gives, for these rates times the step."""
    forms, values = derive(tuple(flows)), {flow_name(edge): flow for edge, flow in flows.items()}
    convolutions: dict[tuple[Node, ...], Node] = {}

    def node(form: Any) -> Node:
        if form.is_Symbol:
            return values[form.name]
        if form.is_Number:
            return const(float(form))
        args = tuple(map(node, form.args))
        if form.is_Add:
            return total(args)
        if form.is_Mul:
            return math.prod(args[1:], start=args[0])
        return exp(args[0]) if form.func.__name__ == "exp" else convolutions[args]

    terms = (factor for form in forms.values() for term in form.as_ordered_terms() for factor in term.args)
    wanted = [tuple(map(node, factor.args)) for factor in terms if factor.func.__name__ == "E"]
    convolutions |= {q: phi(-q[0]) for q in wanted if q[1] is ZERO and len(q) == 2}
    if others := [q for q in wanted if q not in convolutions]:
        convolutions = _convolutions(others) | convolutions
    return {entry: node(form) for entry, form in forms.items()}
