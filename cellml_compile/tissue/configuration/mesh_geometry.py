"""The table [mesh] of a configuration, and the keys that only a mesh gives a meaning."""

from __future__ import annotations

import hashlib
import numbers
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import printable
from cellml_compile.formats.meshes.fibres import FIBRE_SUFFIXES
from cellml_compile.formats.meshes.mesh import Block, Mesh, position
from cellml_compile.formats.meshes.reading import UNITS, read_mesh, read_nodes
from cellml_compile.runtime import arrays
from cellml_compile.tissue.configuration.geometry import Mask, Tags
from cellml_compile.tissue.configuration.sections import Section

MESH_KEYS = ("file", "units", "fibres", "tags")


def _digest(mesh: Mesh) -> str:
    digest, fibres = hashlib.sha256(), mesh.fibres
    parts = [mesh.points, *(part for block in mesh.blocks for part in (block.nodes, block.tags))]
    for part in (*parts, *((fibres.along, fibres.sheets) if fibres else ())):
        if part is not None:
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


def _on_disk(array: NDArray[Any]) -> NDArray[Any]:
    """It takes memory only while it is read. With no room on the disk, it stays as it is."""
    with suppress(OSError), tempfile.TemporaryFile() as file:
        file.write(np.ascontiguousarray(array).data)
        file.flush()
        return np.memmap(file, array.dtype, "r", shape=array.shape) if array.size else array
    return array


def _fibres(section: Section) -> Path | str | None:
    if "fibres" not in section:
        return None
    given = section.get("fibres")
    is_file = isinstance(given, Path) or section.text("fibres").lower().endswith((*FIBRE_SUFFIXES, ".npy"))
    return section.file("fibres") if is_file or os.path.isfile(section.origin.folder / given) else str(given)


def _listed(section: Section, key: str, kinds: tuple[type, ...], what: str) -> list[Any]:
    given = section.get(key)
    given = given.tolist() if isinstance(given, np.ndarray) else given
    listed = list(given) if isinstance(given, (list, tuple, range)) else [given]
    if not listed or not all(isinstance(each, kinds) and not isinstance(each, bool) for each in listed):
        raise section.fault(key, f"must list {what}, not {given!r:.60}")
    return listed


@dataclass
class MeshGeometry:
    """It holds the whole mesh only until each rank has taken its part."""

    table: ClassVar[str] = "mesh"
    dimensions: ClassVar[int] = 3
    nodes: int
    digest: str
    has_sheets: bool
    element_dimensions: int
    """The most that an element has."""
    name: str = field(compare=False)
    _mesh: Mesh | None = field(compare=False, repr=False)
    tetrahedra: float = field(compare=False)
    """As many as would take the memory that its elements do."""
    kept: object = field(default=None, compare=False, repr=False)
    """This rank's part, once the mesh has been split."""

    @classmethod
    def read(cls, section: Section, readers: int) -> MeshGeometry:
        """So many ranks of this machine read it at once."""
        path = section.file("file")
        if "units" not in section:
            raise section.fault(
                "units", 'is missing. A mesh does not state them: give "mm", "um", "cm" or "m".'
            )
        if (units := section.text("units").strip().replace("µ", "u").replace("μ", "u")) not in UNITS:
            raise section.fault("units", f"must be one of {', '.join(UNITS)}, not {units!r:.60}")

        def room(size: int) -> None:
            advice = "Use a coarser mesh" + ", or fewer ranks on each machine, with more threads" * (
                readers > 1
            )
            arrays.require_memory(
                readers * size / 8, f"{section.where('file')}: reading {path}", f"{advice}."
            )

        tags = section.text("tags") if "tags" in section else None
        mesh = read_mesh(path, units, _fibres(section), tags, room)
        section.origin.inputs.extend(("a file of the mesh", each.absolute()) for each in mesh.files)
        has_sheets = mesh.fibres is not None and mesh.fibres.sheets is not None
        size = sum(len(block) * (block.nodes.shape[1] / 4) ** 2 for block in mesh.blocks)
        mesh = replace(mesh, node_arrays={}, element_arrays={})
        return cls(
            len(mesh.points), _digest(mesh), has_sheets, mesh.dimensions, printable(str(path)), mesh, size
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.nodes,)

    def load(self) -> Mesh:
        """In mm and in the user's order. After the set-up only the first rank has it, and without its fibres."""
        assert self._mesh is not None
        return self._mesh

    def release(self, is_first: bool) -> None:
        """The first rank keeps on disk what its output needs."""
        mesh, self._mesh = self.load(), None
        if is_first:
            blocks = [Block(b.kind, *map(_on_disk, (b.nodes, b.tags, b.numbers))) for b in mesh.blocks]
            self._mesh = Mesh(_on_disk(mesh.points), tuple(blocks), tag_names=mesh.tag_names)

    def point(self, section: Section, key: str) -> tuple[float, ...]:
        """That of a flat mesh may leave out the axes on which all nodes agree."""
        given, points = section.lengths(key), self.load().points
        if len(given) < 3 and np.ptp(points[:, len(given) :], axis=0).any():
            section.lengths(key, 3)
        return (*given, *points[0, len(given) :].tolist())

    def nearest(self, section: Section, key: str) -> int:
        mesh, point = self.load(), np.array(self.point(section, key))
        distances = np.where(mesh.used(), np.linalg.norm(mesh.points - point, axis=1), np.inf)
        node = int(np.argmax(distances <= distances.min() * (1 + 1e-9)))
        around = [block.nodes[np.nonzero(block.nodes == node)[0]].ravel() for block in mesh.blocks]
        reach = np.linalg.norm(mesh.points[np.concatenate(around)] - mesh.points[node], axis=1).max()
        if distances[node] > reach:
            raise section.fault(
                key,
                f"is {position(point)}, which lies outside the mesh. The nearest node is {distances[node]:.3g} mm "
                f"away, at {position(mesh.points[node])}.",
            )
        return node

    def selected(self, section: Section) -> tuple[Mask | None, Tags | None]:
        mesh = self.load()
        listed = self._listed_nodes(section) if "nodes" in section else None
        if "tags" not in section:
            return listed, None
        names = _listed(section, "tags", (numbers.Integral, str), "whole numbers or the names of groups")
        blocks = mesh.tagged(names, section.where("tags"))
        pairs = sorted({(block.dimensions, int(block.tags[0])) for block in blocks})
        marks = any(
            each.dimensions == size and tag in each.tags for each in mesh.markers for size, tag in pairs
        )
        return listed, Tags(mesh.nodes_of(blocks), None if marks else tuple(pairs))

    def _listed_nodes(self, section: Section) -> Mask:
        if isinstance(section.get("nodes"), (str, Path)):
            rows: Any = read_nodes(section.file("nodes"), self.load())
        else:
            rows = _listed(
                section, "nodes", (numbers.Integral,), "the numbers of nodes, or name a file of them"
            )
            if wrong := [row for row in rows if not 0 <= row < self.nodes]:
                raise section.fault(
                    "nodes", f"has {wrong[0]}, and the mesh's nodes count from 0 to {self.nodes - 1}"
                )
        inside = np.zeros(self.nodes, dtype=bool)
        inside[rows] = True
        return inside
