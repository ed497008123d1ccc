"""The list of sections. A section's module is imported only when it runs."""

from __future__ import annotations

import importlib
import math
from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

UNCHECKED = (
    "No run here checks its own step, as the rival has no such check. Errors are those of the potential."
)
AS_PUBLISHED = "As in the paper, steps are judged by the potential alone, and no run checks its own step."
BARE = "The steps alone are timed: no run here, on either side of a ratio, checks its own step."
CHECKED = "These runs have the defaults, so a fixed step's check of its own error is included."


@dataclass(frozen=True)
class Section:
    target: str
    """`module.function`. It takes an `Effort` and the options, and gives a `Table` or a `Result`."""
    summary: str
    folders: tuple[str, ...] = ("models",)
    """The first is required."""
    packages: tuple[str, ...] = ()
    """Myokit is asked for anyway when a reference must be made."""
    note: str = ""
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Each flag, and its settings for argparse."""
    has_cases: bool = True

    def function(self) -> Callable[..., Any]:
        module, _, name = self.target.partition(".")
        return getattr(importlib.import_module(f"benchmarks.{module}"), name)


_MESHES, _BEAT = ("meshio", "scipy"), ("meshio", "beat")


def _positive(kind: type, text: str, **more: Any) -> dict[str, Any]:
    def number(word: str) -> float:
        if not 0 < (value := kind(word)) < math.inf:
            raise ArgumentTypeError(f"{word} is not a positive number")
        return value

    return {"type": number, "help": text, "metavar": "N" if kind is int else "X", **more}


def _switch(text: str) -> dict[str, Any]:
    return {"action": "store_true", "help": text}


_PEERS, _MYOKIT, _MARSH = ("myokit", "gotranx"), ("myokit",), ("models", "physiome", "cor")
_ALL = {"--all": _switch("every model in the folder, in place of the seven of the strand")}
_CVODE = ("sksundae",)
_OPENCL = ("pyopencl",)
_DEVICE = {"--device": {"default": "opencl", "help": "as cellml-compile doctor lists it (opencl)"}}
_SOLVER = {"--solver": {"choices": ["pyamg", "petsc"], "default": "pyamg"}}
_METHODS = {"--method": {"action": "append", "help": "a method to run in place of the usual set; repeatable"}}
_BEATS = {"--beats": _positive(int, "beats to pace (100)")}

SPEED = {
    "machine": Section("resources.machine", "the processor, compiler and peers", (), has_cases=False),
    "grl1": Section(
        "versus.grl1", "a step of many cells, against gotranx and Myokit", packages=_PEERS, note=UNCHECKED
    ),
    "million": Section(
        "resources.million", "a million cells, one step a call", packages=_PEERS, note=CHECKED
    ),
    "uniformization": Section(
        "versus.uniformization", "a step of sast1+uni against one of euler", packages=_PEERS, note=BARE
    ),
    "time-to-accuracy": Section(
        "versus.time_to_accuracy",
        "the time to 1 percent error, against the peers",
        packages=_PEERS,
        note=UNCHECKED,
    ),
    "threads": Section("resources.threads", "two threads against one", packages=_PEERS, note=CHECKED),
    "counts": Section("resources.counts", "the cost of a cell among few and many", note=CHECKED),
    "memory": Section("resources.memory", "the memory of a million cells", note=CHECKED),
    "startup": Section("waiting.startup", "the time to a first beat, against Myokit", packages=_MYOKIT),
    "single-cell": Section(
        "versus.single_cell", "a step of one cell, against gotranx", packages=_PEERS, note=UNCHECKED
    ),
    "optimisations": Section(
        "contributions.optimisations", "what each optimisation gains", packages=_PEERS, note=BARE
    ),
    "precision": Section("contributions.precision", "single precision against double", note=BARE),
    "limit": Section(
        "machine_limit.limit", "a step against the processor's peak", packages=_PEERS, note=BARE
    ),
}
GROUPS = {
    "Speed (`speed` runs all of these)": SPEED,
    "More on speed": {
        "adaptive": Section(
            "adaptive.adaptive",
            "the adaptive methods against CVODE in Myokit and libOpenCOR",
            packages=_MYOKIT,
            options=_METHODS,
        ),
        "grl1-all": Section(
            "every_model.grl1",
            "a step of many cells on every model, against gotranx",
            packages=_PEERS,
            note=UNCHECKED,
        ),
        "own-array": Section(
            "resources.own_array", "stepper.step against Cells.advance", packages=_PEERS, note=CHECKED
        ),
        "clamps": Section(
            "clamps.clamps", "a channel under a staircase and a sine wave, against Myokit", (), _MYOKIT
        ),
        "startup-all": Section("waiting.startup_all", "the time to a first beat of each model"),
        "constants": Section("waiting.constants", "a first beat after a constant is set, on each model"),
        "loading": Section(
            "scaling.loading",
            "the time and memory to load ever larger models",
            options={
                "--copies": _positive(int, "the sizes, in copies of the model (1 2 5 10 20)", nargs="+"),
                "--method": {"help": "compile with this method too"},
            },
            has_cases=False,
        ),
        "c-interface": Section("c_interface.costs", "the C interface against Python's Cells", (), note=BARE),
        "block": Section("block.against_sast1", "block+uni against sast1+uni", note=BARE),
        "sensitivities": Section(
            "sensitivities.costs",
            "sensitivities, against plain runs, differences and Myokit",
            packages=_MYOKIT,
        ),
        "fit": Section(
            "sensitivities.fit",
            "a fit of IKr, with sensitivities and with differences",
            (),
            ("scipy",),
            options={
                "--recording": {"metavar": "CSV", "help": "as for examples/ikr_fit.py, in place of its own"}
            },
            has_cases=False,
        ),
        "recording": Section("traces.recording", "what recording a variable adds to a beat of O'Hara-Rudy"),
        "steady": Section(
            "steady.beats",
            "the beats to steady state, with and without acceleration",
            options={"--max-beats": _positive(int, "where to give up (10000)", default=10_000)},
        ),
        "population-qnet": Section(
            "population_studies.qnet", "the CiPA model's qNet, and what it costs", has_cases=False
        ),
        "population-pacemakers": Section(
            "population_studies.pacemakers",
            "cycle lengths, against single runs",
            ("models", "physiome"),
            options={"--checked": _positive(int, "cells of each model (4)", default=4)},
        ),
        "population-steady": Section(
            "population_studies.steady", "steady states in vectors, against one at a time", has_cases=False
        ),
        "population-speed": Section(
            "population.speed",
            "a population of O'Hara-Rudy cells, against Myokit",
            packages=_MYOKIT,
            options={
                "--cells": _positive(int, "its size (10000)"),
                **_BEATS,
                "--checked": _positive(int, "cells to run in Myokit too (8)", default=8),
            },
            has_cases=False,
        ),
        "step-check-cost": Section("self_check.cost", "what a fixed step's check of its own error costs"),
    },
    "Accuracy": {
        "accuracy": Section("accuracy.fixed", "each model's rates, trace and tables, against Myokit"),
        "adaptive-accuracy": Section(
            "accuracy.adaptive",
            "rosenbrock and cvode on each model, against Myokit",
            packages=("sksundae",),
            options=_METHODS,
        ),
        "random-systems": Section(
            "properties.random_systems",
            "an adaptive method on random stiff systems, against closed forms and scipy",
            (),
            ("scipy", "pytest"),
            options={
                "--draws": _positive(int, "systems of each kind (1000)"),
                "--first": {"type": int, "default": 0, "help": "the first seed (0)"},
                "--method": {"choices": ["rosenbrock", "cvode"], "default": "rosenbrock"},
            },
        ),
        "convergence": Section(
            "convergence.every_method",
            "that each method converges on each model",
            options={**_METHODS, "--full": _switch("every base, alone and with every chain solver")},
        ),
        "auto": Section(
            "auto.choices",
            "the method and step that auto chooses for each model",
            options={
                "--tolerance": _positive(float, "the error allowed (0.01)", default=0.01),
                "--compare": _switch("time each choice against the best that compare finds"),
            },
        ),
        "step-check": Section(
            "self_check.sweep",
            "that fixed steps warn when they are wrong",
            options={**_METHODS, "--verbose": _switch("print every run")},
        ),
        "step-check-tissue": Section(
            "self_check.strands",
            "a strand with every default, against one cell",
            options={"--step": _positive(float, "the tissue's step in ms (0.02)", default=0.02)},
        ),
        "biomarkers-noise": Section("population_studies.noise", "biomarkers of traces with noise added"),
        "population-accuracy": Section(
            "population.accuracy",
            "a population's biomarkers, against tight plain runs",
            options={**_BEATS, "--checked": _positive(int, "cells of each model (4)", default=4)},
        ),
    },
    "Reading CellML": {
        "physiome": Section(
            "public_files.physiome",
            "which Physiome files load, and match Myokit's rates",
            ("physiome",),
            _MYOKIT,
            options={
                "--build": _switch("compile each model, and call its rhs"),
                "--verbose": _switch("show why each refused file is refused"),
            },
        ),
        "physiome-runs": Section(
            "physiome_runs.runs",
            "rosenbrock on those files, against scipy",
            ("physiome",),
            ("myokit", "scipy"),
        ),
        "conformance": Section(
            "public_files.conformance", "the verdicts of check on the CellML 1.0 test set", ("conformance",)
        ),
        "formats": Section("formats.formats", "a .mmt file and a SED-ML scan, against Myokit", (), _MYOKIT),
    },
    "The papers' results": {
        "gomes": Section("gomes.steps", "Gomes 2015: the largest steps", note=AS_PUBLISHED),
        "gomes-times": Section("gomes.gains", "Gomes 2015: gains over Euler and Rush-Larsen", note=BARE),
        "gomes-best": Section("gomes.best", "Gomes 2015: our fastest method, in vectors", note=BARE),
        "stary": Section(
            "stary.accuracy",
            "Stary 2015: stability, errors and their estimates",
            (),
            options={"--g-na": _positive(float, "the sodium conductance in mS/uF (23.5)", default=23.5)},
            has_cases=False,
        ),
        "stary-times": Section("stary.times", "Stary 2015, Table III: times", (), note=BARE, has_cases=False),
        "marsh-eigenvalues": Section("marsh.eigenvalues", "Marsh 2012, Tables I and II: stiffness", _MARSH),
        "marsh-steps": Section(
            "marsh.steps", "Marsh 2012, Table V: largest steps", _MARSH, note=AS_PUBLISHED
        ),
        "marsh-times": Section("marsh.fastest", "Marsh 2012, Table V: the fastest method", _MARSH, note=BARE),
        "marsh-partitioned": Section(
            "marsh.partitioned",
            "Marsh 2012, Tables IV and VI: the partitioned method",
            _MARSH,
            note=AS_PUBLISHED,
        ),
        "marsh-long-step": Section(
            "marsh.long_step", "Marsh 2012: what the long Euler step saves", _MARSH, note=BARE
        ),
        "cooper-cell": Section(
            "cooper.cell_steps",
            "Cooper 2015: the steps of one cell",
            packages=_CVODE,
            note=AS_PUBLISHED,
            options=_ALL,
        ),
        "cooper-cell-times": Section(
            "cooper.cell_times",
            "Cooper 2015: solvers and tables on one cell",
            packages=_CVODE,
            note=BARE,
            options=_ALL,
        ),
        "cooper-strand": Section(
            "cooper.strand_steps", "Cooper 2015: the steps of a strand", packages=_CVODE, note=AS_PUBLISHED
        ),
        "cooper-coupling": Section(
            "cooper.coupling", "Cooper 2015: what the strand's coupling does to an error", (), has_cases=False
        ),
        "cooper-strand-times": Section(
            "cooper.strand_times", "Cooper 2015: solvers on a strand", packages=_CVODE, note=BARE
        ),
        "plank-ecme": Section(
            "plank_ecme.minute_of_beats",
            "Plank 2008: a minute of an ECME-type cell",
            (),
            note=BARE,
            has_cases=False,
        ),
        "plank": Section("plank.gains", "Plank 2008: reformulation on Winslow and Jafri", note=BARE),
        "plank-drift": Section(
            "plank.calcium_drift", "Plank 2008: the drift of total calcium", note=BARE, has_cases=False
        ),
        "plank-million": Section("plank.million", "Plank 2008: a second of a million cells", note=BARE),
    },
    "Tissue": {
        "tissue-myokit": Section(
            "tissue.against_myokit",
            "a strand's velocity and cost, against Myokit",
            (),
            _MYOKIT,
            UNCHECKED,
            has_cases=False,
        ),
        "tissue-velocity": Section(
            "velocity.models", "the error of the velocity at 0.2 mm, under both operators"
        ),
        "tissue-convergence": Section(
            "velocity.slab", "the Niederer slab's error and cost at several spacings", (), has_cases=False
        ),
        "auto-step": Section(
            "local_steps.beats", 'a beat of a sheet under step = "auto", against a fixed step'
        ),
        "auto-step-spiral": Section("local_steps.spiral", "the same for a spiral wave", (), has_cases=False),
        "auto-step-paced": Section("local_steps.paced", "the same for the last of 30 beats of a strand"),
        "tissue-output": Section(
            "tissue_output.costs", "what electrodes and the maps of each beat cost", (), has_cases=False
        ),
        "tissue-costs": Section("tissue.costs", "the time and memory of a node", ()),
        "bidomain-costs": Section(
            "bidomain.costs", "a bidomain against the monodomain", (), ("pyamg",), BARE, _SOLVER
        ),
        "bidomain-errors": Section(
            "bidomain.errors", "a bidomain against a tight solve", (), ("pyamg",), options=_SOLVER
        ),
        "bidomain-ranks": Section(
            "bidomain.ranks", "a bidomain on two ranks against one", (), ("mpi4py", "petsc4py", "pyamg"), BARE
        ),
        "niederer": Section(
            "tissue.niederer", "the Niederer benchmark, on two threads", (), note=CHECKED, has_cases=False
        ),
        "niederer-ranks": Section(
            "tissue.ranks", "the same on two MPI ranks", (), ("mpi4py",), CHECKED, has_cases=False
        ),
    },
    "Meshes": {
        "mesh-velocity": Section("meshes.velocity", "plane waves in tetrahedra", (), _MESHES),
        "mesh-niederer": Section("meshes.niederer", "the Niederer slab, and a turned copy", (), _MESHES),
        "mesh-costs": Section("meshes.costs", "a node of a mesh against one of a grid", (), _MESHES),
        "mesh-scaling": Section("meshes.scaling", "time and memory up to a million nodes", (), _MESHES),
        "mesh-fenicsx": Section("in_fenicsx.side_by_side", "a step against fenicsx-beat's", (), _BEAT),
        "mesh-fenicsx-times": Section(
            "in_fenicsx.agreement", "activation against fenicsx-beat's", (), _BEAT, has_cases=False
        ),
        "plank-ventricles": Section(
            "meshes.ventricles",
            "Plank 2008: ventricles of 75,000 nodes",
            (),
            ("pyamg",),
            options={"--duration": _positive(float, "in ms", default=10)},
        ),
    },
    "OpenCL and CUDA": {
        "device-accuracy": Section(
            "devices.accuracy",
            "each model's beat on a device, against the processor's",
            packages=_OPENCL,
            options={**_DEVICE, "--tables": _switch("with lookup tables")},
        ),
        "device-methods": Section(
            "devices.methods", "the same for each fixed-step method", (), _OPENCL, options=_DEVICE
        ),
        "device-speed": Section(
            "devices.speed",
            "a step of many cells on a device, against the processor",
            (),
            _OPENCL,
            BARE,
            {**_DEVICE, "--cells": _positive(int, "how many (1000000 on a GPU, or else 4096)")},
        ),
        "device-tissue": Section(
            "device_tissue.against_myokit",
            "a sheet on a device, against Myokit on the same one",
            (),
            (*_OPENCL, *_MYOKIT),
            BARE,
            {**_DEVICE, "--side": _positive(int, "nodes along each side (512 on a GPU, or else 40)")},
        ),
        "cuda": Section(
            "devices.cuda",
            "that nvcc compiles each model without warnings, and its registers",
            options={"--arch": {"default": "sm_80", "help": "the GPU to compile for (sm_80)"}},
        ),
    },
    "Filling the cache ahead of time": {
        "references": Section("references.prepare", "make each model's reference trace with Myokit"),
        "peers": Section(
            "peers.prepare", "build the fixed-step peers, and find their steps", packages=_PEERS
        ),
    },
}
SECTIONS = {name: section for group in GROUPS.values() for name, section in group.items()}
