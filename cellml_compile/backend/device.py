"""A kernel of fixed steps as OpenCL C or CUDA, which are one text but for its prelude."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from cellml_compile.analysis.system import System
from cellml_compile.backend.device_dialect import DeviceDialect
from cellml_compile.backend.dialect import PlainDialect
from cellml_compile.backend.early import EarlyValues, TableCode
from cellml_compile.backend.emit import Heading, labelled_input, potential, templates
from cellml_compile.backend.exact import ExactEquations
from cellml_compile.backend.helpers import helpers
from cellml_compile.backend.interface import interface_code
from cellml_compile.backend.labels import Labels
from cellml_compile.backend.sequence import Sequencer
from cellml_compile.backend.statements import stores
from cellml_compile.backend.stepping import fixed_code, state_places
from cellml_compile.expr.walk import postorder
from cellml_compile.kernel.kernel import Kernel

_ROWS_PER_MV = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_NUMBERS = 2 << 20
"""In one table, unless its spacing is given."""


class DeviceSource(NamedTuple):
    code: str
    header: str


class DeviceTable(NamedTuple):
    text: TableCode
    columns: int
    rows_per_mv: Sequence[int]
    """The spacings to try, the widest first. None are tried if the user gave one."""
    room: int
    """In rows."""


def _table(text: TableCode, columns: int, heading: Heading) -> DeviceTable:
    if heading.grid["spacing"]:
        return DeviceTable(text, columns, (), heading.grid["rows"])
    low, high = heading.grid["range"]
    fitting = [n for n in _ROWS_PER_MV if n == 1 or 2 * columns * n * (high - low) <= _MOST_NUMBERS]
    return DeviceTable(text, columns, fitting, math.ceil((high - low) * fitting[-1]))


def _solver_bytes(kernel: Kernel, tables: Sequence[DeviceTable]) -> int:
    """At least those of `cc_solver`, whose fields before the tables take under 64."""
    assert kernel.early
    numbers = len(kernel.early.per_run) + sum(4 + 2 * table.columns * table.room for table in tables)
    return 64 + numbers * (4 if kernel.single else 8)


def emit_device(
    system: System, kernel: Kernel, heading: Heading, language: str, for_runtime: bool = False
) -> DeviceSource:
    """The kernel has been through `hoist`. The Python runtime has kernels of its own, in place of the public ones."""
    equations, labels, dialect = system.equations, Labels(kernel), DeviceDialect(kernel.single)
    remarks = {table: labels.columns(table) for table in kernel.tables}
    sequencer = Sequencer(kernel.names, heading.units, remarks, order=list)
    early, exact = EarlyValues(kernel, sequencer, labels, dialect), ExactEquations(system, sequencer)
    raised = stores("raised", (alarm.condition for alarm in kernel.alarms))
    tables = [_table(early.table(table), len(table.columns), heading) for table in kernel.tables]
    starts = list(equations.initial.values())
    is_plain = not any(node.op == "item" for node in postorder(map(exact.lowered, starts)))
    variables = vars(heading) | {
        "on_device": True,
        "language": language,
        "for_runtime": for_runtime,
        "model": equations.model.name,
        "single": kernel.single,
        "inputs": [labelled_input(each, kernel, heading.units) for each in kernel.inputs],
        "signal_count": len(equations.signals),
        "early": early.code(),
        "tables": tables,
        "potential": potential(equations, bool(tables)),
        "alarms": early.printed(raised, early.given | state_places(kernel)),
        "alarm_count": len(raised),
        "fixed": fixed_code(kernel, sequencer, labels, early),
        "initial": exact.printed(starts, (), PlainDialect() if is_plain else dialect),
        "initial_type": "double" if is_plain else "real",
        "point_size": len(exact.point),
        "helpers": helpers(sequencer.needs),  # When all that needs them has been printed.
        "interface": interface_code(equations, kernel, heading.units, exact, ()),
        "solver_bytes": _solver_bytes(kernel, tables),
    }
    header = templates().get_template("device.h.j2").render(variables)
    code = templates().get_template("device.j2").render(variables)
    return DeviceSource(code if for_runtime else code + _forgetting(code), header)


def _forgetting(code: str) -> str:
    """Lines that undefine the code's own macros, as a program may include it beside others."""
    own = re.findall(r"^#define (\w+)", code.rpartition("\nCC_BEGIN_OWN\n")[2], re.MULTILINE)
    return "\n" + "".join(f"#undef {name}\n" for name in own)
