"""The picture of a comparison: work against precision."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.reports.figures import new_figure, plain
from cellml_compile.studies.compare import StepSearch


def draw_work(found: Mapping[str, Any], searches: Mapping[str, StepSearch], path: Path) -> None:
    """A dot per run, a ring on each step found, and a line through the worst error at or below each step.

    Only the steps found were timed. The other runs' cost per step is interpolated between those.
    """
    figure = new_figure(8.5, 5)
    axes = figure.subplots()
    axes.set(xscale="log", yscale="log")
    floor = max(found["reference"]["error"], 1e-16)
    for label, search in searches.items():
        rows = [row for row in found["results"] if row["method"] == label and row["ns_per_step"]]
        if not rows:
            axes.plot([], [], label=f"{label} (no result)")
            continue
        timed, ns = np.array(sorted((row["dt"], row["ns_per_step"]) for row in rows)).T
        steps, errors = np.array([(run.dt, run.error) for run in search.runs if run.dt <= timed[-1]]).T
        errors = 100 * np.maximum(errors, floor)
        costs = 1e-6 * np.interp(steps, timed, ns) * found["duration"] / steps
        (line,) = axes.plot(np.maximum.accumulate(errors), costs, linewidth=1.4, label=label)
        rings, colour = np.isin(steps, timed), line.get_color()
        axes.plot(errors, costs, ".", markersize=4, alpha=0.5, color=colour)
        axes.plot(errors[rings], costs[rings], "o", markersize=8, fillstyle="none", color=colour)
    for tolerance in {row["tolerance"] for row in found["results"]}:
        axes.axvline(100 * tolerance, color="0.6", linestyle=":", linewidth=1)
    axes.set_title(plain(f"{found['model']}: work against precision"))
    axes.set_xlabel(plain(f"{found['norm']} error of {found['variable']} (%)"))
    axes.set_ylabel(plain(f"CPU ms per cell for {found['duration']:g} {found['time_units']}"))
    axes.spines[["top", "right"]].set_visible(False)
    key = "dots: runs\nrings: steps found\nlines: worst error\n  at or below a step\ndotted: tolerances"
    axes.text(1.03, 0, key, transform=axes.transAxes, fontsize="small", color="0.3")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path)
