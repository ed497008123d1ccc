"""Gives each rank its domain."""

from __future__ import annotations

from cellml_compile.tissue.config import Config
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid_domain import split_grid
from cellml_compile.tissue.ranks import Ranks


def split(config: Config, ranks: Ranks, doubles_per_cell: float) -> Domain:
    """Refuses a tissue that would not fit in memory. Collective."""
    return split_grid(config, ranks, doubles_per_cell)
