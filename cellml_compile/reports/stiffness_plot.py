"""The picture of a stiffness analysis."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.reports.figures import new_figure, plain
from cellml_compile.studies.stiffness import Beat

_MOST_LABELS = 8
_DECADES_BELOW = 2
"""How far below the rate at which Euler turns unstable the picture reaches."""


def draw(beat: Beat, found: Mapping[str, Any], path: Path) -> None:
    """The potential, or else the first state, above each mode's rate of decay and each stiff state's own."""
    manifest, names = beat.stepper.description, beat.stepper.state_names
    units = plain(manifest.variables[manifest.time or ""].units)
    figure = new_figure(9, 7)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(1, 3))
    shown = manifest.voltage if manifest.voltage in names else names[0]
    top.plot(beat.times, beat.states[:, names.index(shown)], color="black", linewidth=1.2)
    top.set_ylabel(f"{plain(shown)}\n({plain(manifest.variables[shown].units)})", fontsize="small")
    top.set_title(plain(f"Stiffness of {manifest.model}"))

    decay, limit = -beat.eigenvalues.real, 2 / found["dt"]
    bottom.set_yscale("log")
    bottom.set_ylim(
        min(limit, decay.max() if decay.max() > 0 else limit) / 10**_DECADES_BELOW,
        2 * max(decay.max(), limit),
    )
    lines = bottom.plot(beat.times, np.where(decay > 0, decay, np.nan), color="0.7", linewidth=0.8)
    lines[0].set_label("eigenvalues")
    for name in found["stiff_states"][:_MOST_LABELS]:
        own = -beat.jacobians[:, names.index(name), names.index(name)]
        bottom.plot(beat.times, np.where(own > 0, own, np.nan), "--", label=f" {plain(name)} alone")
    bottom.axhline(limit, color="black", linestyle=":", label=f"Euler's limit at {found['dt']:g} {units}")
    for start, stop in found["stiff_intervals"]:
        top.axvspan(start, stop, color="0.92", zorder=0)
    bottom.set(xlabel=f"time ({units})", ylabel=f"minus the real part (per {units})")
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    for panel in (top, bottom):
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)
