"""From the name of a file to a checked mesh in mm, or to a list of its nodes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from cellml_compile.errors import AccuracyWarning, ModelWarning, UsageError, did_you_mean, printable, warn
from cellml_compile.formats.meshes.carp import read_carp
from cellml_compile.formats.meshes.checks import checked
from cellml_compile.formats.meshes.fibres import FIBRE_SUFFIXES, from_arrays, from_file
from cellml_compile.formats.meshes.gmsh import read_gmsh
from cellml_compile.formats.meshes.mesh import Indices, Listing, Mesh
from cellml_compile.formats.meshes.source import Source, are_whole
from cellml_compile.formats.meshes.tetgen import read_tetgen
from cellml_compile.formats.meshes.vtk import read_legacy, read_vtu

UNITS = {"um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3}
"""In mm."""
_FORMATS: dict[tuple[str, ...], Callable[[Path], Mesh]] = {
    (".vtu",): read_vtu,
    (".vtk",): read_legacy,
    (".msh",): read_gmsh,
    (".pts", ".elem", ".lon"): read_carp,
    (".node", ".ele", ".face", ".ortho", ".axi"): read_tetgen,
}
_USUAL_TAGS = (
    r"(?i)gmsh:physical|cellentityids|((elem(ent)?|cell)_?)?(tag|region|material|label|marker)s?(_?ids?)?"
)
_PLAUSIBLE_SIZES = 0.3, 500.0
"""In mm: from a few cells, to more than a horse's heart."""


def read_mesh(
    file: Path,
    units: str,
    fibres: Path | str | None = None,
    tags: str | None = None,
    room: Callable[[int], None] | None = None,
) -> Mesh:
    """Of a mesh in several files, `file` is any one.

    `fibres` is a file or the name of an array, and `tags` the name of an array; without them, the usual ones are
    looked for. `room` is first told how many bytes the reading will take, and may raise.
    """
    units = unicodedata.normalize("NFKC", units).replace("μ", "u")
    if units not in UNITS:
        raise UsageError(f"the units of {file} must be one of {', '.join(UNITS)}, not {units!r}")
    suffixes = next((suffixes for suffixes in _FORMATS if file.suffix.lower() in suffixes), None)
    if suffixes is None:
        raise UsageError(
            f"{file} is of no known kind of mesh\n  Name a file that ends in "
            f"{', '.join(suffix for each in _FORMATS for suffix in each[:2])}. `meshio convert`, ParaView and "
            "openCARP's meshtool can convert others."
        )
    if not file.is_file():
        near = did_you_mean(file.name, [other.name for other in file.parent.glob("*")])
        raise UsageError(f"cannot read {file}: there is no such file. {near}".rstrip())
    files = [file] if len(suffixes) == 1 else [file, *(file.with_suffix(suffix) for suffix in suffixes)]
    files = [each for each in dict.fromkeys(files) if each.is_file()]
    if room:
        room(_bytes_needed(files))
    reader = _FORMATS[suffixes]
    mesh = _with_tags(_in_mm(reader(file), units), tags)
    has_groups = reader is read_gmsh or not {"gmsh:geometrical", "CellEntityIds"}.isdisjoint(
        mesh.element_arrays
    )
    mesh = checked(mesh, faces_conduct=reader is read_carp, has_groups=has_groups)
    _question_size(mesh, units)
    fibres = fibres or next((each for each in files if each.suffix in FIBRE_SUFFIXES), None)
    if isinstance(fibres, Path):
        return replace(mesh, fibres=from_file(mesh, fibres), files=(*mesh.files, fibres))
    return replace(mesh, fibres=from_arrays(mesh, fibres))


def _bytes_needed(files: list[Path]) -> int:
    """A compressed file is judged by its number of elements."""
    with files[0].open("rb") as stream:
        declared = re.search(rb'NumberOfCells="\s*(\d+)', stream.read(1 << 16))
    return max(2 * sum(file.stat().st_size for file in files), 260 * int(declared[1]) if declared else 0)


def _in_mm(mesh: Mesh, units: str) -> Mesh:
    points = np.zeros((len(mesh.points), 3))
    points[:, : mesh.points.shape[1]] = mesh.points[:, :3]
    # Dividing by 1000 gives the number that a file in mm would have, and multiplying by 0.001 does not.
    return replace(mesh, points=points / 1000 if units == "um" else points * UNITS[units])


def _question_size(mesh: Mesh, units: str) -> None:
    size, (least, most) = np.ptp(mesh.points[mesh.used()], axis=0).max(), _PLAUSIBLE_SIZES
    if not least <= size <= most:
        sizes = {name: size / UNITS[units] * factor for name, factor in UNITS.items()}
        better = [
            f"in {name} it would be {own:.3g} mm" for name, own in sizes.items() if least <= own <= most
        ]
        warn(
            f"{mesh.nodes.file} is {size:.6g} mm across, which is too {'small' if size < least else 'large'} for a "
            f"heart. Are its units {units}?{' Read ' if better else ''}{', and '.join(better)}{'.' * bool(better)}",
            AccuracyWarning,
        )


def _with_tags(mesh: Mesh, name: str | None) -> Mesh:
    """From the named array. If the elements have none, from one with a usual name or the only one of integers."""
    arrays = {key: array.ravel() for key, array in mesh.element_arrays.items() if array.size == len(array)}
    if name is None:
        if any(block.tags.any() for block in mesh.blocks):
            return mesh
        usual = [
            key for key in arrays if re.fullmatch(_USUAL_TAGS, key) and are_whole(arrays[key][:, None]).all()
        ]
        integers = [key for key in arrays if arrays[key].dtype.kind in "iu" and not key.startswith("vtk")]
        if len(usual or integers) != 1:
            return mesh
        (name,) = usual or integers
    if name not in arrays:
        hint = did_you_mean(name, arrays) or f"It has {printable(', '.join(arrays)) or 'none'}."
        raise UsageError(
            f"{mesh.elements.file} has no array {name!r} with a number for each element\n  {hint}"
        )
    values = np.where(np.isnan(arrays[name]), 0, arrays[name])
    if not (whole := are_whole(values[:, None])).all():
        row = int(np.argmin(whole))
        raise UsageError(
            f"{mesh.elements.place(row)} has {values[row]:g} in {name!r}, and a tag must be whole"
        )
    blocks = tuple(replace(block, tags=values[block.numbers].astype(np.int32)) for block in mesh.blocks)
    return replace(mesh, blocks=blocks, markers=(), tag_names={})


def read_nodes(file: Path, mesh: Mesh) -> Indices:
    """Nodes by their order in the mesh, from 0. openCARP's `.vtx` has their count, then `intra` or `extra`."""
    source, count = Source(file), None
    is_vtx = file.suffix.lower() == ".vtx"
    source.line()
    has_domain, source.at = source.peek() in (["intra"], ["extra"]), 0
    if is_vtx or has_domain:
        (count,) = source.counts("the number of nodes")
    if has_domain:
        source.line()
    start = source.line_number()
    nodes = source.table(count, 1, "nodes", 1).ravel().astype(np.int32)
    source.finish(len(nodes), "nodes")
    if len(astray := np.flatnonzero((nodes < 0) | (nodes >= len(mesh.points)))):
        raise UsageError(
            f"{Listing(str(file), 'node', nodes, start).place(astray[0])} is not in {mesh.nodes.file}, whose nodes "
            f"are 0 to {len(mesh.points) - 1}\n  Nodes count from 0, in the order of the mesh's file."
        )
    if count is None and np.ravel(mesh.nodes.labels)[0] != 0 and 0 not in nodes:
        warn(
            f"{mesh.nodes.file} does not number its nodes from 0, but those of {file} are counted from 0. "
            "If that is meant, make it a .vtx file, with their count in its first line.",
            ModelWarning,
        )
    return nodes
