"""What the generated files and the runtime are told about a compiled model."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from cellml_compile import __version__
from cellml_compile.analysis.annotated import Offer, offer
from cellml_compile.analysis.equations import Equations, constant_names
from cellml_compile.analysis.system import System
from cellml_compile.backend.emit import Heading
from cellml_compile.backend.tuning import TuningCode
from cellml_compile.errors import Diagnostic, Place
from cellml_compile.expr.node import ZERO, Node
from cellml_compile.expr.walk import postorder, symbol_names
from cellml_compile.kernel.kernel import Kernel
from cellml_compile.methods.options import option_text
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model
from cellml_compile.model.voltage import input_voltages
from cellml_compile.runtime import abi, cpu
from cellml_compile.runtime.adaptive import ATOL_PER_RTOL
from cellml_compile.runtime.builds import require_constant
from cellml_compile.runtime.manifest import InputInfo, Manifest, Tuning, VariableInfo
from cellml_compile.runtime.names import resolve
from cellml_compile.runtime.prepare import DEFAULT_DT_MS
from cellml_compile.runtime.table_grid import grid_of, row_count, tables_text
from cellml_compile.settings import Settings

_EMPTY_CHAIN = 0.01


def in_volts(model: Model) -> bool:
    """Whether the potential surely has the size of a membrane's. An annotation is believed over odd units."""
    if not model.knows_scale:
        return False
    variable = model.variables[model.voltage or ""]
    return variable.millivolts is not None if model.named_voltage else not variable.dimensionless


def standardised(model: Model, settings: Settings) -> dict[str, str]:
    """The variables that leave the file's units, and their new units."""
    if settings.units != "standard" or not model.knows_scale:
        return {}
    wanted = {model.time: "ms"} | ({model.voltage: "mV"} if in_volts(model) else {})
    return {name: units for name, units in wanted.items() if name and not model.variables[name].dimensionless}


def units(model: Model, settings: Settings) -> dict[str, str]:
    return {name: variable.units for name, variable in model.variables.items()} | standardised(
        model, settings
    )


def _aliases(model: Model, settings: Settings) -> dict[str, tuple[str, float, float]]:
    same = standardised(model, settings)
    return {
        name: (alias.target, 1.0, 0.0) if alias.target in same else (alias.target, alias.factor, alias.offset)
        for name, alias in model.aliases.items()
    }


def _kind(model: Model, name: str, constants: frozenset[str]) -> Any:
    if name == model.time or name in model.rates:
        return "time" if name == model.time else "state"
    return "constant" if name in constants else "iterated" if name in model.iterated else "computed"


def offered(model: Model, settings: Settings) -> Offer:
    return offer(model) if settings.expose_annotated else Offer()


def exposed_constants(model: Model, settings: Settings) -> list[str]:
    """The constants that the settings name, by their own names."""
    if not (asked := (*settings.expose, *offered(model, settings).parameters)):
        return []
    aliases, constants, file = _aliases(model, settings), constant_names(model), Path(model.path).name
    names = sorted({resolve(name, model.variables, aliases, file).variable for name in asked})
    for name in names:
        require_constant(name, _kind(model, name, constants))
    return names


def heading(system: System, settings: Settings) -> Heading:
    model = system.equations.model
    method = find_method(settings.method, settings.options)
    choices = {**method.options, "units": settings.units, "tables": tables_text(settings.tables)}
    choices["precision"] = settings.precision
    options = ", ".join(f"{key}={option_text(value)}" for key, value in choices.items())
    grid = grid_of(settings.tables)
    has_default_dt = model.knows_scale and method.base.program is None
    return Heading(
        name=settings.name,
        version=__version__,
        file=model.file + " with edits" * model.edited,
        method=method.name,
        options=options,
        units=units(model, settings),
        declarations=abi.declarations(settings.name),
        dt=settings.dt or (DEFAULT_DT_MS / system.equations.ms_per_unit if has_default_dt else 0.0),
        rtol=method.base.rtol,
        atol_per_rtol=ATOL_PER_RTOL,
        stands_alone=method.base.stands_alone,
        grid={**grid, "rows": row_count(grid)},
        annotated=offer(model) if settings.expose_annotated else None,
        has_interface=not settings.for_stepper,
    )


def _portable(place: Place) -> Place:
    """A place that means the same wherever the build is used from."""
    return Place(Path(place.file).name, place.line)


def _empty_chains(system: System) -> list[Diagnostic]:
    """A chain keeps its sum. Where a cell's file starts one near zero, its channel never conducts."""
    equations, model = system.equations, system.equations.model
    faults = []
    for chain in system.chains if model.knows_scale else ():
        first, starts = (
            model.variables[chain.states[0].value],
            [equations.as_filed(equations.initial[y]) for y in chain.states],
        )
        if chain.total is not None or not first.dimensionless or symbol_names(starts):
            continue
        if (whole := sum(start.value for start in starts)) < _EMPTY_CHAIN:
            message = f"the occupancies of the Markov chain of {chain.labels[0]} sum to {whole:.2g}, not to 1"
            hint = "They keep that sum, so the channel does next to nothing. Check their initial values."
            faults.append(Diagnostic(first.place, message, hint, "warning"))
    return faults


def _stimulus(equations: Equations) -> dict[str, Any]:
    """The manifest's fields that tell how the model is paced."""
    names = {p: p.value for p in equations.parameters} | {x: t.name for x, t in equations.tunables.items()}
    exposed, others = list(names.values()), equations.other_pulses

    def constants_in(node: Node) -> list[str]:
        return [names[x] for x in postorder([node]) if x in names]

    fields: dict[str, Any] = {"stimulus": None, "stimulus_parameters": []}
    fields["other_pulses"] = None if others is ZERO else constants_in(others)
    if (stimulus := equations.stimulus) is None:
        return fields | {"pulses_potential": equations.pulses is not None}
    found = stimulus.found
    timing = [name for name in exposed if name in found.uses] if found.clocks else []
    return fields | {
        "stimulus": found.variable,
        "stimulus_parameters": list(dict.fromkeys(constants_in(stimulus.own) + timing)),
        "pulse_parameters": [name for name in exposed if name in found.alone and name != found.variable],
        "clocks": list(found.clocks),
    }


def tuning(system: System, code: TuningCode) -> Tuning | None:
    defaults = {x.name: x.default if x.is_literal else None for x in system.equations.tunables.values()}
    return Tuning(defaults, code.constants + code.derived, code.tabulated) if defaults else None


def manifest(
    system: System, kernel: Kernel, settings: Settings, library: str, digest: str, target: str
) -> Manifest:
    equations, model = system.equations, system.equations.model
    definitions, all_units = {**model.equations, **model.rates}, units(model, settings)
    variables = {
        name: VariableInfo(
            _kind(model, name, equations.constants),
            all_units[name],
            str(_portable(model.variables[name].place)),
            symbol_names([definitions[name]]) if name in definitions else [],
        )
        for name in equations.values
    }
    method = find_method(settings.method, settings.options)
    holds = kernel.program and kernel.program.data["holds"]
    warnings = [*model.warnings, *_empty_chains(system)]
    return Manifest(
        name=settings.name,
        library=library,
        library_sha256=digest,
        machine=cpu.machine(),
        target=target,
        model=model.name,
        file=Path(model.path).name,
        method=method.name,
        options=dict(method.options),
        units=settings.units,
        tables=settings.tables,
        precision=settings.precision,
        states=list(model.rates),
        parameters={
            p.value: None if math.isnan(x.value) else x.value for p, x in equations.parameters.items()
        },
        variables=variables,
        aliases=_aliases(model, settings),
        time=model.time,
        voltage=model.voltage,
        ms_per_time_unit=equations.ms_per_unit,
        initial_varies=bool(symbol_names(equations.initial.values())),
        table_widths=[table.padded_width for table in kernel.tables],
        cycle=kernel.cycle,
        adaptive=kernel.program is not None,
        rtol=method.base.rtol,
        hooks=method.base.hooks,
        keeps_solver=method.base.keeps_solver,
        work=method.work,
        stages=method.base.order,
        input_voltages=input_voltages(model),
        linear_when_clamped=bool(holds and holds.is_whole and not holds.switches_on_time),
        signals=[signal.variable for signal in equations.signals],
        alarms=[(alarm.message, alarm.variable) for alarm in kernel.alarms],
        inputs=[
            InputInfo(each.kind, each.symbol.value if each.kind == "parameter" else None, each.states)
            for each in kernel.inputs
        ],
        restores_sums=bool(kernel.sums) and not kernel.sums.keys().isdisjoint(kernel.nodes),
        warnings=[str(replace(warning, place=_portable(warning.place))) for warning in warnings],
        dt=settings.dt,
        sources=sorted(model.identity()),
        tentative=model.tentative,
        voltage_variable=model.named_voltage,
        stimulus_variable=model.named_stimulus,
        **_stimulus(equations),
        outputs=list(offered(model, settings).outputs),
        resets=len(model.resets),
        reset_uses={
            y: symbol_names(node for r in model.resets if r.variable == y for node in (r.test, r.value))
            for y in dict.fromkeys(reset.variable for reset in model.resets)
        },
    ).under_clamps(settings.clamp)
