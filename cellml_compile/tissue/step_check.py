"""Says if a tissue's fixed steps are too far off, from trial beats before the run and now and then during it."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.check import budget
from cellml_compile.runtime.check.audit import Finding
from cellml_compile.runtime.check.rehearsal import BEAT_MS, stimulated
from cellml_compile.tissue.assembly import CellKind
from cellml_compile.tissue.config import Config
from cellml_compile.tissue.long_steps import Beat
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.trial import Trial, case_of, first_trial, length_for, whole_length

_GOING_ON_MS = 300.0
_TRIAL_VECTORS = 4
"""A trial costs about as much as a beat of so many vectors of cells."""


class StepCheck:
    """All its calls are collective."""

    def __init__(self, config: Config, loop: Loop, kinds: list[CellKind], ranks: Ranks) -> None:
        self._config, self._loop, self._ranks = config, loop, ranks
        self._kinds = [kind for kind in kinds if not kind.stepper.adaptive and config.solver.checks != "off"]
        nodes = sum(ranks.everyones(len(loop.domain.nodes)))
        beats = max(_TRIAL_VECTORS * len(self._kinds) / budget.SHARE / math.ceil(nodes / 4), 2)
        self._interval = math.ceil(beats * BEAT_MS / config.solver.dt)
        self._covered = 0.0
        self.due: float = 0 if self._kinds else math.inf
        """The step at which to call it."""
        self._next, self._changes, self._after_change, self._is_stale = self.due, 0, 0, False

    def heed(self, changes: int) -> None:
        """Given how often constants have been set. The cells are tried again soon, but not too often."""
        if changes != self._changes and self.due < math.inf:
            self._changes, self._is_stale = changes, True
            self.due = min(self.due, self._after_change)

    def __call__(self) -> SimulationError | None:
        config, loop, found = self._config, self._loop, None
        dt, whole = config.solver.dt, whole_length(config)
        if self._is_stale:
            found, self._is_stale, self._after_change = (
                self._all_from_here(),
                False,
                loop.step + self._interval,
            )
            self.due = self._next
        elif self._covered < whole:
            horizon = max(config.solver.steps, 4 * loop.step) * dt
            self._covered = length_for(config, horizon)
            found = self._ranks.on_first(self._from_the_start)
            self.due = round(horizon / dt) + 1 if self._covered < whole else loop.step + self._interval
        else:
            found, self.due = self._all_from_here(), loop.step + self._interval
        self._next = self.due = math.inf if found else self.due
        return found

    def _all_from_here(self) -> SimulationError | None:
        """A cell of each kind: the one that a constant was last changed the most in, or else any."""
        found = None
        for kind in self._kinds:
            claims = self._ranks.everyones(kind.group.suspect[0] if kind.group else -1)
            with self._ranks.together():
                is_ours = kind.group and claims.index(max(claims)) == self._ranks.rank
                own = self._from_here(kind) if is_ours else None
            found = found or next(filter(None, self._ranks.everyones(own)), None)
        return found

    def _from_the_start(self) -> SimulationError | None:
        config = self._config
        # The potential's error is larger over a part of a beat than over the whole, by which a default was chosen.
        share = math.sqrt(max(self._covered, _GOING_ON_MS) / whole_length(config))
        for kind in self._kinds:
            for example in kind.examples if kind.error > share else ():
                case = case_of(config, example, kind.stepper)
                with suppress(SimulationError):  # The run itself will fail, if it comes to that.
                    trial = first_trial(config, example, kind.stepper, case, self._covered)
                    if finding := trial.finding(_GOING_ON_MS, config.solver.steps * config.solver.dt):
                        return self._fault(kind, finding, "a trial beat")
        return None

    def _from_here(self, kind: CellKind) -> SimulationError | None:
        """With the state that a node has come to, which may be far from its first."""
        assert kind.group
        config, group = self._config, kind.group
        case = group.case(group.suspect[1], self._loop.voltage)
        given = zip(case.library.defaults, case.parameters[0].tolist())
        parameters = {name: x for name, x in given if name in group.storage.parameters}
        state = dict(zip(kind.stepper.state_names, case.state.tolist()))
        cell = replace(
            kind.cell, parameters=parameters, inherited={}, state=state, state_file=None, around=None
        )
        where = f"a trial beat from a cell's state at t = {self._loop.step * config.solver.dt:g} ms"
        with suppress(SimulationError):
            trial = Trial(config, cell, kind.stepper, stimulated(case, config.solver.dt), BEAT_MS)
            if finding := trial.finding():
                return self._fault(kind, finding, where)
            if cell.long_step:
                worst = Beat(config, cell, kind.stepper, trial.case.stimuli).tried(cell.long_step).worst
                if worst.ratio > 1:
                    return SimulationError(
                        f"{cell.where}: {kind.stepper.description.file}: long steps of {cell.long_step.ms:g} ms are "
                        f"off by {100 * worst.size:.2g}% in {worst.what}, in {where}, so the result is not to be "
                        f'trusted. Give a step of "{config.solver.dt:g} ms" in [solver].',
                        variable=worst.variable,
                    )
        return None

    def _fault(self, kind: CellKind, finding: Finding, where: str) -> SimulationError:
        manifest = kind.stepper.description
        remedy = (
            f"A step of {finding.shorter:g} ms in [solver] would do" if finding.does else finding.remedy()
        )
        if not kind.is_default:
            remedy += ". Leave out the method and its options to have one chosen"
        message = (
            f"{kind.cell.where}: {manifest.file}: {manifest.method} at the tissue's step of {finding.dt:g} ms "
            f"is off by {finding.sizes()}, in {where}, so the result is not to be trusted. {remedy}."
        )
        return SimulationError(message, variable=finding.faults[0].variable)
