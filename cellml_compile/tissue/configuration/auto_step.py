"""The steps of `solver.step = "auto"`: the short one, the stride between stops, and a kind of cell's long one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from cellml_compile.tissue.configuration.sections import Section

SHORT_MS = 0.02
PERIOD_MS = 0.2
"""The least time that a cell sleeps for. It takes a shorter long step several times at once."""
_STRIDES_MS = (0.1, 0.05, 0.04, 0.02, 0.01)


class LongStep(NamedTuple):
    ms: float
    limits: Sequence[float]
    """How far each state may move in a `period`, for the cell to stay on long steps."""
    rise: float
    """How far the potential may rise. That is less, as a front begins so."""

    @property
    def period(self) -> float:
        return max(self.ms, PERIOD_MS)


def is_auto(solver: Section) -> bool:
    given = solver.values.get("step")
    return isinstance(given, str) and given.strip().lower() == "auto"


def short_step(top: Section) -> tuple[float, int]:
    """With the number of them in a stride, which is the longest that meets every sample, frame and change."""
    output, intervals = top.table("output", None), {"probes": "0.1 ms", "frames": False}
    wanted = [
        output.positive(key, "ms", str(usual))
        for key, usual in intervals.items()
        if output.get(key, usual) is not False
    ]
    wanted += [change.quantity("time", "ms", least=0) for change in top.tables("change", None)]
    fitting = (
        ms for ms in _STRIDES_MS if all(abs(math.remainder(each, ms)) <= 1e-9 * each for each in wanted)
    )
    stride = next(fitting, SHORT_MS)
    count = math.ceil(stride / SHORT_MS - 1e-9)
    return stride / count, count
