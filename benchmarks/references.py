"""Reference traces of the cardiac models, which Myokit makes on first use."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import in_myokit
from benchmarks.cache import digest, folder, remembered
from benchmarks.models import cardiac_models, model_path
from benchmarks.needs import Missing, require_package
from benchmarks.timing import Effort, Table
from cellml_compile.runtime.stepper import unaudited

FORMAT = 1
"""Raise it when a reference is made in another way, so that none that was kept is used."""


@cache
def _fields(path: Path) -> dict[str, Any]:
    def make() -> dict[str, Any]:
        require_package("myokit")
        print(f"making the reference of {path.stem} with Myokit", file=sys.stderr, flush=True)
        try:
            return in_myokit.reference(path)
        except in_myokit.Unusable as reason:
            return {"none": str(reason)}

    return remembered(folder() / f"references-{FORMAT}" / f"{digest(path)}.json", make)


def referenced_models(effort: Effort) -> Iterator[str]:
    """The chosen models of the folder, but for those that Myokit cannot solve."""
    found = False
    for name in effort.some(list(cardiac_models())):
        if reason := _fields(model_path(name)).get("none"):
            print(f"{name} is left out, as it has no reference: {reason}", file=sys.stderr)
        else:
            found = True
            yield name
    if not found:
        raise Missing("none of these models has a reference")


def prepare(effort: Effort) -> Table:
    table = Table(["Model", "Duration, ms", "Its change at ten times the tolerance, MRMS"])
    for name in referenced_models(effort):
        trace = Reference.of(name).fields["trace"]
        table.add(
            name, f"{trace['sample_ms'] * (len(trace['v_mv']) - 1):g}", f"{trace['own_error_mrms']:.0e}"
        )
    table.notes.append(f"They are kept in {folder()}.")
    return table


@dataclass(frozen=True)
class Reference:
    fields: dict[str, Any]

    @classmethod
    def of(cls, name: str) -> Reference:
        if reason := (fields := _fields(model_path(name))).get("none"):
            raise Missing(f"{model_path(name)} has no reference: {reason}")
        return cls(fields)

    @property
    def voltage(self) -> np.ndarray:
        return np.array(self.fields["trace"]["v_mv"])

    def run(self, stepper: Any, dt: float, duration: float | None = None) -> np.ndarray:
        """A stepper's voltage at the reference's times. The caller judges its error, so the run does not."""
        sample = self.fields["trace"]["sample_ms"]
        duration = duration or sample * (len(self.voltage) - 1)
        return unaudited(stepper).simulate(duration, dt, sample=sample).voltage

    def rate_error(self, stepper: Any) -> float:
        """The worst error of `rhs` at the samples, relative to the size of the terms that cancel in each rate."""
        fields = self.fields
        order = [fields["states"].index(name) for name in stepper.state_names]
        scale = np.array(
            [fields["mv_per_voltage_unit"] if n == fields["voltage"] else 1 for n in stepper.state_names]
        )
        worst = 0.0
        for sample in fields["samples"]:
            t, y = sample["t"] * fields["ms_per_time_unit"], np.array(sample["y"])[order] * scale
            expected = np.array(sample["dydt"])[order] * scale / fields["ms_per_time_unit"]
            size = np.abs(expected) + np.abs(stepper.jacobian(t, y)) @ np.abs(y) + 1e-300
            worst = np.max([worst, *(np.abs(stepper.rhs(t, y) - expected) / size)])
        return float(worst)


def relative_l2(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))
