"""Which variables `run` records, and how it writes and draws them."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from cellml_compile.cli.sweep import Sweep
from cellml_compile.formats.csv_output import write_columns
from cellml_compile.reports.trace_plot import Plane, Scale, draw_trace
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.step_error import calcium_name
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.names import derivative_name
from cellml_compile.runtime.protocols import Clamp
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.runtime.trace import Trace

_MOST_POINTS = 2e6


class Shown:
    """Unknown names are refused here, before the run."""

    def __init__(
        self, manifest: Manifest, record: Sequence[str], phase: Sequence[str], sweep: Sweep | None
    ) -> None:
        self._manifest, self._sweep = manifest, sweep
        self._first = [manifest.voltage] if manifest.voltage and manifest.knows_scale else []
        self._all = any(map(manifest.names.is_all, record))
        self._asked = [self._label(name) for name in record if not manifest.names.is_all(name)]
        self._phase = list(map(self._label, phase))
        self.recorded = [*record, *phase]
        if sweep:  # Many cells keep only what is asked for.
            self.recorded += [] if record or self._first else manifest.states
            self.recorded += filter(None, [manifest.voltage and calcium_name(manifest, manifest.states)])

    def _label(self, name: str) -> str:
        """The full name, unless the given one has units of its own."""
        found = self._manifest.names.recordable(name)
        return name if found[1:] != (1, 0) else found.variable

    def finer(self, sample: float, duration: float) -> float:
        """In a plane, a fast upstroke is a long way, which the usual samples would cut short."""
        cells = len(self._sweep.values) if self._sweep else 1
        return sample / 10 if 10 * cells * duration / sample <= _MOST_POINTS else sample

    def columns(self, trace: Trace) -> list[str]:
        is_all = self._all or not (self._asked or (self._sweep and self._first))
        return _unique(self._first, trace if is_all else [], self._asked, self._phase)

    def write(self, trace: Trace, path: Path | None) -> None:
        """With no path, to standard output."""
        names = self.columns(trace)
        with path.open("w", encoding="utf-8", newline="") if path else nullcontext(sys.stdout) as stream:
            if self._sweep:
                for cell in range(len(self._sweep.values)):
                    write_columns(stream, self._sweep.columns(trace, names, cell), header=not cell)
            else:
                write_columns(
                    stream, {self._manifest.time or "time": trace.time} | {x: trace[x] for x in names}
                )
            stream.flush()

    def draw(self, stepper: Stepper, trace: Trace, run: Mapping[str, Any], path: Path) -> None:
        sweep, scale = self._sweep, None
        names = _unique(self._first, self._phase, self._asked)
        if self._all or not names:
            names = _unique(names, (x for x in self._manifest.states if x in trace), trace)
        if sweep:
            scale = Scale(f"{sweep.label} ({trace.units(sweep.name)})", sweep.values, sweep.is_logarithmic)
        draw_trace(trace, names, path, scale, self._plane(stepper, trace, run) if self._phase else None)

    def _plane(self, stepper: Stepper, trace: Trace, run: Mapping[str, Any]) -> Plane:
        """It has a flow where its two variables are all the states, and all cells follow the same equations."""
        across, up = self._phase
        is_shared = all(isinstance(value, float) for value in run["parameters"].values())
        is_free = not any(isinstance(part, Clamp) for part in run["protocol"] or [])
        if sorted(self._phase) != sorted(self._manifest.states) or not (is_shared and is_free):
            return Plane(across, up)

        def rates(x: Array, y: Array) -> list[Array]:
            """As they are at the run's end, where a forcing makes them change."""
            names = [derivative_name(across), derivative_name(up)]
            given = {key: run[key] for key in ("parameters", "protocol", "dt")}
            grid = stepper.simulate(0, record=names, state={across: x, up: y}, start=trace.time[-1], **given)
            return [grid[name] for name in names]

        return Plane(across, up, rates)


def _unique(*parts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(name for part in parts for name in part))
