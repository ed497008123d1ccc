"""Reads TetGen's `.node`, `.ele` and `.face`, also as Triangle and Chaste write them.

meshio reads none of Chaste's: it takes neither tabs, nor ten nodes to an element, nor two dimensions.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.formats.meshes.mesh import Block, Listing, Mesh
from cellml_compile.formats.meshes.source import Source, are_whole
from cellml_compile.runtime.arrays import Array

_KINDS = {2: "line", 3: "triangle", 4: "tetra", 6: "triangle", 10: "tetra"}


def _listed(source: Source, count: int, width: int, noun: str, whole: int) -> tuple[Array, Listing]:
    """Lines that start with their number. They may have more columns than the first line declares."""
    start, width = source.line_number(), max(width, len(source.peek()))
    table = source.table(count, width, f"{noun}s", 1 + whole)
    source.finish(count, f"{noun}s")
    listing = Listing(str(source.path), noun, int(table[0, 0]) if count else 0, start)
    if len(astray := np.flatnonzero(np.diff(table[:, 0]) != 1)):
        raise UsageError(
            f"{listing.place(astray[0] + 1)} has the number {table[astray[0] + 1, 0]:.0f}\n"
            f"  The {noun}s must be numbered in order, with no gap."
        )
    return table[:, 1:], listing


def read_tetgen(path: Path) -> Mesh:
    source = Source(path.with_suffix(".node"))
    count, axes, attributes, _ = source.counts("the numbers of nodes, axes, attributes and markers", 2, 4)
    if not 1 <= axes <= 3:
        raise source.fault(f"a node must have 1, 2 or 3 coordinates, not {axes}")
    table, nodes = _listed(source, count, 1 + axes + attributes, "node", 0)
    points, first = table[:, :axes].copy(), nodes.labels

    source = Source(path.with_suffix(".ele"))
    count, width, attributes = source.counts(
        "the numbers of elements, of their nodes and of attributes", 2, 3
    )
    if width not in _KINDS:
        raise source.fault(f"an element must have 2, 3, 4, 6 or 10 nodes, not {width}")
    table, elements = _listed(source, count, 1 + width + attributes, "element", width)
    tags = table[:, width] if attributes and are_whole(table[:, width : width + 1]).all() else 0
    block = Block.of("line" if axes == 1 else _KINDS[width], table[:, :width] - first, tags, np.arange(count))
    arrays = {f"attribute{index + 1}": table[:, width + index].copy() for index in range(attributes)}

    faces = path.with_suffix(".face")
    markers = _faces(faces, nodes, len(points)) if block.kind == "tetra" and faces.is_file() else ()
    files = (Path(nodes.file), source.path, *[faces][: len(markers)])
    return Mesh(points, (block,), markers, element_arrays=arrays, nodes=nodes, elements=elements, files=files)


def _faces(path: Path, nodes: Listing, node_count: int) -> tuple[Block, ...]:
    """Those of the boundary, if they have markers."""
    source = Source(path)
    if source.peek()[1:2] != ["1"]:
        return ()
    count, _ = source.counts("the numbers of faces and of markers", 2, 2)
    table, faces = _listed(source, count, 5, "face", 4)
    width = 6 if table.shape[1] >= 7 else 3
    block = Block.of("triangle", table[:, :width] - nodes.labels, table[:, width], np.zeros(count))
    if len(astray := np.flatnonzero(((block.nodes < 0) | (block.nodes >= node_count)).any(axis=1))):
        raise UsageError(
            f"{faces.place(astray[0])} has a node that {nodes.file} lacks\n  Is it of another mesh?"
        )
    return (block,)
