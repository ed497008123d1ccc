"""The `Model` record: a CellML file with its connections, imports and units resolved."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cellml_compile.errors import Diagnostic, UnknownNameError, full_name
from cellml_compile.expr.node import Node, symbol
from cellml_compile.expr.walk import postorder
from cellml_compile.model.parts import Alias, Implicit, Reset, Variable

if TYPE_CHECKING:
    from cellml_compile.model.reading import Definition, Definitions

__all__ = ["Alias", "Model", "Reset", "Role", "Variable"]  # Pickles of earlier releases look for them here.

Role = str | Literal[False] | None
"""A variable that the user names, False for none, or None where it is left to be found."""


@dataclass(frozen=True, repr=False)
class Model:
    """A model that has been read, which `load` returns and `compile` takes. It never changes.

    `model[name]` shows a variable, and a loop over the model gives every variable's name. All is in the file's units.
    """

    # There is one equation per variable, in which `symbol(name)` stands for a variable.

    name: str
    path: str
    """The file, as the user named it."""
    sources: Mapping[str, str]
    """Each file that was read, imports too: its absolute path and the SHA-256 of its bytes."""
    variables: Mapping[str, Variable]
    """Time, the states and everything in `equations`."""
    time: str | None
    """The variable of integration. None in a model with no ODE."""
    equations: Mapping[str, Node]
    """Constants and computed variables. Each uses only time, states and entries before it."""
    rates: Mapping[str, Node]
    """Each state's derivative with respect to `time`, in the order of the state vector."""
    initial: Mapping[str, Node]
    """Each state's initial value, from literals and from entries of `equations` that are constant."""
    aliases: Mapping[str, Alias] = field(default_factory=dict)
    """Connected variables as `component.variable`, and ontology terms such as `membrane_voltage`."""
    iterated: frozenset[str] = frozenset()
    """Variables found by Newton's method. They are NaN where it does not converge."""
    resets: tuple[Reset, ...] = ()
    voltage: str | None = None
    """The membrane potential: usually a state, but it may be computed."""
    mv_per_voltage_unit: float = 1.0
    """1 when the potential's units are not those of a voltage."""
    ms_per_time_unit: float = 1.0
    """1 when the units of `time` are not those of a time."""
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The annotated ranges of variables that do not depend on time itself. An open end is infinite."""
    warnings: tuple[Diagnostic, ...] = ()
    """Faults that were forgiven, but that the user should hear of."""
    tentative: bool = False
    """Whether `voltage` is only the likeliest variable. It can be paced and measured, but sets no scale."""
    named_voltage: Role = None
    named_stimulus: Role = None
    as_read: str = ""
    """The `digest` that the model had when it was read from `sources`."""
    marks: tuple[tuple[str, str], ...] = ()
    """Variables, each with one of the marks in `cellml/annotations.py` that the file gives it."""
    implicit: tuple[Implicit, ...] = ()
    """The equations that had to be solved together or by iteration, as they were written."""
    starts: tuple[tuple[str, Node], ...] = ()
    """The initial values that are no literals, as they were written. Each is taken at time zero."""
    edited: bool = False

    @property
    def file(self) -> str:
        """What messages call it."""
        return Path(self.path).name

    def find(self, name: str) -> Alias:
        """The variable that any of its names stands for, and the conversion to that name's units."""
        aliases = {key: (alias.target, alias.factor, alias.offset) for key, alias in self.aliases.items()}
        found = full_name(name, self.variables, aliases, self.file)
        return Alias(found) if found in self.variables else self.aliases[found]

    @property
    def states(self) -> list[str]:
        """The names of the states, in the order of the state vector."""
        return list(self.rates)

    @property
    def constants(self) -> list[str]:
        """The names of the variables that depend on neither time nor state, any of which a run can set."""
        varying = {symbol(name) for name in (*self.rates, self.time) if name}
        seen: set[Node] = set()
        for name, equation in self.equations.items():
            for node in postorder([equation], stop=seen):
                seen.add(node)
                if not varying.isdisjoint(node.args):
                    varying.add(node)
            if equation in varying:
                varying.add(symbol(name))
        return [name for name in self.variables if symbol(name) not in varying]

    def __getitem__(self, name: str) -> Definition:
        """A variable's equation, units, value and users, by any of its names."""
        return self._definitions.of(name, self.find(name))

    @cached_property
    def _definitions(self) -> Definitions:
        from cellml_compile.model.reading import Definitions

        return Definitions(self)

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __contains__(self, name: str) -> bool:
        with suppress(UnknownNameError):
            return bool(self.find(name))
        return False

    def _ipython_key_completions_(self) -> list[str]:
        return [*self.variables, *self.aliases]

    def edit(
        self, changes: Mapping[str, object] | None = None, initial: Mapping[str, object] | None = None
    ) -> Model:
        """A new model with other equations or initial values. This one never changes.

        A formula is a number, text in Python's arithmetic, or a sympy expression, in the file's units. Any
        name of a variable serves, and brings its own units. Units that disagree give a `ModelWarning`.

        Args:
            changes: The formula of each `"NAME"`, or of a rate, `"dot(NAME)"`. An unknown name makes a new
                variable, a rate makes a state, and a plain formula makes a state stop being one. In its own
                formula a name means its old equation, and a state's name its initial value.
            initial: The initial value of each state, as a formula that is taken at time zero.
        """
        from cellml_compile.model.edit import edited

        return edited(self, changes, initial)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as one file of CellML 2.0, with no imports. The file that it was read from is never replaced.

        Names, units, ontology terms and roles are kept. Other metadata, such as authors and ranges, is not.
        """
        from cellml_compile.model.save.document import save

        save(self, path)

    @property
    def knows_scale(self) -> bool:
        """Whether a membrane potential brings ms and mV with it, and the default steps and durations."""
        return self.voltage is not None and not self.tentative

    def with_voltage(self, name: str | None, tentative: bool = False) -> Model:
        factor = (name and self.variables[name].millivolts) or 1.0
        return replace(self, voltage=name, mv_per_voltage_unit=factor, tentative=tentative and bool(name))

    def digest(self) -> str:
        """A hash of all that a result can depend on, which is the same in every process and folder."""
        index = {node: at for at, node in enumerate(self._nodes())}
        parts = (self.equations, self.rates, self.initial)
        content = (
            [(node.op, node.value, [index[arg] for arg in node.args]) for node in index],
            [[(name, index[node]) for name, node in part.items()] for part in parts],
            [(reset.variable, index[reset.test], index[reset.value], reset.order) for reset in self.resets],
            [(name, v.units, v.dimensionless, v.molar) for name, v in self.variables.items()],
            [(name, alias.target, alias.factor, alias.offset) for name, alias in self.aliases.items()],
            (self.name, self.time, self.ms_per_time_unit, sorted(self.iterated), dict(self.ranges)),
            (self.voltage, self.mv_per_voltage_unit, self.tentative, self.named_voltage, self.named_stimulus),
        )
        return hashlib.sha256(ascii(content).encode()).hexdigest()

    def identity(self) -> list[str]:
        """The hashes of its files, and its own if it is no longer what they hold."""
        digest = self.digest()
        return [*self.sources.values(), *([] if self.sources and digest == self.as_read else [digest])]

    def _nodes(self) -> list[Node]:
        resets = [node for reset in self.resets for node in (reset.test, reset.value)]
        return postorder([*self.equations.values(), *self.rates.values(), *self.initial.values(), *resets])

    def __getstate__(self) -> tuple[list[Node], dict[str, Any]]:
        """The nodes go first, operands before their users, so that pickle never recurses through a graph."""
        own = {key: value for key, value in vars(self).items() if key != "_definitions"}
        written = [node for each in self.implicit for node in (each.left, each.right)]
        return postorder([*self._nodes(), *written, *dict(self.starts).values()]), own

    def __setstate__(self, state: tuple[list[Node], dict[str, Any]]) -> None:
        vars(self).update(state[1])

    def __repr__(self) -> str:
        return f"<Model {self.name!r} from {self.path!r}{', edited' * self.edited}: {len(self.rates)} states>"
