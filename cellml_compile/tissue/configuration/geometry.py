"""The grid, and what is laid over it or a mesh: shapes and fibres. A grid is taken a few planes at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UsageError
from cellml_compile.formats.meshes.mesh import Block
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.sections import Section

Mask = NDArray[np.bool_]
SHAPE_KEYS = ("from", "to", "centre", "radius", "mask", "outside", "tags", "nodes")
_NODES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Tags:
    """What some tags of a mesh select."""

    nodes: Mask
    elements: tuple[tuple[int, int], ...] | None
    """Their dimensions and tags. None if some only mark a surface or a line, so that the nodes decide."""


class Geometry(Protocol):
    """A whole grid or mesh, as a configuration knows it. A node's number is its place in a field, flattened."""

    table: ClassVar[str]
    """That of the configuration."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a field."""

    @property
    def dimensions(self) -> int:
        """How many coordinates a point has."""

    @property
    def nodes(self) -> int: ...

    @property
    def element_dimensions(self) -> int:
        """1 for a strand, 2 for a sheet or a surface, and 3 for a solid."""

    @property
    def has_sheets(self) -> bool: ...

    def point(self, section: Section, key: str) -> tuple[float, ...]:
        """That under a key, in mm."""

    def nearest(self, section: Section, key: str) -> int:
        """The node that is nearest to the point under a key. A point that lies outside is refused."""

    def selected(self, section: Section) -> tuple[Mask | None, Tags | None]:
        """By a shape's keys `nodes` and `tags`."""


@dataclass(frozen=True)
class Grid:
    """Nodes from zero to the size, ends included. A plane is the nodes that share their x."""

    table: ClassVar[str] = "grid"
    has_sheets: ClassVar[bool] = False
    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @classmethod
    def read(cls, section: Section) -> Grid:
        size = section.lengths("size")
        listed = isinstance(section.get("spacing"), (list, tuple))
        spacing = (
            section.lengths("spacing", len(size)) if listed else section.lengths("spacing", 1) * len(size)
        )
        for key, lengths in (("size", size), ("spacing", spacing)):
            if not all(1e-9 <= length <= 1e9 for length in lengths):
                raise section.fault(key, "must be greater than zero, from 1e-9 to 1e9 mm")
        for length, step in zip(size, spacing):
            if length < step or not math.isclose(length / step, round(length / step), rel_tol=1e-6):
                raise section.fault(
                    "size", f"has {length:g} mm, which is no multiple of the spacing, {step:g} mm"
                )
        return cls(tuple(round(length / step) + 1 for length, step in zip(size, spacing)), spacing)

    @property
    def dimensions(self) -> int:
        return len(self.shape)

    element_dimensions = dimensions

    @property
    def plane(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    def point(self, section: Section, key: str) -> tuple[float, ...]:
        return section.lengths(key, self.dimensions)

    def selected(self, section: Section) -> tuple[None, None]:
        if key := next((key for key in ("tags", "nodes") if key in section), None):
            raise section.fault(key, "needs a [mesh]. On a grid, give a mask.")
        return None, None

    def nearest(self, section: Section, key: str) -> int:
        node = 0
        for at, step, count in zip(self.point(section, key), self.spacing, self.shape):
            if not -1e-6 <= at / step <= count - 1 + 1e-6:
                raise section.fault(
                    key, f"has {at:g} mm, and the grid reaches from 0 to {(count - 1) * step:g} mm"
                )
            node = node * count + round(at / step)
        return node

    def indices(self, planes: range) -> tuple[NDArray[Any], ...]:
        return np.ix_(np.arange(planes.start, planes.stop), *map(np.arange, self.shape[1:]))

    def axes(self, planes: range) -> list[NDArray[Any]]:
        """The coordinates along each axis, shaped to broadcast."""
        return [index * step for index, step in zip(self.indices(planes), self.spacing)]

    def batches(self, planes: range) -> Iterator[range]:
        count = max(4, _NODES_AT_ONCE // self.plane)
        return (planes[first : first + count] for first in range(0, len(planes), count))

    def position(self, node: int) -> str:
        indices = np.unravel_index(node, self.shape)
        return f"({', '.join(f'{index * step:.6g}' for index, step in zip(indices, self.spacing))}) mm"


@dataclass(frozen=True)
class Shape:
    """The nodes that lie in a box, a ball and a mask, of those that are given; or all the others."""

    low: tuple[float, ...] | None
    high: tuple[float, ...] | None
    centre: tuple[float, ...] | None
    radius: float
    mask: NDArray[Any] | None
    outside: bool
    where: str = field(compare=False)
    tags: Tags | None = None

    @classmethod
    def read(cls, section: Section, geometry: Geometry) -> Shape:
        low, high, centre = (
            geometry.point(section, key) if key in section else None for key in SHAPE_KEYS[:3]
        )
        if "radius" in section and centre is None:
            raise section.fault("radius", "needs a centre")
        radius = section.positive("radius", "mm") if centre else 0.0
        mask = section.array("mask", geometry.shape) if "mask" in section else None
        listed, tags = geometry.selected(section)
        if listed is not None:
            mask = listed if mask is None else np.where(listed, mask, 0)
        outside = section.choice("outside", False, True)
        return cls(low, high, centre, radius, mask, outside, section.where(), tags)

    @property
    def is_everything(self) -> bool:
        return not (self.low or self.high or self.centre or self.outside or self.tags) and self.mask is None

    def holds(self, grid: Grid, planes: range) -> Mask:
        return self._at(grid.axes(planes), 1e-6 * min(grid.spacing), slice(planes.start, planes.stop))

    def at_points(self, points: Array, numbers: NDArray[Any] | slice) -> Mask:
        """For some nodes of a mesh. Its file may have rounded them to single precision."""
        axes = list(points.T)
        return self._at(axes, 1e-6 * (1e-3 + sum(map(np.abs, axes))), numbers)

    def at_corners(self, at_nodes: Mask, block: Block) -> Mask:
        """By element and corner. A node between two tags is in the shape only on the tagged side."""
        inside = at_nodes[block.nodes]
        if self.tags is None or self.tags.elements is None:
            return inside
        tagged = np.isin(block.tags, [tag for size, tag in self.tags.elements if size == block.dimensions])
        return inside | ~tagged[:, None] if self.outside else inside & tagged[:, None]

    def _at(self, axes: list[NDArray[Any]], hair: Any, rows: NDArray[Any] | slice) -> Mask:
        inside = np.ones(np.broadcast(*axes).shape, dtype=bool)
        if self.tags:
            inside &= self.tags.nodes[rows]
        for axis, low in zip(axes, self.low or ()):
            inside &= axis >= low - hair
        for axis, high in zip(axes, self.high or ()):
            inside &= axis <= high + hair
        if self.centre:
            inside &= (
                sum((axis - at) ** 2 for axis, at in zip(axes, self.centre)) <= (self.radius + hair) ** 2
            )
        if self.mask is not None:
            if np.isnan(part := self.mask[rows]).any():
                raise UsageError(f"{self.where} has NaN in its mask: use 0 for a node that is left out")
            inside &= part != 0
        return ~inside if self.outside else inside


@dataclass(frozen=True)
class Fibres:
    """A direction for all nodes or for each; or angles from x towards y, at the first and the last z."""

    directions: NDArray[Any] | None
    angles: tuple[float, float] | None
    where: str = field(compare=False)
    is_given: bool | None = None
    """On a mesh, whose own fibres hold otherwise."""

    @classmethod
    def read(cls, section: Section, geometry: Geometry) -> Fibres:
        fibres = cls._read(section, geometry)
        return fibres if isinstance(geometry, Grid) else replace(fibres, is_given="fibres" in section)

    @classmethod
    def _read(cls, section: Section, geometry: Geometry) -> Fibres:
        size, where = geometry.dimensions, section.where("fibres")
        given = section.get("fibres", [1, 0, 0][:size])
        if isinstance(given, dict):
            if size < 3:
                raise section.fault("fibres", "can turn from one angle to another only through a slab")
            turn = section.table("fibres", ("from", "to"))
            return cls(None, (turn.quantity("from", "deg"), turn.quantity("to", "deg")), where)
        if isinstance(given, str) and not given.endswith(".npy"):
            if size < 2:
                raise section.fault("fibres", "cannot be at an angle in a strand")
            return cls(None, (angle := section.quantity("fibres", "deg"), angle), where)
        if isinstance(given, (list, tuple)) or np.shape(given) == (size,):
            if len(given) != size or not all(isinstance(x, (int, float, np.number)) for x in given):
                raise section.fault("fibres", f"must list a number for each axis ({size}), not {given!r:.60}")
            return cls(np.array(given, dtype=float), None, where)
        if isinstance(given, (int, float)):
            raise section.fault("fibres", f'needs its units, as in "{given} deg"')
        return cls(section.array("fibres", (*geometry.shape, size)), None, where)

    @property
    def vary(self) -> bool:
        return len(set(self.angles or ())) > 1 if self.directions is None else self.directions.ndim > 1

    def axes(self, grid: Grid) -> list[int]:
        """Those along which a fibre can have a part."""
        if self.directions is None:
            return [0, 1] if self.angles != (0, 0) else [0]
        if self.directions.ndim == 1:
            return [axis for axis, part in enumerate(self.directions) if part]
        return list(range(grid.dimensions))

    def at(self, grid: Grid, planes: range, needed: Mask) -> list[Array]:
        """The parts of a unit vector at each node that needs one, and elsewhere zero."""
        if self.directions is None:
            assert self.angles is not None
            angles = np.radians(np.linspace(*self.angles, grid.shape[-1]))
            parts = [np.cos(angles), np.sin(angles), 0 * angles][: grid.dimensions]
        else:
            own = (
                self.directions if self.directions.ndim == 1 else self.directions[planes.start : planes.stop]
            )
            parts = list(np.moveaxis(own.astype(float), -1, 0))
        parts = [np.where(needed, part, 0.0) for part in parts]
        length = np.sqrt(sum(part * part for part in parts))
        if len(bad := np.flatnonzero(needed & ~(np.isfinite(length) & (length > 0)))):
            node = planes.start * grid.plane + bad[0]
            raise UsageError(
                f"{self.where} has no direction at {grid.position(node)}: it is zero or not finite"
            )
        return [part / np.where(needed, length, 1.0) for part in parts]
