"""Traversal and substitution. Nothing here recurses, so a graph may be of any depth."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping

from cellml_compile.expr.node import Node, rebuild


def postorder(roots: Iterable[Node], stop: Container[Node] = ()) -> list[Node]:
    """Every node under the roots, once, operands first. Nodes in `stop` are neither listed nor entered."""
    order: list[Node] = []
    seen: set[Node] = set()
    for root in roots:
        if root in seen or root in stop:
            continue
        seen.add(root)
        stack = [(root, iter(root.args))]
        while stack:
            node, pending = stack[-1]
            for arg in pending:
                if arg not in seen and arg not in stop:
                    seen.add(arg)
                    if arg.args:
                        stack.append((arg, iter(arg.args)))
                        break
                    order.append(arg)
            else:
                order.append(node)
                stack.pop()
    return order


def symbol_names(roots: Iterable[Node]) -> list[str]:
    """The names of the symbols that the roots use, in order of first use."""
    return [node.value for node in postorder(roots) if node.op == "symbol"]


def use_counts(roots: Iterable[Node]) -> Counter[Node]:
    """How often each node is an operand or a root."""
    roots = list(roots)
    counts = Counter(roots)
    for node in postorder(roots):
        counts.update(node.args)
    return counts


def dependents(roots: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """The sources, and the nodes under the roots that depend on one of them."""
    found = set(sources)
    for node in postorder(roots, stop=frozenset(found)):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


class Rewriter:
    """Rebuilds graphs from the leaves up, and remembers each node's image between calls.

    Nodes in `replacements` are swapped as they are. `rule(old, new)` sees every other node, along with its
    copy on the rewritten operands, and returns the image.
    """

    def __init__(
        self,
        replacements: Mapping[Node, Node] | None = None,
        rule: Callable[[Node, Node], Node] | None = None,
    ) -> None:
        self.images: dict[Node, Node] = dict(replacements or {})
        self._rule = rule

    def __call__(self, root: Node) -> Node:
        images = self.images
        if root not in images:
            for node in postorder([root], stop=images):
                new = rebuild(node, tuple([images[arg] for arg in node.args]))
                images[node] = self._rule(node, new) if self._rule else new
        return images[root]


def substitute(roots: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """The roots, with all the replacements made at once."""
    return list(map(Rewriter(replacements), roots))
