"""`block+uni` against `sast1+uni` at 0.01 ms, on the public models with tightly coupled states."""

from __future__ import annotations

from functools import partial

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.references import Reference, relative_l2
from benchmarks.timing import Effort, Table, figure
from cellml_compile.search.trials import make_trial
from cellml_compile.settings import read_settings

MODELS = {
    "Grandi 2010": "grandi_pasqualini_bers_2010_ss",
    "Carro 2011": "carro_2011_endo",
    "Jafri 1998": "jafri_rice_winslow_model_1998",
    "Demir 1994": "demir_model_1994",
}
METHODS, DT = ("sast1+uni", "block+uni"), 0.01


def against_sast1(effort: Effort) -> Table:
    table = Table(["Model", *(f"Error of `{method}` (%)" for method in METHODS), "Ratio of cost per step"])
    for label in effort.some(MODELS):
        name = MODELS[label]
        model, reference = cc.load(model_path(name)), Reference.of(name)
        trial, timers, both = make_trial(model, read_settings(model.path), None), {}, []
        for method in METHODS:
            search = trial.search(stepper := cc.compile(model, method))
            timers[method] = partial(search.cost, search.run(DT))
            both.append(100 * relative_l2(reference.run(stepper, DT), reference.voltage))
        plain, grouped = (costs.min() for costs in effort.interleave(timers).values())
        table.add(label, *map(figure, both), figure(grouped / plain))
        table.require(both[1] <= 1, f"`{METHODS[1]}` is over 1 % off on {label}")
    return table
