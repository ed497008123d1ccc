"""Reads VTU and legacy VTK through meshio, and sees to what that refuses, or drops in silence."""

from __future__ import annotations

import base64
import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import Error, UsageError, printable
from cellml_compile.formats.meshes.mesh import CORNERS, Block, Listing, Mesh, merged
from cellml_compile.formats.meshes.source import Source, contents, cut_short

_OTHER_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra", "pixel": "quad"}
_SPLIT_THEM = "In ParaView, apply Tetrahedralize or Triangulate, and save the result."
_SECTION = re.compile(
    rb"\n(POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA|(?:SCALARS|VECTORS|TENSORS|FIELD) [!-~]+) [ -~]+\r?\n"
)
_POLYDATA = {"VERTICES": {1: 1}, "LINES": {2: 3}, "POLYGONS": {3: 5, 4: 9}, "TRIANGLE_STRIPS": {3: 5}}
"""VTK's type of cell for each number of nodes, in the order of the cells' data."""


def _require_meshio(path: Path) -> Any:
    try:
        import meshio
    except ImportError:
        raise Error(f"reading {path} needs the package meshio\n  Run pip install meshio.") from None
    return meshio


@contextlib.contextmanager
def _for_meshio(path: Path, *parts: bytes | memoryview) -> Iterator[Path]:
    """A file of these bytes. meshio prints a warning when it leaves something out, and that becomes an error."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            with (copy := Path(folder, "mesh")).open("wb") as stream:
                stream.writelines(parts)
        except OSError as error:
            raise Error(
                f"cannot copy {path} to {folder}: {error.strerror}\n  Set TMPDIR to a folder with room."
            ) from None
        del parts
        with contextlib.redirect_stderr(io.StringIO()) as printed:
            yield copy
    if said := " ".join(re.sub(r"\x1b\[[0-9;]*m", "", printed.getvalue()).split()):
        if kind := re.search(r"cannot handle \(type (\d+)", said):
            raise UsageError(
                f"{path} has cells of VTK's type {kind[1]}, which cannot be read\n  {_SPLIT_THEM}"
            )
        raise UsageError(
            f"{path} is damaged: {printable(said.removeprefix('Warning: ').partition(' Skip')[0])}"
        )


def _unreadable(path: Path, place: str, error: Exception) -> UsageError:
    if isinstance(error, MemoryError):
        return UsageError(f"{path} is too large for the memory{place}, or is damaged there")
    if "cannot handle" in str(error).lower():
        return UsageError(f"{path} has cells of a type that cannot be read\n  {_SPLIT_THEM}")
    cause = printable(f"{type(error).__name__}: {error}"[:200].rstrip(": "))
    return UsageError(
        f"{path} is cut short or damaged{place} (meshio says {cause})\n"
        "  Copy it again. If ParaView opens it, save it from there as a .vtu file."
    )


def read_vtu(path: Path) -> Mesh:
    meshio, data = _require_meshio(path), contents(path)
    if b"<VTKFile" not in data[:4096]:
        raise UsageError(f"{path} is no VTU file: it does not start with <VTKFile")
    if b"</VTKFile>" not in data[-4096:]:
        name = re.search(rb'Name="([^"]*)"', data[max(0, data.rfind(b"<DataArray")) :][:400])
        inside = name and b"<AppendedData" not in data and f"within the array {name[1].decode('latin-1')!r}"
        raise cut_short(path, inside or f"after {len(data)} bytes, before </VTKFile>")
    if len(counts := re.findall(rb"<Piece\b[^>]*NumberOfCells=[\"']\s*(\d+)", data)) > 1:
        raise UsageError(  # meshio would keep the cells of the last.
            f"{path} has {len(counts)} pieces\n  In ParaView, apply Clean to Grid, and save the result."
        )
    if b"vtkLZ4" in data[:4096]:
        raise UsageError(f"{path} is compressed with LZ4, which cannot be read\n  Save it with ZLib.")
    try:
        data = _without_raw_data(data)
    except ValueError:
        raise UsageError(f"{path} is damaged: its appended arrays have no start or no end") from None
    # Later versions differ in the order of a curved element's nodes, which is found from their places.
    head = re.sub(rb'(<VTKFile[^>]*\sversion=)"2\.\d+"', rb'\1"1.0"', data[:4096])
    head = re.sub(rb'(<\?xml[^>]*) encoding="(?i:utf-16)"', rb"\1", head)
    try:
        with _for_meshio(path, head, memoryview(data)[4096:]) as copy:
            del data
            read = meshio.vtu.read(str(copy))
    except Error:
        raise
    except Exception as error:
        raise _unreadable(path, "", error) from None
    return _converted(path, read, int(counts[0]) if counts else None)


def _without_raw_data(data: bytes) -> bytes:
    """With appended arrays in base64. When meshio does this itself, it can swap two of them."""
    if (start := data.find(b"<AppendedData")) < 0:
        return data
    head, first = data[:start], data.index(b"_", start) + 1
    if b"raw" not in data[start:first]:
        return data
    size, is_compressed = 8 if b'header_type="UInt64"' in head else 4, b"compressor=" in head
    pattern = re.compile(rb'\boffset="\s*(\d+)\s*"')
    offsets = sorted({int(offset) for offset in pattern.findall(head)})
    parts, moved = list[bytes](), dict[int, int]()
    for offset, end in zip(offsets, [*offsets[1:], data.rindex(b"</AppendedData") - first]):
        array, moved[offset] = data[first + offset : first + end], sum(map(len, parts))
        count = int.from_bytes(array[:size], "big" if b'"BigEndian"' in head else "little")
        split = size * (3 + count) if is_compressed else size + count
        parts += [base64.b64encode(array[:split]), base64.b64encode(array[split:] * is_compressed)]
    head = pattern.sub(lambda match: b'offset="%d"' % moved[int(match[1])], head)
    return b"".join([head, b'<AppendedData encoding="base64">_', *parts, b"</AppendedData></VTKFile>"])


def read_legacy(path: Path) -> Mesh:
    meshio, data = _require_meshio(path), contents(path)
    if not data.startswith(b"# vtk DataFile"):
        raise UsageError(f"{path} is no legacy VTK file: it does not start with # vtk DataFile")
    if re.search(rb"(?i)\nDATASET\s+POLYDATA", data[:1024]):
        data = _as_unstructured(Source(path, data))
    data = _in_meshios_words(data)
    declared, has_cell_data = re.search(rb"\nCELL_TYPES\s+(\d+)", data), b"\nCELL_DATA" in data
    count = int(declared[1]) if declared else None
    with _for_meshio(path, data, b"\n") as copy, copy.open("rb") as stream:
        del data, declared
        try:
            read = meshio.vtk._main.read_buffer(stream)
        except Exception as error:
            sections = _SECTION.findall(copy.read_bytes()[: stream.tell()])
            raise _unreadable(
                path, f" in or after {sections[-1].decode()}" if sections else "", error
            ) from None
    if has_cell_data and not read.cell_data and any(block.type == "polygon" for block in read.cells):
        raise UsageError(f"{path} has polygons, whose arrays cannot be read\n  {_SPLIT_THEM}")
    return _converted(path, read, count)


def _is_version_5(data: bytes) -> bool:
    return data.startswith(b"# vtk DataFile Version 5.1")


def _in_meshios_words(data: bytes) -> bytes:
    """It lacks some kinds of array and, in each version, some names of types. In 5.1 it takes `int` for 8 bytes."""
    data = data.replace(b"\nNORMALS ", b"\nVECTORS ").replace(b" vtkIdType", b" int")
    for pattern, scalars in (
        (rb"\nGLOBAL_IDS (\S+ \w+)", rb"\1"),
        (rb"\nPEDIGREE_IDS (\S+ \w+)", rb"\1"),
        (rb"\nTEXTURE_COORDINATES (\S+) (\d) (\w+)", rb"\1 \3 \2"),
    ):
        data = re.sub(pattern, rb"\nSCALARS " + scalars + rb"\nLOOKUP_TABLE default", data)
    if not _is_version_5(data):
        return data.replace(b" vtktypeint64", b" long").replace(b" vtktypeuint64", b" unsigned_long")
    for name, bits in {b"char": 8, b"short": 16, b"int": 32, b"long": 64}.items():
        for sign, kind in {b" ": b"int", b" signed_": b"int", b" unsigned_": b"uint"}.items():
            # Only at the end of a heading, and not by chance among binary data.
            in_heading = rb"%s(?<=[ -~]{%d})(?= *\d? *\r?\n)" % (sign + name, len(sign + name) + 5)
            if sign + name in data:
                data = re.sub(in_heading, b" vtktype%s%d" % (kind, bits), data)
    return data


def _as_unstructured(source: Source) -> bytes:
    """A surface or lines, in the one form that meshio reads."""
    data, is_binary = source.data, source.data.split(b"\n", 3)[2].strip().upper() == b"BINARY"
    headers = list(re.finditer(rb"\n(VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS) +(\d+) +(\d+)\s*?\n", data))
    if not headers:
        raise cut_short(source.path, "before any POLYGONS or LINES")
    is_new, found = _is_version_5(data), {}
    for header in headers:
        name, source.at = header[1].decode(), header.end()
        if is_new:
            offsets, nodes = (
                _integers(source, int(count), is_binary, name, True) for count in header.groups()[1:]
            )
        else:
            offsets, nodes = _unpacked(
                _integers(source, int(header[3]), is_binary, name, False), int(header[2])
            )
        sizes = np.diff(offsets)
        if sizes.sum() != len(nodes):
            raise source.fault(f"{name} does not hold the cells that it declares", header.start() + 1)
        if not np.isin(sizes, list(_POLYDATA[name])).all():
            raise source.fault(f"{name} has cells with too many nodes\n  {_SPLIT_THEM}", header.start() + 1)
        found[name] = sizes, nodes, np.array([_POLYDATA[name].get(size, 0) for size in range(5)])[sizes]
    sizes, nodes, types = map(np.concatenate, zip(*(found[name] for name in _POLYDATA if name in found)))

    def written(heading: str, numbers: NDArray[Any]) -> bytes:
        body = numbers.astype(">i4").tobytes() if is_binary else " ".join(map(str, numbers.tolist())).encode()
        return b"\n" + heading.encode() + b"\n" + body

    offsets = np.append(0, np.cumsum(sizes))
    if is_new:
        cells = written(f"CELLS {len(offsets)} {len(nodes)}\nOFFSETS vtktypeint32", offsets)
        cells += written("CONNECTIVITY vtktypeint32", nodes)
    else:
        cells = written(
            f"CELLS {len(sizes)} {len(sizes) + len(nodes)}", np.insert(nodes, offsets[:-1], sizes)
        )
    head = re.sub(
        rb"(?i)\nDATASET\s+POLYDATA", b"\nDATASET UNSTRUCTURED_GRID", data[: headers[0].start()], count=1
    )
    return head + b"\n" + cells + written(f"CELL_TYPES {len(types)}", types) + b"\n" + data[source.at :]


def _integers(source: Source, count: int, is_binary: bool, what: str, has_heading: bool) -> NDArray[Any]:
    is_long = has_heading and source.line().endswith("64")
    if is_binary:
        return source.binary(count, ">i8" if is_long else ">i4", what).astype(np.int64)
    after = re.compile(rb"[^\d\s]").search(source.data, source.at)
    start, source.at = source.at, after.start() if after else len(source.data)
    if len(numbers := np.fromstring(source.data[start : source.at] + b" 0", np.int64, sep=" ")[:-1]) != count:
        raise source.fault(f"{what} has {len(numbers)} of its {count} numbers", source.at)
    return numbers


def _unpacked(numbers: NDArray[Any], count: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Offsets and nodes, from cells that each start with their number of nodes."""
    listed, at, starts = numbers.tolist(), 0, list[int]()
    while len(starts) < count and 0 <= at < len(listed):
        starts.append(at)
        at += 1 + listed[at]
    return np.append(0, np.cumsum(numbers[starts])), np.delete(numbers, starts)


def _converted(path: Path, read: Any, declared: int | None) -> Mesh:
    blocks, done, elements = [], 0, Listing(str(path), "element")
    while read.cells:
        cells = read.cells.pop(0)
        kind = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", cells.type.lower())
        if kind == "polygon":
            kind = {3: "triangle", 4: "quad"}.get(cells.data.shape[1], kind)
        nodes = cells.data[:, [0, 1, 3, 2]] if kind == "pixel" else cells.data
        if (kind := _OTHER_NAMES.get(kind, kind)) not in CORNERS or nodes.shape[1] < CORNERS[kind]:
            raise UsageError(f"{elements.place(done)} is a {kind}, which cannot be used\n  {_SPLIT_THEM}")
        blocks.append(Block.of(kind, nodes, 0, np.arange(done, done + len(nodes))))
        done += len(nodes)
    if declared not in (None, done):
        raise cut_short(path, f"after {done} of its {declared} cells")
    if read.points.ndim != 2:
        raise UsageError(f"{path} has no POINTS")
    return Mesh(
        read.points,
        merged(blocks),
        node_arrays=read.point_data,
        element_arrays={
            name: parts[0] if len(parts) == 1 else np.concatenate(parts)
            for name, parts in read.cell_data.items()
        },
        nodes=Listing(str(path), "node"),
        elements=elements,
        files=(path,),
    )
