"""`steady_state`: paces a cell until its beats repeat, or holds it until it rests."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellml_compile.errors import AccuracyWarning, UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.prepare import Parameters, State
from cellml_compile.runtime.protocols import Protocol, cells_of, parts_of
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.studies import holding
from cellml_compile.studies.beat_map import BeatMap
from cellml_compile.studies.cycle_search import Search

UNSETTLED = "did not reach a steady state"
TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class SteadyState:
    """What `steady_state` found."""

    state: Array
    """The state vector at time `start`. Under the same protocol, a run from there is on the cycle.

    It has a row for each cell if a clamp, which holds them at rest, has a level for each."""
    start: float
    """0, unless the first stimulus comes more than a period late."""
    beats: int
    """Every beat that was simulated, trials and checks included. For a cell at rest, every run."""
    period: int | None
    """The beats in a cycle: 1, 2 for alternans or 2:1 block, and up to 8. None if it did not settle."""
    change: float
    """The L2 norm of the change in the state over the last cycle, or the last beat if it did not settle."""

    @property
    def settled(self) -> bool:
        """False if the search gave up after `max_beats`."""
        return self.period is not None


def steady_state(
    stepper: Stepper,
    protocol: Protocol | None = None,
    *,
    parameters: Parameters | None = None,
    state: State | None = None,
    tolerance: float = TOLERANCE,
    accelerate: bool = True,
    max_beats: int = 10_000,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    checks: str = "warn",
    progress: Callable[[float], None] | None = None,
) -> SteadyState:
    """Pace from `state` until the state vector changes by less than `tolerance` per cycle, in the L2 norm.

    The change of a state below 1 is taken relative to its size, so small units hide nothing.

    The stimulus is the `Pacing` in `protocol`, or else the model's own. After `max_beats` the search gives up,
    with an `AccuracyWarning`. An adaptive method's `rtol` is by default a hundredth of `tolerance`, so that
    its noise does not hide the change.

    With only clamps, such as `Clamp("V", [0], [-80])`, the cell is held until it rests, and `period` is 1. If the
    model's own stimulus still moves ions in it, that goes on pulsing, as it would in a run.
    """
    if not isinstance(stepper, Stepper):
        raise UsageError(f"steady_state takes the stepper that `compile` returns, not {stepper!r:.60}")
    tolerance, max_beats = arrays.positive(tolerance, "tolerance"), arrays.count(max_beats, "max_beats")
    parts, solver = parts_of(protocol), quiet_solver(stepper, tolerance, dt, rtol, atol)
    holding.require_constant(parts)
    if holding.is_held(stepper, parts, parameters):
        settings = {"parameters": parameters, "checks": checks, **solver}
        return _at_rest(
            stepper, holding.rest(stepper, parts, state, settings, tolerance, max_beats, progress)
        )
    if cells_of(parts):
        raise UsageError(
            "steady_state paces one cell, but a clamp has levels for several\n  Use population with steady=True, "
            'or switch the stimulus off with Clamp("stimulus", [0], [0]).'
        )
    beat = BeatMap(stepper, parts, parameters, checks, solver)
    beat.warn_if_timed(state)
    search = Search(beat, beat.lead_in(state), tolerance, max_beats, progress)
    period = beat.alone(search.accelerated() if accelerate else search.pace(max_beats))
    beat.audit(search.states[-1], period or 1)
    if period is None:
        change = np.abs(search.criterion.changes(search.states, 1))
        warnings.warn(
            f"{stepper.description.file} {UNSETTLED} in {beat.count} beats: the state still "
            f"changes by {np.linalg.norm(change):.2g} per beat, most of all {stepper.state_names[change.argmax()]}\n"
            "  It may need more beats, fail to conserve its ions, or beat irregularly. An integral that you "
            "added never settles: switch it off with a factor."
            + " Fixed steps leak ions too: try rosenbrock."
            * (not stepper.adaptive),
            AccuracyWarning,
            stacklevel=2,
        )
    end, before = search.states[-1], search.states[-1 - (period or 1)]
    return SteadyState(end, beat.start, beat.count, period, float(np.linalg.norm(end - before)))


def _at_rest(stepper: Stepper, rest: holding.HeldRest) -> SteadyState:
    changes = np.atleast_2d(rest.changes)
    change = float(np.linalg.norm(changes, axis=1).max())
    if not rest.is_reached:
        warnings.warn(
            f"{stepper.description.file} {UNSETTLED} under the clamp by t = {rest.time:.3g}: the state still "
            f"changes by {change:.2g}, most of all {stepper.state_names[changes.max(axis=0).argmax()]}\n"
            "  It may oscillate, or gain or lose ions for ever. Clamp those too, as a pipette would.",
            AccuracyWarning,
            stacklevel=3,
        )
    return SteadyState(rest.state, 0.0, rest.runs, 1 if rest.is_reached else None, change)


def quiet_solver(
    stepper: Stepper, tolerance: float, dt: float | None, rtol: float | None, atol: float | None
) -> dict[str, Any]:
    """The solver's settings, with a default `rtol` whose noise does not hide a change of `tolerance`."""
    if stepper.adaptive and rtol is None:
        rtol = min(max(tolerance / 100, 1e-11), 1e-7)
    return {"dt": dt, "rtol": rtol, "atol": atol}
