"""Gathers the calls of `exp`, `log` and `phi` that do not depend on one another.

After this pass they are items of "each" nodes. One loop then runs through a whole batch, which keeps the
processor busy with independent work, lets a single cell fill vectors with it, and is quick to compile.
"""

from __future__ import annotations

from cellml_compile.expr.node import Node, intern
from cellml_compile.expr.walk import Rewriter, postorder
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.kernel.scopes import Scope, assign_scopes

_BATCHED = frozenset(("exp", "log", "phi"))


def _levels(order: list[Node], calls: set[Node]) -> dict[Node, int]:
    """A level for each node, above that of every call under it. `phi`, which ends an update, goes late."""
    levels: dict[Node, int] = {}
    for node in order:
        levels[node] = max([levels[arg] + (arg in calls) for arg in node.args], default=0)
    latest = dict.fromkeys(order, max(levels.values(), default=0) + 1)
    for node in reversed(order):
        if node in calls:
            latest[node] = levels[node] = latest[node] - 1 if node.op == "phi" else levels[node]
        for arg in node.args:
            latest[arg] = min(latest[arg], latest[node])
    return levels


def batch(kernel: Kernel, quick: bool = False) -> Kernel:
    """With `quick`, the functions need only eight digits."""
    binding, order, scopes = (
        Binding(kernel.parameters),
        postorder(kernel.updates),
        assign_scopes(kernel.updates),
    )
    calls = {node for node in order if node.op in _BATCHED and binding.when(node) is When.STATE}
    levels = _levels(order, calls)
    groups: dict[tuple[int, str, Scope], list[Node]] = {}
    for node in order:
        if node in calls:
            groups.setdefault((levels[node], node.op, scopes[node]), []).append(node)

    image = Rewriter()
    for (_, op, _), members in sorted(groups.items(), key=lambda item: item[0][0]):
        block = intern("each", tuple(image(member.args[0]) for member in members), "quick_" * quick + op)
        image.images |= {member: intern("item", (block,), index) for index, member in enumerate(members)}
    return kernel.rewritten(image, image.images)
