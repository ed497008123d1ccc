"""A picture of a run: its maps, and its probes."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.files import replacing
from cellml_compile.reports.figures import new_figure, plain
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.geometry import Grid

_MOST_TRACES = 10
_MOST_PIXELS = 1000
_SIGNATURE = "cellml-compile tissue"
_UNSIGNED_SIZES = [(960, 396), (960, 732), (960, 1068)]
"""In pixels, of the first release's pictures."""


def is_drawn(beginning: bytes, unsigned: bool) -> bool:
    """Whether a PNG file begins as those of `draw` do, or with `unsigned` as those of the first release did."""
    if not unsigned:
        return f"Software\0{_SIGNATURE}".encode() in beginning
    width, height = (int.from_bytes(beginning[at : at + 4], "big") for at in (16, 20))
    return b"Software\0Matplotlib" in beginning and any(
        width == w and abs(height - h) <= 1 for w, h in _UNSIGNED_SIZES
    )


def _draw_map(panel: Any, grid: Grid, name: str, values: Array) -> None:
    if grid.dimensions == 1:
        panel.plot(grid.spacing[0] * np.arange(len(values)), values)
        panel.set(xlabel="x (mm)", ylabel=f"{name} (ms)")
        return
    if grid.dimensions == 3:
        middle = grid.shape[2] // 2
        values = values[:, :, middle]
        panel.set_title(f"z = {middle * grid.spacing[2]:g} mm", fontsize="small")
    values = np.array(values[:: 1 + len(values) // _MOST_PIXELS, :: 1 + values.shape[1] // _MOST_PIXELS]).T
    extent = [step * end for step, count in zip(grid.spacing, grid.shape[:2]) for end in (-0.5, count - 0.5)]
    image = panel.imshow(values, origin="lower", extent=extent, interpolation="nearest")
    if np.isfinite(values).any() and np.nanmax(values) - np.nanmin(values) > 1e-3:
        panel.contour(values, 10, origin="lower", extent=extent, colors="white", linewidths=0.5)
    panel.figure.colorbar(image, ax=panel, label=f"{name} (ms)")
    panel.set(xlabel="x (mm)", ylabel="y (mm)")


def draw(path: Path, title: str, grid: Grid, maps: Mapping[str, Array], traces: Mapping[str, Array]) -> None:
    """`traces` has the time first, or is empty. A slab is shown by its middle layer."""
    figure = new_figure(8, 0.5 + 2.8 * (len(maps) + bool(traces)))
    panels = figure.subplots(len(maps) + bool(traces), squeeze=False)[:, 0]
    for panel, (name, values) in zip(panels, maps.items()):
        _draw_map(panel, grid, name, values)
    if traces:
        (_, time), *series = traces.items()
        lines = [panels[-1].plot(time, values, linewidth=1.2)[0] for _, values in series[:_MOST_TRACES]]
        panels[-1].legend(lines, [plain(label) for label, _ in series[:_MOST_TRACES]], fontsize="small")
        panels[-1].set(xlabel="time (ms)", ylabel="potential (mV)")
    figure.suptitle(plain(title))
    with replacing(path) as draft:
        figure.savefig(draft, format="png", metadata={"Software": _SIGNATURE})
