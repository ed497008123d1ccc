"""A picture of a run: its maps, a snapshot, and its traces. And an animation of its frames."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.files import replacing
from cellml_compile.reports.figures import new_figure, plain
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.output.field_files import Fields
from cellml_compile.tissue.output.frames import Frames
from cellml_compile.tissue.output.views import View

_MOST_TRACES = 12
_MOST_TRIED, _MOST_ANIMATED, _MOST_FIELDS = 40, 400, 4
_FRAME_MS = 60
_WIDTH, _BESIDE, _ABOVE, _TITLE = 3.9, np.array([0.9, 1.2]), np.array([0.55, 0.25]), 0.3
"""In inches: of a panel, the margins to its left and right, those below and above it, and the title."""
_SIGNATURE = "cellml-compile tissue"
_UNSIGNED_SIZES = [(960, 396), (960, 732), (960, 1068)]
"""In pixels, of the first release's pictures."""
_LABELS = {"voltage": "potential (mV)", "extracellular": "extracellular potential (mV)"}


class Snapshot(NamedTuple):
    time: float
    voltage: NDArray[Any]


def is_drawn(beginning: bytes, unsigned: bool) -> bool:
    """Whether a PNG file begins as those of `draw` do, or with `unsigned` as those of the first release did."""
    if not unsigned:
        return f"Software\0{_SIGNATURE}".encode() in beginning
    width, height = (int.from_bytes(beginning[at : at + 4], "big") for at in (16, 20))
    return b"Software\0Matplotlib" in beginning and any(
        width == w and abs(height - h) <= 1 for w, h in _UNSIGNED_SIZES
    )


def is_animated(beginning: bytes) -> bool:
    return beginning.startswith(b"GIF") and _SIGNATURE.encode() in beginning


def _limits(values: NDArray[Any]) -> tuple[float, float]:
    """They are never the same."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
    margin = max(1e-3 * max(-low, high) - (high - low), 0) / 2 if low or high else 1.0
    return low - margin, high + margin


def _some(frames: Frames, most: int) -> range:
    return range(0, len(frames), math.ceil(len(frames) / most))


def liveliest(view: View, last: Snapshot, frames: Frames) -> Snapshot:
    """The end of the run, unless the potential varies far more over some frame, as once a beat is over."""

    def spread(snapshot: Snapshot) -> float:
        shown = view.shown(snapshot.voltage)
        return float(np.nanstd(shown)) if np.isfinite(shown).any() else 0.0

    others = (Snapshot(frames.time[n], frames[n]["voltage"]) for n in _some(frames, _MOST_TRIED))
    best = max(others, key=spread)
    return best if spread(best) > 3 * spread(last) else last


def _panels(count: int, height: float) -> tuple[Any, list[Any]]:
    """In two columns, with an odd one out across both. A layout that fitted itself would double the cost."""
    rows, columns = math.ceil(count / 2), min(count, 2)
    size = np.array([_WIDTH + _BESIDE.sum(), height + _ABOVE.sum()])
    whole = size * (columns, rows) + (0, _TITLE)
    figure, panels = new_figure(*whole), []
    figure.set_layout_engine("none")
    for index in range(count):
        corner = size * (index % 2, rows - 1 - index // 2) + (_BESIDE[0], _ABOVE[0])
        more = size[0] * (columns - 1) * (index == count - 1 and count % 2)
        panels.append(figure.add_axes((*corner / whole, *(_WIDTH + more, height) / whole)))
    return figure, panels


def _title(figure: Any, text: str) -> Any:
    return figure.suptitle(plain(text), y=1 - 0.1 / figure.get_figheight())


def _draw_map(panel: Any, view: View, name: str, values: NDArray[Any]) -> None:
    shown = view.shown(values)
    if name == "velocity":  # It has no bound under a stimulus, or where a front ends.
        low, usual, high = np.nanpercentile(shown, [5, 50, 90])
        view.draw(panel, values, "velocity (mm/ms)", (0.8 * low, min(1.2 * high, 3 * usual)))
        return
    view.draw(panel, values, f"{name} (ms)", _limits(shown))
    if name != "duration":
        view.draw_isochrones(panel, values)


def _draw_traces(panel: Any, label: str, traces: Mapping[str, Array]) -> None:
    (_, time), *series = traces.items()
    lines = [panel.plot(time, values, linewidth=1.2)[0] for _, values in series[:_MOST_TRACES]]
    names = [plain(name) for name, _ in series[:_MOST_TRACES]]
    panel.legend(lines, names, fontsize="small", loc="upper right", ncols=1 + len(lines) // 7)
    panel.set(xlabel="time (ms)", ylabel=label)


def draw(
    path: Path,
    title: str,
    view: View,
    maps: Fields,
    snapshot: Snapshot,
    traces: Mapping[str, Mapping[str, Array]],
) -> None:
    """`traces` has a panel's columns by its label, time first. A map with nothing to show is left out."""
    maps = {name: x for name, x in maps.items() if name == "activation" or np.isfinite(view.shown(x)).any()}
    figure, panels = _panels(len(maps) + 1 + len(traces), _WIDTH * min(max(view.aspect, 0.4), 0.8))
    for panel, (name, values) in zip(panels, maps.items()):
        _draw_map(panel, view, name, values)
    label, limits = f"potential at {snapshot.time:g} ms (mV)", _limits(view.shown(snapshot.voltage))
    view.draw(panels[len(maps)], snapshot.voltage, label, limits, cmap="magma")
    for panel, (label, columns) in zip(panels[len(maps) + 1 :], traces.items()):
        _draw_traces(panel, label, columns)
    _title(figure, title)
    with replacing(path) as draft:
        figure.savefig(draft, format="png", metadata={"Software": _SIGNATURE})


def animate(path: Path, view: View, frames: Frames) -> None:
    """A GIF of the first few fields. Only what changes is drawn again for each frame."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    names, numbers = frames.names[:_MOST_FIELDS], _some(frames, _MOST_ANIMATED)
    ends = np.array(
        [[_ends(view.shown(fields[name])) for name in names] for fields in map(frames.__getitem__, numbers)]
    )
    figure, panels = _panels(len(names), _WIDTH * min(max(view.aspect, 0.4), 1))
    figure.set_dpi(100)
    first, clock = frames[0], _title(figure, "")
    canvas: Any = FigureCanvasAgg(figure)
    artists = [
        view.draw(panel, first[name], _LABELS.get(name, plain(name)), _limits(ends[:, at]), cmap="magma")
        for at, (panel, name) in enumerate(zip(panels, names))
    ]
    moving = [*(each for own in artists for each in own), clock]
    for artist in moving:
        artist.set_visible(False)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    def images() -> Iterator[Any]:
        for number in numbers:
            fields = frames[number]
            canvas.restore_region(background)
            clock.set_text(f"{frames.time[number]:g} ms")
            for name, own in zip(names, artists):
                view.change(own, fields[name])
            for artist in moving:
                artist.set_visible(True)
                figure.draw_artist(artist)
            image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
            yield image.convert("P", palette=Image.Palette.ADAPTIVE)

    with replacing(path) as draft:
        rest = images()
        next(rest).save(
            draft, "GIF", save_all=True, append_images=rest, duration=_FRAME_MS, loop=0, comment=_SIGNATURE
        )


def _ends(values: NDArray[Any]) -> tuple[float, float]:
    """The lowest and the highest, or NaN."""
    return np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
