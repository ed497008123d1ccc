"""Fibres and sheets: from openCARP's `.lon`, Chaste's `.ortho` and `.axi`, `.npy`, or an array in the mesh."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import ModelWarning, UsageError, did_you_mean, printable, warn
from cellml_compile.formats.meshes.mesh import Fibres, Listing, Mesh
from cellml_compile.formats.meshes.source import Source
from cellml_compile.runtime.arrays import Array

FIBRE_SUFFIXES = (".lon", ".ortho", ".axi", ".npy")
_AXES = {2: 2, 4: 2, 3: 3, 6: 3, 9: 3}
"""By the length of a row, which has the fibre, then perhaps the sheet, then perhaps the normal."""
_USUAL = r"(?i)f_?0|fib(re|er)s?[_ ]?(dir(ections?)?|orientations?|vectors?)?"


def from_file(mesh: Mesh, path: Path) -> Fibres:
    table, start = (_npy(path), 0) if path.suffix.lower() == ".npy" else _text(path)
    rows, count = Listing(str(path), "direction", 0, start), len(table)
    conducting = np.flatnonzero(_conducting(mesh))
    if count == len(conducting) != mesh.element_count:
        table, short = np.zeros((mesh.element_count, table.shape[1])), table
        table[conducting] = short
    elif count not in (mesh.element_count, len(mesh.points)):
        raise UsageError(
            f"{rows.place(count - 1)} is the last of {count}, and {mesh.elements.file} has {mesh.element_count} "
            f"elements and {len(mesh.points)} nodes\n  Is the file cut short, or of another mesh?"
        )
    return _fibres(mesh, table, None, len(table) != mesh.element_count, str(path))


def _text(path: Path) -> tuple[Array, int]:
    """A first line of one number gives a `.lon` file's vectors in a row, and any other file's rows."""
    source, count = Source(path), None
    if len(first := source.peek()) == 1 or "BIN" in first:
        (count,) = source.counts("a count")
    width, start = len(source.peek()), source.line_number()
    if path.suffix.lower() == ".lon" and count in (1, 2, 3):
        width, count = 3 * count, None
    if not source.peek():
        raise source.ended("before any fibre")
    if width not in _AXES:
        raise source.fault(f"this line has {width} numbers, where a fibre has 3, or 6 or 9 with its sheet")
    table = source.table(count, width, "fibres")
    source.finish(len(table), "fibres")
    return table, start


def _npy(path: Path) -> NDArray[Any]:
    try:
        table = np.load(path, allow_pickle=False)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, EOFError):
        raise UsageError(f"{path} is cut short, or is no .npy file of numbers") from None
    if not isinstance(table, np.ndarray) or not _holds_vectors(table):
        raise UsageError(
            f"{path} must have a row of 3 numbers for each element or node, or 6 with the sheets"
        )
    return table.reshape(len(table), -1)


def _holds_vectors(array: NDArray[Any]) -> bool:
    return array.ndim > 1 and array.size > 0 and array[0].size in _AXES and array.dtype.kind in "fiu"


def from_arrays(mesh: Mesh, name: str | None) -> Fibres | None:
    """Of the array with this name, or else with one of the usual names. The sheets' array is named alike."""
    arrays = {
        key: array
        for key, array in {**mesh.node_arrays, **mesh.element_arrays}.items()
        if _holds_vectors(array)
    }
    file, listed = mesh.elements.file, printable(", ".join(arrays))
    if name is None:
        likely = [key for key in arrays if re.fullmatch(_USUAL, key)]
        if not (likely := likely or [key for key in arrays if re.search("(?i)fib(re|er)", key)]):
            return None
        if len(likely) > 1:
            raise UsageError(
                f"{file} has several arrays that may be its fibres: {printable(', '.join(likely))}\n"
                "  Name one of them as `fibres`."
            )
        (name,) = likely
    if name not in arrays:
        hint = did_you_mean(name, arrays) or (
            f"Its arrays of vectors are {listed}." if arrays else "It has none."
        )
        raise UsageError(
            f"{file} has no array of vectors named {name!r}, and no file has that name\n  {hint}"
        )
    on_nodes = arrays[name] is not mesh.element_arrays.get(name)
    twin = re.sub(r"^f(?=_?0?$)", "s", re.sub("fib(re|er)", "sheet", name.lower()))
    beside = mesh.node_arrays if on_nodes else mesh.element_arrays
    sheets = [
        array for key, array in beside.items() if key != name and key.lower().rstrip("s") == twin.rstrip("s")
    ]
    sheets = [array for array in sheets if _holds_vectors(array)]
    return _fibres(
        mesh, arrays[name], sheets[0] if sheets else None, on_nodes, f"the array {name!r} of {file}"
    )


def _conducting(mesh: Mesh) -> NDArray[np.bool_]:
    """For each of the file's elements."""
    found = np.zeros(mesh.element_count, dtype=bool)
    for block in mesh.blocks:
        found[block.numbers] = True
    return found


def _vectors(table: NDArray[Any], which: int) -> Array | None:
    """The first or the second of each row, with three parts."""
    table = table.reshape(len(table), -1)
    axes = _AXES[table.shape[1]]
    if table.shape[1] <= which * axes:
        return None
    vectors = np.zeros((len(table), 3))
    vectors[:, :axes] = table[:, which * axes : (which + 1) * axes]
    return vectors


def _normalise(vectors: Array) -> Array:
    """In place, and gives the lengths that they had."""
    lengths: Array = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    is_sound = np.isfinite(lengths) & (lengths > 0)
    vectors[~is_sound] = 0
    vectors /= np.where(is_sound, lengths, 1.0)[:, None]
    return lengths


def _fibres(
    mesh: Mesh, table: NDArray[Any], beside: NDArray[Any] | None, on_nodes: bool, source: str
) -> Fibres:
    needed, listing = (mesh.used(), mesh.nodes) if on_nodes else (_conducting(mesh), mesh.elements)
    along, sheets = _vectors(table, 0), _vectors(table, 1) if beside is None else _vectors(beside, 0)
    assert along is not None
    lengths = _normalise(along)
    if len(bad := np.flatnonzero(needed & ~np.isfinite(lengths))):
        raise UsageError(f"{listing.place(bad[0])} has a fibre that is missing or not finite, in {source}")
    if sheets is None or not (_normalise(sheets) > 0).any():
        return Fibres(along, None, on_nodes, source)
    slant = np.einsum("ij,ij->i", sheets, along)
    for axis in range(3):
        sheets[:, axis] -= slant * along[:, axis]
    if len(bad := np.flatnonzero(needed & (lengths > 0) & (_normalise(sheets) < 1e-3))):
        warn(
            f"{listing.place(bad[0])} has a sheet that is zero or lies along its fibre, in {source}. "
            "No sheets are used.",
            ModelWarning,
        )
        sheets = None
    return Fibres(along, sheets, on_nodes, source)
