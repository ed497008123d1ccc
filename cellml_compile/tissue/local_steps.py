"""What the loop in C needs in order to give each cell steps of its own. See `tissue_local.c.j2`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from cellml_compile.errors import UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.c_library import interface, pointer
from cellml_compile.tissue.cell_groups import CellGroup
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.domain import Domain

_DAMPING = 0.05
"""The share of its size that even the finest ripple loses in a step of diffusion."""
_MOST_STAGES = 200


def stages(length: float, radius: float) -> Array:
    """The fewest steps of Euler's method that are stable together, and that add up to a length of time.

    They are the inverse roots of a Chebyshev polynomial, so their number grows as the square root of the stiffness.
    """
    for count in range(max(math.floor(math.sqrt(length * radius / 2)), 1), _MOST_STAGES):
        centre = math.cosh(math.acosh(1 / (1 - _DAMPING)) / count)
        roots = centre - np.cos(np.pi * (np.arange(count) + 0.5) / count)
        if length * radius <= (1 + centre) * np.sum(1 / roots):
            roots = _far_apart(roots)
            shares: Array = 1 / roots / np.sum(1 / roots)
            return length * shares
    return np.empty(0)


def _far_apart(roots: Array) -> Array:
    """In Leja's order, which keeps rounding errors from growing on the way."""
    order, distances = [len(roots) - 1], np.ones(len(roots))
    while len(order) < len(roots):
        distances *= np.abs(roots - roots[order[-1]])
        order.append(int(distances.argmax()))
    return roots[order]


class LocalSteps:
    """At first every cell is awake."""

    def __init__(
        self,
        config: Config,
        domain: Domain,
        groups: Sequence[CellGroup],
        radius: float,
        iterations: Callable[[float], int],
    ) -> None:
        """`iterations` gives those of an implicit step of diffusion, from its length."""
        solver, ffi = config.solver, interface()
        self._domain, self._groups = domain, groups
        stride = math.gcd(solver.stride, config.output.probe_steps)
        spans = (solver.dt, solver.dt * stride)
        self._lengths = [np.array([span]) if solver.implicit else stages(span, radius) for span in spans]
        if not len(self._lengths[1]):
            raise UsageError(
                f'{solver.where} is "auto", and diffusion is stable only up to {2 / radius:.3g} ms\n'
                "  Check the units of the spacing and of the conductivity."
            )
        self._anchors, self._rates = domain.new_field(), domain.new_field()
        self._between = domain.new_field() if len(self._lengths[1]) > 1 else np.empty(0)
        self._pulses = ffi.new("tissue_pulses[]", [each.pulses for each in config.stimulus])
        self.c = ffi.new(
            "tissue_local *",
            {
                "stride": stride,
                "group_count": len(groups),
                "pulse_count": len(self._pulses),
                "pulses": self._pulses,
                "diffusion": [
                    (pointer("double", lengths), len(lengths), iterations(span))
                    for lengths, span in zip(self._lengths, spans)
                ],
                "anchors": pointer("double", self._anchors),
                "rates": pointer("double", self._rates),
                "between": pointer("double", self._between),
            },
        )
        self.start_awake()

    def start_awake(self) -> None:
        """For cells that are all up to date."""
        self.set_rows(np.tile([np.nan, np.inf], (len(self._domain.nodes), 1)))

    def rows(self) -> Array:
        """For each of the tissue's nodes, its `anchors` and `rates`."""
        domain = self._domain
        return np.column_stack([domain.own(field)[domain.nodes] for field in (self._anchors, self._rates)])

    def set_rows(self, rows: Array) -> None:
        anchors, rates = self._domain.own(self._anchors), self._domain.own(self._rates)
        anchors[self._domain.nodes], rates[self._domain.nodes] = rows.T
        for group in self._groups:
            group.marks[:] = np.isnan(anchors[group.nodes])
        self.c.has_front = bool(np.isinf(rows[:, 1]).any())

    def agree(self) -> None:
        """Collective."""
        self.c.has_front = any(self._domain.ranks.everyones(self.c.has_front))
