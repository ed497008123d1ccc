"""The engine of cells on a device, and the builds that have a program for one."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial
from weakref import WeakKeyDictionary

from cellml_compile.errors import SimulationError, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.builds import Builds
from cellml_compile.runtime.device.job import DeviceJob, Kernels
from cellml_compile.runtime.device.opencl import Device, find_device, is_device
from cellml_compile.runtime.device.storage import DeviceStorage
from cellml_compile.runtime.fixed import FixedEngine
from cellml_compile.runtime.library import Library
from cellml_compile.runtime.schedules import Plan

_GPU_SPEED = 30.0
"""A guess, in cores of a processor. It decides only how often steps are checked beyond a run's first and last beats."""


def require_steps(file: str, method: str, is_adaptive: bool, states: int) -> None:
    """Such as a device can take."""
    if not states:
        raise UsageError(f"{file} has no states, so a device has nothing to step")
    if is_adaptive:
        raise UsageError(
            f"{method} chooses each cell's own steps, and OpenCL and CUDA take only fixed ones\n"
            "  Name a fixed-step method, such as sast1+uni, or let the method auto choose one."
        )


class DeviceBuilds(Builds):
    """Each of these libraries has the text of its program beside it."""

    def __init__(self, builds: Builds, device: Device) -> None:
        super().__init__(builds.base, partial(builds.rebuild, device=True))
        self._built.clear()
        self.engine = partial(DeviceEngine, device)

    def setting(
        self, values: dict[str, Array], clamped: Iterable[str] = (), replaces_pulses: bool = False
    ) -> tuple[Library, dict[str, Array]]:
        """A program has all other constants folded in."""
        return self.exposing(values, clamped), values


class DeviceEngine(FixedEngine):
    storage: DeviceStorage
    _kernels: Kernels | None = None

    def __init__(
        self,
        device: Device,
        library: Library,
        count: int | None,
        threads: int,
        start: float,
        plan: Plan,
        checks: str,
    ) -> None:
        self.device, self.speed = device, _GPU_SPEED if device.is_gpu else 1.0
        self.where = f" on {device.key}"
        super().__init__(library, count, 1, start, plan, checks)

    def _new_storage(self, count: int, size: int, width: int) -> DeviceStorage:
        return DeviceStorage(self.device.queue, count, size, width)

    @cached_property
    def job(self) -> DeviceJob:
        if not self._kernels or self._kernels.library is not self.library:
            self._kernels = Kernels(self.library, self.storage)
        job = DeviceJob(self._kernels, self.storage)
        job.heeds_alarms = self.checks != "off"
        return job

    def take_sample(self, index: int) -> None:
        """For a loop that launches the job itself: every recording takes the states as they are."""
        for recording in self._recordings:
            self._sampler.fill(recording, range(len(recording.cells)), index, index + 1)

    def _review(self) -> SimulationError | None:
        error = super()._review()
        self.job.heeds_alarms &= not self._alarm
        return error


_KNOWN: WeakKeyDictionary[Builds, dict[Device, DeviceBuilds]] = WeakKeyDictionary()


def builds_on(builds: Builds, name: str) -> Builds:
    """The same model and method, for the device that a user has named."""
    if not is_device(name):
        return builds
    manifest = builds.base.manifest
    require_steps(manifest.file, manifest.method, manifest.adaptive, len(manifest.states))
    device = find_device(name)
    return _KNOWN.setdefault(builds, {}).setdefault(device, DeviceBuilds(builds, device))
