"""How a field becomes a flat image: a grid's layer, or the surface of a mesh seen from two sides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Mesh
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Grid, Mask
from cellml_compile.tissue.output.surface import Canvas, surface_of

_MOST_PIXELS = 1000
_SIDE = 480
"""In pixels: the longer side of a view of a mesh."""
_GAP = 16
_GREY = 0.82
_AZIMUTH, _ELEVATION = np.radians([-60, 30])
_LIGHT = np.array([-0.3, 0.45, 0.84])


class View(ABC):
    """Its `draw` returns the artists that show a field, from the bottom up. `change` gives them another."""

    aspect = 0.55
    """Its height over its width."""

    @abstractmethod
    def draw(
        self, panel: Any, values: NDArray[Any], label: str, limits: tuple[float, float], **style: Any
    ) -> list[Any]: ...

    @abstractmethod
    def change(self, artists: list[Any], values: NDArray[Any]) -> None: ...

    @abstractmethod
    def shown(self, values: NDArray[Any]) -> NDArray[Any]:
        """What it shows of a field."""

    def draw_isochrones(self, panel: Any, values: NDArray[Any]) -> None:  # noqa: B027
        """Lines of equal value."""


class _Line(View):
    def __init__(self, grid: Grid) -> None:
        self._x = grid.spacing[0] * np.arange(grid.nodes)

    def shown(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(values)

    def draw(
        self, panel: Any, values: NDArray[Any], label: str, limits: tuple[float, float], **style: Any
    ) -> list[Any]:
        margin = 0.05 * (limits[1] - limits[0])
        panel.set(xlabel="x (mm)", ylabel=label, ylim=(limits[0] - margin, limits[1] + margin))
        panel.set_xlim(0, self._x[-1])
        return list(panel.plot(self._x, values))

    def change(self, artists: list[Any], values: NDArray[Any]) -> None:
        artists[0].set_ydata(values)


class _Image(View):
    """Tissue where a field has no value is grey."""

    _tissue: Mask
    _extent: list[float]
    _shade: Array | None = None
    _caption = ""

    def draw(
        self, panel: Any, values: NDArray[Any], label: str, limits: tuple[float, float], **style: Any
    ) -> list[Any]:
        place = {"origin": "lower", "extent": self._extent, "interpolation": "nearest"}
        if np.isnan((image := self.shown(values))[self._tissue]).any():
            panel.imshow(np.where(self._tissue, _GREY, np.nan), cmap="gray", vmin=0, vmax=1, **place)
        artists = [panel.imshow(image, vmin=limits[0], vmax=limits[1], **place, **style)]
        left, bottom, width, height = panel.get_position(original=True).bounds
        inch = 1 / panel.figure.get_figwidth()
        bar = panel.figure.add_axes((left + width + 0.1 * inch, bottom, 0.12 * inch, height))
        panel.figure.colorbar(artists[0], cax=bar, label=label)
        panel.set_anchor("E")
        panel.set_title(self._caption, fontsize="small", y=1)
        if self._shade is None:
            panel.set(xlabel="x (mm)", ylabel="y (mm)")
        else:
            artists.append(panel.imshow(np.dstack([np.zeros((*self._shade.shape, 3)), self._shade]), **place))
            panel.set_axis_off()
        return artists

    def change(self, artists: list[Any], values: NDArray[Any]) -> None:
        artists[0].set_data(self.shown(values))

    def draw_isochrones(self, panel: Any, values: NDArray[Any]) -> None:
        image = self.shown(values)
        if min(image.shape) > 1 and np.isfinite(image).any() and np.nanmax(image) - np.nanmin(image) > 1e-3:
            panel.contour(image, 10, origin="lower", extent=self._extent, colors="white", linewidths=0.5)


class _Layer(_Image):
    """Of a slab, the layer that has the most tissue, and of those the nearest to the middle."""

    def __init__(self, grid: Grid, tissue: Mask) -> None:
        self._cut: tuple[Any, ...] = tuple(slice(None, None, 1 + n // _MOST_PIXELS) for n in grid.shape[:2])
        if grid.dimensions == 3:
            order = np.argsort(np.abs(np.arange(grid.shape[2]) - grid.shape[2] // 2), kind="stable")
            layer = order[np.argmax(tissue.sum(axis=(0, 1))[order])]
            self._cut, self._caption = (*self._cut, layer), f"z = {layer * grid.spacing[2]:g} mm"
        self._extent = [
            step * end for step, n in zip(grid.spacing, grid.shape[:2]) for end in (-0.5, n - 0.5)
        ]
        self._tissue, self.aspect = self.shown(tissue), self._extent[3] / self._extent[1]

    def shown(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.array(values[self._cut]).T


class _Surface(_Image):
    """A mesh that is flat in z is seen from above. Any other is seen obliquely with z up, and from behind."""

    def __init__(self, mesh: Mesh, tissue: Mask) -> None:
        triangles, lines = surface_of(mesh, tissue)
        points = np.array(mesh.points)
        used = np.unique(np.concatenate([triangles.ravel(), lines.ravel(), np.flatnonzero(tissue)[:1]]))
        is_flat = np.ptp(points[used, 2]) <= 1e-9 * np.ptp(points[used], axis=0).max()
        canvases, cameras = [], [np.eye(3)] if is_flat else _cameras()
        for camera in cameras:
            seen = points @ camera.T
            low, sides = seen[used].min(axis=0), np.ptp(points[used] @ cameras[0][:2].T, axis=0)
            scale = _SIDE / (sides.max() or 1.0)
            pad = np.maximum(_GAP * (len(lines) > 0 or not is_flat), (_SIDE / 10 - sides * scale) / 2)
            width, height = np.ceil(sides * scale + 2 * pad).astype(int)
            canvases.append(canvas := Canvas(width, height, (seen - low) * scale + [*pad, 0]))
            canvas.add_triangles(triangles, _LIGHT)
            canvas.add_lines(lines)
        axis = int(width < 1.3 * height)  # Wide views lie one above the other.
        self._nodes, self._weights, light = (
            np.concatenate([getattr(each, part) for each in canvases[:: 2 * axis - 1]], axis)
            for part in ("nodes", "weights", "light")
        )
        self._tissue, self.aspect = self._weights.sum(axis=2) > 0, len(light) / light.shape[1]
        left, bottom = low[:2] - pad / scale
        self._extent = [left, left + light.shape[1] / scale, bottom, bottom + len(light) / scale]
        if not is_flat:
            self._shade = 0.55 * (1 - light) * self._tissue
            self._caption = "from above, and from behind and below"

    def shown(self, values: NDArray[Any]) -> NDArray[Any]:
        image = np.einsum("ijk,ijk->ij", np.asarray(values)[self._nodes], self._weights)
        return np.where(self._tissue, image, np.nan)


def _cameras() -> list[Array]:
    """Rows: to the right, up, and towards the eye."""
    eye = np.append(np.cos(_ELEVATION) * np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH)]), np.sin(_ELEVATION))
    right = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
    return [np.array([side * right, np.cross(eye, right), side * eye]) for side in (1, -1)]


def view_of(space: Grid | Mesh, tissue: Mask) -> View:
    if isinstance(space, Mesh):
        return _Surface(space, tissue)
    return _Line(space) if space.dimensions == 1 else _Layer(space, tissue.reshape(space.shape))
