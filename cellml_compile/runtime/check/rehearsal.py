"""Tries a fixed step on a beat of one cell alone, where coupled cells cannot be followed one by one."""

from __future__ import annotations

from dataclasses import replace

from cellml_compile.runtime.check.audit import Audit, Case, sample_for
from cellml_compile.runtime.own_stimulus import own_pacing

BEAT_MS = 1000.0
_PULSE_MS, _LIFT = 1.0, 0.7
"""A pulse lifts the potential by this share of the way to zero."""
_STEPS = 2000
"""Of a trial, where nothing is known of the time scale."""
_VOLTS = 0.2
"""A potential in units of the file's own that rests nearer to zero than this is in volts."""
_AT_REST, _RECOVERED = 0.15, 0.45
"""How far from its first potential a cell gets a pulse, as a share of the way to zero: at once, and after a wait."""


def stimulated(case: Case, dt: float, within: float = _AT_REST) -> Case:
    """With a pulse at its start that is well over any threshold, unless the cell is in the middle of a beat.

    A cell that rests near zero gets the charge of its own pulse, or none.
    """
    library, manifest = case.library, case.library.manifest
    if (at := library.names.state_index.get(manifest.voltage or "")) is None:
        return case
    rest = float(library.initial_states(case.parameters)[0, at])
    in_volts = (
        manifest.variables[manifest.states[at]].units not in ("mV", "dimensionless") and abs(rest) < _VOLTS
    )
    mv = 1000.0 if in_volts else 1.0
    if rest * mv < -20:
        lift = -_LIFT * rest * mv
    else:  # Nothing says how far it must go, or which way, but the model's own pulse.
        own = own_pacing(library, case.parameters)
        charge = -(own.amplitude or 0.0) * (own.duration or 0.0) * manifest.ms_per_time_unit if own else 0.0
        mv, lift = 1.0, charge
    if not lift or abs(case.state[at] - rest) * mv > within / _LIFT * abs(lift):
        return case
    length = dt * max(round(_PULSE_MS / manifest.ms_per_time_unit / dt), 1)
    current = -lift / (length * manifest.ms_per_time_unit)
    return replace(case, stimuli=[(case.start, current), (case.start + length, 0.0)])


def missed_beat(trial: Audit, dt: float) -> Case | None:
    """If a trial had no upstroke, as from the middle of a beat or a raised rest: one from where it ended."""
    if trial.lost or trial.beats() or trial.case.stimuli:
        return None
    case = stimulated(replace(trial.case, state=trial.last), dt, _RECOVERED)
    return case if case.stimuli else None


def rehearse(case: Case, dt: float, duration: float | None = None) -> Audit:
    """The audit of a run of the case. Raises `SimulationError` if that fails."""
    manifest = case.library.manifest
    duration = duration or (BEAT_MS / manifest.ms_per_time_unit if manifest.knows_scale else _STEPS * dt)
    audit = Audit(case, dt, sample_for(case.library, dt, duration))
    audit.run_for(duration)
    return audit
