"""A population's results as CSV, as a summary and as a picture."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats import csv_output
from cellml_compile.reports import figures
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.studies import biomarkers
from cellml_compile.studies.biomarkers import OK
from cellml_compile.studies.population.experiment import STATUSES, Experiment
from cellml_compile.studies.population.extras import TIME, TRACE

Results = Mapping[str, NDArray[Any]]

_ROWS_AT_ONCE = 4096
_QUANTILES = {"min": 0, "5 %": 0.05, "median": 0.5, "95 %": 0.95, "max": 1}
_DRAWN = ("apd90", "apd50", "rest", "peak", "max_upstroke", "calcium_amplitude")
_ACROSS, _MOST_PARAMETERS, _MOST_POINTS = 3, 9, 5000


def write_csv(stream: TextIO, results: Results) -> None:
    """Numbers read back exactly. One that a cell does not have is nan. States and traces are left out."""
    results = {name: values for name, values in results.items() if values.ndim == 1}
    csv_output.write_rows(stream, [list(results)])
    for first in range(0, len(results["status"]), _ROWS_AT_ONCE):
        block = {name: values[first : first + _ROWS_AT_ONCE].tolist() for name, values in results.items()}
        for name in block.keys() & {"beats", "period", "eads"}:
            block[name] = [int(x) if x % 1 == 0 else x for x in block[name]]
        csv_output.write_rows(stream, zip(*block.values()))


def _units(manifest: Manifest, name: str | None) -> str:
    return manifest.names.units(name) if name else ""


def marker_units(experiment: Experiment) -> dict[str, str]:
    """Of the biomarkers and the integrals. That of an integral is told only where its terms agree."""
    manifest = experiment.stepper.description
    time, voltage = _units(manifest, manifest.time), _units(manifest, experiment.voltage)
    calcium = experiment.calcium and _units(manifest, experiment.calcium)
    units = (
        {} if experiment.is_held else biomarkers.marker_units(experiment.percentages, time, voltage, calcium)
    )
    for name, (_, constant, weights) in experiment.extras.integrals.items():
        terms = {
            manifest.variables[term].units if abs(weight) == 1 else "unknown"
            for term, weight in weights.items()
        }
        units[name] = (
            f"{terms.pop()}*ms" if len(terms) == 1 and "unknown" not in terms and not constant else ""
        )
    return units


def trace_units(experiment: Experiment) -> dict[str, str]:
    manifest = experiment.stepper.description
    names = {name: experiment.voltage if name == TRACE else name for name in experiment.extras.traces}
    return {heading: _units(manifest, name) for heading, name in ({TIME: manifest.time} | names).items()}


def tally(results: Results) -> str:
    counts = {status: int((results["status"] == status).sum()) for status in STATUSES}
    return ", ".join(f"{count} {status}" for status, count in counts.items() if count)


def spread(results: Results, units: Mapping[str, str]) -> list[list[str]]:
    """Rows of each biomarker's quantiles, over the cells that are ok. None if no cell is."""
    if not units or not (ok := results["status"] == OK).any():
        return []
    rows = [["", *_QUANTILES, ""]]
    for name in filter(results.__contains__, units):
        known = results[name][ok & np.isfinite(results[name])]
        values = np.quantile(known, list(_QUANTILES.values())) if len(known) else [math.nan] * len(_QUANTILES)
        rows.append([name, *(f"{value:.5g}" for value in values), units[name]])
    return rows


def draw(results: Results, experiment: Experiment, path: Path) -> None:
    """Histograms of the biomarkers, and the main one against each parameter that varies."""
    names, units, title = list(results), marker_units(experiment), experiment.stepper.description.model
    given = names[: names.index("activation_time")]
    varied = [name for name in given if results[name].dtype.kind == "f" and np.ptp(results[name])]
    asked = [
        *experiment.extras.integrals,
        *(["cycle_length", "diastolic_slope"] if experiment.duration else []),
    ]
    markers = [name for name in (*asked, *_DRAWN) if name in units]
    labels = {name: f"{name} ({units[name]})" if units[name] else name for name in markers}
    shown, ok = varied[:_MOST_PARAMETERS], results["status"] == OK
    upper, lower = math.ceil(len(markers) / _ACROSS), math.ceil(len(shown) / _ACROSS)
    figure = figures.new_figure(10, 0.5 + 2.3 * (upper + lower))
    for at, name in enumerate(markers):
        panel = _panel(figure, upper + lower, at, labels[name], "cells")
        if len(values := results[name][ok & np.isfinite(results[name])]):
            margin = 1e-6 * np.abs(values).max() or 1.0  # Equal values still need bins of some width.
            span = values.min() - margin, values.max() + margin
            panel.hist(values, bins=min(max(round(math.sqrt(len(values))), 5), 50), range=span)
    for at, name in enumerate(shown):
        panel = _panel(figure, upper + lower, upper * _ACROSS + at, name, labels[markers[0]])
        _scatter(panel, results[name], results[markers[0]], ok)
    more = [f"the first {len(shown)} of {len(varied)} parameters"] * (len(varied) > len(shown))
    notes: Sequence[str] = [tally(results), *more, *["red marks: cells that are not ok"] * (not ok.all())]
    figure.suptitle(figures.plain(f"{title}: {'; '.join(notes)}"), fontsize="medium", wrap=True)
    figure.savefig(path)


def _panel(figure: Any, rows: int, at: int, across: str, up: str) -> Any:
    panel = figure.add_subplot(rows, _ACROSS, at + 1)
    panel.set_xlabel(figures.plain(across), fontsize="small" if len(across) < 40 else "xx-small")
    panel.set_ylabel(figures.plain(up), fontsize="small")
    panel.locator_params(nbins=4)
    panel.spines[["top", "right"]].set_visible(False)
    return panel


def _scatter(panel: Any, values: NDArray[Any], durations: NDArray[Any], ok: NDArray[np.bool_]) -> None:
    good, bad = (np.flatnonzero(mask)[:: math.ceil(mask.sum() / _MOST_POINTS) or 1] for mask in (ok, ~ok))
    panel.plot(values[good], durations[good], ".", markersize=6 if len(good) < 200 else 2, alpha=0.6)
    panel.plot(
        values[bad], np.full(len(bad), 0.03), "|", color="tab:red", transform=panel.get_xaxis_transform()
    )
