"""Protocols: pacing, single pulses and clamps. Times are in the stepper's units."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.formulas import Formula
from cellml_compile.runtime.shapes import shape_of


def _check_pulse(pulse: Pacing | Pulse) -> None:
    for field, read in (
        ("start", arrays.number),
        ("duration", arrays.positive),
        ("amplitude", arrays.number),
    ):
        if (value := getattr(pulse, field)) is not None and shape_of(value) is None:
            object.__setattr__(pulse, field, read(value, f"the {field} of a {type(pulse).__name__}"))


@dataclass(frozen=True)
class Pacing:
    """A pulse every `period`, in place of the model's own stimulus, which supplies whatever is None.

    `amplitude` is in uA/uF, negative to depolarise. `beats` limits the number of pulses. A pulse
    is square, unless its amplitude is taken from a model's own pulse that has another shape.
    """

    period: float
    start: float | None = None
    duration: float | None = None
    amplitude: float | None = None
    beats: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.period, float) and self.period == math.inf):
            object.__setattr__(self, "period", arrays.positive(self.period, "the period of a Pacing"))
        _check_pulse(self)
        if self.beats is not None:
            object.__setattr__(self, "beats", arrays.count(self.beats, "the beats of a Pacing"))
        if self.duration is not None and self.duration >= self.period:
            raise UsageError(f"a pulse of {self.duration:g} does not fit in a period of {self.period:g}")


@dataclass(frozen=True)
class Pulse:
    """One pulse, as in `Pacing`. The pulses and pacings of a protocol add up."""

    start: float
    duration: float | None = None
    amplitude: float | None = None

    def __post_init__(self) -> None:
        arrays.number(self.start, "the start of a Pulse")
        _check_pulse(self)


Value = float | str | Array | None
"""Of a clamp: a level, a formula in `t`, a level for each cell, or None to let go."""


@dataclass(frozen=True, eq=False)
class Clamp:
    """Holds a variable at each value from its time on. Before the first time, the variable is free.

    A value is a number; a formula in the run's time, such as `"-80 + 0.1 * (t - 500)"`; an array with a level for
    each cell; or None, which lets the variable go. With `interpolate`, a straight line leads from each number to
    the next value, and a time that is given twice makes a jump.

    The variable `"stimulus"` is a current in uA/uF, negative to depolarise. It replaces the model's own pulses,
    and adds to those of the protocol.
    """

    variable: str
    times: ArrayLike
    values: ArrayLike | Sequence[Any]
    interpolate: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.variable, str):
            raise UsageError(f"a Clamp's variable must be a name, not {self.variable!r:.60}")
        try:
            shape = (max(np.size(self.times), 1),)
        except ValueError:
            shape = (0,)
        what, shapes = f"the clamp on {self.variable}", [shape, ()] if shape == (1,) else [shape]
        times = _own_copy(arrays.shaped(self.times, f"the times of {what}", *shapes))
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", _read_values(self.values, what, shapes))
        if (at := first_out_of_order(times, self.interpolate)) is not None:
            hint = "\n  With interpolate=True, a time may be given twice, for a jump."
            raise UsageError(
                f"the times of {what} must increase, but {times[at + 1]:g} follows {times[at]:g} at index {at + 1}"
                + hint * bool(times[at + 1] == times[at])
            )

    @property
    def cells(self) -> int | None:
        """How many cells it has levels for. None if it is the same for all."""
        values = self.values if isinstance(self.values, tuple) else ()
        return next((len(value) for value in values if isinstance(value, np.ndarray)), None)


def first_out_of_order(times: Array, may_jump: bool) -> int | None:
    """The index of the first time that the next one may not follow."""
    gaps = np.diff(times)
    repeats = (gaps == 0) & (np.append(False, gaps[:-1] == 0) if may_jump else True)
    return next(iter(np.flatnonzero((gaps < 0) | repeats).tolist()), None)


def _own_copy(values: Array) -> Array:
    return arrays.read_only(np.array(values, ndmin=1))


def _is_formula(value: object) -> bool:
    return isinstance(value, str) or hasattr(value, "free_symbols")  # as sympy's expressions have


def _read_values(given: Any, what: str, shapes: Sequence[tuple[int, ...]]) -> Array | tuple[Value, ...]:
    """An array, if all are numbers that the cells share."""
    given = [given] if given is None or _is_formula(given) else given
    try:
        array = np.asarray(given)
        is_plain = array.ndim == 0 or (array.ndim == 1 and array.dtype.kind not in "OU")
    except ValueError:
        is_plain = False
    if is_plain and shapes[0] == (1,) and array.size > 1:
        raise UsageError(
            f"the values of {what} must be one for each time, but there are {array.size} for one\n"
            "  For a level in each cell, put them in a list of their own: [levels]."
        )
    if is_plain:
        return _own_copy(arrays.shaped(given, f"the values of {what}", *shapes))
    entries = list(array if hasattr(given, "columns") else given)
    if (len(entries),) != shapes[0]:
        raise UsageError(
            f"the values of {what} must be one for each of its {shapes[0][0]} times, not {len(entries)}"
        )
    values = tuple(_read_value(value, what, at) for at, value in enumerate(entries))
    if len(counts := sorted({len(value) for value in values if isinstance(value, np.ndarray)})) > 1:
        raise UsageError(f"the values of {what} are for {counts[0]} cells, and for {counts[1]}")
    return _own_copy(np.array(values)) if all(isinstance(value, float) for value in values) else values


def _read_value(value: Any, what: str, index: int) -> Value:
    if value is None:
        return None
    if _is_formula(value):
        return Formula(str(value), what).text
    place = f"value {index} among the values of {what}"
    if isinstance(value, Sized) and getattr(value, "ndim", 1) != 0:
        return _own_copy(arrays.shaped(value, place, (max(len(value), 1),)))
    if callable(value):
        raise UsageError(f'{place} is a function. Give a formula as text, such as "-80 + 0.1 * t".')
    return arrays.number(value, place)


Protocol = Pacing | Pulse | Clamp | Iterable[Pacing | Pulse | Clamp]
_KINDS = frozenset((Pacing, Pulse, Clamp))


def _adopted(part: Any) -> Any:
    """A generated package may carry these classes, and its users may mix them with another copy's."""
    for kind in (Pacing, Pulse, Clamp):
        twin = type(part).__name__ == kind.__name__ and type(part).__module__.endswith("runtime.protocols")
        if twin and not isinstance(part, kind) and vars(part).keys() <= kind.__dataclass_fields__.keys():
            return kind(**vars(part))
    return part


def parts_of(protocol: Protocol | None) -> list[Pacing | Pulse | Clamp]:
    if protocol is None:
        return []
    parts = list(protocol) if hasattr(protocol, "__iter__") else [protocol]
    if parts and _KINDS.issuperset(map(type, parts)):
        return parts
    parts = list(map(_adopted, parts))
    if isinstance(protocol, str) or not all(isinstance(part, Pacing | Pulse | Clamp) for part in parts):
        raise UsageError(f"a protocol is a Pacing, a Pulse, a Clamp or a list of them, not {protocol!r:.60}")
    return parts


def cells_of(protocol: Protocol | None) -> int | None:
    """How many cells its clamps have levels for. None if they are the same for all."""
    counts = sorted({part.cells for part in parts_of(protocol) if isinstance(part, Clamp) and part.cells})
    if len(counts) > 1:
        raise UsageError(f"one clamp has levels for {counts[0]} cells, and another for {counts[1]}")
    return counts[0] if counts else None


def for_cells(protocol: Protocol | None, cells: Any) -> list[Pacing | Pulse | Clamp]:
    """As some of its cells see it: an index gives one cell's, and a slice or an array of indices several's."""
    return [
        replace(part, values=[x[cells] if isinstance(x, np.ndarray) else x for x in part.values])
        if isinstance(part, Clamp) and isinstance(part.values, tuple) and part.cells
        else part
        for part in parts_of(protocol)
    ]
