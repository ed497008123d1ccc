"""Pictures. matplotlib is imported only when one is drawn, and needs no screen."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from cellml_compile.errors import UsageError, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
