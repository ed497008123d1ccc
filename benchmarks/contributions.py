"""The sections on what each optimisation, and single precision, contributes."""

from __future__ import annotations

import os
import tempfile
import time
from itertools import pairwise
from unittest import mock

import numpy as np

import cellml_compile as cc
from benchmarks.in_myokit import SAMPLE
from benchmarks.models import model_path
from benchmarks.references import Reference, relative_l2
from benchmarks.timing import Effort, Table, figure, spread
from benchmarks.workloads import (
    GRL1_MODELS,
    TITLES,
    build,
    grl1_step,
    population,
    require_upstroke,
    single_cells,
)
from cellml_compile.analysis.equations import constant_names
from cellml_compile.pipeline import stages
from cellml_compile.runtime.stepper import unaudited


def _unevaluated(name: str) -> cc.Stepper:
    """No constant is folded and nothing is regrouped. Such a build must stay out of the user's cache."""
    model = cc.load(model_path(name))
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, CELLML_COMPILE_CACHE=cache),
        mock.patch.object(stages, "regroup", lambda kernel, *_, **__: kernel),
    ):
        return unaudited(cc.compile(model, "grl1", tables=False, expose=constant_names(model)))


def optimisations(effort: Effort) -> Table:
    columns = ["Plain", "+ partial evaluation", "+ tables", "+ vectors", "+ a second thread"]
    table = Table(["Model", *columns, "In all", "Vectors without tables"])
    for name in effort.some(GRL1_MODELS):
        plain, direct, full = _unevaluated(name), build(name, "grl1", tables=False), build(name, "grl1")
        dt = grl1_step(name)
        for stepper in (plain, direct):
            require_upstroke(name, stepper, dt, like=full)
        timers = [single_cells(name, stepper, dt, 1000) for stepper in (plain, direct, full)]
        timers += [population(name, full, dt, steps=400)]
        timers += [population(name, full, dt, steps=400, threads=2, clock=time.perf_counter)]
        costs = effort.interleave(dict(zip(columns, timers)) | {"direct": population(name, direct, dt)})
        steps = [costs[stage] for stage in columns]
        gains = [f"{figure(after)} (×{figure(before / after)})" for before, after in pairwise(steps)]
        table.add(
            TITLES[name], figure(steps[0]), *gains, spread(steps[0] / steps[-1]), figure(costs["direct"])
        )
    return table


def _vector_trace(stepper: cc.Stepper, dt: float, samples: int) -> np.ndarray:
    cells = stepper.cells(1, threads=1)
    voltage = [cells.voltage[0]]
    for _ in range(samples - 1):
        cells.advance(SAMPLE, dt)
        voltage.append(cells.voltage[0])
    return np.array(voltage)


def precision(effort: Effort) -> Table:
    errors = ["Error, double", "Error, single", "Single against double"]
    table = Table(["Model", "Method", "Double, ns", "Single, ns", "Ratio", *errors])
    for name in effort.some(list(TITLES)):
        method = "grl1" if name in GRL1_MODELS[:3] else "sast1+uni"
        steppers = {"double": build(name, method), "single": build(name, method, precision="single")}
        reference = Reference.of(name).voltage
        double, single = (_vector_trace(stepper, 0.01, len(reference)) for stepper in steppers.values())
        off = relative_l2(double, reference), relative_l2(single, reference), relative_l2(single, double)
        costs = effort.interleave({key: population(name, stepper, 0.01) for key, stepper in steppers.items()})
        times = *map(figure, costs.values()), spread(costs["double"] / costs["single"])
        table.add(TITLES[name], f"`{method}`", *times, *(f"{value:.1e}" for value in off))
    return table
