"""What a grid or a mesh makes of the front of a wave, for one kind of cell. Lengths are scaled, as in `strands`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.geometry import Shape

_BEYOND = 2.3
"""Twice as long a link counts for so many times as much, where both are far longer than the front is wide."""


class Strand(NamedTuple):
    spacing: float
    links: Mapping[int, float]
    """The rate, per ms, at which a node follows each of the two that are so many nodes away."""

    @classmethod
    def plain(cls, spacing: float, gain: float = 0.0) -> Strand:
        """The second difference, less `gain` times the fourth."""
        return cls(spacing, {1: (1 + 4 * gain) / spacing**2, 2: -gain / spacing**2})

    def finer(self, factor: float) -> Strand:
        return Strand(self.spacing / factor, {apart: rate * factor**2 for apart, rate in self.links.items()})

    @property
    def link(self) -> float:
        """The length of those that carry most of the current."""
        carried = {apart: rate * apart**2 for apart, rate in self.links.items() if rate > 0}
        return self.spacing * sum(apart * part for apart, part in carried.items()) / sum(carried.values())

    @property
    def radius(self) -> float:
        """Its largest eigenvalue."""
        phases = np.linspace(0, np.pi, 16 * max(self.links) + 1)
        return float(np.max(sum(2 * w * (1 - np.cos(apart * phases)) for apart, w in self.links.items())))

    def rates(self, count: int, reach: int) -> Array:
        """A row for each offset from -`reach` to `reach`. The ends are mirrors."""
        rates, nodes = np.zeros((2 * reach + 1, count)), np.arange(count)
        mirrored = np.pad(nodes, reach, "symmetric")
        for apart, rate in self.links.items():
            for move in (-apart, apart):
                rates[reach + mirrored[reach + nodes + move] - nodes, nodes] += rate
        rates[reach] = 0
        return rates


@dataclass(frozen=True)
class Front:
    """Strands whose operator is the second difference less a gain times the fourth, fitted to the true speed."""

    spacings: tuple[float, ...]
    """Each is twice the last but one."""
    gains: tuple[float, ...]
    shares: tuple[float, ...]
    """Of the true speed, that those gains give."""
    blunting: float = 0.0
    """The factor in `mixing`."""

    def gain(self, spacing: Array) -> Array:
        """That which gives a strand the true speed. It is bounded, so the operator stays of second order."""
        at = np.log(np.clip(spacing, self.spacings[0], self.spacings[-1]))
        gain: Array = np.exp(np.interp(at, np.log(self.spacings), np.log(self.gains)))
        return gain

    @cached_property
    def _felt(self) -> tuple[Array, Array]:
        """Squared lengths, and each over what it is felt as. Each strand is one equation, from the coarsest."""
        felt: list[float] = []
        for spacing, gain, share in reversed([*zip(self.spacings, self.gains, self.shares)]):
            whole = (spacing * share) ** 2
            felt.append(
                (whole + gain * felt[-2]) / (1 + 4 * gain)
                if len(felt) > 1
                else whole / (1 + (4 - _BEYOND) * gain)
            )
        beyond = 2.0 ** np.arange(6)
        lengths = np.array([*self.spacings, 2 * self.spacings[-2], *(2 * self.spacings[-1] * beyond)])
        ratios = lengths**2 / [*felt[::-1], _BEYOND * felt[1], *(_BEYOND * felt[0] * beyond)]
        # Towards 0, the ratio is a parabola.
        short = lengths[0] * np.linspace(0, 1, 6, endpoint=False)
        slope = (ratios[1] - ratios[0]) / (lengths[1] ** 2 - lengths[0] ** 2)
        return np.append(short, lengths), np.append(ratios[0] + slope * (short**2 - lengths[0] ** 2), ratios)

    def felt(self, length: Array) -> Array:
        """What a link counts for in a wave's speed, by its length along the wave's normal.

        That is the length's square if it is short. A long one counts for less, as the front fits inside it. A
        node's rates w and links d give a plane wave about sqrt(sum(w felt(d)) / 2) of its true speed.
        """
        felt: Array = length**2 / np.interp(np.abs(length), *self._felt)
        return felt

    def mixing(self, rates: Array, lengths: Array) -> Array:
        """The share of that sum which is lost where long links and short ones, in the last axis, carry one wave.

        The short ones blunt the front that the long ones need. The form is fitted to strands of several models.
        """
        carried, lengths = rates * lengths**2, np.abs(lengths)
        whole = np.maximum(carried.sum(axis=-1), 1e-300)
        mean, square = ((carried * lengths**power).sum(axis=-1) / whole for power in (1, 2))
        spread = np.sqrt(np.maximum(square / np.maximum(mean**2, 1e-300) - 1, 0))
        lost: Array = self.blunting * spread * (1 - (rates * self.felt(lengths)).sum(axis=-1) / whole) ** 2
        return lost


Fronts = Sequence[tuple[Shape, Front | None]]
"""For each kind of cell. Each takes its place from those before."""
