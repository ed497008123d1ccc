"""Says if cells come to rest above their first potential, as in high potassium, which misleads the maps."""

from __future__ import annotations

from collections.abc import Sequence

from cellml_compile.tissue.assembly import CellKind
from cellml_compile.tissue.configuration.cell_types import CellType
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.trials.strands import Strands

_MOST_RISE = 0.03
"""Of a beat's amplitude."""
_SHORTEST_BEAT_MS = 50.0


def raised_rest(
    config: Config, kinds: Sequence[CellKind], cells: Sequence[Sequence[CellType]], step: int
) -> str | None:
    """A caution for these cells of each kind, which the tissue has from a step on."""
    output, solver = config.output, config.solver
    is_from_base = output.recovery > 0 and output.map_from <= step
    if solver.checks == "off" or not is_from_base or solver.steps * solver.dt < _SHORTEST_BEAT_MS:
        return None
    for kind, some in zip(kinds, cells):
        for strands in (Strands(config, cell, kind.stepper) for cell in some):
            if not (strands.upstroke and strands.drift):
                continue
            start, rest = strands.drift
            if rest - start > _MOST_RISE * (strands.upstroke.high - rest):
                return (
                    f"{kind.cell.where}: {kind.stepper.description.file} starts at {start:.3g} mV and comes to rest "
                    f"at {rest:.3g} mV. The maps measure repolarisation towards the lower, so a beat seems too long, "
                    "or never ends\n  In [output], set maps_from to a time when the cells have settled, or give "
                    f"repolarisation as a potential.{' Or use prepace.' * (step == 0)}"
                )
    return None
