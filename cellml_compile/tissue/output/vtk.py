"""A grid's fields in VTK's XML formats: an image of fields, and a collection of images in time."""

from __future__ import annotations

import html
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.files import replacing
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Grid
from cellml_compile.tissue.output.field_files import Entries, FieldFiles, Fields, quoted

_DATA = b'<AppendedData encoding="raw">\n_'
_ARRAY = r'<DataArray type="Float(32|64)" Name="([^"]*)" format="appended" offset="(\d+)"/>\n'
_ENTRY = r'<DataSet timestep="([^"]*)" file="((?:frames/frame|beats/beat)_\d+.vti)"/>\n'
_BEGINNING = re.compile(
    r'<\?xml version="1.0"\?>\n<VTKFile type=(?:"ImageData" [^\n]*\n<ImageData [^\n]*\n<Piece [^\n]*\n'
    rf'<PointData Scalars="(?:voltage|activation)">\n{_ARRAY}'
    rf'|"Collection" version="1.0">\n<Collection>\n(?:{_ENTRY}|</Collection>))'
)
_LONGEST_HEAD = 1 << 20


def _head(path: Path) -> tuple[str, Grid]:
    with path.open("rb") as file:
        head, found, _ = file.read(_LONGEST_HEAD).partition(_DATA)
    text = head.decode("latin-1")
    if not found or not (image := re.search(r'WholeExtent="([^"]*)" Origin="0 0 0" Spacing="([^"]*)"', text)):
        raise ValueError("it does not begin as a frame does")
    shape = tuple(int(last) + 1 for last in image[1].split()[1::2] if int(last))
    return text, Grid(shape, tuple(map(float, image[2].split()))[: len(shape)])


class ImageFiles(FieldFiles):
    suffix, index_suffix = ".vti", ".pvd"

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def write(self, path: Path, fields: Fields, dtype: str = "<f4") -> None:
        """VTK runs through x fastest."""
        grid, width = self._grid, np.dtype(dtype).itemsize
        padding, size = 3 - grid.dimensions, width * grid.nodes
        extent = " ".join(f"0 {count - 1}" for count in (*grid.shape, *[1] * padding))
        spacing = " ".join(map(repr, (*grid.spacing, *[grid.spacing[0]] * padding)))
        arrays = "".join(
            f'<DataArray type="Float{8 * width}" Name="{quoted(name)}" format="appended" '
            f'offset="{index * (8 + size)}"/>\n'
            for index, name in enumerate(fields)
        )
        head = (
            '<?xml version="1.0"?>\n'
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="{spacing}">\n<Piece Extent="{extent}">\n'
            f'<PointData Scalars="{next(iter(fields))}">\n{arrays}</PointData>\n</Piece>\n</ImageData>\n'
        )
        with replacing(path) as draft, draft.open("wb") as file:
            file.write(head.encode() + _DATA)
            for values in fields.values():
                file.write(size.to_bytes(8, "little"))
                for layer in np.atleast_2d(values.reshape(grid.shape).T):
                    file.write(np.ascontiguousarray(layer, dtype=dtype).data)
            file.write(b"\n</AppendedData>\n</VTKFile>\n")

    def write_index(self, path: Path, entries: Entries) -> None:
        lines = "".join(f'<DataSet timestep="{time:.12g}" file="{file}"/>\n' for time, file in entries)
        with replacing(path) as draft:
            draft.write_bytes(
                '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n'
                f"<Collection>\n{lines}</Collection>\n</VTKFile>\n".encode("ascii")
            )

    @staticmethod
    def is_written(beginning: bytes) -> bool:
        return _BEGINNING.match(beginning.decode("latin-1")) is not None

    @staticmethod
    def read(path: Path) -> dict[str, NDArray[Any]]:
        (head, grid), content, fields = _head(path), np.memmap(path, np.uint8, "r"), {}
        for bits, name, offset in re.findall(_ARRAY, head):
            start, size = len(head) + len(_DATA) + int(offset) + 8, int(bits) // 8 * math.prod(grid.shape)
            if start + size > len(content):
                raise ValueError("it is cut short")
            values = content[start : start + size].view(f"<f{int(bits) // 8}")
            fields[html.unescape(name)] = values.reshape(grid.shape[::-1]).T
        return fields

    @staticmethod
    def read_index(path: Path) -> Entries:
        if not (text := path.read_text(encoding="latin-1")).endswith("</VTKFile>\n"):
            raise ValueError("it is cut short")
        return [(float(time), file) for time, file in re.findall(_ENTRY, text)]

    @staticmethod
    def read_points(path: Path) -> Array:
        grid = _head(path)[1]
        points = np.zeros((*grid.shape, 3))
        for axis, coordinates in enumerate(grid.axes(range(grid.shape[0]))):
            points[..., axis] = coordinates
        return points
