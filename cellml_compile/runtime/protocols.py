"""Protocols: pacing, single pulses and clamps. Times are in the stepper's units."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import UsageError
from cellml_compile.runtime import arrays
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


@dataclass(frozen=True, eq=False)
class Clamp:
    """Holds a variable at each value from its time on. Before the first time, the variable is free.

    With `interpolate`, it follows straight lines between the values, and stays at the last.
    """

    variable: str
    times: ArrayLike
    values: ArrayLike
    interpolate: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.variable, str):
            raise UsageError(f"a Clamp's variable must be a name, not {self.variable!r:.60}")
        try:
            shape = (max(np.size(self.times), 1),)
        except ValueError:
            shape = (0,)
        shapes = [shape, ()] if shape == (1,) else [shape]
        for field in ("times", "values"):
            values = arrays.shaped(
                getattr(self, field), f"the {field} of the clamp on {self.variable}", *shapes
            )
            object.__setattr__(self, field, arrays.read_only(np.array(values, ndmin=1)))
        times = np.asarray(self.times)
        if late := np.flatnonzero(np.diff(times) <= 0).tolist():
            raise UsageError(
                f"the times of the clamp on {self.variable} must increase, but {times[late[0] + 1]:g} "
                f"follows {times[late[0]]:g} at index {late[0] + 1}"
            )


Protocol = Pacing | Pulse | Clamp | Iterable[Pacing | Pulse | Clamp]


def _adopted(part: Any) -> Any:
    """A generated package may carry these classes, and its users may mix them with another copy's."""
    for kind in (Pacing, Pulse, Clamp):
        twin = type(part).__name__ == kind.__name__ and type(part).__module__.endswith("runtime.protocols")
        if twin and not isinstance(part, kind) and vars(part).keys() <= kind.__dataclass_fields__.keys():
            return kind(**vars(part))
    return part


def parts_of(protocol: Protocol | None) -> list[Pacing | Pulse | Clamp]:
    parts = list(protocol) if isinstance(protocol, Iterable) else [] if protocol is None else [protocol]
    parts = list(map(_adopted, parts))
    if isinstance(protocol, str) or not all(isinstance(part, Pacing | Pulse | Clamp) for part in parts):
        raise UsageError(f"a protocol is a Pacing, a Pulse, a Clamp or a list of them, not {protocol!r:.60}")
    return parts
