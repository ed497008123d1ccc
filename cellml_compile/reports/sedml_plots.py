"""Draws a SED-ML file's plots, or else a table, as the panels of one picture. Each run is a line."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.cellml.sedml.records import Axis, Plot
from cellml_compile.reports.figures import MOST_PANELS, new_figure, plain
from cellml_compile.studies.sedml.generators import Generators, Label, Rows, aligned
from cellml_compile.studies.sedml.tables import OutputTable

_IN_A_COLUMN = 4
_LONGEST_CAPTION = 24
"""Beyond this, a variable goes without its component."""


def draw_plots(plots: Sequence[Plot], generators: Generators, path: Path) -> None:
    across = -(-len(plots) // _IN_A_COLUMN) if len(plots) <= _IN_A_COLUMN**2 else _IN_A_COLUMN
    down = -(-len(plots) // across)
    figure = new_figure(2 + 6 * across, min(1 + 3 * down, 200))
    for at, plot in enumerate(plots, 1):
        is_solid = len(plot.curves[0].data) == 3
        _draw_plot(
            plot, generators, figure.add_subplot(down, across, at, projection="3d" if is_solid else None)
        )
    figure.savefig(path)


def draw_table(table: OutputTable, title: str, path: Path) -> None:
    """The first few columns against the first."""
    first, *others = table.columns
    shown = others[:MOST_PANELS] or [first]
    figure = new_figure(8, 2.2 + 1.8 * len(shown))
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, shown):
        _lines(panel, [table.columns[first], table.columns[name]])
        panel.set_ylabel(_caption([Label(name, table.units[name])]), fontsize="small")
    more = f" (the first {len(shown)} of {len(others)} variables)" if len(others) > len(shown) else ""
    panels[0].set_title(plain(title + more))
    panels[-1].set_xlabel(_caption([Label(first, table.units[first])]))
    figure.savefig(path)


def _draw_plot(plot: Plot, generators: Generators, panel: Any) -> None:
    right = panel.twinx() if any(curve.on_right for curve in plot.curves) else None
    labels: dict[str, list[Label]] = {}
    legend = []
    for at, curve in enumerate(plot.curves):
        named = list(map(generators.label, curve.data))
        for key, label in zip(("x", "right" if curve.on_right else "y", "z"), named):
            labels.setdefault(key, []).append(label)
        style = {"color": f"C{at}"} if len(plot.curves) > 1 else {}
        line = _lines(
            right if curve.on_right else panel, aligned(list(map(generators.rows, curve.data))), **style
        )
        legend.append((line, plain(curve.name or named[-1].name)))
    for key, named in labels.items():
        _set_axis(*((right, "y") if key == "right" else (panel, key)), plot.axes[key], named)
    panel.set_title(plain(plot.name))
    if len(legend) > 1:
        panel.legend(*zip(*legend), fontsize="small", loc="upper right")


def _lines(panel: Any, data: Sequence[Rows], **style: Any) -> Any:
    """Runs of one sample each are the points of one line. Returns the first line."""
    are_points = all(len(row) == 1 for row in data[0])
    runs = [tuple(map(np.concatenate, data))] if are_points else list(zip(*data))
    marker = "o" if are_points and len(data[0]) <= 50 else ""
    return [panel.plot(*run, linewidth=1.2, marker=marker, **style)[0] for run in runs][0]  # noqa: RUF015


def _set_axis(panel: Any, key: str, axis: Axis, labels: Sequence[Label]) -> None:
    panel.set(
        **{f"{key}label": plain(axis.name) or _caption(labels)},
        **{f"{key}scale": "log"} if axis.is_log else {},
    )
    if (axis.low, axis.high) != (None, None):
        panel.set(**{f"{key}lim": (axis.low, axis.high)})


def _caption(labels: Sequence[Label]) -> str:
    """What all of them share of their names and units."""
    name, units = (next(iter(found)) if len(found := set(part)) == 1 else "" for part in zip(*labels))
    name = name.rpartition(".")[2] if len(name) > _LONGEST_CAPTION and " " not in name else name
    return plain(f"{name} ({units})" if name and units else name or units)
