"""The C that sets up a tissue on a mesh: its declarations, and the rows of links that it fills."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import cffi
import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Block
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue import c_library

_DECLARATIONS = """
enum { MESH_SLICE = 4 };
typedef struct { const int32_t *nodes; int64_t count; int32_t corners; } mesh_block;
typedef struct { const int64_t *starts; const int32_t *columns; int64_t count; } mesh_rows;

/* A rule of quadrature, with the shape functions at its points. */
typedef struct {
    int32_t dimensions, corners, points;
    const double *weights; /* [point] */
    const double *values;  /* [point][corner] */
    const double *slopes;  /* [point][corner][3] */
} mesh_rule;

typedef struct {
    const double *points;         /* [node][3] */
    const int32_t *nodes;         /* [element][corner] */
    int64_t count, samples;
    const double *conductivities; /* [element][along, across, normal] */
    const float *fibres, *sheets; /* [element][sample][3]; `sheets` may be NULL */
} mesh_batch;

/* How far each of the `cells`, [count][3] of so many bits, lies along a Hilbert curve. */
void mesh_hilbert(const uint32_t *cells, int64_t count, int32_t bits, int64_t *keys);
/* The columns of the first `rows` nodes, in the order of the elements; or NULL if there is no memory for them. */
int32_t *mesh_neighbours(const mesh_block *blocks, int32_t count, int64_t rows, int64_t nodes, int64_t *starts);
void mesh_free(int32_t *columns);
void mesh_links(const mesh_rule *rule, const mesh_batch *batch, double *links);     /* [element][corner][corner] */
void mesh_volumes(const mesh_rule *rule, const mesh_batch *batch, double *volumes); /* [element][corner] */
/* To each corner's [3][3], its share of the integral of the element's conductivity, as linear fields feel it. */
void mesh_add_tensors(const mesh_block *, const double *points, const double *links, const double *shares, double *to);
void mesh_add(const mesh_block *block, const double *links, const mesh_rows *rows, double *values);
/* As a `tissue_slices` has them. With no `columns`, this only finds the `starts`. */
void mesh_slice(const mesh_rows *, const float *values, int32_t margin, int64_t *starts, int32_t *columns, float *to);
"""
_C_TYPES = {"float64": "double", "float32": "float"}
_BITS = 20


@cache
def interface() -> Any:
    ffi = cffi.FFI()
    ffi.cdef(_DECLARATIONS)
    return ffi


@cache
def library() -> Any:
    return c_library.built("mesh", _DECLARATIONS, interface())


def address(array: NDArray[Any] | None) -> Any:
    """Of an array's items, with their type. The caller keeps the array alive."""
    if array is None:
        return interface().NULL
    assert array.flags.c_contiguous
    return interface().cast(f"{_C_TYPES.get(array.dtype.name, f'{array.dtype.name}_t')} *", array.ctypes.data)


def _block(block: Block) -> list[Any]:
    return [address(block.nodes), *block.nodes.shape]


def along_a_curve(points: Array) -> NDArray[np.int64]:
    """Keys that put points which are near in space near in order."""
    low, keys = points.min(axis=0), np.empty(len(points), dtype=np.int64)
    cells = ((points - low) * ((2**_BITS - 1) / np.ptp(points, axis=0).max())).astype(np.uint32, order="C")
    library().mesh_hilbert(address(cells), len(cells), _BITS, address(keys))
    return keys


def add_tensors(sums: Array, points: Array, block: Block, links: Array, volumes: Array) -> None:
    """To each node's, the integral of the conductivity over its part of these elements."""
    shares = volumes / np.maximum(volumes.sum(axis=1, keepdims=True), 1e-300)
    arrays = map(address, (points, links, shares, sums))
    library().mesh_add_tensors(interface().new("mesh_block *", _block(block)), *arrays)


@dataclass(frozen=True)
class Graph:
    """For each of the first few nodes, the others with which it shares an element. A *link* is such a pair."""

    starts: NDArray[np.int64]
    columns: NDArray[np.int32]

    @classmethod
    def of(cls, blocks: Sequence[Block], rows: int, nodes: int) -> Graph:
        ffi, starts = interface(), np.zeros(rows + 1, dtype=np.int64)
        listed = ffi.new("mesh_block[]", [_block(block) for block in blocks])
        if not (found := library().mesh_neighbours(listed, len(blocks), rows, nodes, address(starts))):
            raise MemoryError
        columns = np.frombuffer(ffi.buffer(found, 4 * int(starts[-1])), np.int32).copy()
        library().mesh_free(found)
        return cls(starts, columns)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def first(self, rows: int) -> Graph:
        return Graph(self.starts[: rows + 1], self.columns[: self.starts[rows]])

    def sums(self, values: Array) -> Array:
        """Over each row's links."""
        sums, filled = np.zeros(len(self)), np.flatnonzero(np.diff(self.starts))
        sums[filled] = np.add.reduceat(values[: self.starts[-1]], self.starts[filled])
        return sums

    def bounds(self, links: Array) -> Array:
        """The sum of the sizes of each row's entries, in the matrix that has these links."""
        return self.sums(np.abs(links)) + np.abs(self.sums(links))

    def _rows(self) -> Any:
        fields = [address(self.starts), address(self.columns), len(self)]
        return interface().new("mesh_rows *", fields)

    def assembled(self, parts: Iterable[tuple[Block, Array]]) -> Array:
        """A value for each link, from those between the corners of elements."""
        values = np.zeros(len(self.columns))
        for block, links in parts:
            library().mesh_add(
                interface().new("mesh_block *", _block(block)), address(links), self._rows(), address(values)
            )
        return values

    def sliced(
        self, values: NDArray[Any], margin: int
    ) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float32]]:
        """The starts, columns and weights of a `tissue_slices`, without the links that are zero."""
        native, rows, values = library(), self._rows(), np.asarray(values, np.float32)
        starts = np.zeros(1 - len(self) // -native.MESH_SLICE, dtype=np.int64)
        native.mesh_slice(rows, address(values), margin, address(starts), address(None), address(None))
        columns, weights = (np.empty(starts[-1] * native.MESH_SLICE, kind) for kind in (np.int32, np.float32))
        native.mesh_slice(rows, address(values), margin, address(starts), address(columns), address(weights))
        return starts, columns, weights
