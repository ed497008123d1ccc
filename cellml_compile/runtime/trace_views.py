"""A trace as a pandas frame or a matplotlib figure. Neither library is imported until it is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cellml_compile.errors import printable
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.optional import optional

if TYPE_CHECKING:
    from cellml_compile.runtime.trace import Trace


def frame(trace: Trace, names: Sequence[str]) -> Any:
    pandas = optional("pandas", "Trace.to_pandas")
    index = pandas.Index(trace.time, name="time", copy=True)
    if trace.cells:
        index = pandas.MultiIndex.from_product([range(trace.cells), index], names=["cell", "time"])
    table = pandas.DataFrame({name: trace[name].ravel() for name in names}, index=index, copy=True)
    table.attrs["units"] = {"time": trace.time_units} | {name: trace.units(name) for name in names}
    return table


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def plot(trace: Trace, names: Sequence[str], axes: Any, style: dict[str, Any]) -> Any:
    for name in names:
        trace[name]  # An unknown name leaves no empty window.
    if axes is None:
        pyplot = optional("matplotlib.pyplot", "Trace.plot")
        figure = pyplot.figure(figsize=(8, 2.2 + 1.8 * len(names)), layout="constrained")
        draw_panels(trace, names, figure.add_gridspec(max(len(names), 1)), style)
        return figure
    for number, name in enumerate(names):
        alike = {"color": f"C{number}"} if trace.cells and len(names) > 1 and "c" not in style else {}
        _draw(trace, name, axes, {"label": plain(name)} | alike | style)
    if len(names) > 1:
        axes.set_ylabel(plain(", ".join(dict.fromkeys(map(trace.units, names)))))
        axes.legend()
    axes.set_xlabel(plain(f"time ({trace.time_units})"))
    return axes.figure


def draw_panels(trace: Trace, names: Sequence[str], grid: Any, style: dict[str, Any]) -> Any:
    """A panel per variable, in the rows of a grid. Returns the panels."""
    panels = grid.subplots(sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, names):
        _draw(trace, name, panel, style)
        panel.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel(plain(f"time ({trace.time_units})"))
    return panels


def label(trace: Trace, name: str, gap: str = "\n") -> str:
    return f"{plain(name)}{gap}({plain(trace.units(name))})"


def cell_colours(count: int) -> Any:
    """From dark to light, short of a yellow that white would hide."""
    return optional("matplotlib", "Trace.plot").colormaps["viridis"](np.linspace(0, 0.9, count))


def draw_lines(trace: Trace, across: Array, up: Array, axes: Any, style: dict[str, Any]) -> list[Any]:
    """A line for each cell. Several are coloured in their order, and only the first is labelled."""
    lines: list[Any] = axes.plot(across.T, up.T, **({"marker": "o"} if up.shape[-1] == 1 else {}) | style)
    if len(lines) > 1 and not style.keys() & {"color", "c"}:
        for line, colour in zip(lines, cell_colours(len(lines))):
            line.set_color(colour)
    for line in lines[1:]:
        line.set_label("_")
    if trace.failed.any() and not trace.failed.all():  # One that blows up would flatten the others.
        for line, failed in zip(lines, trace.failed):
            line.set_visible(not failed)
        axes.relim(visible_only=True)
        for line in lines:
            line.set_visible(True)
    return lines


def _draw(trace: Trace, name: str, axes: Any, style: dict[str, Any]) -> None:
    draw_lines(trace, trace.time, trace[name], axes, style)
    axes.set_ylabel(label(trace, name), fontsize="small")
