"""Fits the corrected operator to one rank's part of a mesh: first its `straight_links`, and then a `blend`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Block
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue import blend, straight_links
from cellml_compile.tissue.blend import Judge, Waves
from cellml_compile.tissue.config import Config
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.front import Front, Strand
from cellml_compile.tissue.geometry import Mask
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.mesh_conductor import MeshConductor
from cellml_compile.tissue.mesh_library import Graph
from cellml_compile.tissue.mesh_part import MeshPart
from cellml_compile.tissue.sliced_rows import MeshOperator, SlicedRows
from cellml_compile.tissue.stars import Frames, Stars, stars

_SMOOTHING = 6
"""Sweeps over the neighbours, which take the mean of a few hundred nodes."""
_NEGLIGIBLE = 0.02
"""A blend that would nowhere change a speed by more is left out."""
_SLACK = 0.06
"""Straight links are right along themselves and a little fast between. So much of that is not worth a blend."""
_NODES_AT_ONCE = 1 << 12
_LEAST_SHARE = 0.02
"""Of the volume, for a direction to be reported."""
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_FAINT = 0.02
"""A link with less than this share of a usual one's conductance has less of a part in the blend, and a scar none."""


@dataclass(frozen=True)
class Network:
    """The links of a part, in the conductivity that sets the width of a front. Arrays go by all the part's nodes."""

    domain: Domain
    part: MeshPart
    graph: Graph
    links: NDArray[Any]
    capacitances: Array
    frames: Frames
    fronts: Sequence[tuple[Mask, Front]]
    """Each with the nodes that have it."""

    def _stars(self, chosen: Mask | None = None, graph: Graph | None = None) -> Iterator[Stars]:
        """Of the own nodes of the tissue, or of some."""
        nodes = self.domain.nodes if chosen is None else np.flatnonzero(chosen[: self.part.cells])
        return stars(graph or self.graph, self.part.points, nodes)

    def _rates(self, around: Stars, links: NDArray[Any]) -> Array:
        return np.asarray(links[around.places] / self.capacitances[around.nodes, None])

    def _with_halo(self, values: NDArray[Any]) -> Array:
        return self.domain.filled(values)[self.domain.margin :]

    def _within(self, wider: Graph, around: Stars) -> NDArray[np.int64]:
        """The places of these links in a graph whose rows begin as they do here."""
        return np.asarray(
            around.places + (wider.starts[around.nodes] - self.graph.starts[around.nodes])[:, None]
        )

    def sliced(self, graph: Graph, links: NDArray[Any]) -> SlicedRows:
        cells = self.part.cells
        return SlicedRows(self.domain, graph.first(cells), links, self.capacitances[:cells])

    def widened(self, links: Array) -> tuple[Graph, Array]:
        """These links, at the own nodes of the tissue, with those of the bends."""
        part, plain = self.part, self.graph.first(self.part.cells)
        near = np.arange(len(part.points)) < part.cells
        near[plain.columns] = True
        found = [
            straight_links.bends(around, links, self.frames, front.gain)
            for chosen, front in self.fronts
            for around in stars(self.graph, part.points, np.flatnonzero(chosen & near))
        ]
        if not any(len(nodes) for nodes, _ in found):
            return plain, links
        nodes, weights = (np.concatenate(each) for each in zip(*found))
        order = np.argsort(part.numbers[nodes[:, 0]], kind="stable").astype(np.int32)  # As on every rank.
        block = Block("triangle", nodes[order], order, order)
        graph = Graph.of([*part.tissue, *part.bath, block], part.cells, len(part.points))
        values = graph.assembled(straight_links.links_of(block, weights))
        for around in self._stars():
            values[self._within(graph, around)] += links[around.places]
        return graph, values

    @cached_property
    def _shares(self) -> NDArray[np.float32]:
        """Each link's part of the capacitance of its ends. Collective."""
        cells = self.part.cells
        shares, usual, counts = (
            np.zeros(self.graph.starts[cells], np.float32),
            np.zeros(cells),
            np.ones(cells),
        )
        for around in self._stars():
            shares[around.places] = strengths = np.abs(self.links[around.places]) * around.squares()
            usual[around.nodes], counts[around.nodes] = (
                strengths.mean(axis=1),
                np.count_nonzero(strengths, axis=1),
            )
        usual = np.maximum(self._with_halo(usual), 1e-30)
        most = self._with_halo(self.capacitances[:cells] / np.maximum(counts, 1))
        for around in self._stars():
            here, there = around.nodes[:, None], around.others
            is_open = np.minimum(shares[around.places] / (_FAINT * np.maximum(usual[here], usual[there])), 1)
            shares[around.places] = is_open * np.minimum(most[here], most[there])
        return shares

    def waves(self, graph: Graph, links: Array) -> Waves:
        """In an operator that may be wider, as means around each own node of the tissue. Collective."""
        cells, shares = self.part.cells, self._shares
        found = Waves(*(np.zeros((cells, *shape), np.float32) for shape in ([3], [3], [3, 3], [3])))
        for chosen, front in self.fronts:
            judge = Judge(front, self.frames)
            for around in self._stars(chosen):
                rates = self._rates(around, self.links), self._rates(around, shares)
                for whole, some in zip(found, judge.rest(around, *rates)):
                    whole[around.nodes] = some
            for around in self._stars(chosen, graph):
                found.deficits[around.nodes] += judge.deficits(around, self._rates(around, links))
        smoother = self.sliced(self.graph, shares)
        for whole in found:
            for values in whole.reshape(cells, 3 ** (whole.ndim - 1)).T:
                own = values.astype(float)
                for _ in range(_SMOOTHING):
                    own += 0.9 * smoother.rates(self.domain.filled(own))
                values[:] = own
        return found

    def on_rows(self, graph: Graph, links: Array) -> tuple[NDArray[Any], NDArray[Any]]:
        """`Judge.along_the_axes` at each own node of the tissue. A mesh made from voxels is slowest along them."""
        deficits, weights = np.zeros((2, self.part.cells, 3), np.float32)
        for chosen, front in self.fronts:
            judge = Judge(front, self.frames)
            for around in self._stars(chosen, graph):
                deficits[around.nodes], weights[around.nodes] = judge.along_the_axes(
                    around, self._rates(around, links)
                )
        return deficits, weights

    def straight(self, graph: Graph, links: Array) -> Mask:
        """The own nodes of the tissue whose current runs in links that these wider ones have changed."""
        is_straight = np.zeros(self.part.cells, dtype=bool)
        for around in self._stars() if links is not self.links else ():
            own = self.links[around.places]
            carried, is_changed = np.abs(own) * around.squares(), links[self._within(graph, around)] != own
            is_straight[around.nodes] = (carried * is_changed).sum(axis=1) > 0.95 * carried.sum(axis=1)
        return is_straight

    def entries(self, found: Waves, is_straight: Mask) -> Array:
        """Those of the blend's tensor, by own node of the tissue."""
        entries = np.zeros((self.part.cells, 3))
        for chosen, front in self.fronts:
            nodes = np.flatnonzero(chosen[: self.part.cells])
            for some in np.split(nodes, range(_NODES_AT_ONCE, len(nodes), _NODES_AT_ONCE)):
                waves = Waves(*(each[some] for each in found))
                entries[some] = blend.fitted(waves, _SLACK * is_straight[some], front)
        return entries * (self.frames.scales[: self.part.cells] > 0)

    def blend(self, entries: Array) -> SlicedRows:
        """Collective."""
        count, weights = len(self.part.points), np.zeros_like(self._shares)
        entries = np.column_stack([self._with_halo(each)[:count] for each in entries.T])
        tensors = np.empty((6, count))
        for row, (k, m) in zip(tensors, _PAIRS):
            row[:] = (2 - (k == m)) * (entries * self.frames.axes[:, k] * self.frames.axes[:, m]).sum(axis=1)
        for around in self._stars():
            parts = np.moveaxis(around.vectors, 2, 0).copy()
            along = sum(
                (row[around.nodes, None] + row[around.others]) * (parts[k] * parts[m])
                for row, (k, m) in zip(tensors, _PAIRS)
            )
            along /= np.maximum(2 * around.squares(), 1e-300)
            weights[around.places] = self._shares[around.places] * along
        return self.sliced(self.graph, weights)


class Speeds(NamedTuple):
    """What the operator is expected to make of a wave, by own node of the tissue and by principal direction."""

    sums: NDArray[Any]
    """As in `Waves`, and then for x, y and z."""
    spacings: NDArray[np.float32]
    scales: NDArray[np.float32]
    nearness: NDArray[Any]
    """Of x, y and z to lying across the fibres."""
    fronts: Sequence[tuple[Mask, Front]]

    def strands(self, domain: Domain, diffusivity: float, front: Front) -> list[tuple[str, Strand]]:
        """With the mean speed of the nodes that have this front and about this diffusivity. Collective."""
        cells, found = len(domain.nodes), []
        chosen = np.logical_or.reduce([nodes[:cells] for nodes, own in self.fronts if own == front])
        chosen &= np.abs(self.scales[:, 0] * math.sqrt(diffusivity) - 1) < 0.3
        volumes = domain.volumes()[:cells] * chosen
        whole = sum(domain.ranks.everyones(volumes.sum()))
        for column, part in enumerate([*(self.scales > 0).T, *self.nearness.T]):
            values = (1, self.sums[:, column], self.spacings[:, column if column < 3 else 1])
            own = [(volumes * part * each).sum() for each in values]
            volume, total, spacing = np.sum(domain.ranks.everyones(own), axis=0)
            if volume > _LEAST_SHARE * whole:
                strand = _strand(front, float(f"{spacing / volume:.2g}"), total / volume)
                found.append(("across" if column else "along", strand))
        return found


def _strand(front: Front, spacing: float, total: float) -> Strand:
    """One that has this sum of `Front.felt`."""
    near, far = front.felt(np.array([spacing, 2 * spacing]))
    gain = (total * spacing**2 - near) / max(4 * near - far, 0.05 * near)
    return Strand.plain(spacing, round(float(np.clip(gain, -0.2, 4)), 3))


def _nodes_by_front(domain: Domain, part: MeshPart) -> list[tuple[Mask, Front]]:
    labels = np.zeros(len(part.points), dtype=np.int32)
    for label, (shape, _) in enumerate(domain.fronts[1:], 1):
        labels[shape.at_points(part.points, part.numbers)] = label
    return [(labels == label, front) for label, (_, front) in enumerate(domain.fronts) if front]


def fitted_operator(
    config: Config, domain: Domain, conductor: MeshConductor
) -> tuple[MeshOperator, Speeds | None]:
    """Standard or corrected, for the domain's fronts. With none there is no wave to judge or to correct. Collective."""
    part, inner, per_volume = (
        conductor.part,
        Material.intracellular(config),
        config.tissue.capacitance_per_volume,
    )
    capacitances, plain = conductor.volumes * per_volume, conductor.graph.first(part.cells)
    if not (fronts := _nodes_by_front(domain, part)):
        rows = SlicedRows(domain, plain, conductor.links(inner), capacitances[: part.cells])
        return MeshOperator.of(domain, rows, None), None
    links, frames = conductor.with_frames(Material.spaces(config), per_volume)
    network = Network(domain, part, conductor.graph, links, capacitances, frames, fronts)
    widened = network.widened if config.solver.space else lambda links: (plain, links)
    graph, values = widened(links)
    found, is_straight, blended = network.waves(graph, values), network.straight(graph, values), None
    rows = network.sliced(*(widened(conductor.links(inner)) if config.bidomain else (graph, values)))
    on_rows, nearness = network.on_rows(graph, values)
    del graph, values
    sums = found.sums()
    sums = np.hstack([sums, (sums + found.deficits)[:, 1:2] - on_rows])
    if config.solver.space:
        entries = network.entries(found, is_straight)
        gains = np.einsum("nab,nb->na", found.responses, entries)
        if any(domain.ranks.everyones(bool(np.abs(gains).max(initial=0) > _NEGLIGIBLE))):
            sums, blended = (
                (sums * (1 + gains[:, (0, 1, 2, 1, 1, 1)])).astype(np.float32),
                network.blend(entries),
            )
    speeds = Speeds(sums, found.spacings, frames.scales[: part.cells], nearness, fronts)
    return MeshOperator.of(domain, rows, blended), speeds
