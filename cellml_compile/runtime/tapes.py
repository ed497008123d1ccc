"""Tapes: the instructions that compute some variables, cut out of the graph that a manifest holds.

`backend/formulas.py` writes the graph, and `player.c.j2` plays a tape on many samples at once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from cellml_compile.runtime.names import derivative_name

if TYPE_CHECKING:
    from cellml_compile.runtime.library import Library
    from cellml_compile.runtime.manifest import Manifest

_END, _READ, _NUMBER, _WRITE, _COPY, _FIRST_OWN = range(6)
"""As in `player.c.j2`. The model's own operations follow."""
_REGISTER_DOUBLES = 12288
"""What a tape's registers may take of the stack. Longer batches pay less for each instruction."""
_LEAST_BATCH, MOST_BATCH = 8, 256
_SPARE = 8
"""The doubles in the widest vector, which may be written past a column's last sample."""


def output_names(manifest: Manifest) -> list[str]:
    """All that can be recorded."""
    return [*manifest.variables, *map(derivative_name, manifest.states)]


class Graph:
    """Each node is a word and some numbers: mostly an operation, and the earlier nodes that are its operands."""

    def __init__(self, manifest: Manifest) -> None:
        assert manifest.graph
        self.results: dict[str, int] = manifest.graph["operations"]
        self.codes = dict(zip(self.results, count(_FIRST_OWN)))
        self.outputs = dict(zip(output_names(manifest), map(int, manifest.graph["outputs"].split())))
        self._nodes: list[str] = manifest.graph["nodes"].split(";")

    def under(self, roots: Sequence[int]) -> dict[int, tuple[str, list[int], str]]:
        """The nodes that those need, in order: each one's operation, operands, and a word of its own."""
        found, pending = {}, list(roots)
        while pending:
            if (node := pending.pop()) not in found:
                op, *words = self._nodes[node].split()
                own = "" if op in self.codes else words.pop()
                found[node] = op, list(map(int, words)), own
                pending += found[node][1]
        return dict(sorted(found.items()))


class _Registers:
    """One is used again once its value has had its last use."""

    def __init__(self) -> None:
        self.count = 0
        self._free: list[int] = []

    def take(self, size: int = 1) -> int:
        if size == 1 and self._free:
            return self._free.pop()
        self.count += size
        return self.count - size

    def release(self, register: int) -> None:
        self._free.append(register)


class Tape:
    """It never changes, so runs share it."""

    def __init__(self, library: Library, graph: Graph, variables: Sequence[str], most: int) -> None:
        """`most` limits a batch of samples."""
        self.states: list[int] = []
        """Those that it reads, in the order of a trace's columns."""
        self._numbers: list[float] = []
        self._constants = library.numbers
        self._size, self._registers = len(library.manifest.states), _Registers()
        code = [word for instruction in self._instructions(graph, variables) for word in instruction]
        registers, ffi = max(self._registers.count, 1), library.ffi
        self.batch = max(min(_REGISTER_DOUBLES // registers // 8 * 8, most), _LEAST_BATCH)
        self.pitch = self.batch + _SPARE
        self._arrays = {
            "code": ffi.new("int32_t[]", code),
            "numbers": ffi.from_buffer("double[]", np.array(self._numbers)),
            "states": ffi.new("int32_t[]", self.states),
        }
        sizes = {"columns": len(self.states), "results": len(variables), "registers": registers}
        self.c = library.new("tape *", self._arrays | sizes | {"batch": self.batch, "pitch": self.pitch})

    def _instructions(self, graph: Graph, variables: Sequence[str]) -> Iterator[Sequence[int]]:
        """Each is an operation, the register that it sets or writes out, and its operands."""
        rows: dict[int, list[int]] = {}
        for row, name in enumerate(variables):
            rows.setdefault(graph.outputs[name], []).append(row)
        nodes, registers, places = graph.under(list(rows)), self._registers, {}
        last_use = {operand: node for node, (_, operands, _) in nodes.items() for operand in operands}
        for node, (op, operands, own) in nodes.items():
            out = places[node] = registers.take(graph.results.get(op, 1))
            if op == "read":
                is_state = 0 < int(own) <= self._size
                yield _READ, out, int(own), len(self.states) if is_state else -1
                self.states += [int(own) - 1] * is_state
            elif op in ("number", "constant"):
                yield _NUMBER, out, len(self._numbers)
                self._numbers.append(float(own) if op == "number" else self._constants[int(own)])
            elif op == "item":
                yield _COPY, out, places[operands[0]] + int(own)
            else:
                yield graph.codes[op], out, *(places[operand] for operand in operands)
            yield from ((_WRITE, out, row) for row in rows.get(node, ()))
            for done in {*operands, node}:
                if last_use.get(done, node) == node:
                    registers.release(places[done])
        yield _END, 0
