"""Compile a CellML model into a fast solver in C.

import cellml_compile as cc

stepper = cc.compile("bondarenko_2004")
trace = stepper.simulate(100)
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from cellml_compile.errors import AccuracyWarning, CellMLError, Error, ModelWarning, SimulationError

if TYPE_CHECKING:
    from cellml_compile.compiler import compile, load
    from cellml_compile.formats.state_files import load_state, save_state
    from cellml_compile.model.model import Model
    from cellml_compile.runtime.cells import Cells
    from cellml_compile.runtime.protocols import Clamp, Pacing, Pulse
    from cellml_compile.runtime.stepper import Stepper
    from cellml_compile.runtime.trace import Trace
    from cellml_compile.studies.biomarkers import biomarkers
    from cellml_compile.studies.norms import mrms, relative_l2, rrms
    from cellml_compile.studies.population.study import population
    from cellml_compile.studies.steady import SteadyState, steady_state
    from cellml_compile.symbolic.analysis import analyse
    from cellml_compile.tissue.output.frames import load_frames
    from cellml_compile.tissue.simulation import Tissue

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "CellMLError",
    "Cells",
    "Clamp",
    "Error",
    "Model",
    "ModelWarning",
    "Pacing",
    "Pulse",
    "SimulationError",
    "SteadyState",
    "Stepper",
    "Tissue",
    "Trace",
    "analyse",
    "biomarkers",
    "compile",
    "load",
    "load_frames",
    "load_state",
    "mrms",
    "population",
    "relative_l2",
    "rrms",
    "save_state",
    "steady_state",
]

# Each name is imported on first use, so that running a stepper does not import the compiler.
_HOMES = {
    "Cells": "runtime.cells",
    "Clamp": "runtime.protocols",
    "Model": "model.model",
    "Pacing": "runtime.protocols",
    "Pulse": "runtime.protocols",
    "SteadyState": "studies.steady",
    "Stepper": "runtime.stepper",
    "Tissue": "tissue.simulation",
    "Trace": "runtime.trace",
    "analyse": "symbolic.analysis",
    "biomarkers": "studies.biomarkers",
    "compile": "compiler",
    "load": "compiler",
    "load_frames": "tissue.output.frames",
    "load_state": "formats.state_files",
    "mrms": "studies.norms",
    "population": "studies.population.study",
    "relative_l2": "studies.norms",
    "rrms": "studies.norms",
    "save_state": "formats.state_files",
    "steady_state": "studies.steady",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
