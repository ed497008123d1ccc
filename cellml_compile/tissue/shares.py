"""Gives each rank its domain."""

from __future__ import annotations

from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.configuration.mesh_geometry import MeshGeometry
from cellml_compile.tissue.domain import Domain
from cellml_compile.tissue.grid.grid_domain import split_grid
from cellml_compile.tissue.mesh.mesh_domain import split_mesh
from cellml_compile.tissue.ranks import Ranks


def split(config: Config, ranks: Ranks, doubles_per_cell: float) -> Domain:
    """Refuses a tissue that would not fit in memory. Collective."""
    if isinstance(config.geometry, MeshGeometry):
        return split_mesh(config, config.geometry, ranks, doubles_per_cell)
    return split_grid(config, ranks, doubles_per_cell)
