"""Short strands of one of a tissue's cells, side by side in a loop of their own, and the speed of a wave in each.

Lengths here are *scaled*: divided by the root of the diffusivity, so that they are in sqrt(ms). In those, a
converged wave has one speed, whatever the conductivity and the direction.
"""

from __future__ import annotations

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.backend import cache
from cellml_compile.errors import BuildError, SimulationError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.tissue.cell_groups import CellGroup, steps_per_step
from cellml_compile.tissue.configuration.cell_types import CellType
from cellml_compile.tissue.configuration.config import Config, Solver, read_config
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.grid_domain import GridDomain
from cellml_compile.tissue.grid.lanes import Rows, packed
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.trials.front import Strand
from cellml_compile.tissue.trials.lone_cell import LoneCell, Upstroke

FINE_GAIN = 1 / 12
"""With this, a strand is of fourth order."""
_LENGTH, _LEAST_LINKS = 28, 16
"""A strand is so many widths of a front long, and so many of its own links."""
_LIT, _TIMED = 0.2, (0.45, 0.8)
"""The share of a strand that is fired, and the part in which the wave is timed."""
_RAISED = 0.7
"""The share of the upstroke by which a cell is raised, to fire it."""
_UNSTEADY = 0.1
"""A wave whose speed changes by more than this as it is timed has none."""
_PATIENCE = 12
"""A wave has stopped if it takes so many times too long for a link."""
_COARSEST = 30
"""No wave crosses a link of so many widths."""
_UNDER_WAY_MS = 15.0
_FILE = "strands.json"


def _speed(times: Array, spacing: float) -> float:
    """0 if the wave never came, and NaN if it was not steady."""
    if np.isnan(times).any():
        return 0.0
    halves = times[: len(times) // 2 + 1], times[len(times) // 2 :]
    early, late, whole = (np.polyfit(np.arange(len(part)), part, 1)[0] for part in (*halves, times))
    return float(spacing / whole) if abs(late - early) < _UNSTEADY * whole else math.nan


class Strands:
    """Of a cell with no fields. They take the tissue's own steps.

    A model's initial state may be far from its rest. They start from what the wave of the last pulse would find,
    if that were the only one.
    """

    def __init__(self, config: Config, cell: CellType, stepper: Stepper) -> None:
        self.solver = replace(config.solver, local=None, stride=1, space=None, checks="off")
        self._cell, self._stepper = replace(cell, long_step=None), stepper
        lasts = [
            start + (count - 1) * period for start, _, period, count in (s.pulses for s in config.stimulus)
        ]
        self._wait = max(lasts, default=math.inf) + _UNDER_WAY_MS

    def remembered(self, what: object, work: Callable[[], Any]) -> Any:
        """A result for these cells and steps, as JSON has it, from the cache if it is there."""
        cell, solver, stepper = self._cell, self.solver, self._stepper
        key = cache.cache_key(
            _FILE,
            what,
            repr(stepper.description),
            [dict(cell.all_parameters(stepper)), dict(cell.initial_state(stepper)), cell.rtol, cell.atol],
            [solver.dt, steps_per_step(cell, stepper, solver.dt) or cell.step],
            [solver.order, solver.implicit, solver.holds, self._wait],
        )
        try:
            return json.loads((cache.cache_folder() / key / _FILE).read_bytes())
        except ValueError:
            cache.discard(key)
        except OSError:
            pass
        text = json.dumps(work())

        def write(folder: Path) -> None:
            (folder / _FILE).write_text(text, encoding="ascii")

        with suppress(BuildError):  # A cache that is only to be read.
            cache.store(key, write)
        return json.loads(text)

    def _group(
        self, cell: CellType, solver: Solver, count: int, reach: int = 1
    ) -> tuple[Config, Domain, CellGroup]:
        plain = read_config(
            {
                "grid": {"size": [f"{count - 1} mm"], "spacing": "1 mm"},
                "tissue": {"conductivity": "0 S/m"},
                "cell": {"model": cell.model},
                "solver": {"duration": "1 ms"},
            }
        )
        plain = replace(plain, cell=cell, solver=solver)
        domain = GridDomain(plain, range(count), Ranks(), reach)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The tissue tells of its own cells.
            return plain, domain, CellGroup(cell, self._stepper, plain.solver, domain, domain.nodes, 1)

    def _lone_cell(self) -> LoneCell:
        return self._group(self._cell, self.solver, 2)[2].first_cell()

    @cached_property
    def upstroke(self) -> Upstroke | None:
        """None if the cell cannot be fired."""
        found = self.remembered("upstroke", lambda: self._lone_cell().upstroke(self._wait))
        return found and Upstroke(*found)

    @cached_property
    def drift(self) -> Sequence[float] | None:
        """That of a lone cell."""
        found: Sequence[float] | None = self.remembered("drift", lambda: self._lone_cell().drift())
        return found

    @property
    def width(self) -> float:
        """Of a front, roughly."""
        assert self.upstroke
        return math.sqrt(self.upstroke.duration)

    @cached_property
    def converged(self) -> float:
        """The speed with no error from the spacing or the step; or 0 if there is no steady wave."""

        def work() -> float:
            for widths in (1, 3):  # The front of a cell that is hard to fire has a long foot.
                fine = [Strand.plain(widths * self.width / 3, FINE_GAIN)]
                dt = min(1.5 / fine[0].radius, self.width**2 / 30, 0.02)
                solver = replace(self.solver, order=1, implicit=False)
                if (long := self.speeds(fine, replace(solver, dt=dt), widths)[0]) > 0:
                    short = self.speeds(fine, replace(solver, dt=dt / 2), widths)[0]
                    return 2 * short - long if short > 0 else 0.0
            return 0.0

        return float(self.remembered("converged", work)) if self.upstroke else 0.0

    def shares(self, strands: Sequence[Strand], dt: float | None = None) -> Array:
        """Each one's speed over the converged one, at the tissue's step or at another."""
        widths = max(1.0, 1 / (self.converged * self.width))
        return self.speeds(strands, replace(self.solver, dt=dt or self.solver.dt), widths) / self.converged

    def speeds(self, strands: Sequence[Strand], solver: Solver, widths: float) -> Array:
        """The front is expected to be so many times as wide as the upstroke makes it."""
        speeds, batches = np.zeros(len(strands)), defaultdict[tuple[bool, int], list[int]](list)
        for at, each in enumerate(strands):
            if (coarseness := each.link / (widths * self.width)) < _COARSEST:
                is_stiff = each.radius * solver.dt > 2 * solver.order
                batches[solver.implicit or is_stiff, round(math.log2(max(coarseness, 1)))].append(at)
        for (implicit, _), batch in batches.items():
            speeds[batch] = self._run(
                [strands[at] for at in batch], replace(solver, implicit=implicit), widths * self.width
            )
        return speeds

    def _lit(self, strands: Sequence[Strand], counts: list[int], solver: Solver) -> Loop:
        """With so many nodes for each strand, of which the first have just been fired."""
        assert self.upstroke
        state, low, high, _ = self.upstroke
        states = dict(zip(self._stepper.state_names, state))
        cell = replace(self._cell, state=states, state_file=None, around=None)
        if not (cell.step or self._stepper.adaptive):  # Longer steps than the tissue's may be unstable.
            cell = replace(cell, step=max(self.solver.dt, solver.dt / 8))
        reach, radius = max(max(each.links) for each in strands), max(each.radius for each in strands)
        config, domain, group = self._group(cell, solver, sum(counts), reach)
        rates = np.hstack([each.rates(count, reach) for each, count in zip(strands, counts)])
        stencil = packed(
            [Rows(domain.nodes, np.arange(-reach, reach + 1), rates)], sum(counts), domain.margin
        )
        loop = Loop(
            config, domain, [group], replace(stencil, radius=1.01 * radius), Ranks(), 1, (low + high) / 2
        )
        for own in np.split(loop.voltage, np.cumsum(counts)):
            own[: math.ceil(_LIT * len(own))] = low + _RAISED * (high - low)
        loop.watch_from_here()
        return loop

    def _run(self, strands: Sequence[Strand], solver: Solver, width: float) -> list[float]:
        counts = [
            math.ceil(max(_LENGTH * width, _LEAST_LINKS * each.link) / each.spacing) for each in strands
        ]
        loop = self._lit(strands, counts, solver)
        all_times = np.split(activation := loop.maps.activation, np.cumsum(counts)[:-1])
        timed = [times[int(_TIMED[0] * len(times)) : int(_TIMED[1] * len(times)) + 1] for times in all_times]
        crossing = max(width**2, solver.dt, *(width * each.link for each in strands))
        with suppress(SimulationError):
            while any(np.isnan(times[-1]) for times in timed):
                if loop.step * solver.dt > np.nanmax(activation, initial=0) + _PATIENCE * crossing:
                    break
                loop.run(loop.step + math.ceil(2 * crossing / solver.dt))
        return [_speed(times, each.spacing) for times, each in zip(timed, strands)]
