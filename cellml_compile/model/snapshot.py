"""A model that no CellML file holds, such as an edited one, as JSON from which a package can rebuild it.

Unlike a saved CellML file, it keeps every name, the order of the states and the roles exactly.
"""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from typing import Any

from cellml_compile.errors import BuildError, Place
from cellml_compile.expr.node import Node, intern
from cellml_compile.expr.walk import postorder
from cellml_compile.model.draft import Draft
from cellml_compile.model.flat import Equation
from cellml_compile.model.model import Model
from cellml_compile.model.parts import Alias, Reset, Variable
from cellml_compile.model.units import Units

FORMAT = 1
_PLAIN = (
    *("name", "time", "voltage", "mv_per_voltage_unit", "ms_per_time_unit"),
    *("tentative", "named_voltage", "named_stimulus", "edited"),
)


def snapshot(model: Model) -> bytes:
    """The equations as they were written, so that it holds no solver's loops."""
    draft = Draft.of(model)
    index = {node: at for at, node in enumerate(postorder(draft.roots()))}
    record = {
        "format": FORMAT,
        "file": model.file,
        **{field: getattr(model, field) for field in _PLAIN},
        "variables": [asdict(each) | {"place": each.place.line} for each in model.variables.values()],
        "aliases": {name: asdict(alias) for name, alias in model.aliases.items()},
        "ranges": dict(model.ranges),
        "marks": model.marks,
        "nodes": [(node.op, node.value, *(index[arg] for arg in node.args)) for node in index],
        "equations": {name: (index[each.left], index[each.right]) for name, each in draft.equations.items()},
        **{
            part: {name: index[node] for name, node in getattr(draft, part).items()}
            for part in ("given", "rates", "guesses")
        },
        "resets": [(r.variable, index[r.test], index[r.value], r.order) for r in model.resets],
    }
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


def restored(content: bytes) -> Model:
    record = json.loads(content)
    if record["format"] != FORMAT:
        raise BuildError(f"its model has format {record['format']}, not {FORMAT}")
    file, nodes = record["file"], list[Node]()
    for op, value, *args in record["nodes"]:
        nodes.append(intern(op, tuple(nodes[at] for at in args), value))
    variables = {each["name"]: _variable(each, file) for each in record["variables"]}
    equations = {
        name: Equation(nodes[left], nodes[right], variables[name].place)
        for name, (left, right) in record["equations"].items()
    }
    given, rates, guesses = (
        {name: nodes[at] for name, at in record[part].items()} for part in ("given", "rates", "guesses")
    )
    resets = [Reset(y, nodes[test], nodes[x], order, Place(file)) for y, test, x, order in record["resets"]]
    empty = Model(
        path=file,
        sources={},
        variables={},
        equations={},
        rates={},
        initial={},
        aliases={name: Alias(**alias) for name, alias in record["aliases"].items()},
        ranges={name: (low, high) for name, (low, high) in record["ranges"].items()},
        marks=tuple(map(tuple, record["marks"])),
        **{field: record[field] for field in _PLAIN},
    )
    return Draft(empty, variables, equations, given, rates, guesses, resets).solved()


def _variable(fields: dict[str, Any], file: str) -> Variable:
    units = fields["meaning"]
    meaning = units and Units(**units | {"dimension": tuple(map(tuple, units["dimension"]))})
    return replace(Variable(**fields), place=Place(file, fields["place"]), meaning=meaning)
