"""A mesh's fields in XDMF: small XML files that point into files of raw arrays, of which one holds the mesh.

A file of arrays is a line that names the format and its version, a line of JSON with each array's name, type and
shape, and then the arrays.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.files import replacing
from cellml_compile.formats.meshes.mesh import Mesh
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.output.field_files import Entries, FieldFiles, Fields, quoted

_FORMAT, _VERSION = b"cellml-compile tissue arrays ", 1
_MESH = "mesh.bin"
_BEGINNING = '<?xml version="1.0"?>\n<!-- cellml-compile tissue -->\n<Xdmf Version="2.0">\n<Domain>\n'
_END = "</Domain>\n</Xdmf>\n"
_ENTRY = r'<Grid Name="((?:frames/frame|beats/beat)_\d+.bin)">\n<Time Value="([^"]*)"/>'
_CODES = {
    "line": (2, 2),
    "triangle": (4,),
    "quad": (5,),
    "tetra": (6,),
    "pyramid": (7,),
    "wedge": (8,),
    "hexahedron": (9,),
}
"""What comes before an element's corners in a mixed topology."""


class _Stored(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    offset: int

    def item(self, file: str) -> str:
        kind, size = "Float" if "f" in self.dtype else "Int", " ".join(map(str, self.shape))
        return (
            f'<DataItem Format="Binary" Endian="Little" NumberType="{kind}" Precision="{self.dtype[-1]}" '
            f'Dimensions="{size}" Seek="{self.offset}">{file}</DataItem>'
        )


def _write(path: Path, arrays: Mapping[str, tuple[str, tuple[int, ...], Iterable[NDArray[Any]]]]) -> None:
    """Each array is its type, its shape, and its pieces."""
    listed = [{"name": name, "type": dtype, "shape": shape} for name, (dtype, shape, _) in arrays.items()]
    head = b"%s%d\n%s" % (_FORMAT, _VERSION, json.dumps(listed).encode())
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(head + b" " * (-(len(head) + 1) % 8) + b"\n")
        for dtype, _, pieces in arrays.values():
            for piece in pieces:
                file.write(np.ascontiguousarray(piece, dtype=dtype).data)


def _contents(path: Path) -> dict[str, _Stored]:
    with path.open("rb") as file:
        if not (first := file.readline(80)).startswith(_FORMAT):
            raise ValueError("it does not begin as a frame does")
        if (version := int(first[len(_FORMAT) :])) > _VERSION:
            raise ValueError(f"it has version {version}, and this cellml-compile reads version {_VERSION}")
        listed, offset, contents = json.loads(file.readline()), file.tell(), {}
    try:
        for each in listed:
            stored = contents[each["name"]] = _Stored(each["type"], tuple(each["shape"]), offset)
            offset += np.dtype(stored.dtype).itemsize * math.prod(stored.shape)
    except (KeyError, TypeError):
        raise ValueError("its list of arrays cannot be read") from None
    if offset > path.stat().st_size:
        raise ValueError("it is cut short")
    return contents


def _topology(mesh: Mesh) -> Iterator[NDArray[Any]]:
    for block in mesh.blocks:
        for batch in block.batches():
            yield np.hstack([np.tile(_CODES[block.kind], (len(batch), 1)), batch.nodes])


def _grids(folder: Path, entries: Iterable[tuple[float | None, str]]) -> Iterator[str]:
    """All files of a series are laid out alike."""
    mesh, fields = _contents(folder / _MESH), dict[str, _Stored]()
    shared = (
        f'<Topology TopologyType="Mixed" NumberOfElements="{mesh["tags"].shape[0]}">'
        f"{mesh['elements'].item(_MESH)}</Topology>\n"
        f'<Geometry GeometryType="XYZ">{mesh["points"].item(_MESH)}</Geometry>\n'
        f'<Attribute Name="tags" Center="Cell">{mesh["tags"].item(_MESH)}</Attribute>\n'
    )
    for time, file in entries:
        fields = fields or _contents(folder / file)
        yield f'<Grid Name="{file}">\n' + ("" if time is None else f'<Time Value="{time:.12g}"/>\n') + shared
        for name, stored in fields.items():
            yield f'<Attribute Name="{quoted(name)}" Center="Node">{stored.item(file)}</Attribute>\n'
        yield "</Grid>\n"


def _write_xml(path: Path, lines: Iterable[str]) -> None:
    with replacing(path) as draft:
        draft.write_bytes("".join([_BEGINNING, *lines, _END]).encode("ascii"))


class MeshFiles(FieldFiles):
    suffix, index_suffix, shared = ".bin", ".xdmf", (_MESH, "maps.xdmf")

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh

    def begin(self, folder: Path) -> None:
        mesh = self._mesh
        length = sum(len(block) * len(_CODES[block.kind]) + block.nodes.size for block in mesh.blocks)
        arrays = {
            "points": ("<f8", mesh.points.shape, [mesh.points]),
            "elements": ("<i4", (length,), _topology(mesh)),
            "tags": ("<i4", (sum(map(len, mesh.blocks)),), [block.tags for block in mesh.blocks]),
        }
        _write(folder / _MESH, arrays)

    def write(self, path: Path, fields: Fields, dtype: str = "<f4") -> None:
        _write(path, {name: (dtype, values.shape, [values]) for name, values in fields.items()})

    def write_maps(self, folder: Path, maps: Fields) -> None:
        super().write_maps(folder, maps)
        _write_xml(folder / "maps.xdmf", _grids(folder, [(None, "maps.bin")]))

    def write_index(self, path: Path, entries: Entries) -> None:
        series = f'<Grid Name="{path.stem}" GridType="Collection" CollectionType="Temporal">\n'
        _write_xml(path, [series, *_grids(path.parent, entries), "</Grid>\n"])

    @staticmethod
    def is_written(beginning: bytes) -> bool:
        return beginning.startswith((_FORMAT, _BEGINNING.encode()))

    @staticmethod
    def read(path: Path) -> dict[str, NDArray[Any]]:
        return {
            name: np.memmap(path, stored.dtype, "r", stored.offset, stored.shape)
            for name, stored in _contents(path).items()
        }

    @staticmethod
    def read_index(path: Path) -> Entries:
        if not (text := path.read_text(encoding="latin-1")).endswith(_END):
            raise ValueError("it is cut short")
        return [(float(time), file) for file, time in re.findall(_ENTRY, text)]

    @staticmethod
    def read_points(path: Path) -> Array:
        return np.array(MeshFiles.read(path.parent.parent / _MESH)["points"])
