"""The pictures that `run` draws: variables against time, and a phase plane."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.reports.figures import MOST_PANELS, new_figure, plain
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.trace import Trace
from cellml_compile.runtime.trace_views import cell_colours, draw_lines, draw_panels, label

_GRID, _ARROWS = 161, 17
_NULLCLINES = ("tab:red", "tab:orange")


class Scale(NamedTuple):
    """What tells the cells apart: values that are evenly spaced, or evenly on a logarithmic scale."""

    name: str
    values: Array
    is_logarithmic: bool


class Plane(NamedTuple):
    """Two variables to draw against each other. Where they are all the states, `rates` gives their two rates."""

    across: str
    up: str
    rates: Callable[[Array, Array], Sequence[Array]] | None = None


def draw_trace(
    trace: Trace, names: Sequence[str], path: Path, scale: Scale | None = None, plane: Plane | None = None
) -> None:
    """A panel per variable, for the first few, and beside them the plane."""
    shown, style = names[:MOST_PANELS], {"linewidth": 1.2 if (trace.cells or 1) <= 30 else 0.5}
    figure = new_figure(12 if plane else 8, max(2.2 + 1.8 * len(shown), 5.5 if plane else 0))
    grid = figure.add_gridspec(1, 2 if plane else 1)
    if plane:
        _draw_plane(trace, plane, figure.add_subplot(grid[0]), style)
    panels = draw_panels(trace, shown, grid[-1].subgridspec(max(len(shown), 1), 1), style)
    if scale:
        _add_scale(figure, panels, scale)
    more = f" (the first {len(shown)} of {len(names)} variables)" if len(names) > len(shown) else ""
    failed = f"; {trace.failed.sum()} of {trace.cells} cells failed" if trace.failed.any() else ""
    figure.suptitle(plain(f"{trace.description.model}, {trace.description.method}{more}{failed}"))
    figure.savefig(path)


def _add_scale(figure: Any, panels: Any, scale: Scale) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, LogNorm, Normalize

    values, colours = scale.values, cell_colours(256)
    norm = (LogNorm if scale.is_logarithmic else Normalize)(values.min(), values.max())
    mapping = ScalarMappable(norm, ListedColormap(colours if values[0] < values[-1] else colours[::-1]))
    figure.colorbar(mapping, ax=panels, label=plain(scale.name), aspect=35)


def _draw_plane(trace: Trace, plane: Plane, axes: Any, style: dict[str, Any]) -> None:
    across, up = (np.atleast_2d(np.broadcast_to(trace[name], _shape(trace))) for name in plane[:2])
    lines = draw_lines(trace, across, up, axes, style)
    axes.scatter(
        across[:, 0], up[:, 0], 22, "white", edgecolors=[line.get_color() for line in lines], zorder=3
    )
    axes.set(xlabel=label(trace, plane.across, " "), ylabel=label(trace, plane.up, " "))
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(0.12)
    spans = [np.ptp(limits) for limits in (axes.get_xlim(), axes.get_ylim())]
    for cell in np.unique(np.linspace(0, len(lines) - 1, 12).round().astype(int)):
        _point_the_way(axes, across[cell], up[cell], spans, lines[cell].get_color())
    if plane.rates:
        _draw_flow(plane, axes)


def _shape(trace: Trace) -> tuple[int, int]:
    return trace.cells or 1, len(trace.time)


def _point_the_way(axes: Any, across: Array, up: Array, spans: Sequence[float], colour: Any) -> None:
    """An arrowhead on the path, a little way from its start."""
    way = np.cumsum(np.nan_to_num(np.hypot(np.diff(across) / spans[0], np.diff(up) / spans[1])))
    if len(way) and way[-1] > 0.02:
        at = int(np.searchsorted(way, min(way[-1] / 2, 0.35)))
        head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 14}
        axes.annotate("", (across[at + 1], up[at + 1]), (across[at], up[at]), arrowprops=head)


def _draw_flow(plane: Plane, axes: Any) -> None:
    """The direction of the flow, and the curves on which each rate is zero."""
    assert plane.rates
    limits = axes.get_xlim(), axes.get_ylim()
    across, up = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    rates = [np.ma.masked_invalid(rate.reshape(up.shape)) for rate in plane.rates(across.ravel(), up.ravel())]
    for name, rate, colour in zip(plane[:2], rates, _NULLCLINES):
        if rate.count() and rate.min() < 0 < rate.max():
            axes.contour(across, up, rate, [0], colors=colour, linewidths=1, linestyles="dashed")
            axes.plot([], [], "--", color=colour, linewidth=1, label=plain(f"dot({name}) = 0"))
    some = (slice(_GRID // _ARROWS // 2, None, _GRID // _ARROWS),) * 2
    sizes = np.ma.hypot(*(rate[some] / np.ptp(each) for rate, each in zip(rates, limits)))
    arrows = [rate[some] / sizes for rate in rates]
    axes.quiver(
        across[some],
        up[some],
        *arrows,
        angles="xy",
        scale_units="xy",
        scale=30,
        pivot="middle",
        color="0.78",
        zorder=0,
    )
    axes.set(xlim=limits[0], ylim=limits[1])
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=2, frameon=False, fontsize="small")
