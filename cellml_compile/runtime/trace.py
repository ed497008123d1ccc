"""The result of simulating one cell."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

from cellml_compile.errors import UnknownNameError
from cellml_compile.runtime import trace_views
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import name_list

_DEFAULT_PANELS = 4


class Trace(Mapping[str, Array]):
    """Samples of every state, and of the variables that were recorded, by any of their names."""

    _step = 0.0  # For pickles that have none.

    def __init__(
        self,
        manifest: Manifest,
        time: Array,
        series: dict[str, Array],
        final_state: Array,
        onsets: Callable[[], Array],
        step: float = 0.0,
    ) -> None:
        self._onsets, self._step = onsets, step
        self._manifest, self._names, self._series = manifest, manifest.names, series
        self.time = time
        """The times of the samples."""
        self.final_state = final_state
        """The state at the end, from which `state=` continues the run."""

    @property
    def description(self) -> Manifest:
        """That of the stepper that made it."""
        return self._manifest

    @property
    def dt(self) -> float:
        """The fixed step of its run, or 0 under an adaptive method."""
        return self._step

    @property
    def voltage(self) -> Array:
        """The membrane potential."""
        return self._series[voltage_name(self._manifest)]

    @cached_property
    def stimuli(self) -> Array:
        """The times at which stimulus pulses begin: the protocol's, or else the model's own."""
        return self._onsets()

    def units(self, name: str) -> str:
        """The units in which `trace[name]` is given."""
        found = self._names(name)
        units = self._manifest.variables[found.variable].units
        if found.offset:
            return f"{units}, converted"
        return units if found.factor == 1 else f"{1 / found.factor:g} {units}"

    @property
    def time_units(self) -> str:
        """The units of `time`."""
        return self.units(self._manifest.time) if self._manifest.time else "dimensionless"

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with time as its index and a column per variable, the potential first.

        It is a copy. `attrs["units"]` gives the units of time and of each column.
        """
        return trace_views.frame(self, sorted(self, key=lambda name: name != self._first))

    def plot(self, variables: str | Iterable[str] | None = None, *, ax: Any = None, **style: Any) -> Any:
        """Draw variables against time, a panel each, and return the matplotlib `Figure`.

        The default is the potential, or with none the first few variables. With `ax`, all go into those axes.
        `style` is passed to matplotlib's `plot`.
        """
        default = [self._first] if self._first else list(self)[:_DEFAULT_PANELS]
        return trace_views.plot(self, name_list(variables, "variables") or default, ax, style)

    def __getitem__(self, name: str) -> Array:
        found = self._names(name)
        if found.variable == self._manifest.time:
            return found.read(self.time)
        if found.variable not in self._series:
            raise UnknownNameError(f"{found.variable} was not recorded. Ask for it with record=[{name!r}].")
        return found.read(self._series[found.variable])

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __getstate__(self) -> dict[str, object]:
        """A copy takes the times of the stimuli along, not the library that finds them."""
        return vars(self) | {"stimuli": self.stimuli, "_onsets": None}

    @property
    def _first(self) -> str | None:
        """What a table begins with and a picture shows."""
        return self._manifest.voltage if self._manifest.knows_scale else None

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        span = f"{len(self.time)} samples from {self.time[0]:g} to {self.time[-1]:g}"
        return f"<Trace of {self._manifest.model}: {len(self)} variables, {span}>"


def voltage_name(manifest: Manifest) -> str:
    if manifest.voltage is None:
        raise UnknownNameError(
            f"no membrane potential was found in {manifest.file}. Ask for a variable by name, or name the "
            "potential with voltage_variable or --voltage-variable."
        )
    return manifest.voltage
