"""The waits before an answer: for the first build, and after a constant is set."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from typing import Any

import numpy as np

import cellml_compile as cc
from benchmarks.models import cardiac_models, model_path
from benchmarks.timing import Effort, Table, figure, spread
from benchmarks.workloads import TITLES

_OURS = """
import sys
import cellml_compile as cc
cc.compile(sys.argv[1]).simulate(1000)
"""
_MYOKIT = """
import sys
import myokit, myokit.formats
myokit.Simulation(myokit.formats.importer("cellml").model(sys.argv[1])).run(1000)
"""
_TRIED = 12


def _fresh(program: str, name: str, cache: str | None = None) -> float:
    """Seconds from starting Python to its exit. With no `cache`, that is empty."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"CELLML_COMPILE_CACHE": cache or empty}
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", program, str(model_path(name))], env=environment, check=True)
        return time.perf_counter() - began


def startup(effort: Effort) -> Table:
    table = Table(["Model", "Myokit, s", "Empty cache, s", "Share of Myokit's", "From the cache, s"])
    for name in effort.some(("ohara-rudy", "iyer", "luo-rudy", "bondarenko")):
        with tempfile.TemporaryDirectory() as cache:
            _fresh(_OURS, name, cache)
            timers = {
                "peer": partial(_fresh, _MYOKIT, name),
                "empty": partial(_fresh, _OURS, name),
                "cached": partial(_fresh, _OURS, name, cache),
            }
            peer, empty, cached = Effort(quick=True).interleave(timers).values()
        table.add(TITLES[name], figure(peer), figure(empty), spread(empty / peer), figure(cached))
    return table


def startup_all(effort: Effort) -> Table:
    table = Table(["Model", "Empty cache, s"])
    seconds = {name: _fresh(_OURS, name) for name in effort.some(cardiac_models())}
    for name in sorted(seconds, key=seconds.__getitem__, reverse=True)[:5]:
        table.add(f"`{name}`", figure(seconds[name]))
    table.add(f"Median of {len(seconds)}", figure(np.array(list(seconds.values()))))
    return table


def _beat(stepper: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return stepper.simulate(1000, sample=1, **options), time.process_time() - began


def constants(effort: Effort) -> Table:
    """Each beat is held against one of a model that was edited to have those values, and has them folded."""
    table = Table(["Model", "Constants", "That need a build", "Longest first beat, ms", "Difference"])
    random, totals = np.random.default_rng(0), []
    for name in effort.some(cardiac_models()):
        model = cc.load(model_path(name))
        stepper = cc.compile(model)
        tunable = list(stepper.description.tuning.defaults) if stepper.description.tuning else []
        filed = stepper.simulate(0, record=tunable)
        chosen = random.permutation(tunable)[:_TRIED].tolist()
        values = {each: 1.001 * float(filed[each][0]) for each in chosen}
        longest = 1e3 * max((_beat(stepper, parameters={x: values[x]})[1] for x in chosen), default=np.nan)
        # Where any constant is exposed, none is tunable.
        folded = cc.compile(model.edit(values | {"unused": 0}), expose=["unused"])
        ours, edited = (
            _beat(each, parameters=given, rtol=1e-9)[0] for each, given in ((stepper, values), (folded, None))
        )
        gap = max(np.abs(ours[y] - edited[y]).max() / (np.abs(edited[y]).max() + 1e-12) for y in model.states)
        table.require(gap < 1e-3, f"{name} differs from its edited copy")
        totals.append((len(model.constants), len(model.constants) - len(tunable), longest, gap))
        table.add(f"`{name}`", *map(str, totals[-1][:2]), figure(longest), f"{gap:.0e}")
    counts, builds, longest, gaps = np.transpose(totals)
    table.add(
        "All", f"{counts.sum():g}", f"{builds.sum():g}", figure(np.nanmax(longest)), f"{gaps.max():.0e}"
    )
    return table
