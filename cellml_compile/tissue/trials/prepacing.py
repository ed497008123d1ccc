"""Paces a lone cell of a kind before the run, and starts the tissue's cells from the state that it reaches."""

from __future__ import annotations

import warnings
from dataclasses import replace
from itertools import chain

import numpy as np

from cellml_compile import log
from cellml_compile.errors import AccuracyWarning, ModelWarning, UsageError, warn
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.protocols import Pacing
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.studies.biomarkers import default_threshold
from cellml_compile.studies.steady import UNSETTLED, steady_state
from cellml_compile.tissue.configuration.cell_types import CellType, Prepacing, Values, overlaid
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.ranks import Ranks

_MOST_CELLS, _MOST_BEATS, _SAMPLES = 500, 2000, 5000
_ADVICE = "Give prepace a current and a duration, or a number of beats."


def _state(stepper: Stepper, asked: Prepacing, parameters: Values) -> Array:
    """Just before a pulse."""
    file, own = stepper.description.file, stepper.pacing(parameters)
    if own is None and (asked.duration is None or asked.current is None):
        raise UsageError(f"{file} has no stimulus of its own, so prepace needs a current and a duration")
    pacing = Pacing(asked.period, 0.0, asked.duration, asked.current)
    if asked.beats:
        length, cycle = asked.beats * asked.period, 1
        state = stepper.simulate(length, sample=length, protocol=pacing, parameters=parameters).final_state
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{UNSETTLED}")
            steady = steady_state(stepper, pacing, parameters=parameters, max_beats=_MOST_BEATS)
        if not steady.period:
            raise UsageError(
                f"{file} {UNSETTLED} in {steady.beats} beats of {asked.period:g} ms. It may lose ions for ever, or "
                "beat irregularly.\n"
                f'  Pace it for some beats: prepace = {{ period = "{asked.period:g} ms", beats = 100 }}.'
            )
        state, cycle = steady.state, steady.period
    trace = stepper.simulate(
        cycle * asked.period,
        sample=asked.period / _SAMPLES,
        protocol=pacing,
        parameters=parameters,
        state=state,
    )
    rest = stepper.initial_state()[stepper.state_names.index(stepper.description.voltage or "")]
    level = default_threshold(stepper.description, min(rest, trace.voltage.min()), trace.voltage.max())
    beats = trace.voltage[: cycle * _SAMPLES].reshape(cycle, _SAMPLES)
    if not len(fired := np.flatnonzero((beats[:, 0] < level) & (beats.max(axis=1) >= level))):
        raise UsageError(
            f"{file} does not fire and recover when it is paced every {asked.period:g} ms\n"
            "  Give prepace a stronger current, which is negative to depolarise, or a longer period."
        )
    rested = fired[beats[fired, 0].argmin()]
    if cycle > 1:
        warn(
            f"paced every {asked.period:g} ms, the beats of {file} repeat only after {cycle}, as in alternans or "
            "block. The tissue starts before the most rested of them.",
            AccuracyWarning,
        )
    return np.array([trace[name][rested * _SAMPLES] for name in stepper.state_names])


def prepaced(cell: CellType, ranks: Ranks, used: Mask | None) -> CellType:
    """The cell, with its state. Where parameters are fields, each set of values at the `used` nodes is paced."""
    if cell.prepace is None:
        return cell
    exact = replace(cell, method="rosenbrock", options={}, precision="double")
    with ranks.together(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # The tissue's own build tells of them.
        stepper = exact.compiled(False)
        with cell.blamed(_ADVICE):
            parameters, own = cell.all_parameters(stepper), cell.initial_state(stepper)
    fields = {name: x for name, x in parameters.items() if isinstance(x, np.ndarray)}
    rows, which = np.empty((1, 0)), np.zeros(0, dtype=int)
    if fields:
        rows, which = np.unique(np.transpose([x[used] for x in fields.values()]), axis=0, return_inverse=True)
    if len(rows) > _MOST_CELLS:
        raise UsageError(
            f"{cell.where}: its parameters make {len(rows)} different cells, and prepace takes {_MOST_CELLS}\n"
            "  Round the fields to fewer values. Or pace the cells with `population`, and give their states."
        )
    with log.stage("pacing first", cell.where), ranks.warning_once(), ranks.together(), cell.blamed(_ADVICE):
        share = np.array_split(rows, ranks.size)[ranks.rank].tolist()
        states = [_state(stepper, cell.prepace, {**parameters, **dict(zip(fields, row))}) for row in share]
    paced: dict[str, float | Array] = {}
    for name, values in zip(stepper.state_names, np.transpose(list(chain(*ranks.everyones(states))))):
        if used is None or len(values) == 1:
            paced[name] = float(values[0])
        else:
            paced[name] = field = np.zeros(used.shape)
            field[used] = values[which.ravel()]
    return replace(cell, state=overlaid(stepper, paced, own), around=None, prepace=None)
