"""What recording costs: a current in one cell, and in each of many, and a run that does nothing."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

import cellml_compile as cc
from benchmarks.models import model_path
from benchmarks.timing import Effort, Table, Timer, figure

_CURRENTS = ("IKr.IKr", "ICaL.ICaL", "INaK.INaK")
_CELLS = 16


def _timer(run: Callable[[], object], repeats: int) -> Timer:
    def best() -> float:
        costs = []
        for _ in range(repeats):
            began = time.process_time()
            run()
            costs.append(time.process_time() - began)
        return 1e3 * min(costs)

    return best


def recording(effort: Effort) -> Table:
    table = Table(["Method", "Cells", "No record, ms a cell", *_CURRENTS, "`dot(v)`", '`"all"`'])
    for method in effort.some(["rosenbrock", "sast1"]):
        stepper = cc.compile(model_path("ohara-rudy"), method=method)
        many = np.tile(stepper.initial_state(), (_CELLS, 1))

        def beat(
            state: np.ndarray | None, *record: str, stepper: cc.Stepper = stepper
        ) -> Callable[[], cc.Trace]:
            return lambda: stepper.simulate(
                1000, sample=0.1, record=record, state=state, threads=1, checks="off"
            )

        for cells, state in ((1, None), (_CELLS, many)):
            wanted = [*_CURRENTS, "dot(v)", *(["all"] if cells == 1 else [])]
            repeats = 5 if cells == 1 else 1
            timers = {"": _timer(beat(state), repeats)} | {
                name: _timer(beat(state, name), repeats) for name in wanted
            }
            costs = effort.interleave(timers)
            table.add(
                f"`{method}`",
                str(cells),
                figure(costs[""] / cells),
                *(figure(costs[x] / costs[""]) for x in wanted),
            )
        one, row = (beat(state, *_CURRENTS)() for state in (None, many))
        for name in _CURRENTS:
            table.require(
                np.abs(row[name] - one[name]).max() < 1e-3 * np.ptp(one[name]),
                f"{name} differs in many cells",
            )
        empty = _timer(lambda stepper=stepper: [stepper.simulate(0) for _ in range(100)], 5)() * 10
        table.notes.append(f"`simulate(0)` takes {figure(empty)} µs under `{method}`.")
    return table
