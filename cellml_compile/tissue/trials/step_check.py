"""Says if a tissue's fixed steps are too far off, from trial beats before the run and now and then during it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from cellml_compile.errors import SimulationError
from cellml_compile.runtime.check import budget
from cellml_compile.runtime.check.audit import Finding
from cellml_compile.runtime.check.rehearsal import BEAT_MS, missed_beat, stimulated
from cellml_compile.tissue.assembly import CellKind
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.trials.long_steps import LONGEST_MS, Beats, tried_for
from cellml_compile.tissue.trials.trial import Trial, case_of, first_trial, length_for, whole_length

_GOING_ON_MS = 300.0
_PROMPT_RECHECKS = 8
"""So many settings of constants are tried at once, and later ones at the usual interval."""
_TRIAL_VECTORS = 4
"""A trial costs about as much as a beat of so many vectors of cells."""


class StepCheck:
    """All its calls are collective."""

    def __init__(
        self, config: Config, loop: Loop, kinds: list[CellKind], ranks: Ranks, is_kept: bool = False
    ) -> None:
        """With `is_kept`, the steps are those of a checkpoint, and were chosen for another run."""
        self._config, self._loop, self._ranks = config, loop, ranks
        self._kinds = [kind for kind in kinds if not kind.stepper.adaptive and config.solver.checks != "off"]
        nodes = sum(ranks.everyones(len(loop.domain.nodes)))
        beats = max(_TRIAL_VECTORS * len(self._kinds) / budget.SHARE / math.ceil(nodes / 4), 2)
        self._interval = math.ceil(beats * BEAT_MS / config.solver.dt)
        self._covered = 0.0
        self._changes = self._rechecks = self._after_change = 0
        sleeps, tried = any(kind.cell.long_step for kind in self._kinds), 0 if is_kept else tried_for(config)
        self._dues: dict[Callable[[StepCheck], SimulationError | None], float] = (
            {StepCheck._routine: 0} if self._kinds else {}
        )
        """Each check, and the step at which it comes next."""
        if sleeps and tried < LONGEST_MS:
            self._dues[StepCheck._drift] = round(tried / config.solver.dt)

    @property
    def due(self) -> float:
        """The step at which to call it."""
        return min(self._dues.values(), default=math.inf)

    def heed(self, changes: int) -> None:
        """Given how often constants have been set. The cells are tried again soon, but not too often."""
        if changes != self._changes and self._dues:
            self._changes, self._dues[StepCheck._changed] = changes, self._after_change

    def __call__(self) -> SimulationError | None:
        for check, due in list(self._dues.items()):
            if due <= self._loop.step and (found := check(self)):
                self._dues = {}
                return found
        return None

    def _routine(self) -> SimulationError | None:
        config, step, whole = self._config, self._loop.step, whole_length(self._config)
        self._dues[StepCheck._routine] = step + self._interval
        if self._covered >= whole:
            return self._all_from_here()
        horizon = max(config.solver.steps, 4 * step)
        self._covered = length_for(config, horizon * config.solver.dt)
        if self._covered < whole:
            self._dues[StepCheck._routine] = horizon + 1
        return self._ranks.on_first(self._from_the_start)

    def _changed(self) -> SimulationError | None:
        self._dues[StepCheck._changed], self._rechecks = math.inf, self._rechecks + 1
        self._after_change = self._loop.step + self._interval * (self._rechecks >= _PROMPT_RECHECKS)
        return self._all_from_here()

    def _drift(self) -> SimulationError | None:
        """For a run that goes on for longer than its long steps were chosen for."""
        config = self._config
        length = max(tried_for(config), 2 * self._loop.step * config.solver.dt)
        self._dues[StepCheck._drift] = round(length / config.solver.dt) if length < LONGEST_MS else math.inf

        def find() -> SimulationError | None:
            for kind in self._kinds:
                for example in kind.examples[:2] if kind.cell.long_step else ():
                    with suppress(SimulationError):
                        beats = Beats.first(config, example, kind.stepper).continued(length)
                        if fault := self._long_fault(
                            kind, beats, f"a trial of {min(length, LONGEST_MS):g} ms"
                        ):
                            return fault
            return None

        return self._ranks.on_first(find)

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
        parameters = group.parameters_of(group.suspect[1])
        state = dict(zip(kind.stepper.state_names, case.state.tolist()))
        cell = replace(
            kind.cell, parameters=parameters, inherited={}, state=state, state_file=None, around=None
        )
        where = f"a trial beat from a cell's state at t = {self._loop.step * config.solver.dt:g} ms"
        with suppress(SimulationError):
            trial = Trial(config, cell, kind.stepper, stimulated(case, config.solver.dt), BEAT_MS)
            if finding := trial.finding():
                return self._fault(kind, finding, where)
            if beat := missed_beat(trial, config.solver.dt):
                recovered = replace(cell, state=dict(zip(state, beat.state.tolist())))
                if finding := Trial(config, recovered, kind.stepper, beat, BEAT_MS).finding():
                    return self._fault(kind, finding, where)
            if cell.long_step:
                return self._long_fault(
                    kind, Beats(config, cell, kind.stepper, trial.case.stimuli, BEAT_MS), where
                )
        return None

    def _long_fault(self, kind: CellKind, beats: Beats, where: str) -> SimulationError | None:
        assert kind.cell.long_step
        if (worst := beats.tried(kind.cell.long_step).worst).ratio <= 1:
            return None
        message = (
            f"{kind.cell.where}: {kind.stepper.description.file}: long steps of {kind.cell.long_step.ms:g} ms are off "
            f"by {100 * worst.size:.2g}% in {worst.what}, in {where}, so the result is not to be trusted. "
            f"Start with the whole duration and the final constants, or give a step of {self._config.solver.dt:g} ms."
        )
        return SimulationError(message, variable=worst.variable)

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
