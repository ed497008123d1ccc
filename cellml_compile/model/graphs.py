"""Graph algorithms for ordering equations. None of them recurses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence


def strong_components(needs: Mapping[str, Iterable[str]]) -> list[list[str]]:
    """Tarjan's strongly connected components, each after those that it needs. Other names are ignored."""
    number: dict[str, int] = {}
    lowest: dict[str, int] = {}
    unfinished: list[str] = []
    components: list[list[str]] = []
    for root in needs:
        if root in number:
            continue
        number[root] = lowest[root] = len(number)
        path = [(root, iter(needs[root]), len(unfinished))]
        unfinished.append(root)
        while path:
            name, pending, position = path[-1]
            for other in pending:
                if other in lowest:
                    lowest[name] = min(lowest[name], lowest[other])
                elif other not in number and other in needs:
                    number[other] = lowest[other] = len(number)
                    path.append((other, iter(needs[other]), len(unfinished)))
                    unfinished.append(other)
                    break
            else:
                path.pop()
                if lowest[name] < number[name]:
                    lowest[path[-1][0]] = min(lowest[path[-1][0]], lowest[name])
                    continue
                components.append(unfinished[position:])
                del unfinished[position:]
                for member in components[-1]:
                    del lowest[member]
    return components


def reachable(starts: Iterable[str], edges: Mapping[str, Iterable[str]]) -> set[str]:
    """The starts, and every name that a path leads to from one of them."""
    found = set(starts)
    pending = list(found)
    while pending:
        for other in edges.get(pending.pop(), ()):
            if other not in found:
                found.add(other)
                pending.append(other)
    return found


def inverted(edges: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
    """From what each name uses to what uses it."""
    users: dict[str, list[str]] = {}
    for name, used in edges.items():
        for other in used:
            users.setdefault(other, []).append(name)
    return users


def shortest_loop(start: str, edges: Mapping[str, Iterable[str]]) -> list[str]:
    """A path from a name back to itself, with that name at both ends. Empty if there is none."""
    paths, seen = [[start]], {start}
    for path in paths:
        for other in edges.get(path[-1], ()):
            if other == start:
                return [*path, start]
            if other not in seen:
                seen.add(other)
                paths.append([*path, other])
    return []


class Matching:
    """Gives equations, by their index, each an unknown of its own."""

    def __init__(self, uses: Sequence[Sequence[str]], unknowns: Iterable[str]) -> None:
        self.uses = uses
        self.unknowns = set(unknowns)
        self.equation_of: dict[str, int] = {}

    def extend(self, equations: Iterable[int]) -> list[int]:
        """Match more equations, moving others along the shortest path. Returns those that cannot be."""
        hopeless: set[str] = set()
        return [equation for equation in self._peel(equations) if not self._augment(equation, hopeless)]

    def _peel(self, equations: Iterable[int]) -> list[int]:
        """Match each equation that has one free unknown, and so on. This spares a chain any search."""
        free = {
            equation: {
                name for name in self.uses[equation] if name in self.unknowns and name not in self.equation_of
            }
            for equation in equations
        }
        users: dict[str, list[int]] = {}
        for equation, names in free.items():
            for name in names:
                users.setdefault(name, []).append(equation)
        ready = [equation for equation, names in free.items() if len(names) == 1]
        for equation in ready:
            if free[equation]:
                [name] = free.pop(equation)
                self.equation_of[name] = equation
                for other in users[name]:
                    if other in free:
                        free[other].remove(name)
                        ready += [other] if len(free[other]) == 1 else []
        return list(free)

    def _augment(self, start: int, hopeless: set[str]) -> bool:
        wanted_by: dict[str, tuple[int, str | None]] = {}
        queue: list[tuple[int, str | None]] = [(start, None)]
        for step in queue:
            for name in self.uses[step[0]]:
                if name not in self.unknowns or name in wanted_by or name in hopeless:
                    continue
                wanted_by[name] = step
                if name in self.equation_of:
                    queue.append((self.equation_of[name], name))
                    continue
                freed: str | None = name
                while freed is not None:
                    equation, held = wanted_by[freed]
                    self.equation_of[freed] = equation
                    freed = held
                return True
        hopeless.update(wanted_by)
        return False

    def rivals(self, equations: Iterable[int]) -> list[int]:
        """Unmatched equations, and those that could be left unmatched in their place."""
        found = list(equations)
        seen = set(found)
        for equation in found:
            for name in self.uses[equation]:
                other = self.equation_of.get(name)
                if other is not None and other not in seen:
                    seen.add(other)
                    found.append(other)
        return found
