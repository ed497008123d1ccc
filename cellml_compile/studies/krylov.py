"""A linear model of a map near a point, in the few directions that its iterates take."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellml_compile.runtime.arrays import Array

_NUDGE = 1e-5
_DOUBLINGS = 13
_SLOWEST = 1e-4
"""What loses less than this share per iteration cannot be told from what stays."""


class Forecast(NamedTuple):
    iterations: int
    moved: Array
    """How far they move in all."""
    pace: Array
    """The move after them, in the projection's basis."""
    error: float
    """What the space's leak adds to that move."""


@dataclass(frozen=True)
class Projection:
    """A map's Jacobian within a Krylov space, in units of each state's scale."""

    basis: Array
    """Orthonormal rows. The first is the direction that the space grew from."""
    matrix: Array
    leak: float
    """How much of the last row's image lies outside the space."""

    def forecasts(self) -> Iterator[Forecast]:
        """For 2, 4, 8, ... iterations, of which the first moves by the first row."""
        power, moved = self.matrix, np.eye(len(self.matrix))[0]
        for doubling in range(_DOUBLINGS):
            with np.errstate(all="ignore"):
                moved, power = moved + power @ moved, power @ power
                forecast = Forecast(
                    2 << doubling, moved @ self.basis, power[:, 0], self.leak * abs(moved[-1])
                )
            if not np.isfinite(forecast.moved).all():
                return
            yield forecast

    def later(self, move: Array, iterations: int) -> Array:
        """What becomes of a move that is given in the basis."""
        result: Array = np.linalg.matrix_power(self.matrix, iterations) @ move @ self.basis
        return result

    def lasting(self) -> Array:
        """What is left of the first row once all that the space shows to die out is taken away."""
        size = len(self.matrix)
        damping = np.vstack(
            [np.eye(size) - self.matrix, -self.leak * np.eye(size)[-1:], _SLOWEST * np.eye(size)]
        )
        first = np.eye(len(damping))[0]
        left = (first - damping @ np.linalg.lstsq(damping, first, rcond=None)[0])[: size + 1]
        result: Array = np.abs(left[:-1] @ self.basis) + abs(left[-1])
        return result

    def fastest_growth(self) -> tuple[float, float, Array]:
        """The size of the largest eigenvalue, its eigenvector's residual, and a real direction along that."""
        values, vectors = np.linalg.eig(self.matrix)
        at = np.abs(values).argmax()
        direction = (vectors[:, at].real + vectors[:, at].imag) @ self.basis
        return abs(values[at]), self.leak * abs(vectors[-1, at]), direction / np.linalg.norm(direction)


class Arnoldi:
    """Arnoldi's process by finite differences, for a map that takes `point` to `image`, in at most `most` rows."""

    def __init__(self, point: Array, image: Array, scale: Array, direction: Array, most: int) -> None:
        self._point, self._image, self._scale = point, image, scale
        self._basis, self._matrix = np.zeros((2, len(point) + 1, len(point)))
        self._basis[0] = direction / np.linalg.norm(direction)
        self._last, self._most = 0, min(most, len(point))

    @property
    def can_grow(self) -> bool:
        return self._last < self._most

    def trial(self) -> Array:
        """The point whose image `grow` needs."""
        point: Array = self._point + _NUDGE * self._scale * self._basis[self._last]
        return point

    def grow(self, image: Array) -> Projection:
        """A projection that is a row larger than the one before."""
        last, matrix = self._last, self._matrix
        column, rows = (image - self._image) / (_NUDGE * self._scale), self._basis[: last + 1]
        for _ in range(2):  # One pass loses orthogonality.
            shares = rows @ column
            matrix[: last + 1, last] += shares
            column = column - shares @ rows
        matrix[last + 1, last] = leak = float(np.linalg.norm(column))
        self._last += 1
        if leak < 1e-9:
            self._most = self._last
        else:
            self._basis[self._last] = column / leak
        return Projection(rows, matrix[: last + 1, : last + 1], leak)
