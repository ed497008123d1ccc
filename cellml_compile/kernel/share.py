"""Computes once each pair of factors that several products have, such as the gates of a channel for three ions.

Values change by rounding only, and what feeds a comparison or a `floor` stays as it is.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Sequence
from itertools import combinations

from cellml_compile.expr.functions import STEPWISE
from cellml_compile.expr.node import Node, rebuild
from cellml_compile.expr.walk import postorder, use_counts
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.kernel.kernel import Kernel

_LONGEST = 8
_Pair = tuple[int, int]


def _products(kernel: Kernel, order: Sequence[Node]) -> dict[Node, list[Node]]:
    """The factors of each late product. One that has a single user is part of that user."""
    binding, uses = Binding(kernel.parameters), use_counts(kernel.updates)
    exact = {arg for node in order if node.op in STEPWISE or node.op == "rem" for arg in node.args}
    for _ in range(3):
        exact |= {arg for node in exact for arg in node.args}
    products: dict[Node, list[Node]] = {}
    for node in order:
        if node.op == "mul" and node not in exact and binding.when(node) is When.STATE:
            products[node] = []
            for arg in node.args:
                is_part = uses[arg] == 1 and 0 < len(products.get(arg, ())) <= _LONGEST
                products[node] += products.pop(arg) if is_part else [arg]
    return products


def _pair_off(products: Sequence[list[int]], first: int) -> list[_Pair]:
    """Replaces the commonest pair by a new number, from `first` on, while any occurs twice. Returns those pairs."""
    holders: dict[_Pair, set[int]] = {}
    for at, factors in enumerate(products):
        for pair in combinations(sorted(factors), 2):
            holders.setdefault(pair, set()).add(at)
    queue = [(-len(held), pair) for pair, held in holders.items() if len(held) > 1]
    heapq.heapify(queue)
    pairs: list[_Pair] = []
    while queue:
        count, pair = heapq.heappop(queue)
        holders[pair] = held = {at for at in holders[pair] if Counter(pair) <= Counter(products[at])}
        if len(held) < -count:
            if len(held) > 1:
                heapq.heappush(queue, (-len(held), pair))
            continue
        new, met = first + len(pairs), set()
        pairs.append(pair)
        for at in held:
            for factor in pair:
                products[at].remove(factor)
            for other in products[at]:
                holders.setdefault((other, new), set()).add(at)
                met.add((other, new))
            products[at].append(new)
        for each in met:
            if len(holders[each]) > 1:
                heapq.heappush(queue, (-len(holders[each]), each))
    return pairs


def share(kernel: Kernel) -> Kernel:
    """The kernel has been through `lower`."""
    order = postorder(kernel.updates)
    numbers = {node: at for at, node in enumerate(order)}
    products = {node: [numbers[x] for x in factors] for node, factors in _products(kernel, order).items()}
    pairs = _pair_off(list(products.values()), len(order))
    images: dict[Node, Node] = {}
    depths: dict[Node, int] = {}

    def noted(node: Node) -> Node:
        depths.setdefault(node, 1 + max([depths.get(arg, 0) for arg in node.args], default=0))
        return node

    def image(number: int) -> Node:
        if number < len(order):
            return images[order[number]]
        a, b = pairs[number - len(order)]
        return noted(image(a) * image(b))

    for node in order:
        if node in products:  # The factor that is ready last comes last.
            product, *others = sorted(map(image, products[node]), key=depths.__getitem__)
            for factor in others:
                product = noted(product * factor)
            images[node] = product
        else:
            images[node] = noted(rebuild(node, tuple(images[arg] for arg in node.args)))
    return kernel.rewritten(images.__getitem__, images)
