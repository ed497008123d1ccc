"""`block+uni` against `sast1+uni` at 0.01 ms, on the public models with tightly coupled states.

python benchmarks/block.py
"""

from __future__ import annotations

from functools import partial

from references import Reference, model_path, relative_l2, require_shared
from timing import Effort, Table, figure

import cellml_compile as cc
from cellml_compile.search.trials import make_trial
from cellml_compile.settings import read_settings

MODELS = {
    "Grandi 2010": "grandi_pasqualini_bers_2010_ss",
    "Carro 2011": "carro_2011_endo",
    "Jafri 1998": "jafri_rice_winslow_model_1998",
    "Demir 1994": "demir_model_1994",
}
METHODS, DT = ("sast1+uni", "block+uni"), 0.01


def main() -> None:
    require_shared()
    table = Table(["Model", *(f"Error of `{method}` (%)" for method in METHODS), "Ratio of cost per step"])
    errors, ratios = [], []
    for label, name in MODELS.items():
        model, reference = cc.load(model_path(name)), Reference.of(name)
        trial, timers, both = make_trial(model, read_settings(model.path), None), {}, []
        for method in METHODS:
            search = trial.search(stepper := cc.compile(model, method))
            timers[method] = partial(search.cost, search.run(DT))
            both.append(100 * relative_l2(reference.run(stepper, DT), reference.voltage))
        plain, grouped = (costs.min() for costs in Effort(quick=False).interleave(timers).values())
        errors.append(both[1])
        ratios.append(grouped / plain)
        table.add(label, *map(figure, both), figure(ratios[-1]))
    table.at_most("error in percent", errors, 1)
    table.at_most("ratio of cost", ratios, 2)
    print(table)


if __name__ == "__main__":
    main()
