"""Reads openCARP's nodes (`.pts`) and elements (`.elem`)."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cellml_compile.formats.meshes.mesh import CORNERS, Block, Listing, Mesh, merged
from cellml_compile.formats.meshes.source import Source, are_whole

_KINDS = {
    b"Ln": "line",
    b"Tr": "triangle",
    b"Qd": "quad",
    b"Tt": "tetra",
    b"Py": "pyramid",
    b"Pr": "wedge",
    b"Hx": "hexahedron",
}
_CODES = {word: b"%d" % code for code, word in enumerate(_KINDS, 10)}


def read_carp(path: Path) -> Mesh:
    source = Source(path.with_suffix(".pts"))
    (count,) = source.counts("the number of nodes")
    nodes = Listing(str(source.path), "node", 0, source.line_number())
    points = source.table(count, 3, "nodes")
    source.finish(count, "nodes")
    source = Source(path.with_suffix(".elem"))
    (count,) = source.counts("the number of elements")
    elements = Listing(str(source.path), "element", 0, source.line_number())
    blocks = merged(_elements(source, count))
    source.finish(count, "elements")
    return Mesh(points, blocks, nodes=nodes, elements=elements, files=(Path(nodes.file), source.path))


def _elements(source: Source, count: int) -> Iterator[Block]:
    """A line has a type, the nodes and perhaps a tag: if the first has one, all have."""
    done, tagged = 0, None
    for rows in source.rows(count, "elements", _CODES):
        codes = rows.column(0) - 10
        source.require(
            rows, np.isin(codes, range(len(_KINDS))), "an element must start with its type, such as Tt or Tr"
        )
        corners = np.array([CORNERS[kind] for kind in _KINDS.values()])[codes.astype(int)]
        tagged = bool(rows.lengths[0] > 1 + corners[0]) if tagged is None else tagged
        source.require(
            rows,
            rows.lengths == 1 + corners + tagged,
            f"this element has the wrong number of nodes for its type, or {'no' if tagged else 'a'} tag",
        )
        for code, kind in enumerate(_KINDS.values()):
            if len(chosen := np.flatnonzero(codes == code)):
                table = rows.columns(chosen, 1, CORNERS[kind] + tagged)
                if not (whole := are_whole(table)).all():
                    offset = rows.offsets[chosen[np.argmin(whole)]]
                    raise source.fault("an element's nodes and its tag must be whole numbers", offset)
                yield Block.of(kind, table[:, : CORNERS[kind]], table[:, -1] if tagged else 0, done + chosen)
        done += len(codes)
