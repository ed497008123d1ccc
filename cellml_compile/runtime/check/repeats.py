"""Ties together the runs of one cell that repeat or continue one another, so that each is not audited anew."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from cellml_compile.runtime.check.budget import Budget
from cellml_compile.runtime.check.watch import Watch
from cellml_compile.runtime.check.watched_cells import build_and_step
from cellml_compile.runtime.engine import Engine
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.shapes import shape_of

_CALL_SECONDS = 1e-4


def _experiment(engine: Engine, dt: float) -> Hashable:
    """Equal for two runs that differ only in their states and times, and a little in their parameters."""
    clamps = [(name, clamp.key) for name, clamp in engine.plan.clamps.items()]
    pulses = [(pacing, shape_of(pacing.amplitude)) for pacing in engine.plan.pacings]
    return build_and_step(engine, dt), *pulses, *clamps


@contextmanager
def watching_one(engine: FixedEngine, budget: Budget, dt: float, duration: float) -> Iterator[None]:
    """Around the one call that advances an engine of one cell."""
    key, start, state = _experiment(engine, dt), engine.time, engine.storage.memory
    exactly = engine.parameters().tobytes() if engine.storage.parameters else b""
    exactly += repr(engine.library.constants).encode()
    if watch := budget.waiting.pop((key, exactly, float(f"{start:.12g}"), state.tobytes()), None):
        watch.hand_over(engine)
    else:
        watch = Watch(engine, budget, goes_on=False)
        if budget.is_cleared((key, start), duration, state):
            watch.excuse()
    engine.watch = watch
    yield
    budget.work += _CALL_SECONDS
    if engine.watch:
        if states := watch.cleared_range():
            budget.clear((key, start), duration, *states)
        budget.waiting = {(key, exactly, float(f"{engine.time:.12g}"), state.tobytes()): watch}
        engine.watch = None
