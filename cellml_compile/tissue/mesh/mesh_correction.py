"""Fits the corrected operator to one rank's part of a mesh: first its `straight_links`, and then a `blend`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Block
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Conductivity, Config
from cellml_compile.tissue.configuration.geometry import Mask
from cellml_compile.tissue.domain import Domain, conductivities
from cellml_compile.tissue.grid.stencil import distinct
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.mesh import blend, straight_links
from cellml_compile.tissue.mesh.blend import Judge, Waves
from cellml_compile.tissue.mesh.mesh_conductor import MeshConductor
from cellml_compile.tissue.mesh.mesh_library import Graph
from cellml_compile.tissue.mesh.mesh_part import MeshPart
from cellml_compile.tissue.mesh.patch_sites import Site, shallowness, sites
from cellml_compile.tissue.mesh.patches import Links, Patch, extremes
from cellml_compile.tissue.mesh.sliced_rows import MeshOperator, SlicedRows
from cellml_compile.tissue.mesh.stars import Frames, Stars, stars
from cellml_compile.tissue.trials.front import Front, Strand

_SMOOTHING = 6
"""Sweeps over the neighbours, which take the mean of a few hundred nodes."""
_NEGLIGIBLE = 0.02
"""A blend that would nowhere change a speed by more is left out."""
_SLACK = 0.06
"""Straight links are right along themselves and a little fast between. So much of that is not worth a blend."""
_NODES_AT_ONCE = 1 << 12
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
        smoothed = self.smoother()
        for whole in found:
            for values in whole.reshape(cells, 3 ** (whole.ndim - 1)).T:
                values[:] = smoothed(values)
        return found

    def smoother(self) -> Callable[[NDArray[Any]], Array]:
        """Gives the means around each own node of the tissue. Collective."""
        rows = self.sliced(self.graph, self._shares)

        def smoothed(values: NDArray[Any]) -> Array:
            own = values.astype(float)
            for _ in range(_SMOOTHING):
                own += 0.9 * rows.rates(self.domain.filled(own))
            return own

        return smoothed

    def links_in(self, site: Site, graph: Graph, links: NDArray[Any]) -> Links:
        """Collective."""
        around = stars(graph, self.part.points, site.nodes)
        return site.links(around, self.frames, lambda some: self._rates(some, links))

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

    def blend(self, entries: Array) -> NDArray[np.float32]:
        """Its weight in each link. Collective."""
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
        return weights


Speeds = dict[tuple[Front, Conductivity], list[tuple[str, Strand]]]
"""The slowest and the fastest plane waves in each medium."""


def _sites(config: Config, network: Network) -> Iterator[tuple[tuple[Front, Conductivity], Site]]:
    """Of each front in each conductivity that it meets. Collective."""
    domain, cells, smoothed = network.domain, network.part.cells, network.smoother()
    values, shallow = conductivities(config, domain)[:cells], shallowness(domain, smoothed)
    for front in dict.fromkeys(front for _, front in network.fronts):
        has_it = np.logical_or.reduce([nodes[:cells] for nodes, own in network.fronts if own == front])
        has_it &= (network.frames.scales[:cells, 0] > 0) & values.any(axis=1)
        met = domain.ranks.everyones(distinct(values[has_it])[0].tolist())
        for row in sorted({tuple(row) for own in met for row in own}):
            for site in sites(domain, has_it & (values == row).all(axis=1), shallow, smoothed):
                yield (front, Conductivity(*row)), site


def _speeds(
    network: Network,
    sampled: Sequence[tuple[tuple[Front, Conductivity], Site, Links]],
    yielding: Array,
    blended: NDArray[Any] | None,
) -> Speeds:
    """Collective."""
    patches = defaultdict[tuple[Front, Conductivity], list[Patch]](list)
    for medium, site, links in sampled:
        none = Links(links.rows[:0], links.vectors[:0], links.rates[:0])
        mass = none if blended is None else network.links_in(site, network.graph, blended)
        frames = Frames(*map(site.of, network.frames))
        patches[medium].append(Patch(site.weights, site.spread, frames, site.of(yielding), links, mass))
    return {medium: [*extremes(some, Judge(medium[0], network.frames))] for medium, some in patches.items()}


def _nodes_by_front(domain: Domain, part: MeshPart) -> list[tuple[Mask, Front]]:
    labels = np.zeros(len(part.points), dtype=np.int32)
    for label, (shape, _) in enumerate(domain.fronts[1:], 1):
        labels[shape.at_points(part.points, part.numbers)] = label
    return [(labels == label, front) for label, (_, front) in enumerate(domain.fronts) if front]


def fitted_operator(config: Config, domain: Domain, conductor: MeshConductor) -> tuple[MeshOperator, Speeds]:
    """Standard or corrected, for the domain's fronts. With none there is no wave to judge or to correct. Collective."""
    part, inner, per_volume = (
        conductor.part,
        Material.intracellular(config),
        config.tissue.capacitance_per_volume,
    )
    capacitances, plain = conductor.volumes * per_volume, conductor.graph.first(part.cells)
    if not (fronts := _nodes_by_front(domain, part)):
        rows = SlicedRows(domain, plain, conductor.links(inner), capacitances[: part.cells])
        return MeshOperator.of(domain, rows, None), {}
    links, frames = conductor.with_frames(Material.spaces(config), per_volume)
    network = Network(domain, part, conductor.graph, links, capacitances, frames, fronts)
    widened = network.widened if config.solver.space else lambda links: (plain, links)
    graph, values = widened(links)
    found, is_straight, blended = network.waves(graph, values), network.straight(graph, values), None
    rows = network.sliced(*(widened(conductor.links(inner)) if config.bidomain else (graph, values)))
    sampled = [
        (medium, site, network.links_in(site, graph, values))
        for medium, site in (_sites(config, network) if config.solver.checks != "off" else ())
    ]
    del graph, values
    if config.solver.space:
        entries = network.entries(found, is_straight)
        gains = np.einsum("nab,nb->na", found.responses, entries)
        if any(domain.ranks.everyones(bool(np.abs(gains).max(initial=0) > _NEGLIGIBLE))):
            blended = network.blend(entries)
    speeds = _speeds(network, sampled, found.yielding(), blended)
    return MeshOperator.of(domain, rows, None if blended is None else network.sliced(plain, blended)), speeds
