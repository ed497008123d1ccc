"""One rank's part of a grid or of a mesh: all that the rest of a tissue needs to know of either."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cellml_compile.runtime.arrays import Array, aligned_empty
from cellml_compile.tissue.configuration.config import Conductivity, Config
from cellml_compile.tissue.configuration.geometry import Mask, Shape
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.material import Material, in_series
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.trials.front import Front, Fronts, Strand


class Operator(Protocol):
    """The rate at which diffusion changes the potential, as the loop in C takes it."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def radius(self) -> float:
        """A bound on this rank's eigenvalues, per ms."""

    def fields(self) -> dict[str, Any]:
        """Those of a `tissue_operator`."""


class Domain(ABC):
    """A rank owns `size` nodes, of the tissue or not, and counts them from 0 in an order of its own.

    The user knows a node by its *number*: its place in a whole field, flattened. A *field* of this rank has a
    `margin`, then a value for each own node, and then `halo` more. The values of other ranks' nodes lie in those two.
    """

    is_in_order: ClassVar[bool]
    """Whether the ranks' nodes, end to end, are in the user's order."""
    ranks: Ranks
    size: int
    margin: int
    halo: int
    nodes: Indices
    """The own nodes that are tissue, in rising order."""
    fronts: Fronts = ()
    """What the corrected operator is fitted to. See `fit_to`."""

    @abstractmethod
    def numbers(self, nodes: Indices) -> Indices:
        """The user's numbers of some own nodes."""

    @abstractmethod
    def find(self, number: int) -> int | None:
        """The own node that has this number, if there is one."""

    @abstractmethod
    def points(self, nodes: Indices) -> Array:
        """A row of x, y and z for each, in mm."""

    @abstractmethod
    def position(self, node: int) -> str:
        """For a message."""

    @abstractmethod
    def holds(self, shape: Shape) -> Mask:
        """For each own node."""

    @abstractmethod
    def volumes(self, with_bath: bool = False) -> Array:
        """What each own node stands for, in mm^3; or in mm^2 for a sheet, and in mm for a strand.

        It is of the tissue alone, and then means something only at `nodes`; or of the bath too.
        """

    @abstractmethod
    def operator(self, material: Material) -> Operator:
        """For the loop in C: div(sigma grad) over the capacitance per volume, at the tissue's nodes."""

    @abstractmethod
    def stiffness(self, material: Material) -> Any:
        """The scipy matrix that gives the current out of each own node from a field: -volume div(sigma grad)."""

    def fit_to(self, fronts: Fronts) -> None:
        """Before the loop's operator is asked for. Collective."""
        self.fronts = fronts

    def plane_waves(self, conductivity: Conductivity, front: Front | None) -> list[tuple[str, Strand]]:
        """Strands in which a wave is as fast as here: "along" the fibres, "across" them, or "oblique". Collective."""
        return []

    @abstractmethod
    def exchange(self, field: Array) -> None:
        """Fill in the values of the other ranks' nodes that are neighbours of own ones. Collective."""

    @abstractmethod
    def gathered(self, own: Array, dtype: DTypeLike = float) -> NDArray[Any]:
        """A whole field, flat and in the user's order, on the first rank. The others get an empty one. Collective."""

    def whole(self, own: Array) -> Array:
        """The same on every rank."""
        return self.ranks.firsts(self.gathered(own))

    @abstractmethod
    def taken(self, whole: NDArray[Any], nodes: Indices) -> NDArray[Any]:
        """The values at some own nodes, from an array of the geometry's shape."""

    def new_field(self) -> Array:
        field = aligned_empty(self.margin + self.size + self.halo)
        field[:] = 0
        return field

    def filled(self, values: NDArray[Any]) -> Array:
        """A field that begins with these own values, and has the other ranks'. Collective."""
        field = self.new_field()
        self.own(field)[: len(values)] = values
        self.exchange(field)
        return field

    def own(self, field: Array) -> Array:
        return field[self.margin : self.margin + self.size]

    def spread(self, values: Array, nodes: Indices | None = None) -> Array:
        """The tissue's values among NaN for the other own nodes."""
        result = np.full(self.size, np.nan)
        result[self.nodes if nodes is None else nodes] = values
        return result


def conductivities(config: Config, domain: Domain) -> Array:
    """The conductivity along and across the fibres at each of the domain's nodes. Two spaces are in series."""
    spaces = []
    for material in Material.spaces(config):
        spaces.append(values := np.zeros((domain.size, 2)))
        for shape, own in material.layers:
            values[domain.holds(shape)] = own.along, own.across
    return in_series(spaces)
