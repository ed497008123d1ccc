"""Takes out of the step what need not be computed at every step of every cell.

After this pass `kernel.early` lists those nodes, by how often they change. The graphs stay as they were: code
that is given a listed node reads it, and does not look under it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from cellml_compile.expr.node import Node
from cellml_compile.expr.symbols import Kind, kind_of
from cellml_compile.expr.walk import dependents, postorder
from cellml_compile.kernel.binding import Binding, When
from cellml_compile.kernel.kernel import Early, Kernel


def _of_the_clock(kernel: Kernel, binding: Binding) -> list[Node]:
    """What depends on time but on no state, and is needed by something that does."""
    roots, order = kernel.outputs, kernel.nodes
    blocks = dependents(order, [*kernel.latches, *(node.args[0] for node in order if node.op == "item")])
    plain = {node for node in reversed(order) if binding.when(node) is When.CLOCK and node not in blocks}
    wanted = set(roots).union(*(node.args for node in order if node not in plain))
    return [node for node in order if node in plain and node in wanted]


def _known_at(when: When, roots: Sequence[Node], given: Iterable[Node], binding: Binding) -> list[Node]:
    """The numbers that can be computed at `when` and are needed later."""
    wanted, order = set(roots), postorder(roots, stop=set(given))
    for node in reversed(order):
        if binding.when(node) > when or (node.is_boolean and node in wanted):
            wanted.update(node.args)
    early = [node for node in order if node in wanted and node.op != "const" and binding.when(node) is when]
    return [node for node in early if not node.is_boolean and (node.args or when is When.RUN)]


def _of_constants(per_run: Sequence[Node]) -> dict[Node, None]:
    """The largest numbers among and under those that tunable constants alone decide."""
    order = postorder(per_run)
    symbols = [node for node in order if node.op == "symbol"]
    tuned = dependents(order, (x for x in symbols if kind_of(x) is Kind.TUNABLE))
    tuned -= dependents(order, (x for x in symbols if x not in tuned))
    wanted = set(per_run)
    for node in reversed(order):
        if node in wanted and (node not in tuned or node.is_boolean):
            wanted.update(node.args)
    return {node: None for node in order if node in wanted and node in tuned and not node.is_boolean}


def _by_period(kernel: Kernel, per_cell: Sequence[Node], binding: Binding) -> dict[Node, int]:
    """The values to keep per cell, and after how many steps each goes stale."""
    periods = {name: latch.period for name, latch in kernel.latches.items()}
    kept = dict.fromkeys([*periods, *per_cell])
    for node in postorder(per_cell, stop=kernel.latches):
        periods[node] = math.gcd(*(periods[arg] for arg in node.args))
        slower = [arg for arg in node.args if periods[arg] != periods[node] and arg.args]
        numbers = [arg for arg in slower if not arg.is_boolean and binding.when(arg) is When.CELL]
        kept |= dict.fromkeys(numbers)
    return {node: periods[node] for node in kept}


def hoist(kernel: Kernel) -> Kernel:
    binding = Binding(kernel.parameters)
    # Under an adaptive method each cell has its own time.
    per_step = [] if kernel.program else _of_the_clock(kernel, binding)
    roots = [*kernel.outputs, *(alarm.condition for alarm in kernel.alarms)]
    columns = [column for table in kernel.tables for column in table.columns]
    own = _known_at(When.CELL, roots, per_step, binding) if kernel.parameters or kernel.latches else []
    per_run = _known_at(When.RUN, [*roots, *columns], per_step, binding)
    tuned = _of_constants(per_run)
    rest = tuple(node for node in per_run if node not in tuned)
    return replace(kernel, early=Early(rest, _by_period(kernel, own, binding), tuple(per_step), tuple(tuned)))
