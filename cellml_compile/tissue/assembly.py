"""From a configuration to a loop that is ready to run, on all ranks together."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from cellml_compile.errors import AccuracyWarning, Error, UsageError, warn
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.tissue import c_library, cell_groups
from cellml_compile.tissue.bidomain.elliptic import Elliptic
from cellml_compile.tissue.bidomain.extracellular import require_solver
from cellml_compile.tissue.cell_groups import CellGroup
from cellml_compile.tissue.configuration.auto_step import LongStep
from cellml_compile.tissue.configuration.cell_types import CellType
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.configuration.mesh_geometry import MeshGeometry
from cellml_compile.tissue.device_loop import DeviceLoop
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.stencil import Indices
from cellml_compile.tissue.grid.strips import thin_strips
from cellml_compile.tissue.loop import Loop
from cellml_compile.tissue.material import Material
from cellml_compile.tissue.ranks import Ranks
from cellml_compile.tissue.shares import split
from cellml_compile.tissue.stability import require_stable
from cellml_compile.tissue.trials.default_method import DefaultMethod, settled
from cellml_compile.tissue.trials.fit import fitted
from cellml_compile.tissue.trials.front import Front, Fronts
from cellml_compile.tissue.trials.lone_cell import LoneCell
from cellml_compile.tissue.trials.long_steps import planned
from cellml_compile.tissue.trials.prepacing import prepaced
from cellml_compile.tissue.trials.strands import Strands
from cellml_compile.tissue.trials.trial import examples_of, has_fields, like, typical_of

_Value = TypeVar("_Value")
_DOUBLES_FOR_BEATS = 9
"""For each node, if every beat is mapped: the latest, and the times of two."""


@dataclass(frozen=True)
class CellKind:
    """The cells of the tissue's own table, or of a region's."""

    cell: CellType
    """With its method settled."""
    stepper: Stepper
    group: CellGroup | None
    """None if this rank has none of them."""
    examples: list[CellType]
    """A few with no fields, which stand for all."""
    is_default: bool
    error: float
    """What the choice of a default found, over the error from which a run warns. Otherwise infinite."""
    typical: CellType | None = None
    """One with no fields, for trial strands. None if no rank has any."""


def _prepaced(config: Config, cells: list[CellType], ranks: Ranks) -> list[CellType]:
    """As in `_examples`, the nodes matter only with fields."""
    if not any(cell.prepace and has_fields(cell) for cell in cells):
        return [prepaced(cell, ranks, None) for cell in cells]
    domain = split(config, ranks, 0)
    with ranks.together():
        owned, _ = _nodes_by_kind(config, domain)
    used = (domain.whole(domain.spread(np.ones(len(nodes)), nodes)) == 1 for nodes in owned)
    return [
        prepaced(cell, ranks, mask.reshape(config.geometry.shape)) if mask.any() else cell
        for cell, mask in zip(cells, used)
    ]


def _examples(config: Config, cells: list[CellType], ranks: Ranks) -> list[list[CellType]]:
    """Only where cells have fields does it matter which nodes they are at."""
    if not any(has_fields(cell) for cell in cells):
        return [[cell] for cell in cells]
    domain = split(config, ranks, 0)
    with ranks.together():
        owned, _ = _nodes_by_kind(config, domain)
    return [examples_of(cell, domain, nodes, ranks) for cell, nodes in zip(cells, owned)]


def _choice(config: Config, cell: CellType, examples: list[CellType], ranks: Ranks) -> DefaultMethod:
    if cell.method is not None:
        return DefaultMethod(cell, math.inf)

    def choose() -> tuple[dict[str, Any], float]:
        c_library.library()
        chosen, error = settled(config, cell, examples)
        return {key: getattr(chosen, key) for key in ("method", "options", "step", "long_step")}, error

    choices, error = ranks.on_first(choose)
    return DefaultMethod(replace(cell, **choices), error)


def _with_long_step(
    config: Config, choice: DefaultMethod, stepper: Stepper, examples: list[CellType], ranks: Ranks
) -> DefaultMethod:
    if choice.error < math.inf:  # The choice of a default has seen to it.
        return choice
    some = [like(example, choice.cell) for example in examples]
    plan = ranks.on_first(lambda: planned(config, choice.cell, stepper, some))
    return choice._replace(cell=replace(choice.cell, long_step=plan.long_step))


def _compiled(config: Config, cells: list[CellType], ranks: Ranks) -> list[Stepper]:
    """The first rank fills the cache, for those that share it."""
    for turn in (ranks.is_first, not ranks.is_first):
        with ranks.together(), warnings.catch_warnings():
            if not ranks.is_first:
                warnings.simplefilter("ignore")
            if turn:
                c_library.library()
                steppers = [cell.compiled(config.solver.holds) for cell in cells]
    chosen = ranks.everyones(
        [(each.method, dict(each.options), each.dt, c.step) for c, each in zip(cells, steppers)]
    )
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


def _tried(kind: CellKind, ranks: Ranks, trial: Callable[[LoneCell], _Value]) -> list[_Value]:
    """The result for the first cell of a kind, from the rank that has it; or none, if there is no such cell."""
    has = ranks.everyones(kind.group is not None)
    with ranks.together():
        own = [trial(kind.group.first_cell())] if kind.group and has.index(True) == ranks.rank else []
    return [result for results in ranks.everyones(own) for result in results]


def _threshold(config: Config, kinds: list[CellKind], ranks: Ranks) -> float:
    """Of activation. One serves the whole tissue, as its cells share their potential."""
    usual = config.output.threshold
    if not config.output.adapts:
        return usual
    levels = (level for kind in kinds for level in _tried(kind, ranks, lambda cell: cell.threshold(usual)))
    return next((level for level in levels if level is not None), usual)


def _front(config: Config, kind: CellKind, ranks: Ranks) -> Front | None:
    def fit() -> Front | None:
        if not kind.typical:
            return None
        front = fitted(strands := Strands(config, kind.typical, kind.stepper))
        if not front and strands.upstroke and any(not each.extracellular for each in config.stimulus):
            warn(
                f"{kind.cell.where}: {kind.stepper.description.file} fires, but carries no steady wave in a trial "
                "strand, so its velocity is not corrected\n  Halve the spacing to see how far a result moves, and "
                'set solver.space = "standard".',
                AccuracyWarning,
            )
        return front

    return ranks.on_first(fit)


def cautions(config: Config, loop: Loop, kinds: list[CellKind], ranks: Ranks) -> list[str]:
    """What a user must know of a tissue before it runs."""
    found = [
        f"{kind.cell.where}: {kind.stepper.description.file} {how}, so every cell may pace itself\n"
        "  Name its stimulus with the key stimulus_variable, or set that to false if this is meant."
        for kind in kinds
        for how in _tried(kind, ranks, lambda cell: cell.paces_itself(loop.threshold))
        if how
    ]
    found += [
        f"{kind.cell.where}: no long step is accurate for {kind.stepper.description.file} under "
        f'{kind.stepper.method}, so step = "auto" gives these cells short steps throughout\n  '
        + (
            "A fixed step is as fast."
            if kind.is_default
            else "Leave out the method and its options to have one chosen."
        )
        for kind in kinds
        if config.solver.local and kind.examples and not kind.cell.long_step
    ]
    if config.output.adapts and loop.threshold == config.output.threshold:
        found += [
            f"{kind.cell.where}: the potential of {kind.stepper.description.file} falls when it fires, and the "
            "maps take a rise for activation, so they are wrong\n  Take times from the probes or the frames."
            for kind in kinds
            if any(_tried(kind, ranks, lambda cell: cell.fires_downward(loop.threshold)))
        ]
    return [*found, *filter(None, [thin_strips(config, loop.domain)])]


def assemble(
    config: Config, ranks: Ranks, threads: int, earlier: Sequence[Mapping[str, Any]] = ()
) -> tuple[Loop, list[CellKind]]:
    """With `earlier`, the cells take the methods and steps that were `described` there, and nothing is searched for."""
    solver = config.solver
    if solver.device and ranks.size > 1:
        raise UsageError(
            f"{config.name}: a tissue on a device runs in one process. Leave out solver.device, or MPI."
        )
    require_solver(config, ranks)
    cells = _prepaced(config, config.cells, ranks)
    for at, was in enumerate(earlier):
        step = was["step_ms"] or cells[at].step
        long = LongStep(**was["long_step"]) if "long_step" in was else None
        cells[at] = replace(
            cells[at], method=was["method"], options=was["options"], step=step, long_step=long
        )
    examples = _examples(config, cells, ranks)
    choices = [_choice(config, cell, some, ranks) for cell, some in zip(cells, examples)]
    steppers = _compiled(config, [choice.cell for choice in choices], ranks)
    if solver.local and not earlier:
        choices = [_with_long_step(config, *each, ranks) for each in zip(choices, steppers, examples)]
    doubles = max(cell_groups.doubles_per_cell(stepper, solver) for stepper in steppers)
    doubles += len(config.ecg.electrodes if config.ecg else ()) + _DOUBLES_FOR_BEATS * bool(
        config.output.beats
    )
    domain = split(config, ranks, doubles)
    with ranks.warning_once(), ranks.together():
        owned, reached = _nodes_by_kind(config, domain)
        kinds = []
        for (cell, error), stepper, nodes, some, given in zip(
            choices, steppers, owned, examples, config.cells
        ):
            group = (
                CellGroup(cell, stepper, solver, domain, nodes, threads, solver.device)
                if len(nodes)
                else None
            )
            some = [like(example, cell) for example in some]
            kinds.append(CellKind(cell, stepper, group, some, given.method is None and not earlier, error))
    kinds = [
        replace(kind, typical=typical_of(kind.cell, domain, nodes, config.geometry.nodes))
        for kind, nodes in zip(kinds, owned)
    ]
    fronts: Fronts = ()
    if solver.space or (isinstance(config.geometry, MeshGeometry) and solver.checks != "off"):
        shapes = [config.tissue.shape, *(region.shape for region in config.region if region.cell)]
        fronts = [(shape, _front(config, kind, ranks)) for shape, kind in zip(shapes, kinds)]
    domain.fit_to(fronts)
    with ranks.warning_once(), ranks.together():
        stencil = domain.operator(Material.intracellular(config))
    stencil = replace(stencil, radius=max(ranks.everyones(stencil.radius)))
    threshold = _threshold(config, kinds, ranks)
    elliptic = Elliptic(config, domain) if config.bidomain else None
    with ranks.together():
        own = [kind.group for kind in kinds if kind.group]
        loop = (DeviceLoop if solver.device else Loop)(
            config, domain, own, stencil, ranks, threads, threshold, elliptic
        )
    if solver.space or isinstance(config.geometry, MeshGeometry):
        starts = ranks.everyones(float(loop.voltage[domain.nodes].min(initial=np.inf)))
        loop.maps.ignore_dips(min(starts))
    places = [region.shape.where for region in config.region] + [
        each.shape.where for each, _ in loop.stimulated
    ]
    reached += [len(nodes) > 0 for _, nodes in loop.stimulated]
    for where, *on_ranks in zip(places, *ranks.everyones(reached)):
        if not any(on_ranks):
            raise UsageError(f"{where} holds no node of the tissue")
    if not solver.local:
        require_stable(solver, stencil, loop, ranks)
    return loop, kinds


def described(kind: CellKind, dt: float) -> dict[str, object]:
    """For a checkpoint and a summary."""
    manifest = kind.stepper.description
    steps = cell_groups.steps_per_step(kind.cell, kind.stepper, dt)
    return {
        "model": manifest.model,
        "file": manifest.file,
        "method": manifest.method,
        "options": manifest.options,
        "step_ms": dt / steps if steps else None,
        "states": manifest.states,
    } | ({"long_step": kind.cell.long_step._asdict()} if kind.cell.long_step else {})
