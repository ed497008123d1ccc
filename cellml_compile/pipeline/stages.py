"""The way through: from a `Model` to a built library, one stage after another."""

from __future__ import annotations

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from cellml_compile import log
from cellml_compile.analysis.equations import assemble
from cellml_compile.analysis.system import System, classify
from cellml_compile.analysis.tunable import with_tunable_constants
from cellml_compile.backend.emit import CSource, emit
from cellml_compile.backend.toolchain import LIBRARY_SUFFIX, Toolchain
from cellml_compile.errors import UsageError
from cellml_compile.kernel.batch import batch
from cellml_compile.kernel.choices import choose_late
from cellml_compile.kernel.driving_forces import mark_driving_forces
from cellml_compile.kernel.hoist import hoist
from cellml_compile.kernel.hold import hold, with_held_slopes
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.kernel.lower import lower
from cellml_compile.kernel.regroup import regroup
from cellml_compile.kernel.share import share
from cellml_compile.kernel.tables import tabulate
from cellml_compile.methods.common.sensitivities import Request
from cellml_compile.methods.common.step import build_kernel
from cellml_compile.methods.registry import Method, adaptive_methods, find_method
from cellml_compile.model.model import Model
from cellml_compile.pipeline import metadata
from cellml_compile.pipeline.dump import Dump
from cellml_compile.runtime.builds import Sensed
from cellml_compile.runtime.manifest import Deferred
from cellml_compile.settings import Settings

if TYPE_CHECKING:
    from cellml_compile.backend.device import DeviceSource


@log.stage("analyse")
def analyse(model: Model, settings: Settings) -> System:
    model = settings.cast(model)
    exposed = metadata.exposed_constants(model, settings)
    standard = settings.units == "standard"
    system = classify(assemble(model, exposed, standard, settings.clamp))
    # With no potential, the signs and sizes of constants decide how errors are controlled.
    if settings.for_stepper and model.knows_scale and not (exposed or settings.sensed or settings.device):
        return with_tunable_constants(system, standard, settings.clamp)
    return system


def uses_tables(model: Model, settings: Settings) -> bool:
    """Only a sure potential in units of voltage has a known range to tabulate."""
    return bool(settings.tables) and metadata.in_volts(model)


def _timed(name: str, rewrite: Callable[[Kernel], Kernel], kernel: Kernel) -> Kernel:
    with log.stage(name):
        return rewrite(kernel)


def optimise(
    kernel: Kernel, tables: bool, dump: Dump, quick: bool = False, batches: bool = True, weighted: bool = True
) -> Kernel:
    with log.stage("regroup"):
        kernel = regroup(choose_late(kernel), tables)
    kernel = dump("regrouped", kernel)
    if tables:
        kernel = dump("tabulated", _timed("tabulate", lambda each: tabulate(each, weighted), kernel))
    kernel = dump("lowered", _timed("lower", lower, kernel))
    if quick:
        kernel = _timed("share", share, kernel)
    return dump("batched", _timed("batch", lambda each: batch(each, quick), kernel)) if batches else kernel


def _with_sensitivities(system: System, method: Method, kernel: Kernel, sensed: Sensed) -> Kernel:
    if not kernel.program or not method.base.sensitivities:
        able = " or ".join(name for name, base in adaptive_methods().items() if base.sensitivities)
        raise UsageError(f"{method.name} gives no sensitivities. Compile the model with the method {able}.")
    request = Request(sensed.constants, sensed.directions, sensed.variables)
    return replace(kernel, program=method.base.sensitivities(system, kernel.program, request))


def derive(system: System, settings: Settings, dump: Dump, batches: bool = True) -> Kernel:
    method, tables = (
        find_method(settings.method, settings.options),
        uses_tables(system.equations.model, settings),
    )
    single = settings.precision == "single"
    with log.stage("the method"):
        if settings.hold_voltage:
            kernel = hold(system, build_kernel(with_held_slopes(system), method, tables, single))
        else:
            kernel = build_kernel(system, method, tables, single)
        if settings.sensed:
            kernel = _with_sensitivities(system, method, kernel, settings.sensed)
    if kernel.program is None:
        # Floats have shorter series already, and error control may ask for more.
        quick = tables and not single
        if quick:
            kernel = mark_driving_forces(kernel, system.equations.starting_point())
        return kernel.period_by_period(
            lambda part: optimise(dump("kernel", part), tables, dump, quick, batches)
        )
    # To refill the tables of an adaptive method takes as long as several beats.
    return kernel.routine_by_routine(
        lambda part, routine: (
            optimise(dump("kernel", part), tables, dump, weighted=False)
            if routine.optimise
            else _timed("lower", lower, part)
        )
    )


def analysed(model: Model, settings: Settings, dump: Dump) -> System:
    return dump("system", analyse(dump("model", model), settings))


def generate(model: Model, settings: Settings, dump: Dump) -> tuple[System, Kernel, CSource]:
    system = analysed(model, settings, dump)
    kernel = _timed("hoist", hoist, derive(system, settings, dump))
    with log.stage("emit"):
        return system, kernel, emit(system, kernel, metadata.heading(system, settings))


def generate_for_device(
    system: System, settings: Settings, dump: Dump, language: str, for_runtime: bool = False
) -> DeviceSource:
    """Batches would only take a device's registers, as it overlaps the work of many cells by itself."""
    from cellml_compile.backend.device import emit_device

    kernel = _timed("hoist", hoist, derive(system, settings, dump, batches=False))
    with log.stage("emit"):
        return emit_device(system, kernel, metadata.heading(system, settings), language, for_runtime)


@contextmanager
def _no_cycle_collection() -> Iterator[None]:
    """Graphs are many small objects without cycles. Searching them for some takes a fifth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def build(
    model: Model, settings: Settings, toolchain: Toolchain, target: str, dump: Dump, folder: Path
) -> None:
    """Fill a folder with the C, its header, the library and its manifest."""
    with _no_cycle_collection():
        system, kernel, source = generate(model, settings, dump)
        if settings.device:
            program = generate_for_device(system, settings, Dump(None), "opencl", for_runtime=True)
            (folder / f"{settings.name}.cl").write_bytes(program.code.encode("ascii"))
    code = folder / f"{settings.name}.c"
    code.write_bytes(source.code.encode("ascii"))
    if source.header:
        code.with_suffix(".h").write_bytes(source.header.encode("ascii"))
    built = folder / f"built{LIBRARY_SUFFIX}"
    parts, deferred = dict(source.parts), None
    # Constants are exposed for the sake of many cells. Any other stepper may never run more than one.
    if settings.for_stepper and "CC_MANY" in parts and not kernel.parameters:
        later = {"CC_MANY": parts.pop("CC_MANY"), "CC_VECTOR": parts["CC_VECTOR"]}
        deferred = Deferred(hashlib.sha256(code.read_bytes()).hexdigest(), later)
    with log.stage("the C compiler"):
        toolchain.build(code, built, target, parts)
    # A process loads each path once, so a different library needs a different name.
    digest = hashlib.sha256(built.read_bytes()).hexdigest()
    library = built.rename(folder / f"lib{settings.name}-{digest[:8]}{LIBRARY_SUFFIX}")
    manifest = metadata.manifest(system, kernel, settings, library.name, digest, target)
    replace(
        manifest, graph=source.graph, tuning=metadata.tuning(system, source.tuning), deferred=deferred
    ).write(folder)
