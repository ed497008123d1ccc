"""State diagrams of Markov chains."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.reports.figures import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PART_COLOURS = ("#d55e00", "#0072b2", "#009e73")
_REST_COLOUR, _PLAIN_COLOUR = "#999999", "#333333"
_LONGEST_LABEL = 24
_INCHES = 1.5
"""Between neighbouring states, if their names are short."""


def layout(size: int, links: Sequence[tuple[int, int]]) -> NDArray[np.float64]:
    """A point per state, as far from each other as they are along the links, and wider than high."""
    hops = np.full((size, size), float(size))
    for i, j in links:
        hops[i, j] = hops[j, i] = 1
    np.fill_diagonal(hops, 0)
    for k in range(size):
        hops = np.minimum(hops, hops[:, [k]] + hops[[k]])
    weights = (1 - np.eye(size)) / np.maximum(hops, 1) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    # Stress majorisation, from several starts at once, since it stops in local minima.
    points = np.random.RandomState(0).normal(size=(24, size, 2))
    for _ in range(200):
        offsets = points[:, :, None] - points[:, None]
        gaps = np.maximum(np.linalg.norm(offsets, axis=-1), 1e-9)
        points = inverse @ ((weights * hops / gaps)[..., None] * offsets).sum(axis=2)
    best: NDArray[np.float64] = points[np.argmin((weights * (gaps - hops) ** 2).sum(axis=(1, 2)))]
    return best @ np.linalg.svd(best, full_matrices=False)[2].T  # type: ignore[no-any-return]


def _short(labels: Sequence[str]) -> tuple[str, list[str]]:
    """The component that all states share, if any, and their names without it."""
    components = {label.partition(".")[0] for label in labels if "." in label}
    shared = components.pop() if len(components) == 1 else ""
    names = [label.removeprefix(f"{shared}.") for label in labels]
    half = _LONGEST_LABEL // 2
    return shared, [
        name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[-half:]}" for name in names
    ]


class _Diagram:
    def __init__(self, chain: Mapping[str, Any]) -> None:
        self._chain, labels = chain, chain["occupancies"]
        self._index = {label: i for i, label in enumerate(labels)}
        self._component, self._names = _short(labels)
        spacing = max(_INCHES, 0.9 + 0.1 * max(map(len, self._names)))
        self._points = spacing * layout(len(labels), list(map(self._ends, chain["transitions"])))
        self.width, self.height = np.ptp(self._points, axis=0) + np.array([spacing, 1.6])

    def _ends(self, transition: Mapping[str, Any]) -> tuple[int, int]:
        return self._index[transition["from"]], self._index[transition["to"]]

    def _groups(self) -> list[tuple[str, str, list[Any]]]:
        """Transitions that are drawn alike, with their legend and colour."""
        split = self._chain.get("split")
        if not split:
            return [("", _PLAIN_COLOUR, self._chain["transitions"])]
        parts = enumerate(zip(_PART_COLOURS, split["fast"]), 1)
        fast = [(f"fast part {number}", colour, part["transitions"]) for number, (colour, part) in parts]
        return [*fast, ("rest", _REST_COLOUR, split["rest"])]

    def draw(self, panel: Axes, number: int) -> None:
        boxes = []
        for i, (name, (x, y)) in enumerate(zip(self._names, self._points)):
            line = "--" if i == len(self._chain["states"]) else "-"
            box = {"boxstyle": "round,pad=0.5", "facecolor": "#f3f3f3", "linestyle": line}
            boxes.append(panel.text(x, y, plain(name), ha="center", va="center", bbox=box).get_bbox_patch())
        for legend, colour, transitions in self._groups():
            for source, to in map(self._ends, transitions):
                arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.14", "color": colour, "lw": 1.4}
                arrow |= {"patchA": boxes[source], "patchB": boxes[to]}
                panel.annotate(
                    "", tuple(self._points[to]), tuple(self._points[source]), arrowprops=arrow, zorder=4
                )
            if legend and transitions:
                panel.plot([], [], color=colour, label=legend)
        if self._chain.get("split"):
            panel.legend(loc="lower center", ncols=4, frameon=False, fontsize="small")
        x, y = (self._points.min(axis=0) + self._points.max(axis=0)) / 2
        panel.set(
            xlim=(x - self.width / 2, x + self.width / 2), ylim=(y - self.height / 2, y + self.height / 2)
        )
        notes = [f"Markov chain {number}" + f": {self._component}" * bool(self._component)]
        notes += ["dashed: the state that the file leaves out"] * bool(self._chain["implicit"])
        panel.set_title(
            plain(notes[0]) + "".join(f"\n{note}" for note in notes[1:]), fontsize="medium", y=0.9
        )
        panel.set_axis_off()


def draw_chains(chains: Sequence[Mapping[str, Any]], path: Path) -> None:
    """A panel for each chain of an explanation. Where a chain is split, each part has a colour."""
    diagrams = list(map(_Diagram, chains))
    columns = math.ceil(math.sqrt(len(diagrams) / 2))
    rows = [diagrams[i : i + columns] for i in range(0, len(diagrams), columns)]
    width = max(5.5, *(diagram.width for diagram in diagrams))
    heights = [max(diagram.height for diagram in row) for row in rows]
    figure = new_figure(width * columns, sum(heights) + 0.3 * len(rows))
    grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
    for i, diagram in enumerate(diagrams):
        diagram.width, diagram.height = width, heights[i // columns]
        diagram.draw(figure.add_subplot(grid[divmod(i, columns)]), i + 1)
    figure.savefig(path)
