"""How far a run of one cell is from a reference: in its potential, APD90, calcium and other states."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.manifest import Manifest

POTENTIAL, DURATION, CALCIUM, STATE = 0.0125, 0.0125, 0.03, 0.03
"""The errors from which a run warns. They leave room below 2 %, 2 % and 5 % for other ways to measure them."""
_POOL, _SWING = 0.05, 0.2
"""Beside a free potential, any other state may be off by these shares of its size and of its spread, together."""
_MEAN_MS = 10.0
"""Those states are averaged over this time, so that a spike which comes a moment late is not held against them."""
_LEAST_FRACTION, _NOTHING = 1e-3, 1e-15
_FIRING_MV, _RISE_MS = 30.0, 20.0
_CALCIUM_TERM = "cytosolic_calcium_concentration"
_CALCIUM_NAME = re.compile(r"ca_?(i|in|cyt|cyto|myo)", re.IGNORECASE)


def calcium_name(manifest: Manifest, held: Collection[str]) -> str | None:
    """The cytosolic calcium, if it is among those held: by its ontology term, or by a name that is plainly it."""
    if _CALCIUM_TERM in manifest.aliases:
        return _CALCIUM_TERM if manifest.aliases[_CALCIUM_TERM][0] in set(held) else None
    named = [known for known in held if _CALCIUM_NAME.fullmatch(known.rpartition(".")[2])]
    return named[0] if len(named) == 1 else None


def calcium_variables(manifest: Manifest) -> list[str]:
    """The cytosolic calcium, or failing that every state that is named as calcium and has units."""
    varying = [name for name, info in manifest.variables.items() if info.kind not in ("constant", "time")]
    if name := calcium_name(manifest, manifest.states) or calcium_name(manifest, varying):
        return [manifest.aliases[name][0] if name == _CALCIUM_TERM else name]
    named = [y for y in manifest.states if y.rpartition(".")[2].lower().startswith("ca")]
    return [y for y in named if not _is_fraction(manifest, y)]


def _is_fraction(manifest: Manifest, name: str) -> bool:
    return manifest.variables[name].units == "dimensionless"


def least_sizes(manifest: Manifest) -> Array:
    """Below these, what a state does is of no account. A cell's gates and occupancies are shares of 1."""
    fractions = [manifest.knows_scale and _is_fraction(manifest, y) for y in manifest.states]
    return np.where(fractions, _LEAST_FRACTION, _NOTHING if manifest.knows_scale else 1e-300)


class Discrepancy(NamedTuple):
    variable: str
    what: str
    """Such as "the APD90 of membrane.V"."""
    size: float
    """As a fraction."""
    limit: float

    @property
    def ratio(self) -> float:
        return self.size / self.limit


class Summary:
    """What is kept of a run's evenly spaced samples."""

    def __init__(self, yardstick: Yardstick, first: Array | None = None) -> None:
        """`first` has the series at the start, where that is no sample. An upstroke may begin there."""
        self._block = yardstick.block
        self._series: list[Array] = [] if first is None else [first]
        self._sums: list[Array] = []
        self.count = 0

    def add(self, states: Array, series: Array) -> None:
        """A row of states for each sample, and a row of samples for each of the yardstick's `series`."""
        block, filled = self._block, -self.count % self._block
        if filled:
            self._sums[-1][-1] += states[:filled].sum(axis=0)
        whole = (len(states) - filled) // block * block
        if whole > 0:
            blocks = states[filled : filled + whole].reshape(-1, block, states.shape[1])
            self._sums.append(np.ones(block) @ blocks if block > 1 else blocks[:, 0].copy())
        if len(states) > filled + max(whole, 0):
            self._sums.append(states[filled + whole :].sum(axis=0, keepdims=True))
        self._series.append(series)
        self.count += len(states)

    @property
    def series(self) -> Array:
        if len(self._series) > 1:
            self._series = [np.concatenate(self._series, axis=1)]
        return self._series[0]

    @property
    def means(self) -> Array:
        """A row for each whole block of samples."""
        if len(self._sums) > 1:
            self._sums = [np.concatenate(self._sums)]
        return self._sums[0][: self.count // self._block] / self._block


class Yardstick:
    """How runs of one model are judged, from samples that are `sample` apart."""

    def __init__(
        self, manifest: Manifest, sample: float, start: Array, clamped: Collection[str] = ()
    ) -> None:
        self._manifest, self._sample_ms = manifest, sample * manifest.ms_per_time_unit
        self.voltage = manifest.voltage if manifest.knows_scale and manifest.voltage not in clamped else None
        """With no free potential, every state is judged at every sample."""
        calcium = [name for name in calcium_variables(manifest) if name not in clamped]
        self.series = [self.voltage, *calcium] if self.voltage else []
        """The variables that are kept at every sample."""
        self.block = max(round(_MEAN_MS / self._sample_ms), 1) if self.voltage else 1
        self._judged = np.array([y not in clamped and y != self.voltage for y in manifest.states])
        # What is left of a state that has all but vanished is judged by what it was, or by others in its units.
        units = np.array([manifest.variables[y].units for y in manifest.states])
        kin = {each: np.abs(start[units == each]).max() for each in set(units.tolist()) - {"dimensionless"}}
        largest = np.array([kin.get(each, 0.0) for each in units.tolist()])
        self._least = np.fmax(least_sizes(manifest), np.fmax(1e-4 * np.abs(start), 1e-10 * largest))

    def upstrokes(self, true: Summary) -> list[int]:
        return _upstrokes(true.series[0], self._threshold(true.series[0])) if self.voltage else []

    def _threshold(self, voltage: Array) -> float:
        """Half way up, or infinite if the potential moves too little for a beat. Its units may be any."""
        low, high = float(voltage.min()), float(voltage.max())
        fires = high - low > min(_FIRING_MV, 0.4 * max(-low, high))
        return (low + high) / 2 if fires else np.inf

    def __call__(self, run: Summary, true: Summary, least_ms: float = 0.0) -> list[Discrepancy]:
        """The largest of each kind. A run that will go on counts as `least_ms` long, with no further error."""
        with np.errstate(all="ignore"):
            found = [*self._of_beats(run, true, least_ms), *self._of_states(run, true, least_ms)]
        return [each._replace(size=np.inf) if np.isnan(each.size) else each for each in found]

    def potential(self, run: Summary, true: Summary, least_ms: float = 0.0) -> Discrepancy:
        """Its relative L2 error."""
        name, got, want = self.series[0], run.series[0], true.series[0]
        missing = max(least_ms / self._sample_ms - len(want), 0)
        size = np.square(want).sum() + missing * max(want[0] ** 2, np.ptp(want) ** 2 / 4) + 1e-300
        return Discrepancy(name, name, float(np.sqrt(np.square(got - want).sum() / size)), POTENTIAL)

    def _of_beats(self, run: Summary, true: Summary, least_ms: float) -> Iterator[Discrepancy]:
        if not (name := self.voltage):
            return
        yield self.potential(run, true, least_ms)
        got, want = run.series[0], true.series[0]
        threshold = self._threshold(want)
        own, rises = _upstrokes(got, threshold), _upstrokes(want, threshold)
        pairs = zip(_durations(got, own, threshold), _durations(want, rises, threshold))
        errors = [abs(a - b) / b for (a, a_ends), (b, b_ends) in pairs if a_ends or b_ends]
        yield Discrepancy(name, f"the APD90 of {name}", max(errors, default=0.0), DURATION)
        shortest = _RISE_MS / self._sample_ms
        amplitudes = [
            Discrepancy(ion, f"the amplitude of {ion}", _amplitude_error(a, own, b, rises, shortest), CALCIUM)
            for ion, a, b in zip(self.series[1:], run.series[1:], true.series[1:])
            if rises and own
        ]
        yield from sorted(amplitudes, key=lambda each: each.size)[-1:]

    def _of_states(self, run: Summary, true: Summary, least_ms: float) -> Iterator[Discrepancy]:
        if run.count < self.block or not self._judged.any():
            return
        got, want = run.means, true.means
        if self._manifest.resets and self.block == 1:
            got = _beside_jumps(got, want)
        unit = np.maximum(np.abs(want).max(axis=0), self._least)  # So that no square underflows.
        want = want / unit
        count = max(len(want), least_ms / self._sample_ms / self.block if self._manifest.knows_scale else 0)
        error = np.sqrt(np.square(got / unit - want).sum(axis=0) / count)
        size = np.maximum(np.sqrt(np.square(want).mean(axis=0)), self._least / unit)
        limits = _POOL + _SWING * want.std(axis=0) / size if self.voltage else np.full(len(size), STATE)
        worst = int(np.argmax(np.where(self._judged, error / size / limits, -1)))
        name = self._manifest.states[worst]
        yield Discrepancy(name, name, float(error[worst] / size[worst]), float(limits[worst]))

    def grows(self, run: Summary, true: Summary) -> bool:
        """Whether the states' errors are clearly larger in the second half than in the first."""
        want = true.means
        errors = np.square((run.means - want) / np.maximum(np.abs(want).max(axis=0), self._least))
        early, late = np.array_split(errors[:, self._judged], 2)
        return bool(late.sum() > 2.5 * early.sum())

    def slow_states(self, run: Summary, true: Summary) -> list[Discrepancy]:
        """The relative L2 error of each state with units that changes little from one mean to the next."""
        if not self.voltage or run.count < 2 * self.block:
            return []
        got, want, manifest = run.means, true.means, self._manifest
        size = np.linalg.norm(want, axis=0)
        slow = self._judged & (np.linalg.norm(np.diff(want, axis=0), axis=0) < 0.5 * size) & (size > _NOTHING)
        return [
            Discrepancy(y, y, float(np.linalg.norm(got[:, i] - want[:, i]) / size[i]), STATE)
            for i, y in enumerate(manifest.states)
            if slow[i] and not _is_fraction(manifest, y)
        ]


def _beside_jumps(got: Array, want: Array) -> Array:
    """A reset at a sample's own time may come before or after it. So a value is right that either side leads to."""
    wide = np.vstack([want[:1], want[:1], want, got[-1:], got[-1:]])
    around = np.stack([want, 2 * wide[1:-3] - wide[:-4], 2 * wide[3:-1] - wide[4:]])
    excused: Array = want + np.abs(around - got).min(axis=0)
    return excused


def _upstrokes(voltage: Array, threshold: float) -> list[int]:
    """The samples before each rise through the threshold from well below it, unlike a dome's."""
    above, rises, last = voltage >= threshold, [], 0
    low = (voltage.min() + threshold) / 2
    for at in np.flatnonzero(above[1:] & ~above[:-1]).tolist():
        if voltage[last : at + 1].min() <= low:
            rises.append(last := at)
            last += 1
    return rises


def _durations(voltage: Array, rises: list[int], threshold: float) -> Iterator[tuple[float, bool]]:
    """Each beat's APD90 in samples, and whether it ends. If not, it is at least as long as that."""
    before = 0
    for rise, after in pairwise([*rises, len(voltage)]):
        top = rise + int(voltage[rise:after].argmax())
        level = 0.9 * voltage[before : rise + 1].min() + 0.1 * voltage[top]
        began = rise + (threshold - voltage[rise]) / (voltage[rise + 1] - voltage[rise])
        before = top + int((voltage[top:after] < level).argmax())
        if before > top:
            yield before - (level - voltage[before]) / (voltage[before - 1] - voltage[before]) - began, True
        else:
            yield after - began, False


def _amplitude_error(got: Array, own: list[int], want: Array, rises: list[int], shortest: float) -> float:
    """The worst beat's, from just before its upstroke. A rise that has only begun is not judged."""
    errors, amplitudes, lead = [0.0], [0.0], round(shortest / 10)
    for mine, true in zip(
        *(np.split(x, np.maximum(at, lead) - lead)[1:] for x, at in ((got, own), (want, rises)))
    ):
        if not (len(mine) and len(true)):
            continue
        mine, true = mine - np.minimum.accumulate(mine), true - np.minimum.accumulate(true)
        crest = int(true.argmax())
        is_over = crest < len(true) - 1 and mine.argmax() < len(mine) - 1
        is_alike = abs(len(mine) - len(true)) < 0.02 * len(true)
        if is_over or (is_alike and len(true) >= shortest):
            errors.append(abs(float(mine.max() - true[crest])))
            amplitudes.append(float(true[crest]))
    least = max(0.02 * float(np.abs(want).max()), 0.25 * max(amplitudes), 1e-300)
    return max(error / max(amplitude, least) for error, amplitude in zip(errors, amplitudes))
