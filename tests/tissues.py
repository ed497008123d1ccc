"""Small tissues, as dicts and as files."""

import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import cellml_compile as cc
from tests.building import CELL_UNITS
from tests.cellml_text import ode_model, write

_FOLDER = tempfile.TemporaryDirectory()
UNIT_CAPACITANCE = {"surface_to_volume": "100 /mm", "capacitance": "1 uF/cm^2"}
"""With these, 1 S/m diffuses by 1 mm^2/ms."""


@cache
def model_file(rate="0", start=0):
    """A cell with one state, V."""
    folder = Path(tempfile.mkdtemp(dir=_FOLDER.name))
    return write(folder, ode_model({"V": (start, rate)}, units=CELL_UNITS))


def mm(*lengths):
    return [f"{length!r} mm" for length in lengths]


def merged(config, **tables):
    """Tables are updated, and lists replaced."""
    return config | {k: config.get(k, {}) | v if isinstance(v, dict) else v for k, v in tables.items()}


def passive(size, spacing, step, rate="0", **tables):
    config = {
        "grid": {"size": mm(*size), "spacing": mm(spacing)[0]},
        "tissue": {"conductivity": "1 S/m", **UNIT_CAPACITANCE},
        "cell": {"model": model_file(rate), "method": "rk2"},
        "solver": {"duration": "1 ms", "step": f"{step!r} ms"},
    }
    return merged(config, **tables)


def excitable(*size, **tables):
    """Luo-Rudy cells, stimulated in the corner at the origin."""
    config = {
        "grid": {"size": mm(*size), "spacing": "0.2 mm"},
        "tissue": {"conductivity": "0.175 S/m"},
        "cell": {"model": "luo_rudy_1991", "method": "rl"},
        "solver": {"duration": "10 ms", "step": "0.02 ms"},
        "stimulus": [{"to": mm(*[1] * len(size)), "duration": "1 ms", "current": "-100 uA/uF"}],
        "output": {"picture": False},
    }
    return merged(config, **tables)


def after(config, duration, **choices):
    tissue = cc.Tissue(config, **choices)
    tissue.advance(duration)
    return tissue


def coordinates(tissue):
    return np.meshgrid(*tissue.axes, indexing="ij")


def _inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_inline(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(_inline, value))}]" if isinstance(value, list) else json.dumps(value)


def saved(folder, config, name="tissue.toml"):
    """As a TOML file."""
    lines = []
    for title, tables in config.items():
        for table in tables if isinstance(tables, list) else [tables]:
            lines.append(f"[[{title}]]" if isinstance(tables, list) else f"[{title}]")
            lines += [f"{key} = {_inline(value)}" for key, value in table.items()]
    return write(folder, "\n".join(lines) + "\n", name)


def results(folder):
    """The bytes of each file of a run that must not depend on how it was run."""
    paths = [
        p for p in folder.rglob("*") if p.is_file() and p.name not in ("summary.json", "checkpoint.previous")
    ]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}
