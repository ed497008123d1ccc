"""The choices that, with a model, decide what is generated."""

from __future__ import annotations

import keyword
import math
import numbers
import re
import sys
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from cellml_compile.errors import UsageError
from cellml_compile.methods.registry import find_method
from cellml_compile.model.model import Model, Role
from cellml_compile.roles import read_role, with_roles
from cellml_compile.runtime.builds import Sensed
from cellml_compile.runtime.names import name_list
from cellml_compile.runtime.table_grid import TableGrid, read_tables

DEFAULT_METHOD = "rosenbrock"
AUTO = "auto"
"""In place of a method's name, it leaves the choice to a search."""
DEFAULT_TOLERANCE = 0.01
_NEEDED = ("cellml_compile", "cffi", "numpy", "pycparser")
"""What a generated package imports, and so must not hide."""
_TAKEN = ("cc", "cc_next", "per")
"""Prefixes with which a generated function would have the name of one in the templates."""


@dataclass(frozen=True)
class Settings:
    name: str
    """Of the package, its files and its C symbols."""
    method: str
    options: Mapping[str, object]
    """Both as the user wrote them, so that a look in the cache need not import any method."""
    units: str
    tables: bool | TableGrid
    expose: tuple[str, ...]
    """Constants to leave open, by any of their names."""
    precision: str = "double"
    clamp: tuple[str, ...] = ()
    """Variables that a protocol may drive, by their own names."""
    hold_voltage: bool = False
    """Whether each cell has one more input, a potential to hold. See `kernel/hold.py`."""
    dt: float | None = None
    """The step that runs take unless they are given one."""
    tolerance: float | None = None
    """The error that `auto` may make. None once it has chosen."""
    voltage_variable: Role = None
    stimulus_variable: Role = None
    """Both as the user wrote them."""
    sensed: Sensed | None = None
    """The sensitivities that runs give."""
    expose_annotated: bool = False
    """Whether the model's annotations name further constants to leave open, and outputs."""
    device: bool = False
    """Whether the library has its step beside it in OpenCL."""
    for_stepper: bool = False
    """Whether the build stays in the cache, beside a compiler. If not it is to be shipped, and must be complete."""

    def cast(self, model: Model) -> Model:
        """The model with the roles that these settings name."""
        return with_roles(model, self.voltage_variable, self.stimulus_variable)


def _default_name(path: str, method: str) -> str:
    text = unicodedata.normalize("NFKD", f"{Path(path).stem[:120]}_{method}")
    name = re.sub(r"[^A-Za-z0-9]", "_", "".join(c for c in text if not unicodedata.combining(c)))
    return name if name[0].isalpha() else f"model_{name}"


def is_auto(method: object) -> bool:
    return isinstance(method, str) and method.strip().lower() == AUTO


def _positive(value: object, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise UsageError(f"{what} must be a finite number greater than zero, not {value!r:.60}")
    return float(value)


def read_settings(
    path: str,
    method: str = DEFAULT_METHOD,
    *,
    options: Mapping[str, object] | None = None,
    units: str = "standard",
    tables: bool | Mapping[str, object] = True,
    expose: Iterable[str] = (),
    expose_annotated: bool = False,
    precision: str = "double",
    name: str | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
    voltage_variable: Role = None,
    stimulus_variable: Role = None,
    check_method: bool = True,
) -> Settings:
    """A user's choices for the model at `path`, checked."""
    if options is not None and not isinstance(options, Mapping):
        raise UsageError(f"options must map names to values, not be {options!r:.60}")
    if is_auto(method):
        if options:
            raise UsageError("method auto takes no options: it chooses them")
        if dt is not None:
            raise UsageError("method auto chooses the step: leave out dt, or name a method")
        tolerance = DEFAULT_TOLERANCE if tolerance is None else _positive(tolerance, "tolerance")
    elif tolerance is not None:
        raise UsageError(
            "tolerance belongs to the method auto. An adaptive method takes rtol and atol when it runs, "
            "and uniformization has the option tolerance."
        )
    elif check_method or not isinstance(method, str):
        find_method(method, options)
    if units not in ("standard", "file"):
        raise UsageError(f"units must be 'standard' or 'file', not {units!r}")
    if precision not in ("double", "single"):
        raise UsageError(f"precision must be 'double' or 'single', not {precision!r}")
    if name is None:
        name = _default_name(path, method.lower().replace(" ", ""))
    elif not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,160}", name) or keyword.iskeyword(name):
        raise UsageError(
            f"the name {name!r} cannot be imported: use a letter, then letters, digits and underscores"
        )
    elif name in sys.stdlib_module_names or name in _NEEDED:
        raise UsageError(f"the name {name!r} cannot be imported: it belongs to another module")
    elif name in _TAKEN:
        raise UsageError(f"the name {name!r} is taken in the generated C: choose another")
    if expose_annotated not in (True, False):
        raise UsageError(f"expose_annotated must be True or False, not {expose_annotated!r:.60}")
    exposed = tuple(sorted(set(name_list(expose, "expose"))))
    dt = None if dt is None else _positive(dt, "dt")
    choices = (dict(options or {}), units, read_tables(tables), exposed, precision)
    return Settings(
        name,
        method,
        *choices,
        dt=dt,
        tolerance=tolerance,
        expose_annotated=bool(expose_annotated),
        voltage_variable=read_role(voltage_variable, "voltage_variable"),
        stimulus_variable=read_role(stimulus_variable, "stimulus_variable"),
    )
