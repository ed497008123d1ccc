"""A beat of one of a tissue's cells, with the tissue's own steps and splitting, held against a reference."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.audit import CHUNK, SAMPLE_MS, Audit, Case
from cellml_compile.runtime.check.rehearsal import BEAT_MS, stimulated
from cellml_compile.runtime.check.watched_cells import spread_out
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.tissue.cell_groups import CellGroup
from cellml_compile.tissue.configuration.cell_types import CellType, Values
from cellml_compile.tissue.configuration.config import Config, Probe, Stimulus, read_config
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.shares import split

_MOST_SAMPLES, _MOST_RANKED = 8, 4096
_LATEST_MS, _LONGEST_MS, _BEATS = 100.0, 2000.0, 3
"""A trial's first pulse comes no later than the first, and it follows so many fast beats, up to the second."""
_MOST_LIFT_MV = 100.0
"""A pulse that its neighbours would take most of must not drive a lone cell further than this."""
_MOST_STEPS = 1e6

Pulses = list[tuple[float, float]]


def _fields(cell: CellType) -> list[Array]:
    tables = (cell.inherited, cell.parameters, cell.state, cell.around.state if cell.around else {})
    return [x for table in tables for x in table.values() if isinstance(x, np.ndarray)]


def has_fields(cell: CellType) -> bool:
    return bool(_fields(cell))


def like(sample: CellType, chosen: CellType) -> CellType:
    """The sample, with the other's method and step."""
    return replace(sample, method=chosen.method, options=chosen.options, step=chosen.step)


def examples_of(cell: CellType, domain: Domain, nodes: Indices, ranks: Ranks) -> list[CellType]:
    """Cells with no fields that stand for all at these nodes: those where a field is lowest or highest."""
    if not (fields := [x.reshape(-1) for x in _fields(cell)]):
        return [cell]
    own = np.sort(domain.numbers(nodes))
    found = [own[pick(x[own])] for x in fields for pick in (np.argmin, np.argmax) if len(own)]
    if not len(near := np.unique([node for each in ranks.everyones(found) for node in each])):
        return []
    fields.sort(key=lambda x: -np.ptp(spread_out(x[near])))
    extremes = dict.fromkeys(int(near[pick(x[near])]) for x in fields for pick in (np.argmin, np.argmax))
    return [_at(cell, node) for node in list(extremes)[:_MOST_SAMPLES]]


def typical_of(cell: CellType, domain: Domain, nodes: Indices, whole: int) -> CellType | None:
    """Of the cells at these nodes, one whose fields are near their medians. None if there are none. Collective."""
    own = np.sort(domain.numbers(nodes))
    firsts, some = zip(*domain.ranks.everyones((own[:1], own[own % (whole // _MOST_RANKED + 1) == 0])))
    if not len(near := np.union1d(np.sort(np.concatenate(firsts))[:1], np.concatenate(some))):
        return None
    values = (x.reshape(-1)[near].astype(float) for x in _fields(cell))
    misses = sum((np.abs(x - np.median(x)) / (np.ptp(x) or 1) for x in values), np.zeros(len(near)))
    return _at(cell, int(near[np.argmin(misses)]))


def _at(cell: CellType, node: int) -> CellType:
    def there(values: Values) -> Values:
        return {n: float(x.reshape(-1)[node]) if isinstance(x, np.ndarray) else x for n, x in values.items()}

    return replace(
        cell,
        parameters=there(cell.parameters),
        inherited=there(cell.inherited),
        state=there(cell.state),
        around=cell.around and _at(cell.around, node),
    )


def _first_stimulus(config: Config) -> Stimulus | None:
    return min(
        (each for each in config.stimulus if not each.extracellular), key=lambda s: s.pulses[0], default=None
    )


def _lead(config: Config) -> float:
    """How much sooner than the tissue a trial is stimulated."""
    first = _first_stimulus(config)
    return max(first.pulses[0] - _LATEST_MS, 0.0) if first else 0.0


def whole_length(config: Config) -> float:
    """Of a trial that shows a whole beat, or a few fast ones."""
    if not (first := _first_stimulus(config)):
        return _LONGEST_MS  # Its cells may fire by themselves, and slowly.
    if first.pulses[3] > 1:
        return min(max(_BEATS * first.pulses[2], BEAT_MS), _LONGEST_MS)
    return BEAT_MS


def length_for(config: Config, time: float) -> float:
    """Of a trial that shows what the tissue does up to a time."""
    return min(max(time - _lead(config), config.solver.dt), whole_length(config))


def own_pulses(config: Config, length: float) -> Pulses:
    if (first := _first_stimulus(config)) is None:
        return []
    (start, duration, period, count), current = (
        first.pulses,
        first.current / config.tissue.capacitance_per_volume,
    )
    if abs(current) * min(duration, 2.0) > _MOST_LIFT_MV:
        current = math.copysign(_MOST_LIFT_MV / min(duration, 2.0), current)
    starts = start - _lead(config) + period * np.arange(min(count, math.ceil(length / period), 1000))
    return [edge for time in starts.tolist() for edge in ((time, current), (time + duration, 0.0))]


def _trains(pulses: Pulses) -> list[tuple[float, tuple[float, float, float, float]]]:
    """A trial's pulses are all alike, and evenly spaced. Their current, and their times as a `Stimulus` has them."""
    if not pulses:
        return []
    (start, current), (end, _) = pulses[:2]
    period = pulses[2][0] - start if len(pulses) > 2 else end - start
    return [(current, (start, end - start, period, len(pulses) / 2))]


class Alone:
    """A tissue of such cells that are all stimulated alike, and so pass no current."""

    def __init__(
        self,
        config: Config,
        cell: CellType,
        stepper: Stepper,
        dt: float,
        every: int,
        pulses: Pulses,
        local: bool = False,
    ):
        plain = read_config(
            {
                "grid": {"size": ["1 mm"], "spacing": "1 mm"},
                "tissue": {"conductivity": "0 S/m"},
                "cell": {"model": cell.model},
                "solver": {"duration": "1 ms"},
            }
        )
        capacitance, ranks = plain.tissue.capacitance_per_volume, Ranks()
        stimuli = tuple(
            Stimulus(plain.tissue.shape, current * capacitance, train, False)
            for current, train in _trains(pulses)
        )
        solver = replace(config.solver, dt=dt, implicit=False, checks="warn", local=local, space=None)
        probe = Probe("", 0, tuple(stepper.state_names), "")
        output = replace(plain.output, probes=(probe,), probe_steps=every)
        plain = replace(plain, cell=cell, solver=solver, stimulus=stimuli, output=output)
        domain = split(plain, ranks, 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The tissue tells of its own cells.
            self.group = CellGroup(cell, stepper, solver, domain, domain.nodes, 1)
        stencil = domain.operator(Material.intracellular(plain))
        self.loop = Loop(plain, domain, [self.group], stencil, ranks, 1, output.threshold)


class Trial(Audit):
    """Its `dt` is the step of diffusion. The reference comes from `case`, which may have another method's library."""

    def __init__(self, config: Config, cell: CellType, stepper: Stepper, case: Case, length: float) -> None:
        dt = config.solver.dt
        super().__init__(case, dt, dt * max(math.floor(min(SAMPLE_MS, length / 20) / dt + 1e-6), 1))
        self._config, self._cell, self._stepper = config, cell, stepper
        self.alarmed = False
        """Whether a state left its range."""
        self.run_for(min(length, _MOST_STEPS * min(dt, cell.step or dt)))

    def rerun(self, dt: float, count: int, take: Callable[[Array], None]) -> None:
        every = math.ceil(self.sample / dt - 1e-6)
        alone = Alone(self._config, self._cell, self._stepper, self.sample / every, every, self.case.stimuli)
        for first in range(0, count, CHUNK):
            take(np.ascontiguousarray(alone.loop.run(every * min(first + CHUNK, count))[:, 1:]))
        self.alarmed = alone.loop.alarm() is not None


def case_of(config: Config, cell: CellType, stepper: Stepper) -> Case:
    """A cell with no fields, at its start. The stepper must take fixed steps."""
    return Alone(config, cell, stepper, config.solver.dt, 1, []).group.case(0)


def first_trial(config: Config, cell: CellType, stepper: Stepper, case: Case, length: float) -> Trial:
    """Under the tissue's first stimulus; or, if that fires nothing, under a pulse that does.

    Raises `SimulationError` if the cell fails.
    """
    trial = Trial(config, cell, stepper, replace(case, stimuli=own_pulses(config, length)), length)
    if not trial.beats():
        pulsed = stimulated(case, config.solver.dt)
        if pulsed.stimuli and trial.ratio() <= 1:
            return Trial(config, cell, stepper, pulsed, length)
    return trial
