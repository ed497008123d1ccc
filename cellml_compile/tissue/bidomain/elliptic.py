"""A bidomain's extracellular potential: as roughly as a step can bear, and to the tolerance where it is shown."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue import c_library
from cellml_compile.tissue.bidomain.extracellular import ExtracellularSpace, dot
from cellml_compile.tissue.configuration.config import Config, Solver, Stimulus
from cellml_compile.tissue.domain import Domain

_REMEMBERED = 4
"""The changes between earlier solutions from which a first guess is made."""
_MOST_CYCLES = 500
_MOST_LEADS = 24
"""So many probes get a lead field each. For more, each sample is solved for."""
_LEAD_ERROR = 1e-9
"""Of a probe's potential, as a share of the largest anywhere."""
_UNSEEN = 3
"""A cycle finds less than the whole error: by this factor at most, times the longest step of conjugate gradients."""


class _Limit(NamedTuple):
    """On the charge that a step's solution leaves unaccounted for, as the mV by which it would move a node."""

    tolerances: float
    share: float
    """Of the most that the sources bring to a node in the step."""


_NEGLIGIBLE, _BEARABLE = _Limit(1e-2, 1e-4), _Limit(10, 3e-2)
"""A guess within either part of the first takes no cycle. Cycles go on until both parts of the second hold."""
_TRIAL_SLACK = 5
"""An explicit step passes on only a small part of its first stage's error."""


def _slack(solver: Solver) -> float:
    """A fitted operator and local steps move a front far more than a looser solve does. Implicit steps are long."""
    return (5 if solver.space == "corrected" or solver.local else 1) / (4 if solver.implicit else 1)


class _Electrode(NamedTuple):
    pulses: Any
    currents: Array
    totals: Array
    """Into each floating part. They are left out of `currents`, as other electrodes must cancel them."""
    where: str


class _Lead(NamedTuple):
    """By reciprocity, a node's potential is a weighted sum of the sources."""

    node: int | None
    """If it is this rank's."""
    of_voltage: Array
    of_electrodes: Array


class Elliptic:
    """Solves div((sigma_i + sigma_e) grad phi) = -div(sigma_i grad V) - I_e, on the tissue and the bath.

    A solution that is not exact is that of a stray current, its residual. The charge which that leaves at each node
    is *owed*, and is fed back in the next step. The errors of steps thus cancel, where they would add up.

    In a part that no electrode grounds, the potential's mean is zero. Every method is collective.
    """

    def __init__(self, config: Config, domain: Domain) -> None:
        assert config.bidomain
        self._domain, self._tolerance, self._native = domain, config.bidomain.tolerance, c_library.library()
        self.space = space = ExtracellularSpace(config, domain)
        self._per_capacitance = 1 / (space.volumes * config.tissue.capacitance_per_volume)
        self._bearable = _BEARABLE.tolerances * self._tolerance * _slack(config.solver)
        self._trial_slack = 1 if config.solver.implicit else _TRIAL_SLACK
        self._electrodes = [self._electrode(each) for each in config.stimulus if each.extracellular]
        self.shown = np.where(space.present, 0.0, np.nan)
        """At each own node, as of the last `show`; or at the probes, as of the last `sample`."""
        probed = list(dict.fromkeys(probe.node for probe in config.output.probes))
        self._leads = [*map(self._lead, probed)] if len(probed) <= _MOST_LEADS else None
        self._is_free = np.ones(len(space.unknown), dtype=bool)
        self._is_free[space.pins] = False
        self.free = space.unknown[self._is_free]
        """The own nodes that have a row in `history`."""
        self.set_history(np.zeros((len(self.free), 1 + _REMEMBERED)))
        self.recall()

    def _electrode(self, stimulus: Stimulus) -> _Electrode:
        space, pulses = self.space, c_library.interface().new("tissue_pulses *", stimulus.pulses)
        currents = space.conducting(stimulus.shape)[space.unknown] * stimulus.current * space.volumes
        return _Electrode(pulses, space.balanced(currents), space.totals(currents), stimulus.shape.where)

    def _lead(self, number: int) -> _Lead:
        space, node = self.space, self._domain.find(number)
        residual, field = space.balanced(1.0 * (space.unknown == node)), np.zeros(len(space.unknown))
        for _ in itertools.islice(space.improvements(field, residual), _MOST_CYCLES):
            if space.sum(np.abs(residual).sum()) <= _LEAD_ERROR:
                of_electrodes = np.array([dot(field, each.currents) for each in self._electrodes])
                return _Lead(node, space.weights_of(field), of_electrodes)
        raise self._no_solution(0.0)

    def _no_solution(self, time: float) -> SimulationError:
        return SimulationError(
            f"the extracellular potential does not converge to {self._tolerance:g} mV at t = {time:.6g} ms\n"
            "  Is a conductivity far from the others, or the tolerance too small?",
            time=time,
        )

    def history(self) -> Array:
        """By free node: the last solution, and the changes that led to it."""
        return np.column_stack([self._last, *self._changes])[self._is_free]

    def set_history(self, rows: Array) -> None:
        """Nothing is owed until `set_account`. Not collective: `recall` must follow."""
        vectors = np.zeros((1 + _REMEMBERED, len(self._is_free)))
        vectors[:, self._is_free] = rows.T
        self._last, *self._changes = (vector.copy() for vector in vectors)
        self._account: Array | None = None

    def account(self) -> Array:
        """By unknown node: the charge that is owed, and the currents of the last solution as they were summed."""
        return np.column_stack([self._owed, self._image])

    def set_account(self, rows: Array) -> None:
        self._account = rows

    def recall(self) -> None:
        self._owed, self._image = np.zeros_like(self._last), self.space.currents(self._last)
        if self._account is not None:
            (self._owed, self._image), self._account = self._account.T.copy(), None
        self._images = [self.space.currents(change) for change in self._changes]
        self._products = np.zeros((_REMEMBERED, _REMEMBERED))
        for newer, older in itertools.combinations_with_replacement(range(_REMEMBERED), 2):
            self._products[newer, older] = dot(self._images[newer], self._changes[older])

    def _remember(self, change: Array, image: Array) -> None:
        self._last += change
        self._image += image
        self._changes, self._images = [change, *self._changes[:-1]], [image, *self._images[:-1]]
        self._products[1:, 1:] = self._products[:-1, :-1]
        self._products[0] = [dot(image, older) for older in self._changes]

    def _guess(self, wanted: Array) -> tuple[Array, Array]:
        """The blend of the earlier changes whose currents come nearest to those wanted, and its residual."""
        sums = self.space.sum(np.vstack([self._products, [dot(change, wanted) for change in self._changes]]))
        change, residual = np.zeros_like(wanted), wanted.copy()
        if np.isfinite(sums).all():
            weights = np.linalg.lstsq(sums[:-1] + np.triu(sums[:-1], 1).T, sums[-1], 1e-12)[0]
            for weight, earlier, image in zip(weights, self._changes, self._images):
                change += weight * earlier
                residual -= weight * image
        return change, residual

    def _shares(self, start: float, stop: float) -> list[float]:
        """Of the time, for which each electrode is on."""
        shares = [
            self._native.tissue_time_on(each.pulses, start, stop) / (stop - start)
            for each in self._electrodes
        ]
        on = [(share * each.totals, each.where) for share, each in zip(shares, self._electrodes) if share]
        if on and np.any(
            np.abs(sum(total for total, _ in on)) > 1e-6 * sum(np.abs(total) for total, _ in on)
        ):
            raise UsageError(
                f"{on[0][1]} has no way out for its current at t = {start:.6g} ms\n  Add a [[ground]], or a "
                "stimulus that takes the same current out: the opposite density in the same volume."
            )
        return shares

    def _sources(self, voltage: Array, start: float, stop: float) -> Array:
        sources = self.space.sources(voltage)
        for share, electrode in zip(self._shares(start, stop), self._electrodes):
            if share:
                sources += share * electrode.currents
        return sources

    def drive(self, voltage: Array, start: float, stop: float, is_trial: bool, out: Array) -> None:
        """Between two fields, from the membrane's potential to the intracellular one, under the stimuli's mean.

        The first stage of a step of second order `is_trial`: it moves no charge, and leaves nothing behind.
        """
        space, length = self.space, stop - start
        sources = self._sources(voltage, start, stop)
        wanted = sources - self._image
        if not is_trial:
            wanted += self._owed / length
        change, residual = self._guess(wanted)
        brought, stray = self._sizes(sources, residual) * length
        least = max(_NEGLIGIBLE.tolerances * self._tolerance, 1e-12)
        bearable = max(least, min(self._bearable, _BEARABLE.share * brought))
        np.copyto(own := self._domain.own(out), self._domain.own(voltage))
        if is_trial:
            space.smooth(change, residual)
            if not self._sizes(residual)[0] <= (limit := self._trial_slack * bearable / length):
                self._improve(change, residual, limit, start)
            own[space.where] += self._last + change
            return
        if not stray <= min(bearable, max(least, _NEGLIGIBLE.share * brought)):
            change += space.cycle(residual)
        image = space.currents(change := space.pinned(change))
        residual = wanted - image
        if not self._sizes(residual)[0] <= bearable / length:
            self._improve(change, residual, bearable / length, start)
            image = space.currents(change := space.pinned(change))
            residual = wanted - image
        self._remember(change, image)
        self._owed = length * residual
        own[space.where] += self._last

    def _sizes(self, *currents: Array) -> Array:
        """The most by which each would move the potential of a node, in mV/ms."""
        return self.space.largest(*(each * self._per_capacitance for each in currents))

    def _improve(self, change: Array, residual: Array, limit: float, time: float) -> None:
        cycles = itertools.islice(self.space.improvements(change, residual), _MOST_CYCLES)
        if not any(self._sizes(residual)[0] <= limit for _ in cycles):
            raise self._no_solution(time)

    def show(self, voltage: Array, start: float, stop: float) -> Array:
        """At each own node, to the tolerance. Only looking at it must not change a run."""
        space, longest = self.space, 1.0
        change, residual = self._guess(self._sources(voltage, start, stop) - self._image)
        for error, length in itertools.islice(
            space.improvements(change, space.balanced(residual)), _MOST_CYCLES
        ):
            longest = max(longest, length)
            if _UNSEEN * longest * space.largest(error)[0] <= self._tolerance:
                break
        else:
            raise self._no_solution(start)
        self.shown[space.where] = space.centred(self._last + change)
        if self._leads:
            self.sample(voltage, start, stop)
        return self.shown

    def sample(self, voltage: Array, start: float, stop: float) -> None:
        """Only at the probes."""
        if self._leads is None:
            self.show(voltage, start, stop)
            return
        self._domain.exchange(voltage)
        shares = np.array(self._shares(start, stop))
        sums = [dot(lead.of_voltage, voltage) + dot(lead.of_electrodes, shares) for lead in self._leads]
        for lead, potential in zip(self._leads, self.space.sum(sums)):
            if lead.node is not None and self.space.present[lead.node]:
                self.shown[lead.node] = potential
