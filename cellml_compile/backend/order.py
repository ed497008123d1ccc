"""Orders a function's operations so that the processor seldom waits for a result.

Depth-first order needs the fewest registers, but leaves long chains of dependent operations, longer than a
processor looks ahead. So this follows depth-first order, and fills each wait with the next work that is ready.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence

from cellml_compile.expr.node import Node

_LATENCY = {"div": 16.0, "sqrt": 20.0, "each": 40.0, "lookup": 40.0, "item": 0.0, "const": 0.0, "symbol": 0.0}
_USUAL_LATENCY = 3.5
_ISSUE = 0.5
"""Cycles per operation."""
_WINDOW = 400
"""How far ahead of depth-first order an operation may move. Further costs more in spills than it saves."""


def interleaved(nodes: Sequence[Node]) -> list[Node]:
    """The nodes of one scope, given with operands first, in a better order with operands still first."""
    index = {node: position for position, node in enumerate(nodes)}
    users: list[list[int]] = [[] for _ in nodes]
    waiting = [0] * len(nodes)
    for position, node in enumerate(nodes):
        # What the sides of a branch use is not among its operands, so it waits for everything before it.
        for need in range(position) if node.op == "branch" else map(index.get, node.args):
            if need is not None:
                waiting[position] += 1
                users[need].append(position)
    ready_at = [0.0] * len(nodes)
    pending = [(0.0, position) for position, count in enumerate(waiting) if not count]
    ready: list[int] = []
    order: list[Node] = []
    clock = 0.0
    while len(order) < len(nodes):
        while pending and pending[0][0] <= clock:
            heapq.heappush(ready, heapq.heappop(pending)[1])
        if pending and (not ready or ready[0] > len(order) + _WINDOW):
            clock = pending[0][0]
            continue
        position = heapq.heappop(ready)
        order.append(nodes[position])
        latency = _LATENCY.get(nodes[position].op, _USUAL_LATENCY)
        clock += _ISSUE if latency else 0.0
        for user in users[position]:
            if ready_at[user] < clock + latency:
                ready_at[user] = clock + latency
            waiting[user] -= 1
            if not waiting[user]:
                heapq.heappush(pending, (ready_at[user], user))
    return order
