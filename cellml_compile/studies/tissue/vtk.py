"""VTK's XML formats, which ParaView opens: an image of fields, and a collection of images in time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.files import replacing
from cellml_compile.studies.tissue.geometry import Grid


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
