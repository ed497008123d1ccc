"""The time loop of a monodomain grid, on an OpenCL device.

The cells' states stay there. The potential and the maps come back after each slice of steps, so that all else in a
tissue reads them as it does on the processor.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.device.engine import DeviceEngine
from cellml_compile.runtime.device.opencl import Launcher, Queue
from cellml_compile.tissue.c_library import interface, library
from cellml_compile.tissue.grid.stencil import Stencil
from cellml_compile.tissue.loop import Loop

_MOST_STEPS = 1024
"""That are handed to the device before it is waited for."""
_BRIEF_MS = 1.0
"""No node has two beats in this time, so the maps need room for only one more."""
_KERNELS = ("sweep", "stimulate", "watch", "sum_leads", "sample")


@cache
def _source() -> str:
    from cellml_compile.backend.emit import templates

    return templates().get_template("tissue_device.cl.j2").render()


def _indices(queue: Queue, values: NDArray[Any]) -> Any:
    if values.max(initial=0) >= 2**31:
        raise UsageError("the grid has too many nodes for one device")
    return queue.copy_of(values.astype(np.int32), "the tissue's nodes")


def _operator(queue: Queue, stencil: Stencil) -> tuple[object, ...]:
    """The first arguments of `sweep`. Every node has a row, and a lane in it."""
    first, count, _, row = stencil.runs.T
    within = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
    lanes, starts, offsets = library().TISSUE_LANES, stencil.starts, stencil.offsets
    if starts is None:
        rows = int(row.max(initial=0)) + 1
        lanes, starts, offsets = 1, np.arange(rows + 1) * len(offsets), np.tile(offsets, rows)
    places, entries = np.repeat(first, count) + within, np.repeat(row, count) * lanes + within % lanes
    layout = [_indices(queue, each) for each in (places, entries, starts, offsets)]
    return len(within), lanes, *layout, queue.copy_of(stencil.weights, "the tissue's conductances")


class _Memory:
    """What the device holds of a tissue, besides its cells, and the kernels that work on it."""

    def __init__(self, loop: Loop, queue: Queue, stencil: Stencil, fields: dict[str, Array]) -> None:
        program, margin = queue.device.program(_source(), "a tissue's loop"), loop.domain.margin
        self.kernels = {name: Launcher(queue, program, name) for name in _KERNELS}
        self.operator = _operator(queue, stencil)
        self.voltage, self.other, self.spare = (
            queue.copy_of(fields[name], "the tissue's potentials") for name in ("voltage", "other", "spare")
        )
        self.nodes = len(loop.domain.nodes), _indices(queue, loop.domain.nodes + margin)
        self.cells = [_indices(queue, group.nodes + margin) for group in loop.groups]
        self.stimuli = [(len(places), _indices(queue, places)) for _, places in loop.stimulated]
        # A probe's view of the potential begins at its node.
        probed = np.array([margin + len(loop.voltage) - len(view) for view in loop.probes.fields], dtype=int)
        self.probes = len(probed), _indices(queue, probed)
        self.crowded = queue.copy_of(np.zeros(1, np.int32), "the maps")
        self.maps: Any = None
        self.lead_count, self.lead_width = 0, 1024 if queue.device.is_gpu else 8
        self.leads = self.lead_parts = None


class DeviceLoop(Loop):
    _is_sent = False
    """Whether the device has the potential and the maps as they are here."""

    @cached_property
    def _engines(self) -> Sequence[DeviceEngine]:
        return [group.engine for group in self.groups if isinstance(group.engine, DeviceEngine)]

    @cached_property
    def _queue(self) -> Queue:
        return self._engines[0].storage.queue

    @cached_property
    def _memory(self) -> _Memory:
        assert isinstance(self.stencil, Stencil) and len(self._engines) == len(self.groups)
        return _Memory(self, self._queue, self.stencil, self._fields)

    def go_to(self, step: int) -> None:
        super().go_to(step)
        self._is_sent = False

    def watch_from_here(self) -> None:
        super().watch_from_here()
        self._is_sent = False

    def set_leads(self, weights: Array) -> None:
        super().set_leads(weights)
        memory, what = self._memory, "the electrodes' weights"
        memory.lead_count, memory.leads = len(weights), self._queue.copy_of(weights, what)
        memory.lead_parts = self._queue.empty(8 * len(weights) * memory.lead_width, what)

    def _send(self) -> None:
        queue, memory = self._queue, self._memory
        queue.write(memory.voltage, self._fields["voltage"])
        queue.write(memory.crowded, np.zeros(1, np.int32))
        whole = np.concatenate([part.reshape(-1).view(float) for part in self.maps.arrays()])
        memory.maps, self._is_sent = queue.copy_of(whole, "the maps"), True

    def _fetch(self) -> None:
        """A slice is to take much longer than this does."""
        queue, memory, at, began = self._queue, self._memory, 0, time.perf_counter()
        queue.read(memory.voltage, self._fields["voltage"])
        if self._config.solver.holds:
            queue.read(memory.other, self._fields["other"])
        for part in self.maps.arrays():
            at += queue.read(memory.maps, part, at).size
        self.slice_seconds = max(Loop.slice_seconds, 10 * (time.perf_counter() - began))

    def _run(self, stop: int, samples: Array) -> None:
        queue, memory, began = self._queue, self._memory, time.perf_counter()
        most = min(math.ceil(_BRIEF_MS / self._loop.dt), _MOST_STEPS) if self.maps.has_beats else _MOST_STEPS
        rows, self._loop.sampled, error = queue.empty(samples.nbytes, "the probes' samples"), 0, None
        while self.step < stop and not error:
            if not self._is_sent:
                self._send()
            self._take_steps(min(stop - self.step, most), rows)
            if self.maps.has_beats and queue.read(memory.crowded, np.empty(1, np.int32))[0]:
                self._fetch()
                self.maps.make_room()
                self._is_sent = False
            error = self.failure()
        if self._is_sent:
            self._fetch()
        queue.read(rows, samples)
        self.seconds, self.has_stepped = self.seconds + time.perf_counter() - began, True
        if error:
            raise error

    def _take_steps(self, count: int, rows: object) -> None:
        loop, memory, maps, first = self._loop, self._memory, self.maps.c, self.step
        dt, jobs = loop.dt, [engine.job for engine in self._engines]
        for job, group in zip(jobs, self.groups):
            job.c.first, job.c.steps = first * group.steps, count * group.steps
            job.c.end = (job.c.first + job.c.steps) * job.c.dt
            job.begin()
        watching = (
            memory.maps,
            memory.crowded,
            maps.room,
            maps.threshold,
            maps.recovery,
            maps.level,
            getattr(maps, "from"),
            maps.rest,
            maps.creep,
            dt,
        )
        for done in range(count):
            self._take_step(done)
            loop.step += 1
            memory.kernels["watch"](memory.nodes[0], *memory.nodes, memory.voltage, *watching, loop.step * dt)
            if loop.probe_count + loop.lead_count and loop.step % loop.probe_steps == 0:
                self._sample(rows)
        for job, group in zip(jobs, self.groups):
            job.collect(group.steps)  # It waits for the device.

    def _take_step(self, done: int) -> None:
        """As `take_step` in C, after `done` steps of the cells' jobs."""
        loop, memory = self._loop, self._memory
        voltage, other, dt = memory.voltage, memory.other, loop.dt
        t, end = loop.step * dt, (loop.step + 1) * dt
        if loop.holds:
            self._react(done, voltage, other)
            self._stimulate(other, t, end)
            self._sweep(memory.spare, voltage, dt, voltage, other)
            memory.voltage, memory.spare = memory.spare, voltage
        elif loop.order == 1:
            self._sweep(other, voltage, dt, voltage)
            self._stimulate(other, t, end)
            self._react(done, other, voltage)
        else:
            self._diffuse_to_second_order(voltage, other, dt / 2)
            self._stimulate(other, t, t + dt / 2)
            self._react(done, other, other)
            self._stimulate(other, t + dt / 2, end)
            self._diffuse_to_second_order(other, voltage, dt / 2)

    def _sweep(self, out: object, start: object, length: float, field: object, change: object = None) -> None:
        """`out` is `start`, plus what `field` diffuses in a time, plus any other `change`."""
        operator = self._memory.operator
        self._memory.kernels["sweep"](self._memory.nodes[0], *operator, out, start, length, field, change)

    def _diffuse_to_second_order(self, field: object, out: object, length: float) -> None:
        self._sweep(self._memory.spare, field, length / 2, field)
        self._sweep(out, field, length, self._memory.spare)

    def _react(self, done: int, before: object, after: object) -> None:
        for engine, group, places in zip(self._engines, self.groups, self._memory.cells):
            engine.job.launch(done * group.steps, group.steps, (places, before, after))

    def _stimulate(self, field: object, start: float, stop: float) -> None:
        for index, (count, places) in enumerate(self._memory.stimuli):
            stimulus = self._loop.stimuli[index]
            if on := self._native.tissue_time_on(interface().addressof(stimulus, "pulses"), start, stop):
                self._memory.kernels["stimulate"](count, count, places, field, stimulus.rate * on)

    def _sample(self, rows: object) -> None:
        memory, row = self._memory, self._loop.sampled
        voltage, leads, width, parts = memory.voltage, memory.lead_count, memory.lead_width, memory.lead_parts
        if leads:
            memory.kernels["sum_leads"](
                leads * width, *memory.nodes, voltage, leads, memory.leads, width, parts
            )
        memory.kernels["sample"](
            memory.probes[0] + leads, *memory.probes, voltage, leads, width, parts, rows, row
        )
        for engine in self._engines:
            engine.take_sample(row)
        self._loop.sampled += 1
