"""`solver.device`: which tissues an OpenCL device can run."""

from __future__ import annotations

from collections.abc import Mapping

from cellml_compile.errors import UsageError
from cellml_compile.runtime.device.opencl import PROCESSOR, is_device
from cellml_compile.tissue.configuration.sections import Section


def read_device(solver: Section, unable: Mapping[str, object]) -> str | None:
    """None for the processor. `unable` has what a device cannot do, each with whether the tissue asks for it."""
    name = solver.text("device", PROCESSOR)
    try:
        if not is_device(name):
            return None
    except UsageError as error:
        raise solver.fault("device", f"is wrong: {error}") from None
    if asked := next((what for what, is_asked in unable.items() if is_asked), None):
        raise solver.fault(
            "device",
            f"cannot run {asked}\n  It runs a monodomain on a grid, in fixed steps and with explicit diffusion. "
            "Leave it out for any other tissue.",
        )
    return name
