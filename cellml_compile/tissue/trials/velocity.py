"""Says how wrong a tissue's conduction velocity is, from strands with its own cells, spacing and step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellml_compile.tissue.assembly import CellKind
from cellml_compile.tissue.configuration.cell_types import CellType
from cellml_compile.tissue.configuration.config import Conductivity, Config
from cellml_compile.tissue.domain import Domain, conductivities
from cellml_compile.tissue.grid.stencil import distinct
from cellml_compile.tissue.trials.front import Front, Strand
from cellml_compile.tissue.trials.strands import FINE_GAIN, Strands

_Cells = Sequence[Sequence[CellType]]
_MOST_ERROR, _MENDED = 0.1, 0.05
_NONE = 1e-3
"""Less than this share of the best conductivity is meant as none."""
_EXTREMES = 4
"""Where parameters vary from node to node, so many cells are tried besides the typical one."""
_FINEST = 6
"""With so many links to the width of a front, the spacing's error is too small to be worth its trial."""
_UNKNOWN = "not known, as no steady wave ran in a trial strand"
_WAYS = {"along": "along the fibres", "across": "across the fibres", "oblique": "at 45° to the fibres"}


class _Trial(NamedTuple):
    error: float
    """-1 if the wave stops, or falters."""
    way: str
    strand: Strand
    kind: CellKind
    strands: Strands


@dataclass(frozen=True)
class Velocity:
    errors: dict[str, float]
    """By direction, as a share of the converged velocity: the worst of any region. Empty if there is no wave."""
    cautions: list[str]

    def worst_with(self, other: Velocity) -> Velocity:
        both = self.errors | other.errors
        errors = {way: max(error, self.errors.get(way, 0.0), key=abs) for way, error in both.items()}
        return Velocity(errors, self.cautions or other.cautions)

    def __str__(self) -> str:
        sizes = ("blocked" if error == -1 else f"{error:+.1%}" for error in self.errors.values())
        return ", ".join(f"{size} {_WAYS[way]}" for size, way in zip(sizes, self.errors)) or _UNKNOWN


def _errors(strands: Strands, some: Sequence[Strand], dt: float | None = None) -> list[float]:
    fine = Strand.plain(strands.width / 3, FINE_GAIN)
    some = [each if _FINEST * each.link > strands.width else fine for each in some]
    dt = max(dt or strands.solver.dt, strands.width**2 / 300)
    shares = strands.remembered([some, dt], lambda: np.nan_to_num(strands.shares(some, dt)).tolist())
    return [share - 1 for share in shares]


def _rounded_down(value: float) -> float:
    digit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / digit + 1e-9) * digit:.2g}")


def _remedies(config: Config, trial: _Trial) -> Iterator[str]:
    """The step's part of the error is what a strand that is fine enough has."""
    strands, dt = trial.strands, config.solver.dt
    fine = [Strand.plain(strands.width / 3, FINE_GAIN)]
    steps = (_rounded_down(dt / 2**halvings) if halvings else dt for halvings in range(12))
    short = next((step for step in steps if abs(_errors(strands, fine, step)[0]) < _MENDED / 2), dt)
    is_the_step = abs(_errors(strands, fine)[0]) > _MENDED
    if is_the_step:
        yield f"A step of {short:g} ms would mend the part that is due to the step."
    if is_the_step and abs(_errors(strands, [trial.strand], short)[0]) < _MENDED:
        return
    if config.solver.space:
        yield "Use a smaller spacing."
        return
    factors = [2 ** (n / 2) for n in range(1, 40)]
    factors = [each for each in factors if trial.strand.link / each < strands.width][:4]
    errors = _errors(strands, [trial.strand.finer(each) for each in factors], short)
    factor = next((each for each, error in zip(factors, errors) if abs(error) < _MENDED), factors[-1])
    yield (
        f'Set solver.space = "corrected", or make the spacing {factor:.2g} times smaller, unless the '
        "conductivities were fitted to this spacing."
    )


def _caution(config: Config, trial: _Trial) -> str:
    how = (
        "stops or falters"
        if trial.error == -1
        else f"is {abs(trial.error):.0%} too {'slow' if trial.error < 0 else 'fast'}"
    )
    way = f" {_WAYS[trial.way]}" * (config.geometry.dimensions > 1)
    return (
        f"{trial.kind.cell.where}: in a trial strand with this spacing and step, a wave of "
        f"{trial.kind.stepper.description.file} {how}{way}\n  {' '.join(_remedies(config, trial))}"
    )


def _media(config: Config, domain: Domain, kinds: Sequence[CellKind]) -> list[tuple[int, Conductivity]]:
    """Each kind of cell with the least and the most of the conductivities that it has."""
    labels = np.zeros(domain.size)
    for label, kind in enumerate(kinds):
        labels[kind.group.nodes if kind.group else []] = label
    rows = np.column_stack([labels, conductivities(config, domain)])[domain.nodes]
    met = {tuple(row) for own in domain.ranks.everyones(distinct(rows)[0].tolist()) for row in own}
    best, media = max(max(row[1:]) for row in met), list[tuple[int, Conductivity]]()
    for label in range(len(kinds)):
        if some := sorted(row[1:] for row in met if row[0] == label and max(row[1:]) > _NONE * best):
            extremes = some[0], min(some, key=min), some[-1]
            media += [(label, Conductivity(*each)) for each in dict.fromkeys(extremes)]
    return media


def _carried_a_wave(config: Config, kind: CellKind) -> bool:
    return bool(kind.typical and Strands(config, kind.typical, kind.stepper).converged)


def first_cells(kind: CellKind) -> list[CellType]:
    """Those that are tried, before any constant is set."""
    varies = any(np.ndim(x) for x in kind.cell.all_parameters(kind.stepper).values())
    return [kind.typical, *kind.examples[: _EXTREMES * varies]] if kind.typical else []


def _judged(
    config: Config, kinds: Sequence[CellKind], waves: list[tuple[int, str, Strand]], changed: _Cells | None
) -> Velocity:
    trials, unsteady = list[_Trial](), list[str]()
    longest = min((strand.link for *_, strand in waves), default=0) / math.sqrt(_NONE)
    for label, kind in enumerate(kinds):
        own = [(way, strand) for whose, way, strand in waves if whose == label and strand.link < longest]
        if not own:
            continue
        for cell in changed[label] if changed else first_cells(kind):
            if (strands := Strands(config, cell, kind.stepper)).converged:
                errors = _errors(strands, [strand for _, strand in own])
                trials += [_Trial(error, *wave, kind, strands) for error, wave in zip(errors, own)]
            elif changed and strands.upstroke and _carried_a_wave(config, kind):
                unsteady.append(
                    f"{kind.cell.where}: {kind.stepper.description.file} fires, but no longer carries a steady wave "
                    "in a trial strand, so the error of its velocity is not known\n  Halve the spacing to see how "
                    "far a result moves."
                )
    trials.sort(key=lambda trial: abs(trial.error))
    cautions = [_caution(config, trial) for trial in trials[-1:] if abs(trial.error) > _MOST_ERROR]
    worst = {trial.way: round(trial.error, 4) + 0.0 for trial in trials}
    return Velocity({way: worst[way] for way in _WAYS if way in worst}, cautions or unsteady[:1])


def tried(
    config: Config, domain: Domain, kinds: Sequence[CellKind], changed: _Cells | None = None
) -> Velocity:
    """With `changed`, those cells are tried in the place of each kind's first. Collective."""
    if config.solver.checks == "off":
        return Velocity({}, [])
    fronts: list[Front | None] = [front for _, front in domain.fronts] or [None] * len(kinds)
    waves = [
        (label, way, strand)
        for label, conductivity in _media(config, domain, kinds)
        for way, strand in domain.plane_waves(conductivity, fronts[label])
    ]
    return domain.ranks.on_first(lambda: _judged(config, kinds, waves, changed))
