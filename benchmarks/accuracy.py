"""Checks the steppers against the reference traces, on every cardiac model."""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Iterable, Iterator

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.references import Reference, referenced_models, relative_l2
from benchmarks.timing import Effort, Result, tally
from cellml_compile.studies.norms import mrms


def _fixed(names: Iterable[str]) -> Iterator[tuple[bool, str]]:
    warnings.simplefilter("error", cc.AccuracyWarning)
    for name in names:
        reference = Reference.of(name)
        try:
            began = time.perf_counter()
            tabulated = cc.compile(model_path(name), "sast1+uni")
            seconds = time.perf_counter() - began
            plain = cc.compile(model_path(name), "sast1+uni", tables=False)
            rates = reference.rate_error(tabulated)
            error = relative_l2(reference.run(tabulated, 0.001), reference.voltage)
            tables = relative_l2(reference.run(tabulated, 0.01), reference.run(plain, 0.01))
        except (cc.Error, cc.AccuracyWarning) as fault:
            yield False, f"{name}: {fault}"
            continue
        figures = f"rates {rates:.0e}  trace {error:.1e}  tables {tables:.1e}"
        yield (
            rates < 1e-11 and error < 0.01 and tables < 1e-4,
            f"{name:52} {figures}  {seconds:.1f} s",
        )


def _adaptive(names: Iterable[str], methods: list[str]) -> Iterator[tuple[bool, str]]:
    warnings.simplefilter("error", cc.AccuracyWarning)
    for name, method in itertools.product(names, methods):
        reference = Reference.of(name)
        sample = reference.fields["trace"]["sample_ms"]
        duration = sample * (len(reference.voltage) - 1)
        try:
            stepper = cc.compile(model_path(name), method)
            default, tight = (
                mrms(stepper.simulate(duration, sample=sample, rtol=rtol).voltage, reference.voltage)
                for rtol in (None, 1e-8)
            )
        except (cc.Error, cc.AccuracyWarning) as fault:
            yield False, f"{name} {method}: {fault}"
            continue
        yield (
            default < 1e-3 and tight < 1e-4,
            f"{name:52} {method:10} default {default:.1e}  1e-8 {tight:.1e}",
        )


def fixed(effort: Effort) -> Result:
    return tally(_fixed(referenced_models(effort)))


def adaptive(effort: Effort, method: list[str] | None) -> Result:
    return tally(_adaptive(referenced_models(effort), method or ["rosenbrock", "cvode"]))
