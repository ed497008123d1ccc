"""The method of cells whose configuration names none."""

from __future__ import annotations

from dataclasses import replace

from cellml_compile.studies.tissue.cell_types import CellType
from cellml_compile.studies.tissue.config import Solver


def settled(cell: CellType, solver: Solver) -> CellType:
    """The cell with a method. A checkpoint keeps the method, the options and the step that are chosen here.

    Options that the configuration gives with no method are those of sast1+uni.
    """
    return cell if cell.method is not None else replace(cell, method="sast1+uni")
