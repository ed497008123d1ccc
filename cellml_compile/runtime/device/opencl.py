"""The OpenCL devices of this machine, and programs on them. pyopencl is imported only when one is asked for."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.errors import BuildError, Error, UsageError, printable
from cellml_compile.runtime.optional import optional

PROCESSOR = "cpu"
"""In place of a device's name, it asks for none."""
_GROUP = 64
"""Work items in a group: two warps or one wavefront, so that a step has all the registers that it can use."""
_SCALARS: dict[type, type] = {int: np.int64, float: np.float64}


def _pyopencl() -> Any:
    return optional("pyopencl", "an OpenCL device")


class Device:
    def __init__(self, number: int, handle: Any) -> None:
        self.cl, self.handle, self.key = _pyopencl(), handle, f"opencl:{number}"
        self.name = printable(f"{handle.name.strip()} ({handle.platform.name.strip()})")
        self.is_gpu = bool(handle.type & self.cl.device_type.GPU)
        self.has_doubles = "cl_khr_fp64" in handle.extensions.split()
        self.program = lru_cache(maxsize=16)(self._built)

    @cached_property
    def queue(self) -> Queue:
        return Queue(self)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Turns a driver's errors into ours."""
        try:
            yield
        except self.cl.Error as error:
            is_full = isinstance(error, self.cl.MemoryError) or "OUT_OF" in str(error)
            hint = "Its memory may be full: run fewer cells." if is_full else "Try cellml-compile doctor."
            raise Error(f"{self.key}, {self.name}, has failed: {error}\n  {hint}") from None

    def _built(self, source: str, what: str) -> Any:
        """Subnormal numbers are flushed, as on the processor."""
        program = self.cl.Program(self.queue.context, source)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", self.cl.CompilerWarning)
                return program.build(["-cl-denorms-are-zero"])
        except self.cl.Error as error:
            raise BuildError(f"{self.key}, {self.name}, cannot build {what}: {str(error)[:2000]}") from None

    def __str__(self) -> str:
        facts = ["GPU" if self.is_gpu else "not a GPU", f"{self.handle.global_mem_size / 1e9:.3g} GB"]
        return f"{self.key}  {self.name}, {', '.join(facts + ['no doubles'] * (not self.has_doubles))}"


@cache
def devices() -> list[Device]:
    """In the drivers' order. There is at least one."""
    cl, handles = _pyopencl(), []
    with suppress(cl.Error):
        for platform in cl.get_platforms():
            with suppress(cl.Error):
                handles += platform.get_devices()
    if not handles:
        raise Error(
            "no OpenCL driver with a device was found\n  Install that of your GPU's maker, or PoCL to try OpenCL "
            "on the processor (on Debian, pocl-opencl-icd)."
        )
    return [Device(number, handle) for number, handle in enumerate(handles)]


def is_device(name: object) -> bool:
    """Whether a user's choice is a device, and not the processor."""
    if isinstance(name, str) and name == PROCESSOR:
        return False
    if isinstance(name, str) and re.fullmatch(r"opencl(:[0-9]{1,4})?", name):
        return True
    hint = (
        "\n  NVIDIA's GPUs run OpenCL too. CUDA is for programs of your own: --source-only --language cuda."
    )
    raise UsageError(
        f"the device must be 'cpu', 'opencl' or a name that cellml-compile doctor lists, such as 'opencl:0', "
        f"not {name!r:.60}{hint if str(name).lower().startswith(('cuda', 'gpu')) else ''}"
    )


def find_device(name: str) -> Device:
    """With no number, a GPU if there is one: a processor never stands in for a GPU that cannot be used."""
    found, number = devices(), name.partition(":")[2]
    listing = "".join(f"\n    {each}" for each in found)
    if number and int(number) >= len(found):
        raise UsageError(f"there is no device {name}\n  This machine has:{listing}")
    device = found[int(number)] if number else max(found, key=lambda each: (each.is_gpu, each.has_doubles))
    if not device.has_doubles:
        raise UsageError(
            f"{device.key}, {device.name}, has no doubles, which states need in single precision too\n"
            f"  Name another device, or 'cpu'. This machine has:{listing}"
        )
    return device


class Queue:
    """Work on a device, done in order."""

    def __init__(self, device: Device) -> None:
        self.device, self._cl = device, device.cl
        with device.reporting():
            self.context = device.cl.Context([device.handle])
            self.handle = device.cl.CommandQueue(self.context)

    def empty(self, size: int, what: str) -> Any:
        """A buffer of `size` bytes."""
        device = self.device
        if size > (most := device.handle.max_mem_alloc_size):
            raise UsageError(
                f"{what} need {size / 1e9:.3g} GB in one piece, and {device.key}, {device.name}, allows "
                f"{most / 1e9:.3g} GB\n  Run fewer at once."
            )
        with device.reporting():
            return self._cl.Buffer(self.context, self._cl.mem_flags.READ_WRITE, max(size, 8))

    def copy_of(self, values: NDArray[Any], what: str) -> Any:
        self.write(buffer := self.empty(values.nbytes, what), values)
        return buffer

    def write(self, buffer: Any, values: NDArray[Any], at: int = 0) -> None:
        """`at` counts items like those of `values`."""
        if values.size:
            with self.device.reporting():
                values = np.ascontiguousarray(values)
                self._cl.enqueue_copy(self.handle, buffer, values, dst_offset=at * values.itemsize)

    def read(self, buffer: Any, into: NDArray[Any], at: int = 0) -> NDArray[Any]:
        """It waits for all earlier work."""
        if into.size:
            with self.device.reporting():
                self._cl.enqueue_copy(self.handle, into, buffer, src_offset=at * into.itemsize)
        return into

    def read_columns(self, buffer: Any, into: NDArray[Any], first: int, stride: int) -> None:
        """Of a matrix whose rows are `stride` apart, as many as `into` has."""
        size, (rows, columns) = into.itemsize, into.shape
        with self.device.reporting():
            self._cl.enqueue_copy(
                self.handle,
                into,
                buffer,
                buffer_origin=(first * size, 0),
                host_origin=(0, 0),
                region=(columns * size, rows),
                buffer_pitches=(stride * size,),
                host_pitches=(columns * size,),
            )


class Launcher:
    """A kernel whose arguments are buffers or None, doubles and 64-bit integers, as at its first call."""

    def __init__(self, queue: Queue, program: Any, name: str, group: int = _GROUP) -> None:
        self._queue, self._device, self._is_typed = queue.handle, (device := queue.device), False
        with device.reporting():
            self._kernel = device.cl.Kernel(program, name)
            most = self._kernel.get_work_group_info(
                device.cl.kernel_work_group_info.WORK_GROUP_SIZE, device.handle
            )
        self._group = min(group, most)

    def __call__(self, items: int, *arguments: object) -> None:
        """Without waiting. There may be more work items than asked for."""
        if not self._is_typed:
            self._kernel.set_scalar_arg_dtypes([_SCALARS.get(type(each)) for each in arguments])
            self._is_typed = True
        with self._device.reporting():
            self._kernel(self._queue, (items + -items % self._group,), (self._group,), *arguments)
