"""A mesh in memory: its nodes, its elements by kind, and what the file lays over them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellml_compile.errors import ModelWarning, UsageError, did_you_mean, printable, warn
from cellml_compile.runtime.arrays import Array

Indices = NDArray[np.int32]
DIMENSIONS = {
    "vertex": 0,
    "line": 1,
    "triangle": 2,
    "quad": 2,
    "tetra": 3,
    "pyramid": 3,
    "wedge": 3,
    "hexahedron": 3,
}
"""The kinds of element, by meshio's names."""
CORNERS = dict(zip(DIMENSIONS, (1, 2, 3, 4, 4, 5, 6, 8)))
_AT_ONCE = 1 << 14


@dataclass(frozen=True)
class Listing:
    """Where a file lists its nodes or its elements, so that a message can point to one."""

    file: str
    noun: str
    labels: NDArray[Any] | int = 0
    """The file's number for each, or for the first."""
    start: int = 0
    """In a file with a line for each, the line of the first."""

    def place(self, index: int) -> str:
        """Such as `heart.elem:14: element 12`."""
        label = self.labels + index if isinstance(self.labels, int) else self.labels[index]
        line = self._line(index)
        return f"{self.file}{f':{line}' if line else ''}: {self.noun} {label}"

    def _line(self, index: int) -> int:
        if not self.start or not Path(self.file).is_file():
            return 0
        with open(self.file, encoding="latin-1") as lines:
            rest = itertools.islice(enumerate(lines, 1), self.start - 1, None)
            filled = (number for number, line in rest if line.partition("#")[0].strip("\0 \t\n"))
            return next(itertools.islice(filled, index, None), 0)


@dataclass(frozen=True)
class Block:
    """Elements of one kind. Their corners are in Gmsh's order, and a solid's Jacobian is positive."""

    kind: str
    nodes: Indices
    """By element and corner: rows of `Mesh.points`."""
    tags: Indices
    numbers: Indices
    """Each one's row in the file's arrays. The parts of a second-order element share theirs."""

    @classmethod
    def of(cls, kind: str, nodes: ArrayLike, tags: ArrayLike, numbers: ArrayLike) -> Block:
        """From whole numbers of any type. One tag may serve for all."""
        rows = np.asarray(nodes)
        if rows.size and not -(2**31) <= rows.min() <= rows.max() < 2**31:
            rows = np.clip(rows.astype(float), -1, 2**31 - 1)  # It must not wrap round to a node that exists.
        return cls(
            kind, rows.astype(np.int32), np.full(len(rows), tags, np.int32), np.asarray(numbers, np.int32)
        )

    @property
    def dimensions(self) -> int:
        return DIMENSIONS[self.kind]

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Block:
        return Block(self.kind, self.nodes[rows], self.tags[rows], self.numbers[rows])

    def batches(self) -> Iterator[Block]:
        """Parts that are small enough to be worked on at once."""
        return (self[first : first + _AT_ONCE] for first in range(0, len(self), _AT_ONCE))


def merged(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """One block for each kind of element and number of nodes, and none that is empty."""
    alike: dict[tuple[str, int], list[Block]] = {}
    for block in filter(len, blocks):
        alike.setdefault((block.kind, block.nodes.shape[1]), []).append(block)
    return tuple(
        Block(kind, *map(np.concatenate, zip(*((part.nodes, part.tags, part.numbers) for part in parts))))
        if len(parts) > 1
        else parts[0]
        for (kind, _), parts in alike.items()
    )


@dataclass(frozen=True)
class Fibres:
    """Unit vectors, with a row for each of the file's elements or nodes. Zero stands for no direction."""

    along: Array
    sheets: Array | None
    """At right angles to the fibres, within the sheets."""
    on_nodes: bool
    source: str = field(compare=False)
    """The file or the array, for messages."""

    def of(self, block: Block) -> tuple[Array, Array | None]:
        """Fibres and sheets by element, sample and axis. There is one sample, or one at each corner.

        A direction's sign means nothing, so average the samples' tensors, not the vectors.
        """
        rows = block.nodes if self.on_nodes else block.numbers[:, None]
        return self.along[rows], None if self.sheets is None else self.sheets[rows]


@dataclass(frozen=True)
class Mesh:
    points: Array
    """In mm, by node and axis, of which there are three. All the file's nodes, in its order, used or not."""
    blocks: tuple[Block, ...]
    """The elements that conduct."""
    markers: tuple[Block, ...] = ()
    """Elements that only put a tag on part of the others, such as the faces of the endocardium."""
    fibres: Fibres | None = None
    tag_names: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    """The dimensions and the tag of each group that has a name."""
    node_arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict, compare=False)
    element_arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict, compare=False)
    """Their rows go by `Block.numbers`."""
    nodes: Listing = field(default=Listing("the mesh", "node"), compare=False)
    elements: Listing = field(default=Listing("the mesh", "element"), compare=False)
    files: tuple[Path, ...] = field(default=(), compare=False)
    """All that were read."""

    @property
    def dimensions(self) -> int:
        """The most that an element has."""
        return max(block.dimensions for block in self.blocks)

    @property
    def element_count(self) -> int:
        """In the file."""
        return 1 + max(int(block.numbers.max()) for block in self.blocks + self.markers)

    def used(self) -> NDArray[np.bool_]:
        """Whether each node is in an element that conducts."""
        return self.nodes_of(self.blocks)

    def nodes_of(self, blocks: Iterable[Block]) -> NDArray[np.bool_]:
        inside = np.zeros(len(self.points), dtype=bool)
        for block in blocks:
            for batch in block.batches():
                inside[batch.nodes] = True
        return inside

    def tagged(self, tags: Iterable[int | str], where: str) -> list[Block]:
        """The elements and markers that have one of the tags, each a number or a group's name."""
        return [block for tag in tags for block in self._with_tag(tag, where)]

    def _with_tag(self, tag: int | str, where: str) -> list[Block]:
        everything = self.blocks + self.markers
        dimensions, number = self.tag_names.get(tag, (None, None)) if isinstance(tag, str) else (None, tag)
        found = [
            block[block.tags == number] for block in everything if dimensions in (None, block.dimensions)
        ]
        if not (found := [block for block in found if len(block)]):
            numbers = np.unique(np.concatenate([np.unique(block.tags) for block in everything]))
            known = printable(", ".join([*self.tag_names, *map(str, numbers)]))
            hint = did_you_mean(tag, self.tag_names) if isinstance(tag, str) else ""
            raise UsageError(
                f"{where} has {tag!r}, and no element has that tag\n  {hint or f'The tags are {known}.'}"
            )
        # Gmsh numbers the groups of each dimension apart.
        most = max(block.dimensions for block in found)
        conducting = {block.dimensions for block in self.blocks}
        meant = [block for block in found if block.dimensions in conducting | {most}]
        if len(meant) < len(found):
            warn(
                f"{where} has {tag}, which tags elements of {most} dimensions and also some of their boundary. "
                "It is taken to mean the former. For the boundary, give its group a name or a number of its own.",
                ModelWarning,
            )
        return meant

    def place(self, block: Block, row: int) -> str:
        """Such as `heart.elem:14: element 12, at (1, 2.5, 0) mm,`."""
        centre = self.points[block.nodes[row]].mean(axis=0)
        return f"{self.elements.place(int(block.numbers[row]))}, at {position(centre)},"


def position(point: Array) -> str:
    return f"({', '.join(f'{part + 0.0:.6g}' for part in point)}) mm"
