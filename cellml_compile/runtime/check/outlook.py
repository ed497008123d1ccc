"""What lies past a window of the check: the next event of a protocol, and an error that goes on growing."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.check.audit import Audit, Finding
from cellml_compile.runtime.check.rehearsal import rehearse
from cellml_compile.runtime.engine import Engine
from cellml_compile.runtime.own_stimulus import own_pulses

_MOST_STEPS = 2e7
"""In a run that is repeated in order to see how far its error has grown."""


def next_event(engine: Engine, has_fired: bool) -> float:
    """When something new is next done to the cells: a clamp's edge, a lone pulse or the first of a train."""
    plan, now = engine.plan, engine.time
    times = [clamp.times[np.searchsorted(clamp.times, now) :][:1] for clamp in plan.clamps.values()]
    events = [*np.concatenate([[], *times]).tolist(), *(pacing.start or 0.0 for pacing in plan.pacings)]
    if not has_fired and plan.pacings:
        periods = [pacing.period for pacing in plan.pacings if pacing.period < math.inf]
        events += plan.onsets(now, now + max(periods, default=0.0))[:1].tolist()
    elif not has_fired:
        pulse = next(own_pulses(engine.library, engine.parameters(), now, math.inf), None)
        events += [pulse.start] if pulse else []
    return min((time for time in events if time >= now), default=math.inf)


class Drift:
    """An audit that was within its limits, but whose error was growing when its window closed."""

    def __init__(self, audit: Audit, cell: int) -> None:
        self._audit, self.cell = audit, cell
        ratio = audit.potential_ratio() if audit.drifts() else audit.ratio() / 1.5
        self.due = audit.case.start + (audit.end - audit.case.start) / (ratio + 1e-30)
        """When it may have passed them."""

    @classmethod
    def of(cls, audit: Audit, cell: int) -> Drift | None:
        return cls(audit, cell) if not audit.lost and (audit.drifts() or audit.grows()) else None

    def finding(self, now: float, advise: bool) -> Finding | None:
        """An error in a cell's period grows in proportion to time. Of any other, the run is repeated to see."""
        audit, case = self._audit, self._audit.case
        if now < self.due:
            return None
        if audit.drifts():
            found = audit.finding(0.0, now, advise)
            self.due = Drift(audit, self.cell).due
            return found
        self.due, span = math.inf, min(now - case.start, _MOST_STEPS * audit.dt)
        with suppress(SimulationError):
            self._audit = longer = rehearse(case, audit.dt, span)
            if span == now - case.start and (later := Drift.of(longer, self.cell)):
                self.due = max(later.due, now + span)
            return longer.finding(advise=advise)
        return None
