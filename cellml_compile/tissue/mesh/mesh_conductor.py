"""A material on one rank's part of a mesh: the volumes of its nodes, and the conductances of its links."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Block
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.material import Material, in_series
from cellml_compile.tissue.mesh.mesh_library import Graph, add_tensors
from cellml_compile.tissue.mesh.mesh_part import MeshPart
from cellml_compile.tissue.mesh.stars import Frames


class MeshConductor:
    """Its arrays go by all the part's nodes, and are whole at those that have all their elements there."""

    def __init__(self, part: MeshPart) -> None:
        self.part, count = part, len(part.points)
        self.graph = Graph.of(part.tissue + part.bath, count, count)
        self.volumes, self.bath_volumes = (
            self.summed(each, part.volumes) for each in (part.tissue, part.bath)
        )
        self.eased: NDArray[np.float32] | None = None
        """A factor on the conductivity of each element of the tissue: see `slivers`."""

    def summed(self, blocks: Sequence[Block], at_corners: Callable[[Block], Array]) -> Array:
        """Over the elements that each node is in."""
        sums = np.zeros(len(self.part.points))
        for batch in (batch for block in blocks for batch in block.batches()):
            np.add.at(sums, batch.nodes.ravel(), at_corners(batch).ravel())
        return sums

    def _conductivities(self, material: Material) -> Callable[[Block], Array]:
        """As on a grid, an element whose corners differ takes their harmonic mean."""
        part, values = (
            self.part,
            np.array([(own.along, own.across, own.normal) for _, own in material.layers]),
        )
        regions = [(shape, shape.at_points(part.points, part.numbers)) for shape, _ in material.layers[1:]]
        with np.errstate(divide="ignore"):
            resistivities = 1 / values

        def conductivities(block: Block) -> Array:
            if not regions:
                return np.tile(values, (len(block), 1))
            which = np.zeros(block.nodes.T.shape, dtype=np.intp)
            for number, (shape, at_nodes) in enumerate(regions, 1):
                which[shape.at_corners(at_nodes, block).T] = number
            return np.asarray(1 / resistivities[which].mean(axis=0))

        return conductivities

    def linker(self, *spaces: Material) -> Callable[[Block], Array]:
        """Gives the links between the corners of the tissue's elements. Two spaces are in series."""
        each = [self._conductivities(space) for space in spaces]

        def links(block: Block) -> Array:
            sigma = in_series([of(block) for of in each])
            return self.part.links(
                block, sigma if self.eased is None else sigma * self.eased[block.numbers, None]
            )

        return links

    def links(self, material: Material) -> Array:
        """One for each of the graph's."""
        part, of_tissue = self.part, self.linker(material)
        return self.graph.assembled(
            (
                block,
                of_tissue(block) if is_tissue else part.links(block, np.full((len(block), 3), material.bath)),
            )
            for block, is_tissue in part.batches(with_bath=bool(material.bath))
        )

    def with_frames(
        self, spaces: Sequence[Material], capacitance_per_volume: float
    ) -> tuple[NDArray[Any], Frames]:
        """The tissue's links, and the directions of each node's diffusivity."""
        part, count, linker = self.part, len(self.part.points), self.linker(*spaces)
        tensors, dimensions = np.zeros((count, 3, 3)), np.zeros(count, dtype=np.int8)

        def elements() -> Iterator[tuple[Block, Array]]:
            for block in (
                batch for each in sorted(part.tissue, key=lambda b: b.dimensions) for batch in each.batches()
            ):
                add_tensors(tensors, part.points, block, links := linker(block), part.volumes(block))
                dimensions[block.nodes] = block.dimensions
                yield block, links

        links = self.graph.assembled(elements()).astype(np.float32)
        tensors /= np.maximum(self.volumes * capacitance_per_volume, 1e-300)[:, None, None]
        return links, Frames.of(tensors, dimensions)
