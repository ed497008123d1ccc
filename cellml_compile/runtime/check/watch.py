"""Decides which cells of a fixed-step run are audited, and when.

A window is a stretch of the run in which the library records a few cells, and a reference follows each from its
state at the window's start. A run's first beat always gets one, as do its last and the first after a change. Others
open as the work so far pays for them.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.audit import CHUNK, Audit, Case, Finding, sample_for
from cellml_compile.runtime.check.budget import SHARE, Budget, audit_seconds, step_seconds
from cellml_compile.runtime.check.outlook import Drift, next_event
from cellml_compile.runtime.check.reference import has_reference
from cellml_compile.runtime.check.rehearsal import missed_beat, rehearse, stimulated
from cellml_compile.runtime.check.watched_cells import build_and_step, unlike_cells
from cellml_compile.runtime.engine import NO_STIMULUS, Engine
from cellml_compile.runtime.failures import moment
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.recording import Recording

_LEG = 4 * CHUNK
"""The samples of a beat. A window lasts a whole number of legs."""
_SLOW_LEGS, _MOST_LEGS = 5, 40
"""How long a window waits for the beats of a cell that is left alone; and the most for a window, or for events."""
_FREE_SECONDS = 0.012
"""What a new run's first window may cost, however short the run."""
_FEWEST_CELLS, _MOST_CELLS = 3, 24
_GOING_ON_MS = 300.0
"""A run that is made of several calls is judged as if it were at least this long."""
_SOON = 100
"""In samples: the least time between two judgements, and the longest that counts as a moment."""
_MOST_CHANGES, _MOST_CUTS = 24, 4
"""Cells are taken to be coupled if a stimulus changes this often in a leg, or they are set this often in a row."""


class _Watched:
    def __init__(self, cell: int, audit: Audit) -> None:
        self.cell, self.audit = cell, audit
        self.low = self.high = audit.case.state
        self.recording = self.next_recording()

    def next_recording(self) -> Recording:
        """Up to `due`, the end of a chunk, and on through the cycle of steps in which that falls."""
        audit, first = self.audit, self.audit.run.count
        count, cycle = CHUNK - first % CHUNK, audit.case.library.manifest.cycle
        times = audit.times(first, first + count + math.ceil(cycle * audit.dt / audit.sample) + 1)
        self.due = float(times[count - 1])
        return Recording(times, len(self.audit.case.state), [self.cell])


def can_be_watched(engine: Engine) -> TypeGuard[FixedEngine]:
    return isinstance(engine, FixedEngine) and engine.checks != "off" and has_reference(engine.library)


class Watch:
    """The engine calls `begin` and `end` around a call if anything here may be due, and `visit` at `due`."""

    def __init__(self, engine: FixedEngine, budget: Budget, goes_on: bool = True, tells: bool = True) -> None:
        """Without `tells`, it leaves what it finds in `found`, and looks for no better step."""
        self.found: Finding | None = None
        self._tells = tells
        self.stimulus, self.dt = NO_STIMULUS, 0.0
        self.due = self.wake = -math.inf
        self._engine, self._budget, self._goes_on = engine, budget, goes_on
        self._watched: list[_Watched] = []
        self._owed, self._is_new, self._coupled, self._has_fired = True, True, False, False
        self._free, self._longest, self._cuts, self._changes = _FREE_SECONDS, 0.0, 0, 0
        self._counted, self._last_open, self._spent_before = 0, math.inf, 0.0
        self._drift: Drift | None = None
        self._next_event, self._event_legs = math.inf, 0
        self._brief: Hashable = None
        self._range: tuple[Array, Array] | None = None
        self._worst = 0.0
        self._leg_seconds = audit_seconds(engine.storage.size, 300, _LEG)
        self._began = self._duration = self._stop = self._sample = self._judged = 0.0

    def excuse(self) -> None:
        """A run like this one was found right, so it gets only the windows that the work pays for."""
        self._owed, self._free, self._is_new = False, 0.0, False

    def hand_over(self, engine: FixedEngine) -> None:
        """Another engine goes on with the same cell."""
        self._engine, self._goes_on, self._counted = engine, True, 0
        for each in self._watched:
            engine.record(each.recording)

    def give_up(self) -> None:
        self._keep([])
        self._engine.watch = None

    def drop(self, cells: Collection[int]) -> None:
        """These are known to be wrong, and say nothing of the others."""
        if any(each.cell in cells for each in self._watched):
            self._keep([each for each in self._watched if each.cell not in cells])
            self._owed = True
            if not self._watched:
                self._plan()

    def cleared_range(self) -> tuple[Array, Array] | None:
        """The lowest and highest states that were audited, if a run of one call was well within the limits."""
        self._count_work()
        self._note_range(self._watched)
        return self._range if self._worst < 0.8 and not self._goes_on else None

    def _note_range(self, watched: list[_Watched]) -> None:
        for each in watched:
            low, high = self._range or (each.low, each.high)
            self._range = np.minimum(low, each.low), np.maximum(high, each.high)

    # -- What the engine calls

    def begin(self, duration: float, dt: float, stimulus: Array) -> None:
        now, changed = self._engine.time, stimulus is not self.stimulus
        self.stimulus, self.dt, self._duration, self._stop = stimulus, dt, duration, now + duration
        if self._coupled and not self._watched and self._stop < self.wake and dt <= self._longest:
            return
        if not self._watched:
            self._sample = sample_for(self._engine.library, dt, duration, self._goes_on)
        if not self._longest and duration < _SOON * (self._sample if self._goes_on else self._usual_sample()):
            self._count_brief()
        elif self._brief and self._stop > self._began + _SOON * self._sample:
            self._budget.brief[self._brief], self._brief, self._owed = 0, None, not self._watched
        if self._engine.watch is not self:
            return
        if (step := min(dt, duration)) > 1.2 * self._longest:
            self._owed, self._longest = self._owed or self._longest > 0, step
        if changed and self._watched:
            self._follow_stimulus()
        elif changed and not self._coupled and stimulus.any():
            self._owed, self._drift = self._owed or not (self._has_fired or self._brief), None
        for each in self._watched:
            each.audit.dt = max(each.audit.dt, step)
        if duration > 2.5 * _LEG * self._sample and self._free:
            self._last_open = self._stop - _LEG * self._sample
        if not self._watched:
            self._plan()
            self.visit()

    def try_beat(self, dt: float) -> None:
        """Judge a step at once, for cells that stand for others which no reference can follow."""
        engine = self._engine
        cells = unlike_cells(engine.storage, NO_STIMULUS, None, _FEWEST_CELLS)
        self._report(*self._trial([(cell, Case.of(engine, cell), dt) for cell in cells]), "a trial beat of ")

    def _usual_sample(self) -> float:
        return sample_for(self._engine.library, self.dt, self._duration, True)

    def _count_brief(self) -> None:
        """A loop may make new cells for each of its steps. Once that shows, one trial beat stands for them all."""
        engine, budget = self._engine, self._budget
        self._brief, self._began = (key := build_and_step(engine, self.dt)), engine.time
        budget.brief[key] += 1
        if budget.brief[key] <= _MOST_CUTS:
            return
        self._owed, self._free = False, 0.0
        if key not in budget.verdicts:
            cells = unlike_cells(engine.storage, self.stimulus, None, _FEWEST_CELLS)
            budget.verdicts[key] = self._trial([(cell, Case.of(engine, cell), self.dt) for cell in cells])
        finding, cell = budget.verdicts[key]
        self._report(finding, cell, "a trial beat of ")

    def visit(self) -> None:
        now = self._engine.time + 1e-3 * self.dt
        if not self._watched:
            if now >= self.due:
                self._open()
            return
        legs = self._watched[0].audit.run.count // _LEG
        self._collect()
        if self._watched[0].audit.run.count // _LEG > legs or self._watched[0].audit.lost:
            self._judge(_GOING_ON_MS)
            if self._watched and not self._is_worth_more(legs + 1):
                self._close()
                self._plan()

    def end(self) -> None:
        least_ms, now, soon = _GOING_ON_MS if self._goes_on else 0.0, self._engine.time, _SOON * self._sample
        if self._watched:
            # After short calls, judgements grow further apart, as each looks at the whole window.
            start = self._watched[0].audit.case.start
            if not least_ms or self._duration >= soon or now - start >= 1.25 * (self._judged - start):
                self._collect()
                self._judge(least_ms)
            self.wake = min(self.due, now + soon)
        if self._drift:
            self._report(self._drift.finding(now, self._tells), self._drift.cell)
        if not self._watched:
            self._plan()

    def interrupt(self) -> None:
        """The cells are about to be set from outside, so no reference can follow them any further."""
        if self._watched:
            samples = (self._engine.time - self._watched[0].audit.case.start) / self._sample
            self._cuts = self._cuts + 1 if samples < 10 * _SOON else 0
            if samples >= _SOON:
                self._collect()
                self._judge(_GOING_ON_MS)
            if self._cuts >= _MOST_CUTS:
                self._rehearse()
            self._close()
        self._drift = None
        if not self._coupled and self._longest:
            self._owed, self.wake = True, -math.inf

    # -- Windows

    def _count_work(self) -> None:
        self._budget.work += (self._engine.steps_taken - self._counted) * self._seconds_per_step()
        self._counted = self._engine.steps_taken

    def _seconds_per_step(self) -> float:
        return step_seconds(self._engine.storage.size) * self._engine.storage.blocks / self._engine.speed

    def _plan(self) -> None:
        """Set the time of the next window."""
        self._count_work()
        now, lack = self._engine.time, self._leg_seconds - self._budget.credit
        wait = max(lack, 0.0) / (SHARE * self._seconds_per_step()) * self.dt
        self.due = now if self._owed else min(now + wait, max(min(self._last_open, self._next_event), now))
        self.wake = min(self.due, self._drift.due if self._drift else math.inf)
        if self._brief:
            self.wake = min(self.wake, self._began + _SOON * self._sample)

    def _stimulus_of(self, cell: int) -> float:
        return float(self.stimulus[cell if len(self.stimulus) > 1 else 0])

    def _open(self) -> None:
        engine, library = self._engine, self._engine.library
        self._count_work()
        coming = (
            SHARE * self._seconds_per_step() * min(self._stop - engine.time, _LEG * self._sample) / self.dt
        )
        room = min(int((self._budget.credit + coming) / self._leg_seconds), _MOST_CELLS)
        voltage = library.names.state_index.get(library.manifest.voltage or "")
        traits = [trait for clamp in engine.plan.clamps.values() for trait in clamp.traits]
        cells = unlike_cells(
            engine.storage, self.stimulus, voltage, max(room, _FEWEST_CELLS if self._owed else 1), traits
        )
        if engine.time + self.dt >= self._last_open:
            self._last_open, self._free = math.inf, 0.0
        self._next_event = math.inf
        self._owed, self._changes, self._spent_before, self._judged = (
            False,
            0,
            self._budget.spent,
            engine.time,
        )
        self._budget.spent += audit_seconds(engine.storage.size, 0, 0)
        for cell in cells:
            self._add(cell)
        self._keep(self._watched)

    def _add(self, cell: int) -> None:
        step = min(self.dt, self._longest)
        case = replace(Case.of(self._engine, cell), stimuli=[(self._engine.time, self._stimulus_of(cell))])
        self._watched.append(_Watched(cell, Audit(case, step, self._sample)))
        self._engine.record(self._watched[-1].recording)

    def _keep(self, watched: list[_Watched]) -> None:
        """Stop recording the others, and have the engine come back when a recording is full."""
        for each in self._watched:
            if each not in watched:
                self._engine.stop_recording(each.recording)
        self._watched = watched
        self.due = min((each.due for each in watched), default=math.inf)
        self.wake = min(self.due, self.wake)

    def _collect(self) -> None:
        for each in self._watched:
            audit, rows = each.audit, each.recording.states[0, : each.recording.taken()]
            tries = audit.reference.cell.tries
            audit.add(rows)
            if len(rows) and not self._goes_on:
                some = rows[:: 1 + len(rows) // 64]
                each.low, each.high = np.minimum(each.low, some.min(0)), np.maximum(each.high, some.max(0))
            self._budget.spent += audit_seconds(rows.shape[1], audit.reference.cell.tries - tries, len(rows))
            self._engine.stop_recording(each.recording)
            each.recording = self._engine.record(each.next_recording())
        self._keep([each for each in self._watched if not each.audit.lost] or self._watched[:1])

    def _judge(self, least_ms: float) -> None:
        self._judged = self._engine.time
        for each in self._watched:
            ratio = math.inf if each.audit.is_blind else each.audit.ratio(least_ms)
            self._worst = max(self._worst, ratio)
            if ratio > 1 and self._report(each.audit.finding(least_ms, self._stop, self._tells), each.cell):
                return

    def _is_worth_more(self, legs: int) -> bool:
        first, budget = self._watched[0].audit, self._budget
        self._changes, self._cuts, self._coupled = 0, 0, False
        self._count_work()
        self._has_fired |= not first.yardstick.voltage or any(each.audit.beats() for each in self._watched)
        spent = budget.spent - self._spent_before
        self._leg_seconds = spent / legs / len(self._watched)
        if self._is_new and self._event_legs < _MOST_LEGS:
            self._next_event = next_event(self._engine, self._has_fired) - 2 * max(self.dt, self._sample)
            self._event_legs += self._next_event < math.inf
        if first.lost or legs >= _MOST_LEGS:
            return False
        is_left_alone = first.yardstick.voltage and not first.pulses() and first.beats() < 2
        if self._next_event < self._engine.time + _LEG * self._sample or (
            is_left_alone and legs < _SLOW_LEGS and self._free
        ):
            self._next_event = math.inf
            return True
        # What the rest of this call will earn goes, by half, to following the first beats without a break.
        coming = 0.5 * SHARE * self._seconds_per_step() * (self._stop - self._engine.time) / self.dt
        return spent + spent / legs <= self._free or spent / legs <= budget.credit + coming

    def _close(self) -> None:
        self._note_range(self._watched)
        if not self._drift:
            drifts = filter(None, (Drift.of(each.audit, each.cell) for each in self._watched))
            self._drift = min(drifts, key=lambda drift: drift.due, default=None)
        self._keep([])

    def _follow_stimulus(self) -> None:
        now, changed = self._engine.time, False
        for each in self._watched:
            if (value := self._stimulus_of(each.cell)) != each.audit.case.stimuli[-1][1]:
                each.audit.case.stimuli.append((now, value))
                changed = True
        if len(self.stimulus) > 1 and len(self._watched) < 2 * _FEWEST_CELLS:
            strongest = int(self.stimulus.argmin())
            if self.stimulus[strongest] < 2 * min(0.0, *(self._stimulus_of(w.cell) for w in self._watched)):
                self._collect()
                self._add(strongest)
                self._keep(self._watched)
        self._changes += changed
        if self._changes > _MOST_CHANGES:
            self._rehearse()
            self._close()
            self._plan()

    def _rehearse(self) -> None:
        """A coupled cell does not do alone what it does among others, so its steps are tried on a beat instead."""
        self._coupled, self._cuts = True, 0
        cases = [(each.cell, each.audit.case, each.audit.dt) for each in self._watched[:_FEWEST_CELLS]]
        self._report(*self._trial(cases), "a trial beat of ")

    def _trial(self, cases: list[tuple[int, Case, float]]) -> tuple[Finding | None, int]:
        """One for each set of parameters."""
        for cell, case, dt in {each[1].parameters.tobytes(): each for each in reversed(cases)}.values():
            with suppress(SimulationError):  # The run itself will fail, if it comes to that.
                beat: Case | None = stimulated(replace(case, stimuli=[]), dt)
                while beat:
                    audit = rehearse(beat, dt)
                    size, steps = len(case.state), audit.run.count * audit.sample / dt
                    self._leg_seconds = audit_seconds(
                        size, audit.reference.cell.tries, _LEG
                    ) + steps * step_seconds(size)
                    self._budget.spent += self._leg_seconds
                    if finding := audit.finding(advise=self._tells):
                        return finding, cell
                    beat = missed_beat(audit, dt)
        return None, 0

    def _report(self, finding: Finding | None, cell: int, prefix: str = "") -> bool:
        if finding is None:
            return False
        engine, manifest = self._engine, self._engine.library.manifest
        where = moment(manifest, engine.name_cell(cell), finding.until, "up to")
        message = (
            f"{manifest.file}: {manifest.method} at a step of {finding.dt:g} is off by {finding.sizes()}, in "
            f"{prefix}{where}, so the result is not to be trusted. {finding.remedy()}. The method rosenbrock "
            "controls its error, and auto chooses a fixed-step method and its step."
        )
        self.found, self._drift, self._worst = finding, None, math.inf
        self.give_up()
        if self._tells:
            engine.distrust(SimulationError(message, cell, finding.until, finding.faults[0].variable))
        return True
