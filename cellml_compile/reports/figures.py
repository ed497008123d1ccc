"""Pictures. matplotlib is imported only when one is drawn, and needs no screen."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cellml_compile.errors import UsageError, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cellml_compile.runtime.trace import Trace

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
MOST_PANELS = 8


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"cannot tell a picture's format from {path.name}: end it in {', '.join(_FORMATS)}")


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def draw_trace(trace: Trace, names: Sequence[str], title: str, path: Path) -> None:
    """A panel per variable, for the first few."""
    shown = names[:MOST_PANELS]
    figure = new_figure(8, 2.2 + 1.8 * len(shown))
    panels = figure.subplots(max(len(shown), 1), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, shown):
        panel.plot(trace.time, trace[name], linewidth=1.2, marker="o" if len(trace.time) == 1 else "")
        panel.set_ylabel(f"{plain(name)}\n({plain(trace.units(name))})", fontsize="small")
        panel.spines[["top", "right"]].set_visible(False)
    more = f" (the first {len(shown)} of {len(names)} variables)" if len(names) > len(shown) else ""
    panels[0].set_title(plain(title + more))
    panels[-1].set_xlabel(plain(f"time ({trace.time_units})"))
    figure.savefig(path)
