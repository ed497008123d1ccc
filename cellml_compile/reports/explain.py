"""What the compiler found in a model and what a method does with it, as plain data."""

from __future__ import annotations

import math
from typing import Any

from cellml_compile.analysis.chains import Chain
from cellml_compile.analysis.system import System
from cellml_compile.expr.evaluate import evaluate
from cellml_compile.expr.symbols import DT, SWITCH_TIME, TIME
from cellml_compile.expr.walk import postorder
from cellml_compile.methods.common import reformulation
from cellml_compile.methods.common.step import solved_schemes
from cellml_compile.methods.problem import ChainStep
from cellml_compile.methods.registry import Method, find_method
from cellml_compile.pipeline import metadata, stages
from cellml_compile.pipeline.dump import Dump
from cellml_compile.settings import Settings


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _chain(chain: Chain, system: System, method: Method, tables: bool) -> dict[str, Any]:
    equations, labels = system.equations, chain.labels
    used = set(postorder(chain.rates.values()))
    depends_on = [y.value for y in equations.rates if y in used]
    if equations.model.time and not used.isdisjoint((TIME, SWITCH_TIME)):
        depends_on.append(equations.model.time)
    step = ChainStep(chain, dict(chain.rates), DT, method.order, method.options, system, tables)
    details = method.solver.describe(step) if method.solver and method.solver.describe else {}
    return {
        "states": [y.value for y in chain.states],
        "implicit": chain.implicit or (None if chain.total is None else f"1 - ({' + '.join(labels[:-1])})"),
        "occupancies": labels,
        "depends_on": depends_on,
        "transitions": [{"from": labels[source], "to": labels[to]} for to, source in chain.rates],
        "advanced_by": method.solver.name if method.solver else method.base.name,
        **details,
    }


def explain(system: System, settings: Settings) -> dict[str, Any]:
    equations, model = system.equations, system.equations.model
    method, units = find_method(settings.method, settings.options), metadata.units(model, settings)
    start = equations.starting_point()
    constants = [name for name in model.equations if name in equations.constants]
    values = evaluate((equations.values[name] for name in constants), start)
    kernel, solved = stages.derive(system, settings, Dump()), solved_schemes(system, method)
    return {
        "model": model.name,
        "method": method.name,
        "options": dict(method.options),
        "method_parts": method.base.describe(system, method.options) if method.base.describe else [],
        "reductions": reformulation.describe(system, method.options),
        "time": model.time,
        "time_units": units[model.time] if model.time else None,
        "voltage": model.voltage,
        "voltage_is_tentative": model.tentative,
        "stimulus": equations.stimulus.variable if equations.stimulus else None,
        "states": [
            {
                "name": y.value,
                "kind": kind,
                "reason": reason,
                "units": units[y.value],
                "initial": _number(start[y]),
            }
            for y, (kind, reason) in system.verdicts.items()
        ],
        "chains": [
            _chain(chain, system, method, stages.uses_tables(model, settings)) for chain in system.chains
        ],
        "linear_blocks": [
            {
                "states": [y.value for y in block.states],
                "reason": block.reason,
                "advanced_by": method.solver.name
                if method.solver and block.scheme in solved
                else method.base.name,
            }
            for block in system.blocks
        ],
        "constants": [{"name": n, "value": _number(x), "units": units[n]} for n, x in zip(constants, values)],
        "computed": [
            {"name": name, "units": units[name], "iterated": name in model.iterated}
            for name in model.equations
            if name not in equations.constants
        ],
        "table_columns": [len(table.columns) for table in kernel.tables],
    }
