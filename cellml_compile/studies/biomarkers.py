"""The numbers that describe each beat of a trace."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.step_error import calcium_name as calcium_name
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.trace import Trace, voltage_name
from cellml_compile.studies.beat_shape import afterdepolarisations, diastolic_slope, fall, steepest
from cellml_compile.studies.noise import denoised

OK, NOT_FIRED, NOT_REPOLARISED = "ok", "not fired", "not repolarised"

_THRESHOLD_MV = -20.0
_LEAST_MV, _DEEPEST_MV = 40.0, 70.0
_LEAST_SCALED, _MOST_SCALED = 0.5, 2.5
_LEAST_FALL = 0.1
"""A fall after a stimulus counts from this share of the way from the trough to the threshold."""
_LEAST_CLIMB = 0.15
"""A climb before a stimulus counts from this share of the beat's height."""
_LONGEST_SECONDS = 10.0
"""Where the unit of time is not known, a beat that lasts fewer units than this is taken to be in seconds."""

Indices = NDArray[np.intp]


def biomarkers(
    trace: Trace | tuple[ArrayLike, ArrayLike],
    levels: float | Iterable[float] = (),
    *,
    threshold: float | None = None,
    calcium: str | ArrayLike | None = None,
    stimuli: ArrayLike | None = None,
) -> dict[str, NDArray[Any]]:
    """Arrays with an entry per beat: a beat per stimulus, or with no stimulus a beat per upstroke.

    They are `status`, `start`, `activation_time`, `rest`, `peak`, `max_upstroke`, `apd90`, `apd50`, an `apdN`
    for each percentage in `levels`, `cycle_length`, `diastolic_slope`, `eads` and `alternans`. Where the trace
    holds the cytosolic calcium, or the variable named `calcium`, there are `calcium_rest`, `calcium_peak`,
    `calcium_amplitude`, `catd50` and `catd90` too.

    A beat fires if the potential rises through `threshold` (by default -20 mV), and repolarises if it is 90 %
    of the way back before the next one fires. `status` is "ok", "not fired" or "not repolarised", and what a
    beat does not have is NaN. Of many cells, each array has a row per cell. The status is then "failed" in a cell
    that failed, and empty past a cell's last beat.

    `trace` may also be a pair of arrays, `(time, potential)`, in ms or s and in mV or V. `calcium` is then an array
    too. Noise in them is smoothed away. `stimuli` gives the times at which stimuli begin, in place of a trace's.
    """
    threshold = None if threshold is None else arrays.number(threshold, "threshold")
    if not isinstance(trace, Trace):
        time, voltage, ions = _read_arrays(trace, calcium)
        (voltage, noise), ions = denoised(voltage), None if ions is None else denoised(ions)[0]
        onsets = _read_stimuli(() if stimuli is None else stimuli, time)
        return measure(None, time, voltage, ions, onsets, read_levels(levels), threshold, noise=noise)
    if trace.cells:
        return _by_cell(
            trace,
            partial(
                biomarkers, levels=read_levels(levels), threshold=threshold, calcium=calcium, stimuli=stimuli
            ),
        )
    manifest, time = trace.description, trace.time
    if not isinstance(calcium, str | None):
        raise UsageError(f"with a trace, calcium is the name of a variable, not {calcium!r:.60}")
    calcium = calcium_name(manifest, trace) if calcium is None else calcium
    voltage, ions = trace.voltage, None if calcium is None else trace[calcium]
    onsets = stimuli_of(trace) if stimuli is None else _read_stimuli(stimuli, time)
    return measure(manifest, time, voltage, ions, onsets, read_levels(levels), threshold, step=trace.dt)


def _by_cell(trace: Trace, of_one: Callable[[Trace], dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    found = {cell: of_one(trace.cell(cell)) for cell in np.flatnonzero(~trace.failed).tolist()}
    if not found:
        raise UsageError(f"every cell of this trace failed, so it has no beats\n  {trace.problems[0]}")
    shape = len(trace.failed), max(len(each["status"]) for each in found.values())
    rows: dict[str, NDArray[Any]] = {name: np.full(shape, np.nan) for name in next(iter(found.values()))}
    rows["status"] = np.full(shape, "", np.array(NOT_REPOLARISED).dtype)
    rows["status"][trace.failed] = "failed"
    for cell, markers in found.items():
        for name, values in markers.items():
            rows[name][cell, : len(values)] = values
    return rows


def _read_arrays(pair: Any, calcium: Any) -> tuple[Array, Array, Array | None]:
    if not isinstance(pair, tuple | list | np.ndarray) or not np.iterable(pair) or len(pair) != 2:
        raise UsageError(
            "biomarkers takes the trace that `simulate` returns, or a pair of arrays as in "
            f"biomarkers((time, potential)), not {pair!r:.60}"
        )
    time = _increasing(pair[0], "the times")
    if len(time) < 2:
        raise UsageError(f"biomarkers needs at least two samples, not {len(time)}")
    ions = None if calcium is None else arrays.shaped(calcium, "with plain arrays, calcium", time.shape)
    return time, arrays.shaped(pair[1], "the potential", time.shape), ions


def _read_stimuli(stimuli: Any, time: Array) -> Array:
    """Those within the samples."""
    onsets = _increasing(stimuli, "the times of the stimuli")
    within: Array = onsets[(onsets >= time[0]) & (onsets < time[-1])]
    if len(onsets) and not len(within):
        raise UsageError(
            f"no stimulus lies within the samples, from {time[0]:g} to {time[-1]:g}. Give both in the same units."
        )
    return within


def _increasing(given: Any, what: str) -> Array:
    times = np.atleast_1d(arrays.one_or_each(given, what))
    for at in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise UsageError(
            f"{what} must increase, but {times[at + 1]:g} follows {times[at]:g} at index {at + 1}"
        )
    return times


def stimuli_of(trace: Trace) -> Array:
    """Without one that begins as the trace ends."""
    end: float = trace.time[-1]
    return trace.stimuli[trace.stimuli < end - 1e-12 * abs(end)]


def marker_units(
    percentages: Sequence[float], time: str, potential: str, calcium: str | None
) -> dict[str, str]:
    """The numbers that `measure` gives for each beat, in order, and their units. None stands for no calcium."""
    units = {
        "activation_time": time,
        "rest": potential,
        "peak": potential,
        "max_upstroke": f"{potential}/{time}",
    }
    units |= {f"apd{level:g}": time for level in percentages}
    if calcium is not None:
        units |= dict.fromkeys(["calcium_rest", "calcium_peak", "calcium_amplitude"], calcium)
    units |= {"cycle_length": time, "diastolic_slope": f"{potential}/{time}", "eads": "", "alternans": time}
    return units if calcium is None else units | {"catd50": time, "catd90": time}


def marker_names(percentages: Sequence[float], calcium: bool) -> list[str]:
    return list(marker_units(percentages, "", "", "" if calcium else None))


def measure(
    manifest: Manifest | None,
    time: Array,
    voltage: Array,
    ions: Array | None,
    stimuli: Array,
    percentages: Sequence[float],
    threshold: float | None,
    lowest: float = np.inf,
    step: float = 0.0,
    noise: float = 0.0,
    last_only: bool = False,
) -> dict[str, NDArray[Any]]:
    """`biomarkers`, of samples that need not be even. `lowest` is a potential that the cell had before them.

    A stimulus can show in the samples up to a fixed `step` before its time. `noise` is the standard deviation of
    what was smoothed away. With `last_only`, other beats get no more than the last one needs of them.
    """
    lowest, highest = min(lowest, voltage.min()), voltage.max()
    mv = _millivolts(manifest, max(-lowest, highest))
    threshold = _threshold(lowest, highest, mv) if threshold is None else threshold
    # A stimulus alone can lift a refractory cell over the threshold, so paced beats must start from lower.
    room = min(threshold - lowest, _DEEPEST_MV / mv if mv else np.inf)
    upstrokes, troughs = _upstrokes(voltage, threshold, room / (2 if len(stimuli) else 3))

    if len(stimuli):
        starts, firsts = stimuli, np.maximum(np.searchsorted(time, stimuli - step, "right") - 1, 0)
        rises = np.append(upstrokes, len(time))[np.searchsorted(upstrokes, firsts)]
        fired = rises < np.append(firsts[1:], len(time))
        fired[fired] = [
            not _within_a_beat(time, voltage, first, rise, threshold, threshold - room / 2)
            for first, rise in zip(firsts[fired], rises[fired])
        ]
    else:
        starts, firsts, rises, fired = time[troughs], troughs, upstrokes, np.ones(len(troughs), bool)
    # A beat lasts through stimuli that fail, until one fires or the cell fires by itself.
    nexts = np.append(upstrokes, len(time) - 1)[np.searchsorted(upstrokes, rises, "right")]
    ends = np.minimum(np.append(firsts[fired], len(time) - 1)[np.cumsum(fired)], nexts)

    durations = {f"apd{percentage:g}": percentage / 100 for percentage in percentages}
    found = {name: np.full(len(starts), np.nan) for name in marker_names(percentages, ions is not None)}
    status = np.where(fired, NOT_REPOLARISED, NOT_FIRED)
    by_itself = len(upstrokes) > fired.sum()
    activations: dict[int, float] = {}
    for beat in np.flatnonzero(fired):
        if last_only and beat < len(starts) - 2:
            continue
        number = int(np.searchsorted(upstrokes, rises[beat]))
        first, trough = firsts[beat], troughs[number]
        from_trough = (
            not len(stimuli)
            or by_itself
            or _taking_off(time, voltage, trough, first, ends[beat], threshold - room / 2)
        )
        span = slice(trough if from_trough else first, ends[beat] + 1)
        t, v = time[span], voltage[span]
        top = int(v.argmax())
        # A trace may begin after a pacemaker's trough. The one that follows stands in for it.
        rest = v.min() if from_trough and not (first or trough) else v[0]
        if (
            rest - v[: top + 1].min() > v[top] - rest
        ):  # It only came back, as where depolarisation is negative.
            status[beat] = NOT_FIRED
            continue
        activation, slope = steepest(t[: top + 1], v[: top + 1])
        activations[number] = activation
        values = {"activation_time": activation, "rest": rest, "peak": v[top], "max_upstroke": slope}
        if v[top:].min() <= v[top] - 0.9 * (v[top] - rest):
            status[beat] = OK
            for name, share in durations.items():
                values[name] = fall(t[top:], v[top:], v[top] - share * (v[top] - rest)) - activation
        if not last_only or beat == len(starts) - 1:
            if (
                status[beat] == OK and ions is not None
            ):  # A pacemaker's calcium goes on falling after its trough.
                onward = slice(span.start, nexts[beat] + 1)
                values |= _transient(time[onward] - activation, ions[onward], len(t))
            if number:
                before = activations.get(number - 1) or _activation(
                    time, voltage, troughs[number - 1], trough
                )
                since, end = upstrokes[number - 1], activation if from_trough else time[first]
                values["cycle_length"] = activation - before
                values["diastolic_slope"] = diastolic_slope(
                    time[since:], voltage[since:], trough - since, end
                )
            active = slice(*np.searchsorted(t, [activation, activation + values.get("apd90", np.inf)]))
            ms = _milliseconds(manifest, values.get("apd90", t[-1] - activation))
            values["eads"] = afterdepolarisations(t[active], v[active], rest, stimuli, ms, noise)
        for name, value in values.items():
            found[name][beat] = value
    found["alternans"][1:] = np.abs(np.diff(found["apd90"]))
    return {"status": status, "start": np.array(starts), **found}


def _activation(time: Array, voltage: Array, trough: int, next_trough: int) -> float:
    """Of a beat that has no entry."""
    rising = slice(trough, trough + int(voltage[trough:next_trough].argmax()) + 1)
    return steepest(time[rising], voltage[rising])[0]


def _transient(time: Array, ions: Array, within: int) -> dict[str, float]:
    """`time` is from the activation. The peak is among the first `within` samples."""
    crest = int(ions[:within].argmax())
    low, high = ions[: crest + 1].min(), ions[crest]
    values = {"calcium_rest": low, "calcium_peak": high, "calcium_amplitude": high - low}
    return values | {
        f"catd{n}": fall(time[crest:], ions[crest:], high - n / 100 * (high - low)) for n in (50, 90)
    }


def _milliseconds(manifest: Manifest | None, duration: float) -> float:
    """In a unit of time, given how long a beat lasts."""
    if manifest is not None and manifest.knows_scale:
        return manifest.ms_per_time_unit
    return 1000.0 if duration < _LONGEST_SECONDS else 1.0


def read_levels(levels: float | Iterable[float]) -> list[float]:
    """The percentages of repolarisation to measure, with 90 and 50 among them."""
    listed = levels if isinstance(levels, Iterable) and not isinstance(levels, str) else [levels]
    asked = [arrays.number(level, "a level") for level in listed]
    for level in asked:
        if not 1 <= level < 100:
            raise UsageError(f"a level is a percentage of repolarisation, from 1 to below 100, not {level:g}")
    return sorted({90.0, 50.0, *asked}, reverse=True)


def _millivolts(manifest: Manifest | None, size: float) -> float:
    """Millivolts per unit of a potential that reaches this size, or 0 if it is scaled."""
    units = manifest and manifest.variables[voltage_name(manifest)].units
    if units in ("mV", "dimensionless") or (manifest and manifest.units == "standard"):
        return float(units == "mV" and size > _MOST_SCALED)  # Some files call a scaled potential millivolts.
    # The units have no name, or one of the file's own, but no membrane holds half a volt.
    return 1000.0 if size < _LEAST_SCALED else float(size > _MOST_SCALED)


def default_threshold(manifest: Manifest, lowest: float, highest: float) -> float:
    """What a potential with this range must rise through to fire."""
    return _threshold(lowest, highest, _millivolts(manifest, max(-lowest, highest)))


def _threshold(low: float, high: float, mv: float) -> float:
    """-20 mV. A potential that is scaled, or measured from rest, must rise half way, and by enough."""
    if mv and low * mv < _THRESHOLD_MV:
        return _THRESHOLD_MV / mv
    return float(low + max((high - low) / 2, _LEAST_MV / mv if mv else _LEAST_SCALED))


def _upstrokes(voltage: Array, threshold: float, depth: float) -> tuple[Indices, Indices]:
    """The rises through the threshold from `depth` below it, unlike an afterdepolarisation's, and their troughs."""
    crossings = np.flatnonzero((voltage[:-1] < threshold) & (voltage[1:] >= threshold))
    lasts = np.append(0, crossings + 1)
    troughs = np.array([a + voltage[a:b].argmin() for a, b in pairwise(lasts)], dtype=np.intp)
    repolarised = voltage[troughs] <= threshold - depth
    return crossings[repolarised], troughs[repolarised]


def _within_a_beat(
    time: Array, voltage: Array, stimulus: int, rise: int, threshold: float, repolarised: float
) -> bool:
    """Whether a stimulus came while the cell was still to repolarise, so that the next rise is not its doing."""
    trough = stimulus + int(voltage[stimulus : rise + 1].argmin())
    fall = voltage[stimulus] - voltage[trough]
    if fall <= _LEAST_FALL * (threshold - voltage[trough]):
        return False
    if voltage[stimulus] > repolarised:
        return True
    # A cell at rest falls too, under a pulse that hyperpolarises it.
    return bool(
        stimulus
        and _slope(time, voltage, stimulus - 1, stimulus) < _slope(time, voltage, stimulus, trough) / 2
    )


def _taking_off(
    time: Array, voltage: Array, trough: int, stimulus: int, end: int, repolarised: float
) -> bool:
    """Whether the cell was well on its way up from the trough when the stimulus came."""
    if not stimulus:
        return bool(voltage[0] > repolarised)
    height = voltage[stimulus] - voltage[trough]
    if trough >= stimulus or height < _LEAST_CLIMB * (voltage[stimulus : end + 1].max() - voltage[trough]):
        return False
    return _slope(time, voltage, stimulus - 1, stimulus) > _slope(time, voltage, trough, stimulus) / 2


def _slope(time: Array, voltage: Array, first: int, last: int) -> float:
    return float((voltage[last] - voltage[first]) / (time[last] - time[first]))
