"""Keeps a few slivers from setting the step for a whole mesh.

A nearly flat element has almost no volume, yet it ties its corners together so tightly that an explicit step would
have to be tiny. Lowering its conductivity by a factor s adds a resistance in series. For the same currents, that
raises the tissue's resistance by at most volume (1/s - 1) over the whole volume, which for a sliver is next to nothing.
Elements are eased only as far as the step needs, and never so far that this bound passes the limits below.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellml_compile.formats.meshes.mesh import Block
from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.mesh.mesh_conductor import MeshConductor
from cellml_compile.tissue.mesh.mesh_part import MeshPart
from cellml_compile.tissue.ranks import Ranks

_MOST_LOSS = 0.002
_MOST_LOSS_IF_SMALL, _FEW_NODES = 0.01, 4
"""A small mesh may lose the volume of a few nodes, up to this share."""
_MOST_LOCAL_LOSS = 0.5
"""At one node."""
_CORRECTION = 4
"""The corrected operator is up to about so many times stiffer."""
_IMPLICIT_REACH = 8
"""Where no step is too long, a sliver costs only sweeps. It may be so many times stiffer than is usual."""
_RUNGS = 4
"""Limits are tried from a fixed ladder with so many rungs to a factor of two, so that the ranks do not matter."""


class _Nodes(NamedTuple):
    """For each node of a part, the halo too."""

    bounds: Array
    """Gershgorin's, on the eigenvalues, per ms."""
    volumes: Array
    capacitances: Array
    """Per element that the node is in."""


class _Suspects(NamedTuple):
    """Elements of one kind at nodes whose bound is too high."""

    block: Block
    rates: NDArray[Any]
    """By corner: the bound that it would have if all its elements were like this one."""
    volumes: NDArray[Any]

    def factors(self, nodes: _Nodes, limit: float) -> Array:
        rates = np.where(nodes.bounds[self.block.nodes] > limit, self.rates, 0).max(axis=1)
        return np.asarray(limit / np.maximum(rates.astype(float), limit))


def _suspects(
    part: MeshPart, nodes: _Nodes, limit: float, links: Callable[[Block], Array]
) -> Iterable[_Suspects]:
    is_stiff = nodes.bounds > limit
    for batch, _ in part.batches(with_bath=False):
        if len(block := batch[np.flatnonzero(is_stiff[batch.nodes].any(axis=1))]):
            own = links(block)
            rates = (np.abs(own).sum(axis=2) + np.abs(own.sum(axis=2))) / nodes.capacitances[block.nodes]
            yield _Suspects(block, rates.astype(np.float32), part.volumes(block).astype(np.float32))


def easing(config: Config, domain: Domain, conductor: MeshConductor) -> NDArray[np.float32] | None:
    """A factor on the conductivity of each of the tissue's elements, or None for no change. Collective."""
    part, solver, material, ranks = (
        conductor.part,
        config.solver,
        Material.intracellular(config),
        domain.ranks,
    )
    with ranks.together():
        volumes = conductor.volumes[: part.cells]
        capacitances = volumes * config.tissue.capacitance_per_volume
        bounds = conductor.graph.first(part.cells).bounds(conductor.links(material)) / capacitances
        counts = conductor.summed(part.tissue, lambda block: np.ones(block.nodes.shape))[: part.cells]
    wanted = 2 * solver.order / solver.dt / (_CORRECTION if solver.space else 1)
    if solver.implicit or solver.local:
        logs = np.log(bounds[bounds > 0])
        total, count = np.sum(ranks.everyones((logs.sum(), len(logs))), axis=0)
        wanted = max(wanted, _IMPLICIT_REACH * math.exp(total / max(count, 1)))
    nodes = _Nodes(
        *(domain.filled(each)[domain.margin :] for each in (bounds, volumes, capacitances / counts))
    )
    return _factors(part, nodes, wanted, conductor.linker(material), ranks)


def _factors(
    part: MeshPart, nodes: _Nodes, wanted: float, links: Callable[[Block], Array], ranks: Ranks
) -> NDArray[np.float32] | None:
    """They bring the operator's eigenvalues down to `wanted`, or as near as the limits allow."""
    own = slice(part.cells)
    highest, volume, count = np.transpose(
        ranks.everyones((nodes.bounds[own].max(initial=0), nodes.volumes[own].sum(), part.cells))
    )
    if highest.max() <= wanted:
        return None
    rungs = range(math.floor(_RUNGS * math.log2(wanted)), math.ceil(_RUNGS * math.log2(highest.max())))
    limits = [2 ** (rung / _RUNGS) for rung in rungs]
    suspects = list(_suspects(part, nodes, limits[0], links))
    allowed = volume.sum() * min(max(_MOST_LOSS, _FEW_NODES / count.sum()), _MOST_LOSS_IF_SMALL)

    def is_harmless(limit: float) -> bool:
        lost, shares = np.zeros(len(part.points)), np.zeros(len(part.points))
        for each in suspects:
            factors = each.factors(nodes, limit)
            rows = np.flatnonzero(factors < 1)
            corners, losses = each.block.nodes[rows], each.volumes[rows] * (1 / factors[rows, None] - 1)
            np.add.at(lost, corners, losses)
            np.add.at(shares, corners, losses / nodes.volumes[corners].max(axis=1, keepdims=True))
        totals, worst = np.transpose(ranks.everyones((lost[own].sum(), shares[own].max(initial=0))))
        return bool(totals.sum() <= allowed and worst.max() <= _MOST_LOCAL_LOSS)

    at = 0 if is_harmless(limits[0]) else bisect.bisect(limits, False, lo=1, key=is_harmless)
    if at == len(limits):
        return None
    factors = np.ones(sum(map(len, part.tissue)), dtype=np.float32)
    for each in suspects:
        factors[each.block.numbers] = each.factors(nodes, limits[at])
    return factors
