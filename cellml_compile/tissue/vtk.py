"""VTK's XML formats, which ParaView opens: an image of fields, and a collection of images in time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.files import replacing
from cellml_compile.tissue.geometry import Grid

_DATA = b'<AppendedData encoding="raw">\n_'
_ARRAY = rb'<DataArray type="Float32" Name="(\w+)" format="appended" offset="(\d+)"/>\n'
_BEGINNING = re.compile(
    rb'<\?xml version="1.0"\?>\n<VTKFile type=(?:"ImageData" [^\n]*\n<ImageData [^\n]*\n<Piece [^\n]*\n'
    rb'<PointData Scalars="(?:voltage|activation)">\n'
    + _ARRAY
    + rb'|"Collection" version="1.0">\n<Collection>\n'
    rb'(?:<DataSet timestep="[^"]*" file="frames/frame_\d+.vti"/>\n|</Collection>))'
)


def is_written(beginning: bytes) -> bool:
    """Whether a file begins as the frames and the maps of a run do, or as its collection."""
    return _BEGINNING.match(beginning) is not None


def read_image(path: Path) -> dict[str, NDArray[Any]]:
    """The fields that `write_image` wrote: flat, and mapped rather than read."""
    content = np.memmap(path, np.uint8, "r")
    head, fields = bytes(content[:4096]).partition(_DATA)[0], {}
    for name, offset in re.findall(_ARRAY, head):
        start = len(head) + len(_DATA) + int(offset) + 8
        size = int.from_bytes(bytes(content[start - 8 : start]), "little")
        fields[name.decode()] = content[start : start + size].view("<f4")
    return fields


def write_image(path: Path, grid: Grid, fields: Mapping[str, NDArray[Any]]) -> None:
    """Floats, with NaN where a field has no value. VTK runs through x fastest."""
    padding, size = 3 - grid.dimensions, 4 * grid.nodes
    extent = " ".join(f"0 {count - 1}" for count in (*grid.shape, *[1] * padding))
    spacing = " ".join(map(repr, (*grid.spacing, *[grid.spacing[0]] * padding)))
    arrays = "".join(
        f'<DataArray type="Float32" Name="{name}" format="appended" offset="{index * (8 + size)}"/>\n'
        for index, name in enumerate(fields)
    )
    head = (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="{spacing}">\n<Piece Extent="{extent}">\n'
        f'<PointData Scalars="{next(iter(fields))}">\n{arrays}</PointData>\n</Piece>\n</ImageData>\n'
        '<AppendedData encoding="raw">\n_'
    )
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(head.encode())
        for values in fields.values():
            file.write(size.to_bytes(8, "little"))
            for layer in np.atleast_2d(values.reshape(grid.shape).T):
                file.write(np.ascontiguousarray(layer, dtype="<f4").data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_collection(path: Path, frames: Sequence[tuple[float, str]]) -> None:
    """Each frame is a time and a file's relative path."""
    entries = "".join(f'<DataSet timestep="{time:.12g}" file="{file}"/>\n' for time, file in frames)
    with replacing(path) as draft:
        draft.write_text(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n'
            f"<Collection>\n{entries}</Collection>\n</VTKFile>\n",
            encoding="ascii",
        )
