"""The shape of a pulse that is not square, as straight pieces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array

_MISFIT = 1e-4
"""How far a line may be from a curve, as a share of its peak. The charge of each piece is exact."""
_MOST_PIECES = 4096
_STAIRS = 8
_NODES = np.array([-0.8611363115940526, -0.3399810435848563, 0.3399810435848563, 0.8611363115940526])
_WEIGHTS = np.array([0.3478548451374538, 0.6521451548625461, 0.6521451548625461, 0.3478548451374538]) / 2
"""Gauss's, for the mean from -1 to 1."""


class PulseShape(NamedTuple):
    """Piece `i` is `levels[i] + slopes[i] * (t - edges[i])`. The edges run from 0 to the pulse's duration."""

    edges: tuple[float, ...]
    levels: tuple[float, ...]
    slopes: tuple[float, ...]

    @classmethod
    def of(cls, edges: Array, levels: Array, slopes: Array) -> PulseShape:
        return cls(*(tuple(part.tolist()) for part in (edges - edges[0], levels, slopes)))

    @classmethod
    def through(cls, times: Array, values: Array) -> PulseShape:
        return cls.of(times, values[:-1], np.diff(values) / np.diff(times))

    @classmethod
    def fitted(cls, curve: Callable[[Array], Array], cuts: Sequence[float]) -> PulseShape:
        """To a curve that is smooth between the cuts. A piece is halved until its best line fits."""
        edges = np.unique(np.linspace(cuts[:-1], cuts[1:], 9))
        while True:
            half = np.diff(edges) / 2
            middles = edges[:-1] + half
            values = curve((middles[:, None] + half[:, None] * _NODES).ravel()).reshape(-1, len(_NODES))
            mean, tilt = values @ _WEIGHTS, 3 * values @ (_WEIGHTS * _NODES)
            misfit = np.abs(values - mean[:, None] - tilt[:, None] * _NODES).max(axis=1)
            rough = misfit > _MISFIT * np.abs(values).max()
            if not rough.any() or len(edges) > _MOST_PIECES:
                return cls.of(edges, mean - tilt, tilt / half)
            edges = np.union1d(edges, middles[rough]) if half[rough].min() > 1e-9 * np.ptp(edges) else edges
            if len(edges) == len(half) + 1:
                return cls.of(edges, mean - tilt, tilt / half)

    @property
    def duration(self) -> float:
        return self.edges[-1]

    @property
    def amplitude(self) -> float:
        """That of a square pulse with the same charge. Where phases cancel, the first one's peak."""
        widths = np.diff(self.edges)
        means = np.add(self.levels, widths * self.slopes / 2)
        if abs(means @ widths) > 0.5 * np.abs(means) @ widths:
            return float(means @ widths / self.duration)
        sign = np.sign(means[np.abs(means) > 0.01 * np.abs(means).max()][0])
        return float(sign * (sign * means).max())

    def stretched(self, duration: float) -> PulseShape:
        if (factor := duration / self.duration) == 1:
            return self
        edges = np.append(np.multiply(self.edges[:-1], factor), duration)
        return PulseShape.of(edges, np.array(self.levels), np.divide(self.slopes, factor))

    def stairs(self) -> PulseShape:
        """The same charge in level pieces, for a library that follows no slopes."""
        if not any(self.slopes):
            return self
        into = np.outer(np.diff(self.edges), np.arange(_STAIRS) / _STAIRS)
        edges = np.append(into + np.array(self.edges)[:-1, None], self.duration)
        middles = (into + into[:, 1:2] / 2).T
        levels = (self.levels + self.slopes * middles).T.ravel()
        return PulseShape.of(edges, levels, np.zeros(len(levels)))


class ShapedAmplitude(float):
    """The amplitude of a pulse that is not square. It takes the shape along to any pulse that is given it."""

    pulse_shape: PulseShape

    def __new__(cls, shape: PulseShape) -> ShapedAmplitude:
        amplitude = super().__new__(cls, shape.amplitude)
        amplitude.pulse_shape = shape
        return amplitude

    def __reduce__(self) -> tuple[type[ShapedAmplitude], tuple[PulseShape]]:
        return type(self), (self.pulse_shape,)


def shape_of(amplitude: object) -> PulseShape | None:
    """A generated package has its own copy of the class, so that is not asked for."""
    return getattr(amplitude, "pulse_shape", None)
