"""From a configuration to a loop that is ready to run, on all ranks together."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellml_compile.errors import Error, UsageError
from cellml_compile.runtime.internals import manifest_of
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.studies.tissue import groups, native
from cellml_compile.studies.tissue.cell_types import CellType
from cellml_compile.studies.tissue.config import Config
from cellml_compile.studies.tissue.domain import Domain, split
from cellml_compile.studies.tissue.elliptic import require_pyamg
from cellml_compile.studies.tissue.groups import Group
from cellml_compile.studies.tissue.loop import Loop
from cellml_compile.studies.tissue.ranks import Ranks
from cellml_compile.studies.tissue.stability import require_stable
from cellml_compile.studies.tissue.stencil import Indices, Stencil


@dataclass(frozen=True)
class Kind:
    """The cells of the tissue's own table, or of a region's."""

    cell: CellType
    stepper: Stepper
    group: Group | None
    """None if this rank has none of them."""


def _compiled(config: Config, cells: list[CellType], ranks: Ranks) -> list[Stepper]:
    """The first rank fills the cache, for those that share it."""
    for turn in (ranks.is_first, not ranks.is_first):
        with ranks.together(), warnings.catch_warnings():
            if not ranks.is_first:
                warnings.simplefilter("ignore")
            if turn:
                native.library()
                steppers = [cell.compiled(config.solver.holds) for cell in cells]
    chosen = ranks.everyones([(each.method, dict(each.options), each.dt) for each in steppers])
    if any(choice != chosen[0] for choice in chosen):
        raise Error(
            f"{config.name}: the ranks' searches chose different methods. Name one, with its options."
        )
    return steppers


def _nodes_by_kind(config: Config, domain: Domain) -> tuple[list[Indices], list[bool]]:
    """A later region takes its nodes from those before. Also, whether each region reaches a node here."""
    labels, reached = np.zeros(len(domain.nodes), dtype=np.int32), []
    kinds = 1
    for region in config.region:
        inside = domain.holds(region.shape)
        reached.append(
            bool(inside[domain.nodes].any() if region.cell or region.conductivity else inside.any())
        )
        if region.cell:
            labels[inside[domain.nodes]], kinds = kinds, kinds + 1
    return [domain.nodes[labels == label] for label in range(kinds)], reached


def assemble(
    config: Config, ranks: Ranks, threads: int, earlier: Sequence[Mapping[str, Any]] = ()
) -> tuple[Loop, list[Kind]]:
    """With `earlier`, the cells take the methods and steps that were `described` there, and nothing is searched for."""
    solver = config.solver
    if config.bidomain:
        if ranks.size > 1:
            raise UsageError(
                f"{config.name}: a bidomain runs in one process. Only a monodomain runs under MPI."
            )
        require_pyamg()
    cells = [config.cell, *(region.cell for region in config.region if region.cell)]
    for at, was in enumerate(earlier):
        step = was["step_ms"] or cells[at].step
        cells[at] = replace(cells[at], method=was["method"], options=was["options"], step=step)
    steppers = _compiled(config, cells, ranks)
    domain = split(config, ranks, max(groups.doubles_per_cell(stepper, solver) for stepper in steppers))
    with ranks.together():
        stencil = Stencil.of(config, domain.planes, domain.margin)
        owned, reached = _nodes_by_kind(config, domain)
        kinds = [
            Kind(cell, stepper, Group(cell, stepper, solver, domain, nodes, threads) if len(nodes) else None)
            for cell, stepper, nodes in zip(cells, steppers, owned)
        ]
    stencil = replace(stencil, radius=max(ranks.everyones(stencil.radius)))
    with ranks.together():
        loop = Loop(config, domain, [kind.group for kind in kinds if kind.group], stencil, ranks, threads)
    places = [region.shape.where for region in config.region] + [
        each.shape.where for each, _ in loop.stimulated
    ]
    reached += [len(nodes) > 0 for _, nodes in loop.stimulated]
    for where, *on_ranks in zip(places, *ranks.everyones(reached)):
        if not any(on_ranks):
            raise UsageError(f"{where} holds no node of the tissue")
    require_stable(solver, stencil, loop, ranks)
    return loop, kinds


def described(kind: Kind, dt: float) -> dict[str, object]:
    """For a checkpoint and a summary."""
    manifest = manifest_of(kind.stepper)
    steps = groups.steps_per_step(kind.cell, kind.stepper, dt)
    return {
        "model": manifest.model,
        "file": manifest.file,
        "method": manifest.method,
        "options": manifest.options,
        "step_ms": dt / steps if steps else None,
        "states": manifest.states,
    }
