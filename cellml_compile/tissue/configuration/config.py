"""A tissue's configuration, read and checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from cellml_compile.errors import UsageError, did_you_mean
from cellml_compile.methods.registry import base_named
from cellml_compile.tissue.configuration.auto_step import is_auto, short_step
from cellml_compile.tissue.configuration.cell_types import CELL_KEYS, CellType
from cellml_compile.tissue.configuration.changes import CHANGE_KEYS, Change
from cellml_compile.tissue.configuration.device import read_device
from cellml_compile.tissue.configuration.electrodes import Ecg
from cellml_compile.tissue.configuration.geometry import SHAPE_KEYS, Fibres, Geometry, Grid, Shape
from cellml_compile.tissue.configuration.mesh_geometry import MESH_KEYS, MeshGeometry
from cellml_compile.tissue.configuration.sections import Section, read_source

VERSION = 1
MOST_STEPS = 2**40
_TABLES: tuple[str, ...] = (
    "grid",
    "mesh",
    "tissue",
    "cell",
    "solver",
    "region",
    "stimulus",
    "bidomain",
    "ground",
    "probe",
    "output",
)
_TABLES += ("change", "electrode", "ecg")
_TISSUE = ("conductivity", "diffusivity", "surface_to_volume", "capacitance", "fibres", *SHAPE_KEYS)
_SOLVER = ("duration", "step", "order", "diffusion", "coupling", "checks", "space", "device")
_REGION = ("name", "conductivity", "extracellular_conductivity", "diffusivity", *SHAPE_KEYS, *CELL_KEYS)
_STIMULUS = ("current", "start", "duration", "period", "count", "kind", "region", *SHAPE_KEYS)
_BIDOMAIN = ("extracellular_conductivity", "bath_conductivity", "tolerance", "solver")
_OUTPUT: tuple[str, ...] = (
    "frames",
    "probes",
    "checkpoints",
    "activation",
    "repolarisation",
    "maps_from",
    "picture",
)
_OUTPUT += ("beats", "record", "animation")


class Conductivity(NamedTuple):
    along: float
    across: float

    @property
    def normal(self) -> float:
        """At right angles to the sheets, within which `across` holds."""
        return self[-1]


class Orthotropic(Conductivity):
    """One with a third value, which only a mesh with sheets can have."""

    def __new__(cls, along: float, across: float, normal: float) -> Orthotropic:
        return tuple.__new__(cls, (along, across, normal))

    def __repr__(self) -> str:
        return f"Orthotropic{tuple(self)}"


@dataclass(frozen=True)
class Region:
    """What is None is left as it is."""

    shape: Shape
    conductivity: Conductivity | None
    extracellular: Conductivity | None
    cell: CellType | None


@dataclass(frozen=True)
class Stimulus:
    shape: Shape
    current: float
    pulses: tuple[float, float, float, float]
    """Start, duration, period and count."""
    extracellular: bool


@dataclass(frozen=True)
class Probe:
    name: str
    node: int
    record: tuple[str, ...]
    where: str = field(compare=False)


@dataclass(frozen=True)
class Medium:
    shape: Shape
    conductivity: Conductivity
    fibres: Fibres
    surface_to_volume: float
    capacitance: float

    @property
    def capacitance_per_volume(self) -> float:
        return self.surface_to_volume * self.capacitance


@dataclass(frozen=True)
class Solver:
    dt: float
    order: int
    implicit: bool
    holds: bool
    """Whether the cells hold the potential and give their current."""
    steps: int = field(compare=False)
    checks: str = field(compare=False)
    where: str = field(compare=False)
    local: bool | None = None
    """Whether cells take steps of their own. Then `dt` is the short one."""
    stride: int = field(default=1, compare=False)
    """A run stops only after multiples of so many steps."""
    space: str | None = None
    """None for the standard operator, and otherwise `corrected`."""
    device: str | None = field(default=None, compare=False)
    """None for the processor. A checkpoint suits either."""


@dataclass(frozen=True)
class Bidomain:
    extracellular: Conductivity
    bath: float
    tolerance: float
    grounds: tuple[Shape, ...]
    solver: str = field(compare=False)


@dataclass(frozen=True)
class Output:
    """Intervals count steps, and 0 is never."""

    probes: tuple[Probe, ...]
    probe_steps: int
    frame_steps: int
    threshold: float
    recovery: float
    level: float
    map_from: int
    checkpoint_steps: int | None = field(compare=False)
    """None goes by the clock on the wall."""
    picture: bool = field(compare=False)
    adapts: bool = field(compare=False)
    """Whether `threshold` is only the usual one, which gives way to one that suits the cells."""
    beats: bool | None = None
    """Whether every beat is mapped."""
    record: tuple[str, ...] | None = None
    """The variables in each frame, besides the potential."""
    animation: bool = field(default=False, compare=False)
    where: str = field(default="", compare=False)


@dataclass(frozen=True)
class Config:
    """A checkpoint fits another configuration if all fields that `compare` are the same."""

    geometry: Geometry
    tissue: Medium
    cell: CellType
    solver: Solver
    region: tuple[Region, ...]
    stimulus: tuple[Stimulus, ...]
    bidomain: Bidomain | None
    output: Output
    name: str = field(compare=False)
    inputs: tuple[tuple[str, Path], ...] = field(compare=False)
    """The files that it names, and its own, each with what it is."""
    change: tuple[Change, ...] | None = None
    ecg: Ecg | None = None

    @property
    def grid(self) -> Grid:
        """For code that never meets a mesh."""
        assert isinstance(self.geometry, Grid)
        return self.geometry

    @property
    def cells(self) -> list[CellType]:
        return [self.cell, *(region.cell for region in self.region if region.cell)]


def _conductivity(section: Section, key: str, units: str = "S/m", factor: float = 1.0) -> Conductivity:
    if not isinstance(section.get(key), Mapping):
        return Conductivity(*[factor * section.quantity(key, units, least=0)] * 2)
    table = section.table(key, (*Conductivity._fields, "normal"))
    along, across = (factor * table.quantity(part, units, least=0) for part in Conductivity._fields)
    if "normal" not in table or (normal := factor * table.quantity("normal", units, least=0)) == across:
        return Conductivity(along, across)
    section.origin.needs_sheets.append(table.where("normal"))
    return Orthotropic(along, across, normal)


def _intracellular(section: Section, capacitance_per_volume: float, bidomain: bool) -> Conductivity:
    """As it is given, or from a diffusivity."""
    if "diffusivity" not in section:
        return _conductivity(section, "conductivity")
    if "conductivity" in section:
        raise section.fault("diffusivity", "is given, and so is conductivity: leave one out")
    if bidomain:
        raise section.fault("diffusivity", "is for a monodomain. Give a bidomain its two conductivities.")
    return _conductivity(section, "diffusivity", "mm^2/ms", capacitance_per_volume)


def _medium(section: Section, geometry: Geometry, bidomain: bool) -> Medium:
    surface = section.positive("surface_to_volume", "/mm", "140 /mm")
    capacitance = section.positive("capacitance", "uF/cm^2", "1 uF/cm^2") / 100
    return Medium(
        Shape.read(section, geometry),
        _intracellular(section, surface * capacitance, bidomain),
        Fibres.read(section, geometry),
        surface,
        capacitance,
    )


def _solver(section: Section, geometry: Geometry, cell: CellType, top: Section) -> Solver:
    local, order = is_auto(section), section.choice("order", 1, 2)
    dt, stride = short_step(top) if local else (section.positive("step", "ms", "0.01 ms"), 1)
    implicit = section.choice("diffusion", "explicit", "crank-nicolson") != "explicit"
    base = base_named(cell.method) if cell.method else None
    couplings = (
        ("current", "splitting")
        if base and base.keeps_solver and order == 1 and not local
        else ("splitting", "current")
    )
    holds = section.choice("coupling", *couplings) == "current"
    if order == 2 and holds:
        raise section.fault("order", 'is 2, but the coupling "current" is of first order')
    if local and (holds or order == 2):
        raise section.fault(
            "coupling" if holds else "order",
            'does not go with step = "auto": leave it out, or give a fixed step',
        )
    ratio = section.positive("duration", "ms") / dt
    if ratio > MOST_STEPS:
        raise section.fault("duration", f"is {ratio:.3g} steps, which is too many")
    steps, checks = (
        stride * math.ceil(ratio / stride * (1 - 1e-12)),
        section.choice("checks", "warn", "raise", "off"),
    )
    spaces = ("standard", "corrected") if isinstance(geometry, Grid) else ("corrected", "standard")
    space = "corrected" if section.choice("space", *spaces) == "corrected" else None
    return Solver(
        dt, order, implicit, holds, steps, checks, section.where("step"), local or None, stride, space
    )


def _with_device(section: Section, solver: Solver, geometry: Geometry, bidomain: bool) -> Solver:
    unable = {
        "a mesh": not isinstance(geometry, Grid),
        "a bidomain": bidomain,
        'step = "auto"': solver.local,
        "implicit diffusion": solver.implicit,
    }
    return replace(solver, device=read_device(section, unable))


def _region(section: Section, geometry: Geometry, cell: CellType, medium: Medium, bidomain: bool) -> Region:
    if "extracellular_conductivity" in section and not bidomain:
        raise section.fault("extracellular_conductivity", "needs a [bidomain] table")
    inner = outer = None
    if "conductivity" in section or "diffusivity" in section:
        inner = _intracellular(section, medium.capacitance_per_volume, bidomain)
    if "extracellular_conductivity" in section:
        outer = _conductivity(section, "extracellular_conductivity")
    own = CellType.read(section, geometry, cell) if any(key in section for key in CELL_KEYS) else None
    return Region(_shape(section, geometry, {}), inner, outer, own)


def _shape(section: Section, geometry: Geometry, named: Mapping[str, Shape]) -> Shape:
    has_own = any(key in section for key in SHAPE_KEYS)
    if "region" not in section:
        if not has_own:
            raise section.fault(
                "", "needs a place: from and to, centre and radius, mask, or on a mesh tags or nodes"
            )
        return Shape.read(section, geometry)
    if has_own:
        raise section.fault("region", "is given, and so is a shape: leave one out")
    if (name := section.text("region")) not in named:
        raise section.fault(
            "region", f"is {name!r}, and no region has that name. {did_you_mean(name, named)}"
        )
    return named[name]


def _stimulus(section: Section, shape: Shape, medium: Medium, bidomain: bool) -> Stimulus:
    extracellular = section.choice("kind", "transmembrane", "extracellular") == "extracellular"
    if extracellular and not bidomain:
        raise section.fault("kind", "is extracellular, which needs a [bidomain] table")
    factors = {"uA/cm^3": 1e-3}
    if not extracellular:
        factors |= {"uA/cm^2": medium.surface_to_volume / 100, "uA/uF": medium.capacitance_per_volume}
    current, units = section.converted("current", section.get("current"), *factors)
    start, duration = section.quantity("start", "ms", "0 ms", least=0), section.positive("duration", "ms")
    period, count = duration, 1.0
    if "period" in section:
        period, count = (
            section.positive("period", "ms"),
            section.number("count") if "count" in section else 1e18,
        )
        if period <= duration:
            raise section.fault("period", f"must be longer than the duration, {duration:g} ms")
        if count < 1 or count % 1:
            raise section.fault("count", "must be a whole number, at least 1")
    elif "count" in section:
        raise section.fault("count", "needs a period")
    return Stimulus(shape, current * factors[units], (start, duration, period, count), extracellular)


def _recorded(section: Section) -> tuple[str, ...]:
    record = section.get("record", [])
    record = [record] if isinstance(record, str) else record
    if not isinstance(record, (list, tuple)) or not all(isinstance(name, str) for name in record):
        raise section.fault("record", f"must list the names of variables, not {record!r:.60}")
    return tuple(record)


def _probe(section: Section, geometry: Geometry, number: int) -> Probe:
    node = geometry.nearest(section, "at")
    return Probe(section.text("name", f"probe{number}"), node, _recorded(section), section.where())


def _output(section: Section, probes: list[Section], geometry: Geometry, solver: Solver) -> Output:
    dt, stride = solver.dt, solver.stride

    def steps(key: str, default: str | bool) -> int:
        given = section.get(key, default)
        return (
            0
            if given is False
            else stride * max(1, round(section.positive(key, "ms", str(default)) / dt / stride))
        )

    value, units = section.converted("repolarisation", section.get("repolarisation", "90 %"), "%", "mV")
    if units == "%" and not 0 < value < 100:
        raise section.fault("repolarisation", "must be between 0 and 100 %")
    sample_steps = steps("probes", "0.1 ms")
    record, animation = tuple(dict.fromkeys(_recorded(section))), section.choice("animation", False, True)
    if (record or animation) and not steps("frames", False):
        raise section.fault("record" if record else "animation", 'needs frames, as in frames = "5 ms"')
    if taken := {"voltage", "extracellular"}.intersection(record):
        raise section.fault(
            "record", f"has {taken.pop()}, which names a frame's own field. Give its full name."
        )
    return Output(
        tuple(_probe(each, geometry, number) for number, each in enumerate(probes, 1) if sample_steps),
        sample_steps or stride,
        steps("frames", False),
        section.quantity("activation", "mV", "-20 mV"),
        *((value / 100, 0.0) if units == "%" else (0.0, value)),
        round(min(section.quantity("maps_from", "ms", "0 ms", least=0) / dt, 2**60)),
        steps("checkpoints", False) if "checkpoints" in section else None,
        section.choice("picture", True, False),
        "activation" not in section,
        section.choice("beats", False, True) or None,
        record or None,
        animation,
        section.where(),
    )


def _bidomain(top: Section, geometry: Geometry, named: Mapping[str, Shape]) -> Bidomain | None:
    if "bidomain" not in top:
        if "ground" in top:
            raise top.fault("ground", "needs a [bidomain] table")
        return None
    section = top.table("bidomain", _BIDOMAIN)
    return Bidomain(
        _conductivity(section, "extracellular_conductivity"),
        section.positive("bath_conductivity", "S/m") if "bath_conductivity" in section else 0.0,
        section.positive("tolerance", "mV", "0.001 mV"),
        tuple(_shape(each, geometry, named) for each in top.tables("ground", ("region", *SHAPE_KEYS))),
        section.choice("solver", "auto", "pyamg", "petsc"),
    )


def _change(section: Section, geometry: Geometry, named: Mapping[str, Shape], solver: Solver) -> Change:
    shape = _shape(section, geometry, named) if "region" in section else Shape.read(section, geometry)
    change = Change.read(section, geometry, shape, solver.dt * solver.stride)
    return replace(change, step=change.step * solver.stride)


def _names(sections: list[Section]) -> dict[str, int]:
    names: dict[str, int] = {}
    for index, section in enumerate(sections):
        if "name" in section and names.setdefault(section.text("name"), index) != index:
            raise section.fault("name", "is taken by an earlier one")
    return names


def _geometry(top: Section, readers: int) -> Geometry:
    if "mesh" not in top:
        return Grid.read(top.table("grid", ("size", "spacing")))
    if "grid" in top:
        raise top.fault("mesh", "is given, and so is grid: leave one out")
    section, tissue = top.table("mesh", MESH_KEYS), top.table("tissue", _TISSUE)
    if "fibres" in section and "fibres" in tissue:
        raise tissue.fault("fibres", "is given, and so is mesh.fibres: leave one out")
    return MeshGeometry.read(section, readers)


def read_config(source: object, readers: int = 1) -> Config:
    """So many ranks of this machine read it at once."""
    origin, values = read_source(source)
    unchecked = Section(origin, "", values, None)
    if "version" in values and unchecked.number("version") != VERSION:
        raise unchecked.fault(
            "version", f"is {values['version']}, and this cellml-compile reads version {VERSION}. Upgrade it."
        )
    top, has_two = Section(origin, "", values, ("version", *_TABLES)), "bidomain" in values
    geometry = _geometry(top, readers)
    medium = _medium(top.table("tissue", _TISSUE), geometry, has_two)
    cell = CellType.read(top.table("cell", CELL_KEYS), geometry, None)
    solver = _solver(top.table("solver", _SOLVER), geometry, cell, top)
    solver = _with_device(top.table("solver", _SOLVER), solver, geometry, has_two)
    sections, probes = top.tables("region", _REGION), top.tables("probe", ("name", "at", "record"))
    regions = tuple(_region(section, geometry, cell, medium, has_two) for section in sections)
    named = {name: regions[index].shape for name, index in _names(sections).items()}
    stimuli = tuple(
        _stimulus(section, _shape(section, geometry, named), medium, has_two)
        for section in top.tables("stimulus", _STIMULUS)
    )
    output = _output(top.table("output", _OUTPUT), probes, geometry, solver)
    bidomain = _bidomain(top, geometry, named)
    if origin.needs_sheets and (medium.fibres.is_given or not geometry.has_sheets):
        raise UsageError(f"{origin.needs_sheets[0]} needs a [mesh] whose own fibres come with sheets")
    changes = tuple(_change(each, geometry, named, solver) for each in top.tables("change", CHANGE_KEYS))
    if (ecg := Ecg.read(top, geometry)) and (section := top.table("output", None)).get("probes", "") is False:
        raise section.fault("probes", "is false, and it is the time between the electrodes' samples too")
    return Config(
        geometry,
        medium,
        cell,
        solver,
        regions,
        stimuli,
        bidomain,
        output,
        origin.name,
        (*origin.inputs,),
        changes or None,
        ecg,
    )
