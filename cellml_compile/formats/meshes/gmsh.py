"""Reads Gmsh's formats 2 and 4.1, in text or binary.

meshio would lay data on nodes and elements by position, whatever numbers the file gives, and would keep only
one of an element's groups. Neither would show.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UsageError, printable
from cellml_compile.formats.meshes.mesh import Block, Listing, Mesh, merged
from cellml_compile.formats.meshes.source import Source, are_whole

_TYPES = {
    number: (kind, nodes)
    for kind, types in {
        "vertex": {15: 1},
        "line": {1: 2, 8: 3},
        "triangle": {2: 3, 9: 6},
        "quad": {3: 4, 16: 8, 10: 9},
        "tetra": {4: 4, 11: 10},
        "hexahedron": {5: 8, 17: 20, 12: 27},
        "wedge": {6: 6, 18: 15, 13: 18},
        "pyramid": {7: 5, 19: 13, 14: 14},
    }.items()
    for number, nodes in types.items()
}
"""The kind of element and its number of nodes, by Gmsh's number for it."""
_Run = tuple[int, NDArray[Any], NDArray[Any], NDArray[Any], list[Any]]
"""Elements of one type: that type, their places in the file, their numbers, their nodes and their groups."""


def read_gmsh(path: Path) -> Mesh:
    return _Reader(path).read()


def _rows(labels: NDArray[Any], wanted: NDArray[Any]) -> NDArray[Any]:
    """Where each wanted number is among the labels, or -1."""
    if len(labels) and (np.diff(labels) == 1).all():
        rows = wanted - labels[0]
        return np.where((rows >= 0) & (rows < len(labels)), rows, -1)
    order = np.argsort(labels)
    rows = np.append(order, -1)[np.searchsorted(labels[order], wanted)]
    return np.where(np.append(labels, -1)[rows] == wanted, rows, -1)


class _Reader:
    def __init__(self, path: Path) -> None:
        self._source = Source(path)
        self._is_binary = self._is_old = False
        self._size = "<u8"
        self._names: dict[str, tuple[int, int]] = {}
        self._groups: dict[tuple[int, int], list[int]] = {}
        self._points, self._blocks, self._markers = np.empty((0, 3)), list[Block](), list[Block]()
        self._labels = {"Node": np.empty(0, np.int64), "Element": np.empty(0, np.int64)}
        self._arrays: dict[str, dict[str, NDArray[Any]]] = {"Node": {}, "Element": {}}

    def read(self) -> Mesh:
        source, name = self._source, str(self._source.path)
        if source.peek()[:1] not in (["$MeshFormat"], ["$Comments"]):
            raise source.fault("a mesh of Gmsh starts with $MeshFormat\n  Was it saved by another program?")
        readers: dict[str, Callable[[], None]] = {
            "MeshFormat": self._format,
            "PhysicalNames": self._physical_names,
            "Entities": self._entities,
            "Nodes": self._nodes,
            "Elements": self._elements,
            "NodeData": lambda: self._data("Node"),
            "ElementData": lambda: self._data("Element"),
        }
        while line := source.line():
            if not line.startswith("$"):
                raise source.fault(f"a section such as $Nodes should start here, not {line[:40]!r}")
            section = printable(line[1:])
            if (end := source.data.find(f"$End{line[1:]}".encode(), source.at)) < 0:
                raise source.ended(f"within its section ${section}")
            if section in readers:
                readers[section]()
            else:
                source.at = end
            if source.line() != f"$End{line[1:]}":
                raise source.fault(f"the section ${section} goes on after all that it declares")
        return Mesh(
            self._points,
            merged(self._blocks),
            merged(self._markers),
            tag_names=self._names,
            node_arrays=self._arrays["Node"],
            element_arrays=self._arrays["Element"],
            nodes=Listing(name, "node", self._labels["Node"]),
            elements=Listing(name, "element", self._labels["Element"]),
            files=(source.path,),
        )

    def _format(self) -> None:
        source = self._source
        if not (match := re.fullmatch(r"(2(?:\.\d)?|4\.1)\s+([01])\s+([48])", source.line())):
            raise source.fault(
                "this is not Gmsh's format 2 or 4.1\n  Run gmsh FILE -save -format msh41 -o NEW.msh."
            )
        self._is_old, self._is_binary, self._size = match[1] != "4.1", match[2] == "1", f"<u{match[3]}"
        if self._is_binary and source.binary(1, "<i4", "header")[0] != 1:
            raise source.fault("the numbers are not little-endian\n  Save the mesh as text.")

    def _physical_names(self) -> None:
        for _ in range(self._source.counts("the number of names")[0]):
            if not (match := re.fullmatch(r'(\d)\s+(-?\d+)\s+"?(.*?)"?', self._source.line(comments=False))):
                raise self._source.fault("this line should give a group's dimensions, its tag and its name")
            self._names[match[3]] = int(match[1]), int(match[2])

    def _header(self, integers: int, sizes: int, what: str) -> list[int]:
        if not self._is_binary:
            return self._source.counts(f"the numbers of {what}", integers + sizes, integers + sizes)
        parts = self._source.binary(integers, "<i4", what), self._source.binary(sizes, self._size, what)
        return [int(number) for part in parts for number in part]

    def _table(self, count: int, width: int, what: str, whole: bool) -> NDArray[Any]:
        if not self._is_binary:
            table = self._source.table(count, width, what, width * whole)
        else:
            table = self._source.binary(count * width, self._size if whole else "<f8", what).reshape(
                -1, width
            )
        return table.astype(np.int64) if whole else table

    def _labelled(self, count: int, width: int, what: str) -> tuple[NDArray[Any], NDArray[Any]]:
        """Rows of values, each after its number."""
        if not self._is_binary:
            table = self._source.table(count, 1 + width, what, 1)
            return table[:, 0].astype(np.int64), table[:, 1:]
        records = self._source.binary(count, [("label", "<i4"), ("values", "<f8", (width,))], what)
        return records["label"].astype(np.int64), records["values"]

    def _entities(self) -> None:
        """The groups that each point, curve, surface and volume is in."""
        source = self._source
        for dimensions, count in enumerate(self._header(0, 4, "entities")):
            box = 6 if dimensions else 3
            for _ in range(count):
                if self._is_binary:
                    (tag,), _ = self._header(1, 0, "entities"), source.binary(box, "<f8", "entities")
                    lists = [
                        self._header(self._header(0, 1, "entities")[0], 0, "entities")
                        for _ in range(box // 3)
                    ]
                    groups = lists[0]
                else:
                    try:
                        words = source.line().split()
                        tag, groups = int(words[0]), [*map(int, words[box + 2 :][: int(words[box + 1])])]
                    except (ValueError, IndexError):
                        raise source.fault("this line should give an entity and its groups") from None
                self._groups[dimensions, tag] = [abs(group) for group in groups]

    def _nodes(self) -> None:
        labels, points = [self._labels["Node"]], [self._points]
        if self._is_old:
            labels[1:], points[1:] = zip(
                self._labelled(self._source.counts("the number of nodes")[0], 3, "nodes")
            )
        for _ in range(0 if self._is_old else self._header(0, 4, "nodes")[0]):
            dimensions, _, is_parametric, count = self._header(3, 1, "nodes")
            labels.append(self._table(count, 1, "nodes", whole=True).ravel())
            points.append(self._table(count, 3 + dimensions * is_parametric, "nodes", whole=False)[:, :3])
        self._labels["Node"], self._points = np.concatenate(labels), np.concatenate(points)
        ordered = np.sort(self._labels["Node"])
        if len(twice := ordered[1:][np.diff(ordered) == 0]):
            raise UsageError(f"{self._source.path} has two nodes with the number {twice[0]}")

    def _type(self, number: int) -> tuple[str, int]:
        if number not in _TYPES:
            raise UsageError(
                f"{self._source.path} has elements of Gmsh's type {number}, which is not of order 1 or 2\n"
                "  Mesh it with -order 1."
            )
        return _TYPES[number]

    def _elements(self) -> None:
        old = self._old_binary_runs if self._is_binary else self._old_text_runs
        runs, first = list(old() if self._is_old else self._runs()), len(self._labels["Element"])
        labels = np.append(self._labels["Element"], np.zeros(sum(len(run[1]) for run in runs), np.int64))
        blocks, markers = [], []
        while runs:
            number, places, own, nodes, groups = runs.pop(0)
            labels[first + places] = own
            blocks.append(Block.of(self._type(number)[0], nodes, groups[0], first + places))
            markers += [(blocks[-1].kind, nodes, group, first + places) for group in groups[1:]]
        self._labels["Element"] = labels
        self._blocks += map(self._located, merged(blocks))
        self._markers += [self._located(Block.of(*marker)) for marker in markers]

    def _located(self, block: Block) -> Block:
        """With rows in place of the nodes' numbers."""
        rows = _rows(self._labels["Node"].astype(np.int32), block.nodes).astype(np.int32, copy=False)
        if len(astray := np.argwhere(rows < 0)):
            label = self._labels["Element"][block.numbers[astray[0, 0]]]
            raise UsageError(
                f"{self._source.path}: element {label} has the node {block.nodes[tuple(astray[0])]}, "
                "which the file does not list"
            )
        return replace(block, nodes=rows)

    def _runs(self) -> Iterator[_Run]:
        done = 0
        for _ in range(self._header(0, 4, "elements")[0]):
            dimensions, entity, number, count = self._header(3, 1, "elements")
            table = self._table(count, 1 + self._type(number)[1], "elements", whole=True)
            groups = self._groups.get((dimensions, entity)) or [0]
            yield number, np.arange(done, done + count), table[:, 0], table[:, 1:], groups
            done += count

    def _old_text_runs(self) -> Iterator[_Run]:
        """A line has an element's number, its type, the number of its tags, those tags and its nodes."""
        source, done = self._source, 0
        for rows in source.rows(source.counts("the number of elements")[0], "elements"):
            heads = np.stack([rows.column(index) for index in range(3)], axis=1)
            source.require(rows, are_whole(heads) & (heads[:, 2] >= 0), "this line is no element")
            for number in map(int, np.unique(heads[:, 1])):
                width, is_such = self._type(number)[1], heads[:, 1] == number
                fits = ~is_such | (rows.lengths == 3 + heads[:, 2] + width)
                source.require(rows, fits, "this element has the wrong number of nodes for its type")
                for tags in map(int, np.unique(heads[is_such, 2])):
                    chosen = np.flatnonzero(is_such & (heads[:, 2] == tags))
                    table = rows.columns(chosen, 3, tags + width)
                    if not (whole := are_whole(table)).all():
                        raise source.fault("this line is no element", rows.offsets[chosen[np.argmin(whole)]])
                    table = table.astype(np.int32)
                    yield (
                        number,
                        done + chosen,
                        heads[chosen, 0],
                        table[:, tags:],
                        [table[:, 0] if tags else 0],
                    )
            done += len(heads)

    def _old_binary_runs(self) -> Iterator[_Run]:
        """Gmsh gives each element a header of its own, so all with the same header are taken at once."""
        source, done = self._source, 0
        (total,) = source.counts("the number of elements")
        while done < total:
            header = number, count, tags = self._header(3, 0, "elements")
            if count < 1 or tags < 0:
                raise UsageError(f"{source.path} is damaged within its elements, at byte {source.at}")
            width, source.at = 1 + tags + self._type(number)[1], source.at - 12
            stride = 3 + count * width
            most = min((total - done) // count, (len(source.data) - source.at) // (4 * stride), 4096)
            ahead = source.binary(max(most, 1) * stride, "<i4", "elements").reshape(-1, stride)
            alike = int(np.argmin(np.append((ahead[:, :3] == header).all(axis=1), False)))
            source.at -= ahead[alike:].nbytes
            table = ahead[:alike, 3:].reshape(-1, width)
            places, done = np.arange(done, done + len(table)), done + len(table)
            yield number, places, table[:, 0], table[:, 1 + tags :], [table[:, 1] if tags else 0]

    def _data(self, on: str) -> None:
        """What has no value gets NaN."""
        source = self._source
        strings, _, integers = (
            [source.line(comments=False) for _ in range(min(source.counts("a number of tags")[0], 100))]
            for _ in range(3)
        )
        if not strings or len(integers) < 3 or not all(map(str.isdecimal, integers[1:3])):
            raise source.fault(f"the section ${on}Data needs a name, and the numbers of its columns and rows")
        name, width, labels = strings[0].strip('"'), int(integers[1]), self._labels[on]
        if not 1 <= width <= 9:
            raise source.fault(f"the array {name!r} has {width} columns, and Gmsh allows 9")
        own, values = self._labelled(int(integers[2]), width, f"values of {name!r}")
        if (rows := _rows(labels, own)).min(initial=0) < 0:
            raise UsageError(
                f"{source.path}: the array {name!r} has a value for {on.lower()} {own[np.argmin(rows)]}, "
                "which the file does not list"
            )
        array = self._arrays[on].get(name)
        if array is None or array.shape != (len(labels), width):
            array = self._arrays[on][name] = np.full((len(labels), width), np.nan)
        array[rows] = values
