"""The numbers that describe each beat of a trace."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.step_error import calcium_name as calcium_name
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.trace import Trace, voltage_name

OK, NOT_FIRED, NOT_REPOLARISED = "ok", "not fired", "not repolarised"

_THRESHOLD_MV = -20.0
_LEAST_MV, _DEEPEST_MV = 40.0, 70.0
_LEAST_SCALED, _MOST_SCALED = 0.5, 2.5
_LEAST_FALL = 0.1
"""A fall after a stimulus counts from this share of the way from the trough to the threshold."""
_LEAST_CLIMB = 0.15
"""A climb before a stimulus counts from this share of the beat's height."""

Indices = NDArray[np.intp]


def biomarkers(
    trace: Trace,
    levels: float | Iterable[float] = (),
    *,
    threshold: float | None = None,
    calcium: str | None = None,
) -> dict[str, NDArray[Any]]:
    """Arrays with an entry per beat: a beat per stimulus, or with no stimulus a beat per upstroke.

    They are `status`, `start`, `activation_time`, `rest`, `peak`, `max_upstroke`, `apd90`, `apd50` and an
    `apdN` for each percentage in `levels`. Where the trace holds the cytosolic calcium, or the variable named
    `calcium`, there are `calcium_rest`, `calcium_peak` and `calcium_amplitude` too.

    A beat fires if the potential rises through `threshold` (by default -20 mV), and repolarises if it is 90 %
    of the way back before the next one fires. `status` is "ok", "not fired" or "not repolarised", and what a
    beat does not have is NaN.
    """
    if not isinstance(trace, Trace):
        raise UsageError(f"biomarkers takes the trace that `simulate` returns, not {trace!r:.60}")
    manifest, time = trace.description, trace.time
    calcium = calcium_name(manifest, trace) if calcium is None else calcium
    voltage, ions = trace.voltage, None if calcium is None else trace[calcium]
    percentages = read_levels(levels)
    threshold = None if threshold is None else arrays.number(threshold, "threshold")
    return measure(manifest, time, voltage, ions, stimuli_of(trace), percentages, threshold, step=trace.dt)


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
    return units


def marker_names(percentages: Sequence[float], calcium: bool) -> list[str]:
    return list(marker_units(percentages, "", "", "" if calcium else None))


def measure(
    manifest: Manifest,
    time: Array,
    voltage: Array,
    ions: Array | None,
    stimuli: Array,
    percentages: Sequence[float],
    threshold: float | None,
    lowest: float = np.inf,
    step: float = 0.0,
) -> dict[str, NDArray[Any]]:
    """`biomarkers`, of samples that need not be even. `lowest` is a potential that the cell had before them.

    A stimulus can show in the samples up to a fixed `step` before its time.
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
    ends = np.minimum(
        np.append(firsts[fired], len(time) - 1)[np.cumsum(fired)],
        np.append(upstrokes, len(time) - 1)[np.searchsorted(upstrokes, rises, "right")],
    )

    durations = {f"apd{percentage:g}": percentage / 100 for percentage in percentages}
    found = {name: np.full(len(starts), np.nan) for name in marker_names(percentages, ions is not None)}
    status = np.where(fired, NOT_REPOLARISED, NOT_FIRED)
    by_itself = len(upstrokes) > fired.sum()
    for beat in np.flatnonzero(fired):
        first, trough = firsts[beat], troughs[np.searchsorted(upstrokes, rises[beat])]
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
        activation, slope = _steepest(t[: top + 1], v[: top + 1])
        values = {"activation_time": activation, "rest": rest, "peak": v[top], "max_upstroke": slope}
        if v[top:].min() <= v[top] - 0.9 * (v[top] - rest):
            status[beat] = OK
            for name, share in durations.items():
                values[name] = _fall(t[top:], v[top:], v[top] - share * (v[top] - rest)) - activation
            if ions is not None:
                crest = int(ions[span].argmax())
                low, high = ions[span][: crest + 1].min(), ions[span][crest]
                values |= {"calcium_rest": low, "calcium_peak": high, "calcium_amplitude": high - low}
        for name, value in values.items():
            found[name][beat] = value
    return {"status": status, "start": np.array(starts), **found}


def read_levels(levels: float | Iterable[float]) -> list[float]:
    """The percentages of repolarisation to measure, with 90 and 50 among them."""
    listed = levels if isinstance(levels, Iterable) and not isinstance(levels, str) else [levels]
    asked = [arrays.number(level, "a level") for level in listed]
    for level in asked:
        if not 1 <= level < 100:
            raise UsageError(f"a level is a percentage of repolarisation, from 1 to below 100, not {level:g}")
    return sorted({90.0, 50.0, *asked}, reverse=True)


def _millivolts(manifest: Manifest, size: float) -> float:
    """Millivolts per unit of a potential that reaches this size, or 0 if it is scaled."""
    units = manifest.variables[voltage_name(manifest)].units
    if units in ("mV", "dimensionless") or manifest.units == "standard":
        return float(units == "mV" and size > _MOST_SCALED)  # Some files call a scaled potential millivolts.
    # The file has a name of its own for them, but no membrane holds half a volt.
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


def _steepest(time: Array, voltage: Array) -> tuple[float, float]:
    """When the potential rises fastest, from a parabola through three slopes, and the largest slope."""
    slopes, middles = np.diff(voltage) / np.diff(time), (time[:-1] + time[1:]) / 2
    at = int(slopes.argmax())
    if not 0 < at < len(slopes) - 1:
        return middles[at], slopes[at]
    before, after = np.diff(slopes[at - 1 : at + 2]) / np.diff(middles[at - 1 : at + 2])
    left, right = (middles[at - 1] + middles[at]) / 2, (middles[at] + middles[at + 1]) / 2
    return left + (right - left) * before / (before - after), slopes[at]


def _fall(time: Array, voltage: Array, level: float) -> float:
    """When the potential first falls to `level`, or NaN."""
    if not (at := int((voltage <= level).argmax())):
        return np.nan
    return float(np.interp(level, voltage[[at, at - 1]], time[[at, at - 1]]))
