"""One rank's part of a tissue in memory, and the calls of the time loop in C."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.engine import SLICE_SECONDS
from cellml_compile.runtime.threads import share_work
from cellml_compile.tissue import c_library
from cellml_compile.tissue.bidomain.elliptic import Elliptic
from cellml_compile.tissue.c_library import interface, pointer
from cellml_compile.tissue.cell_groups import CellGroup
from cellml_compile.tissue.configuration.config import Config, Solver
from cellml_compile.tissue.domain import Domain, Operator
from cellml_compile.tissue.local_steps import LocalSteps
from cellml_compile.tissue.maps import Maps
from cellml_compile.tissue.probes import Probes
from cellml_compile.tissue.ranks import Ranks

_SOLVE_ERROR = 1e-9
"""Of a step of Crank-Nicolson, as a share of the explicit change."""
_MOST_ITERATIONS = 100_000


def _iterations(solver: Solver, radius: float, length: float) -> int:
    """Those of Chebyshev that a step of Crank-Nicolson needs; or 0 for an explicit step."""
    reach = length / solver.order * radius / 2
    if not solver.implicit:
        return 0
    root = math.sqrt(1 + reach)
    count = math.log(_SOLVE_ERROR / 2) / math.log(min(max((root - 1) / (root + 1), 1e-30), 1 - 1e-15))
    if count > _MOST_ITERATIONS:
        raise UsageError(
            f"{solver.where} is {reach:.3g} times the explicit limit, which is too long to solve for"
        )
    return math.ceil(count)


class Loop:
    slice_seconds = SLICE_SECONDS
    """How long a call of `run` should take."""

    def __init__(
        self,
        config: Config,
        domain: Domain,
        groups: Sequence[CellGroup],
        stencil: Operator,
        ranks: Ranks,
        threads: int,
        threshold: float,
        elliptic: Elliptic | None = None,
    ) -> None:
        """`stencil` has the bound on eigenvalues of all ranks. Nothing here is collective."""
        self.domain, self.groups, self._config, self._ranks = domain, groups, config, ranks
        self.stencil, self.threshold = stencil, threshold
        """A node activates when it rises through the threshold."""
        self._native, self._alive = c_library.library(), list[Any]()
        iterations = _iterations(config.solver, stencil.radius, config.solver.dt)
        self._fields = {name: domain.new_field() for name in ("voltage", "other", "spare")}
        self._iterates = [domain.new_field() for _ in range(2 if iterations else 0)]
        self.voltage, self.change = (domain.own(self._fields[name]) for name in ("voltage", "other"))
        """`change` is that which the cells and the stimuli made in the last step, if the potential is held."""
        for group in groups:
            self.voltage[group.nodes] = group.storage.get_state(group.voltage_index)
        self.maps = Maps(config, domain, threshold)
        self.elliptic = elliptic
        if self.elliptic:
            self._fields["intracellular"] = domain.new_field()
        self.probes = Probes(config, domain, groups, self.voltage, elliptic.shown if elliptic else None)
        self.stimulated = [
            (stimulus, domain.nodes[domain.holds(stimulus.shape)[domain.nodes]] + domain.margin)
            for stimulus in config.stimulus
            if not stimulus.extracellular
        ]
        self._error: BaseException | None = None
        self._ticks = np.zeros(threads * self._native.TISSUE_APART, dtype=np.int64)
        self.seconds = self.cell_seconds = 0.0
        self.has_stepped = False
        self._loop = self._new("tissue_loop *", self._solving(stencil, iterations) | self._observing())
        self.local = None
        if config.solver.local:
            for_length = partial(_iterations, config.solver, stencil.radius)
            self.local = LocalSteps(config, domain, groups, stencil.radius, for_length)
            self._loop.local = self.local.c
        self.cell_steps = 0
        """How many the cells have taken in all, under local steps."""
        self._loop.threads = min(threads, self._loop.chunk_count) or 1
        self.watch_from_here()

    def _new(self, kind: str, initial: object) -> Any:
        self._alive.append(made := interface().new(kind, initial))
        return made

    def _solving(self, stencil: Operator, iterations: int) -> dict[str, Any]:
        solver = self._config.solver
        chunks = [(number, *span) for number, group in enumerate(self.groups) for span in group.chunks()]
        capacitance = self._config.tissue.capacitance_per_volume
        stimuli = [
            [stimulus.pulses, -stimulus.current / capacitance, pointer("int64_t", nodes), len(nodes)]
            for stimulus, nodes in self.stimulated
        ]
        return {name: pointer("double", field) for name, field in self._fields.items()} | {
            "iterates": [pointer("double", field) for field in self._iterates],
            "dt": solver.dt,
            "radius": stencil.radius,
            "order": solver.order,
            "holds": solver.holds,
            "iterations": iterations,
            "exchanges": self._ranks.size > 1,
            "strict": solver.checks == "raise",
            "diffusion": stencil.fields(),
            "groups": self._new("tissue_group[]", [group.fields() for group in self.groups]),
            "chunks": self._new("tissue_chunk[]", chunks),
            "chunk_count": len(chunks),
            "stimuli": self._new("tissue_stimulus[]", stimuli),
            "stimulus_count": len(stimuli),
            "cell_ticks": pointer("int64_t", self._ticks),
        }

    def _observing(self) -> dict[str, Any]:
        output = self._config.output
        return {
            "maps": self.maps.c,
            "probe_steps": output.probe_steps,
            "probe_count": len(self.probes.fields),
            "probes_outside": bool(self.elliptic and output.probes),
            "probes": self._new("double *[]", [pointer("double", field) for field in self.probes.fields]),
        }

    @property
    def step(self) -> int:
        return int(self._loop.step)

    @property
    def threads(self) -> int:
        """No more than can be kept busy."""
        return int(self._loop.threads)

    def go_to(self, step: int) -> None:
        """Once everything has been set as it was at that step."""
        self._loop.step, self._loop.failed, self._loop.broken = step, 0, 0
        self.voltage[self.domain.nodes], self.has_stepped = self.maps.before, False

    def watch_from_here(self) -> None:
        """After the potential has been set. A node that is set above the threshold is activated."""
        if not self.step:
            rest = np.empty(self.domain.size)
            for group in self.groups:
                rest[group.nodes] = group.stepper.initial_state()[group.voltage_index]
            self.maps.begin(rest[self.domain.nodes], self.voltage[self.domain.nodes])
        self._native.tissue_watch_jump(self._loop)
        self.maps.make_room()

    def wake(self) -> None:
        """Before anything is set: brings all cells up to date, and puts them on short steps."""
        if self.local:
            self._native.tissue_catch_up(self._loop, True)
            self.local.start_awake()
            if self.step:
                self.watch_from_here()

    @contextmanager
    def caught_up(self) -> Iterator[None]:
        """Inside, cells that are halfway through a long step show their present states. The run is not changed."""
        late = [group for group in self.groups if self.local and self.step % group.period]
        kept = [(part.memory, part.memory.copy()) for group in late for part in group.engine.memories()]
        if late:
            self._native.tissue_catch_up(self._loop, False)
        try:
            yield
        finally:
            for memory, was in kept:
                memory[:] = was

    def rebind(self) -> None:
        """After a group's constants or states have been set, which gives it another job."""
        for index, group in enumerate(self.groups):
            self._loop.groups[index] = group.fields()

    def set_leads(self, weights: Array) -> None:
        """A row for each, with a weight for each of the tissue's nodes. Their sums follow the probes' samples."""
        loop, parts = self._loop, np.zeros(self.maps.c.piece_count * len(weights))
        self._alive += [weights, parts]
        loop.leads = self._new("double *[]", [pointer("double", row) for row in weights])
        loop.lead_count, loop.lead_parts = len(weights), pointer("double", parts)

    def _present(self) -> tuple[Array, float, float]:
        """The field of the potential, and the times of the step that has just ended."""
        dt = self._config.solver.dt
        return self._fields["voltage"], (self.step - 1) * dt, self.step * dt

    def extracellular(self) -> Array:
        """The potential now, under the stimuli of the step that has just ended. Collective."""
        assert self.elliptic
        return self.elliptic.show(*self._present())

    def subtract_diffusion(self, field: Array, out: Array, factor: float) -> None:
        """At the tissue's nodes, `out` becomes `factor` times itself, less the rate at which `field` diffuses."""
        self._native.tissue_subtract_diffusion(
            self._loop, pointer("double", field), pointer("double", out), factor
        )

    def stimulus_change(self) -> Array:
        """What the stimuli added to each node's potential in the last step."""
        loop, dt, change = self._loop, self._config.solver.dt, np.zeros(self.domain.size)
        for index, (_, nodes) in enumerate(self.stimulated):
            pulses = interface().addressof(loop.stimuli[index], "pulses")
            on = self._native.tissue_time_on(pulses, (self.step - 1) * dt, self.step * dt)
            change[nodes - self.domain.margin] += loop.stimuli[index].rate * on
        return change

    def _hook(self, what: int, address: Any, start: float, stop: float) -> int:
        domain, buffer = self.domain, interface().buffer(address, self._fields["voltage"].nbytes)
        field = np.frombuffer(buffer)
        if what == self._native.TISSUE_EXCHANGE:
            domain.exchange(field)
        elif self.local and what == self._native.TISSUE_AGREE:
            self.local.agree()
        elif what == self._native.TISSUE_GROW:
            self.maps.make_room()
        elif self.elliptic and what == self._native.TISSUE_SHOW:
            self.elliptic.sample(*self._present())
        elif self.elliptic:
            self.elliptic.drive(
                field, start, stop, what == self._native.TISSUE_TRY, self._fields["intracellular"]
            )
        return 0

    def _note(self, kind: object, error: BaseException, traceback: object) -> None:
        self._error = error

    def sample_now(self) -> Array:
        """One row, with this rank's columns."""
        if self.elliptic and self._loop.probes_outside:
            self.elliptic.sample(*self._present())
        now, potentials = self.step * self._config.solver.dt, [[field[0] for field in self.probes.fields]]
        with self.caught_up(), self.probes.recording(now, np.array([now]), np.array(potentials)) as rows:
            sums = np.empty((1, self._loop.lead_count))
            self._native.tissue_sum_leads(self._loop, pointer("double", sums))
        return np.hstack([rows, sums])

    def run(self, stop: int) -> Array:
        """Take the steps up to `stop`, and return the probes' samples. After an error the state is lost."""
        dt, every = self._config.solver.dt, self._config.output.probe_steps
        times: Array = np.arange(self.step // every + 1, stop // every + 1, dtype=float) * every * dt
        samples = np.empty((len(times), len(self.probes.fields) + self._loop.lead_count))
        potentials, sums = np.hsplit(samples, [len(self.probes.fields)])
        with self.probes.recording(self.step * dt, times, potentials) as rows:
            self._run(stop, samples)
        return np.hstack([rows, sums])

    def _run(self, stop: int, samples: Array) -> None:
        loop = self._loop
        loop.stop, loop.over, loop.sampled, loop.samples, loop.ticks = (
            stop,
            0,
            0,
            pointer("double", samples),
            0,
        )
        if self.elliptic or self._ranks.size > 1 or self.maps.has_beats:
            signature = "int32_t(int32_t, double *, double, double)"
            loop.hook = _hook = interface().callback(signature, self._hook, error=1, onerror=self._note)
        self._ticks[:], began, self._error = 0, time.perf_counter(), None
        share_work(self._native.tissue_work, loop, range(loop.threads))
        seconds = time.perf_counter() - began
        self.seconds, self.has_stepped = self.seconds + seconds, True
        ticks, steps = self._ticks.reshape(-1, self._native.TISSUE_APART).sum(axis=0)[:2].tolist()
        self.cell_seconds += seconds * ticks / max(loop.ticks * loop.threads, 1)
        self.cell_steps += steps
        if error := self.failure() or self._error:
            raise error

    def failure(self) -> SimulationError | None:
        return _earliest([group.engine.failure() for group in self.groups])

    def alarm(self) -> SimulationError | None:
        return _earliest([group.engine.alarm() for group in self.groups])


def _earliest(errors: Sequence[SimulationError | None]) -> SimulationError | None:
    return min(filter(None, errors), key=lambda error: (error.time, error.cell), default=None)
