"""Tells the cells whose results the solver's tolerance or step may have decided.

Most cells settle smoothly, and forget the solver's errors. One near a change of behaviour magnifies them: it shows
in a course that grows uneven, or in a last beat that ends at another time when it is computed less tightly.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import StepControl
from cellml_compile.studies.population.experiment import INACCURATE, STATUSES, Experiment
from cellml_compile.studies.population.group import Group
from cellml_compile.studies.population.sampling import CellRun, recordable, recording_of, samples_in

_MARKS = 15
_ALIKE = {"apd": 3e-3, "cycle_length": 1e-3, "max_upstroke": 1e-2, "calcium_amplitude": 2e-2}
"""How far a biomarker may differ between two beats that count as the same."""
_LATE = 2e-3
"""By this share of its duration, a beat may end at another time under the looser tolerance."""
_EARLY_BEATS = 4
"""Any cell may be uneven for so long, as it leaves its initial state."""
_UNEVEN = 3e-3
"""A bend in a state's course counts from this share of its size."""
_TURN = 1.2
"""A bend of this many times the longer of its two steps turns the course back."""
_APART = 2e-2
"""Two runs have parted if a state differs by this share of its size."""
_FIRST_RTOL, _TIGHTER, _TIGHTEST = 1e-6, 20.0, 1e-13
_LOOSER = 3.0
_FIXED = 6.0
"""Runs in fixed steps may differ by this many times as much."""


def marks(beats: int) -> list[int]:
    """The stimuli at which states are kept: an odd number apart, so that alternans shows, and the last."""
    stride = math.ceil(beats / _MARKS) | 1
    return [*range((beats - 2) % stride, beats - 1, stride), beats - 1]


def tighter(experiment: Experiment) -> Experiment:
    if not experiment.stepper.adaptive:
        halved = StepControl(experiment.lead.dt / 2)
        return replace(experiment, lead=halved, last=halved)
    rtol = max(min(experiment.lead.rtol / _TIGHTER, _FIRST_RTOL), _TIGHTEST)
    share = min(experiment.lead.atol / experiment.lead.rtol, 0.1)
    control = StepControl(experiment.lead.dt, rtol, share * rtol)
    return replace(experiment, lead=control, last=control)


def _alike(one: CellRun, other: CellRun, slack: float) -> bool:
    for name, value in one.markers.items():
        allowed = _ALIKE.get("apd" if name.startswith("apd") else name, math.inf)
        if abs(value - other.markers.get(name, math.nan)) > slack * allowed * abs(value):
            return False
    return one.status == other.status


def in_doubt(group: Group, runs: list[CellRun]) -> list[int]:
    """The positions of the cells that need another run."""
    experiment = group.experiment
    measured = [at for at, run in enumerate(runs) if run.status and STATUSES[int(run.row[0])] != INACCURATE]
    if experiment.duration:
        return [at for at in measured if not runs[at].is_regular]
    uneven = [at for at in measured if _uneven(runs[at], experiment.beats).any()]
    timed = [at for at in measured if at not in uneven and not math.isnan(runs[at].markers["apd90"])]
    if not timed or not experiment.stepper.adaptive:
        return uneven
    states = np.array([course[-2] for at in timed if (course := runs[at].course) is not None])
    last = group.only(timed).unchecked().at(group.timing.onset(experiment.beats - 1), states)
    by_number = dict(zip(group.numbers, runs))
    for part in recordable(last):
        found = part.each(lambda cells: _end_elsewhen(cells, [by_number[number] for number in cells.numbers]))
        uneven += [
            group.numbers.index(number) for number, differs in found.items() if differs
        ]  # An error is true.
    return sorted(uneven)


def _uneven(run: CellRun, beats: int) -> NDArray[np.bool_]:
    """For each mark but the first, whether the course turns back there, or bends more than it did before."""
    assert run.course is not None
    steps = np.diff(run.course, axis=0) / _sizes(run)
    bends, lengths = np.abs(np.diff(steps, axis=0)).max(axis=1), np.abs(steps).max(axis=1)
    bends[-2:-1] *= beats <= _MARKS  # The spacing changes there.
    found: NDArray[np.bool_] = bends > _TURN * np.maximum(lengths[:-1], lengths[1:])
    found[1:] &= bends[1:] > bends[:-1] / 2  # A smooth course may turn once, as its fast part dies out.
    found[1:-1] |= bends[1:-1] > 2 * np.minimum.accumulate(bends[:-2])
    found &= bends > _UNEVEN
    if beats > _MARKS:  # A cycle as long as the spacing looks even, but for the single beats at the end.
        found[-1] |= lengths[-2:].max() > max(lengths[-3], _UNEVEN)
    return found & (np.array(marks(beats)[1:]) > _EARLY_BEATS)


def _end_elsewhen(group: Group, runs: list[CellRun]) -> list[bool]:
    """Runs the last beat as the first were run, or more loosely, and looks where each cell should have repolarised."""
    experiment = group.experiment
    if (control := experiment.lead) == experiment.last:
        rtol = min(_LOOSER * control.rtol, 0.1)
        control = StepControl(control.dt, rtol, control.atol * rtol / control.rtol)
    ends = list(map(_repolarisation, runs))
    recordings = [
        recording_of(experiment, np.array([group.time + end[0]]), [at]) for at, end in enumerate(ends)
    ]
    group.run([group.time + group.timing.period], control, recordings)
    return [
        bool(abs(samples_in(experiment, recording, 0).voltage[0] - voltage) > allowed)
        for recording, (_, voltage, allowed) in zip(recordings, ends)
    ]


def _repolarisation(run: CellRun) -> tuple[float, float, float]:
    """The time and potential of the sample at which a beat has ended, and how far another run's may be from it."""
    assert run.samples is not None
    (time, voltage, _), duration = run.samples, run.markers["apd90"]
    at = max(int(np.searchsorted(time, run.markers["activation_time"] + duration)), 1)
    slope = (voltage[at - 1] - voltage[at]) / (time[at] - time[at - 1])
    return time[at], voltage[at], _LATE * duration * slope


def confirms(experiment: Experiment, tight: CellRun, loose: CellRun) -> bool:
    """Whether two runs agree, and not by luck: ones that parted on the way meet on every other beat of alternans."""
    if not tight.status or not loose.status:
        return bool(tight.row[0] == loose.row[0])
    slack = 1.0 if experiment.stepper.adaptive else _FIXED
    if tight.course is None or loose.course is None:
        return _alike(tight, loose, slack)
    parted = (np.abs(tight.course - loose.course)[:-1] / _sizes(tight)).max(axis=1) > slack * _APART
    late = len(parted) * 2 // 3
    has_forgotten = not (parted[late:].any() or _uneven(tight, experiment.beats)[late - 1 :].any())
    return _alike(tight, loose, slack) and (has_forgotten or not parted.any())


def _sizes(run: CellRun) -> Array:
    assert run.peaks is not None and run.course is not None
    sizes: Array = np.maximum(np.maximum(run.peaks, np.abs(run.course).max(axis=0)), 1e-300)
    return sizes
